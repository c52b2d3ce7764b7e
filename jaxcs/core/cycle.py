"""Points of the cycle, and the weights on them that apply a filter.

A periodic function is fixed by its values at enough evenly spaced points. So its filtered value at any
time, and hence its correction of any order, is a weighted sum of those values.
"""

import numpy as np

from jaxcs.support.arrays import Array, namespace


def even_angles(points: int, shift: float = 0.0) -> np.ndarray:
    return 2 * np.pi * (np.arange(points) + shift) / points


def cycle_weights(waves: Array, angles: np.ndarray) -> Array:
    """Weights on a function's values at evenly spaced angles that give its filtered value at an angle x.

    ``waves[..., k]`` is gain_k exp(ikx), for k = 0..(points - 1) / 2.
    """
    multiples = np.arange(waves.shape[-1])
    both_signs = np.where(multiples == 0, 1.0, 2.0)[:, None]
    return (waves @ (both_signs * np.exp(-1j * np.outer(multiples, angles)))).real / len(angles)


def harmonic_basis(angles: np.ndarray, harmonics: int) -> np.ndarray:
    """sin(a), cos(a), sin(2a), ... along a new last axis."""
    xp = namespace(angles)
    multiples = xp.stack([k * angles for k in range(1, harmonics + 1)], axis=-1)
    return xp.stack([xp.sin(multiples), xp.cos(multiples)], axis=-1).reshape(*np.shape(angles), 2 * harmonics)
