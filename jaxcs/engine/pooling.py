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

_ROUGH_STEPS, _LONGEST_ROUGH_STEP, _SETTLED = 5, 1.5, 0.05


class Pool(NamedTuple):
    """One grid's nodes, as the genes use them. Nodes lie along three axes: cells × depths × points."""

    grid: Grid  # whose samples are its own points
    basis: jax.Array  # coefficients × nodes
    log_depth: jax.Array
    shares: jax.Array  # cells × (depths × points) × the samples of a cell

    @classmethod
    def of(cls, cells: Cells | None, grid: Grid) -> "Pool":
        nodes = grid.nodes
        assert cells is not None and nodes is not None
        shape = len(cells.slots), len(nodes.log_depth), len(grid.basis)
        rows = [
            jnp.ones((1, 1, 1, 1), grid.basis.dtype),
            grid.basis.T[:, None, None],
            cells.covariates[..., None, None],
        ]
        basis = jnp.concatenate([jnp.broadcast_to(part, (len(part), *shape)) for part in rows])
        shares = (nodes.in_depth[:, None] * nodes.in_time).reshape(-1, len(cells.place))
        shares = (shares[:, cells.slots] * cells.filled).swapaxes(0, 1)
        return cls(grid, basis, nodes.log_depth[:, None], shares)


class _Sums(NamedTuple):
    """The loss of many samples is ``exposure`` times that at the mean y, plus ``deviation`` times its slope in y."""

    exposure: jax.Array
    deviation: jax.Array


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
        self.corrected = _Sums(*(self._filtered(part, self.attempt.grid.weights.T) for part in self.of_nodes))

    def with_parameter(self, parameter: jax.Array) -> "Pooled":
        """The sums are kept."""
        other = copy.copy(self)
        other.parameter = parameter
        return other

    def _summed(self, pool: Pool) -> _Sums:
        def summed(values: jax.Array) -> jax.Array:
            tiles = values[None] if len(self.cells.slots) == 1 else values[self.cells.slots]
            return jnp.einsum("cs,cms->cm", tiles, pool.shares).reshape(pool.basis.shape[1:])

        return _Sums(*map(summed, self.of_samples))

    def _filtered(self, at_nodes: jax.Array, weights: jax.Array) -> jax.Array:
        """Along the points, in the cells whose offsets are unknown."""
        return jnp.where(self.cells.unknown[:, None, None], at_nodes @ weights, at_nodes)

    def _at_nodes(self, theta: jax.Array, eta: jax.Array) -> tuple[Slopes, Slopes]:
        """The loss's slopes at the mean y, and their derivatives in y."""
        y = jnp.full(eta.size, self.mean)
        return jax.jvp(lambda y: self.unweighted_slopes(theta, eta.ravel(), y), (y,), (jnp.ones_like(y),))

    def _slopes(self, theta: jax.Array, eta: jax.Array, sums: _Sums) -> Slopes:
        exposure, deviation = (part.ravel() for part in sums)
        return jax.tree.map(lambda level, slope: exposure * level + deviation * slope, *self._at_nodes(theta, eta))

    def _totals(self, theta: jax.Array, sums: _Sums) -> Totals:
        pool = self.pools[0]
        return self._slopes(theta, _eta(pool, theta), sums).totals(pool.basis.reshape(len(theta), -1))

    def _node_scores(self, theta: jax.Array, eta: jax.Array, gradient: jax.Array) -> jax.Array:
        """For a unit of each of the sums: 2 × curve × nodes."""
        slopes = jnp.stack([part.first.reshape(eta.shape) for part in self._at_nodes(theta, eta)])
        return slopes[:, None] * gradient[: self.spec.waves.stop]

    def _at_samples(self, node_scores: jax.Array) -> jax.Array:
        shares = self.pools[1].shares
        tiles = jnp.einsum("kacm,cms->kacs", node_scores.reshape(*node_scores.shape[:3], -1), shares)
        rows = tiles[:, :, 0] if len(shares) == 1 else tiles.reshape(*tiles.shape[:2], -1)[..., self.cells.place]
        curve = rows[0] * self.of_samples.exposure + rows[1] * self.of_samples.deviation
        return jnp.concatenate([curve, curve[0] * self.design.uncorrected[len(curve) :]])

    def totals(self, theta: jax.Array) -> Totals:
        return self._totals(theta, self.corrected)

    def scores(self, theta: jax.Array) -> jax.Array:
        pool = self.pools[1]
        return self._at_samples(
            self._filtered(self._node_scores(theta, _eta(pool, theta), pool.basis), pool.grid.weights)
        )

    def score_derivatives(self, theta: jax.Array) -> jax.Array:
        pool, unknown = self.pools[1], self.cells.unknown[:, None, None]
        sums = self._summed(pool)

        def along(perturbation: jax.Array) -> jax.Array:
            changes = _Sums(*(unknown * part @ perturbation.T for part in sums))
            return pool.basis.reshape(len(theta), -1) @ self._slopes(theta, _eta(pool, theta), changes).first

        return jax.vmap(along)(self.attempt.offset_perturbations)

    def slopes_as_used(self, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The samples take the nodes in turn."""
        eta = _eta(self.pools[1], theta)
        level, slope = self._at_nodes(theta, eta)
        eta, at_mean, in_y = (jnp.resize(row, self.y.shape) for row in (eta, level.first, slope.first))
        depth = 0.0 if self.spec.loss.shortcuts.depth_power is None else self.design.log_depth
        return eta + depth, at_mean * self.of_samples.exposure + in_y * self.of_samples.deviation

    def head_start(self, parameter: jax.Array, theta: jax.Array, free: jax.Array) -> jax.Array:
        """Near the uncorrected fit, by plain Newton steps on the nodes; theta itself if they do not settle."""
        own = self.with_parameter(parameter)

        def advance(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            totals = own._totals(state[0], self.of_nodes).only(free)
            step = -apply(invert(totals.hessian)[0], totals.gradient)
            length = jnp.abs(step).max()
            return state[0] + step / jnp.maximum(length / _LONGEST_ROUGH_STEP, 1.0), length

        reached, length = jax.lax.fori_loop(0, _ROUGH_STEPS, advance, (theta, jnp.zeros_like(theta[0])))
        return jnp.where(length < _SETTLED, reached, theta)


class PooledBerkson(Pooled):
    """As AveragedMean, at the nodes."""

    def _averaged(self, pool: Pool, theta: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """eta of the averaged mean, its gradient in theta, its derivative in that mean, and the mean before."""
        link, eta = self.spec.loss.link, _eta(pool, theta)
        assert link is not None
        mean, slope = jax.jvp(link.mean, (eta,), (jnp.ones_like(eta),))
        averaged = self._filtered(jnp.concatenate([mean[None], pool.basis * slope]), pool.grid.weights)
        eta, slope = jax.jvp(link.of_mean, (averaged[0],), (jnp.ones_like(eta),))
        return eta, averaged[1:] * slope, slope, mean

    def totals(self, theta: jax.Array) -> Totals:
        eta, gradient, *_ = self._averaged(self.pools[0], theta)
        return self._slopes(theta, eta, self.of_nodes).totals(gradient.reshape(len(theta), -1))

    def scores(self, theta: jax.Array) -> jax.Array:
        return self._at_samples(self._node_scores(theta, *self._averaged(self.pools[1], theta)[:2]))

    def score_derivatives(self, theta: jax.Array) -> jax.Array:
        eta, gradient, slope, mean = self._averaged(self.pools[1], theta)
        changes = (self.cells.unknown[:, None, None] * mean) @ self.attempt.offset_perturbations[:, None] * slope
        response = self._slopes(theta, eta, self._summed(self.pools[1])).score_slope(gradient.reshape(len(theta), -1))
        return changes.reshape(len(changes), -1) @ response.T


def _eta(pool: Pool, theta: jax.Array) -> jax.Array:
    return apply(theta, pool.basis) + pool.log_depth
