"""Whether a study's samples can be pooled, and the cells and nodes to pool them at. See ``pooling.py``."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxcs.inputs.covariates import standardise
from jaxcs.inputs.samples import Samples
from jaxcs.model.linear import Model
from jaxcs.stencil.shifts import even_angles, stencil_weights
from jaxcs.support.arrays import staged

# A gene that the nodes do not resolve takes a second kernel. With fewer samples, compiling that costs more than
# pooling saves.
_FEWEST_SAMPLES, _SAMPLES_A_NODE = 100, 8
_MOST_SHARES = 2**19  # for each point of the cycle


class Cells(NamedTuple):
    """Samples that have the same covariates, and whose offsets are all known or all unknown."""

    slots: jax.Array  # cells × the most samples of one: their positions
    filled: jax.Array  # False in the padding
    place: jax.Array  # of each sample, among the slots
    covariates: jax.Array  # covariates × cells
    unknown: jax.Array


class Nodes(NamedTuple):
    """Points of the cycle and a few depths, with the weights that interpolate a function from them to each sample."""

    waves: jax.Array  # points × waves
    log_depth: jax.Array
    in_time: jax.Array  # points × samples
    in_depth: jax.Array  # depths × samples
    lags: jax.Array  # points × points: which of the stencil's shifts leads from the column's point to the row's


class Pooling(NamedTuple):
    cell: np.ndarray  # of each sample
    depths: int
    scales: bool  # whether depth only scales the loss

    @classmethod
    def of(cls, samples: Samples, scales: bool, tolerance: float) -> "Pooling":
        kinds = np.column_stack([samples.covariates.to_numpy(), samples.unknown])
        cell = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
        return cls(cell, 1 if scales else _depths_needed(np.ptp(samples.log_depth) / 2, tolerance), scales)

    @property
    def nodes(self) -> int:
        """The number of nodes at each point of the cycle."""
        return int(self.cell.max() + 1) * self.depths

    @property
    def pays(self) -> bool:
        enough = len(self.cell) >= max(_FEWEST_SAMPLES, _SAMPLES_A_NODE * self.nodes)
        return enough and self.nodes * np.bincount(self.cell).max() <= _MOST_SHARES

    def cells(self, samples: Samples) -> Cells:
        sizes, order = np.bincount(self.cell), np.argsort(self.cell, kind="stable")
        filled = np.arange(sizes.max()) < sizes[:, None]
        slots, place = np.zeros(filled.shape, np.int32), np.zeros(len(order), np.int32)
        slots[filled], place[order] = order, np.flatnonzero(filled)
        covariates, unknown = standardise(samples.covariates)[0][:, slots[:, 0]], samples.unknown[slots[:, 0]]
        return Cells(*map(staged, (slots, filled, place, covariates, unknown)))

    def at(self, model: Model, samples: Samples, points: int, capacity: int, halfway: bool) -> Nodes:
        """The nodes, padded to ``capacity`` points. ``halfway`` asks for the second set."""
        angles, padding = even_angles(points, halfway / 2), (0, capacity - points)
        waves = np.exp(1j * np.outer(model.angles(samples.best_time), np.arange(points // 2 + 1)))
        in_time, basis = (
            np.pad(part, [padding, (0, 0)]) for part in (stencil_weights(waves, angles).T, model.waves.basis(angles))
        )
        lags = np.pad(np.subtract.outer(range(points), range(points)) % points, padding, constant_values=capacity - 1)
        log_depth, in_depth = self._in_depth(samples.log_depth, halfway)
        return Nodes(*map(staged, (basis, log_depth, in_time, in_depth, lags.astype(np.int32))))

    def _in_depth(self, log_depth: np.ndarray, halfway: bool) -> tuple[np.ndarray, np.ndarray]:
        """Chebyshev's nodes of the first kind or, for the second set, of the second; and the weights on them."""
        chebyshev, low, high = np.polynomial.chebyshev, log_depth.min(), log_depth.max()
        if self.depths == 1:
            return np.array([0.0 if self.scales else low]), np.ones((1, len(log_depth)))
        nodes = (chebyshev.chebpts2 if halfway else chebyshev.chebpts1)(self.depths)
        places = 2 * (log_depth - low) / (high - low) - 1
        weights = np.linalg.solve(*(chebyshev.chebvander(at, self.depths - 1).T for at in (nodes, places)))
        return low + (high - low) * (nodes + 1) / 2, weights


def _depths_needed(half_range: float, tolerance: float) -> int:
    """How many Chebyshev nodes interpolate exp(x), and 1 / (1 + exp(x)), whose poles lie π from the real line."""
    if not half_range:
        return 1
    decay = np.arcsinh(np.pi / half_range)

    def error(count: int) -> float:
        return max(2 * (half_range / 2) ** count / math.factorial(count), np.exp(-decay * count))

    return next((count for count in range(2, 64) if error(count) < tolerance / 3), 64)
