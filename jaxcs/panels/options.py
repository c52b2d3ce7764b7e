"""The options of a fit, checked, with the curve and the gains that they amount to."""

import math
from dataclasses import dataclass

import numpy as np

from jaxcs.core import cycle
from jaxcs.core.gains import Filter, frequencies
from jaxcs.core.minimisers import NEWTON, Solver
from jaxcs.engine.columns import Reporting
from jaxcs.engine.rhythm import quantiles
from jaxcs.losses import Loss, is_squared
from jaxcs.offsets import Offset
from jaxcs.offsets.base import checked_offset
from jaxcs.offsets.estimated import offset_df
from jaxcs.support import limits
from jaxcs.support.arrays import refuse_tracing

# The finest grid has 513 points, so no higher multiple of the base frequency is ever asked for.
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
    automatic: bool = False  # error_model was "auto", and has been settled from the times
    past_cap: int = 0  # see Filter

    def __post_init__(self) -> None:
        refuse_tracing(self.offset, self.period)
        limits.whole_number("harmonics", self.harmonics, 1, limits.MAX_HARMONICS)
        limits.number_between("period", self.period, 0)
        checked_offset(self.offset, self.period)
        limits.number_between("level", self.level, 0, 1)
        if self.order is not None:
            limits.checked_order(self.order)
        if self.max_gain is not None:
            limits.number_between("max_gain", self.max_gain, 1)
        if self.error_model not in ("auto", "classical", "berkson"):
            raise ValueError(f"error_model must be 'auto', 'classical' or 'berkson', not {self.error_model!r}.")
        if not isinstance(self.moderate, bool | np.bool_):
            raise ValueError(f"moderate must be True or False, not {self.moderate!r}.")
        if self.dtype not in ("float64", "float32", np.float64, np.float32):
            raise ValueError(f"dtype must be 'float64' or 'float32', not {self.dtype!r}.")
        if self.berkson and self.order is not None:
            raise ValueError("A Berkson fit averages over the offset and sums no series. Leave order out.")
        if self.berkson and self.loss.link is None:
            raise ValueError(
                "error_model='berkson' averages the mean function, and this loss states none. Wrap it as "
                "jaxcs.Loss(function, link='identity'), with its own link, or use the classical model."
            )

    @property
    def berkson(self) -> bool:
        return self.error_model == "berkson"

    @property
    def closed_form(self) -> bool:
        return is_squared(self.loss) and self.solver is NEWTON

    @property
    def corrects(self) -> bool:
        return self.offset is not None and self.order != 0

    @property
    def whole_series(self) -> bool:
        return self.corrects and self.order is None and not self.berkson

    @property
    def filter(self) -> Filter:
        """Of a classical fit with an offset."""
        assert self.offset is not None
        return Filter(self.offset, self.order, self.period, self.max_gain, self.harmonics, self.past_cap)

    @property
    def reporting(self) -> Reporting:
        return Reporting(quantiles(float(self.level)), float(self.period), float(offset_df(self.offset)))

    def reach(self, top: int = _TOP_MULTIPLE) -> int:
        """The last multiple of the base frequency, up to ``top``, that is corrected in full."""
        return int(self.filter.reach(top)) if self.whole_series else top

    def gains(self, top: int, perturbed: Offset | None = None) -> np.ndarray:
        """What exp(ikx) is multiplied by, for k = 0..top."""
        if self.offset is None or not self.corrects:
            return np.ones(top + 1, complex)
        if self.berkson:
            return self.averaging(top, perturbed)
        return np.asarray(self.filter.term_gains(top, perturbed).sum(axis=0))

    def averaging(self, top: int, perturbed: Offset | None = None) -> np.ndarray:
        """The gains of Berkson error."""
        assert self.offset is not None
        return np.conj((perturbed or self.offset).characteristic(frequencies(self.period, top)))

    def angles(self, times: np.ndarray) -> np.ndarray:
        return 2 * math.pi * (np.asarray(times) % self.period / self.period)

    def distinct(self, times: np.ndarray) -> int:
        """How many different times of the cycle these are."""
        return len(np.unique(np.round(self.angles(times) / (2 * math.pi), 9) % 1))

    def curve_basis(self, times: np.ndarray) -> np.ndarray:
        """Times × (1, sin1, cos1, ...)."""
        waves = cycle.harmonic_basis(self.angles(times), self.harmonics)
        return np.hstack([np.ones((len(waves), 1)), waves])

    @property
    def waves(self) -> slice:
        """Where the sin and cos terms stand among a gene's coefficients."""
        return slice(1, len(self.curve_names))

    @property
    def curve_names(self) -> list[str]:
        return ["intercept", *(f"{wave}{k}" for k in range(1, self.harmonics + 1) for wave in ("sin", "cos"))]
