"""The options of a fit, checked, and the filter that they amount to."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcs.core import cycle
from jaxcs.core.minimisers import checked_solver
from jaxcs.losses import Loss, is_squared
from jaxcs.offsets import Offset
from jaxcs.offsets.base import checked_offset
from jaxcs.support import limits

# The finest grid has 513 points, so no higher multiple of the base frequency is ever asked for.
_TOP_MULTIPLE = 256


@dataclass(frozen=True)
class Model:
    offset: Offset | None
    order: int | None
    error_model: str
    period: float
    harmonics: int
    loss: Loss
    solver: Any
    level: float
    dtype: Any
    max_gain: float | None
    past_cap: int = 0  # multiples to keep beyond the cap, to see whether they matter

    def __post_init__(self) -> None:
        checked_offset(self.offset)
        checked_solver(self.solver)
        limits.whole_number("harmonics", self.harmonics, 1, limits.MAX_HARMONICS)
        limits.number_between("period", self.period, 0)
        limits.number_between("level", self.level, 0, 1)
        if self.order is not None:
            limits.checked_order(self.order)
        if self.max_gain is not None:
            limits.number_between("max_gain", self.max_gain, 1)
        if self.error_model not in ("classical", "berkson"):
            raise ValueError(f"error_model must be 'classical' or 'berkson', not {self.error_model!r}.")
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
        return is_squared(self.loss) and self.solver == "newton"

    @property
    def corrects(self) -> bool:
        return self.offset is not None and self.order != 0

    @property
    def whole_series(self) -> bool:
        return self.corrects and self.order is None and not self.berkson

    @property
    def gain_limit(self) -> float:
        assert self.offset is not None
        return cycle.gain_limit(self.offset, self.max_gain)

    def reach(self, top: int = _TOP_MULTIPLE) -> int:
        """The last multiple of the base frequency, up to ``top``, that is corrected in full."""
        if self.offset is None or not self.whole_series:
            return top
        characteristic = self.offset.characteristic(cycle.frequencies(self.period, top))
        return int(cycle.series_reach(characteristic, self.gain_limit))

    def gains(self, top: int, offset: Offset | None = None) -> np.ndarray:
        """What exp(ikx) is multiplied by, for k = 0..top. ``offset`` is a nudged copy of the model's."""
        offset, frequency = offset or self.offset, cycle.frequencies(self.period, top)
        if offset is None or not self.corrects:
            return np.ones(top + 1, complex)
        if self.berkson:
            return np.conj(offset.characteristic(frequency))
        if self.order is not None:
            return cycle.term_gains(offset.kappa_series(self.order), frequency).sum(axis=0)
        # The model's own harmonics are clipped rather than dropped, which would leave nothing to fit.
        last = max(self.reach(top), self.harmonics) + self.past_cap
        return cycle.whole_series_gains(offset.characteristic(frequency), self.gain_limit, last)

    def angles(self, times: Any) -> np.ndarray:
        return 2 * math.pi * (np.asarray(times) % self.period / self.period)

    def curve_basis(self, times: Any) -> np.ndarray:
        """Times × (1, sin1, cos1, ...)."""
        waves = cycle.harmonic_basis(self.angles(times), self.harmonics)
        return np.hstack([np.ones((len(waves), 1)), waves])

    @property
    def curve_names(self) -> list[str]:
        return ["intercept", *(f"{wave}{k}" for k in range(1, self.harmonics + 1) for wave in ("sin", "cos"))]
