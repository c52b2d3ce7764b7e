"""The compiled part of ``solve``: one gene's root and its sandwich, mapped over genes."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxcs.core import minimisers, redundancy
from jaxcs.core.compiling import QUICK_TO_COMPILE, jit_to_keep
from jaxcs.core.frozen import Frozen
from jaxcs.core.linalg import first_fault, invert_any_scale, invert_unsymmetric
from jaxcs.core.minimisers import NEWTON, Point, Solver, Tolerance, Totals
from jaxcs.core.sample_loss import projected, with_direction
from jaxcs.core.sandwich import by_unit, meat_of, sandwich, squared_inflation
from jaxcs.core.series import Correction, CycleSum, Differences
from jaxcs.core.solve_inputs import Inputs
from jaxcs.core.status import Status
from jaxcs.support.arrays import Number, PyTree, is_traced

Answer = TypeVar("Answer")

# Genes are vmapped in batches of about this many evaluations of the loss. A batch waits for its slowest gene, so
# a CPU gets small ones. A GPU needs large ones to be busy, and there this bounds the memory.
_CPU_BATCH, _GPU_BATCH = 2**16, 2**22


class Target(NamedTuple):
    """What is solved, and so what is compiled for."""

    function: Frozen
    equation: bool  # whether it is the score itself, and not a loss


class Root(NamedTuple):
    """Theta is flat here."""

    theta: jax.Array  # where the solver stopped
    covariance: jax.Array
    bread: jax.Array
    status: jax.Array
    steps: jax.Array


class _Gene:
    """One gene's corrected loss and score, as functions of the flat theta."""

    def __init__(self, target: Target, correction: Correction | Differences, inputs: Inputs) -> None:
        theta0, x, y, _ = inputs.unpacked()
        self.target, self.correction, self.inputs = target, correction, inputs
        self.start, self.unravel = ravel_pytree(theta0)
        self.present = ~jnp.isnan(x) & ~jnp.isnan(y)
        # A missing sample stands in for a present one, with weight 0, so that no NaN reaches a gradient.
        self._stand_ins = jnp.where(self.present, jnp.arange(len(y)), self.present.argmax())
        # Under jit, so that the nested derivatives are traced once.
        self._sample_loss = jax.jit(lambda *given: correction.terms(*self._in_time(*given)).sum())
        self.scores, self.derivatives = jax.jit(self._scores), jax.jit(self._derivatives)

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

    def too_sharp(self, theta: jax.Array) -> jax.Array:
        """Whether the points of the cycle are near the limit of what they resolve."""
        if not isinstance(correction := self.correction, CycleSum):
            return jnp.bool_(False)
        return self._over_samples(lambda *given: correction.relative_error(*self._in_time(*given)), theta).max() > 0.5


def _search(gene: _Gene, start: jax.Array, solver: Solver, max_steps: Number) -> minimisers.Outcome:
    # In standard errors. One more Newton step follows, which about squares the error.
    fraction = (1e-6 if solver is NEWTON else 1e-3) if start.dtype == jnp.float64 else 1e-2
    equation = gene.target.equation
    if equation:  # with no loss to lower, the equations' summed squares serve, each on the scale of its start
        sizes = jnp.linalg.norm(gene.scores(start)[1], axis=1)
        weights = 1 / jnp.where(sizes > 0, sizes, 1.0)

    def misfit(scores: jax.Array) -> jax.Array:
        return ((weights * scores.sum(axis=1)) ** 2).sum() / 2

    def assess(theta: jax.Array) -> Point:
        values, scores, hessians = gene.derivatives(theta)
        score, hessian = scores.sum(axis=1), hessians.sum(axis=0)
        if equation:
            inverse, curvature = invert_unsymmetric(weights[:, None] * hessian)
            inverse, scale = inverse * weights[None], jnp.linalg.norm(weights[:, None] * hessian, axis=0)
            totals = Totals(misfit(scores), misfit(scores), score, hessian)
        else:
            (inverse, curvature), scale = invert_any_scale(hessian), jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
            totals = Totals(values.sum(), jnp.abs(values).sum(), score, hessian)
        errors = jnp.linalg.norm(inverse @ scores, axis=1)
        magnitude = jnp.linalg.norm(theta * scale) / jnp.where(scale > 0, scale, jnp.inf)
        point = Point.of(totals, inverse, curvature, Tolerance(fraction * errors, magnitude))
        point = point._replace(kept=(scores, hessians))
        if solver is not NEWTON and not equation:  # where the Hessian is positive definite, Newton's test stands
            point = point._replace(rank=jnp.where(curvature == Status.OK, jnp.inf, redundancy.noise_if_root(scores)))
        return point._replace(gradient=(weights**2 * score) @ hessian) if equation else point

    kept = jax.tree.map(jnp.zeros_like, gene.derivatives.eval_shape(start)[1:])
    if solver is NEWTON:
        return minimisers.newton(assess, start, max_steps, kept=kept)

    def objective(theta: PyTree) -> jax.Array:
        flat = ravel_pytree(theta)[0]
        return misfit(gene.scores(flat)[1]) / gene.present.sum() if equation else gene.mean_loss(flat)

    outcome = minimisers.descend(
        assess, start, max_steps, solver=solver, objective=objective, unravel=gene.unravel, kept=kept
    )
    if equation:
        return outcome
    times = gene.inputs.unpacked()[1]
    wild = redundancy.is_worse_than_flat(functools.partial(gene.plain_losses, outcome.best), times)
    return redundancy.judged_by_score(outcome, start, lambda theta: gene.scores(theta)[1], wild)


class _Found(NamedTuple):
    theta: jax.Array
    status: jax.Array
    steps: jax.Array
    scores: jax.Array
    hessians: jax.Array


def _found(gene: _Gene, solver: Solver, max_steps: Number) -> _Found:
    """A second search, of no steps, gives the derivatives at the root. So they are compiled only once."""

    def search(start: jax.Array, max_steps: jax.Array) -> tuple[jax.Array, minimisers.Outcome]:
        return (outcome := _search(gene, start, solver, max_steps)).theta, outcome

    both = jax.lax.scan(search, gene.start, jnp.array([max_steps, 0]))[1]
    return _Found(both.theta[0], both.status[0], both.steps[0], *(part[1] for part in both.kept))


def _found_differentiably(gene: _Gene, solver: Solver, max_steps: Number) -> _Found:
    """Gradients of the solution come from the implicit function theorem, not from the solver's steps."""

    def search(_: object, start: jax.Array) -> tuple[jax.Array, jax.Array]:
        outcome = _search(gene, start, solver, max_steps)
        return outcome.theta, jnp.stack([outcome.status, outcome.steps]).astype(start.dtype)

    theta, (status, steps) = jax.lax.custom_root(
        lambda theta: gene.scores(theta)[1].sum(axis=1),
        gene.start,
        search,
        lambda linear, target: jnp.linalg.solve(jax.jacfwd(linear)(target), target),
        has_aux=True,
    )
    return _Found(theta, status, steps, *gene.derivatives(theta)[1:])


def _root(gene: _Gene, solver: Solver, max_steps: Number, differentiable: bool) -> Root:
    theta, status, steps, scores, hessians = (_found_differentiably if differentiable else _found)(
        gene, solver, max_steps
    )
    bread, people = _inverse(hessians.sum(axis=0)), gene.inputs.people
    units, leverage = (by_unit(1.0 * gene.present, people) > 0).sum(), jnp.zeros(1)
    if people:
        leverage = jnp.einsum("ab,uba->u", bread, hessians) / len(theta)
    covariance = sandwich(bread, meat_of(by_unit(scores, people), jnp.sqrt(squared_inflation(leverage))[None]))
    status = first_fault(
        (units == 0, Status.NO_DATA),
        ((status == Status.NOT_FINITE) & gene.too_sharp(jax.lax.stop_gradient(theta)), Status.UNRESOLVED),
        (status != Status.OK, status),
        ((units < 2) & (people is not None), Status.TOO_FEW_PEOPLE),
        (~jnp.isfinite(covariance).all(), Status.NOT_FINITE),
    )
    return Root(theta, jnp.where(status == Status.OK, covariance, jnp.nan), bread, status, steps.astype(jnp.int32))


def _inverse(matrix: jax.Array) -> jax.Array:
    """Unlike the solver's, it can be differentiated. Scaling first keeps the digits of parameters in any units."""
    rows = jax.lax.stop_gradient(jnp.sqrt(jnp.abs(matrix).max(axis=1, keepdims=True)))
    columns = jax.lax.stop_gradient(jnp.abs(matrix / rows).max(axis=0, keepdims=True))
    return jnp.linalg.inv(matrix / rows / columns) / columns.T / rows.T


def _over_genes(
    function: Callable[[Inputs, jax.Array | None], Answer],
    correction: Correction | Differences,
    inputs: Inputs,
    theta: jax.Array | None = None,
) -> Answer:
    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
        if len(inputs.shape) == 1:
            return function(inputs, theta)
        genes, samples = inputs.shape
        evaluations = samples * (correction.weights.shape[-1] if isinstance(correction, CycleSum) else 8)
        batches = -(-genes * evaluations // (_CPU_BATCH if jax.default_backend() == "cpu" else _GPU_BATCH))
        size = -(-genes // batches)
        padded = jnp.minimum(jnp.arange(-(-genes // size) * size), genes - 1).reshape(-1, size)
        one = jax.vmap(lambda gene: function(inputs.genes(gene), None if theta is None else theta[gene]))
        return jax.tree.map(lambda leaf: leaf.reshape(padded.size, *leaf.shape[2:])[:genes], jax.lax.map(one, padded))


def _roots(
    target: Target, solver: Solver, differentiable: bool, correction: Correction, inputs: Inputs, max_steps: Number
) -> Root:
    def of_gene(own: Inputs, _: object) -> Root:
        return _root(_Gene(target, correction, own), solver, max_steps, differentiable)

    return _over_genes(of_gene, correction, inputs)


def _scores_at(
    target: Target, summed: bool, correction: Correction | Differences, inputs: Inputs, theta: jax.Array
) -> jax.Array:
    """Genes × samples × parameters, or their sum over samples, in which a NaN counts for nothing."""

    def of_gene(own: Inputs, theta: jax.Array | None) -> jax.Array:
        scores = _Gene(target, correction, own).scores(theta)[1].T
        return jnp.nansum(scores, axis=0) if summed else scores

    return _over_genes(of_gene, correction, inputs, theta)


# A call that is not inside the user's jit, grad or vmap can be compiled far sooner.
_ROOTS_INSIDE, _ROOTS_ALONE = jax.jit(_roots, static_argnums=(0, 1, 2)), jit_to_keep(3, QUICK_TO_COMPILE)(_roots)
_SCORES_INSIDE, _SCORES_ALONE = jax.jit(_scores_at, static_argnums=(0, 1)), jit_to_keep(2, QUICK_TO_COMPILE)(_scores_at)


def _is_transformed(target: Target, *given: PyTree) -> bool:
    """Under jit, even an array that is made from a constant is traced."""
    return is_traced((given, target.function.traced.consts, jax.device_put(0)))


def roots(target: Target, solver: Solver, correction: Correction, inputs: Inputs, max_steps: Number) -> Root:
    if _is_transformed(target, correction, inputs, max_steps):
        return _ROOTS_INSIDE(target, solver, True, correction, inputs, max_steps)
    return _ROOTS_ALONE(target, solver, False, correction, inputs, max_steps)


def scores_at(
    target: Target, summed: bool, correction: Correction | Differences, inputs: Inputs, theta: jax.Array
) -> jax.Array:
    if _is_transformed(target, correction, inputs, theta):
        return _SCORES_INSIDE(target, summed, correction, inputs, theta)
    return _SCORES_ALONE(target, summed, correction, inputs, theta)
