"""A declared likelihood under Berkson error, through ``fit`` and ``solve``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import erfc
from scipy import optimize, special, stats

from jaxcs import JaxcsWarning, Loss, Status, fit, offsets, solve
from jaxcs.solver.affinity import is_seen_to_bend
from jaxcs.solver.kernel_loss import kernel_loss
from jaxcs.stencil.quadrature import Quadrature
from tests import helpers

SPREAD, TIME = offsets.Normal(-1.0, 1.5), helpers.schedule(12)


def tobit(y, eta):
    return jnp.where(y <= 1, -jnp.log(erfc((eta - 1) / 0.4 / np.sqrt(2)) / 2), ((y - eta) / 0.4) ** 2 / 2)


def cosinor(theta, x):
    return theta[0] + theta[1] * jnp.sin(x * jnp.pi / 12) + theta[2] * jnp.cos(x * jnp.pi / 12)


def tobit_of_time(theta, x, y):
    return tobit(y, cosinor(theta, x))


def censored(rng, person=None, offset=SPREAD):
    person = np.arange(len(TIME)) if person is None else person
    internal = TIME - offset.sample((4, person.max() + 1), rng)[:, person]
    return np.maximum(rng.normal(1 + helpers.waves(internal, amplitude=2.0), 0.4), 1)


def by_scipy(y, start, person=None):
    """The maximum of the marginal likelihood, on a fine grid of offsets."""
    grid = np.linspace(-12, 10, 1101)
    members = np.eye(len(y)) if person is None else person[:, None] == np.unique(person)
    basis = helpers.basis((TIME - grid[:, None]).ravel()).reshape(len(grid), len(y), 3)

    def minus_log(theta):
        eta = basis @ theta
        logs = np.where(y <= 1, stats.norm.logcdf(1, eta, 0.4), stats.norm.logpdf(y, eta, 0.4)) @ members
        return -special.logsumexp(logs + stats.norm.logpdf(grid, -1, 1.5)[:, None], axis=0).sum()

    return optimize.minimize(minus_log, start, method="BFGS", options={"gtol": 1e-6}).x


@pytest.mark.parametrize(
    "offset",
    [
        SPREAD,
        offsets.Normal(3, 0),
        offsets.Laplace(1, 0.5),
        offsets.Uniform(-3, 1),
        offsets.SkewNormal(-2, 1, 0.8),
        offsets.Empirical([-3, -2.5, -1, 0.5, 1]),
        offsets.dlmo("kawinska"),
    ],
    ids=repr,
)
def test_the_points_have_the_offsets_mean_and_spread(offset):
    shifts, weights, _ = Quadrature.of(offset, 129, 24)
    mean, sd, skewness = offset.moments()
    assert (weights > 0).all() and weights.sum() == pytest.approx(1)
    assert weights @ -shifts == pytest.approx(mean, abs=1e-3)
    assert np.sqrt(weights @ (shifts + mean) ** 2) == pytest.approx(sd, rel=5e-3, abs=1e-12)
    assert weights @ (-shifts - mean) ** 3 == pytest.approx(skewness * sd**3, abs=0.1 * max(sd, 1e-6) ** 3)


@pytest.mark.slow
def test_fit_and_solve_find_the_maximum_of_the_marginal_likelihood(rng, x64):
    y, loss = censored(rng), Loss(tobit, likelihood=True)
    with pytest.warns(JaxcsWarning, match="follow a schedule") as caught:
        result = fit(y, TIME, offset=SPREAD, loss=loss)
    assert len(caught) == 1 and result.settings["likelihood"] and "likelihood integrated" in repr(result)
    estimates = result.coefficients.to_numpy()
    np.testing.assert_allclose(estimates[0], by_scipy(y[0], 0.9 * estimates[0]), atol=1e-4)
    solution = solve(tobit_of_time, np.array([1.0, 0.5, 0.5]), TIME, y, offset=SPREAD, error_model="integrated")
    np.testing.assert_allclose(solution.theta, estimates, atol=1e-4)
    # solve's sandwich lacks only the allowance for leverage.
    errors = np.sqrt(np.einsum("gaa->ga", solution.covariance)) / np.sqrt(1 - 3 / len(TIME))
    np.testing.assert_allclose(result.standard_errors, errors, rtol=1e-3)
    with pytest.raises(ValueError, match="Only a classical fit"):
        solution.convergence()


@pytest.mark.slow
def test_a_persons_samples_are_integrated_together(rng, x64):
    y = censored(rng, person := np.arange(len(TIME)) % 12)
    start = np.array([1.0, 1.2, 1.2])
    solution = solve(tobit_of_time, start, TIME, y[0], offset=SPREAD, error_model="integrated", subject=person)
    np.testing.assert_allclose(solution.theta, by_scipy(y[0], start, person), atol=1e-4)


@pytest.mark.slow
def test_little_noise_earns_more_points_or_a_status(rng, x64):
    def sharp(theta, x, y):
        return ((y - cosinor(theta, x)) / 0.01) ** 2 / 2

    y, start = rng.normal(np.cos((TIME - SPREAD.sample(len(TIME), rng)) * np.pi / 12), 0.01), np.array([0, 0, 1.0])

    def solved(y):
        return solve(sharp, start, TIME, y, offset=SPREAD, error_model="integrated")

    np.testing.assert_allclose(solved(y).theta, start, atol=0.15)
    assert jax.jit(solved)(y).status == Status.UNRESOLVED


@pytest.mark.slow
def test_a_loss_without_its_scale_is_no_likelihood(rng, x64):
    y = helpers.waves(TIME - SPREAD.sample((4, len(TIME)), rng)) + rng.normal(0, 0.1, (4, len(TIME)))
    with pytest.warns(JaxcsWarning, match="its scale is wrong"):
        solve(lambda t, x, y: (y - cosinor(t, x)) ** 2, np.zeros(3), TIME, y, offset=SPREAD, error_model="integrated")


def test_averaging_the_mean_says_when_it_is_not_enough(rng):
    def bends(function, link, values):
        return is_seen_to_bend(kernel_loss(Loss(function, link=link), len(TIME), "float64"), values)

    assert bends(tobit, "identity", censored(rng)) and not bends(tobit, "identity", censored(rng) + 1)
    counts = 1.0 * rng.poisson(3, (4, len(TIME)))
    assert not bends(lambda y, eta: -jax.scipy.stats.poisson.logpmf(y, jnp.exp(eta)), "log", counts)


@pytest.mark.slow
def test_an_undeclared_censored_loss_is_told_what_to_declare(rng):
    with pytest.warns(JaxcsWarning, match=r"not affine in y.*likelihood=True"):
        fit(censored(rng), TIME, offset=SPREAD, loss=Loss(tobit, link="identity"), error_model="berkson")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"error_model": "berkson"}, "give 'integrated'"), ({"error_model": "integrated", "equation": True}, "is none")],
)
def test_solve_refuses_what_it_cannot_integrate(options, message):
    with pytest.raises(ValueError, match=message):
        solve(tobit_of_time, np.zeros(3), TIME, 0 * TIME, offset=SPREAD, **options)


@pytest.mark.slow
def test_people_with_baselines_have_the_marginal_likelihood_of_their_own_offset(rng):
    """Baselines that are far larger than the noise are as good as free, so SciPy takes each person's mean off."""
    person = np.arange(len(TIME)) % 8
    time, members = TIME + person, person[:, None] == np.arange(8)
    y = rng.normal(helpers.waves(time - SPREAD.sample((4, 8), rng)[:, person]), 0.3)
    y += rng.normal(0, 300, (4, 8))[:, person]
    loss = Loss(lambda y, eta: ((y - eta) / 0.3) ** 2 / 2, likelihood=True)
    result = fit(y, time, offset=SPREAD, loss=loss, subject=person, error_model="berkson")
    grid = np.linspace(-12, 10, 1101)
    waves = helpers.basis((time - grid[:, None]).ravel())[:, 1:].reshape(len(grid), len(time), 2)

    def minus_log(theta):
        residuals = y[0] - waves @ theta
        squares = (residuals - (residuals @ members / 6)[:, person]) ** 2 @ members / 0.3**2
        return -special.logsumexp(stats.norm.logpdf(grid, -1, 1.5)[:, None] - squares / 2, axis=0).sum()

    estimates = result.coefficients.iloc[0, 1:].to_numpy()
    np.testing.assert_allclose(estimates, optimize.minimize(minus_log, 0.9 * estimates).x, atol=1e-3)
