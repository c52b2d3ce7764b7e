import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm

import jaxcs
from jaxcs import Status, offsets
from tests import helpers
from tests.helpers import OFFSET

pytestmark = pytest.mark.usefixtures("x64")


def cosinor(theta, x, y):
    return (y - theta[0] - theta[1] * jnp.sin(x * jnp.pi / 12) - theta[2] * jnp.cos(x * jnp.pi / 12)) ** 2 / 2


def test_estimates_and_sandwich_equal_statsmodels(rng):
    y, time = helpers.panel(rng)
    y[1, :5] = np.nan
    solution = jaxcs.solve(cosinor, np.zeros(3), time, y, offset=None)
    for gene, values in enumerate(y):
        reference = sm.OLS(values, helpers.basis(time), missing="drop").fit(cov_type="HC0")
        np.testing.assert_allclose(solution.theta[gene], reference.params, rtol=1e-10)
        np.testing.assert_allclose(solution.covariance[gene], reference.cov_params(), rtol=1e-8)


def test_fit_equals_solve_with_nested_grad(rng):
    y, time = helpers.panel(rng)
    y[1, :5] = np.nan
    offset = offsets.SkewNormal(-1, 1.2, 0.5)
    solution = jaxcs.solve(cosinor, np.zeros(3), time, y, offset=offset, order=2)
    np.testing.assert_allclose(jaxcs.fit(y, time, offset=offset, order=2).coefficients, solution.theta, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_optax_reaches_the_same_solution(rng, solver):
    y, time = helpers.panel(rng)
    solution = jaxcs.solve(cosinor, np.zeros(3), time, y, offset=OFFSET, order=1, solver=solver)
    np.testing.assert_allclose(solution.theta, jaxcs.fit(y, time, offset=OFFSET, order=1).coefficients, atol=1e-6)


def test_convergence_is_judged_by_gene_and_free_of_scale(rng, compilations):
    y, time = helpers.panel(rng)
    y = y[0] * np.array([[1], [1e-9], [1e9], [np.nan]])
    solution = jaxcs.solve(cosinor, np.zeros(3), time, y, offset=OFFSET, order=1)
    assert solution.status.tolist() == [Status.OK] * 3 + [Status.NO_DATA]
    theta = np.asarray(solution.theta)
    np.testing.assert_allclose(theta[1:3] / [[1e-9], [1e9]], theta[[0, 0]], rtol=1e-9)
    compilations.clear()
    jaxcs.solve(cosinor, np.zeros(3), time, y, offset=offsets.Laplace(1, 1), order=1)
    assert not compilations


def shapes(theta, x, y, kind):
    a, b = theta
    forms = [(a - y) ** 2 - b**2, (a + b - y) ** 2, jnp.exp(a) + (b - y) ** 2, jnp.cosh(a - 9) + (b - y) ** 2]
    return jnp.stack([*forms, (a - y) ** 2 - (b + y) ** 2])[kind] + jnp.where(kind == 5, jnp.nan, 0.0)


@pytest.mark.parametrize(
    ("kind", "steps", "status"),
    [
        (0, 100, Status.SADDLE),
        (1, 100, Status.SINGULAR),
        (2, 100, Status.RUNAWAY),
        (3, 3, Status.TOO_MANY_STEPS),
        (4, 100, Status.RUNAWAY),
        (5, 100, Status.NOT_FINITE),
    ],
)
def test_each_failure_has_its_status(rng, kind, steps, status):
    y = rng.normal(1, 1, 10)
    solution = jaxcs.solve(shapes, np.zeros(2), np.zeros(10), y, offset=None, args=(kind,), max_steps=steps)
    assert (solution.status, solution.converged, solution.message) == (status, False, status.message)
    assert np.isnan(solution.theta).all() and np.isnan(solution.covariance).all()


def sigmoid_cosinor(theta, x):
    return theta["low"] + theta["range"] * jax.nn.sigmoid(2 * jnp.cos((x - theta["peak"]) * jnp.pi / 12))


def damped_cosinor(theta, x):
    return theta["size"] * jnp.exp(-theta["decay"] * x / 24) * jnp.cos((x - theta["peak"]) * jnp.pi / 12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("curve", "truth", "options"),
    [
        (sigmoid_cosinor, {"low": 1.0, "range": 3.0, "peak": 9.0}, {"order": None, "period": 24}),
        (damped_cosinor, {"size": 2.0, "decay": 0.5, "peak": 9.0}, {"order": 2, "center": True}),
    ],
)
def test_nonlinear_models_are_recovered(rng, curve, truth, options):
    internal = rng.uniform(0, 72, 10_000)
    y, recorded = curve(truth, internal) + rng.normal(0, 0.2, len(internal)), rng.normal(internal - 2, 1.2)
    start = {name: 0.8 * value for name, value in truth.items()}
    solution = jaxcs.solve(
        lambda theta, x, y: (y - curve(theta, x)) ** 2, start, recorded, y, offset=offsets.Normal(-2, 1.2), **options
    )
    for name, se in zip(sorted(truth), np.sqrt(np.diag(solution.covariance)), strict=True):
        assert abs(solution.theta[name] - truth[name]) < 4 * se < 0.08 * truth[name]


def test_solve_works_under_jit_vmap_and_grad(rng):
    x, y = rng.normal(size=(2, 30))

    def slope(sd):
        return jaxcs.solve(lambda b, x, y: (y - b * x) ** 2, 0.0, x, y, offset=offsets.Normal(0.0, sd)).theta

    sd = np.array([0.1, 0.3])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(slope)))(sd)
    denominator = x @ x - 30 * sd**2
    np.testing.assert_allclose([values, gradients], [x @ y / denominator, x @ y * 60 * sd / denominator**2])
