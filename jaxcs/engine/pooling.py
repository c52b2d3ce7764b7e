"""The corrected loss of a gene whose samples are summed first. It serves a loss that is affine in y.

As a function of a sample's time and log depth, the loss is interpolated from *nodes*: the points of the cycle at a
few depths. So each sample shares its y among the nodes of its *cell*, the samples with the same covariates, and
Newton's steps see the nodes alone. The shifted grid has other depths too, so the two agree only if both suffice.
"""

import copy
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import apply, invert
from jaxcs.core.minimisers import Totals
from jaxcs.engine.arrays import Cells, Grid
from jaxcs.engine.kernel_loss import Slopes
from jaxcs.engine.objectives import Objective

_ROUGH_STEPS, _LONGEST_ROUGH_STEP, _SETTLED = 8, 1.5, 1e-3


class Pool(NamedTuple):
    """One grid's nodes, as the genes use them. Their order is that of cells × depths × points."""

    grid: Grid  # whose samples are its own points
    basis: jax.Array  # coefficients × nodes
    log_depth: jax.Array
    unknown: jax.Array  # whether the offsets of a node's samples are
    shares: list[jax.Array]  # for each cell: its nodes × its samples

    @classmethod
    def of(cls, cells: Cells, grid: Grid) -> "Pool":
        nodes = grid.nodes
        assert nodes is not None
        shape = len(cells.slots), len(nodes.log_depth), len(grid.basis)
        rows = [
            jnp.ones((1, 1, 1, 1), grid.basis.dtype),
            grid.basis.T[:, None, None],
            cells.covariates[..., None, None],
        ]
        basis = jnp.concatenate([jnp.broadcast_to(part, (len(part), *shape)) for part in rows])
        shares = (nodes.in_depth[:, None] * nodes.in_time).reshape(-1, len(cells.place))
        by_cell = [shares[:, slots] * filled for slots, filled in zip(cells.slots, cells.filled, strict=True)]
        log_depth, unknown = (
            jnp.broadcast_to(part, shape).ravel() for part in (nodes.log_depth[:, None], cells.unknown[:, None, None])
        )
        return cls(grid, basis.reshape(len(basis), -1), log_depth, unknown, by_cell)

    def eta(self, theta: jax.Array) -> jax.Array:
        return apply(theta, self.basis) + self.log_depth

    def filtered(self, at_nodes: jax.Array, weights: jax.Array, known: float = 1.0) -> jax.Array:
        """Along the points, by a matrix of weights. Where offsets are known the gain is ``known``."""
        along = (at_nodes.reshape(-1, len(weights)) @ weights).reshape(at_nodes.shape)
        return jnp.where(self.unknown, along, known * at_nodes)


class _Sums(NamedTuple):
    """The loss of many samples is ``exposure`` times that at the mean y, plus ``deviation`` times its slope in y."""

    exposure: jax.Array
    deviation: jax.Array


class _Rough(NamedTuple):
    theta: jax.Array
    length: jax.Array  # of the last step
    steps: jax.Array


@dataclass(kw_only=True)
class Pooled(Objective):
    """Theorem 1, as weights on the nodes."""

    pools: tuple[Pool, Pool]

    def __post_init__(self) -> None:
        assert self.attempt.cells is not None
        self.cells, power = self.attempt.cells, self.spec.loss.shortcuts.depth_power
        # Where depth only scales the loss, one depth is exact.
        scaled = 0 * self.design.log_depth if power is None else self.design.log_depth
        exposure, rate = self.weights * jnp.exp((power or 0) * scaled), self.y * jnp.exp(-scaled)
        self.mean = (self.y @ (self.weights * jnp.exp(((power or 0) - 1) * scaled))) / exposure.sum()
        self.of_samples = _Sums(exposure, exposure * (rate - self.mean))
        self.of_nodes = self._summed(self.pools[0])
        self.corrected = _Sums(*(self.pools[0].filtered(part, self.attempt.grid.weights.T) for part in self.of_nodes))

    def with_parameter(self, parameter: jax.Array) -> "Pooled":
        """The sums are kept."""
        other = copy.copy(self)
        other.parameter = parameter
        return other

    def _summed(self, pool: Pool) -> _Sums:
        def summed(values: jax.Array) -> jax.Array:
            tiles = [values] if len(pool.shares) == 1 else values[self.cells.slots]
            return jnp.concatenate([own @ tile for tile, own in zip(tiles, pool.shares, strict=True)])

        return _Sums(*map(summed, self.of_samples))

    def _at_nodes(self, theta: jax.Array, eta: jax.Array) -> tuple[Slopes, Slopes]:
        """The loss's slopes at the mean y, and their derivatives in y."""
        y = jnp.full_like(eta, self.mean)
        return jax.jvp(lambda y: self.unweighted_slopes(theta, eta, y), (y,), (jnp.ones_like(y),))

    def _slopes(self, theta: jax.Array, eta: jax.Array, sums: _Sums) -> Slopes:
        exposure, deviation = sums
        return jax.tree.map(lambda level, slope: exposure * level + deviation * slope, *self._at_nodes(theta, eta))

    def _totals(self, theta: jax.Array, sums: _Sums) -> Totals:
        pool = self.pools[0]
        return self._slopes(theta, pool.eta(theta), sums).totals(pool.basis)

    def _node_scores(self, theta: jax.Array, eta: jax.Array, gradient: jax.Array) -> jax.Array:
        """For a unit of each of the sums: 2 × curve × nodes."""
        slopes = jnp.stack([part.first for part in self._at_nodes(theta, eta)])
        return slopes[:, None] * gradient[: self.spec.waves.stop]

    def _at_samples(self, node_scores: jax.Array) -> jax.Array:
        shares = self.pools[1].shares
        tiles = [part @ own for part, own in zip(jnp.split(node_scores, len(shares), axis=-1), shares, strict=True)]
        rows = tiles[0] if len(tiles) == 1 else jnp.concatenate(tiles, axis=-1)[..., self.cells.place]
        curve = rows[0] * self.of_samples.exposure + rows[1] * self.of_samples.deviation
        return jnp.concatenate([curve, curve[0] * self.design.uncorrected[len(curve) :]])

    def totals(self, theta: jax.Array) -> Totals:
        return self._totals(theta, self.corrected)

    def scores(self, theta: jax.Array) -> jax.Array:
        pool = self.pools[1]
        return self._at_samples(pool.filtered(self._node_scores(theta, pool.eta(theta), pool.basis), pool.grid.weights))

    def score_derivatives(self, theta: jax.Array) -> jax.Array:
        pool = self.pools[1]
        sums = self._summed(pool)

        def along(perturbation: jax.Array) -> jax.Array:
            changes = _Sums(*(pool.filtered(part, perturbation.T, known=0.0) for part in sums))
            return pool.basis @ self._slopes(theta, pool.eta(theta), changes).first

        return jax.vmap(along)(self.attempt.offset_perturbations)

    def slopes_as_used(self, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The samples take the nodes in turn."""
        eta = self.pools[1].eta(theta)
        level, slope = self._at_nodes(theta, eta)
        eta, at_mean, in_y = (jnp.resize(row, self.y.shape) for row in (eta, level.first, slope.first))
        depth = 0.0 if self.spec.loss.shortcuts.depth_power is None else self.design.log_depth
        return eta + depth, at_mean * self.of_samples.exposure + in_y * self.of_samples.deviation

    def head_start(self, parameter: jax.Array, theta: jax.Array, free: jax.Array) -> jax.Array:
        """Near the uncorrected fit, by plain Newton steps on the nodes; theta itself if they do not settle."""
        own = self.with_parameter(parameter)

        def advance(state: _Rough) -> _Rough:
            totals = own._totals(state.theta, self.of_nodes).only(free)
            step = -apply(invert(totals.hessian)[0], totals.gradient)
            length = jnp.abs(step).max()
            return _Rough(state.theta + step / jnp.maximum(length / _LONGEST_ROUGH_STEP, 1.0), length, state.steps + 1)

        start = _Rough(theta, jnp.ones_like(theta[0]), jnp.int32(0))
        end = jax.lax.while_loop(lambda state: (state.length > _SETTLED) & (state.steps < _ROUGH_STEPS), advance, start)
        return jnp.where(end.length <= _SETTLED, end.theta, theta)


class PooledBerkson(Pooled):
    """As AveragedMean, at the nodes."""

    def _averaged(self, pool: Pool, theta: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """eta of the averaged mean, its gradient in theta, its derivative in that mean, and the mean before."""
        link, eta = self.spec.loss.link, pool.eta(theta)
        assert link is not None
        mean, slope = jax.jvp(link.mean, (eta,), (jnp.ones_like(eta),))
        averaged = pool.filtered(jnp.concatenate([mean[None], pool.basis * slope]), pool.grid.weights)
        eta, slope = jax.jvp(link.of_mean, (averaged[0],), (jnp.ones_like(eta),))
        return eta, averaged[1:] * slope, slope, mean

    def totals(self, theta: jax.Array) -> Totals:
        eta, gradient, *_ = self._averaged(self.pools[0], theta)
        return self._slopes(theta, eta, self.of_nodes).totals(gradient, shared=False)

    def scores(self, theta: jax.Array) -> jax.Array:
        return self._at_samples(self._node_scores(theta, *self._averaged(self.pools[1], theta)[:2]))

    def score_derivatives(self, theta: jax.Array) -> jax.Array:
        eta, gradient, slope, mean = self._averaged(self.pools[1], theta)
        changes = jax.vmap(lambda weights: self.pools[1].filtered(mean, weights, known=0.0))(
            self.attempt.offset_perturbations
        )
        response = self._slopes(theta, eta, self._summed(self.pools[1])).score_slope(gradient)
        return (changes * slope) @ response.T
