import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxcs
from jaxcs import ByGene, Status, offsets
from jaxcs.solver.solve_inputs import Inputs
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


def test_with_people_it_is_the_sandwich_over_people(rng):
    time, subject = np.tile([0.0, 5, 11, 19], 12), np.repeat(list("abcdefghijkl"), 4)
    y = helpers.waves(time) + rng.normal(size=(4, 48))
    solution = jaxcs.solve(cosinor, np.zeros(3), time, y, offset=None, subject=subject)
    for values, covariance in zip(y, solution.covariance, strict=True):
        own = np.linalg.lstsq(helpers.basis(time[:4]), values.reshape(12, 4).T)[0]
        np.testing.assert_allclose(covariance, np.cov(own) / 12, rtol=1e-9)
    y[0, 4:] = np.nan
    assert jaxcs.solve(cosinor, np.zeros(3), time, y, offset=None, subject=subject).status[0] == Status.TOO_FEW_PEOPLE


def peaked(theta, x, y):
    return (y - theta["mesor"] - theta["amplitude"] * jnp.cos((x - theta["peak"]) * jnp.pi / 12)) ** 2


@pytest.mark.slow
def test_with_people_intervals_cover(rng, optimised):
    subject, offset = np.repeat(np.arange(40), 8), offsets.Normal(0, 1.5)
    internal = rng.uniform(0, 24, (1500, 40))[:, subject] + np.tile(np.arange(8) * 3, 40)
    y = rng.normal(np.cos((internal - 9) * np.pi / 12), 0.5) + rng.normal(0, 0.3, (1500, 40))[:, subject]
    time, truth = internal + offset.sample((1500, 40), rng)[:, subject], {"amplitude": 1.0, "mesor": 0.0, "peak": 9.0}

    def covered(**options):
        solution = jaxcs.solve(peaked, truth, time, y, offset=offset, **options)
        errors = np.column_stack([solution.theta[name] - truth[name] for name in truth])
        return (np.abs(errors) < 1.96 * np.sqrt(np.einsum("gaa->ga", solution.covariance))).mean(axis=0)

    assert (np.abs(covered(subject=subject) - 0.95) < 0.03).all()
    with pytest.warns(jaxcs.JaxcsWarning, match="follow a schedule"):  # each person's own, taken for everyone's
        assert covered()[2] < 0.9


def test_start_values_and_arguments_by_gene(rng):
    y, time = rng.normal(size=(3, 3)), np.zeros(3)  # square, so that no shape tells genes from samples

    def two_wells(theta, x, y, scale, shift):
        return (theta["root"] ** 2 - 9) ** 2 + (scale * y + shift - theta["mean"]) ** 2

    start, scale, shift = {"root": ByGene(np.array([2, -2, 2])), "mean": 0}, np.array([1, 2, 3]), np.array([0, 3, 9])
    solution = jaxcs.solve(two_wells, start, time, y, offset=None, args=(ByGene(scale), shift))
    np.testing.assert_allclose(solution.theta["root"], [3, -3, 3])
    np.testing.assert_allclose(solution.theta["mean"], scale * y.mean(axis=1) + 4)


def test_scores_are_each_samples_and_a_solution_is_still_six_fields(rng):
    y, time = helpers.panel(rng)
    y[1, :5] = np.nan
    solution = jaxcs.solve(cosinor, np.zeros(3), time, y, offset=None)
    theta, *_, last_theta = solution
    residuals = np.nan_to_num(theta @ helpers.basis(time).T - y)
    np.testing.assert_allclose(solution.scores, residuals[..., None] * helpers.basis(time), atol=1e-12)
    assert len(solution) == len(jax.tree.leaves(solution)) == 6 and (theta == last_theta).all()
    for copy in (pickle.loads(pickle.dumps(solution)), jax.tree.map(np.asarray, solution)):
        assert (copy.theta == theta).all() and copy.message == solution.message
        with pytest.raises(AttributeError, match="that solve itself returns"):
            copy.scores  # noqa: B018


def instrumented(theta, x, y, instrument):
    """Its derivative is not symmetric, so it is the gradient of no loss."""
    return jnp.array([1.0, instrument * x]) * (y - theta[0] - theta[1] * x)


@pytest.mark.parametrize(
    "solver", ["newton", pytest.param(optax.lbfgs(), marks=pytest.mark.slow)], ids=["newton", "lbfgs"]
)
def test_an_estimating_equation_equals_its_closed_form(rng, solver):
    x, z = rng.normal(2, 1, 60), rng.uniform(0, 2, 60)
    y, options = rng.normal(1 + 2 * x), {"offset": offsets.Normal(0, 0.3), "args": (z,), "equation": True}
    solution = jaxcs.solve(instrumented, np.zeros(2), x, y, solver=solver, **options)
    slopes = np.array([[1 + 0 * x, x], [z * x, z * (x**2 - 0.09)]])
    targets, bread = np.array([y, z * x * y]), np.linalg.inv(slopes.sum(axis=-1))
    theta = bread @ targets.sum(axis=1)
    scores = targets - theta @ slopes
    np.testing.assert_allclose(solution.theta, theta, rtol=1e-9)
    np.testing.assert_allclose(solution.scores, scores.T, atol=1e-8)
    np.testing.assert_allclose(solution.covariance, bread @ scores @ scores.T @ bread.T, rtol=1e-7)
    score = jaxcs.corrected_score(instrumented, options["offset"], equation=True)
    np.testing.assert_allclose(jax.jit(score)(theta, x[0], y[0], z[0]), scores[:, 0])


def von_mises(theta, x):
    return 2 * jnp.exp(theta["concentration"] * (jnp.cos((x - theta["peak"]) * jnp.pi / 12) - 1))


@pytest.mark.slow
def test_two_terms_that_do_not_suffice_are_reported_and_the_table_shows_more(rng, optimised):
    truth, offset, internal = {"concentration": 4.0, "peak": 9.0}, offsets.Normal(0, 1.3), rng.uniform(0, 24, 20_000)
    y, time = rng.normal(von_mises(truth, internal), 0.1), internal + offset.sample(20_000, rng)
    arguments = lambda theta, x, y: (y - von_mises(theta, x)) ** 2, truth, time, y
    with pytest.warns(
        jaxcs.JaxcsWarning, match=r"not settled at order 2.*concentration from 3\.\d+ by about \+"
    ) as caught:
        solution = jaxcs.solve(*arguments, offset=offset, period=24)
    assert len(caught) == 1 and caught[0].filename == __file__
    table = solution.convergence(max_order=4).set_index("order")
    assert table.loc[2, "concentration"] == pytest.approx(float(solution.theta["concentration"]), rel=1e-7)
    assert table.loc[2, "peak_se"] ** 2 == pytest.approx(float(solution.covariance[1, 1]), rel=1e-6)
    assert (np.diff(table["concentration"][::2]) > 0.05).all() and abs(table.loc[4, "concentration"] - 4) < 0.2


@pytest.mark.slow
def test_the_table_by_order_has_the_known_terms_and_warns_when_they_grow():
    time, y = np.arange(48) / 2, helpers.waves(np.arange(48) / 2)
    solution = jaxcs.solve(cosinor, np.zeros(3), time, y, offset=offsets.Normal(0, 2), order=None, period=24)
    table, half = solution.convergence([2], max_order=6), (2 * np.pi / 12) ** 2 / 2
    np.testing.assert_allclose(table["term_size"], [1, 0, half, 0, half**2 / 2, 0, half**3 / 6], atol=1e-7)
    assert set(table.index) == {2} and list(table)[:3] == ["order", "term_size", "theta[0]"]
    wild = offsets.Kappa([0, -1, 0, 10, 0, -5000])
    with pytest.warns(jaxcs.JaxcsWarning, match="terms of the series grow"):
        jaxcs.solve(cosinor, np.zeros(3), time, y, offset=wild, order=6, period=24).convergence([2], max_order=6)


@pytest.mark.slow
@pytest.mark.long
def test_a_neural_network_gives_its_curve_and_says_that_theta_is_not_identified(rng, optimised):
    def network(theta, x):
        waves = jnp.array([jnp.sin(x * jnp.pi / 12), jnp.cos(x * jnp.pi / 12)])
        return theta["out"] @ jnp.tanh(theta["in"] @ waves + theta["bias"]) + theta["level"]

    def curve(time):
        return np.exp(np.cos((time - 9) * np.pi / 12))

    def loss(theta, x, y):
        return (y - network(theta, x)) ** 2

    start = {"in": rng.normal(size=(6, 2)), "bias": np.zeros(6), "out": rng.normal(0, 0.3, 6), "level": 0.0}
    internal, offset, grid = rng.uniform(0, 24, 600), offsets.Normal(-2, 1), np.arange(48) / 2
    y, time = rng.normal(curve(internal), 0.2), internal + offset.sample(600, rng)
    options = {"offset": offset, "center": True, "solver": optax.adam(0.02)}
    solution = jaxcs.solve(loss, start, time, y, max_steps=1500, **options)
    assert (solution.status, solution.converged) == (Status.UNIDENTIFIED, False) and np.isnan(solution.covariance).all()
    assert np.sqrt(np.mean((jax.vmap(network, (None, 0))(solution.theta, grid) - curve(grid)) ** 2)) < 0.07
    early = jaxcs.solve(loss, start, time, y, max_steps=10, **options)
    assert early.status == Status.TOO_MANY_STEPS and np.isnan(early.theta["level"])
    symmetric = jaxcs.solve(loss, jax.tree.map(np.zeros_like, start), time, y, max_steps=1500, **options)
    assert symmetric.status == Status.SADDLE
    # Steps that are far too long for the size of y: a curve that is kept must still beat a flat line.
    small = rng.normal(curve(internal), 0.2, (8, 600)) / 1000
    wild = jaxcs.solve(loss, start, time, small, max_steps=600, **options | {"solver": optax.adam(0.5)})
    curves = 1000 * jax.vmap(jax.vmap(network, (None, 0)), (0, None))(wild.theta, grid)
    assert Status.RUNAWAY in wild.status.tolist()
    assert not (np.sqrt(np.mean((curves - curve(grid)) ** 2, axis=1)) > curve(grid).std()).any()


@pytest.mark.slow
def test_an_optimiser_that_stalls_along_an_uncentred_covariate_gives_no_estimate(rng):
    time, year = rng.uniform(0, 24, 100), rng.integers(2018, 2023, 100)
    y = rng.normal(np.cos(time * np.pi / 12) + (year - 2020) / 2, 0.2)

    def loss(theta, x, y, year):
        return (y - theta[0] - theta[1] * jnp.cos(x * jnp.pi / 12) - theta[2] * year) ** 2

    solution = jaxcs.solve(loss, np.zeros(3), time, y, offset=None, args=(year,), solver=optax.adam(0.01))
    assert solution.status == Status.TOO_MANY_STEPS and np.isnan(solution.theta).all()


@pytest.mark.slow
def test_a_runaway_under_optax_is_not_taken_for_a_redundant_model(rng):
    x = rng.normal(size=40)
    solution = jaxcs.solve(
        lambda theta, x, y: optax.losses.sigmoid_binary_cross_entropy(theta[0] + theta[1] * x, y),
        *(np.zeros(2), x, 1.0 * (x > 0.3)),
        offset=None,
        solver=optax.adam(0.1),
    )
    assert solution.status == Status.RUNAWAY and np.isnan(solution.theta).all()


def test_labels_in_another_order_are_not_passed_over(rng):
    y, time = helpers.panel(rng)
    frame = helpers.labelled(y)
    x, starts = pd.Series(time, frame.columns), pd.DataFrame(np.zeros((4, 3)), frame.index)
    with pytest.warns(jaxcs.JaxcsWarning, match="x has the labels of y in another order"):
        Inputs.of(np.zeros(3), x[::-1], frame, (), None)
    for reordered in (x[::-1], frame[::-1], frame.iloc[:, ::-1]):
        with pytest.warns(jaxcs.JaxcsWarning, match="args has the labels"):
            Inputs.of(np.zeros(3), x, frame, ({"depth": reordered},), None)
    with pytest.raises(ValueError, match="ByGene has the labels"):
        Inputs.of(ByGene(starts[::-1]), x, frame, (), None)
    with pytest.raises(ValueError, match="subject has the labels"):
        Inputs.of(np.zeros(3), x, frame, (), x[::-1])
    assert Inputs.of(ByGene(starts), x, frame, (x, frame), x).shape == y.shape


def test_a_solution_keeps_its_data_as_they_were(rng):
    y, time = helpers.panel(rng)
    solution = jaxcs.solve(cosinor, np.zeros(3), time, y, offset=OFFSET)
    y += 5
    np.testing.assert_allclose(solution.scores.sum(axis=1), 0, atol=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"solver": optax.lookahead(optax.adam(0.1), 5, 0.5)}, "cannot be driven"),
        ({"solver": optax.GradientTransformation(lambda _: next(iter(())), None)}, "cannot be driven.*StopIteration$"),
        ({"subject": np.arange(5)}, "one label for each of the 48 samples"),
        ({"subject": [None, *range(47)]}, "Sample 0 has no subject"),
        ({"theta0": ByGene(np.zeros(3))}, r"genes of y, which is \(4, 48\)"),
        ({"theta0": np.zeros((4, 3))}, "one scalar.*ByGene"),
        ({"equation": True}, "one number for each of theta's 3, but it returned 1"),
        ({"loss": lambda theta, x, y: theta - y}, "equation=True"),
    ],
)
def test_bad_input_names_its_cause(rng, change, message):
    y, time = helpers.panel(rng)
    with pytest.raises(ValueError, match=message):
        jaxcs.solve(**{"loss": cosinor, "theta0": np.zeros(3), "x": time, "y": y, "offset": OFFSET, **change})


@pytest.mark.slow
def test_a_parameter_named_like_anothers_error_keeps_both_columns(rng):
    def line(theta, x, y):
        return (y - theta["a"] - theta["a_se"] * x) ** 2

    x = np.linspace(-1, 1, 48)
    solution = jaxcs.solve(line, {"a": 0.0, "a_se": 0.0}, x, rng.normal(3 * x, 0.1), offset=offsets.Normal(0, 0.01))
    last = solution.convergence(max_order=2).iloc[-1]
    assert last["a_se"] == pytest.approx(solution.theta["a_se"])
    assert last["theta.a_se"] == pytest.approx(solution.covariance[0, 0] ** 0.5)
