import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy

import jaxcs
from jaxcs import offsets

pytestmark = pytest.mark.usefixtures("x64")
SKEWED = offsets.SkewNormal(0.3, 0.4, 0.5)


def damped(theta, x, y, xp=jnp):
    return (y - theta["size"] * xp.exp(-theta["decay"] * x) * xp.cos(x)) ** 2


def poisson(theta, x, y):
    eta = theta[0] + theta[1] * jnp.sin(x) + theta[2] * jnp.cos(x)
    return jnp.exp(eta) - y * eta


THETA = np.array([0.5, 0.4, -0.6])


@pytest.mark.parametrize("order", range(5))
def test_theorem_1_equals_symbolic_derivatives(order):
    size, decay, x, t = sympy.symbols("size decay x t")
    loss, kappa = damped({"size": size, "decay": decay}, x, 0.7, sympy), sympy.exp(-0.3 * t - 0.08 * t**2)
    total = sum(kappa.diff(t, m).subs(t, 0) / math.factorial(m) * loss.diff(x, m) for m in range(order + 1))
    at, theta, offset = {size: 1.3, decay: 0.2, x: 0.9}, {"size": 1.3, "decay": 0.2}, offsets.Normal(0.3, 0.4)
    value = jax.jit(jaxcs.corrected_loss(damped, offset, order))(theta, 0.9, 0.7)
    score = jax.jit(jaxcs.corrected_score(damped, offset, order))(theta, 0.9, 0.7)
    expected = [float(form.subs(at)) for form in (total, total.diff(size), total.diff(decay))]
    np.testing.assert_allclose([value, score["size"], score["decay"]], expected, rtol=1e-10)


def test_the_corrected_loss_averages_to_the_loss_on_internal_time():
    values = np.array([-0.5, 0.1, 0.2, 0.6])
    corrected = jaxcs.corrected_loss(lambda theta, x, y: (y - theta * x) ** 4, offsets.Empirical(values), 4)
    assert jax.vmap(corrected, (None, 0, None))(1.5, 2 + values, 1.0).mean() == pytest.approx(16, rel=1e-12)


def _total(function):
    return lambda theta: jax.vmap(function, (None, 0, 0))(theta, np.arange(4.0), np.arange(4.0)).sum()


TRANSFORMS = {
    "vmap": _total,
    "grad of vmap": lambda function: jax.grad(_total(function)),
    "hessian under jit": lambda function: jax.jit(jax.hessian(_total(function))),
    "vmap of vmap": lambda function: lambda theta: jax.vmap(_total(function))(jnp.stack([theta, -theta])),
    "export": lambda function: lambda theta: jax.export.export(jax.jit(_total(function)))(theta).call(theta),
    "vmap of jit": lambda function: _total(jax.jit(function)),
    "grad of a loop": lambda function: jax.grad(
        lambda theta: jax.lax.map(lambda x: jax.checkpoint(function)(theta, x, 2.0), jnp.arange(3.0)).sum()
    ),
}


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize(
    "options",
    [{"order": 2}, pytest.param({"order": 4, "period": 2 * np.pi}, marks=pytest.mark.slow)],
    ids=["nested", "cycle"],
)
def test_a_corrected_loss_works_under_jaxs_transformations(name, options):
    def by_hand(theta, x, y):
        return poisson(theta, x, y) - 0.04 * jax.grad(jax.grad(poisson, 1), 1)(theta, x, y)

    corrected = jaxcs.corrected_loss(poisson, offsets.Laplace(0, 0.2), **options)
    np.testing.assert_allclose(TRANSFORMS[name](corrected)(THETA), TRANSFORMS[name](by_hand)(THETA), rtol=1e-7)


def test_an_argument_may_be_a_random_key():
    def scaled(theta, x, y, key):
        return poisson(theta, x, y) * jax.random.uniform(key)

    key, corrected = jax.random.key(0), jaxcs.corrected_loss(scaled, SKEWED)
    expected = float(jax.jit(jaxcs.corrected_loss(poisson, SKEWED))(THETA, 0.3, 2.0) * jax.random.uniform(key))
    np.testing.assert_allclose([corrected(THETA, 0.3, 2.0, key), jax.jit(corrected)(THETA, 0.3, 2.0, key)], expected)


def test_centring_shifts_time_by_the_mean():
    centred = jaxcs.corrected_loss(poisson, SKEWED, 2, center=True)(THETA, 1.0, 2.0)
    assert centred == pytest.approx(jaxcs.corrected_loss(poisson, SKEWED.zero_mean(), 2)(THETA, 0.7, 2.0))


def test_weights_on_the_cycle_equal_nested_grad():
    nested, cycle = (jax.jit(jaxcs.series_terms(poisson, SKEWED, 4, period=period)) for period in (None, 2 * np.pi))
    assert nested(THETA, 1.0, 2.0).shape == (5, 3)
    np.testing.assert_allclose(cycle(THETA, 1.0, 2.0), nested(THETA, 1.0, 2.0), atol=1e-9)
    score = jax.jit(jaxcs.corrected_score(poisson, SKEWED, 4))(THETA, 1.0, 2.0)
    np.testing.assert_allclose(nested(THETA, 1.0, 2.0).sum(axis=0), score)


def test_taylor_mode_equals_symbolic_derivatives():
    x = sympy.Symbol("x")
    loss, theta = damped({"size": 1.3, "decay": 0.2}, x, 0.7, sympy), {"size": 1.3, "decay": 0.2}
    expected = sum(k / math.factorial(m) * loss.diff(x, m).subs(x, 0.9) for m, k in enumerate(SKEWED.kappa(8)))
    assert jax.jit(jaxcs.corrected_loss(damped, SKEWED, 8))(theta, 0.9, 0.7) == pytest.approx(float(expected), 1e-10)


def test_the_whole_series_of_a_laplace_offset_is_order_2():
    offset = offsets.Laplace(0, 0.2)
    whole = jaxcs.corrected_loss(poisson, offset, None, period=2 * np.pi)(THETA, 1.0, 2.0)
    np.testing.assert_allclose(whole, jaxcs.corrected_loss(poisson, offset, 2)(THETA, 1.0, 2.0), rtol=1e-9)


def test_a_cap_that_cuts_the_lowest_frequencies_is_reported():
    with pytest.warns(jaxcs.JaxcsWarning, match="cap of 20 at 2 times"):
        jaxcs.corrected_loss(poisson, offsets.Normal(0, 1.5), None, period=2 * np.pi)
    with pytest.raises(ValueError, match="erases a rhythm"):
        jaxcs.corrected_loss(poisson, offsets.Normal(0, 100), None, period=2 * np.pi)


def test_a_wrong_period_is_refused():
    with pytest.raises(ValueError, match="does not have period 24"):
        jaxcs.corrected_loss(poisson, SKEWED, None, period=24)(THETA, 1.0, 2.0)
    with pytest.raises(ValueError, match="needs period"):
        jaxcs.corrected_loss(poisson, SKEWED, None)


def test_an_order_that_no_route_serves_is_refused():
    with pytest.raises(ValueError, match="order 9 is too high"):
        jaxcs.corrected_loss(lambda theta, x, y: jax.nn.softplus(theta * x), SKEWED, 9)(1.0, 1.0, 1.0)


@pytest.mark.parametrize(
    "penalty",
    [jnp.abs, lambda r: jnp.where(abs(r) < 1, r**2 / 2, abs(r) - 0.5), lambda r: jnp.maximum(0.9 * r, -0.1 * r)],
    ids=["absolute", "Huber", "quantile"],
)
def test_a_kink_gets_a_warning(penalty):
    with pytest.warns(jaxcs.JaxcsWarning, match="not smooth.*pseudo"):
        jaxcs.corrected_loss(lambda theta, x, y: penalty(y - theta * jnp.cos(x)), SKEWED)(1.0, 1.0, 0.3)


@pytest.mark.parametrize("penalty", [jax.nn.softplus, lambda r: jnp.sqrt(1 + r**2)], ids=["softplus", "pseudo-Huber"])
def test_a_smooth_loss_gets_none(penalty):
    assert np.isfinite(jaxcs.corrected_loss(lambda theta, x, y: penalty(y - theta * jnp.cos(x)), SKEWED)(1.0, 1.0, 0.3))


def test_the_callers_precision_is_followed():
    with jax.enable_x64(False):
        assert jaxcs.corrected_score(poisson, SKEWED, 1)(jnp.asarray(THETA.tolist()), 1.0, 2.0).dtype == jnp.float32


def von_mises(concentration, x, y, xp=jnp):
    return (y - xp.exp(concentration * (xp.cos(x) - 1))) ** 2


@pytest.mark.slow
def test_a_sharp_peak_has_its_terms_at_order_10():
    concentration, x, offset = *sympy.symbols("concentration x"), offsets.Normal(-0.5, 0.46)
    derivative, expected = von_mises(concentration, x, 0.7, sympy).diff(concentration).expand(), []
    for m, kappa in enumerate(offset.kappa(10)):
        expected.append(kappa / math.factorial(m) * float(derivative.subs({concentration: 4.0, x: 0.3})))
        derivative = derivative.diff(x).expand()
    terms = jax.jit(jaxcs.series_terms(von_mises, offset, 10, period=2 * np.pi))
    np.testing.assert_allclose(terms(4.0, 0.3, 0.7), expected, atol=1e-6)


def test_terms_that_cannot_be_resolved_are_nan_and_a_plain_call_says_why():
    terms = jaxcs.series_terms(von_mises, offsets.Normal(0, 0.46), 10, period=2 * np.pi)
    found = jax.jit(jax.vmap(terms, (0, None, None)))(np.array([1.0, 300, 400]), 0.3, 0.7)
    assert np.isnan(found).all(axis=1).tolist() == [False, True, True]
    with pytest.warns(jaxcs.JaxcsWarning, match="is NaN.*too sharp"):
        assert np.isnan(terms(300.0, 0.3, 0.7)).all()
    assert np.isnan(terms(np.nan, 0.3, 0.7)).all()  # a NaN that was given needs no word


def test_the_terms_of_an_equation_have_its_structure():
    def equation(theta, x, y):
        return {"level": y - theta["level"] * x**2, "other": theta["other"] * x}

    terms = jaxcs.series_terms(equation, offsets.Normal(1, 0.5), 2, equation=True)
    found = jax.jit(terms)({"level": 2.0, "other": 3.0}, 4.0, 1.0)
    np.testing.assert_allclose([found["level"], found["other"]], [[-31, 16, -1.5], [12, -3, 0]])


def test_a_number_is_no_offset_for_the_terms():
    with pytest.raises(TypeError, match="offset"):
        jaxcs.series_terms(damped, 0, 2)
