"""Losses as users write them. Does ``fit`` solve nested jax.grad of that very function, and find the truth?"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax.scipy import special, stats
from scipy.special import expit

import jaxcs
from experiments import common, recovery, studies
from experiments.studies import OFFSET


def tobit(limit: float) -> Callable[..., Any]:
    return lambda y, eta: -jnp.where(y <= limit, stats.norm.logcdf(limit, eta, 0.5), stats.norm.logpdf(y, eta, 0.5))


def tobit_at_zero(y: Any, eta: Any) -> Any:
    return jnp.where(y == 0, -stats.norm.logcdf(-eta / 0.5), (y - eta) ** 2 / 0.5)


def tobit_on_both_sides(y: Any, eta: Any) -> Any:
    return jnp.where(y >= 3.5, -jnp.log(1 - stats.norm.cdf(3.5, eta, 0.5)), tobit(2.5)(y, eta))


def zero_inflated(y: Any, log_mass: Any, share: Any = 0.3) -> Any:
    return -jnp.where(y == 0, jnp.log(share + (1 - share) * jnp.exp(log_mass)), jnp.log1p(-share) + log_mass)


def negative_binomial_mass(y: Any, eta: Any) -> Any:
    return stats.nbinom.logpmf(y, 5.0, 5 / (5 + jnp.exp(eta)))


def beta(y: Any, eta: Any, precision: Any = 20.0) -> Any:
    return -stats.beta.logpdf(y, precision * jax.nn.sigmoid(eta), precision * jax.nn.sigmoid(-eta))


def tweedie(y: Any, eta: Any, power: float = 1.5) -> Any:
    return jnp.exp(eta) ** (2 - power) / (2 - power) - y * jnp.exp(eta) ** (1 - power) / (1 - power)


def _tweedie_draw(eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.gamma(rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2) / 2)


def _with_zeros(counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return counts * (rng.random(counts.shape) > 0.3)


def _hurdle_draw(eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    counts = rng.poisson(np.exp(eta))
    while (zero := counts == 0).any():
        counts[zero] = rng.poisson(np.exp(eta[zero]))
    return _with_zeros(counts, rng)


class Case(NamedTuple):
    loss: Any
    mesor: float
    draw: Callable[[np.ndarray, np.random.Generator], np.ndarray]  # from eta


ZOO = {
    "Tobit at 0": Case(tobit_at_zero, 0, lambda eta, rng: np.maximum(rng.normal(eta, 0.5), 0)),
    "Tobit at 4.7": Case(tobit(4.7), 5, lambda eta, rng: np.maximum(rng.normal(eta, 0.5), 4.7)),
    "Tobit at 2.5 and 3.5": Case(tobit_on_both_sides, 3, lambda eta, rng: rng.normal(eta, 0.5).clip(2.5, 3.5)),
    "zero-inflated Poisson": Case(
        lambda y, eta: zero_inflated(y, y * eta - jnp.exp(eta) - special.gammaln(y + 1)),
        1,
        lambda eta, rng: _with_zeros(rng.poisson(np.exp(eta)), rng),
    ),
    "zero-inflated negative binomial": Case(
        lambda y, eta: zero_inflated(y, negative_binomial_mass(y, eta)),
        1.5,
        lambda eta, rng: _with_zeros(studies.counts(np.exp(eta), 0.2, rng), rng),
    ),
    "hurdle Poisson": Case(
        lambda y, eta: jnp.where(y > 0, jnp.exp(eta) - y * eta + jnp.log(-jnp.expm1(-jnp.exp(eta))), 0.0),
        1,
        _hurdle_draw,
    ),
    "poisson.logpmf": Case(
        lambda y, eta: -stats.poisson.logpmf(y, jnp.exp(eta)), 3, lambda eta, rng: rng.poisson(np.exp(eta))
    ),
    "nbinom.logpmf": Case(
        lambda y, eta: -negative_binomial_mass(y, eta), 3, lambda eta, rng: studies.counts(np.exp(eta), 0.2, rng)
    ),
    "probit": Case(
        lambda y, eta: -jnp.where(y == 1, stats.norm.logcdf(eta), stats.norm.logcdf(-eta)),
        0.2,
        lambda eta, rng: rng.normal(eta) > 0,
    ),
    "bernoulli.logpmf, cloglog": Case(
        lambda y, eta: -stats.bernoulli.logpmf(y, -jnp.expm1(-jnp.exp(eta))),
        -0.7,
        lambda eta, rng: rng.exponential(size=eta.shape) < np.exp(eta),
    ),
    "optax cross entropy": Case(
        lambda y, eta: optax.losses.sigmoid_binary_cross_entropy(eta, y), 0, lambda eta, rng: rng.logistic(eta) > 0
    ),
    "optax log-cosh": Case(lambda y, eta: optax.losses.log_cosh(eta, y), 8, lambda eta, rng: rng.laplace(eta, 0.5)),
    "beta": Case(beta, -0.5, lambda eta, rng: rng.beta(20 * expit(eta), 20 * expit(-eta))),
    "Tweedie": Case(tweedie, 1, _tweedie_draw),
    "Student-t": Case(
        lambda y, eta: -stats.t.logpdf(y, 4, eta, 0.7), 8, lambda eta, rng: eta + 0.7 * rng.standard_t(4, eta.shape)
    ),
    "gamma.logpdf": Case(
        lambda y, eta: -stats.gamma.logpdf(y, 5.0, scale=jnp.exp(eta) / 5),
        6,
        lambda eta, rng: rng.gamma(5, np.exp(eta) / 5),
    ),
    "Gumbel": Case(lambda y, eta: y - eta + jnp.exp(eta - y), 4, lambda eta, rng: rng.gumbel(eta)),
    "Student-t, with its scale": Case(
        jaxcs.Loss(
            lambda y, eta, own: -stats.t.logpdf(y, 4, eta, jnp.exp(own["log_scale"])), nuisance={"log_scale": 0}
        ),
        8,
        lambda eta, rng: eta + 0.7 * rng.standard_t(4, eta.shape),
    ),
    "beta, with its precision": Case(
        jaxcs.Loss(lambda y, eta, own: beta(y, eta, jnp.exp(own["log_precision"])), nuisance={"log_precision": 1}),
        -0.5,
        lambda eta, rng: rng.beta(20 * expit(eta), 20 * expit(-eta)),
    ),
    "zero-inflated, with its share": Case(
        jaxcs.Loss(
            lambda y, eta, own: zero_inflated(y, negative_binomial_mass(y, eta), jax.nn.sigmoid(own["logit_share"])),
            nuisance={"logit_share": 0},
        ),
        1.5,
        lambda eta, rng: _with_zeros(studies.counts(np.exp(eta), 0.2, rng), rng),
    ),
}


def nested_step(
    function: Callable[..., Any],
    coefficients: Any,
    time: np.ndarray,
    y: np.ndarray,
    offset: jaxcs.offsets.Offset,
    order: int,
    baseline: Any = 0.0,
    columns: Any = None,
    nuisance: Any = (),
    weights: Any = 1.0,
) -> float:
    """The size of the Newton step that Theorem 1, by nested jax.grad alone, would still take from these values."""
    columns, nuisance = np.zeros((len(y), 0)) if columns is None else np.asarray(columns), dict(nuisance)
    size = len(coefficients)
    multiples = np.arange(1, (size - columns.shape[1]) // 2 + 1)

    def loss(theta: Any, x: Any, y: Any, baseline: Any, row: Any) -> Any:
        angles = x * jnp.pi / 12 * multiples
        waves = jnp.stack([jnp.sin(angles), jnp.cos(angles)], axis=-1).ravel()
        eta = baseline + theta[:size] @ jnp.concatenate([jnp.ones(1), waves, row])
        return function(y, eta, *[dict(zip(nuisance, theta[size:], strict=True))] * bool(nuisance))

    def total(theta: Any, derivative: Any, x: np.ndarray) -> Any:
        values = jax.vmap(derivative, (None, 0, 0, 0, 0))(theta, x, 1.0 * y, baseline + 0 * time, columns)
        return (weights * values).sum()

    def corrected(theta: Any) -> Any:
        derivative, result = loss, 0.0
        for m, kappa in enumerate(offset.kappa(order)):
            result += kappa / math.factorial(m) * total(theta, derivative, time)
            derivative = jax.grad(derivative, 1)
        return result

    with jax.enable_x64(True):
        theta = np.array([*coefficients, *nuisance.values()])
        # The uncorrected Hessian is near enough to turn a score into a step, and compiles far sooner.
        hessian = jax.jit(jax.hessian(lambda theta: total(theta, loss, time - offset.moments().mean)))(theta)
        return float(np.abs(np.linalg.solve(hessian, jax.jit(jax.grad(corrected))(theta))).max())


def figures(name: str, covariate: bool, samples: int, genes: int, rng: np.random.Generator) -> dict[str, float]:
    loss, mesor, draw = ZOO[name]
    internal, age = rng.uniform(0, 24, samples), rng.uniform(-1, 1, (samples, 1))
    y = draw(np.tile(mesor + recovery.curve(internal, 1) + 0.3 * covariate * age.T, (genes, 1)), rng).astype(float)
    time, options = internal + OFFSET.sample(samples, rng), {"loss": loss, "covariates": age if covariate else None}
    errors = recovery.errors(jaxcs.fit(y, time, offset=OFFSET, **options).table, 1)
    two = jaxcs.fit(y[:1], time, offset=OFFSET.zero_mean(), order=2, **options)
    arguments = getattr(loss, "function", loss), two.coefficients.iloc[0], time, y[0], OFFSET.zero_mean(), 2
    gap = nested_step(*arguments, columns=options["covariates"], nuisance=two.nuisance.iloc[0])
    return {"gap to nested grad": gap, **errors}


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--samples", type=common.positive, default=40_000)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args(arguments)
    rng, cases = np.random.default_rng(given.seed), [(name, covariate) for name in ZOO for covariate in (False, True)]
    rows = [
        {"loss": name, "covariate": covariate, **figures(name, covariate, given.samples, 4, rng)}
        for name, covariate in common.progress(cases, "zoo")
    ]
    common.save(pd.DataFrame(rows), given.out, "zoo.csv")


if __name__ == "__main__":
    common.run(main)
