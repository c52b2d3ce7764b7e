"""Models with more parameters than their curves need, such as neural networks.

Their Hessian is singular by nature, so Newton's step says nothing. They are judged by the score instead.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import first_fault
from jaxcs.core.minimisers import Outcome
from jaxcs.core.status import Status

# A direction of theta is flat if the scores vary this much less along it than along the steepest.
_FLAT = 1e-5


def _spectrum(scores: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvalues of the scores' correlations, and the summed score along each eigenvector."""
    sizes = jnp.linalg.norm(scores, axis=1, keepdims=True)
    scores = scores / jnp.where(sizes > 0, sizes, 1.0)
    values, vectors = jnp.linalg.eigh(scores @ scores.T)
    return values, scores.sum(axis=1) @ vectors


def score_statistic(scores: jax.Array) -> jax.Array:
    """Rao's statistic for each direction that is not flat. At the true theta it is near 1, and at a root 0."""
    values, sums = _spectrum(scores)
    steep = values > _FLAT * values.max()
    return (jnp.where(steep, sums**2 / values, 0.0)).sum() / steep.sum()


def rejudged(outcome: Outcome, start: jax.Array, scores_at: Callable[[jax.Array], jax.Array]) -> Outcome:
    """A runaway is flat only at its end. A redundant model is flat from the start."""

    def has_flat_direction(theta: jax.Array) -> jax.Array:
        values, _ = _spectrum(scores_at(theta))
        return values.min() <= _FLAT * values.max()

    redundant = (outcome.status != Status.OK) & jax.lax.map(
        has_flat_direction, jnp.stack([start, outcome.nearest])
    ).all()
    usable = redundant & (outcome.least_distance <= 1)
    status = first_fault(
        (usable, Status.UNIDENTIFIED),
        (redundant & (outcome.status != Status.NOT_FINITE), Status.TOO_MANY_STEPS),
        (jnp.bool_(True), outcome.status),
    )
    return outcome._replace(theta=jnp.where(usable, outcome.nearest, outcome.theta), status=status)
