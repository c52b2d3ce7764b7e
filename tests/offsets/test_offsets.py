import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from scipy import integrate, stats

from jaxcs import JaxcsWarning, offsets

t = sympy.Symbol("t")


def derivatives_at_zero(kappa, order):
    series = sympy.series(kappa, t, 0, order + 1).removeO()
    return [float(series.coeff(t, m)) * math.factorial(m) for m in range(order + 1)]


@pytest.mark.parametrize(
    ("offset", "kappa"),
    [
        (offsets.Normal(-2, 1.5), sympy.exp(2 * t - 9 * t**2 / 8)),
        (offsets.Laplace(1, 0.5), (1 - t**2 / 4) * sympy.exp(-t)),
        (offsets.Uniform(-1, 3), 4 * t / (sympy.exp(3 * t) - sympy.exp(-t))),
        (offsets.Empirical([0, 3]), 2 / (1 + sympy.exp(3 * t))),
        (offsets.Kappa([0.5, -2]), 1 + t / 2 - t**2),
        (offsets.from_mgf(lambda s: 1 / (1 - s / 2) ** 3), (1 - t / 2) ** 3),
    ],
    ids=repr,
)
def test_kappa_has_its_known_form(offset, kappa):
    np.testing.assert_allclose(offset.kappa(6), derivatives_at_zero(kappa, 6), rtol=1e-10, atol=1e-10)


def test_skew_normal_equals_scipys():
    reference = stats.skewnorm(3.0, -1.0, 2.0)
    mean, variance, skewness = reference.stats("mvs")
    offset = offsets.SkewNormal(mean, np.sqrt(variance), skewness)
    moments = [reference.moment(m) for m in range(5)]
    # κ times the moment generating function is 1, so every derivative of their product vanishes.
    for m in range(1, 5):
        assert abs(sum(math.comb(m, k) * offset.kappa(4)[k] * moments[m - k] for k in range(m + 1))) < 1e-9
    expected = integrate.quad(lambda x: np.exp(0.9j * x) * reference.pdf(x), -20, 20, complex_func=True)[0]
    assert offset.characteristic(np.array([0.9]))[0] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    "offset",
    [offsets.Normal(1, 2), offsets.Laplace(1, 2), offsets.Uniform(0, 5), offsets.SkewNormal(1, 2, 0.5)]
    + [offsets.Empirical([0, 1, 5]), offsets.dlmo("martin")],
    ids=repr,
)
def test_zero_mean_keeps_the_spread(offset):
    np.testing.assert_allclose(offset.zero_mean().moments(), (0, *offset.moments()[1:]), atol=1e-12)


@pytest.mark.parametrize(
    "offset",
    [offsets.Normal(1, 2), offsets.Laplace(1, 2), offsets.Uniform(0, 5), offsets.SkewNormal(1, 2, 0.5)]
    + [offsets.Empirical([0, 1, 5]), offsets.dlmo("martin"), offsets.dlmo("martin").zero_mean()],
    ids=repr,
)
def test_draws_are_seeded_and_have_the_offsets_moments(offset):
    draws = offset.sample(400_000, seed=1)
    np.testing.assert_allclose([draws.mean(), draws.std(), stats.skew(draws)], offset.moments(), atol=0.05)
    assert (offset.sample((2, 3), 5) == offset.sample((2, 3), 5)).all() and offset.sample((2, 3), 5).shape == (2, 3)
    assert (offset.sample(50, 5) != offset.sample(50, 6)).any()


def test_draws_from_a_cohort_say_when_they_lack_its_skewness():
    with pytest.warns(JaxcsWarning, match="No skew-normal has the skewness"):
        offsets.dlmo("conservative").sample(3)


def test_clock_times_unwrap_about_their_circular_mean():
    offset = offsets.Empirical.from_clock_times([23.5, "00:30", "11:15 PM", None, "1:00 am"])
    np.testing.assert_allclose(offset.values, [-0.5, 0.5, -0.75, 1])
    np.testing.assert_allclose(offsets.Empirical.from_clock_times([11, 12.5]).values, [11, 12.5])
    np.testing.assert_allclose(offsets.Empirical([23.5, 0.5]).moments().mean, 12)


def test_published_rows_are_taylor_coefficients_in_radians():
    assert len(offsets.DLMO_STUDIES) == 13
    spreads = [offsets.dlmo(name).moments().sd for name in offsets.DLMO_STUDIES]
    assert np.round([min(spreads), max(spreads)], 2).tolist() == [0.68, 1.92]
    in_radians = offsets.dlmo("conservative").kappa(2) * (np.pi / 12) ** np.arange(3) / [1, 1, 2]
    np.testing.assert_allclose(in_radians, [1, 0.1841, -0.02335])


def test_an_offset_is_data(x64):
    second = jax.vmap(lambda offset: offset.kappa(2)[2])(offsets.Normal(jnp.zeros(2), jnp.array([1.0, 3.0])))
    np.testing.assert_allclose(second, [-1, -9])
    assert jax.grad(lambda sd: offsets.Normal(0.0, sd).kappa(2)[2])(1.5) == pytest.approx(-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: offsets.Normal(0, -1), "cannot be negative"),
        (lambda: offsets.Normal(np.nan, 1), "finite"),
        (lambda: offsets.Uniform(2, 1), "swap"),
        (lambda: offsets.SkewNormal(0, 1, 1.2), "within"),
        (lambda: offsets.Empirical([]), "list of values"),
        (lambda: offsets.Empirical([1, np.nan]), "finite"),
        (lambda: offsets.Empirical.from_clock_times(["late"]), "'late'"),
        (lambda: offsets.dlmo("nobody"), "agost, akacem"),
        (lambda: offsets.from_mgf(lambda s: 2 + s).kappa(2), "equals 1 at 0"),
        (lambda: offsets.Kappa([0, -1]).sample(3), "given by κ alone"),
        (lambda: offsets.Normal(0, 1).kappa(1000), "too high"),
    ],
)
def test_bad_offsets_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("mgf", "kappa", "order"),
    [
        (lambda s: (1 - s / 2) ** -2.5, (1 - t / 2) ** sympy.Rational(5, 2), 12),
        *(
            pytest.param(*case, marks=[pytest.mark.slow, pytest.mark.long])
            for case in [
                (lambda s: jnp.exp(2 - 2 * (1 - s) ** 0.5), sympy.exp(2 * sympy.sqrt(1 - t) - 2), 8),
                (lambda s: jnp.exp(jnp.logaddexp(0.0, s)) / 2, 2 / (1 + sympy.exp(t)), 9),
                (lambda s: jnp.exp(jax.scipy.special.gammaln(1 - s)), 1 / sympy.gamma(1 - t), 6),
                (lambda s: 2 * jax.scipy.special.ndtr(s), 1 / (1 + sympy.erf(t / sympy.sqrt(2))), 8),
            ]
        ),
    ],
    ids=["gamma", "inverse Gaussian", "custom rule", "Gumbel", "erf"],
)
def test_any_mgf_has_any_order(x64, mgf, kappa, order):
    expected = [float(sympy.diff(kappa, t, m).subs(t, 0)) for m in range(order + 1)]
    np.testing.assert_allclose(offsets.from_mgf(mgf).kappa(order), expected, rtol=1e-8, atol=1e-9)


@pytest.mark.slow
@pytest.mark.long
def test_a_high_order_of_an_mgf_has_a_gradient(x64):
    slope = jax.grad(lambda scale: offsets.from_mgf(lambda s: (1 - s * scale) ** -2.5).kappa(6)[6])(0.5)
    assert slope == pytest.approx(math.prod(2.5 - m for m in range(6)) * 6 * 0.5**5)


@pytest.mark.parametrize(
    "offset",
    [
        offsets.SkewNormal(-1, 2, 0.8),
        offsets.Empirical([0, 1, 5]).zero_mean(),
        offsets.BySample(1.0, 2.0),
        *(
            pytest.param(offset, marks=pytest.mark.slow)
            for offset in (offsets.Laplace(1, 2), offsets.Uniform(-1, 3), offsets.dlmo("combined").zero_mean())
        ),
    ],
    ids=lambda offset: type(offset).__name__,
)
def test_a_jax_key_draws_from_the_distribution(offset):
    drawn = jax.jit(offset.sample, static_argnums=0)(100_000, jax.random.key(0))
    found = drawn.mean(), drawn.std(), stats.skew(drawn)
    np.testing.assert_allclose(found, offset.moments(), atol=0.06)


def test_draws_from_a_key_have_a_gradient_and_bad_keys_are_refused():
    def spread(sd, key):
        return offsets.Normal(1.0, sd).sample((50, 2), key).std()

    keys = jax.random.split(jax.random.PRNGKey(0), 2)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(spread), (None, 0)))(2.0, keys)
    np.testing.assert_allclose(slopes, values / 2, rtol=1e-5)
    assert values[0] != values[1]
    with pytest.raises(ValueError, match="must be one key"):
        spread(2.0, keys)
    with pytest.raises(TypeError, match="Give a key"):
        jax.jit(spread, static_argnums=1)(2.0, 0)
