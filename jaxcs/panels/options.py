"""The options of a fit, checked, with the model and the gains that they amount to."""

from dataclasses import dataclass, field

import numpy as np

from jaxcs.accelerators import switch
from jaxcs.inference.columns import Reporting
from jaxcs.inference.features import quantiles
from jaxcs.losses import Loss
from jaxcs.model.linear import Model
from jaxcs.model.waves import Waves
from jaxcs.offsets import Offset
from jaxcs.offsets.base import checked_offset
from jaxcs.offsets.estimated import offset_df
from jaxcs.solver.minimisers import Solver
from jaxcs.stencil.gains import Filter, frequencies
from jaxcs.support import limits
from jaxcs.support.arrays import refuse_tracing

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
    automatic: bool = False  # error_model was "auto", and has been settled from the times
    past_cap: int = 0  # see Filter
    accelerated: bool = field(default_factory=switch.are_on)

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
    def waves(self) -> Waves:
        return Waves(int(self.harmonics))

    @property
    def model(self) -> Model:
        """The model without its covariates."""
        return Model(self.period, self.waves)

    @property
    def corrects(self) -> bool:
        return self.offset is not None and self.order != 0

    @property
    def whole_series(self) -> bool:
        return self.corrects and self.order is None and not self.berkson

    @property
    def filter(self) -> Filter:
        """The filter of a classical fit with an offset."""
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
