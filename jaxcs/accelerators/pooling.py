"""The corrected loss of a gene whose samples are summed first. It serves a loss whose slope is affine in y.

As a function of a sample's time and log depth, the loss is interpolated from *nodes*: points of the cycle at a few
depths. So each sample shares its y among the nodes of its *cell*, the samples with the same covariates, and Newton's
steps see the nodes alone. A second set of nodes has other times and depths, so the two agree only if both suffice.

A gene for which they disagree is fitted sample by sample. Cells make this serve categories, but not a continuous
covariate. Under ``BySample``, each sample's stencil goes into its shares. With Berkson error too, the nodes give each
sample its averaged mean, and the loss is summed over samples.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.accelerators.nodes import Cells, Nodes
from jaxcs.core.compiling import stored
from jaxcs.core.linalg import apply
from jaxcs.core.sums import weighted_mean
from jaxcs.solver.gene_loss import GeneLoss
from jaxcs.solver.kernel_loss import Slopes
from jaxcs.solver.minimisers import Totals
from jaxcs.solver.objectives import Berkson, Objective, SumOver, mean_and_gradient, on_link_scale
from jaxcs.stencil.shifts import Stencil
from jaxcs.support.arrays import staged


class Pool(NamedTuple):
    """One set of nodes, as the genes use them. Their order is that of cells × depths × points."""

    cells: Cells
    matrix: jax.Array  # coefficients × nodes
    log_depth: jax.Array
    unknown: jax.Array  # whether the offsets of a node's samples are unknown
    shares: list[jax.Array]  # for each cell: its samples × its nodes
    nodes: Nodes

    @classmethod
    def of(cls, cells: Cells, nodes: Nodes) -> "Pool":
        """On the host."""
        shape = len(cells.slots), len(nodes.log_depth), len(nodes.waves)
        rows = np.ones((1, 1, 1, 1)), nodes.waves.T[:, None, None], cells.covariates[..., None, None]
        matrix = np.concatenate([np.broadcast_to(part, (len(part), *shape)) for part in rows])
        log_depth, unknown = (
            staged(np.broadcast_to(part, shape).ravel())
            for part in (nodes.log_depth[:, None], cells.unknown[:, None, None])
        )
        return cls(cells, staged(matrix.reshape(len(matrix), -1)), log_depth, unknown, _shares(cells, nodes), nodes)

    def eta(self, theta: jax.Array) -> jax.Array:
        return apply(theta, self.matrix) + self.log_depth

    def filtered(self, at_nodes: jax.Array, stencil: Stencil, transposed: bool = False) -> jax.Array:
        """Apply the stencil at each node. Its shifts lead from node to node, so that is a circulant matrix."""
        circulant = stencil.weights[self.nodes.lags.T if transposed else self.nodes.lags]
        along = (at_nodes.reshape(-1, len(circulant)) @ circulant).reshape(at_nodes.shape)
        return jnp.where(self.unknown, along, at_nodes)

    def corrected(self, stencil: Stencil) -> "Pool":
        """With the stencil applied to each sample's shares."""
        in_time, slots, circulant = self.nodes.in_time, self.cells.slots.shape[1], stencil.weights[self.nodes.lags]
        moved = (circulant * in_time).sum(axis=1) if stencil.by_sample else circulant @ in_time
        in_time = jnp.where(self.cells.unknown[self.cells.place // slots], moved, in_time)
        return self._replace(shares=_shares(self.cells, self.nodes._replace(in_time=in_time)))

    def to_nodes(self, values: jax.Array) -> jax.Array:
        """Share each sample's value among its nodes."""
        tiles = [values] if len(self.shares) == 1 else values[self.cells.slots]
        return jnp.concatenate([tile @ own for tile, own in zip(tiles, self.shares, strict=True)])

    def to_samples(self, rows: jax.Array) -> jax.Array:
        """Interpolate from the nodes to each sample."""
        parts = jnp.split(rows, len(self.shares), axis=-1)
        tiles = [part @ own.T for part, own in zip(parts, self.shares, strict=True)]
        return tiles[0] if len(tiles) == 1 else jnp.concatenate(tiles, axis=-1)[..., self.cells.place]


def _shares(cells: Cells, nodes: Nodes) -> list[jax.Array]:
    shares = (nodes.in_depth[:, None] * nodes.in_time).reshape(-1, len(cells.place))
    return [(shares[:, slots] * filled).T for slots, filled in zip(cells.slots, cells.filled, strict=True)]


class _Sums(NamedTuple):
    """The loss of many samples is ``exposure`` times that at the mean y, plus ``deviation`` times its slope in y."""

    exposure: jax.Array
    deviation: jax.Array


class Pooled(NamedTuple):
    """One gene's values on one set of nodes."""

    pool: Pool
    mean: jax.Array  # of y
    of_samples: _Sums
    of_nodes: _Sums

    @classmethod
    def of(cls, gene: GeneLoss, pool: Pool) -> "Pooled":
        power, log_depth = gene.loss.shortcuts.depth_power, gene.design.log_depth
        scaled = 0 * log_depth if power is None else log_depth  # where depth only scales the loss, one depth is exact
        exposure, rate = gene.weights * jnp.exp((power or 0) * scaled), gene.y * jnp.exp(-scaled)
        mean = weighted_mean(rate, exposure)
        sums = _Sums(exposure, exposure * (rate - mean))
        return cls(pool, mean, sums, _Sums(*map(pool.to_nodes, sums)))

    def at_mean(self, gene: GeneLoss, theta: jax.Array, eta: jax.Array) -> tuple[Slopes, Slopes]:
        """The loss's slopes at the mean y, and their derivatives in y."""
        y = jnp.full_like(eta, self.mean)
        return jax.jvp(lambda y: gene.unweighted_slopes(theta, eta, y), (y,), (jnp.ones_like(y),))

    def slopes(self, gene: GeneLoss, theta: jax.Array, eta: jax.Array) -> Slopes:
        exposure, deviation = self.of_nodes
        return jax.tree.map(lambda level, slope: exposure * level + deviation * slope, *self.at_mean(gene, theta, eta))

    def totals(self, gene: GeneLoss, theta: jax.Array) -> Totals:
        return self.slopes(gene, theta, self.pool.eta(theta)).totals(self.pool.matrix)

    def node_scores(self, gene: GeneLoss, theta: jax.Array, eta: jax.Array, gradient: jax.Array) -> jax.Array:
        """The scores for a unit of each of the sums, as 2 × curve × nodes."""
        slopes = stored(jnp.stack([stored(part.first) for part in self.at_mean(gene, theta, eta)]))
        return slopes[:, None] * gradient[gene.linear.waves.curve]

    def sample_scores(self, gene: GeneLoss, node_scores: jax.Array) -> jax.Array:
        rows = self.pool.to_samples(node_scores)
        curve = rows[0] * self.of_samples.exposure + rows[1] * self.of_samples.deviation
        if not len(covariates := gene.linear.matrix[gene.linear.waves.covariates]):
            return curve
        curve = stored(curve)  # joining stored arrays is a plain copy
        return stored(jnp.concatenate([curve, stored(curve[0] * covariates)]))


class PooledClassical:
    """``objectives.Classical`` at the nodes. It is linear in the shares, so the stencil moves those, once."""

    def __init__(self, pooled: Pooled, gene: GeneLoss, stencil: Stencil) -> None:
        self.gene, pool = gene, pooled.pool
        self._pooled = Pooled.of(gene, pool.corrected(stencil))
        if not stencil.by_sample:  # the same sums, but cheaper to differentiate in the stencil
            sums = _Sums(*(pool.filtered(part, stencil, transposed=True) for part in pooled.of_nodes))
            self._pooled = self._pooled._replace(of_nodes=sums)

    def totals(self, theta: jax.Array) -> Totals:
        return self._pooled.totals(self.gene, theta)

    def scores(self, theta: jax.Array) -> jax.Array:
        pooled, pool = self._pooled, self._pooled.pool
        return pooled.sample_scores(self.gene, pooled.node_scores(self.gene, theta, pool.eta(theta), pool.matrix))


class PooledBerkson(NamedTuple):
    """``objectives.Berkson`` at the nodes."""

    pooled: Pooled
    gene: GeneLoss
    stencil: Stencil

    def _averaged(self, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        link, pool = self.gene.loss.link, self.pooled.pool
        assert link is not None
        return on_link_scale(link, pool.filtered(mean_and_gradient(link, pool.eta(theta), pool.matrix), self.stencil))

    def totals(self, theta: jax.Array) -> Totals:
        eta, gradient = self._averaged(theta)
        return self.pooled.slopes(self.gene, theta, eta).totals(gradient, shared=False)

    def scores(self, theta: jax.Array) -> jax.Array:
        at_nodes = self.pooled.node_scores(self.gene, theta, *self._averaged(theta))
        return self.pooled.sample_scores(self.gene, at_nodes)


class InterpolatedBerkson(Berkson):
    """``objectives.Berkson`` where samples have stencils of their own. The nodes give each its averaged mean.

    That average stands inside the link, so the loss itself cannot be pooled.
    """

    def __init__(self, pooled: Pooled, gene: GeneLoss, stencil: Stencil) -> None:
        super().__init__(gene, stencil)
        self._pool = pooled.pool.corrected(stencil)

    def _averaged(self, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        link, pool = self.gene.loss.link, self._pool
        assert link is not None
        eta, gradient = on_link_scale(link, pool.to_samples(mean_and_gradient(link, pool.eta(theta), pool.matrix)))
        return eta if self.gene.loss.shortcuts.depth_power is None else eta + self.gene.design.log_depth, gradient


def pooled_objective(sum_over: SumOver, pooled: Pooled, gene: GeneLoss, stencil: Stencil) -> Objective:
    if sum_over is SumOver.LOSS:
        return PooledClassical(pooled, gene, stencil)
    return InterpolatedBerkson(pooled, gene, stencil) if stencil.by_sample else PooledBerkson(pooled, gene, stencil)
