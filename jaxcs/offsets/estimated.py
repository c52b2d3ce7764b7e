"""A normal offset that was estimated."""

import math
from typing import ClassVar

from jaxcs.offsets.base import Offset, shown
from jaxcs.offsets.empirical import PERTURBATION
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

    @property
    def error_df(self) -> float:
        return max(self.people - 1, 1)

    def perturbed_copies(self, period: float, harmonics: int) -> list[Offset]:
        wider = math.sqrt(self.sd**2 + PERTURBATION * self.variance_se)
        return [Normal(self.mean, wider), Normal(self.mean + PERTURBATION * self.mean_se, self.sd)]

    def __repr__(self) -> str:
        return f"Estimated({self.people} people, mean={shown(self.mean)}, sd={shown(self.sd)})"
