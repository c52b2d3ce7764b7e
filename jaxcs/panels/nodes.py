"""Whether a study's samples can be pooled, and the cells and nodes to pool them at. See ``engine/pooling.py``."""

import math
from typing import NamedTuple

import numpy as np

from jaxcs.core import cycle
from jaxcs.engine.arrays import Cells, Nodes
from jaxcs.inputs.covariates import standardise
from jaxcs.inputs.samples import Samples
from jaxcs.panels.design import filtered_waves
from jaxcs.panels.options import Options
from jaxcs.support.arrays import staged

# A gene that the nodes do not resolve takes a second kernel. With fewer samples, compiling that costs more than
# pooling saves.
_FEWEST_SAMPLES, _SAMPLES_A_NODE = 100, 8
_MOST_SHARES = 2**19  # for each point of the cycle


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
        """For each point of the cycle."""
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

    def at(self, options: Options, samples: Samples, angles: np.ndarray) -> Nodes:
        """Chebyshev's nodes in depth: of the first kind, or for the shifted grid of the second."""
        waves = filtered_waves(options, samples, np.ones(len(angles) // 2 + 1))
        in_time, low, high = cycle.cycle_weights(waves, angles).T, samples.log_depth.min(), samples.log_depth.max()
        if self.depths == 1:
            return Nodes(staged(in_time), staged(np.ones((1, len(samples)))), staged([0.0 if self.scales else low]))
        chebyshev = np.polynomial.chebyshev
        nodes = (chebyshev.chebpts2 if angles[0] else chebyshev.chebpts1)(self.depths)
        places = 2 * (samples.log_depth - low) / (high - low) - 1
        in_depth = np.linalg.solve(*(chebyshev.chebvander(at, self.depths - 1).T for at in (nodes, places)))
        return Nodes(staged(in_time), staged(in_depth), staged(low + (high - low) * (nodes + 1) / 2))


def _depths_needed(half_range: float, tolerance: float) -> int:
    """By the errors of interpolating exp(x) and 1 / (1 + exp(x)), whose poles lie π from the real line."""
    if not half_range:
        return 1
    decay = np.arcsinh(np.pi / half_range)

    def error(count: int) -> float:
        return max(2 * (half_range / 2) ** count / math.factorial(count), np.exp(-decay * count))

    return next((count for count in range(2, 64) if error(count) < tolerance / 3), 64)
