"""A paragraph of methods that a paper could use, from the settings of a run. ``methods_offsets.py`` has their part."""

from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxcs.analyses.clocks import Clocks
from jaxcs.analyses.summary import Settings
from jaxcs.analyses.views import View
from jaxcs.cli.report.methods_offsets import of_estimates, of_the_correction
from jaxcs.panels.few_people import are_few
from jaxcs.support.display import joined, time_unit
from jaxcs.support.messages import counted

_LOSSES = {
    "squared": "by least squares",
    "poisson": "by Poisson regression with a log link",
    "negative_binomial": "by negative binomial regression with a log link and a dispersion for each gene",
    "gamma": "by gamma regression with a log link",
    "logistic": "by logistic regression",
    "huber": "by robust regression with Huber's loss",
    "pseudo_huber": "by robust regression with the pseudo-Huber loss",
}
_CURVES = {"damped": "a damped cosine with a period of its own", "sigmoid": "Marler's sigmoidally transformed cosine"}
_OTHERS = ", with any covariate that is not named at its mean"
_SIZE_FACTORS = {"median_ratio": "median-of-ratios size factors", "total": "size factors from total counts"}


class Flags(NamedTuple):
    """What a run's settings do not record."""

    size_factors: str | None
    genes: list[str]  # among which an estimate of offsets had to choose


def paragraph(made: Settings, flags: Flags, views: list[View], clocks: Mapping[Hashable, Clocks]) -> str:
    groups = views if "reference" in made else views[:1]
    sentences = [
        *_of_the_data(made, flags, groups),
        *_of_the_model(made, groups),
        *of_estimates(clocks, flags.genes),
        *of_the_correction(made, groups, is_estimated=bool(clocks)),
        *_of_inference(made, groups),
    ]
    return " ".join(sentences)


def _of_the_data(made: Settings, flags: Flags, groups: list[View]) -> Iterator[str]:
    people = f" from {counted(made['subjects'], 'individual')}" if made["subjects"] else ""
    chosen = f", chosen by {joined(made['where'])}," if made["where"] else ""
    samples = counted(made["samples"], "sample") + people + chosen
    yield f"We analysed {counted(made['genes'], 'gene')} in {samples} with jaxcs {made['version']}."
    used = np.sum([one.table["n"] for one in groups], axis=0)
    if (used := used[used > 0]).min(initial=made["samples"]) < made["samples"]:
        span = " to ".join(f"{one:,}" for one in np.unique([used.min(), used.max()]))
        lacking = "were missing or had no weight" if made["weights"] else "were missing"
        yield f"Values that {lacking} were left out, so a gene had {span} samples."
    if how := flags.size_factors:
        yield f"Values were normalised with {_SIZE_FACTORS.get(how, f'the size factors in the column {how}')}."
    if made["weights"]:
        yield f"Each {made['weights'].removeprefix('by ')} was weighted, and any with a weight of 0 left out."
    if made["noise_by_time"]:
        yield "Weights allowed for how the noise changes with the time of day."


def _of_the_model(made: Settings, groups: list[View]) -> Iterator[str]:
    fit, several = groups[0].panel_fit, bool(made["periods"][1:])
    unit = max(map(time_unit, made["periods"]))
    periods = joined(f"{period:g}" for period in made["periods"]) + unit
    harmonics = f" and {made['harmonics']} harmonics" if made["harmonics"] > 1 else ""
    cosinor = f"a cosinor with {'periods' if several else 'a period'} of {periods}{harmonics}"
    apart = f", separately in each group ({', '.join(view.label for view in groups)})" if groups[1:] else ""
    model, loss = _CURVES.get(made["curve"], cosinor), _LOSSES[str(fit.options.loss.name)]
    yield f"Each gene was fitted with {model}, {loss}{apart}."
    if made["curve"]:
        yield f"The curve was started from, and tested by, {cosinor}."
    if several:
        yield f"The amplitudes, peaks and tests that are listed describe the period of {made['period']:g}{unit}."
    if fit.samples.coding and fit.samples.coding.variables:
        yield f"The mean level was adjusted for {joined(fit.samples.coding.variables)}."
    if _has_people(made) and not all(_few(groups)):
        each = "In the larger groups, each" if any(_few(groups)) else "Each"
        yield f"{each} individual had a random baseline for each gene."
    if any(_few(groups)):
        where = "As" if all(_few(groups)) else "Where"
        yield (
            f"{where} individuals were too few for a test over them, each had a fixed baseline, and the results "
            "describe them alone."
        )
    if made["rhythm_by"]:
        yield f"The rhythm was allowed to change with each term of the formula “{made['rhythm_by']}”."
    if made.get("versus"):
        yield f"We report the rhythm at {joined(made['at'])}, less that at {joined(made['versus'])}{_OTHERS}."
    elif made.get("at"):
        yield f"We report the rhythm at {joined(made['at'])}{_OTHERS}."
    elif made["rhythm_by"]:
        yield "Amplitudes and peaks are given at the covariates' means."


def _has_people(made: Settings) -> bool:
    return bool(made["subjects"]) and made["subjects"] < made["samples"]


def _few(groups: list[View]) -> list[bool]:
    return [are_few(one.panel_fit.options, one.panel_fit.samples) for one in groups]


def _of_inference(made: Settings, groups: list[View]) -> Iterator[str]:
    over_people = _has_people(made) and not all(_few(groups))
    tested = (
        "Rhythms, terms and contrasts"
        if made.get("versus")
        else "Rhythms and terms"
        if made["rhythm_by"]
        else "Rhythms"
    )
    test = "Hotelling's test over individuals" if over_people else "F tests"
    yield f"{tested} were tested with {test}."
    if groups[1:]:
        pairs = (
            "All pairs of groups were" if made["pairs"] == "all" else f"Each other group and {made['reference']} were"
        )
        yield f"{pairs} tested for equal sine and cosine coefficients, by a test of Hotelling's or Welch's kind."
        if _has_people(made) and sum(one.panel_fit.samples.people for one in groups) > made["subjects"]:
            yield "Individuals who were in several groups were compared with themselves."
    if groups[2:]:
        yield "An overall test asked whether all groups share one rhythm."
    if made["moderate"]:
        moderated = "tests, and for the intervals of differences" if groups[1:] else "tests"
        yield f"Variances were moderated between genes by empirical Bayes, for the {moderated}."
    yield f"P-values were adjusted by the method of Benjamini and Hochberg{' within each pair' * bool(groups[2:])}."
    if groups[1:] or made.get("versus"):
        yield (
            f"A rhythm was called changed if the adjusted p-value of the difference was under {1 - made['level']:.3g}, "
            "and gained or lost if, besides, only one side was rhythmic and the amplitudes differed accordingly."
        )
    clustered = ", clustered by individual and" * over_people
    level = f"{100 * made['level']:g}%"
    yield f"The {level} intervals rest on sandwich standard errors{clustered} corrected for small samples."
