"""One gene, from its values to its fit: the solver or an accelerator, and then the one inference."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxcs.accelerators import closed_form
from jaxcs.accelerators.closed_form import NormalEquations
from jaxcs.accelerators.pooling import Pool, Pooled, pooled_objective
from jaxcs.accelerators.switch import Accelerator
from jaxcs.core.linalg import apply, earliest, gram
from jaxcs.inference import small_sample
from jaxcs.inference.common_noise import CommonNoise
from jaxcs.inference.components import Components, components_of
from jaxcs.inference.errors import EqualNoise, errors_of, influence_of, published_statistic
from jaxcs.inference.meat import meat_of
from jaxcs.inference.no_rhythm import no_rhythm_test
from jaxcs.inference.unevenness import TimeScores
from jaxcs.kernels.arrays import Attempt, Gene, GeneFit, Keep, KernelSpec, Naive
from jaxcs.model.design import Design
from jaxcs.model.regression import Regression
from jaxcs.solver.gene_loss import GeneLoss
from jaxcs.solver.minimisers import Root
from jaxcs.solver.objectives import OBJECTIVES, SumOver
from jaxcs.solver.search import Search, scales
from jaxcs.solver.stages import Fits, fit_stages
from jaxcs.solver.uncorrected import Uncorrected, summarised
from jaxcs.stencil.moments import Moments
from jaxcs.stencil.shifts import Stencil

GeneFitter: TypeAlias = Callable[[Gene], GeneFit[jax.Array]]


class _Solved(NamedTuple):
    uncorrected: Uncorrected
    root: Root
    summed_score: Callable[[Stencil], jax.Array]  # at the root, on any stencil
    restart: jax.Array


class Kernel:
    """It makes the function that fits one gene. What all genes share is computed once, here."""

    def __init__(self, spec: KernelSpec, design: Design, attempt: Attempt) -> None:
        self.spec, self.design, self.attempt, self._classical = spec, design, attempt, spec.sum_over is SumOver.LOSS
        self._moments, self._time_scores = Moments.of(design, attempt.stencil, self._classical), None
        if self._classical and not design.people:
            self._time_scores = TimeScores.of(design, self._moments, attempt.even_correction)
        leading = design.waves.modifiers and not design.people and not spec.loss.nuisance
        self._scored = slice(design.waves.changes.start if leading else None)  # see meat.py
        self._pools = [Pool.of(attempt.pools[0], nodes) for nodes in attempt.pools[1:]] if attempt.pools else None

    def with_weights(self, weights: jax.Array) -> GeneFitter:
        """The fitter for genes with these weights."""
        design, (weights, n) = self.design, own_weights(self.spec, weights)
        regression = Regression.of(design, weights, n)
        solve = functools.partial(self._by_solver, regression)
        if self.spec.accelerator is Accelerator.CLOSED_FORM:
            equations = NormalEquations.of(design, self.attempt.stencil, self._moments, weights, self._classical)
            solve = functools.partial(self._in_closed_form, regression, equations)
        infer = self._inference(regression)
        return lambda gene: infer(solve(gene))

    def _by_solver(self, regression: Regression, gene: Gene) -> _Solved:
        """The uncorrected fits by Newton's method, and from them the root of the corrected score."""
        spec, attempt, loss = self.spec, self.attempt, gene_loss(self.spec, self.design, gene, regression.weights)
        objective = check = OBJECTIVES[spec.sum_over]
        head_start, halfway = None, attempt.halfway
        if self._pools:  # here it is the nodes that lie half a step on
            pooled, halfway = [Pooled.of(loss, pool) for pool in self._pools], attempt.stencil
            objective, check = (functools.partial(pooled_objective, spec.sum_over, one) for one in pooled)
            head_start = functools.partial(pooled[0].head_start, loss)

        fits = fit_stages(loss, regression.n, gene.shift, attempt.limits.unless_failed(regression.status), head_start)
        uncorrected, loss = summarised(fits, regression), fits.by_role.best.gene.by_draw
        limits = attempt.limits.unless_failed(uncorrected.status)
        start = jnp.where(jnp.isfinite(gene.start).all(), gene.start, self._first_guess(fits))
        search = Search(objective(loss, attempt.stencil), limits, fits.unit, spec.solver)
        root, restart = search.root(start, check(loss, halfway))
        root = root._replace(scores=self.design.by_person(root.scores[self._scored]))
        return _Solved(uncorrected, root, lambda stencil: objective(loss, stencil).totals(root.theta).gradient, restart)

    def _first_guess(self, fits: Fits) -> jax.Array:
        (gene, found), size = fits.by_role.best, self.design.size
        guess = self.design.waves.turned(found.theta[:size], self.attempt.even_correction)
        # A nuisance parameter that has gone to a boundary starts again: the loss is too flat there to lead it back.
        informed = scales(gene, 1 / jnp.diagonal(found.inverse))[size:] > 0.02 * fits.unit
        return jnp.append(guess, jnp.where(informed, found.theta[size:], gene.loss.nuisance_start(guess.dtype)))

    def _in_closed_form(self, regression: Regression, equations: NormalEquations, gene: Gene) -> _Solved:
        """The same for squared loss, from its normal equations."""
        design, y, weights = self.design, gene.y, regression.weights
        weighted = weights * y if self.spec.weighted else y  # y is 0 already where it is missing
        uncorrected = closed_form.uncorrected_fits(design, regression, y, weighted)
        root = equations.root(uncorrected.null, y, weighted, self._scored)

        def summed_score(stencil: Stencil) -> jax.Array:
            moments = Moments.of(design, stencil, self._classical)
            others = NormalEquations.of(design, stencil, moments, weights, self._classical)
            return others.summed_score(uncorrected.null, weighted, root.theta)

        return _Solved(uncorrected._replace(parameter=gene.parameter), root, summed_score, jnp.zeros(0, y.dtype))

    def _inference(self, regression: Regression) -> Callable[[_Solved], GeneFit[jax.Array]]:
        """The function that turns a root and the uncorrected fits into errors and a test."""
        spec, design, rows, weights = self.spec, self.design, self.design.waves.rows, regression.weights
        unevenness = self._time_scores.unevenness(weights) if self._time_scores else None

        def infer(solved: _Solved) -> GeneFit[jax.Array]:
            fits, root, people = solved.uncorrected, solved.root, solved.uncorrected.baselines
            if self._time_scores and unevenness is not None:
                root = root._replace(scores=self._time_scores.errors(root, fits, unevenness))
            if people:
                units = small_sample.of_baselines(people, rows)
            else:  # a value's leverage follows its information, as a large count's does
                own = Regression.of(design, fits.information, regression.n) if spec.loss.bends else regression
                units = small_sample.of_samples(design.matrix, own.weights, own.inverse, own.precision, rows)
            evidence = no_rhythm_test(fits, design, spec.loss.bends)
            curvature, noise = fits.information.sum() / regression.n, evidence.noise if people else fits.pearson_noise
            meat = meat_of(design, root.scores, units.leverage)
            common, kept = None, max(spec.joint, design.waves.curve.stop)
            if spec.joint and people:
                of_noise, of_baselines = self._components(solved, slice(kept))[0]
                common = CommonNoise(of_noise, noise, of_baselines)
            elif spec.joint:
                common = CommonNoise.of_samples(design, kept, root, meat, fits, self._moments.mean, units.leverage)
            equal = None if spec.keep is Keep.COLUMNS else EqualNoise.of(design, root.bread * curvature, noise)
            if equal and people:
                parts, loadings = self._components(solved, design.waves.curve)
                equal = equal._replace(components=parts, loadings=loadings if spec.keep is Keep.INFLUENCE else None)
            derivatives = score_derivatives(self.attempt, solved.summed_score, root.theta)
            return GeneFit(
                theta=apply(design.to_user, root.theta[: design.size]),
                nuisance=root.theta[design.size :],
                errors=errors_of(design, root, meat, units, people, derivatives, kept),
                published=published_statistic(design, root),
                naive=Naive(apply(design.to_user, fits.naive), fits.parameter, evidence, fits.status),
                equal_noise=equal,
                influence=influence_of(design, root, units) if spec.keep is Keep.INFLUENCE else None,
                common_noise=common,
                restart=solved.restart,
                n=regression.n,
                status=earliest(fits.status, root.status),
            )

        return infer

    def _components(self, solved: _Solved, rows: slice) -> tuple[Components[jax.Array], jax.Array]:
        """Those of these corrected coefficients, as the user sees them, and people's loadings."""
        design, fits, corrected = self.design, solved.uncorrected, self._moments.mean
        assert design.people is not None and fits.baselines is not None
        bread = apply(design.to_user[rows], solved.root.bread[: design.size, : design.size])
        sums = gram(corrected, fits.information), design.people.totals(corrected, fits.information)
        return components_of(bread, *sums, fits.baselines.shrinkage, fits.null.regression.n)


def own_weights(spec: KernelSpec, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A gene's weights and its number of values. A missing value has the weight 0, and the others get a mean of 1."""
    n = (weights > 0).sum(dtype=weights.dtype)
    return weights * n / jnp.where(n > 0, weights.sum(), 1.0) if spec.weighted else weights, n


def gene_loss(spec: KernelSpec, design: Design, gene: Gene, weights: jax.Array) -> GeneLoss:
    """A missing value is filled with another, since the loss need not be finite at 0."""
    other = gene.y[0] if spec.complete else jnp.where(weights > 0, gene.y, -jnp.inf).max()
    return GeneLoss(spec.loss, design, jnp.where(weights > 0, gene.y, other), weights, gene.parameter, spec.weighted)


def score_derivatives(attempt: Attempt, summed_score: Callable[[Stencil], jax.Array], theta: jax.Array) -> jax.Array:
    """The derivative of the summed score along each direction of the offset's error, or zeros if it has none."""
    stencil, error = attempt.stencil, attempt.offset_error

    def score_at(weights: jax.Array) -> jax.Array:
        return summed_score(stencil._replace(weights=weights))

    def along(change: jax.Array) -> jax.Array:
        return jax.jvp(score_at, (stencil.weights,), (change,))[1]

    none = jnp.zeros((len(error.of_weights), len(theta)), theta.dtype)
    if error.present is None:
        return none
    return jax.lax.cond(error.present, lambda: jax.vmap(along)(error.of_weights), lambda: none)
