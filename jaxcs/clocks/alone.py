"""The time that one sample shows, whatever its recorded time is or if it has none. All in radians."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcs.clocks.dials import DialModel, Dials
from jaxcs.clocks.layout import Layout, basis_of
from jaxcs.clocks.reading import Readings, read
from jaxcs.clocks.rounds import Rounds
from jaxcs.clocks.selection import Training, most_chosen
from jaxcs.clocks.spread import ANGLES, FAR, STEP, Spread, chances_of
from jaxcs.inputs.samples import Samples
from jaxcs.model.random_intercept import shrinkage
from jaxcs.support.arrays import by_person
from jaxcs.support.clock import wrap


class Arcs(NamedTuple):
    """By sample: its likeliest internal time, and the start and length of its interval."""

    best: np.ndarray
    start: np.ndarray
    length: np.ndarray
    quantile: float  # of a normal error, at the same level

    def about(self, angle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far the interval reaches before and after these angles. It is stretched to hold them."""
        past_middle = wrap(angle - self.start - self.length / 2, 2 * np.pi)
        before, after = np.maximum(self.length / 2 + past_middle, 0), np.maximum(self.length / 2 - past_middle, 0)
        whole = self.length >= 2 * np.pi - STEP
        return np.where(whole, np.pi, before), np.where(whole, np.pi, after)


def arcs_of(dials: Dials, spread: Spread, blur: np.ndarray, level: float) -> Arcs:
    """The shortest arc that holds the likeliest times, up to a chance of ``level``. If two times fit, it holds both.

    All times are alike beforehand. The curves' own error blurs the likelihood, and so does each variance in ``blur``.
    """
    # The grid is laid about each reading, so that the origin of time moves no end.
    own = np.arctan2(dials.sums[:, 1], dials.sums[:, 0])
    turns = np.array([[np.cos(own), np.sin(own)], [-np.sin(own), np.cos(own)]]).transpose(2, 0, 1)
    dials = dials._replace(precision=turns @ dials.precision @ turns.mT, sums=(turns @ dials.sums[..., None])[..., 0])
    chances = chances_of(dials, spread)[:, ::-1]  # a dial turns against the time
    arcs = _arcs(_blurred(chances, spread.of_curves + blur[:, None]), level)
    return arcs._replace(best=arcs.best - own, start=arcs.start - own)


def predicting(samples: Samples, timed: int) -> np.ndarray:
    """The weights on the first, ``timed`` samples that predict the others, by least squares on covariates."""
    rows = basis_of(samples, np.zeros(len(samples)))[2:].T
    return rows[timed:] @ np.linalg.pinv(rows[:timed], 1e-9)


def of_new_people(dials: Dials, samples: Samples, sd: np.ndarray, spread: Spread) -> tuple[Dials, np.ndarray]:
    """For the samples after the timed ones, whose offsets have this ``sd``: their dials, and their offsets' variance.

    Their arcs must also hold the time at which they were taken. As in any prediction, a leverage h on the covariates
    multiplies both variances by 1 + h.
    """
    weights = predicting(samples, len(sd))
    inflation, variance = 1 + (weights**2).sum(axis=1), np.exp(2 * weights @ np.log(sd.clip(STEP)))
    precision, sums = dials.precision / inflation[:, None, None], dials.sums / inflation[:, None]
    return dials._replace(precision=precision, sums=sums), inflation * (variance + spread.sd_of_square)


def reach_to_rivals(dials: Dials, spread: Spread, offset: np.ndarray, level: float) -> np.ndarray:
    """How far before and after each clock's offset its interval must reach: 0, unless a far offset fits too.

    An offset is drawn towards the others', as if its recorded time were right. A far peak among the likeliest angles
    says that it may not be.
    """
    chances = _blurred(chances_of(dials, spread), spread.of_curves)
    peaks = (chances > np.roll(chances, 1, axis=1)) & (chances >= np.roll(chances, -1, axis=1))
    far = np.abs(wrap(ANGLES - offset[:, None], 2 * np.pi)) > FAR
    return np.array(_arcs(chances, level).about(offset)) * (peaks & far & _likeliest(chances, level)).any(axis=1)


def _blurred(chances: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    return np.fft.irfft(np.fft.rfft(chances) * np.exp(-variance * np.arange(len(ANGLES) // 2 + 1) ** 2 / 2))


def _likeliest(chances: np.ndarray, level: float) -> np.ndarray:
    """The region of highest density."""
    ranked = -np.sort(-chances, axis=1)
    last = np.minimum((ranked.cumsum(axis=1) < level).sum(axis=1, keepdims=True), len(ANGLES) - 1)
    return chances >= np.take_along_axis(ranked, last, axis=1)


def _arcs(chances: np.ndarray, level: float) -> Arcs:
    # The arc leaves out the longest run of unlikely times, which is sought over two turns.
    places = np.arange(2 * len(ANGLES))
    runs = places - np.maximum.accumulate(np.where(np.tile(_likeliest(chances, level), 2), places, 0), axis=1)
    end, longest = runs.argmax(axis=1), runs.max(axis=1)
    top = chances.argmax(axis=1)
    before, here, after = (chances[np.arange(len(top)), (top + step) % len(ANGLES)] for step in (-1, 0, 1))
    best = ANGLES[top] + STEP * (after - before) / (2 * np.maximum(2 * here - before - after, 1e-300))
    return Arcs(
        best, ANGLES[end % len(ANGLES)] + STEP / 2, (len(ANGLES) - longest) * STEP, special.ndtri(0.5 + level / 2)
    )


def untimed_dials(rounds: Rounds, samples: Samples, clock: np.ndarray, link: str) -> Dials:
    """Read the samples that follow the timed ones. The curves are on recorded time, which is what these lack.

    One whose person has timed samples is read in their fold, less the baseline that they show. The others are read in
    a further fold, whose curves are from all timed samples.
    """
    timed, chosen, ratio = rounds.last.layout, rounds.last.chosen, rounds.ratio
    count, first = len(clock), np.unique(clock, return_index=True)[1]
    clock_of = dict(zip(samples.person[first], range(len(first)), strict=True))
    company = np.array([clock_of.get(person, -1) for person in samples.person[count:]])
    angles, weights = (np.pad(one, (0, len(company))) for one in (rounds.angles, timed.trusted))
    lone = len(first) + np.arange(len(company))
    layout = Layout.of(samples, np.append(clock, lone), angles, np.ones(len(angles)), weights, ratio, 0 * angles)
    folds = np.pad(timed.folds, [(0, 1), (0, len(company))])
    folds[np.where(company < 0, -1, timed.folds.argmax(axis=0)[first[company]]), count + np.arange(len(company))] = 1
    layout = layout._replace(folds=folds)
    rows, trust = (
        np.vstack([chosen.rows, most_chosen(chosen.rows)]),
        np.vstack([chosen.trust, chosen.trust.mean(axis=0)]),
    )
    chosen = chosen._replace(rows=rows, trust=trust)
    readings = read(
        rounds.panel, samples.columns, layout, Training.of(layout), chosen, rounds.last.share, link, slice(count)
    )
    own = timed._replace(basis=layout.basis[:, :count])
    model = DialModel.of(Readings(*(part[:count] for part in readings)), own, clock)
    points, noise = model.placed(Readings(*(part[count:] for part in readings)), np.asarray(layout.basis)[2:, count:].T)

    taken_off, visits = np.asarray(timed.taken_off)[first], np.bincount(clock)
    kept = np.where(company < 0, 0.0, shrinkage(visits, ratio)[company])
    totals = by_person(model.residuals(clock), clock) / (1 - taken_off[:, None])
    # Alone in the layout, a sample has lost a share of itself, as the only sample of a person does.
    points = points / (1 - np.asarray(layout.taken_off)[count:, None]) - kept[:, None] * totals[company]
    return Dials.of_points(
        points, model.gain, noise * (1 + np.where(company < 0, ratio, kept)), model.noise_is_measured
    )
