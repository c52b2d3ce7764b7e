"""Any loss as weighted least squares, near a fit: its working residuals and their information, as in IRLS.

With ψ the loss's slope in eta, a value has the *information* I and the *working residual* -ψ / I.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.compiling import stored
from jaxcs.core.sums import highest, total, totals
from jaxcs.solver.gene_loss import GeneLoss
from jaxcs.solver.kernel_loss import is_least_at


class Working(NamedTuple):
    residuals: jax.Array  # on eta's scale
    information: jax.Array  # of each value, before its weight
    exact: jax.Array  # whether the fit leaves nothing but rounding

    @classmethod
    def of(cls, gene: GeneLoss, theta: jax.Array, eta: jax.Array, linked: jax.Array) -> "Working":
        """The information follows the loss's curvature at y = mean(eta), and has the observed curvature's total.

        That is Fisher's for a likelihood, and Huber's mean ψ' for a robust loss. Without a link it is even.
        """
        slopes, weights = gene.unweighted_slopes(theta, eta), gene.weights
        first, second = (jnp.where(weights > 0, part, 0.0) for part in (slopes.first, slopes.second))
        expected = jnp.ones_like(eta)
        if gene.loss.link:
            expected = gene.unweighted_slopes(theta, eta, gene.loss.link.mean(eta)).second
            # A mass function has no curvature between counts.
            expected = stored(jnp.where(expected > 0, expected, slopes.second))
        observed, size, of_expected, of_even, lacking = totals(
            second * weights,
            jnp.abs(second) * weights,
            expected * weights,
            weights,
            (~(expected > 0)).astype(eta.dtype),
        )
        follows, whole = linked & (lacking == 0), jnp.where(observed > 0, observed, jnp.where(size > 0, size, 1.0))
        information = jnp.where(follows, expected, 1.0) * (whole / jnp.where(follows, of_expected, of_even))
        steepest, largest, sharpest = highest(jnp.abs(first), jnp.abs(eta), jnp.abs(second))
        rounding = 64 * jnp.finfo(eta.dtype).eps * largest * sharpest
        return cls(stored(-first / information), information, steepest <= rounding)

    def pearson(self, weights: jax.Array) -> jax.Array:
        """Pearson's statistic Σ w I r²."""
        return total(self.information * self.residuals**2 * weights)


class Saturated(NamedTuple):
    """The fit that passes through every value."""

    eta: jax.Array
    at_boundary: jax.Array  # as a count of 0 is, where eta would be infinite. Such a value is moved in a little.

    @classmethod
    def of(cls, gene: GeneLoss, fitted: jax.Array) -> "Saturated":
        """A value moves towards its own ``fitted`` eta, since the gene's mean may be that of far larger values."""
        link, y = gene.loss.link, gene.y
        assert link is not None
        at_boundary = ~jnp.isfinite(jax.jvp(link.of_mean, (y,), (jnp.ones_like(y),))[1])
        eta = link.of_mean(jnp.where(at_boundary, y + jnp.sqrt(jnp.finfo(y.dtype).eps) * (link.mean(fitted) - y), y))
        return cls(jnp.where(at_boundary & ~jnp.isfinite(eta), fitted, eta), at_boundary)


def link_holds(gene: GeneLoss, theta: jax.Array) -> jax.Array:
    """A declared link does. A guessed one must make the loss least at each of the gene's values that it can map."""
    if not gene.loss.link_is_guess:
        return jnp.bool_(True)
    eta, at_boundary = Saturated.of(gene, gene.eta(theta))
    return (is_least_at(gene.unweighted_slopes(theta, eta), eta) | at_boundary | ~jnp.isfinite(eta)).all()
