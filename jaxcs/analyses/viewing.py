"""Choose the views of a result or a comparison."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from jaxcs.analyses.comparison import Comparison
from jaxcs.analyses.levels import Covariate
from jaxcs.analyses.result import Result
from jaxcs.analyses.summary import listed
from jaxcs.analyses.views import View
from jaxcs.inputs.formula import covariates_of
from jaxcs.panels.screening import FOR_COUNTS

MOST_VIEWS = 8  # of a formula: as many as there are colours that all readers tell apart
_MOST_KEPT = 32
_KEPT: WeakKeyDictionary[Result, dict[str, pd.DataFrame]] = WeakKeyDictionary()


def views_of(
    result: Result | Comparison, by: str | Sequence[str] | None = None, at: Mapping[str, Any] | None = None
) -> list[View]:
    """One for each group; or for each crossing of the covariates ``by``, with those of ``at`` held at its values.

    By default ``by`` holds those of ``rhythm_by``, while their crossings are few enough.
    """
    if isinstance(result, Comparison):
        if by is not None or at:
            raise ValueError("A comparison is drawn by its groups. Leave out by and at.")
        if not result._views:
            raise ValueError(
                "This comparison has no samples to draw, since a copy keeps only its tables. Compare again."
            )
        return result._views
    if not isinstance(result, Result):
        raise TypeError(f"Pass what fit or compare returns, not {type(result).__name__}.")
    held, samples = dict(at or {}), result._panel_fit.samples
    names = [name for name in (modifying(result) if by is None else map(str, listed(by))) if name not in held]
    crossed = list[Covariate]()
    for one in (Covariate.of(samples, name) for name in names):
        if (count := math.prod(len(it.shown(not crossed)) for it in [*crossed, one])) <= MOST_VIEWS:
            crossed.append(one)
        elif by is not None:
            raise ValueError(
                f"by={by!r} makes {count} curves or more, and the limit is {MOST_VIEWS}. Hold some with at."
            )
    if not crossed and not held:
        return [at_means(result)]
    choices = itertools.product(*([(one.name, value) for value in one.shown(len(crossed) == 1)] for one in crossed))
    views = views_at(result, [dict(choice) | held for choice in choices])
    return [view for view in views if view.members.any()] or views


def at_means(result: Result) -> View:
    """Covariates are held at their means, where the data are. Only a formula has centred them for the errors too."""
    fit, covariates = result._panel_fit, result._panel_fit.samples.covariates.to_numpy()
    everyone, alone = np.ones(len(covariates), bool), bool(covariates.shape[1] and not fit.samples.modifiers)
    return View(
        "", fit, result._estimates, result.table, covariates.mean(axis=0), everyone, alone, tuple(modifying(result))
    )


def views_at(result: Result, choices: Sequence[Mapping[str, Any]]) -> list[View]:
    """A sample belongs to the choice that has its levels, and the nearest numbers."""
    whole, samples, views = at_means(result), result._panel_fit.samples, []
    assert samples.coding is not None
    tables = [rhythm_at(result, choice) for choice in choices]  # which refuses a wrong name or value
    covariates = {name: Covariate.of(samples, name) for choice in choices for name in choice}
    distances = np.array([sum(covariates[name].distance(one[name]) for name in one) for one in choices])
    for at, (choice, table) in enumerate(zip(choices, tables, strict=True)):
        view = replace(
            whole,
            label=", ".join(covariates[name].in_words(value) for name, value in choice.items()),
            table=table,
            point=whole.point + samples.coding.point(choice),
            members=np.isfinite(distances[at]) & (distances.argmin(axis=0) == at),
            averaged=tuple(name for name in whole.averaged if name not in choice),
        )
        if not result._panel_fit.options.curve:
            errors = result._of_every_term.errors(result._curve_at(choice))
            view = replace(view, estimates=view.estimates._replace(errors=errors), band_omits_level=False)
        views.append(view)
    return views


def rhythm_at(result: Result, choice: Mapping[str, Any]) -> pd.DataFrame:
    """``result.at``, kept for the next picture: it covers the panel, and a figure draws one gene after another."""
    kept, key = _KEPT.setdefault(result, {}), repr(dict(choice))
    if key not in kept:
        kept[key] = result.at(choice)
        if len(kept) > _MOST_KEPT:
            del kept[next(iter(kept))]
    return kept[key]


def modifying(result: Result) -> list[str]:
    """The covariates that ``rhythm_by`` names."""
    return covariates_of(formula) if (formula := result.settings["rhythm_by"]) else []


def value_label(view: View) -> str:
    """What ``view.values`` holds."""
    options, samples = view.panel_fit.options, view.panel_fit.samples
    words = "count" if options.loss.name in FOR_COUNTS else "value"
    adjusted = len(view.point) or options.other_periods
    if adjusted and view.link:
        return f"adjusted {words}"
    return f"normalised {words}" if samples.log_depth.any() else words


def scale_note(view: View) -> str:
    """What follows the name of a mesor or an amplitude."""
    return {"log": " (ln)", "logit": " (logit)", "probit": " (probit)"}.get(view.link or "", "")
