"""A paragraph of methods that a paper could use, from the settings of a run."""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np

from jaxcs.analyses.clocks import Clocks
from jaxcs.analyses.summary import Settings
from jaxcs.analyses.views import View
from jaxcs.offsets import Empirical, Normal
from jaxcs.offsets.by_sample import Mixture
from jaxcs.panels.few_people import Described, are_few
from jaxcs.support.display import time_unit, with_interval
from jaxcs.support.messages import counted

_PAPER = "Gorczyca, McDonald and Sefas, arXiv 2401.01998"
_LOSSES = {
    "squared": "by least squares",
    "poisson": "by Poisson regression with a log link",
    "negative_binomial": "by negative binomial regression with a log link and a dispersion for each gene",
    "gamma": "by gamma regression with a log link",
    "logistic": "by logistic regression",
    "huber": "by robust regression with Huber's loss",
    "pseudo_huber": "by robust regression with the pseudo-Huber loss",
}
_SIZE_FACTORS = {"median_ratio": "median-of-ratios size factors", "total": "size factors from total counts"}


def paragraph(made: Settings, views: list[View], clocks: Mapping[Hashable, Clocks], size_factors: str | None) -> str:
    groups = views if "reference" in made else views[:1]
    sentences = [
        *_of_the_model(made, groups, size_factors),
        *(_of_an_estimate(one, group) for group, one in clocks.items()),
        *_of_the_offset(made, groups, clocks),
        *_of_inference(made, groups),
    ]
    return " ".join(sentences)


def _and(names: Iterable[object]) -> str:
    *first, last = map(str, names)
    return f"{', '.join(first)} and {last}" if first else last


def _of_the_model(made: Settings, groups: list[View], size_factors: str | None) -> Iterable[str]:
    fit, unit = groups[0].panel_fit, time_unit(made["period"])
    people = f" from {counted(made['subjects'], 'individual')}" if made["subjects"] else ""
    periods = _and(f"{period:g}" for period in made["periods"]) + unit
    harmonics = f" and {made['harmonics']} harmonics" if made["harmonics"] > 1 else ""
    cosinor = f"a cosinor with {'periods' if made['periods'][1:] else 'a period'} of {periods}{harmonics}"
    model = f"the curve '{made['curve']}'" if made["curve"] else cosinor
    apart = f", separately in each group ({', '.join(view.label for view in groups)})" if groups[1:] else ""
    yield (
        f"We analysed {counted(made['genes'], 'gene')} in {counted(made['samples'], 'sample')}{people} with jaxcs "
        f"{made['version']}. Each gene was fitted with {model} {_LOSSES[str(fit.options.loss.name)]}{apart}."
    )
    if made["curve"]:
        yield f"The curve was started from, and tested by, {cosinor}."
    if size_factors:
        yield f"Counts were normalised with {_SIZE_FACTORS.get(size_factors, f'the size factors in {size_factors}')}."
    if fit.samples.coding and fit.samples.coding.variables:
        yield f"The mean level was adjusted for {_and(fit.samples.coding.variables)}."
    if made["rhythm_by"]:
        yield f"The rhythm was allowed to change with {made['rhythm_by']}."
    if made["noise_by_time"]:
        yield "Samples were weighted by how the noise changes with the time of day."
    elif made["weights"]:
        yield f"Each {'value' if made['weights'] == 'by value' else 'sample'} had a given weight."


def _of_an_estimate(clocks: Clocks, group: Hashable) -> str:
    made, unit = clocks.settings, time_unit(clocks.settings["period"])
    origin = (
        f"Known offsets put their mean at {made['mean']:.2g}{unit}"
        if made["known_offsets"]
        else "Their mean was set to 0"
    )
    by = (
        f" Their mean and spread, and the genes' common amplitude, were regressed on {made['by']}."
        if made["by"]
        else ""
    )
    return (
        f"{'The' if group is None else f'In {group}, the'} offsets of individuals' clocks were estimated from "
        f"{counted(len(clocks.genes), 'rhythmic gene')}, each individual being read with genes that were chosen on the "
        f"others. Their SD, with its {100 * made['level']:g}% interval, was "
        f"{with_interval(clocks.sd, clocks.sd_low, clocks.sd_high, unit)}. {origin}.{by}"
    )


def _of_the_offset(made: Settings, groups: list[View], clocks: Mapping[Hashable, Clocks]) -> Iterable[str]:
    if made["known_offsets"]:
        yield f"Known offsets put {counted(made['known_offsets'], 'sample')} on internal time."
    corrected = [one for one in groups if one.panel_fit.options.corrects and one.panel_fit.samples.unknown.any()]
    if not corrected:
        exact = not any(one.panel_fit.samples.unknown.any() for one in groups)
        if not exact or not made["known_offsets"]:
            others = "Other recorded" if made["known_offsets"] else "Recorded"
            yield "Each sample's offset was taken off its time." if exact else f"{others} times were taken as exact."
        return
    if not clocks:
        each = [_distribution(one) + (f" in {one.label}" if groups[1:] else "") for one in corrected]
        alike = len(set(map(_distribution, corrected))) == 1 and len(corrected) == len(groups)
        given = _distribution(corrected[0]) if alike else "; ".join(each)
        yield f"The offset, or recorded less internal time, had {given}."
    if Described.of(corrected[0].panel_fit.options, corrected[0].panel_fit.samples).options.berkson:
        yield (
            "Recorded times were treated as set by a schedule (Berkson error), so amplitudes and peak times were "
            f"corrected by averaging the model over the offset's distribution (extending {_PAPER})."
        )
    else:
        cut = (
            f"summed to order {made['order']}"
            if made["order"] is not None
            else f"with gains of up to {made['max_gain']:.3g}"
        )
        yield f"Amplitudes and peak times were corrected for classical error by the corrected score ({_PAPER}), {cut}."


def _distribution(view: View) -> str:
    offset, samples, unit = (
        view.panel_fit.options.offset,
        view.panel_fit.samples,
        time_unit(view.panel_fit.options.period),
    )
    assert offset is not None
    if isinstance(offset, Mixture):
        low, high = (f"{end(np.asarray(offset.sd)[samples.unknown]):.3g}" for end in (np.min, np.max))
        sds = low if low == high else f"{low} to {high}"
        return f"a normal distribution given for each sample, with an SD of {sds}{unit}"
    mean, sd, _ = map(float, offset.moments())
    kind = "a normal distribution" if isinstance(offset, Normal) else f"the distribution {offset!r}"
    kind = f"the distribution measured in {offset.people} individuals" if isinstance(offset, Empirical) else kind
    return f"{kind}, with a mean of {round(mean, 2) + 0.0:g}{unit} and an SD of {sd:.3g}{unit}"


def _of_inference(made: Settings, groups: list[View]) -> Iterable[str]:
    few = any(are_few(one.panel_fit.options, one.panel_fit.samples) for one in groups)
    repeated = bool(made["subjects"]) and made["subjects"] < made["samples"]
    if few:
        yield "Where individuals were too few for a test over them, each had a fixed baseline."
    over = " over individuals" if repeated and not few else ""
    shared = ", with variances moderated between genes by empirical Bayes" if made["moderate"] else ""
    tested = "Rhythms and their terms were" if made["rhythm_by"] else "Rhythms were"
    yield f"{tested} tested with F tests{over}{shared}."
    if groups[1:]:
        pairs = (
            "Each pair of groups was"
            if made["pairs"] == "all"
            else f"Each group was compared with {made['reference']}, and"
        )
        yield f"{pairs} tested for equal sine and cosine coefficients, with unequal variances."
    within = " within each pair" if groups[2:] else ""
    yield (
        f"P-values were adjusted by the method of Benjamini and Hochberg{within}. The {100 * made['level']:g}% "
        f"intervals rest on sandwich standard errors{', clustered by individual and' * bool(over)} "
        "corrected for small samples."
    )
