"""Distributions of the offset ξ in ``recorded time = internal time + ξ``.

Their numbers are in the unit of time. Timedeltas, clock times and published cohorts are in hours, and are refused with
a period that seems to be in another unit, such as 1440.

An offset is a pytree whose numbers are data. So another offset of the same kind compiles nothing, and ``jit``, ``vmap``
and ``grad`` work through it.

>>> Normal(0.0, 2.0).kappa(2).tolist()
[1.0, 0.0, -4.0]
"""

from jaxcs.offsets.base import Offset
from jaxcs.offsets.by_sample import BySample
from jaxcs.offsets.cohorts import DLMO_STUDIES, dlmo
from jaxcs.offsets.empirical import Empirical
from jaxcs.offsets.families import Kappa, Laplace, Normal, SkewNormal, Uniform, from_mgf

__all__ = [
    "DLMO_STUDIES",
    "BySample",
    "Empirical",
    "Kappa",
    "Laplace",
    "Normal",
    "Offset",
    "SkewNormal",
    "Uniform",
    "dlmo",
    "from_mgf",
]
