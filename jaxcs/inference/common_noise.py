"""The covariance that the coefficients would have if all values shared one noise. A term's F test rests on it.

With B the bread, x̃ a sample's corrected row of the design and v the variance of its loss's slope for a noise of 1:

    unscaled covariance = c B (Σ v x̃ x̃') B

For least squares that is (X'WX)⁻¹, and for a GLM the inverse of its information. The scores of a corrected loss vary
more than x̃ × slope does. c is that design effect (Rao and Scott 1981): the size of a wave's sandwich, over the size
that it would have with such scores. Both come from the same residuals, so c is steady, and 1 without a correction.
A quicker wave needs more correction, so each has its own c. The other coefficients take the mean.
"""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core.linalg import invert
from jaxcs.core.sums import gram, quadratic_forms
from jaxcs.inference.sandwich import mapped, variance_inflation
from jaxcs.model.design import Design
from jaxcs.solver.minimisers import Root
from jaxcs.solver.uncorrected import Uncorrected
from jaxcs.support.arrays import A


class CommonNoise(NamedTuple, Generic[A]):
    unscaled_covariance: A  # of the first few coefficients
    noise: A  # on eta's scale
    of_baselines: A | None = None  # with people, this is B and the other is N; see components.py

    @classmethod
    def of_samples(
        cls,
        design: Design,
        kept: int,
        root: Root,
        meat: jax.Array,
        fits: Uncorrected,
        corrected: jax.Array,
        leverage: jax.Array,
    ) -> "CommonNoise[jax.Array]":
        """``corrected`` holds each sample's x̃."""
        waves, bread, slopes = design.waves, root.bread[: design.size, : design.size], fits.slopes
        unscaled = mapped(bread, gram(corrected, slopes.variances))

        def design_effect(rows: jax.Array) -> jax.Array:
            precision = invert(unscaled[rows[:, None], rows])[0]
            sizes = quadratic_forms(mapped(bread[rows].T, precision), corrected) * variance_inflation(leverage)
            actual, plain = (precision * mapped(root.bread[rows], meat)).sum(), slopes.squares @ sizes
            # Where the residuals are all but 0, their ratio is rounding.
            floor = jnp.sqrt(jnp.finfo(bread.dtype).eps) * slopes.noise * (slopes.variances @ sizes)
            return jnp.where(plain > floor, actual / plain, 1.0)

        places = np.arange(design.size)[waves.rows].reshape(1 + waves.modifiers, -1, 2)
        by_wave = places.swapaxes(0, 1).reshape(waves.turn_size // 2, -1)
        effects = jax.vmap(design_effect)(jnp.asarray(by_wave))
        scales = jnp.sqrt(jnp.full(design.size, effects.mean()).at[by_wave].set(effects[:, None]))
        return CommonNoise(mapped(design.to_user[:kept] * scales[None], unscaled), slopes.noise)
