"""A normal offset for each sample."""

import copy
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from jaxcs.offsets import power_series
from jaxcs.offsets.base import Moments, Offset, parameter
from jaxcs.offsets.drawing import Seed, Size
from jaxcs.offsets.empirical import PERTURBATION
from jaxcs.offsets.families import Normal
from jaxcs.offsets.power_series import Series
from jaxcs.support.arrays import Array, Number, is_traced, namespace
from jaxcs.support.clock import unwrap_clock_times
from jaxcs.support.moments import Kind, moment_of, refuse_quantity
from jaxcs.support.times import to_hours


class OwnError(NamedTuple):
    """How far each sample's mean and variance may be wrong: directions × samples, each of one standard error."""

    mean: np.ndarray
    variance: np.ndarray
    df: float


class BySample(Offset):
    """Each sample has a normal offset of its own. An SD of 0 is a known offset.

    ``known_offsets`` takes precedence where it has a value. The test of no rhythm is made on recorded time less each
    sample's mean, and the naive columns stay on recorded time. ``zero_mean()`` takes the average off the means, and
    keeps their differences. In ``compare`` it needs a value for every sample of the study, even inside a dict by group.

    Args:
        mean: A number, or one value a sample, matched as ``time`` is. Clock times such as "22:30" are hours, and are
            unwrapped about midnight. Numbers are taken as written, so unless the period divides a day, give -1.5 and
            not 22.5.
        sd: A number, or one value a sample. Give a person one SD unless it really changes.

    The error model:
        Means that were measured leave classical error, even on a schedule, because recorded time less the measurement
        is internal time plus independent noise. "auto" judges the times less their means, and warns either way: means
        that vary widely hide a schedule, and are then taken as measured. A Berkson fit gives a sample with a very wide
        SD almost no weight, where a classical fit magnifies it.

    People:
        A person's samples that have one SD share one departure from their means; SDs whose gains are within 0.5% count
        as one. Nothing says how samples with different SDs go together. So under classical error, and for an integrated
        likelihood, each such set is corrected alone and has its own baseline, while tests still count the person once.
        With about 12 people a group, little noise, and one group's SD near 3 h, tests of a change call 8 to 9.5% of
        unchanged genes at 5%.

    >>> BySample([22.5, 23.0, 21.0], 0.5)
    BySample(3 samples, mean=21 to 23, sd=0.5)
    """

    _data: ClassVar[tuple[str, ...]] = ("mean", "sd")
    _static = ("mean_removed",)
    _rank = 1
    error: OwnError | None = None  # if it was estimated

    def __init__(self, mean: Any, sd: Any) -> None:
        self._in_hours |= is_written_time(mean) or is_written_time(sd)
        self.mean, self.sd, self.mean_removed = _kept("mean", mean), _kept("SD", sd), False
        if len({len(one) for one in (self.mean, self.sd) if np.ndim(one) and not isinstance(one, pd.Series)}) > 1:
            raise ValueError(f"BySample has {len(mean)} means and {len(sd)} SDs. Give each sample one of each.")

    def _centred(self) -> "BySample":
        """The means keep their differences, and lose their average."""
        centred = copy.copy(self)
        centred.mean_removed = True
        return centred

    def check_aligned(self) -> None:
        mean, sd = self.mean, self.sd
        if isinstance(mean, pd.Series) and isinstance(sd, pd.Series) and not mean.index.equals(sd.index):
            raise ValueError("The means and the SDs of BySample have other labels, or another order. Align them.")

    def numbers(self, period: Number | None = None) -> tuple[Array, Array]:
        """The means and the SDs by position, in one shape."""
        mean, sd = self.mean, self.sd
        if isinstance(mean, str) or isinstance(sd, str):
            raise TypeError("BySample can name a column only when the expression is AnnData. Pass the values.")
        self.check_aligned()
        mean = mean if is_traced(mean) else _hours(mean)
        mean, sd = namespace(mean, sd).broadcast_arrays(parameter("mean", mean), parameter("SD", sd, signed=False))
        return mean - average(mean, period) if self.mean_removed else mean, sd

    def log_mgf_series(self, order: int) -> Series:
        return Normal(*self.numbers()).log_mgf_series(order)

    def sample(self, size: Size, seed: Seed = 0) -> Any:
        """Independent draws of ξ. The last axis of ``size`` runs over the samples."""
        mean, sd = self.numbers()
        if mean.ndim and np.ravel(size)[-1] != len(mean):
            raise ValueError(f"{self!r} draws one offset for each of its samples, so it cannot draw {size}.")
        return self._generator(seed).normal(mean, sd, size)

    def characteristic(self, frequency: Array) -> Array:
        raise ValueError("BySample holds a distribution for each sample, and one was wanted here. Give a Normal.")

    def __repr__(self) -> str:
        if is_traced(self):
            return super().__repr__()
        count = "".join([f"{len(one)} samples, " for one in (self.mean, self.sd) if np.ndim(one)][:1])
        return f"BySample({count}mean={_range(self.mean)}, sd={_range(self.sd)}){'.zero_mean()' * self.mean_removed}"


def is_written_time(value: object) -> bool:
    """Such as "22:30" or "45 min", and not the name of a column."""
    try:
        return isinstance(value, str) and moment_of(value).kind in (Kind.CLOCK, Kind.DURATION)
    except ValueError:
        return False


def _hours(means: Any) -> np.ndarray:
    """Clock times are unwrapped, as those of an ``Empirical`` are."""
    cells = pd.Series(np.ravel(means))
    hours = to_hours(cells, 24)
    on_a_clock = cells.dtype.kind not in "iuf" and any(moment_of(cell).kind is Kind.CLOCK for cell in cells)
    return (unwrap_clock_times(hours) if on_a_clock else hours).reshape(np.shape(means))


def _kept(name: str, values: Any) -> Any:
    """A copy that keeps its labels. NaN may stand for a sample that is never fitted, so it is refused only later."""
    if is_written_time(values):
        values = _hours(values) if name == "mean" else to_hours([values], 24)[0]
    if is_traced(values) or isinstance(values, str):
        return values
    refuse_quantity(values, f"The offset's {name}")
    if np.ndim(values) == 0:
        return parameter(name, values, signed=name == "mean")
    if np.ndim(values) > 1:
        raise ValueError(f"The offset's {name} must be one number, or one a sample, not of shape {np.shape(values)}.")
    return np.asarray(pd.Series(values)).copy() if isinstance(values, list | tuple | range) else copy.deepcopy(values)


def _range(values: Any) -> str:
    try:
        numbers = _hours(values)
        low, high = (f"{end(numbers[np.isfinite(numbers)]):.4g}" for end in (np.min, np.max))
    except (TypeError, ValueError):
        return repr(values) if isinstance(values, str) else "..."
    return low if low == high else f"{low} to {high}"


def average(means: Array, period: Number | None) -> Array:
    """With a period, of the means as they lie nearest to each other on the cycle: 23.5 and 0.5 h are an hour apart."""
    if period is None:
        return means.mean()
    xp, turns = namespace(means, period), 2 * math.pi / period * means
    centre = xp.arctan2(xp.sin(turns).sum(), xp.cos(turns).sum()) / (2 * math.pi) * period
    centre = centre + period * xp.round((xp.median(means) - centre) / period)
    return centre + ((means - centre + period / 2) % period - period / 2).mean()


def drawn_by_person(offset: Offset, trials: int, person: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Trials × samples of any offset, with one draw for each person."""
    if not isinstance(offset, BySample):
        return offset.sample((trials, person.max() + 1), rng)[:, person]
    mean, sd = map(np.asarray, offset.numbers())
    if mean.size not in (1, len(person)):
        raise ValueError(f"BySample has {mean.size} values for {len(person)} samples. Give one for each.")
    return mean + sd * rng.normal(size=(trials, person.max() + 1))[:, person]


class Normals(Normal):
    """Samples × 1 of each number, so that whatever is computed for some frequencies gets a row for each sample."""

    _rank = 2


class Mixture(Offset):
    """What is left of a ``BySample`` at a fit's samples, once their own means have been taken off their times.

    As one distribution, it is that of a sample which is picked at random among those whose offset is unknown.
    """

    _data = ("mean", "sd", "shares")
    _rank = 1

    def __init__(
        self, mean: np.ndarray, sd: np.ndarray, shares: np.ndarray, source: BySample, error: OwnError | None = None
    ) -> None:
        self.mean, self.sd, self.shares, self.source, self.error = mean, sd, shares, source, error

    @property
    def each(self) -> Offset | None:
        alike = not np.ptp(self.sd) and not np.ptp(self.mean) and self.source.error is None
        return None if alike else Normals(self.mean[:, None], self.sd[:, None])

    def moments(self) -> Moments:
        return Moments(self.mean[0], np.sqrt(self.shares @ self.sd**2), 0.0)

    def log_mgf_series(self, order: int) -> Series:
        own = power_series.exp(Normal(self.mean - self.mean[0], self.sd).log_mgf_series(order))
        return power_series.add(power_series.log([np.sum(self.shares * term) for term in own]), [0.0, self.mean[0]])

    def characteristic(self, frequency: Array) -> Array:
        kinds, kind = np.unique([self.mean, self.sd], axis=1, return_inverse=True)
        shares = np.bincount(kind.ravel(), self.shares)
        return shares @ Normals(*kinds[..., None]).characteristic(frequency)

    @property
    def error_df(self) -> float:
        return math.inf if self.error is None else self.error.df

    def perturbed_copies(self, period: float, harmonics: int) -> list[Offset]:
        if self.error is None:
            return []
        means, variances = self.mean + PERTURBATION * self.error.mean, self.sd**2 + PERTURBATION * self.error.variance
        pairs = zip(means, np.sqrt(variances.clip(0)), strict=True)
        return [Mixture(mean, sd, self.shares, self.source) for mean, sd in pairs]

    def __repr__(self) -> str:
        return repr(self.source)
