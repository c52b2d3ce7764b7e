"""Squared loss in closed form. Its corrected score is linear in θ, with the moments of ``stencil/moments.py``.

With a random baseline, a person's score is Σ x (x'θ - y) - s T (T'θ - Σ y), where T = Σ x and s is their shrinkage.
Their samples share one offset, so the stencil applies to T T' as a whole.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import apply, earliest, invert
from jaxcs.core.status import Status
from jaxcs.core.sums import gram, weighted_sums
from jaxcs.model.design import Design
from jaxcs.model.grams import Grams
from jaxcs.model.random_intercept import RandomIntercept, shrinkage, sums_less_baselines
from jaxcs.model.regression import LeastSquares
from jaxcs.solver.minimisers import Root
from jaxcs.solver.uncorrected import Scatter, Uncorrected
from jaxcs.solver.without_rhythm import Drop, WithoutRhythm
from jaxcs.stencil.moments import Moments
from jaxcs.stencil.shifts import Stencil


def without_rhythm(design: Design, fit: LeastSquares) -> WithoutRhythm:
    regression = fit.regression
    return WithoutRhythm(
        null=fit,
        drop=None if design.people else Drop(fit.explained, fit.residual),
        level=fit.sums[0].sum() / regression.weights.sum(),
        least_noise=jnp.zeros_like(fit.residual),
        status=earliest(regression.status, jnp.where(fit.flat, Status.CONSTANT, Status.OK)),
    )


def uncorrected(design: Design, fit: LeastSquares, weighted: jax.Array, parameter: jax.Array) -> Uncorrected:
    """Least squares, with a random intercept if there are people. ``weighted`` is weights × y."""
    regression, weights, best, baselines = fit.regression, fit.regression.weights, fit.coefficients, fit.baselines
    if baselines is not None:
        best = apply(baselines.inverse, sums_less_baselines(baselines, fit.sums).sum(axis=-1))
    return Uncorrected(
        naive=best if design.recorded is None else _on_recorded_time(design, fit, weighted),
        best=best,
        information=weights,
        pearson_noise=fit.residual / regression.df,
        slopes=Scatter.of(weights * fit.squares, weights, weights, fit.residual, regression, fit.spread),
        baselines=baselines,
        parameter=parameter,
    )


def _on_recorded_time(design: Design, fit: LeastSquares, weighted: jax.Array) -> jax.Array:
    matrix, weights = design.recorded, fit.regression.weights
    assert matrix is not None
    if design.people is None or fit.baselines is None:
        return invert(gram(matrix, weights))[0] @ weighted_sums(matrix, weighted)
    model = RandomIntercept.of(Grams.of(design.people, matrix, weights), fit.baselines.ratio)
    return apply(model.inverse, sums_less_baselines(model, design.people.totals(matrix, weighted)).sum(axis=-1))


class Inverted(NamedTuple):
    bread: jax.Array
    status: jax.Array
    precision: jax.Array  # the inverse of the bread's block for the waves


class NormalEquations(NamedTuple):
    """The side of the corrected equations that does not depend on y."""

    design: Design
    stencil: Stencil
    weights: jax.Array
    of_samples: Moments
    hessian: jax.Array  # without baselines
    of_totals: Moments | None  # of each person's T
    inverted: Inverted | None = None

    @classmethod
    def of(
        cls, design: Design, stencil: Stencil, moments: Moments, weights: jax.Array, squares: bool
    ) -> "NormalEquations":
        """Sum the moments over samples. With ``squares`` the stencil applies to the loss, not the design alone."""
        design = design.by_draw
        totals = design.people and Moments.of(design, stencil, squares, weights)
        return cls(design, stencil, weights, moments, moments.hessian(weights), totals)

    def with_inverse(self) -> "NormalEquations":
        """Invert the Hessian now, unless baselines make it depend on y. For complete genes the host does that."""
        if self.of_totals:
            return self
        (bread, status), rows = invert(self.hessian), self.design.waves.rows
        return self._replace(inverted=Inverted(bread, status, invert(bread[rows, rows])[0]))

    def sides(self, fit: LeastSquares, weighted: jax.Array) -> tuple[jax.Array, jax.Array]:
        """H and b of the summed score H θ - b."""
        design = self.design
        if design.unknown is None and not self.stencil.by_sample:  # all samples turn alike, so their sums do
            sums = design.waves.turned(fit.sums.sum(axis=-1) if design.people else fit.sums, self.stencil.mean_turn)
        else:
            sums = weighted_sums(self.of_samples.mean, weighted)
        if self.of_totals is None:
            return self.hessian, sums
        share, of_y = self._baselines(fit, weighted)
        return self.hessian - self.of_totals.hessian(share), sums - self.of_totals.mean @ (share * of_y)

    def _baselines(self, fit: LeastSquares, weighted: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each person's shrinkage, and their Σ w y."""
        assert self.design.people and self.of_totals and fit.baselines
        of_y = self.design.people.totals(weighted) if self.design.draws else fit.sums[0]
        return shrinkage(self.of_totals.mean[0], fit.baselines.ratio), of_y

    def summed_score(self, fit: LeastSquares, weighted: jax.Array, theta: jax.Array) -> jax.Array:
        hessian, sums = self.sides(fit, weighted)
        return apply(theta, hessian) - sums

    def root(self, fit: LeastSquares, y: jax.Array, weighted: jax.Array, scored: slice) -> Root:
        """The root, with the scores of the coefficients that are to be ``scored``."""
        hessian, sums = self.sides(fit, weighted)
        bread, status, *_ = self.inverted or invert(hessian)
        theta = bread @ sums
        scores = self.of_samples.scores(y, theta, scored) * self.weights
        if self.design.people and self.of_totals:
            share, of_y = self._baselines(fit, weighted)
            scores = self.design.by_person(
                self.design.people.totals(scores) - share * self.of_totals.scores(of_y, theta)
            )
        return Root(theta, bread, scores, status)
