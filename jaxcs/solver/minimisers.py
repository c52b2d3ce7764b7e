"""The one solver of ``fit`` and ``solve``: safeguarded Newton steps, or an optax loop. Both run under vmap."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum, auto
from typing import Final, Literal, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxcs.core.compiling import stored
from jaxcs.core.linalg import apply, first_fault
from jaxcs.core.status import Status
from jaxcs.support.arrays import Number, PyTree, own_rules
from jaxcs.support.messages import first_line

NEWTON_STEPS = 100
OPTAX_STEPS = 10_000
_STEPS_BETWEEN_CHECKS = 10
# Steps that lead outwards without getting shorter, this many times in a row, mark a runaway.
_RUNAWAY_STREAK = 10


class Optimiser(Protocol):
    """An optax optimiser. optax itself is imported only when one is used."""

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def update(self) -> Callable[..., PyTree]: ...


class _Newton(Enum):
    NEWTON = auto()


NEWTON: Final = _Newton.NEWTON
Solver: TypeAlias = _Newton | Optimiser
SolverLike: TypeAlias = Literal["newton"] | Optimiser


class Totals(NamedTuple):
    """The corrected loss and its derivatives in theta, summed over samples."""

    value: jax.Array
    size: jax.Array  # of the value's parts, which sets its rounding error
    gradient: jax.Array
    hessian: jax.Array
    bend: jax.Array | None = None  # what a curve's own second derivatives add to that Hessian

    def only(self, free: jax.Array) -> "Totals":
        """The totals whose Newton step leaves the parameters as they are where ``free`` is 0."""
        hessian = self.hessian * free * free[:, None] + jnp.diag(1 - free) * jnp.abs(self.hessian[0, 0])
        return self._replace(gradient=self.gradient * free, hessian=hessian)


class Tolerance(NamedTuple):
    """The test of convergence, for ``fit`` and ``solve`` alike: whether a change of theta is negligible."""

    allowed: jax.Array  # a small part of the noise, so that the test depends on no unit
    magnitude: jax.Array  # of theta. Without noise, its precision is the limit.

    def admits(self, change: jax.Array) -> jax.Array:
        return (jnp.abs(change) <= jnp.maximum(self.allowed, 64 * jnp.finfo(change.dtype).eps * self.magnitude)).all()


class Point(NamedTuple):
    """What a minimiser needs to know at one value of theta."""

    value: jax.Array
    rounding: jax.Array  # changes of the value below this mean nothing
    gradient: jax.Array
    inverse: jax.Array  # of the Hessian, made positive definite
    curvature: jax.Array  # a Status: whether the Hessian was positive definite already
    step: jax.Array  # Newton's
    length: jax.Array  # of that step in each parameter, by which a runaway shows
    settled: jax.Array  # whether that step is negligible
    rank: jax.Array  # by a measure that needs no Hessian; optax remembers the theta with the least
    kept: PyTree = None  # whatever else the caller wants of the last point

    @classmethod
    def of(cls, totals: Totals, inverse: jax.Array, curvature: jax.Array, tolerance: Tolerance) -> "Point":
        step, rounding = -apply(inverse, totals.gradient), jnp.sqrt(jnp.finfo(totals.size.dtype).eps) * totals.size
        settled, rank = tolerance.admits(step), jnp.zeros_like(rounding)
        return cls(totals.value, rounding, totals.gradient, inverse, curvature, step, abs(step), settled, rank)

    @property
    def finite(self) -> jax.Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.step).all()


class Outcome(NamedTuple):
    theta: jax.Array  # the last value reached, after one more Newton step if it converged
    inverse: jax.Array
    status: jax.Array
    steps: jax.Array
    best: jax.Array  # the theta of least rank on the way
    least_rank: jax.Array
    kept: PyTree


class Root(NamedTuple):
    """All that inference takes from a solver or an accelerator. Theta is flat, and scores are gradients of the loss."""

    theta: jax.Array
    bread: jax.Array  # the inverse of the summed score's derivative
    scores: jax.Array  # theta × units
    status: jax.Array


class Problem(ABC):
    """One gene's corrected loss, as the solver sees it."""

    radius: float = jnp.inf  # no Newton step is longer in any coordinate
    patience: float = jnp.inf  # a runaway stops after so many steps

    @abstractmethod
    def assess(self, theta: jax.Array) -> Point: ...

    @abstractmethod
    def mean_loss(self, theta: jax.Array) -> jax.Array:
        """What an optax optimiser lowers."""

    def unravel(self, theta: jax.Array) -> PyTree:
        """Theta in the shape that an optax optimiser is to see."""
        return theta

    def kept(self, theta: jax.Array) -> PyTree:
        """Zeros in the shape of what a Point keeps."""
        return None


def minimise(problem: Problem, start: jax.Array, solver: Solver, max_steps: Number) -> Outcome:
    return _newton(problem, start, max_steps) if solver is NEWTON else _descend(problem, start, solver, max_steps)


class _Path(NamedTuple):
    theta: jax.Array
    point: Point
    steps: jax.Array
    streak: jax.Array  # by parameter
    longest_streak: jax.Array

    def moved(self, theta: jax.Array, point: Point, steps: Number, shrinkage: float) -> "_Path":
        outwards = (abs(theta) > abs(self.theta)) & (point.length >= shrinkage * self.point.length)
        streak = jnp.where(outwards, self.streak + 1, 0)
        return _Path(theta, point, self.steps + steps, streak, jnp.maximum(streak.max(), self.longest_streak))

    def unfinished(self, max_steps: Number) -> jax.Array:
        return (self.steps < max_steps) & self.point.finite & ~self.point.settled

    def outcome(self, blocked: jax.Array | bool = False) -> Outcome:
        point = self.point
        # Far along a runaway the loss is so flat that any step looks negligible.
        converged = (
            point.finite & point.settled & (point.curvature == Status.OK) & (self.streak.max() < _RUNAWAY_STREAK)
        )
        status = first_fault(
            (converged, Status.OK),
            (self.longest_streak >= _RUNAWAY_STREAK, Status.RUNAWAY),
            (~point.finite | blocked, Status.NOT_FINITE),
            (point.settled, point.curvature),
            (~point.settled, Status.TOO_MANY_STEPS),
        )
        theta = jnp.where(converged, self.theta + point.step, self.theta)
        return Outcome(theta, point.inverse, status, self.steps, theta, point.rank, point.kept)


class _Search(NamedTuple):
    path: _Path
    fraction: jax.Array  # of the Newton step, to try next
    blocked: jax.Array  # whether a longer step led to NaN
    going: jax.Array


def _before_start(theta: jax.Array, kept: PyTree) -> _Path:
    """A path whose first move is to theta itself, so that the loss is compiled once, inside the loop."""
    zero, count = jnp.zeros((), theta.dtype), jnp.int32(0)
    point = Point(
        zero, zero, 0 * theta, jnp.outer(theta, 0 * theta), count, 0 * theta, 0 * theta, jnp.bool_(False), zero, kept
    )
    return _Path(theta, point, count - 1, jnp.zeros(theta.shape, jnp.int32), count)


def _newton(problem: Problem, theta: jax.Array, max_steps: Number) -> Outcome:
    """Newton's method with Armijo's backtracking.

    Where the value cannot tell two points apart, the slope along the step decides. So a problem may
    report a constant value, which spares its logarithms.
    """
    radius = problem.radius

    def attempt(search: _Search) -> _Search:
        path, here = search.path, search.path.point
        trial = path.theta + search.fraction * here.step
        there = problem.assess(trial := stored(trial))
        there = there._replace(step=stored(there.step))
        slope = (here.gradient * here.step).sum()
        lower = there.value < here.value + 1e-4 * search.fraction * slope
        level = (there.value <= here.value + here.rounding) & ((there.gradient * here.step).sum() <= -slope / 2)
        accept = stored((path.steps < 0) | (there.finite & (lower | level)))
        moved = path.moved(trial, there, 1, shrinkage=0.9)
        path = jax.tree.map(lambda new, old: jnp.where(accept, new, old), moved, path)
        fraction = jnp.where(accept, jnp.minimum(1.0, radius / jnp.abs(there.step).max()), search.fraction / 4)
        blocked = ~there.finite | (search.blocked & (search.fraction < 1))
        return _Search(path, fraction, blocked, goes_on(path, fraction, blocked))

    def goes_on(path: _Path, fraction: jax.Array, blocked: jax.Array) -> jax.Array:
        hopeless = (path.streak.max() >= problem.patience) | (blocked & (path.longest_streak >= _RUNAWAY_STREAK))
        if radius < jnp.inf:  # steps have a known scale, and even a short one overflows
            hopeless |= blocked & (fraction * abs(path.point.step).max() < radius / 100)
        return path.unfinished(max_steps) & (fraction > 1e-24) & ~hopeless

    path = _before_start(theta, problem.kept(theta))
    start = _Search(path, jnp.ones((), theta.dtype), jnp.bool_(False), path.point.finite)
    search = jax.lax.while_loop(lambda search: search.going, attempt, start)
    return search.path.outcome(search.blocked)


class _Descent(NamedTuple):
    path: _Path
    memory: PyTree  # the optimiser's
    best: jax.Array
    least_rank: jax.Array


def _update(
    optimiser: Optimiser, objective: Callable[[PyTree], jax.Array], _: int, state: tuple[PyTree, PyTree]
) -> tuple[PyTree, PyTree]:
    import optax

    params, memory = state
    value, gradient = jax.value_and_grad(objective)(params)
    change, memory = optimiser.update(gradient, memory, params, value=value, grad=gradient, value_fn=objective)
    return optax.apply_updates(params, change), memory


def _descend(problem: Problem, theta: jax.Array, solver: Optimiser, max_steps: Number) -> Outcome:
    """Run an optax optimiser, and judge it by the same test as Newton."""
    import optax

    optimiser, unravel = optax.with_extra_args_support(solver), problem.unravel
    update = functools.partial(_update, optimiser, lambda params: problem.mean_loss(ravel_pytree(params)[0]))

    def stretch(descent: _Descent) -> _Descent:
        path = descent.path
        steps = jnp.where(path.steps < 0, 0, jnp.minimum(between_checks, max_steps - path.steps))
        params, memory = jax.lax.fori_loop(0, steps, update, (unravel(path.theta), descent.memory))
        reached = ravel_pytree(params)[0]
        point = problem.assess(reached)
        better = point.rank < descent.least_rank
        return _Descent(
            # A slow optimiser shortens the Newton step by very little, and is no runaway.
            path=path.moved(reached, point, jnp.maximum(steps, 1).astype(jnp.int32), 1 - 1e-6),
            memory=memory,
            best=jnp.where(better, reached, descent.best),
            least_rank=jnp.where(better, point.rank, descent.least_rank),
        )

    between_checks = max(_STEPS_BETWEEN_CHECKS, len(theta))  # a Hessian costs about as many gradients
    path = _before_start(theta, problem.kept(theta))
    start = _Descent(path, optimiser.init(unravel(theta)), theta, jnp.full((), jnp.inf, theta.dtype))
    end = jax.lax.while_loop(lambda descent: descent.path.unfinished(max_steps), stretch, start)
    return end.path.outcome()._replace(best=end.best, least_rank=end.least_rank)


def as_solver(solver: SolverLike, theta: PyTree) -> Solver:
    """An optimiser must take a step from parameters like ``theta``."""
    if solver == "newton":
        return NEWTON
    if not (hasattr(solver, "init") and hasattr(solver, "update")):
        raise ValueError(f"solver must be 'newton' or an optax optimiser such as optax.lbfgs(), not {solver!r}.")
    import optax

    def one_step(params: PyTree) -> PyTree:
        optimiser = optax.with_extra_args_support(solver)
        step = functools.partial(_update, optimiser, lambda params: ravel_pytree(params)[0].sum())
        return jax.lax.fori_loop(0, 2, step, (params, optimiser.init(params)))

    try:
        with own_rules():
            jax.eval_shape(one_step, theta)
    except Exception as failure:  # each optimiser fails in its own way
        raise ValueError(
            "This optimiser cannot be driven by a loss and its gradient alone. optax.lookahead, for one, needs "
            "parameters of its own kind. Use another, such as optax.adam or optax.lbfgs. Its first step gave "
            f"{first_line(failure)}"
        ) from failure
    return solver
