"""One gene's fits on recorded time, with and without a rhythm. They settle the loss's parameter and the baselines."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import apply, total
from jaxcs.core.minimisers import NEWTON, Outcome
from jaxcs.engine.baselines import Baselines, variance_ratio
from jaxcs.engine.objectives import Linear
from jaxcs.engine.pooling import Pooled
from jaxcs.engine.regression import Regression, Sampling, SmallSample, WithBaselines, regression
from jaxcs.engine.search import minimise
from jaxcs.engine.working import Working, link_holds, working
from jaxcs.losses import LINKS, is_built_in

# With fewer degrees of freedom, a robust scale from the fitted curve's residuals is so small that the test
# sees only signs, and calls too many genes. The test then takes its scale from the values themselves, and widens it.
_LEAST_DF_FOR_FITTED_SCALE, _WIDENING_DF = 30, 6
_FIRST_VARIANCE_RATIO = 4.0


class Uncorrected(NamedTuple):
    objective: Linear  # with the parameter and the baselines of the naive fit
    naive: Outcome
    null_objective: Linear
    null: Outcome
    unit: jax.Array  # the noise on eta's scale
    small_sample: SmallSample


class _Stage(NamedTuple):
    """What one fit hands to the next."""

    theta: jax.Array
    parameter: jax.Array
    baselines: Baselines | None


def uncorrected_fits(
    plain: Linear, pooled: Pooled | None, sampling: Sampling, baseline: jax.Array, max_steps: jax.Array
) -> Uncorrected:
    """``baseline`` has been taken off y."""
    loss, people, count = plain.spec.loss, plain.design.people, sampling.regression.n
    observed = jnp.where(plain.weights > 0, plain.y, jnp.nan)
    start = _start(plain, observed, baseline)

    def estimate(values: jax.Array, eta: jax.Array) -> jax.Array:
        assert loss.estimator is not None
        restored = _restored(loss.estimator, baseline)
        return jnp.asarray(loss.estimator(values + restored, eta + restored), observed.dtype)

    if loss.estimator:
        plain = replace(plain, parameter=estimate(observed, plain.eta(start)))
    unit = _noise(plain, start)
    df, robust = count - len(start), loss.link == LINKS["identity"] and is_built_in(loss.estimator) and not people
    scale_from_values = robust & (df < _LEAST_DF_FOR_FITTED_SCALE)
    wide_scale = plain.parameter * (1 + _WIDENING_DF / jnp.maximum(df, 1.0))

    def at(state: _Stage) -> Linear:
        return replace(plain, parameter=state.parameter, baselines=state.baselines)

    def updated(state: _Stage) -> _Stage:
        """From the fit before."""
        if loss.estimator:
            eta = plain.eta(state.theta) if state.baselines is None else state.baselines.eta
            state = state._replace(parameter=estimate(_with_company(plain, observed), eta))
        if state.baselines is not None:
            state = state._replace(baselines=state.baselines._replace(penalty=_penalty(at(state), state.theta, count)))
        return state

    # The fits run as a loop, so that Newton's method is compiled once for them all.
    def stage(state: _Stage, plan: tuple[jax.Array, jax.Array]) -> tuple[_Stage, tuple[Outcome, _Stage]]:
        update, rhythmic = plan
        state = jax.lax.cond(update, updated, lambda same: same, state)
        state = state._replace(parameter=jnp.where(~rhythmic & scale_from_values, wide_scale, state.parameter))
        free = jnp.ones_like(start).at[plain.spec.waves].set(rhythmic)
        theta = jnp.where(rhythmic, state.theta, start)
        if pooled and plain.design.recorded is None:
            theta = pooled.head_start(state.parameter, theta, free)
        outcome = minimise(at(state), theta, unit, max_steps, NEWTON, free)
        state = _Stage(outcome.theta, state.parameter, _fitted_baselines(at(state), outcome.theta))
        return state, (outcome, state)

    rounds = 3 if people else 2 if loss.estimator else 1
    plans = jnp.array([False, *[True] * (rounds - 1), False]), jnp.array([*[True] * rounds, False])
    _, stages = jax.lax.scan(stage, _Stage(start, plain.parameter, _first_baselines(plain, start, unit)), plans)
    (naive, last), (null, flat) = (jax.tree.map(lambda leaf, at=at: leaf[at], stages) for at in (-2, -1))
    if people:  # the loop has stacked the layout of people too
        last, flat = (one._replace(baselines=one.baselines._replace(people=people)) for one in (last, flat))
    if loss.nuisance:  # its start value may be far off, and the noise that it implies with it
        unit = jnp.minimum(unit, _noise(at(flat), null.theta))
    small_sample = _small_sample(at(last), naive.theta, count) if people else sampling.small_sample
    return Uncorrected(at(last), naive, at(flat), null, unit, small_sample)


def _start(plain: Linear, observed: jax.Array, baseline: jax.Array) -> jax.Array:
    loss, depth = plain.spec.loss, jnp.exp(plain.design.log_depth)
    theta = jnp.append(jnp.zeros(len(plain.design.uncorrected), observed.dtype), loss.nuisance_start(observed.dtype))
    if loss.start is not None:
        restored = _restored(loss.start, baseline)
        start = loss.start(observed / depth + restored) if callable(loss.start) else loss.start
        return theta.at[0].set(start - restored)
    mean = (plain.y @ plain.weights) / (depth @ plain.weights)
    if loss.link:
        return theta.at[0].set(loss.link.of_mean(mean))
    # With no link, the mean is tried on each usual scale.
    trials = jnp.array([0.0, *(LINKS[name].of_mean(mean) for name in ("identity", "log", "logit"))], observed.dtype)
    values = jax.lax.map(lambda eta: plain.slopes(theta, jnp.full_like(plain.y, eta)).value.sum(), trials)
    return theta.at[0].set(trials[jnp.where(jnp.isfinite(values + trials), values, jnp.inf).argmin()])


def _restored(function: object, baseline: jax.Array) -> jax.Array | float:
    """A user's start or estimator must see y as it was given. Ours do not mind a baseline, and keep more digits."""
    return 0.0 if is_built_in(function) else baseline


def _noise(plain: Linear, theta: jax.Array) -> jax.Array:
    """The scale that tolerances refer to. A link other than the identity bends on a scale of 1."""
    slopes = plain.slopes(theta, plain.eta(theta))
    noise = jnp.sqrt((slopes.first @ slopes.first) * plain.weights.sum()) / total(jnp.abs(slopes.second))
    noise = jnp.where(jnp.isfinite(noise), noise, 1.0)
    return noise if plain.spec.loss.shortcuts.location else jnp.minimum(noise, 1.0)


def _with_company(plain: Linear, observed: jax.Array) -> jax.Array:
    """A person's only value is fitted by their baseline, and tells nothing of the noise."""
    if (people := plain.design.people) is None:
        return observed
    company = people.spread(people.totals((plain.weights > 0).astype(observed.dtype))) > 1
    return jnp.where(company | (company.sum() < 4 * len(plain.design.uncorrected)), observed, jnp.nan)


def _first_baselines(plain: Linear, theta: jax.Array, unit: jax.Array) -> Baselines | None:
    if (people := plain.design.people) is None:
        return None
    eta = plain.eta(theta)
    information = jnp.abs(plain.slopes(theta, eta).second).sum() / plain.weights.sum()
    return Baselines(people, information / _FIRST_VARIANCE_RATIO, jnp.zeros(len(people.labels), eta.dtype), eta, unit)


def _fitted_baselines(plain: Linear, theta: jax.Array) -> Baselines | None:
    if plain.baselines is None:
        return None
    values = jnp.asarray(plain.profile(theta, plain.eta(theta)).values)
    return plain.baselines._replace(start=values, eta=plain.eta(theta) + plain.baselines.people.spread(values))


def _linearised(plain: Linear, theta: jax.Array, count: jax.Array) -> tuple[Working, Regression]:
    assert plain.baselines is not None
    work = working(plain, theta, plain.baselines.eta, link_holds(plain, theta))
    return work, regression(plain.spec, plain.design, plain.weights * work.information, count)


def _penalty(plain: Linear, theta: jax.Array, count: jax.Array) -> jax.Array:
    """That of a random intercept for the working values."""
    assert plain.baselines is not None
    (work, fit), basis, people = _linearised(plain, theta, count), plain.design.uncorrected, plain.baselines.people
    values = work.residuals + people.spread(plain.baselines.start)
    residuals = values - apply(fit.inverse @ (basis @ (fit.weights * values)), basis)
    ratio = variance_ratio(fit, residuals, people.totals(basis, fit.weights * residuals))
    return 1 / jnp.maximum(ratio, 1e-4 / fit.weights.sum())


def _small_sample(plain: Linear, theta: jax.Array, count: jax.Array) -> SmallSample:
    """People with high counts weigh more, which leaves fewer degrees of freedom."""
    grams = _linearised(plain, theta, count)[1].grams
    assert plain.baselines is not None and grams is not None
    return WithBaselines.of(grams, 1 / plain.baselines.penalty).small_sample(plain.spec.waves)
