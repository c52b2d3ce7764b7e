"""The sentences of the methods that say where the offsets came from, and how they were corrected for."""

from collections.abc import Hashable, Iterator, Mapping

import numpy as np

from jaxcs.analyses.clocks import Clocks
from jaxcs.analyses.summary import Settings
from jaxcs.analyses.views import View
from jaxcs.offsets import Empirical, Laplace, SkewNormal, Uniform
from jaxcs.offsets.base import Centred
from jaxcs.offsets.by_sample import Mixture
from jaxcs.offsets.cohorts import Cohort
from jaxcs.panels.few_people import are_few
from jaxcs.support.display import joined, time_unit, with_interval
from jaxcs.support.messages import counted, listing

_PAPER = "Gorczyca, McDonald and Sefas, arXiv 2401.01998"
_FAMILIES = {Laplace: "Laplace", Uniform: "uniform", SkewNormal: "skew-normal"}


def of_estimates(clocks: Mapping[Hashable, Clocks], candidates: list[str]) -> Iterator[str]:
    if not clocks:
        return
    made = next(iter(clocks.values())).settings
    unit, apart = time_unit(made["period"]), "" if None in clocks else " in each group"
    among = f"among those named in advance ({listing(candidates, 12)})" if candidates else "for their rhythms"
    yield (
        f"The offsets of individuals' clocks were estimated{apart} from the genes, each individual being read with "
        f"genes that the other individuals had chosen {among}."
    )
    spreads = (
        f"{with_interval(one.sd, one.sd_low, one.sd_high, unit)}{'' if group is None else f' in {group}'}, from "
        f"{counted(len(one.table), 'individual')} and {counted(len(one.genes), 'gene')}"
        for group, one in clocks.items()
    )
    if made["by"]:
        yield f"Their mean and spread, and the genes' common amplitude, were regressed on the terms of “{made['by']}”."
    about = " about the regression's means" if made["by"] else ""
    yield f"Their SD{about}, with its {100 * made['level']:g}% interval, was {'; '.join(spreads)}."
    means = (f"{one.settings['mean']:.2g}{unit}" for one in clocks.values())
    yield f"Known offsets put their mean at {joined(means)}." if made["known_offsets"] else "Their mean was set to 0."
    if suspects := sum(len(one.settings["suspect_samples"]) for one in clocks.values()):
        some = counted(suspects, "sample")
        yield f"The SD left out {some} whose genes contradicted the recorded time, but the fit did not."


def of_the_correction(made: Settings, groups: list[View], is_estimated: bool) -> Iterator[str]:
    if made["known_offsets"]:
        yield f"Known offsets put {counted(made['known_offsets'], 'sample')} on internal time."
    if made["known_offsets"] == made["samples"]:
        return
    if not (corrected := [one for one in groups if one.panel_fit.options.corrects]):
        yield f"{'Other recorded' if made['known_offsets'] else 'Recorded'} times were taken as exact."
        return
    if not is_estimated:
        each = [_distribution(one) + (f" in {one.label}" if groups[1:] else "") for one in corrected]
        alike = len(set(map(_distribution, corrected))) == 1 and len(corrected) == len(groups)
        given = _distribution(corrected[0]) if alike else "; ".join(each)
        yield f"The offset, or recorded less internal time, had {given}."
    fits = [one.panel_fit for one in corrected if one.panel_fit.samples.unknown.any()]
    few = [fit for fit in fits if are_few(fit.options, fit.samples)]
    if any(fit.samples.people > 1 for fit in few):
        yield (
            "With fixed baselines, only the individuals' spread about their own mean offset was corrected for "
            f"(extending {_PAPER})."
        )
    elif few:
        yield "One individual's offset only moves the peaks, so amplitudes were not corrected."
    if len(few) < len(fits):
        yield _how(made)


def _how(made: Settings) -> str:
    if made["error_model"] == "berkson":
        return (
            "Recorded times were treated as set by a schedule (Berkson error), so amplitudes and peaks were corrected "
            f"by averaging the model over the offset's distribution (extending {_PAPER})."
        )
    cut = (
        f"to order {made['order']}"
        if made["order"]
        else f"whole, with no wave magnified over {made['max_gain']:.2g}-fold"
    )
    return f"Amplitudes and peaks were corrected for classical error by the corrected score ({_PAPER}), summed {cut}."


def _distribution(view: View) -> str:
    offset, unit = view.panel_fit.options.offset, time_unit(view.panel_fit.options.period)
    assert offset is not None
    if isinstance(offset, Mixture):
        sds = np.asarray(offset.sd) * view.panel_fit.samples.unknown
        span = " to ".join(dict.fromkeys(f"{one:.3g}" for one in (sds.min(), sds.max())))
        centred = ", less the average of all those means" if offset.source.mean_removed else ""
        return f"a normal distribution for each sample, with an SD of {span}{unit} and a given mean{centred}"
    (mean, sd, _), source = map(float, offset.moments()), offset.offset if isinstance(offset, Centred) else offset
    kind = f"a {_FAMILIES.get(type(source), 'normal')} distribution"
    if isinstance(source, Cohort):
        kind = f"the distribution of melatonin onset that Gorczyca et al. tabulate as “{source.name}”"
    elif isinstance(source, Empirical):
        kind = f"the distribution measured in {source.people} individuals"
    middle = "centred on 0, with" if source is not offset else f"with a mean of {round(mean, 2) + 0.0:g}{unit} and"
    return f"{kind}, {middle} an SD of {sd:.3g}{unit}"
