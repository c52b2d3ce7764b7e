"""The search over a range of periods, for a slab of genes."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxcs.core.status import Status
from jaxcs.model.random_intercept import variance_ratio_of_values
from jaxcs.model.regression import fewest_people
from jaxcs.model.waves import Waves
from jaxcs.offsets import Offset
from jaxcs.periods.background import Background, Units, dot
from jaxcs.periods.best import Best, Wave, vertex
from jaxcs.periods.periodogram import Gram, Periodogram, searched_p_value
from jaxcs.stencil.gains import DEFAULT_MAX_GAIN
from jaxcs.support.arrays import rounding_of
from jaxcs.support.messages import counted

_STEP = 0.1  # of the grid's angular frequency, times the SD of the times: 18 points across an even design's peak
_FEWEST_POINTS, _MOST_VALUES, _SLAB_VALUES = 17, 2**25, 2**16
_LEAST_SEEN = 0.01  # the share of a wave's information that the times and covariates must leave, in any phase
# An even series' first side lobe is a 21st of its peak. A drift over two days leaves a 7th of its variance at 24 h.
_OVER_A_SIDE_LOBE = 5


class Found(NamedTuple):
    """By gene, with NaN for what failed. Frequencies are angular."""

    frequency: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    coefficient: np.ndarray  # at the middle of the study, and not yet divided by the offset's gain
    p_value: np.ndarray
    share: np.ndarray  # of the variance, that the wave explains
    status: np.ndarray


def grid_for(periods: tuple[float, float], time: np.ndarray) -> np.ndarray:
    low, high = (2 * math.pi / period for period in reversed(periods))
    points = max(math.ceil((high - low) * time.std() / _STEP) + 1, _FEWEST_POINTS)
    if points * len(time) > _MOST_VALUES:
        raise ValueError(
            f"Times that span {np.ptp(time):g} need {counted(points, 'period')} to be tried, which is too many for "
            f"{counted(len(time), 'sample')}. Narrow the range, or average neighbouring samples; and check that the "
            "times and the periods are in one unit."
        )
    return np.linspace(low, high, points)


@dataclass(frozen=True)
class Search:
    grid: np.ndarray
    time: np.ndarray  # from the middle of the study
    covariates: np.ndarray  # the intercept first
    units: Units
    classical: Offset | None  # if the period itself is to be corrected
    quantile: Callable[[np.ndarray], np.ndarray]  # of Student's t, by degrees of freedom
    sd: np.ndarray | None = None  # of each sample's offset, if they differ

    @functools.cached_property
    def waves(self) -> np.ndarray:
        return np.exp(1j * np.outer(self.time, self.grid))

    @functools.cached_property
    def _wide(self) -> "Search":
        """A coarse one, from a drift to the fourth harmonic."""
        step = 3 * _STEP / self.time.std()
        points = min(math.ceil(4 * self.grid[-1] / step) + 1, _MOST_VALUES // 8 // len(self.time) + 1)
        return replace(self, grid=np.linspace(step, max(4 * self.grid[-1], 2 * step), points))

    @property
    def slab_rows(self) -> int:
        return max(_SLAB_VALUES // max(len(self.time), len(self.grid)), 16)

    def __call__(self, values: np.ndarray) -> Found:
        found = Found(*self._in_parts(self._found, values))
        weak = (found.status == Status.OK) & (found.p_value < 0.05) & (found.share < 1 / _OVER_A_SIDE_LOBE)
        if weak.any():
            strongest = self._wide.periodogram(values[weak]).max(axis=1)
            found.status[np.flatnonzero(weak)[strongest > _OVER_A_SIDE_LOBE * found.share[weak]]] = Status.SIDE_LOBE
        return found

    def periodogram(self, values: np.ndarray) -> np.ndarray:
        """The share of each gene's variance that a wave explains, beside the background."""

        def shares(values: np.ndarray, present: np.ndarray) -> tuple[np.ndarray]:
            values, _ = _standardised(values, present)
            _, periodogram = self._periodograms(values, present)
            return (periodogram.explained() / dot(periodogram.residuals, periodogram.residuals),)

        return self._in_parts(shares, values)[0]

    @np.errstate(all="ignore")
    def _in_parts(
        self, function: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, ...]], values: np.ndarray
    ) -> list[np.ndarray]:
        """Genes with every value share what depends on the times alone. The others take more memory."""
        present = np.isfinite(values)
        complete, parts = present.all(axis=1), []
        people = len(self.units.sizes) if self.units.are_people else 0
        for rows, own in ((np.flatnonzero(complete), False), (np.flatnonzero(~complete), True)):
            copies = len(self.covariates) if own or people else 0
            per_gene = max(len(self.time) * copies, len(self.grid) * max(copies, people), 1)
            for some in np.array_split(rows, math.ceil(len(rows) * per_gene / _SLAB_VALUES / 4) or 1):
                if len(some):
                    parts.append((some, *function(values[some], 1.0 * present[some if own else some[:1]])))
        rows, *fields = map(np.concatenate, zip(*parts, strict=True))
        return [field[np.argsort(rows)] for field in fields]

    def _periodograms(self, values: np.ndarray, present: np.ndarray) -> tuple[Periodogram, Periodogram]:
        """One for the test, whose ρ is from the fit with no rhythm; and one whose ρ is from the fit with the best."""
        if not self.units.are_people:
            only = Periodogram.of(self.waves, Background(self.covariates, present, self.units, None), values)
            return only, only

        def with_ratio_from(matrix: np.ndarray) -> Periodogram:
            ratio = variance_ratio_of_values(values, present, matrix, self.units.totals)
            return Periodogram.of(self.waves, Background(self.covariates, present, self.units, ratio[:, None]), values)

        null = with_ratio_from(self.covariates)
        best = self.waves.T[null.explained().argmax(axis=1)]
        return null, with_ratio_from(np.stack(np.broadcast_arrays(*self.covariates, best.real, best.imag), axis=1))

    def _found(self, values: np.ndarray, present: np.ndarray) -> Found:
        values, unit = _standardised(values, present)
        null, periodogram = self._periodograms(values, present)
        background, residuals, explained = periodogram.background, periodogram.residuals, periodogram.explained()
        top = explained.argmax(axis=1, keepdims=True)
        best = Best.of(vertex(self.grid, explained, top), self.grid, self.time, background, residuals)
        total, left = dot(residuals, residuals), dot(best.residuals, best.residuals)

        n, people = np.broadcast_to(background.count, total.shape), background.people
        time_variance = present @ self.time[:, None] ** 2 / n - (present @ self.time[:, None] / n) ** 2
        width = np.ptp(self.grid) * np.sqrt(time_variance)
        if self.units.are_people:
            p_value = searched_p_value(1 - null.score_share(self.waves).max(axis=1, keepdims=True), people, width)
        else:
            p_value = searched_p_value(left / total, n - background.rank, width)

        lowest, highest = self._interval(best, explained, total - left)
        frequency, coefficient = best.frequency, best.coefficient
        if self.classical is not None:
            frequency, coefficient = self._corrected(periodogram, best.frequency)
            # The correction adds noise. This widening was set by experiments/periods.py.
            widening = abs(self._kept(best.frequency)[0]) ** -2
            lowest, highest = (frequency + (end - best.frequency) * widening for end in (lowest, highest))
        if self.sd is not None:
            coefficient = self._with_own_gains(coefficient, frequency, background, residuals)

        own_size = np.take_along_axis(np.broadcast_to(periodogram.products.own.size, explained.shape), top, axis=1)
        untested = {
            Status.NO_DATA: n == 0,
            Status.TOO_FEW_SAMPLES: n <= background.rank + 3,
            Status.CONSTANT: ~(total > 1e-24 * n),
            Status.TOO_FEW_TIMES: ~(best.curvature > 1e-10 * abs(best.coefficient) ** 2 * own_size * time_variance),
            Status.TOO_FEW_PEOPLE: people < fewest_people(Waves(1)),
        }
        tested = {
            Status.SADDLE: np.isnan(frequency),
            Status.SINGULAR: best.least_seen < _LEAST_SEEN * own_size,
            Status.EDGE: (frequency == self.grid[0]) | (frequency == self.grid[-1]),
        }
        status = np.select(np.broadcast_arrays(*(untested | tested).values()), list(untested | tested), Status.OK)
        coefficient = np.where(status == Status.SINGULAR, np.nan, coefficient * unit)
        numbers = (frequency, lowest, highest, coefficient, p_value, 1 - left / total)
        failed = np.isin(status, list(untested))
        return Found._make([*(np.where(failed, np.nan, one)[:, 0] for one in numbers), status[:, 0]])

    def _interval(self, best: Best, explained: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """It also takes in any other frequency that fits about as well."""
        margin, step = self.quantile(best.df) * best.se, self.grid[1] - self.grid[0]
        # Another peak's summit and its flanks may lie between the grid's points.
        other = abs(self.grid - best.frequency) > margin + 2 * step
        near = explained * (1 + other * (step * self.time.std() / 2) ** 2) >= most - margin**2 * best.curvature
        lowest = np.where(near, self.grid - other * step, np.inf).min(axis=1, keepdims=True)
        highest = np.where(near, self.grid + other * step, 0.0).max(axis=1, keepdims=True)
        return np.minimum(best.frequency - margin, lowest), np.maximum(best.frequency + margin, highest)

    def _corrected(self, periodogram: Periodogram, naive: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least of the corrected loss within the naive peak, or NaN if it has none."""
        once, twice = self._kept(self.grid)
        gram = periodogram.products.gram(once, twice)
        within = abs(self.grid - naive) * self.time.std() < 1
        explained = periodogram.explained(gram)
        frequency = vertex(self.grid, explained, np.where(within, explained, -np.inf).argmax(axis=1, keepdims=True))
        wave = Wave.of(frequency, self.time, periodogram.background)
        once, twice = self._kept(frequency)
        coefficient = (
            wave.products(periodogram.background).gram(once, twice).coefficient(wave.sums(periodogram.residuals))
        )
        saddle = (within & ~(gram.roundness > _LEAST_SEEN)).any(axis=1, keepdims=True)
        return np.where(saddle, np.nan, frequency), np.where(saddle, np.nan, coefficient * abs(once) ** 2)

    def _with_own_gains(
        self, coefficient: np.ndarray, frequency: np.ndarray, background: Background, residuals: np.ndarray
    ) -> np.ndarray:
        """The coefficient if each sample is corrected for its own offset, times the mean of what offsets keep."""
        assert self.sd is not None
        kept, wave = np.exp(-((frequency * self.sd) ** 2) / 2), Wave.of(frequency, self.time, background)
        mean = kept.mean(axis=1, keepdims=True)
        if self.classical is None:
            own = wave.scaled(kept, background).fitted_to(residuals)[0] * mean
            return coefficient + own - wave.fitted_to(residuals)[0]  # Gauss-Newton's is not quite the plain fit
        gains = 1 / kept.clip(1 / DEFAULT_MAX_GAIN)
        (cos, sin), scaled = background.whitened(wave.values), wave.scaled(gains, background)
        excess = Gram(dot(cos**2 + sin**2, gains**2 - 1), dot((gains**2 - gains**4), (cos + 1j * sin) ** 2))
        return scaled.gram.less(excess).coefficient(scaled.sums(residuals)) * mean

    def _kept(self, frequency: np.ndarray) -> list[np.ndarray]:
        assert self.classical is not None
        frequency = np.nan_to_num(frequency)
        return [np.reshape(self.classical.characteristic(k * frequency.ravel()), frequency.shape) for k in (1, 2)]


def _standardised(values: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Less a gene's first value, so that a baseline costs no digits, and in units that cannot overflow."""
    first = np.take_along_axis(values, present.argmax(axis=1, keepdims=True), axis=1)
    values = values - first if present.all() else np.where(present, values - first, 0.0)
    unit = abs(values).max(axis=1, keepdims=True).clip(1e-300)
    return values / np.where(unit > rounding_of(first, float), unit, np.inf), unit
