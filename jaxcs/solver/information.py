"""What stands in for a design matrix, for a loss that has none: each sample's information, at the uncorrected fit.

Most losses have a score that is *affine* in y: s = b (y - ŷ), where ŷ is the fitted mean and b = ∂s/∂y. The Hessian
at y = ŷ is then Fisher's information, which for squared loss is Gauss and Newton's. Any other loss has only its
observed Hessian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.status import Status
from jaxcs.solver.any_model import GeneEquation, Target, find_root
from jaxcs.solver.minimisers import NEWTON, NEWTON_STEPS
from jaxcs.solver.solve_inputs import Inputs
from jaxcs.stencil.series import Expansion


class Information(NamedTuple):
    """Samples lie along the last axis."""

    hessians: jax.Array
    spread: jax.Array  # Σ b b', or Σ s s' if the score is not affine. It has the shape of the score's variance.
    waves: jax.Array  # Σ (∂b/∂x)(∂b/∂x)', whose columns span the coefficients of what changes with time; or else 0
    fitted: jax.Array  # ŷ
    has_mean: jax.Array  # whether ŷ is that of the uncorrected fit

    @classmethod
    def of(cls, target: Target, plain: Expansion, inputs: Inputs, root: jax.Array) -> "Information":
        """``plain`` is no correction but for the mean offset. The corrected ``root`` starts its fit."""
        gene, (_, x, y, _) = GeneEquation(target, plain, inputs), inputs.unpacked()
        gene.start = root
        found = find_root(gene, NEWTON, NEWTON_STEPS).root
        theta = jnp.where(found.status == Status.OK, found.theta, root)

        @jax.jit
        def scores_at(theta: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
            return GeneEquation(target, plain, inputs.with_data(x, y)).scores(theta)[1]

        def in_y(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.jvp(lambda y: scores_at(theta, x, y), (y,), (jnp.ones_like(y),))

        (scores, basis), (_, slopes) = jax.jvp(in_y, (x,), (jnp.ones_like(x),))
        size = (basis**2).sum(axis=0)
        fitted = y - (scores * basis).sum(axis=0) / jnp.where(size > 0, size, 1.0)
        eps, largest = jnp.finfo(y.dtype).eps, jnp.nanmax(jnp.abs(y))
        allowed = (jnp.sqrt(eps) * jnp.abs(scores) + 64 * eps * largest * jnp.abs(basis)).max(axis=1, keepdims=True)
        affine = (jnp.abs(scores_at(theta, x, fitted)) <= allowed).all()

        fitted, spread = jnp.where(affine, fitted, y), jnp.where(affine, basis, scores)
        slopes = jnp.where(affine & jnp.isfinite(slopes).all(), slopes, 0.0)
        hessians = jax.jacfwd(scores_at)(theta, x, fitted).swapaxes(1, 2)
        return cls(hessians, spread @ spread.T, slopes @ slopes.T, fitted, affine & (found.status == Status.OK))
