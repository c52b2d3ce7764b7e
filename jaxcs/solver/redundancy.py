"""Models with more parameters than their curves need, such as neural networks.

Their Hessian is singular by nature, so Newton's step says nothing. They are judged by the score instead. Scores
are parameters × samples.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import first_fault
from jaxcs.core.status import Status
from jaxcs.solver.minimisers import Outcome

# A direction of theta is flat if the scores' SD along it is under this part of that along the steepest.
_FLAT = 0.01
_FLAT_LINES = 64  # the heights along a curve that are tried as flat lines


def _directions(scores: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Along each principal direction: the scores' SD beside the largest, and the squared z-value of their sum."""
    sizes = jnp.linalg.norm(scores, axis=1, keepdims=True)
    _, spreads, by_sample = jnp.linalg.svd(jnp.nan_to_num(scores / jnp.where(sizes > 0, sizes, 1.0)), False)
    return spreads / jnp.where(spreads[0] > 0, spreads[0], 1.0), by_sample.sum(axis=1) ** 2


def _excess(spreads: jax.Array, squares: jax.Array) -> jax.Array:
    """Rao's statistic over its bound of three SDs, in all directions. A flat one can still move the curve."""
    resolved = spreads > jnp.finfo(spreads.dtype).eps ** 0.75
    return (squares * resolved).sum() / (resolved.sum() + 3 * jnp.sqrt(2.0 * resolved.sum()) + 1)


def noise_if_root(scores: jax.Array) -> jax.Array:
    """The scores' size if their sum is within its noise of zero, and otherwise infinity. The least is kept."""
    spreads, squares = _directions(scores)
    is_root = (((squares - 1) * (spreads > _FLAT)).sum() <= 0) & (_excess(spreads, squares) <= 1)
    return jnp.where(is_root, jnp.linalg.norm(scores), jnp.inf)


def is_worse_than_flat(losses_at: Callable[[jax.Array | None], jax.Array], times: jax.Array) -> jax.Array:
    """A curve that has run wild has such noisy scores that no test can tell their sum from zero. This finds one.

    Giving all samples one time makes a flat line of the curve's height there.
    """
    tried = jnp.nanquantile(times, jnp.linspace(0, 1, _FLAT_LINES, dtype=times.dtype))
    best = tried[jnp.nanargmin(jax.lax.map(lambda time: losses_at(time).sum(), tried))]
    excess = losses_at(None) - losses_at(best)
    return excess.sum() > 2 * jnp.linalg.norm(excess)


def judged_by_score(
    outcome: Outcome, start: jax.Array, scores_at: Callable[[jax.Array], jax.Array], wild: jax.Array
) -> Outcome:
    """A runaway is flat only at its end. A redundant model is flat from the start."""
    found = jnp.isfinite(outcome.least_rank)
    kept = jnp.where(found, outcome.best, outcome.theta)
    # At a saddle, as when all weights are equal, a nudge shows the directions that the symmetry hid.
    nudge = jnp.sqrt(jnp.finfo(kept.dtype).eps) * (1 + jnp.abs(kept)) * jnp.sin(jnp.arange(1.0, len(kept) + 1) ** 2)
    scores = jax.lax.map(scores_at, jnp.stack([start, kept + nudge]))
    spreads, squares = jax.vmap(_directions)(scores)
    few_samples = scores.shape[2] < len(kept)
    redundant = (outcome.status != Status.OK) & (few_samples | (spreads[:, -1] <= _FLAT).all())
    status = first_fault(
        (~redundant, outcome.status),
        (found & wild, Status.RUNAWAY),
        (found & (_excess(spreads[1], squares[1]) <= 1.25), Status.UNIDENTIFIED),
        (outcome.status == Status.RUNAWAY, Status.TOO_MANY_STEPS),
        (jnp.bool_(True), outcome.status),
    )
    return outcome._replace(theta=jnp.where(status == Status.UNIDENTIFIED, kept, outcome.theta), status=status)
