"""Distributions of the offset ξ in ``recorded time = internal time + ξ``.

An offset is a pytree whose numbers are data, so ``jit``, ``vmap`` and ``grad`` work through it.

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
