"""A normal offset that was estimated, and what a fit needs to know of any offset that is not exact."""

import math
from typing import ClassVar

from jaxcs.offsets.base import Offset, shown
from jaxcs.offsets.empirical import PERTURBATION, Empirical, reweighted_copies
from jaxcs.offsets.families import Normal
from jaxcs.support.arrays import Number


class Estimated(Normal):
    """From ``estimate_offsets``. ``fit`` and ``compare`` widen their intervals by its standard errors."""

    _static: ClassVar[tuple[str, ...]] = ("mean_se", "variance_se", "people")

    def __init__(self, mean: Number, sd: Number, mean_se: float, variance_se: float, people: int) -> None:
        super().__init__(mean, sd)
        self.mean_se, self.variance_se, self.people = float(mean_se), float(variance_se), people

    def _centred(self) -> "Estimated":
        return Estimated(0 * self.sd, self.sd, 0.0, self.variance_se, self.people)

    def __repr__(self) -> str:
        return f"Estimated({self.people} people, mean={shown(self.mean)}, sd={shown(self.sd)})"


def offset_df(offset: Offset | None) -> float:
    """The degrees of freedom of an offset's own error. Infinite if it counts as exact."""
    return max(offset.people - 1, 1) if isinstance(offset, Empirical | Estimated) else math.inf


def perturbed_copies(offset: Offset | None, period: float, harmonics: int) -> list[Offset]:
    """Each is moved in an independent direction of the offset's error. They give its influence on an estimate."""
    if isinstance(offset, Estimated):
        wider = math.sqrt(offset.sd**2 + PERTURBATION * offset.variance_se)
        return [Normal(offset.mean, wider), Normal(offset.mean + PERTURBATION * offset.mean_se, offset.sd)]
    return reweighted_copies(offset, period, harmonics) if isinstance(offset, Empirical) else []
