"""One pass from a panel to people's offsets, and the rounds that leave out samples whose times are wrong."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcs.clocks.design import INSTEAD, DesignEffect, check_folds, design_effect
from jaxcs.clocks.dials import DialModel, Dials, SampleTimes, sample_times
from jaxcs.clocks.layout import Layout, marks_of, median_ratio, unexplained
from jaxcs.clocks.reading import Readings, read
from jaxcs.clocks.selection import Selection, Training, select
from jaxcs.clocks.spread import FAR, Spread, spread_of
from jaxcs.core.linalg import invert
from jaxcs.inputs.panel import Panel
from jaxcs.inputs.samples import Samples
from jaxcs.support.arrays import by_person
from jaxcs.support.clock import wrap
from jaxcs.support.messages import counted

_FEWEST_GENES = 3
_LEAST_AGREEMENT = 4.0
_WIDEST_SPREAD = 4 / 24 * 2 * np.pi
_DOUBTFUL, _DOUBTFUL_IN_ERRORS = np.pi / 2, 4.0
_FALSE_SUSPECTS = 0.02  # a study, at most, if the noise is normal
_SEARCHING_ROUNDS, _FEWEST_ROUNDS, _MOST_ROUNDS = 2, 4, 7
# How far the residuals' correlation is believed. In a small study it is mostly the offsets' own doing.
_CORRELATION_SHARE, _DF_FOR_HALF_OF_IT = 0.55, 26
_SURE_READING, _BLURRED_READING = 0.28, 0.5  # standard errors, in radians
_FOLDS_TRIED_WITHOUT, _TREND_STEPS = 3, 3
_CLEAR_LENGTH = 13.8  # χ² on 2 degrees of freedom, at 0.1%


class Pass(NamedTuple):
    spread: Spread
    times: SampleTimes
    chosen: Selection
    agreement: float
    noisiness: np.ndarray
    layout: Layout
    model: DialModel
    share: float  # of the residuals' correlation that was believed


class Rounds(NamedTuple):
    """What the rounds end with. Angles are in radians."""

    last: Pass
    panel: Panel  # the shortlist of genes
    rows: np.ndarray  # its places in the whole panel
    design_effect: DesignEffect
    ratio: float  # of the baselines' variance to the noise's
    kept: np.ndarray  # the samples that the last round read
    angles: np.ndarray  # their recorded times, less the shift
    shift: np.ndarray  # by person: the part of their offset that goes with the modifiers
    spread: Spread  # of the rest
    read_angle: np.ndarray  # by sample, as are the next two
    alone: Dials
    suspect: np.ndarray
    flat: np.ndarray  # by person: their kind has no rhythm, so they are read but teach nothing


def rounds_of(
    panel: Panel, surveyed: np.ndarray, samples: Samples, person: np.ndarray, period: float, link: str, level: float
) -> Rounds:
    """Someone who has several clocks has a code in ``person`` for each."""
    recorded = 2 * np.pi * (samples.time % period / period)
    effect, first = design_effect(samples, person, recorded), np.unique(person, return_index=True)[1]
    columns = samples.covariates[list(samples.modifiers)].to_numpy()[first]
    suspect, read_angle, spread = np.zeros(len(samples), bool), np.zeros(len(samples)), None
    alone = Dials.of_points(np.zeros((len(samples), 2)), np.eye(2), np.ones(len(samples)), False)
    expected, shift = np.ones(len(first), complex), np.zeros(len(first))
    ratio, marks = median_ratio(surveyed, samples, person, recorded, link), marks_of(surveyed)
    trusted, weights = np.ones(len(expected), bool), np.ones(len(samples))
    flat = np.zeros(len(first), bool)
    rows, usable = np.arange(len(panel.genes)), 0
    for round_ in range(_MOST_ROUNDS):
        kept = np.flatnonzero(~suspect)
        (people, own), angles = np.unique(person[kept], return_inverse=True), (recorded - shift[person])[kept]
        by_sample = angles, expected[person[kept]], (weights * trusted[person])[kept]
        layout = Layout.of(samples.subset(~suspect), own, *by_sample, ratio, marks[kept])
        about = samples.columns[kept], own, angles, flat[people]
        run = functools.partial(one_pass, panel, *about, link, level, effect, usable)
        found = run(layout)
        if not round_:
            found = _unmasked(found, run, layout)
            _check_rhythmic(found)
            rows, usable = found.chosen.shortlist, found.chosen.usable
            panel, flat = panel.subset(rows), _without_rhythm(columns, found.model.dials(own))
        read_angle[kept], spread = found.times.angle, _updated(spread, found.spread, people)
        for field, new in zip(alone[:3], found.times.alone, strict=False):
            field[kept] = new
        if round_ or not columns.size:  # a group's shift must come off before its samples are judged
            suspect[kept] = _contradicted(found.times, own) & ~flat[person[kept]]
        weights[kept] = 1 / np.maximum(found.noisiness, 1.0)
        before, trusted = trusted, _trusted(spread, ~flat, searching=round_ < _SEARCHING_ROUNDS)
        settled = round_ + 1 >= _FEWEST_ROUNDS and not suspect[kept].any() and (trusted == before).all()
        if settled or round_ + 1 == _MOST_ROUNDS:
            break
        shift += (step := _trend(columns, spread) * ~flat)
        left = found.spread.expected * np.exp(1j * step[people])
        centre = left[~found.spread.far_off & ~flat[people]].sum()
        # Noisy readings follow the genes' shared noise, and curves that were fitted to them would follow it more.
        sure = min(_SURE_READING**2 / np.median(spread.raw_variance[people[~flat[people]]]), 1.0)
        expected[people] = 1 + sure * (left * np.exp(-1j * np.angle(centre)) - 1)
    assert spread is not None
    return Rounds(found, panel, rows, effect, ratio, kept, angles, shift, spread, read_angle, alone, suspect, flat)


def _without_rhythm(columns: np.ndarray, dials: Dials) -> np.ndarray:
    """Those whose kind has a mean dial that may be 0, and is clearly shorter than another kind's.

    Only the first round can tell. Later ones have fitted curves to each kind's shift, which then finds itself in noise.
    """
    design = np.column_stack([np.ones(len(columns)), (columns - columns.mean(axis=0)) / columns.std(axis=0)])
    own, basis = (invert(dials.precision)[0] @ dials.sums[..., None])[..., 0], np.linalg.qr(design)[0]
    fitted = basis @ (basis.T @ own)
    noise = ((own - fitted) ** 2).sum() / 2 / max(len(own) - design.shape[1], 1)
    length, error = np.linalg.norm(fitted, axis=1), np.sqrt(noise * (basis**2).sum(axis=1))
    return (length**2 < _CLEAR_LENGTH * error**2) & (length + 2 * error < (length - 2 * error).max())


def _trend(columns: np.ndarray, spread: Spread) -> np.ndarray:
    """The part of the offsets that goes with these columns, by a regression on the circle.

    The next round takes it off the times, so that it blurs no curve and is no part of the spread. It starts from the
    regression of cos and sin, which finds a group however far off it is, and then leaves out those far from their like.
    """
    if not columns.size:
        return np.zeros(len(columns))
    weights = 1 / (spread.sd**2 + spread.raw_variance)
    columns = (columns - weights @ columns / weights.sum()) / columns.std(axis=0)
    design, pointers = np.column_stack([np.ones(len(columns)), columns]), np.exp(1j * spread.raw)

    def fitted(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return design @ np.linalg.lstsq(np.sqrt(weights)[:, None] * design, np.sqrt(weights) * values, rcond=1e-8)[0]

    trend = fitted(np.angle(fitted(pointers, weights)), weights)
    for _ in range(_TREND_STEPS):
        gaps = wrap(spread.raw - trend, 2 * np.pi)
        trend = trend + fitted(gaps, weights * (np.abs(gaps) < max(FAR, 3 * spread.sd)))
    return trend - weights @ trend / weights.sum()


def _unmasked(found: Pass, run: Callable[[Layout], Pass], layout: Layout) -> Pass:
    """In a small study, two swapped samples spoil just those genes that would show them.

    So try without the folds whose absence most helps the panel. The data chose those, so the gain must be large.
    """
    noise = np.median(found.spread.raw_variance)
    if len(found.spread.raw) > len(layout.folds) or noise < _BLURRED_READING**2:
        return found
    harmful = np.asarray(layout.folds)[np.argsort(-found.chosen.totals)[:_FOLDS_TRIED_WITHOUT]].sum(axis=0)
    if Training.of(without := layout._replace(trusted=1 - harmful)).df.min() < 8:
        return found
    other = run(without)
    clearer = np.median(other.spread.raw_variance) < noise / 3 and other.agreement > 3 * _LEAST_AGREEMENT
    return other if clearer and other.spread.far_off.any() else found


def _updated(before: Spread | None, now: Spread, people: np.ndarray) -> Spread:
    """People who were left out keep what was last found for them."""
    if before is None:
        return now
    fields: dict[str, Any] = {
        name: field.copy() for name, field in before._asdict().items() if isinstance(field, np.ndarray)
    }
    for name, field in fields.items():
        field[people] = getattr(now, name)
    return now._replace(**fields)


def one_pass(
    panel: Panel,
    columns: np.ndarray,
    person: np.ndarray,
    angles: np.ndarray,
    flat: np.ndarray,
    link: str,
    level: float,
    effect: DesignEffect,
    drawn_from: int,
    layout: Layout,
) -> Pass:
    """The first reads the whole panel. Later ones read a shortlist, that was ``drawn_from`` so many genes."""
    training = Training.of(layout)
    check_folds(layout, training, person)
    chosen = select(panel, columns, layout, training, link, drawn_from)
    if chosen.usable < _FEWEST_GENES:
        raise ValueError(
            f"Cannot estimate offsets from {counted(chosen.usable, 'gene')}: it takes at least {_FEWEST_GENES} that "
            f"vary and have half of their values, and does well with dozens. {INSTEAD}"
        )
    # Wrong times leave residuals that look like the rhythm itself, so allowing for their correlation may do harm.
    share = _CORRELATION_SHARE / (1 + (_DF_FOR_HALF_OF_IT / training.df.mean()) ** 2)
    shares = [share] if drawn_from else [0.0, share]
    tried = [read(panel, columns, layout, training, chosen, one, link) for one in shares]
    best = int(np.argmax(agreements := [_agreement(one, layout, person) for one in tried]))
    agreement, readings = agreements[best], tried[best]
    model = DialModel.of(readings, layout, person)
    spread = _spread_without(flat, model.dials(person), effect, level)
    times = sample_times(model, layout, person, angles)
    return Pass(spread, times, chosen, agreement, readings.noisiness, layout, model, shares[best])


def _spread_without(flat: np.ndarray, dials: Dials, effect: DesignEffect, level: float) -> Spread:
    """People who have no rhythm stand at 0, with an error of half a turn."""
    spread = spread_of(dials.rows(~flat), effect, level)
    zeros, wide = np.zeros(len(flat)), np.full(len(flat), np.pi**2)
    unread = spread._replace(
        offset=zeros, variance=wide, raw=zeros, raw_variance=wide, far_off=zeros > 0, expected=zeros + 1 + 0j
    )
    return _updated(unread, spread, np.flatnonzero(~flat))


def _agreement(readings: Readings, layout: Layout, person: np.ndarray) -> float:
    """A t statistic over people, of how far readings lie on the side of their recorded times."""
    waves = unexplained(layout.waves, layout.basis[2:])
    products = by_person((readings.points * waves.T).sum(axis=1), person)
    sizes = np.sqrt(by_person((readings.points**2).sum(axis=1), person) * by_person((waves**2).sum(axis=0), person))
    cosines = np.sort(products / np.maximum(sizes, 1e-300))
    # A few wrong times must not hide a clock.
    cosines = np.maximum(cosines, cosines[min(len(cosines) // 5, 2 + len(cosines) // 20)])
    return float(cosines.mean() / max(cosines.std(ddof=1), 1e-9) * np.sqrt(len(cosines)))


def _trusted(spread: Spread, rhythmic: np.ndarray, searching: bool) -> np.ndarray:
    """A wrong time blurs the curves, and so hides itself. So at first, people who merely look far off train nothing.

    Later they do, if noise explains them: curves that were fitted without them would overstate the spread.
    """
    distance, noise_limit = np.abs(spread.raw), _DOUBTFUL_IN_ERRORS * np.sqrt(np.median(spread.raw_variance[rhythmic]))
    usual = np.quantile(distance[rhythmic], 0.8, method="higher")
    return rhythmic & (distance <= max(_DOUBTFUL, usual, 0 if searching else noise_limit))


def _contradicted(times: SampleTimes, person: np.ndarray) -> np.ndarray:
    """The worst of a person's samples, if their others contradict it."""
    odd = (np.abs(times.gap) > FAR) & (np.bincount(person)[person] > 1)
    surprise, worst = times.surprise * odd, np.zeros(person.max() + 1)
    np.maximum.at(worst, person, surprise)
    return (surprise > 2 * np.log(len(person) / _FALSE_SUSPECTS)) & (surprise == worst[person])


def _check_rhythmic(found: Pass) -> None:
    if not (found.agreement >= _LEAST_AGREEMENT and found.spread.sd < _WIDEST_SPREAD):
        raise ValueError(
            "Cannot estimate offsets: the panel has too little rhythm. Genes that were chosen on other people do not "
            "tell a sample's recorded time. Check that the times match the samples and the period; name known clock "
            "genes with genes=; or use more genes or samples. If groups peak many hours apart, estimate each alone, as "
            f"compare does. {INSTEAD}"
        )
