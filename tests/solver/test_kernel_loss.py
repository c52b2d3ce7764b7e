import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy import special, stats

import jaxcs
from experiments import zoo
from jaxcs import Loss, losses
from jaxcs.solver.kernel_loss import Shortcuts, kernel_loss
from jaxcs.solver.smoothness import has_kink
from tests import helpers
from tests.helpers import OFFSET, SAMPLES

NONE, POISSON, ROBUST = Shortcuts(), Shortcuts(affine=True, depth_power=1), Shortcuts(location=True)


def prepared(loss):
    return kernel_loss(losses.as_loss(loss), SAMPLES, "float64")


def poisson(y, eta):
    return jnp.exp(eta) - y * eta


@pytest.mark.parametrize(
    ("loss", "shortcuts"),
    [
        ("poisson", POISSON),
        ("gamma", Shortcuts(affine=True, depth_power=0)),
        ("negative_binomial", Shortcuts(affine=True)),
        ("pseudo_huber", ROBUST),
        (Loss(poisson, link="log"), POISSON),
        (
            Loss(lambda y, eta: jnp.exp(eta) - special.xlogy(y, jnp.exp(eta)) + special.gammaln(y + 1), link="log"),
            POISSON,
        ),
        (Loss(lambda y, eta: optax.losses.sigmoid_binary_cross_entropy(eta, y), link="logit"), Shortcuts(affine=True)),
        (Loss(lambda y, eta: -stats.t.logpdf(y, 4, eta, 0.7), link="identity"), ROBUST),
        (Loss(lambda y, eta: jnp.cosh(y - eta), link="identity", start=jnp.nanmax), ROBUST),
        (Loss(zoo.tobit_at_zero, link="identity"), NONE),
        (Loss(lambda y, eta: poisson(y, eta) * jnp.where(y == 123_456, 2, 1), link="log"), NONE),
        (Loss(lambda y, eta: poisson(jnp.minimum(y, 1e9), eta), link="log"), NONE),
        (Loss(lambda y, eta: poisson(jax.lax.stop_gradient(y), eta), link="log"), NONE),
        (Loss(lambda y, eta: poisson(y, jnp.minimum(eta, 300)), link="log"), Shortcuts(affine=True)),
    ],
)
def test_a_shortcut_is_taken_only_where_it_is_proved(loss, shortcuts):
    assert prepared(loss).shortcuts == shortcuts


def test_a_range_of_y_does_not_hide_the_link():
    assert prepared(Loss(poisson, y_range=(10, np.inf))).link == losses.LINKS["log"]


@pytest.mark.slow
def test_a_users_start_and_estimator_see_y_with_its_baseline(rng):
    y, time = helpers.panel(rng)
    y += 5000

    def loss(y, eta, scale):
        return jnp.sqrt(scale**2 + (y - eta) ** 2)

    relative = Loss(loss, start=lambda y: jnp.nanmax(y), parameter=lambda y, eta: 1e-4 * jnp.nanmean(y + eta) / 2)
    result = jaxcs.fit(y, time, offset=OFFSET, loss=relative)
    np.testing.assert_allclose(result.loss_parameter, 1e-4 * y.mean(axis=1), rtol=1e-4)
    given = Loss(loss, start=5005.0, parameter=result.loss_parameter)
    helpers.assert_same(result.table, jaxcs.fit(y, time, offset=OFFSET, loss=given).table, rtol=1e-4)


def changed_at(loss, value, size):
    return lambda y, eta: loss(y, eta) + jnp.where(y == value, size * jnp.sin(eta), 0.0)


def as_sample_loss(loss):
    return lambda theta, x, y, log_depth: loss(
        y, theta[0] + theta[1] * jnp.sin(x * jnp.pi / 12) + theta[2] * jnp.cos(x * jnp.pi / 12) + log_depth
    )


def assert_fit_equals_solve(loss, y, time, depth=None):
    offset = jaxcs.offsets.Normal(0.3, 0.8)
    result = jaxcs.fit(y, time, offset=offset, order=2, loss=loss, size_factors=depth)
    args = (np.zeros(SAMPLES) if depth is None else np.log(depth),)
    start = jaxcs.ByGene(result.coefficients.to_numpy() + 0.05)
    with jax.enable_x64(True):
        solution = jaxcs.solve(as_sample_loss(loss), start, time, y, offset=offset, args=args)
    np.testing.assert_allclose(result.coefficients, solution.theta, atol=1e-5, equal_nan=False)
    return result


BASES = {
    "squared": lambda y, eta: (y - eta) ** 2,
    "poisson": poisson,
    "gamma": lambda y, eta: y * jnp.exp(-eta) + eta,
    "robust": lambda y, eta: jnp.sqrt(25 + (y - eta) ** 2),
    "negative binomial": lambda y, eta: (y + 5) * jnp.log(5 + jnp.exp(eta)) - y * eta,
    "logistic": lambda y, eta: 100 * jax.nn.softplus(eta) - y * eta,
}


@pytest.mark.parametrize(
    ("seed", "name"),
    [pytest.param(*case, marks=[] if case[1] == "poisson" else pytest.mark.slow) for case in enumerate(BASES)],
)
def test_a_loss_changed_at_one_value_of_y_is_the_one_that_is_fitted(seed, name):
    y, time, depth = helpers.count_panel(rng := np.random.default_rng(seed))
    y, depth = 1.0 + y.clip(0, 98), depth if name in ("poisson", "gamma") else None
    value, size = rng.choice(y[0]), rng.uniform(0.2, 0.6) * (0.2 if name == "robust" else 1)
    result = assert_fit_equals_solve(changed_at(BASES[name], value, size), y, time, depth)
    # The change matters: the loss as it was has another solution.
    arguments = result.coefficients.iloc[0], time, y[0], jaxcs.offsets.Normal(0.3, 0.8), 2
    assert zoo.nested_step(BASES[name], *arguments, 0.0 if depth is None else np.log(depth)) > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "covariate"),
    helpers.thinned([(name, at % 2 == 1) for at, name in enumerate(zoo.ZOO)], 10, lambda case: "share" in case[0]),
)
def test_a_loss_of_the_zoo_equals_nested_grad_and_recovers_the_truth(rng, optimised, name, covariate):
    """experiments/zoo.py runs each both with and without the covariate."""
    genes = 1 if name.startswith("beta") else 8  # it has little noise, and polygamma is slow
    figures = zoo.figures(name, covariate, 10_000, genes, rng)
    assert figures["gap to nested grad"] < 1e-5
    assert abs(figures["amplitude error, %"]) < 3 and figures["naive amplitude error, %"] < -6


@pytest.mark.parametrize(
    ("loss", "y"),
    [
        (lambda y, eta: jnp.where(y == 0, jnp.abs(eta - 1), (y - eta) ** 2), [0, 0, 0.5, 1, 2, 3]),
        (lambda y, eta: jnp.abs(y - jnp.exp(eta)), [0, 5, 20, 80, 200, 300]),
        (lambda y, eta: jnp.maximum(0, 1 - (2 * y - 1) * eta) ** 2, [0, 1, 1, 0, 1, 0]),
        pytest.param(lambda y, eta: jnp.sqrt((y - eta) ** 2), [1e4, 2e4, 3e4], marks=pytest.mark.slow),
        pytest.param(lambda y, eta: y * optax.huber_loss(eta, y, delta=0.5), [1, 2, 3], marks=pytest.mark.slow),
    ],
    ids=["at one value of y", "on a log scale", "squared hinge", "root of a square", "weighted Huber"],
)
def test_a_true_kink_is_found(loss, y):
    with pytest.raises(ValueError, match="not smooth"):
        has_kink(prepared(loss), np.array([y]), order=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss",
    [
        zoo.tobit_at_zero,
        zoo.tobit_on_both_sides,
        lambda y, eta: (y - eta) ** 2 / 2 - stats.norm.logcdf(3 * (y - eta)),
        Loss(lambda y, eta: -jnp.log(1 - stats.norm.cdf(y - eta)) + (y - eta) ** 2 + eta - y, link="identity"),
    ],
    ids=["logcdf", "1 - cdf", "skew-normal", "staircase"],
)
def test_rounding_in_a_far_tail_is_no_kink(rng, loss):
    for scale in (0.5, 1, 2, 4, 30, 1000):
        has_kink(prepared(loss), np.maximum(rng.normal(scale, scale, (4, SAMPLES)), 0), order=2)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_search_for_a_kink_depends_on_no_unit(rng, unit):
    y = unit * rng.normal(size=(4, SAMPLES))
    has_kink(prepared(lambda y, eta: optax.losses.log_cosh(eta / unit, y / unit)), y, order=2)
    with pytest.raises(ValueError, match="not smooth"):
        has_kink(prepared(lambda y, eta: optax.losses.huber_loss(eta, y, delta=unit)), y, order=2)


@pytest.mark.slow
def test_a_mass_function_gets_the_built_in_losss_table(rng):
    y, time, depth = helpers.count_panel(rng)
    options = {"offset": OFFSET, "size_factors": depth, "order": 2}
    own = jaxcs.fit(y, time, loss=zoo.ZOO["poisson.logpmf"].loss, **options)
    built_in = jaxcs.fit(y, time, loss="poisson", **options)
    helpers.assert_same(own.table, built_in.table, rtol=1e-5)
