"""One gene's fits with no correction, with and without a rhythm. They settle the loss's parameter and the baselines."""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import earliest
from jaxcs.core.sums import totals
from jaxcs.losses import LINKS, is_built_in
from jaxcs.model.regression import LeastSquares, Regression
from jaxcs.solver.baselines import Baselines, Profile
from jaxcs.solver.gene_loss import GeneLoss
from jaxcs.solver.minimisers import NEWTON, Outcome, minimise
from jaxcs.solver.objectives import Plain
from jaxcs.solver.search import Limits, Search, scales
from jaxcs.solver.working import Working, link_holds

_FIRST_VARIANCE_RATIO = 4.0


class Fit(NamedTuple):
    gene: GeneLoss  # with the parameter and the baselines of this fit
    theta: jax.Array
    status: jax.Array
    inverse: jax.Array | None = None  # of the Hessian; only the kernel that made the fit has it

    @property
    def eta(self) -> jax.Array:
        """Eta at the best time, with the baselines."""
        return self.gene.eta(self.theta) if self.gene.baselines is None else self.gene.baselines.eta


class Roles(NamedTuple):
    """The place among the stages of each fit that is wanted. One fit may have several roles."""

    naive: int  # on recorded time
    best: int  # on the best time, with the same parameter
    null: int  # without a rhythm
    alternative: int  # on the best time, with the null fit's parameter


class Stage(NamedTuple):
    rhythm: bool = True
    update: bool = False  # estimate the parameter and the baselines' variance anew, from the fit before
    reset: bool = False  # go back to the start
    recorded: bool = False
    anew: bool = False  # the time is another than the last fit's, so a curve goes back to its start


class _State(NamedTuple):
    """What one fit hands to the next."""

    theta: jax.Array
    parameter: jax.Array | None  # if it is estimated
    baselines: Baselines | None

    def of(self, gene: GeneLoss) -> GeneLoss:
        parameter = gene.parameter if self.parameter is None else self.parameter
        return gene._replace(parameter=parameter, baselines=self.baselines)


class History(NamedTuple):
    """Each stage's result, along a first axis."""

    gene: GeneLoss
    states: _State
    found: Outcome

    def fit(self, place: int) -> Fit:
        state, found = jax.tree.map(lambda leaf: leaf[place], (self.states, self.found))
        return Fit(state.of(self.gene), found.theta, found.status, found.inverse)


def schedule(gene: GeneLoss) -> tuple[list[Stage], Roles]:
    """The fits in their order, and their roles. Those of the test come last."""
    design, estimates, stages = gene.linear, gene.loss.estimator is not None, []
    known, covariates = design.recorded is not None, design.size > design.waves.curve.stop

    def add(**flags: bool) -> int:
        stages.append(Stage(**flags))
        return len(stages) - 1

    if design.people:
        *_, best = add(), add(update=True), add(update=True)
        return stages, Roles(add(recorded=True) if known else best, best, add(rhythm=False, reset=True), best)
    first = add(recorded=known)
    naive = add(recorded=known, update=True) if estimates else first
    best, null = add() if known else naive, add(rhythm=False, reset=True)
    if not estimates:
        return stages, Roles(naive, best, null, best)
    # A parameter from the residuals of a rhythm would favour it, so the test's comes from the fit without one.
    null = add(rhythm=False, update=True) if covariates else null
    return stages, Roles(naive, best, null, add() if known or covariates else first)


class Course:
    """A gene's fits run as a loop, so that Newton's method is compiled once for them all. A flat line opens it."""

    def __init__(self, gene: GeneLoss, n: jax.Array, shift: jax.Array) -> None:
        """The gene has ``n`` values, and ``shift`` has been taken off each."""
        self._n, self._shift, self._observed = n, shift, jnp.where(gene.weights > 0, gene.y, jnp.nan)
        self._given = gene.linear.weights > 0  # the rest is padding
        self.flat = _start(gene, self._observed, shift)
        if gene.loss.estimator:
            gene = gene._replace(parameter=self._estimate(gene, self._observed, gene.eta(self.flat)))
        self.unit, self.linked = _noise(gene, self.flat), link_holds(gene, self.flat)
        self.gene = gene._replace(baselines=_first_baselines(gene, self.flat, self.unit))

    def _estimate(self, gene: GeneLoss, values: jax.Array, eta: jax.Array) -> jax.Array:
        assert gene.loss.estimator is not None
        restored = _restored(gene.loss.estimator, self._shift)
        eta = jnp.where(self._given, eta, jnp.nan)
        return jnp.asarray(gene.loss.estimator(values + restored, eta + restored), values.dtype)

    def _updated(self, gene: GeneLoss, state: _State, matrix: jax.Array) -> _State:
        if gene.loss.estimator:
            eta = gene.eta(state.theta, matrix) if state.baselines is None else state.baselines.eta
            state = state._replace(parameter=self._estimate(gene, _with_company(gene, self._observed), eta))
        if state.baselines is None:
            return state
        penalty = _penalty(state.of(gene), state.theta, self._n, self.linked)
        return state._replace(baselines=state.baselines._replace(penalty=penalty))

    def run(
        self, gene: GeneLoss, stages: list[Stage], start: jax.Array, solve: Callable[[Stage, Plain, jax.Array], Outcome]
    ) -> History:
        design, updated = gene.design, functools.partial(self._updated, gene)

        def one(state: _State, stage: Stage) -> tuple[_State, tuple[_State, Outcome]]:
            matrix = design.matrix
            matrix = matrix if design.recorded is None else jnp.where(stage.recorded, design.recorded, matrix)
            state = jax.lax.cond(stage.update, updated, lambda same, _: same, state, matrix)
            # The first parameter takes no account of people's baselines.
            if state.parameter is not None and not design.people:
                state = state._replace(parameter=jnp.where(stage.reset, gene.parameter, state.parameter))
            found = solve(stage, Plain(state.of(gene), matrix), state.theta)
            state = _State(found.theta, state.parameter, _fitted_baselines(state.of(gene), found.theta, matrix))
            return state, (state, found)

        flags = jax.tree.map(lambda *each: jnp.array(each), *stages)
        first = _State(start, gene.parameter if gene.loss.estimator else None, gene.baselines)
        return History(gene, *jax.lax.scan(one, first, flags)[1])

    def unit_at(self, fit: Fit) -> jax.Array:
        """A nuisance parameter's start value may be far off, and the noise that it implies with it."""
        return jnp.minimum(self.unit, _noise(fit.gene, fit.theta)) if fit.gene.loss.nuisance else self.unit


class Reached(NamedTuple):
    """All that a cosinor's uncorrected fits found, in a few numbers, which one kernel can hand to another."""

    states: _State  # by stage. The baselines lack their eta, which has a value for each sample.
    statuses: jax.Array  # the same
    nuisance: jax.Array  # where the corrected fit should start
    unit: jax.Array  # the noise on eta's scale
    linked: jax.Array  # whether the loss's link holds for this gene

    def naive(self, gene: GeneLoss) -> jax.Array:
        return gene.coefficients(self.states.theta[schedule(gene)[1].naive])

    def fit(self, gene: GeneLoss, role: Literal["best", "null", "alternative"]) -> Fit:
        place = getattr(schedule(gene)[1], role)
        state = jax.tree.map(lambda leaf: leaf[place], self.states)
        if state.baselines and (people := gene.design.people):
            eta = gene.eta(state.theta) + people.spread(state.baselines.values)
            state = state._replace(baselines=state.baselines._replace(eta=eta))
        return Fit(state.of(gene), state.theta, self.statuses[place])

    def status(self, gene: GeneLoss) -> jax.Array:
        """The naive fit's fault, or else the first of another."""
        # The first fit with baselines only guesses their variance, in units that the nuisance may leave far behind.
        return earliest(self.statuses[schedule(gene)[1].naive], *self.statuses[1 if gene.design.people else 0 :])


def fit_stages(gene: GeneLoss, n: jax.Array, shift: jax.Array, limits: Limits) -> Reached:
    """Run a cosinor's uncorrected fits in turn."""
    course, (stages, roles), design = Course(gene, n, shift), schedule(gene), gene.linear

    def solve(stage: Stage, loss: Plain, theta: jax.Array) -> Outcome:
        theta = jnp.where(stage.reset, course.flat, theta)
        free = jnp.ones_like(theta).at[design.waves.rows].set(stage.rhythm)
        return minimise(Search(loss, limits, course.unit, free=free), theta, NEWTON, limits.max_steps)

    history = course.run(course.gene, stages, course.flat, solve)
    states, unit = history.states, course.unit_at(history.fit(roles.null))
    states = states._replace(baselines=states.baselines and states.baselines._replace(eta=states.baselines.eta[:, :0]))
    return Reached(states, history.found.status, _informed(history.fit(roles.best), unit), unit, course.linked)


def _informed(fit: Fit, unit: jax.Array) -> jax.Array:
    """The nuisance parameters. One at a boundary starts again, since the loss is too flat there to lead it back."""
    assert fit.inverse is not None
    size = fit.gene.design.size
    informed = scales(fit.gene, 1 / jnp.diagonal(fit.inverse))[size:] > 0.02 * unit
    return jnp.where(informed, fit.theta[size:], fit.gene.loss.nuisance_start(fit.theta.dtype))


def _start(gene: GeneLoss, observed: jax.Array, shift: jax.Array) -> jax.Array:
    loss, depth = gene.loss, jnp.exp(gene.design.log_depth)
    theta = jnp.append(jnp.zeros(gene.design.size, observed.dtype), loss.nuisance_start(observed.dtype))
    if loss.start is not None:
        restored = _restored(loss.start, shift)
        start = loss.start(observed / depth + restored) if callable(loss.start) else loss.start
        return theta.at[0].set(start - restored)
    mean = jnp.divide(*totals(gene.y * gene.weights, depth * gene.weights))
    if loss.link:
        return theta.at[0].set(loss.link.of_mean(mean))
    # With no link, the mean is tried on each usual scale.
    trials = jnp.array([0.0, *(LINKS[name].of_mean(mean) for name in ("identity", "log", "logit"))], observed.dtype)
    values = jax.lax.map(lambda eta: gene.slopes(theta, jnp.full_like(gene.y, eta)).value.sum(), trials)
    return theta.at[0].set(trials[jnp.where(jnp.isfinite(values + trials), values, jnp.inf).argmin()])


def _restored(function: object, shift: jax.Array) -> jax.Array | float:
    """A user's start or estimator must see y as it was given. Ours do not mind a shift, and keep more digits."""
    return 0.0 if is_built_in(function) else shift


def _noise(gene: GeneLoss, theta: jax.Array) -> jax.Array:
    """The scale that tolerances refer to. A link other than the identity bends on a scale of 1."""
    slopes = gene.slopes(theta, gene.eta(theta))
    squares, curvature, weight = totals(slopes.first**2, jnp.abs(slopes.second), gene.weights)
    noise = jnp.sqrt(squares * weight) / curvature
    noise = jnp.where(jnp.isfinite(noise), noise, 1.0)
    return noise if gene.loss.shortcuts.location else jnp.minimum(noise, 1.0)


def _with_company(gene: GeneLoss, observed: jax.Array) -> jax.Array:
    """A person's only value is fitted by their baseline, and tells nothing of the noise."""
    if (people := gene.design.people) is None:
        return observed
    company = people.spread(people.totals((gene.weights > 0).astype(observed.dtype))) > 1
    return jnp.where(company | (company.sum() < 4 * gene.design.size), observed, jnp.nan)


def _first_baselines(gene: GeneLoss, theta: jax.Array, unit: jax.Array) -> Baselines | None:
    if (people := gene.design.people) is None:
        return None
    eta = gene.eta(theta)
    information = jnp.abs(gene.slopes(theta, eta).second).sum() / gene.weights.sum()
    return Baselines(information / _FIRST_VARIANCE_RATIO, jnp.zeros(len(people.labels), eta.dtype), eta, unit)


def _fitted_baselines(gene: GeneLoss, theta: jax.Array, matrix: jax.Array) -> Baselines | None:
    if gene.baselines is None:
        return None
    profile = gene.at(theta, eta := gene.eta(theta, matrix))
    assert isinstance(profile, Profile)
    return gene.baselines._replace(values=profile.values, eta=eta + profile.people.spread(profile.values))


def _penalty(gene: GeneLoss, theta: jax.Array, n: jax.Array, linked: jax.Array) -> jax.Array:
    """1 / ρ, for the random intercept of the working values."""
    design, baselines = gene.tangent(theta), gene.baselines
    assert baselines is not None and design.people is not None
    working = Working.of(gene, theta, baselines.eta, linked)
    weights, values = gene.weights * working.information, working.residuals + design.people.spread(baselines.values)
    found = LeastSquares.of(design, Regression.of(design, weights, n), values, weights * values).baselines
    assert found is not None
    return 1 / jnp.maximum(found.ratio, jnp.sqrt(jnp.finfo(weights.dtype).eps) / weights.sum())
