"""One model has one answer, however its loss is written and whatever computes it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax.scipy import stats

from jaxcs import ByGene, Loss, fit, offsets, solve
from jaxcs.accelerators.switch import switched_off
from tests import helpers

pytestmark = pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
GENES = 12


def dispersion(y, eta):
    mean = jnp.exp(eta) + 0 * y
    return jnp.maximum(jnp.nansum((y - mean) ** 2 / mean - 1) / jnp.nansum(mean), 1e-6)


def negative_binomial(y, eta, dispersion):
    return (y + 1 / dispersion) * jnp.log1p(dispersion * jnp.exp(eta)) - y * eta


def huber_scale(y, eta):
    return 1.345 * 1.4826 * jnp.nanmedian(jnp.abs(y - eta))


def pseudo_huber(y, eta, scale):
    return scale * jnp.hypot(scale, y - eta) - scale**2


# As a user would write each: with other constants and other forms, and with no word of the link.
OWN = {
    "squared": Loss(lambda y, eta: (y - eta) ** 2),
    "poisson": Loss(lambda y, eta: -stats.poisson.logpmf(y, jnp.exp(eta))),
    "negative_binomial": Loss(negative_binomial, parameter=dispersion),
    "gamma": Loss(lambda y, eta: -stats.gamma.logpdf(y, 1.0, scale=jnp.exp(eta))),
    "logistic": Loss(lambda y, eta: -y * jax.nn.log_sigmoid(eta) - (1 - y) * jax.nn.log_sigmoid(-eta)),
    "pseudo_huber": Loss(
        lambda y, eta, s: s * jnp.sqrt(s**2 + (y - eta) ** 2), parameter=huber_scale, start=jnp.nanmedian
    ),
}
LINKS = {"poisson": "log", "negative_binomial": "log", "gamma": "log", "logistic": "logit"}


class Study(NamedTuple):
    loss: str
    y: np.ndarray
    time: np.ndarray
    options: dict


def values(rng, loss, eta):
    mean = np.exp(3 + eta)
    return {
        "squared": 5 + eta + rng.normal(0, 0.3, eta.shape),
        "pseudo_huber": 5 + eta + 0.5 * rng.standard_t(4, eta.shape),
        "poisson": rng.poisson(mean),
        "negative_binomial": rng.poisson(mean * rng.gamma(10, 0.1, eta.shape)),
        "gamma": mean * rng.gamma(8, 1 / 8, eta.shape),
        "logistic": rng.binomial(20, 1 / (1 + np.exp(-eta))) / 20,
    }[loss].astype(float)


def drawn(seed):
    """Each loss takes its turn. The rest is by chance."""
    rng, loss = np.random.default_rng(seed), list(OWN)[seed % len(OWN)]
    samples = rng.choice([helpers.SAMPLES, 120])
    time = rng.choice([np.arange(samples) * 24 / samples, rng.uniform(0, 24, samples)])
    offset = offsets.Normal(rng.uniform(-2, 2), rng.uniform(0.4, 1.2))
    options = {"offset": offset, "error_model": rng.choice(["classical", "classical", "berkson"]).item()}
    person = np.arange(samples) % 12 if rng.random() < 0.3 else np.arange(samples)
    internal = time - offset.sample(person.max() + 1, seed=seed)[person]
    eta = helpers.waves(internal, rng.uniform(0, 24, GENES), np.linspace(0, 0.8, GENES)[:, None])
    if person.max() < samples - 1:
        options["subject"], eta = person, eta + rng.normal(0, 0.3, (GENES, 12))[:, person]
    if rng.random() < 0.4:
        options["covariates"] = pd.DataFrame({"batch": np.arange(samples) // 2 % 2, "age": rng.normal(50, 9, samples)})
        eta = eta + 0.3 * options["covariates"]["batch"].to_numpy()
    if rng.random() < 0.3:
        options["weights"] = rng.integers(1, 4, samples).astype(float)
    if LINKS.get(loss) == "log" and rng.random() < 0.5:
        options["size_factors"] = rng.lognormal(0, 0.3, samples)
        eta = eta + np.log(options["size_factors"])
    if rng.random() < 0.2:
        options["offset"] = offsets.Empirical(offset.sample(40, seed=seed + 1))
    y = values(rng, loss, eta)
    return Study(loss, np.where(rng.random(y.shape) < rng.choice([0, 0.05]), np.nan, y), time, options)


def gaps(result, expected):
    """The largest in the estimates, the standard errors and log p. The last two are relative."""
    assert result.table["status"].tolist() == expected.table["status"].tolist()
    assert (expected.table["status"] == "ok").mean() > 0.6
    log_p, expected_log_p = (np.log(one.table["p_value"]) for one in (result, expected))
    return (
        (result.coefficients - expected.coefficients).abs().max(axis=None),
        (result.standard_errors / expected.standard_errors - 1).abs().max(axis=None),
        (log_p / expected_log_p - 1).abs().max(),
    )


def by_route(study):
    loss, y, time, options = study
    built_in, others = fit(y, time, loss=loss, **options), {}
    others["own function"] = fit(
        y, time, loss=OWN[loss] if options["error_model"] == "classical" else linked(loss), **options
    )
    with switched_off():
        others["accelerators off"] = fit(y, time, loss=loss, **options)
    others["optax"] = fit(y, time, loss=loss, solver=optax.lbfgs(), **options)
    return built_in, others


def linked(loss):
    """Berkson error needs a stated link."""
    own = OWN[loss]
    return Loss(own.function, link=LINKS.get(loss, "identity"), parameter=own.parameter, start=own.start)


def gap_to_solve(study, result):
    """``solve`` has no baselines and no Berkson error, so only other studies have the same model."""
    loss, y, time, options = study
    covariates = options.get("covariates", pd.DataFrame(index=time)).to_numpy(float)
    log_depth, weights = np.log(options.get("size_factors", 1 + 0 * time)), options.get("weights", 1 + 0 * time)
    extras = () if OWN[loss].parameter is None else (ByGene(result.loss_parameter.to_numpy()),)

    def sample_loss(theta, x, y, covariates, log_depth, weight, *parameter):
        curve = jnp.array([1, jnp.sin(x * np.pi / 12), jnp.cos(x * np.pi / 12)])
        return weight * OWN[loss].function(y, theta @ jnp.append(curve, covariates) + log_depth, *parameter)

    estimates = result.coefficients.to_numpy()
    arguments = {"order": None, "period": 24, "args": (covariates, log_depth, weights, *extras)}
    with jax.enable_x64(True):
        found = solve(
            sample_loss, ByGene(0.9 * np.nan_to_num(estimates)), time, y, offset=options["offset"], **arguments
        )
        gaps = np.abs(np.asarray(found.theta) - estimates)
    return gaps[result.table["status"] == "ok"].max()


def seeds(quick, slow, long):
    marks = {seed: [pytest.mark.slow, *[pytest.mark.long] * (seed in long)] for seed in (*slow, *long)}
    return [quick, *(pytest.param(seed, marks=own) for seed, own in marks.items())]


def has_same_model_in_solve(study):
    return study.options["error_model"] == "classical" and "subject" not in study.options


@pytest.mark.parametrize("seed", seeds(quick=6, slow=[2, 5], long=[0, 1, 3, 4, *range(7, 18)]))
def test_a_drawn_study_has_one_answer(seed):
    built_in, others = by_route(study := drawn(seed))
    for route, result in others.items():
        assert np.less(gaps(result, built_in), [1e-5, 0.01, 0.02]).all(), route
    if has_same_model_in_solve(study):
        assert gap_to_solve(study, built_in) < 1e-5


@pytest.mark.parametrize("seed", seeds(quick=2, slow=[0, 3], long=[1, 4, 5]))
def test_a_known_offset_that_is_the_mean_changes_no_test(seed):
    loss, y, time, options = drawn(seed)
    known = np.where(options.get("subject", np.arange(len(time))) == 0, options["offset"].moments().mean, np.nan)
    with_one, without = (fit(y, time, loss=loss, known_offsets=given, **options).table for given in (known, None))
    np.testing.assert_allclose(np.log(with_one["p_value"]), np.log(without["p_value"]), rtol=1e-5, equal_nan=False)


def test_a_clean_cosine_on_an_even_schedule_has_no_error_by_any_route():
    time = np.arange(helpers.SAMPLES) / 2
    for loss in ("squared", OWN["squared"]):
        table = fit(
            5 + helpers.waves(time), time, offset=offsets.Normal(0, 1.76), error_model="classical", loss=loss
        ).table
        assert (table["status"] == "ok").all() and table["amplitude_se"].max() < 1e-6
