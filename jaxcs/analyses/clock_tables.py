"""The tables of an estimate of offsets, and its offset, in the unit of time."""

import numpy as np
import pandas as pd
from scipy import special

from jaxcs.clocks.alone import predicting
from jaxcs.clocks.anchoring import Placed
from jaxcs.clocks.effects import REPORTED, Effects
from jaxcs.clocks.estimate import Estimate, clock_codes
from jaxcs.inference.features import TURN
from jaxcs.inputs.panel import Panel
from jaxcs.inputs.samples import Samples
from jaxcs.offsets import BySample
from jaxcs.offsets.by_sample import OwnError
from jaxcs.support.clock import longest_gap, wrap


def sample_labels(panel: Panel, columns: np.ndarray) -> pd.Index:
    return (pd.Index(columns) if panel.samples is None else panel.samples[columns]).rename("sample")


def people_table(found: Estimate, placed: Placed, samples: Samples, period: float, level: float) -> pd.DataFrame:
    """A person who has several clocks gets their mean."""
    person, clock, hours = samples.person, clock_codes(samples), period / TURN
    visits, first = np.bincount(person), clock[np.unique(person, return_index=True)[1]]

    def averaged(by_sample: np.ndarray) -> np.ndarray:
        return np.bincount(person, by_sample) / visits

    offset = placed.offset[first] + averaged(wrap(placed.offset[clock] - placed.offset[first][person], TURN))
    quantile = special.stdtrit(len(visits) - 1, 0.5 + level / 2)
    margin = np.minimum(quantile * np.sqrt(placed.variance), np.pi)
    before, after = (averaged(np.maximum(margin, side * (margin > 0))[clock]) for side in found.reach)
    share = TURN / np.maximum(before + after, TURN)
    offset = wrap(offset * hours, period)
    ends = {"offset_low": offset - before * share * hours, "offset_high": offset + after * share * hours}
    return pd.DataFrame(
        {"offset": offset, **ends, "n": visits, "status": _status(np.bincount(person, found.suspect) > 0)}
    )


def sample_table(
    found: Estimate, placed: Placed, panel: Panel, everyone: Samples, untimed: np.ndarray, period: float
) -> pd.DataFrame:
    """In the order of the expression. Of the ``untimed`` columns, those that could not be read have NaN."""
    hours, timed = period / TURN, len(found.suspect)
    read_time, (before, after) = (
        ((found.read_angle - placed.origin) * hours) % period,
        found.arcs.about(found.read_angle),
    )
    start, length = unsampled_arc(everyone.time[:timed], period)
    into = (found.read_angle - start) % TURN
    guessed = (into < length) & np.isnan(everyone.time)
    before, after = np.maximum(before, guessed * into), np.maximum(after, guessed * (length - into))
    # Known offsets give the times their origin, and with it its error.
    before, after = (np.hypot(side, found.arcs.quantile * placed.mean_se) for side in (before, after))
    before, after = (side * TURN / np.maximum(before + after, TURN) for side in (before, after))
    columns = {
        "time": everyone.time,
        "read_time": read_time,
        "status": np.append(_status(found.suspect), ["untimed"] * (len(everyone) - timed)),
        "read_time_low": read_time - before * hours,
        "read_time_high": read_time + after * hours,
    }
    table = pd.DataFrame(columns, everyone.columns).reindex(np.union1d(everyone.columns, untimed))
    return table.fillna({"status": "untimed"}).set_axis(sample_labels(panel, table.index.to_numpy()))


def unsampled_arc(time: np.ndarray, period: float) -> tuple[float, float]:
    """The start and length of the longest arc with no sample, where curves are guesses. 0 unless it is over a third."""
    start, length = longest_gap(time, period)
    return start * TURN, length * TURN * (length > 1.001 / 3)


def effect_table(effects: Effects | None, columns: tuple[str, ...], period: float, level: float) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([REPORTED, columns], names=["effect", "column"])
    if effects is None:
        return pd.DataFrame(np.zeros((0, 4)), index, ["estimate", "low", "high", "p_value"])
    unit = np.array([[period / TURN], [1], [1]])
    estimate, margin = effects.slopes * unit, special.stdtrit(effects.df, 0.5 + level / 2) * effects.errors * unit
    p_value = 2 * special.stdtr(effects.df, -np.abs(effects.slopes) / effects.errors)
    shown = np.where(np.isfinite(margin), estimate, np.nan)
    found = {"estimate": shown, "low": estimate - margin, "high": estimate + margin, "p_value": p_value}
    return pd.DataFrame({name: values.ravel() for name, values in found.items()}, index)


def offset_by_sample(
    effects: Effects, placed: Placed, panel: Panel, samples: Samples, everyone: Samples, period: float, with_means: bool
) -> BySample:
    """For every column of the expression. An untimed one gets the numbers of its like, and another the typical ones."""
    clock, hours, weights = clock_codes(samples), period / TURN, predicting(everyone, len(samples))

    def by_column(by_clock: np.ndarray) -> np.ndarray:
        values = np.repeat(by_clock.mean(axis=-1, keepdims=True), panel.width, axis=-1)
        values[..., everyone.columns] = np.concatenate(
            [by_clock[..., clock], by_clock[..., clock] @ weights.T], axis=-1
        )
        return values

    mean, sd = (
        by_column(effects.mean + placed.origin) * hours * with_means,
        np.exp(by_column(np.log(effects.sd))) * hours,
    )
    of_means = np.vstack([by_column(effects.mean_error), np.full(panel.width, placed.mean_se)]) * hours
    of_means, of_variances = of_means[of_means.any(axis=1) & with_means], 2 * sd**2 * by_column(effects.log_sd_error)
    named = panel.samples is not None and panel.samples.is_unique and panel.obs is None
    offset = BySample(*(pd.Series(one, panel.samples) if named else one for one in (mean, sd)))
    offset.error = OwnError(
        np.vstack([0 * of_variances, of_means]), np.vstack([of_variances, 0 * of_means]), float(effects.df.min())
    )
    return offset


def _status(suspect: np.ndarray) -> np.ndarray:
    return np.where(suspect, "suspect", "ok").astype(object)
