"""The options of a fit, checked, with the model and the gains that they amount to."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxcs.accelerators import switch
from jaxcs.inference.columns import Reporting
from jaxcs.inference.features import quantiles
from jaxcs.inputs.samples import Samples
from jaxcs.losses import Loss
from jaxcs.model.kernel_curve import KernelCurve
from jaxcs.model.linear import Model
from jaxcs.model.waves import Waves
from jaxcs.offsets import Offset
from jaxcs.offsets.base import Narrowed, checked_offset, offset_df
from jaxcs.offsets.empirical import direction_count
from jaxcs.solver.minimisers import Solver
from jaxcs.stencil.gains import Filter, frequencies
from jaxcs.stencil.quadrature import Quadrature
from jaxcs.stencil.shifts import Stencil
from jaxcs.stencil.torus import Torus
from jaxcs.support import limits
from jaxcs.support.arrays import refuse_tracing, staged

# The finest stencil has 513 points, so no higher multiple of the base frequency is ever asked for.
_TOP_MULTIPLE = 256


@dataclass(frozen=True)
class Options:
    offset: Offset | None
    order: int | None
    error_model: str
    period: float
    harmonics: int
    loss: Loss
    solver: Solver
    level: float
    dtype: str
    max_gain: float | None
    moderate: bool = False
    noise_by_time: bool = False
    curve: KernelCurve | None = None
    other_periods: tuple[float, ...] = ()
    modifiers: int = 0  # how many columns of the covariates have waves of their own
    automatic: bool = False  # error_model was "auto", and has been settled from the times
    past_cap: int = 0  # see Filter
    kinked: bool = False  # the loss's curvature has been seen to jump
    centre: float = 0.0  # of the offset: what the samples' best time has already taken off
    accelerated: bool = field(default_factory=switch.are_on)

    def __post_init__(self) -> None:
        refuse_tracing(self.offset, self.period)
        limits.whole_number("harmonics", self.harmonics, 1, limits.MAX_HARMONICS)
        limits.number_between("period", self.period, 0)
        checked_offset(self.offset, self.period)
        if len(np.unique(waves := self.model.wave_periods.round(9))) < len(waves):
            raise ValueError(
                f"With harmonics={self.harmonics}, the periods {self.periods} share a wave. List each wave's own "
                "period, and leave out harmonics."
            )
        limits.number_between("level", self.level, 0, 1)
        if self.order is not None:
            limits.checked_order(self.order)
        if self.max_gain is not None:
            limits.number_between("max_gain", self.max_gain, 1)
        if self.error_model not in ("auto", "classical", "berkson"):
            raise ValueError(f"error_model must be 'auto', 'classical' or 'berkson', not {self.error_model!r}.")
        for name in ("moderate", "noise_by_time"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.dtype not in ("float64", "float32", np.float64, np.float32):
            raise ValueError(f"dtype must be 'float64' or 'float32', not {self.dtype!r}.")
        if self.berkson and self.order is not None:
            raise ValueError("A Berkson fit averages over the offset and sums no series. Leave order out.")
        if self.berkson and not self.loss_serves_berkson:
            raise ValueError(
                "error_model='berkson' integrates a likelihood or averages a mean function, and this loss states "
                "neither. If it is minus a log likelihood, wrap it as jaxcs.Loss(function, likelihood=True). Otherwise "
                "give its link, as in jaxcs.Loss(function, link='identity'), or use the classical model."
            )

    @classmethod
    def of(cls, period: object, **chosen: Any) -> "Options":
        """``period`` may be several."""
        refuse_tracing(period)
        first, *others = limits.fitted_periods(period)
        return cls(period=first, other_periods=tuple(others), **chosen)

    def precise_enough_for(self, samples: Samples) -> "Options":
        """In float32, ``free_ratio`` is so low that wide baselines would leak into the rhythm."""
        return replace(self, dtype="float64") if samples.people < len(samples) else self

    @property
    def periods(self) -> tuple[float, ...]:
        return self.period, *self.other_periods

    @property
    def by_period(self) -> list["Options"]:
        """The same options, for each period alone."""
        return [replace(self, period=one, other_periods=()) for one in self.periods] if self.other_periods else [self]

    @property
    def of_table(self) -> "Options":
        """For what a result's table describes: the first period, at the modifiers' means."""
        return replace(self, other_periods=(), modifiers=0)

    @property
    def loss_serves_berkson(self) -> bool:
        return self.loss.link is not None or self.loss.likelihood

    @property
    def integrated(self) -> bool:
        """Whether the likelihood is integrated over the offset."""
        return self.berkson and self.loss.likelihood and self.corrects

    @property
    def on_a_line(self) -> bool:
        """Whether the shifts lie along time itself, since the model has no period to go round."""
        return self.curve is not None and not self.curve.periodic

    @property
    def of_few_people(self) -> bool:
        """Whether ``few_people.py`` has narrowed the offset to the people's spread about their own mean."""
        return isinstance(self.offset, Narrowed)

    @property
    def berkson(self) -> bool:
        return self.error_model == "berkson"

    @property
    def waves(self) -> Waves:
        return Waves(int(self.harmonics), len(self.periods), self.modifiers)

    @property
    def model(self) -> Model:
        """The model without its covariates."""
        return Model(self.period, self.waves, self.other_periods)

    @property
    def corrects(self) -> bool:
        return self.offset is not None and self.order != 0

    @property
    def whole_series(self) -> bool:
        return self.corrects and self.order is None and not self.berkson

    @property
    def filter(self) -> Filter:
        """The filter of a classical fit with an offset. Its multiples are those of the shortest period."""
        assert self.offset is not None
        return Filter(self.offset, self.order, min(self.periods), self.max_gain, self.top_harmonic, self.past_cap)

    @property
    def top_harmonic(self) -> int:
        """Of the model that is corrected, if it has one."""
        return self.curve.harmonics or 1 if self.curve else self.harmonics

    @property
    def reporting(self) -> Reporting:
        t, df = quantiles(float(self.level)), float(offset_df(self.offset))
        return Reporting(t, float(self.period), df, self.of_few_people)

    @property
    def perturbed_offsets(self) -> list[Offset]:
        return self.offset.perturbed_copies(min(self.periods), self.harmonics) if self.offset and self.corrects else []

    @property
    def error_directions(self) -> int:
        """How many of those a kernel has room for. Most offsets that have any share one shape."""
        copies = len(self.perturbed_offsets)
        return copies and max(direction_count(self.harmonics), copies if self.each else 0)

    @functools.cached_property
    def each(self) -> "Options | None":
        """If samples have stencils of their own: the options whose gains have a row for each."""
        each = self.offset.each if self.offset and self.corrects else None
        return replace(self, offset=each) if each else None

    @property
    def sd_by_sample(self) -> np.ndarray | None:
        return np.ravel(self.each.filter.offset.moments().sd) if self.each else None

    def reach(self, top: int = _TOP_MULTIPLE) -> int:
        """The last multiple of the base frequency, up to ``top``, that is corrected in full, in every sample."""
        return int(np.min((self.each or self).filter.reach(top))) if self.whole_series else top

    def gains(self, top: int, perturbed: Offset | None = None) -> np.ndarray:
        """What exp(ikx) is multiplied by, for k = 0..top, where there is one period."""
        if self.offset is None or not self.corrects:
            return np.ones(top + 1, complex)
        if self.berkson:
            return self.averaging(top, perturbed)
        return self.from_centre(np.asarray(self.filter.term_gains(top, perturbed).sum(axis=0)))

    def averaging(self, top: int, perturbed: Offset | None = None) -> np.ndarray:
        """The gains of Berkson error."""
        assert self.offset is not None
        return self.from_centre(np.conj((perturbed or self.offset).characteristic(frequencies(self.period, top))))

    def from_centre(self, gains: np.ndarray) -> np.ndarray:
        return gains * np.exp(1j * self.centre * frequencies(self.period, gains.shape[-1] - 1))

    def gains_at(self, frequency: np.ndarray, perturbed: Offset | None = None) -> np.ndarray:
        """What exp(iωx) is multiplied by, for any ω."""
        if self.offset is None or not self.corrects:
            return np.ones(len(frequency), complex)
        size, offset = np.abs(frequency), perturbed or self.offset
        gains = np.conj(offset.characteristic(size)) if self.berkson else self.filter.gains_at(size, perturbed)
        return np.where(frequency < 0, np.conj(gains), gains) * np.exp(1j * self.centre * frequency)

    @property
    def torus(self) -> Torus | None:
        """Where the stencil of several periods lies. An integral over the offset runs along time itself."""
        return Torus.of(self.periods, self.waves) if self.other_periods and not self.integrated else None

    def stencil(self, points: int, shift: float = 0.0, perturbed: Offset | None = None) -> Stencil:
        """The shifts and weights of a cosinor's correction. The first of its points is ``shift`` steps on."""
        if self.integrated:
            shifts, weights = self.quadrature(points, shift, perturbed)
            turns = self.model.turns(np.ravel(shifts)).reshape(*shifts.shape, -1)
            return Stencil(staged(np.moveaxis(turns, 0, -1) if self.each else turns), staged(weights.T), None)
        own, perturbed = (self.each, perturbed and perturbed.each) if self.each else (self, perturbed)
        if torus := self.torus:
            return torus.stencil(lambda frequency: own.gains_at(frequency, perturbed), points, shift)
        return Stencil.of(own.gains(points // 2, perturbed), self.waves, shift)

    def quadrature(self, points: int, shift: float, perturbed: Offset | None) -> tuple[np.ndarray, np.ndarray]:
        """Shifts with positive weights, for an integral over the offset."""
        if self.each:
            shifts, weights, _ = Quadrature.of_normals(
                self.each.filter.offset, points, shift, perturbed and perturbed.each
            )
        else:
            period = None if self.other_periods or self.on_a_line else self.period
            shifts, weights, _ = Quadrature.of(self.filter.offset, points, period, shift, perturbed)
        return np.asarray(shifts + self.centre), np.broadcast_to(weights, shifts.shape)
