"""The errors of a curve's fit. They are those of a cosinor, with the curve's tangent for the design matrix.

The *tangent* is the curve's gradient at the estimate. Its directions other than the level stand for the waves, so
leverage, degrees of freedom and baselines follow as for a cosinor. The unevenness λ is 1, unless the curve is a sum of
the test's own waves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.sums import gram
from jaxcs.inference import small_sample
from jaxcs.inference.common_noise import CommonNoise
from jaxcs.inference.components import components_of
from jaxcs.inference.errors import Errors, errors_of
from jaxcs.inference.features import TURN
from jaxcs.inference.meat import meat_of
from jaxcs.inference.sandwich import mapped
from jaxcs.inference.small_sample import SmallSample
from jaxcs.model.curve_design import CurveDesign, Tangent
from jaxcs.model.random_intercept import RandomIntercept
from jaxcs.model.regression import Regression
from jaxcs.solver.curve_stages import CurveFits
from jaxcs.solver.minimisers import Root
from jaxcs.solver.uncorrected import Scatter, scatter_of


class OnTangent(NamedTuple):
    """The regression of an uncorrected fit's working values on the tangent at the root."""

    design: CurveDesign
    tangent: Tangent
    regression: Regression  # weighted by each value's information
    baselines: RandomIntercept | None
    units: SmallSample[jax.Array]
    scatter: Scatter

    @classmethod
    def of(cls, design: CurveDesign, theta: jax.Array, fits: CurveFits, n: jax.Array) -> "OnTangent":
        gene, tangent = fits.best.gene, design.tangent(theta[: design.size])
        working, rows = fits.working, tangent.design.waves.rows
        regression, baselines = Regression.of(tangent.design, gene.weights * working.information, n), None
        if gene.baselines is None or regression.grams is None:
            units = small_sample.of_regression(tangent.design, regression)
        else:
            baselines = RandomIntercept.of(regression.grams, 1 / gene.baselines.penalty)
            units = small_sample.of_baselines(baselines, rows)
        return cls(design, tangent, regression, baselines, units, scatter_of(fits.best, working, regression, 0 * n))

    def nearest(self, changes: jax.Array) -> jax.Array:
        """The change of theta that comes nearest to each change of eta."""
        (design, to_theta), regression = self.tangent, self.regression
        return changes @ (design.matrix * regression.weights).T @ regression.inverse @ to_theta.T

    def errors(self, root: Root, score_derivatives: jax.Array, of_people: jax.Array) -> Errors[jax.Array]:
        """Those of the parameters and the covariates. The last two influences are those of a few people's offsets."""
        to_user, curve = jnp.diag(self.design.to_user), self.design.curve
        design = self.tangent.design._replace(to_user=to_user)
        meat = meat_of(design, root.scores, self.units.leverage)
        errors = errors_of(design, root, meat, self.units, self.baselines, score_derivatives, design.size)

        def at(angle: jax.Array) -> jax.Array:
            return curve.value(root.theta[: curve.size], angle * (curve.period / TURN))

        # Their mean offset turns the curve, and their spread blurs it.
        slope, bend = jax.vmap(jax.value_and_grad(jax.grad(at)))(self.design.matrix * (TURN / curve.period))
        moves = self.nearest(jnp.where(of_people[:, None] > 0, jnp.stack([slope, -bend]) * of_people[:, None], 0.0))
        return errors._replace(offset_influence=jnp.concatenate([errors.offset_influence, moves @ to_user]))

    def common_noise(self, rows: jax.Array) -> CommonNoise[jax.Array]:
        """That of these combinations of the parameters and the covariates. It takes no design effect."""
        (design, to_theta), people, regression = self.tangent, self.baselines, self.regression
        rows = rows * self.design.to_user @ to_theta
        if people is None:
            spread = gram(design.matrix, self.scatter.variances)
            return CommonNoise(mapped(rows @ regression.inverse, spread), self.scatter.noise)
        sums = gram(design.matrix, regression.weights), people.totals
        of_noise, of_baselines = components_of(rows @ people.inverse, *sums, people.shrinkage, regression.n)[0]
        return CommonNoise(of_noise, self.scatter.noise, of_baselines)
