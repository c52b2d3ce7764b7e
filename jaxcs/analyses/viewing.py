"""Choose the views of a result or a comparison."""

import math
from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from jaxcs.analyses.comparison import Comparison
from jaxcs.analyses.result import Result
from jaxcs.analyses.summary import listed
from jaxcs.analyses.views import View
from jaxcs.inference.errors import Errors
from jaxcs.inputs.formula import Variable, covariates_of
from jaxcs.support.messages import listing

MOST_VIEWS = 8  # of a formula: as many as there are colours that all readers tell apart
_FEW_NUMBERS = 4  # a covariate with no more values is drawn at each
_MOST_KEPT = 32
_KEPT: WeakKeyDictionary[Result, dict[str, pd.DataFrame]] = WeakKeyDictionary()


def views_of(result: Result | Comparison, by: str | Sequence[str] | None = None) -> list[View]:
    """One for each group; or for each crossing of the covariates ``by``, which default to those of ``rhythm_by``."""
    if isinstance(result, Comparison):
        if by is not None:
            raise ValueError("A comparison is drawn by its groups. Leave out by.")
        if not result._views:
            raise ValueError(
                "This comparison has no samples to draw, since a copy keeps only its tables. Compare again."
            )
        return result._views
    if not isinstance(result, Result):
        raise TypeError(f"Pass what fit or compare returns, not {type(result).__name__}.")
    names = _modifiers_that_fit(result) if by is None else [str(name) for name in listed(by)]
    if not names:
        return [at_means(result)]
    shown = [_shown_values(variable(result, name), len(names) == 1) for name in names]
    if (count := math.prod(map(len, shown))) > MOST_VIEWS:
        raise ValueError(f"by={by!r} makes {count} curves, and the limit is {MOST_VIEWS}. Draw from result.at instead.")
    choices = [dict(zip(names, values, strict=True)) for values in pd.MultiIndex.from_product(shown)]
    return [view for view in views_at(result, choices) if view.members.any()]


def at_means(result: Result) -> View:
    """Covariates are held at their means, where the data are."""
    covariates = result._panel_fit.samples.covariates.to_numpy()
    everyone = np.ones(len(covariates), bool)
    return View("", result._panel_fit, result._estimates, result.table, covariates.mean(axis=0), everyone)


def views_at(result: Result, choices: Sequence[Mapping[str, Any]]) -> list[View]:
    """A sample belongs to the choice that has its categories, and the nearest numbers."""
    samples, views = result._panel_fit.samples, []
    assert samples.coding is not None
    tables = [rhythm_at(result, choice) for choice in choices]  # which refuses a wrong name or value
    distances = np.array([sum(_distance(variable(result, name), one[name]) for name in one) for one in choices])
    for at, (choice, table) in enumerate(zip(choices, tables, strict=True)):
        point = samples.covariates.to_numpy().mean(axis=0) + samples.coding.point(choice)
        estimates = result._estimates
        if samples.modifiers:
            estimates = estimates._replace(
                errors=_with_intercept(result._of_every_term.errors(result._curve_at(choice)[1:]))
            )
        members = (distances.argmin(axis=0) == at) & np.isfinite(distances[at])
        label = ", ".join(_in_words(name, value, variable(result, name)) for name, value in choice.items())
        views.append(View(label, result._panel_fit, estimates, table, point, members))
    return views


def rhythm_at(result: Result, choice: Mapping[str, Any]) -> pd.DataFrame:
    """``result.at``, kept for the next picture: it covers the panel, and a figure draws one gene after another."""
    kept, key = _KEPT.setdefault(result, {}), repr(dict(choice))
    if key not in kept:
        kept[key] = result.at(choice)
        if len(kept) > _MOST_KEPT:
            del kept[next(iter(kept))]
    return kept[key]


def variable(result: Result, name: str) -> Variable:
    coding = result._panel_fit.samples.coding
    assert coding is not None
    if name not in coding.variables:
        raise ValueError(f"The fit has no covariate {name}. It has: {listing(coding.variables, 20) or 'none'}.")
    return coding.variables[name]


def modifying(result: Result) -> list[str]:
    """The covariates that ``rhythm_by`` names."""
    return covariates_of(formula) if (formula := result.settings["rhythm_by"]) else []


def value_label(view: View) -> str:
    """What ``view.values`` holds."""
    options, samples = view.panel_fit.options, view.panel_fit.samples
    words = "count" if options.loss.name in ("poisson", "negative_binomial") else "value"
    adjusted = len(view.point) or options.other_periods
    if adjusted and view.link in ("log", "identity"):
        return f"adjusted {words}"
    return f"normalised {words}" if samples.log_depth.any() else words


def scale_note(view: View) -> str:
    """What follows the name of a mesor or an amplitude."""
    return {"log": " (ln)", "logit": " (logit)", "probit": " (probit)"}.get(view.link or "", "")


def _modifiers_that_fit(result: Result) -> list[str]:
    names = list[str]()
    for name in modifying(result):
        if math.prod(len(_shown_values(variable(result, one), not names)) for one in [*names, name]) <= MOST_VIEWS:
            names.append(name)
    return names


def _shown_values(values: Variable, alone: bool) -> list[Any]:
    """Each level; or round numbers in the middle of each third of the samples or, beside others, of each half."""
    if isinstance(values, pd.Categorical):
        return list(values.categories)
    if len(distinct := np.unique(values)) <= _FEW_NUMBERS:
        return distinct.tolist()
    middles = np.quantile(values, [1 / 6, 1 / 2, 5 / 6] if alone else [1 / 4, 3 / 4])
    decimals = 1 - math.floor(math.log10(np.ptp(middles) or np.ptp(values)))
    return np.unique(middles.round(decimals).clip(distinct[0], distinct[-1])).tolist()


def _distance(values: Variable, chosen: Any) -> np.ndarray:
    if isinstance(values, pd.Categorical):
        same = [level == chosen or str(level) == str(chosen) for level in values.categories]
        return np.where(np.array(same)[values.codes], 0.0, np.inf)
    return ((values - float(chosen)) / values.std()) ** 2


def _in_words(name: str, value: Any, values: Variable) -> str:
    if not isinstance(values, pd.Categorical):
        return f"{name} {float(value):g}"
    speaks_for_itself = (
        isinstance(value, str) and any(map(str.isalpha, value)) and value.lower() not in ("yes", "no", "true", "false")
    )
    return value if speaks_for_itself else f"{name} {value}"


def _with_intercept(of_waves: Errors[np.ndarray]) -> Errors[np.ndarray]:
    return of_waves._replace(
        covariance=np.pad(of_waves.covariance, [(0, 0), (1, 0), (1, 0)]),
        offset_influence=np.pad(of_waves.offset_influence, [(0, 0), (0, 0), (1, 0)]),
    )
