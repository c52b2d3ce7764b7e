"""One gene, from its values to its fit: the solver or an accelerator, and then the one inference."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.accelerators import closed_form
from jaxcs.accelerators.closed_form import NormalEquations
from jaxcs.accelerators.pooling import Pooled, pooled_objective
from jaxcs.accelerators.replicates import ReplicatedBerkson
from jaxcs.core.linalg import apply, earliest
from jaxcs.core.sums import gram
from jaxcs.inference import small_sample
from jaxcs.inference.common_noise import CommonNoise
from jaxcs.inference.components import Components, components_of
from jaxcs.inference.errors import EqualNoise, errors_of, influence_of, published_statistic
from jaxcs.inference.meat import meat_of
from jaxcs.kernels.arrays import Attempt, Gene, GeneFit, Keep, KernelSpec, Naive, Verdict
from jaxcs.kernels.shared import Shared, Weighing, counted, regression_of
from jaxcs.model.design import Design
from jaxcs.model.regression import LeastSquares, Regression
from jaxcs.solver.gene_loss import GeneLoss
from jaxcs.solver.minimisers import Root
from jaxcs.solver.objectives import OBJECTIVES, SumOver
from jaxcs.solver.search import Limits, Search
from jaxcs.solver.stages import Reached, fit_stages
from jaxcs.solver.uncorrected import Uncorrected
from jaxcs.solver.without_rhythm import WithoutRhythm
from jaxcs.stencil.moments import Moments
from jaxcs.stencil.shifts import Stencil


class _Solved(NamedTuple):
    uncorrected: Uncorrected
    verdict: Verdict
    root: Root
    summed_score: Callable[[Stencil], jax.Array]  # at the root, on any stencil
    restart: jax.Array


class Kernel:
    """It fits one gene's cosinor."""

    def __init__(self, spec: KernelSpec, design: Design, attempt: Attempt, shared: Shared) -> None:
        self.spec, self.design, self.attempt, self._shared = spec, design, attempt, shared
        leading = design.waves.modifiers and not design.people and not spec.loss.nuisance
        self._scored = slice(design.waves.changes.start if leading else None)  # see meat.py

    def fitted(self, gene: Gene, weights: jax.Array | None) -> GeneFit[jax.Array]:
        """A complete gene has no ``weights`` of its own."""
        shared = self._shared
        own = shared.complete if weights is None else shared.weighing(self.spec, self.design, self.attempt, weights)
        assert own is not None
        if own.equations:
            return self._inferred(own, self._in_closed_form(own.regression, own.equations, gene))
        return self._inferred(own, self._by_solver(own.regression, gene))

    def _by_solver(self, regression: Regression, gene: Gene) -> _Solved:
        """From the uncorrected fits to the root of the corrected score."""
        spec, attempt, loss = self.spec, self.attempt, gene_loss(self.spec, self.design, gene, regression.weights)
        objective = check = OBJECTIVES[spec.sum_over]
        halfway = attempt.halfway
        if pools := self._shared.pools:  # here it is the nodes that lie half a step on
            objective, check = (functools.partial(pooled_objective, spec.sum_over, Pooled.of(loss, it)) for it in pools)
            halfway = attempt.stencil
        elif self._shared.replicates:
            objective = check = functools.partial(ReplicatedBerkson, self._shared.replicates)

        reached, verdict = gene.reached, gene.verdict
        assert reached and verdict
        uncorrected, loss = (
            Uncorrected.of(loss, reached, regression, verdict.spread),
            reached.fit(loss, "best").gene.by_draw,
        )
        limits = attempt.limits.unless_failed(verdict.status)
        guess = jnp.append(self.design.waves.turned(uncorrected.best, attempt.even_correction), reached.nuisance)
        start = jnp.where(jnp.isfinite(gene.start).all(), gene.start, guess)
        search = Search(objective(loss, attempt.stencil), limits, reached.unit, spec.solver)
        root, restart = search.root(start, check(loss, halfway))
        root = root._replace(scores=self.design.by_person(root.scores[self._scored]))

        def summed_score(stencil: Stencil) -> jax.Array:
            return objective(loss, stencil).totals(root.theta).gradient

        return _Solved(uncorrected, verdict, root, summed_score, restart)

    def _in_closed_form(self, regression: Regression, equations: NormalEquations, gene: Gene) -> _Solved:
        """The same for squared loss, from its normal equations."""
        design, y, weights = self.design, gene.y, regression.weights
        weighted = weights * y if self.spec.weighted else y  # y is 0 already where it is missing
        fit = LeastSquares.of(design, regression, y, weighted)
        verdict = Verdict.of(closed_form.without_rhythm(design, fit), design, self.spec.loss)
        root = equations.root(fit, y, weighted, self._scored)

        def summed_score(stencil: Stencil) -> jax.Array:
            squares = self.spec.sum_over is SumOver.LOSS
            others = NormalEquations.of(design, stencil, Moments.of(design, stencil, squares), weights, squares)
            return others.summed_score(fit, weighted, root.theta)

        uncorrected = closed_form.uncorrected(design, fit, weighted, gene.parameter)
        return _Solved(uncorrected, verdict, root, summed_score, jnp.zeros(0, y.dtype))

    def _inferred(self, own: Weighing, solved: _Solved) -> GeneFit[jax.Array]:
        """Errors, from a root and the uncorrected fits."""
        spec, design, shared, regression = self.spec, self.design, self._shared, own.regression
        fits, root, people = solved.uncorrected, solved.root, solved.uncorrected.baselines
        if shared.time_scores and own.unevenness is not None:
            root = root._replace(scores=shared.time_scores.errors(root, fits, own.unevenness))
        if people:
            units = small_sample.of_baselines(people, design.waves.rows)
        elif own.units:
            units = own.units
        else:  # a value's leverage follows its information, as a large count's does
            units = small_sample.of_regression(design, Regression.of(design, fits.information, regression.n))
        evidence, status, _ = solved.verdict
        curvature, noise = fits.information.sum() / regression.n, evidence.noise if people else fits.pearson_noise
        meat = meat_of(design, root.scores, units.leverage)
        common, kept = None, max(spec.joint, design.waves.curve.stop)
        if spec.joint and people:
            of_noise, of_baselines = self._components(solved, regression.n, slice(kept))[0]
            common = CommonNoise(of_noise, noise, of_baselines)
        elif spec.joint:
            common = CommonNoise.of_samples(design, kept, root, meat, fits, shared.moments.mean, units.leverage)
        equal = None if spec.keep is Keep.COLUMNS else EqualNoise.of(design, root.bread * curvature, noise)
        if equal and people:
            parts, loadings = self._components(solved, regression.n, design.waves.curve)
            equal = equal._replace(components=parts, loadings=loadings if spec.keep is Keep.INFLUENCE else None)
        derivatives = score_derivatives(self.attempt, solved.summed_score, root.theta)
        inverted = own.equations.inverted if own.equations else None
        return GeneFit(
            theta=apply(design.to_user, root.theta[: design.size]),
            nuisance=root.theta[design.size :],
            errors=errors_of(design, root, meat, units, people, derivatives, kept),
            published=published_statistic(design, root, inverted.precision if inverted else None),
            naive=Naive(apply(design.to_user, fits.naive), fits.parameter, evidence, status),
            equal_noise=equal,
            influence=influence_of(design, root, units) if spec.keep is Keep.INFLUENCE else None,
            common_noise=common,
            restart=solved.restart,
            n=regression.n,
            status=earliest(status, root.status),
        )

    def _components(self, solved: _Solved, n: jax.Array, rows: slice) -> tuple[Components[jax.Array], jax.Array]:
        """Those of these corrected coefficients, as the user sees them, and people's loadings."""
        design, fits, corrected = self.design, solved.uncorrected, self._shared.moments.mean
        assert design.people is not None and fits.baselines is not None
        bread = apply(design.to_user[rows], solved.root.bread[: design.size, : design.size])
        sums = gram(corrected, fits.information), design.people.totals(corrected, fits.information)
        return components_of(bread, *sums, fits.baselines.shrinkage, n)


def started(spec: KernelSpec, design: Design, limits: Limits, gene: Gene, weights: jax.Array | None) -> Reached:
    """The solver's uncorrected fits."""
    weights, n = counted(spec, design.weights if weights is None else weights)
    return fit_stages(gene_loss(spec, design, gene, weights), n, gene.shift, limits)


def tested(spec: KernelSpec, design: Design, complete: Regression, gene: Gene, weights: jax.Array | None) -> Verdict:
    """The test of the solver's uncorrected fits. ``complete`` serves a gene that has no ``weights`` of its own."""
    assert gene.reached
    regression = complete if weights is None else regression_of(spec, design, weights)
    fits = WithoutRhythm.of(gene_loss(spec, design, gene, regression.weights), gene.reached, regression)
    return Verdict.of(fits, design, spec.loss)


def gene_loss(spec: KernelSpec, design: Design, gene: Gene, weights: jax.Array) -> GeneLoss:
    """A missing value is filled with another, since the loss need not be finite at 0."""
    other = gene.y[0] if spec.complete else jnp.where(weights > 0, gene.y, -jnp.inf).max()
    return GeneLoss(spec.loss, design, jnp.where(weights > 0, gene.y, other), weights, gene.parameter, spec.weighted)


def score_derivatives(attempt: Attempt, summed_score: Callable[[Stencil], jax.Array], theta: jax.Array) -> jax.Array:
    """The derivative of the summed score along each direction of the offset's error."""
    stencil, error = attempt.stencil, attempt.offset_error

    def score_at(weights: jax.Array) -> jax.Array:
        return summed_score(stencil._replace(weights=weights))

    def along(change: jax.Array) -> jax.Array:
        return jax.jvp(score_at, (stencil.weights,), (change,))[1]

    if not len(error.of_weights):  # differentiating is a fifth of the compiling
        return jnp.zeros((0, len(theta)), theta.dtype)
    return jax.vmap(along)(error.of_weights)
