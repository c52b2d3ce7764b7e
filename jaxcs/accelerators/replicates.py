"""Berkson's averaged mean, computed once for all samples that have the same row of the design.

A schedule is what calls for Berkson error, and it has few distinct times. Replicates may still differ in depth, but
that is added to eta only under a log link, where it comes out of the average.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxcs.model.design import Design
from jaxcs.solver.gene_loss import GeneLoss
from jaxcs.solver.objectives import Berkson
from jaxcs.stencil.shifts import Stencil
from jaxcs.support.arrays import staged

_STEP = 8  # their number is rounded up, so that one kernel serves many schedules


class Replicates(NamedTuple):
    design: Design  # of one sample from each set, with no depth
    place: jax.Array  # of each sample's set

    @classmethod
    def of(cls, design: Design) -> "Replicates | None":
        """On the host. None unless it halves the samples."""
        rows = design.matrix if design.unknown is None else np.vstack([design.matrix, design.unknown])
        # The same time on another day differs by rounding.
        _, first, place = np.unique(np.round(rows, 12) + 0.0, axis=1, return_index=True, return_inverse=True)
        if 2 * len(first := np.pad(first, (0, -len(first) % _STEP))) > len(design.weights):
            return None
        matrix, unknown, weights = jax.tree.map(
            lambda row: row[..., first], (design.matrix, design.unknown, design.weights)
        )
        distinct = Design(design.waves, matrix, None, unknown, 0 * weights, weights, design.to_user, None)
        return cls(distinct, staged(place.ravel().astype(np.int32)))


class ReplicatedBerkson(Berkson):
    def __init__(self, replicates: Replicates, gene: GeneLoss, stencil: Stencil) -> None:
        super().__init__(gene, stencil)
        self._distinct, self._place = Berkson(gene._replace(design=replicates.design), stencil), replicates.place

    def _averaged(self, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        eta, gradient = (
            part.at[..., self._place].get(mode="promise_in_bounds") for part in self._distinct._averaged(theta)
        )
        return eta + self.gene.design.log_depth, gradient
