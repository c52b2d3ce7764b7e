"""A user's ``loss(theta, x, y)`` as a problem for the solver. This is what ``solve`` runs for one gene."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxcs.core.frozen import Frozen
from jaxcs.core.linalg import invert_any_scale
from jaxcs.core.status import Status
from jaxcs.solver import redundancy
from jaxcs.solver.minimisers import NEWTON, Outcome, Point, Problem, Root, Solver, Tolerance, Totals, minimise
from jaxcs.solver.solve_inputs import Inputs
from jaxcs.stencil.quadrature import Quadrature
from jaxcs.stencil.sample_loss import projected, with_direction
from jaxcs.stencil.series import Correction, CycleSum, Differences
from jaxcs.support.arrays import Number, PyTree

Answer = TypeVar("Answer")


class Target(NamedTuple):
    """What is solved, and so what is compiled for."""

    function: Frozen
    equation: bool  # whether it is the score itself, and not a loss


class GeneEquation:
    """One gene's corrected loss and score, as functions of the flat theta."""

    def __init__(self, target: Target, correction: Correction | Differences, inputs: Inputs) -> None:
        theta0, x, y, _ = inputs.unpacked()
        self.target, self.correction, self.inputs = target, correction, inputs
        self.start, self.unravel = ravel_pytree(theta0)
        self.present = ~jnp.isnan(x) & ~jnp.isnan(y)
        # A missing sample stands in for a present one, with weight 0, so that no NaN reaches a gradient.
        self._stand_ins = jnp.where(self.present, jnp.arange(len(y)), self.present.argmax())
        # Under jit, so that the nested derivatives are traced once.
        self._sample_loss = jax.jit(self._summed_terms)
        self.scores, self.derivatives = jax.jit(self._scores), jax.jit(self._derivatives)

    def differentiable_if(self, wanted: jax.Array | bool) -> "GeneEquation":
        """The same equation, through which no derivative passes unless it is wanted: not even a NaN."""

        def gated(leaf: jax.Array) -> jax.Array:
            if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
                return leaf
            return (
                jax.lax.stop_gradient(leaf) if wanted is False else jnp.where(wanted, leaf, jax.lax.stop_gradient(leaf))
            )

        inputs = dataclasses.replace(self.inputs, leaves=jax.tree.map(gated, self.inputs.leaves))
        target = self.target._replace(function=self.target.function.closed_over(gated))
        return type(self)(target, jax.tree.map(gated, self.correction), inputs)

    def _summed_terms(self, direction: jax.Array, theta: jax.Array, sample: jax.Array) -> jax.Array:
        assert not isinstance(self.correction, Quadrature)
        return self.correction.of_sample(sample).terms(*self._in_time(direction, theta, sample)).sum()

    def _in_time(
        self, direction: jax.Array, theta: jax.Array, sample: jax.Array
    ) -> tuple[Callable[[jax.Array], jax.Array], jax.Array]:
        """The sample's loss as a function of time, and its recorded time."""
        _, x, y, args = self.inputs.sample(sample)
        if self.target.equation:
            return lambda time: projected(self.target.function)((direction, self.unravel(theta)), time, y, *args), x
        return lambda time: self.target.function(self.unravel(theta), time, y, *args), x

    def _over_samples(self, function: Callable[..., Answer], theta: jax.Array) -> Answer:
        direction = jnp.asarray(with_direction(theta)[0], theta.dtype)
        return jax.vmap(function, (None, None, 0))(direction, theta, self._stand_ins)

    def _scores(self, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each sample's loss, and its score as parameters × samples."""
        both = jax.value_and_grad(self._sample_loss, argnums=0 if self.target.equation else 1)
        values, scores = self._over_samples(both, theta)
        return values * self.present, scores.T * self.present[None]

    def _derivatives(self, theta: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The same, then the derivative in theta of each person's summed score, or of everyone's."""

        def sums(theta: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            values, scores = self.scores(theta)
            people = self.inputs.people
            return (people.totals(scores) if people else scores.sum(axis=1, keepdims=True)).T, (values, scores)

        hessians, (values, scores) = jax.jacfwd(sums, has_aux=True)(theta)
        return values, scores, hessians

    def mean_loss(self, theta: jax.Array) -> jax.Array:
        return self._over_samples(self._sample_loss, theta) @ self.present / self.present.sum()

    def plain_losses(self, theta: jax.Array, time: jax.Array | None) -> jax.Array:
        """Each sample's loss with no correction: at the best guess of its time, or as if all were recorded at one."""
        assert not isinstance(correction := self.correction, Differences)

        def one(*given: jax.Array) -> jax.Array:
            loss_at, x = self._in_time(*given)
            return loss_at((x if time is None else time) - correction.mean_offset)

        return self._over_samples(one, theta) * self.present

    def unresolved(self, theta: jax.Array, status: jax.Array) -> jax.Array:
        """Whether the fit ended in NaN because the points of the cycle are near the limit of what they resolve."""
        if not isinstance(correction := self.correction, CycleSum):
            return jnp.bool_(False)
        errors = self._over_samples(lambda *given: correction.relative_error(*self._in_time(*given)), theta)
        return (status == Status.NOT_FINITE) & (errors.max() > 0.5)


class IntegratedEquation(GeneEquation):
    """Berkson error: a unit's loss is -log Σ_q w_q exp(-Σ loss(θ, x + s_q, y)), with the inner sum over its samples."""

    correction: Quadrature

    def _at_shifts(self, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each sample's loss and score at each shift: shifts × samples, and parameters × shifts × samples."""

        def one(direction: jax.Array, theta: jax.Array, sample: jax.Array) -> tuple[jax.Array, jax.Array]:
            def loss(theta: jax.Array, shift: jax.Array) -> jax.Array:
                loss_at, x = self._in_time(direction, theta, sample)
                return loss_at(x + shift)

            return jax.vmap(jax.value_and_grad(loss), (None, 0))(theta, self.correction.of_sample(sample).shifts)

        values, scores = self._over_samples(one, theta)
        return values.T * self.present, scores.T * self.present

    def _over_unit(self, values: jax.Array) -> jax.Array:
        """Each sample gets the total of its unit."""
        people = self.inputs.draws or self.inputs.people
        return people.totals(values)[..., people.of_sample] if people else values

    def _log_joint(self, values: jax.Array) -> jax.Array:
        return jnp.log(self.correction.weights)[:, None] - self._over_unit(values)

    def _scores(self, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each sample's share of its unit's loss, and its mean score under the posterior of the unit's shift."""
        values, scores = self._at_shifts(theta)
        logs, share = self._log_joint(values), self.present / jnp.maximum(self._over_unit(1.0 * self.present), 1)
        return -jax.nn.logsumexp(logs, axis=0) * share, (jax.nn.softmax(logs, axis=0) * scores).sum(axis=1)

    def mean_loss(self, theta: jax.Array) -> jax.Array:
        return self.scores(theta)[0].sum() / self.present.sum()

    def unresolved(self, theta: jax.Array, status: jax.Array) -> jax.Array:
        """The odd shifts and the even ones each make a rule of half as many, whose error is the fourth root of ours."""
        chances = jax.nn.softmax(self._log_joint(self._at_shifts(theta)[0]), axis=0)
        return jnp.abs(chances[::2].sum(axis=0) - chances[1::2].sum(axis=0)).max() > 0.2


def gene_equation(target: Target, correction: Correction | Differences, inputs: Inputs) -> GeneEquation:
    return (IntegratedEquation if isinstance(correction, Quadrature) else GeneEquation)(target, correction, inputs)


class _Search(Problem):
    """A step is negligible beside the standard errors. With no loss to lower, an equation's summed squares serve."""

    def __init__(self, gene: GeneEquation, start: jax.Array, solver: Solver) -> None:
        self.gene, self.solver, self.equation = gene, solver, gene.target.equation
        # One more Newton step follows, which about squares the error.
        self.fraction = (1e-6 if solver is NEWTON else 1e-3) if start.dtype == jnp.float64 else 1e-2
        if self.equation:  # each on the scale of its start
            sizes = jax.lax.stop_gradient(jnp.linalg.norm(gene.scores(start)[1], axis=1))
            self.weights = 1 / jnp.where(sizes > 0, sizes, 1.0)

    def _misfit(self, scores: jax.Array) -> jax.Array:
        return ((self.weights * scores.sum(axis=1)) ** 2).sum() / 2

    def assess(self, theta: jax.Array) -> Point:
        values, scores, hessians = self.gene.derivatives(theta)
        score, hessian = scores.sum(axis=1), hessians.sum(axis=0)
        if self.equation:
            inverse, curvature = invert_any_scale(self.weights[:, None] * hessian, symmetric=False)
            inverse, scale = inverse * self.weights[None], jnp.linalg.norm(self.weights[:, None] * hessian, axis=0)
            totals = Totals(self._misfit(scores), self._misfit(scores), score, hessian)
        else:
            inverse, curvature = invert_any_scale(hessian, symmetric=True)
            scale = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
            totals = Totals(values.sum(), jnp.abs(values).sum(), score, hessian)
        errors = jnp.linalg.norm(inverse @ scores, axis=1)
        magnitude = jnp.linalg.norm(theta * scale) / jnp.where(scale > 0, scale, jnp.inf)
        point = Point.of(totals, inverse, curvature, Tolerance(self.fraction * errors, magnitude))
        point = point._replace(kept=(scores, hessians))
        if self.equation:
            return point._replace(gradient=(self.weights**2 * score) @ hessian)
        if self.solver is NEWTON:
            return point
        # Where the Hessian is positive definite, Newton's test stands.
        return point._replace(rank=jnp.where(curvature == Status.OK, jnp.inf, redundancy.noise_if_root(scores)))

    def mean_loss(self, theta: jax.Array) -> jax.Array:
        if self.equation:
            return self._misfit(self.gene.scores(theta)[1]) / self.gene.present.sum()
        return self.gene.mean_loss(theta)

    def unravel(self, theta: jax.Array) -> PyTree:
        return self.gene.unravel(theta)

    def kept(self, theta: jax.Array) -> PyTree:
        return jax.tree.map(jnp.zeros_like, self.gene.derivatives.eval_shape(theta)[1:])


def _searched(gene: GeneEquation, start: jax.Array, solver: Solver, max_steps: Number) -> Outcome:
    outcome = minimise(_Search(gene, start, solver), start, solver, max_steps)
    if solver is NEWTON or gene.target.equation:
        return outcome
    wild = redundancy.is_worse_than_flat(functools.partial(gene.plain_losses, outcome.best), gene.inputs.unpacked()[1])
    return redundancy.judged_by_score(outcome, start, lambda theta: gene.scores(theta)[1], wild)


class Found(NamedTuple):
    root: Root
    hessians: jax.Array  # each person's, or one for everyone
    steps: jax.Array

    @classmethod
    def of(
        cls, gene: GeneEquation, theta: jax.Array, status: jax.Array, steps: jax.Array, there: Point | Outcome
    ) -> "Found":
        (scores, hessians), people = there.kept, gene.inputs.people
        return cls(Root(theta, there.inverse, people.totals(scores) if people else scores, status), hessians, steps)


def find_root(gene: GeneEquation, solver: Solver, max_steps: Number) -> Found:
    """A second search, of no steps, gives the derivatives at the root. So they are compiled only once."""

    def search(start: jax.Array, max_steps: jax.Array) -> tuple[jax.Array, Outcome]:
        return (outcome := _searched(gene, start, solver, max_steps)).theta, outcome

    both = jax.lax.scan(search, gene.start, jnp.array([max_steps, 0]))[1]
    first, second = (jax.tree.map(lambda leaf, at=at: leaf[at], both) for at in (0, 1))
    return Found.of(gene, first.theta, first.status, first.steps, second)


def find_root_differentiably(gene: GeneEquation, solver: Solver, max_steps: Number) -> Found:
    """Gradients of the solution come from the implicit function theorem, not from the solver's steps.

    A gene that fails passes none on. They would be NaN, and spoil those of all that it shares with other genes.
    """
    fixed = gene.differentiable_if(False)
    outcome = _searched(fixed, fixed.start, solver, max_steps)
    found = (outcome.status == Status.OK) | (outcome.status == Status.UNIDENTIFIED)
    gene = gene.differentiable_if(found & jnp.isfinite(jnp.square(outcome.kept[0]).sum()))  # or the meat overflows
    theta = jax.lax.custom_root(
        lambda theta: gene.scores(theta)[1].sum(axis=1),
        outcome.theta,
        lambda _, theta: theta,
        lambda linear, target: jnp.linalg.solve(jax.jacfwd(linear)(target), target),
    )
    return Found.of(gene, theta, outcome.status, outcome.steps, _Search(gene, gene.start, NEWTON).assess(theta))
