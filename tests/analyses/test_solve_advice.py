"""Where ``solve`` and the corrected functions could be wrong in silence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcs
from jaxcs import JaxcsWarning, offsets
from tests import helpers
from tests.analyses.test_solving import cosinor

pytestmark = pytest.mark.usefixtures("x64")
SPREAD = offsets.Normal(0, 1.76)


def test_a_schedule_is_named_with_a_remedy_that_solve_has(rng):
    time = np.repeat([8.0, 12, 16, 20], 12)
    y, offset = helpers.waves(time) + rng.normal(0, 0.3, (4, 48)), offsets.Normal(0, 0.8)
    for period in (None, 24):
        with pytest.warns(JaxcsWarning, match="follow a schedule.*error_model='integrated'"):
            jaxcs.solve(cosinor, np.zeros(3), time, y, offset=offset, period=period, order=1)
    with pytest.warns(JaxcsWarning, match="corrections disagree.*error_model='integrated'"):
        jaxcs.solve(cosinor, np.zeros(3), rng.uniform(8, 18, 48), y, offset=offsets.Normal(0, 1.2), period=24, order=2)


@pytest.mark.slow
def test_a_cap_that_matters_is_reported_and_can_be_raised():
    """A wave of 4 h has a gain of 46. On an even grid, the whole series gives exactly that times the naive size."""
    time = np.arange(48) / 2

    def loss(theta, x, y):
        return (y - theta[0] * jnp.cos(x * jnp.pi / 12) - theta[1] * jnp.cos(x * jnp.pi / 2)) ** 2

    y = np.cos(time * np.pi / 12) + 8 * np.exp(-((1.76 * np.pi / 2) ** 2) / 2) * np.cos(time * np.pi / 2)
    options = {"offset": SPREAD, "order": None, "period": 24}
    with pytest.warns(JaxcsWarning, match=r"reaches the cap.*theta\[1\].*Raise max_gain"):
        jaxcs.solve(loss, np.ones(2), time, y, **options)
    assert jaxcs.solve(loss, np.ones(2), time, y, max_gain=50, **options).theta[1] == pytest.approx(8, rel=1e-6)


@pytest.mark.parametrize("order", [None, 12])
def test_a_quick_wave_under_a_long_period_has_its_own_gain(order):
    def loss(theta, x, y):
        return (y - theta * jnp.cos(2 * jnp.pi * x / 12.4)) ** 2

    x, y, angle = 3.0, 0.7, 2 * np.pi * 3.0 / 12.4
    once, twice = np.exp((np.array([1, 2]) * 2 * np.pi / 12.4) ** 2 / 2)
    expected = y**2 - 2 * y * 2 * once * np.cos(angle) + 2**2 * (1 + twice * np.cos(2 * angle)) / 2
    found = jaxcs.corrected_loss(loss, offsets.Normal(0, 1), order, period=744)(2.0, x, y)
    assert found == pytest.approx(expected, rel=1e-5)


def test_a_quick_wave_that_cannot_be_foreseen_gives_nan():
    corrected = jaxcs.corrected_loss(lambda a, x, y, k: a * jnp.cos(k * x * jnp.pi / 372), SPREAD, None, period=744)
    slow, quick = jax.vmap(lambda k: corrected(1.0, 3.0, 0.0, k))(jnp.array([30.0, 120.0]))
    frequency = 30 * np.pi / 372
    assert slow == pytest.approx(np.cos(3 * frequency) * np.exp((1.76 * frequency) ** 2 / 2)) and np.isnan(quick)


def test_a_gene_that_fails_spoils_no_gradient(rng):
    x, y = rng.normal(size=30), rng.normal(size=(4, 30))
    y[1], y[2, 0], y[3, 0] = np.nan, np.inf, 1e300

    def slope(sd, scale):
        solution = jaxcs.solve(lambda b, x, y: (scale * y - b * x) ** 2, 0.0, x, y, offset=offsets.Normal(0.0, sd))
        return solution.theta[0]

    denominator = x @ x - 30 * 0.3**2
    expected = [x @ y[0] * 60 * 0.3 / denominator**2, x @ y[0] / denominator]
    np.testing.assert_allclose(jax.grad(slope, (0, 1))(0.3, 1.0), expected, equal_nan=False)
