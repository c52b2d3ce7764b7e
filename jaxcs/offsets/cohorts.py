"""Published cohorts of melatonin onset (DLMO).

The figures are Table 3 of Gorczyca, McDonald and Sefas, "A corrected score function framework for
modelling circadian gene expression" (arXiv 2401.01998). Its caption says κ^(m)(0), but the numbers
are the Taylor coefficients κ^(m)(0) / m!, for time in radians.
"""

import math

import numpy as np

from jaxcs.offsets.base import Offset
from jaxcs.offsets.drawing import Generator, Size
from jaxcs.offsets.families import Kappa, skew_normal_like
from jaxcs.support.arrays import Array, is_traced, namespace
from jaxcs.support.messages import warn

_TABLE_3: dict[str, tuple[float, ...]] = {
    "agost": (0.1841, -0.08342, -0.02004, 0.004498, 0.00151, -0.0001893, -9.991e-05, 5.49e-06),
    "akacem": (1.037, 0.4742, 0.1166, 0.01248, -0.001244, -0.000581, -4.026e-05, 1.491e-05),
    "burgess": (0.599, 0.08823, -0.02319, -0.009139, -0.0001693, 0.0004194, 6.481e-05, -1.022e-05),
    "four": (0.7685, 0.219, 0.01055, -0.01046, -0.003025, -0.000195, 8.788e-05, 2.814e-05),
    "kantermann2015": (0.9647, 0.4414, 0.1259, 0.02469, 0.003455, 0.0003465, 2.484e-05, 1.434e-06),
    "kawinska": (1.142, 0.6361, 0.2302, 0.06085, 0.01252, 0.002088, 0.0002897, 3.406e-05),
    "kitamura": (0.8005, 0.2614, 0.03617, -0.001318, -0.001068, -4.847e-05, 2.785e-05, 3.312e-06),
    "martin": (0.577, 0.04693, -0.0464, -0.01264, 0.001338, 0.001096, 7.964e-05, -5.902e-05),
    "mcglashan": (0.7358, 0.2304, 0.03485, 0.0002849, -0.00105, -0.0002313, -1.658e-05, 3.571e-06),
    "mcmahon": (0.7508, 0.1655, -0.03463, -0.02753, -0.004675, 0.001096, 0.0006997, 0.000105),
    "roemer": (0.496, 0.04015, -0.02832, -0.008674, -0.0003323, 0.0003581, 9.786e-05, 6.355e-06),
    "ruiz2020": (0.318, -0.02335, -0.01422, 0.0008794, 0.0003509, -5.248e-05, -1.707e-06, 2.189e-06),
    "wittenbrink2018": (0.6847, 0.1083, -0.03238, -0.009932, 0.001582, 0.0007, -8.548e-05, -4.79e-05),
    "combined": (0.7091, 0.1455, -0.0245, -0.01671, -0.00185, 0.0006575, 0.0002297, 6.273e-06),
}
DLMO_STUDIES = tuple(name for name in _TABLE_3 if name != "combined")
"""The names of the 13 published cohorts that ``dlmo`` takes."""
_TABLE_3["conservative"] = tuple(min(column, key=abs) for column in zip(*_TABLE_3.values(), strict=True))

_RADIANS_AN_HOUR = math.pi / 12
# The eight terms sum to κ(iω) well up to this frequency, and badly beyond.
TABLE_REACH = 2.001 * _RADIANS_AN_HOUR


class Cohort(Kappa):
    """A row of Table 3, in hours."""

    _static = ("name",)
    _in_hours = True

    def __init__(self, name: str) -> None:
        terms = enumerate(_TABLE_3[name], start=1)
        super().__init__([term * math.factorial(m) / _RADIANS_AN_HOUR**m for m, term in terms])
        self.name = name

    def characteristic(self, frequency: Array) -> Array:
        """Beyond the table's reach, that of the skew-normal with the row's first three cumulants.

        Later cumulants are mostly the rounding of the table's four digits.
        """
        xp = namespace(self, frequency)
        near = xp.abs(frequency) <= TABLE_REACH
        summed = super().characteristic(xp.where(near, frequency, 0.0))
        return xp.where(near, summed, skew_normal_like(self).characteristic(frequency))

    def _draw(self, size: Size, rng: Generator) -> Array:
        like, own = skew_normal_like(self), self.moments().skewness
        if not is_traced(own) and np.abs(like.moments().skewness - own) > 0.1:
            warn(f"No skew-normal has the skewness of {self!r}, {own:.2f}, so the draws are from {like!r}.")
        return like._draw(size, rng)

    def __repr__(self) -> str:
        return f"dlmo({self.name!r})"


def dlmo(name: str) -> Offset:
    """A published distribution of melatonin onset, in hours from midnight.

    The 13 cohorts' means run from 0.7 to 4.4 h before midnight, and their SDs from 0.68 to 1.92 h. So a borrowed mean
    can move every peak by hours, and ``zero_mean()`` is the safer use.

    A cohort has eight published terms, which serve up to twice the 24 h frequency. Beyond that, the whole series uses
    the skew-normal with the mean, SD and skewness that they imply, and ``fit`` says so if the model's own waves need
    it.

    Args:
        name: One of ``DLMO_STUDIES``; "combined" for their pool; or "conservative" for the paper's choice of the
            smallest magnitude in each column, which is no real distribution.
    """
    key = str(name).strip().lower()
    if key not in _TABLE_3:
        raise ValueError(f"Unknown DLMO study {name!r}. Choose one of: {', '.join(_TABLE_3)}.")
    return Cohort(key)


def cohort_means() -> np.ndarray:
    return np.array([-_TABLE_3[name][0] / _RADIANS_AN_HOUR for name in DLMO_STUDIES])
