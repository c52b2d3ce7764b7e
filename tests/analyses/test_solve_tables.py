import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxcs
from experiments.solve_inference import curve, features, normal, poisson, squared
from jaxcs import offsets
from jaxcs.analyses import solve_errors
from tests import helpers
from tests.helpers import OFFSET

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore:The (sampling )?times")]
slow, long = pytest.mark.slow, pytest.mark.long
WHOLE = {"order": None, "period": 24}
PEOPLE, VISITS = np.repeat(np.arange(12), 4), np.tile([0.0, 6, 12, 18], 12)


def waves(theta):
    return theta[1:3]


def solved(y, time, offset=None, loss=squared, size=3, **options):
    return jaxcs.solve(loss, np.zeros(size), time, y, offset=offset, **options)


def assert_as_fit(summary, table):
    """fit interpolates t to six digits."""
    for feature in ("mesor", "amplitude", "peak_time"):
        own = summary.xs(feature, level="parameter")
        np.testing.assert_allclose(own[["estimate", "se"]], table[[feature, f"{feature}_se"]], rtol=1e-8)
        if feature != "peak_time":
            widths = table[f"{feature}_high"] - table[f"{feature}_low"]
            np.testing.assert_allclose(own["high"] - own["low"], widths, rtol=1e-5)


def test_errors_are_hc2_and_a_gene_that_fails_says_why(rng):
    y, time = helpers.panel(rng)
    y[1, :5], y[2], y[3, np.arange(48) % 16 > 0] = np.nan, np.nan, np.nan
    solution = solved(helpers.labelled(y), time)
    summary, tested = solution.summary(), solution.test(waves)
    for gene in (0, 1):
        reference = sm.OLS(y[gene], helpers.basis(time), missing="drop").fit(cov_type="HC2")
        np.testing.assert_allclose(summary.loc[f"g{gene}", ["estimate", "se"]].T, [reference.params, reference.bse])
    assert summary.index[4] == ("g1", "theta[1]") and list(tested.index) == ["g0", "g1", "g2", "g3"]
    assert list(summary["status"][::3]) == list(tested["status"]) == ["ok", "ok", "no data", "too few samples"]
    assert summary[6:][["se", "low", "high"]].isna().all(axis=None) and tested[2:].iloc[:, :3].isna().all(axis=None)
    np.testing.assert_allclose(tested["q_value"][:2], stats.false_discovery_control(tested["p_value"][:2]))


def test_any_pytree_has_names_and_redundant_outputs_count_once(rng):
    y, time = helpers.panel(rng)
    y[1] = 3.0
    solution, grid = solved(y, time), jnp.array([0.0, 3, 7, 24])

    def derive(theta):
        return {"at": curve(theta, grid[:2]) - curve(theta, 0.0), "top": (curve(theta, grid).argmin() + 1,)}

    rows = solution.summary(derive, level=0.5).loc[0]
    assert list(rows.index) == ["at[0]", "at[1]", "top.0"] and list(rows["status"]) == ["ok", "ok", "singular"]
    assert rows["se"].iloc[0] == 0 and np.isnan(rows["se"].iloc[2])
    assert (rows["high"] - rows["estimate"]).iloc[1] / rows["se"].iloc[1] == pytest.approx(0.68, abs=0.005)
    flat, plain = solution.test(lambda theta: curve(theta, grid) - curve(theta, 0.0)), solution.test(waves)
    np.testing.assert_allclose(flat["p_value"][[0, 2, 3]], plain["p_value"][[0, 2, 3]], rtol=1e-8)
    assert not plain["p_value"][1] < 0.5  # a constant gene's waves are rounding, and so are its scores


@pytest.mark.parametrize(
    ("derive", "message"),
    [
        (lambda theta: jnp.hypot(theta[1], theta[2]), "does not pass smoothly through 0"),
        (lambda theta: (theta[0] - 5, theta[1] ** 2 + theta[2] ** 2), r"through 0 in value\[1\]\."),
        (lambda theta: jnp.exp(theta[1]), "does not pass smoothly through 0"),
        (lambda theta: (theta[1] - 1, theta[1] - 2), "no theta makes all of its outputs 0"),
        (lambda theta: 1.0, "nothing to test"),
        (lambda theta: np.hypot(theta[1], theta[2]), "write it with jax.numpy"),
        (lambda theta: theta[1] + 1j * theta[2], "real numbers"),
        (lambda theta: None, "no numbers"),
        ("amplitude", "must be a function"),
    ],
)
def test_a_hypothesis_that_cannot_be_tested_is_refused(rng, derive, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solved(*helpers.panel(rng)).test(derive)


def test_a_bad_level_and_a_copy_are_refused(rng):
    solution = solved(*helpers.panel(rng))
    with pytest.raises(ValueError, match="level"):
        solution.summary(level=95)
    with pytest.raises(AttributeError, match="Take test from the Solution"):
        pickle.loads(pickle.dumps(solution)).test(waves)


@pytest.mark.parametrize("jitter", [0, 0.3, 3], ids=["even", "nearly even", "random"])
@pytest.mark.parametrize(
    "offset",
    [
        None,
        pytest.param(OFFSET, marks=slow),
        pytest.param(offsets.Empirical(OFFSET.sample(20)), marks=slow),
        pytest.param(offsets.BySample(np.sin(np.arange(48)), np.linspace(0.5, 1.5, 48)), marks=[slow, long]),
    ],
    ids=lambda offset: type(offset).__name__,
)
def test_a_cosinor_has_the_intervals_of_fit(rng, offset, jitter):
    time = np.arange(48) / 2 + rng.normal(0, jitter, 48)
    y = rng.normal(5 + helpers.waves(time), 0.3)
    y[1, :5] = np.nan
    table = jaxcs.fit(y, time, offset=offset, error_model="classical").table
    assert_as_fit(solved(y, time, offset, **WHOLE).summary(features), table)


@slow
@long
@pytest.mark.parametrize("offset", [OFFSET, offsets.Empirical(OFFSET.sample(20))], ids=["normal", "empirical"])
def test_people_on_one_schedule_have_the_intervals_of_fit(rng, offset):
    y = rng.normal(5 + helpers.waves(VISITS) + rng.normal(size=(4, 12))[:, PEOPLE], 0.3)
    table = jaxcs.fit(y, VISITS, offset=offset, subject=PEOPLE, error_model="classical").table
    assert_as_fit(solved(y, VISITS, offset, subject=PEOPLE, **WHOLE).summary(features), table)


@slow
@long
def test_counts_have_the_intervals_of_fit(rng):
    y, time, _ = helpers.count_panel(rng)
    assert_as_fit(
        solved(y, time, loss=poisson).summary(features), jaxcs.fit(y, time, offset=None, loss="poisson").table
    )


@slow
@long
def test_a_covariate_counts_in_the_unevenness_as_it_does_in_fit(rng):
    def loss(theta, x, y, dose):
        return squared(theta, x, y - theta[3] * dose)

    time, dose = np.arange(48) / 2, np.arange(48) % 2 + rng.normal(0, 0.2, 48)
    y = rng.normal(helpers.waves(time) + dose, 0.3)
    own = solved(y, time, OFFSET, loss, 4, args=(dose,), **WHOLE).summary(lambda theta: features(theta)["amplitude"])
    table = jaxcs.fit(y, time, offset=OFFSET, covariates=dose[:, None], error_model="classical").table
    np.testing.assert_allclose(own["se"], table["amplitude_se"], rtol=1e-8)


@slow
def test_people_on_one_schedule_get_hotellings_test_of_their_own_fits(rng):
    y = rng.normal(size=48) + rng.normal(size=12)[PEOPLE]
    own = np.linalg.lstsq(helpers.basis(VISITS[:4]), y.reshape(12, 4).T)[0]
    solution, mean = solved(y, VISITS, subject=PEOPLE), own[1:].mean(axis=1)
    statistic = 12 * mean @ np.linalg.solve(np.cov(own[1:]), mean) * 10 / 22
    np.testing.assert_allclose(solution.test(waves).iloc[0, :2].tolist(), [statistic, stats.f.sf(statistic, 2, 10)])
    interval = stats.ttest_1samp(own, 0, axis=1).confidence_interval(0.9)
    np.testing.assert_allclose(solution.summary(level=0.9).loc["theta[0]":, ["low", "high"]].T, interval)
    y[8:] = np.nan
    assert solved(y, VISITS, subject=PEOPLE).test(waves)["status"][0] == "too few people"


@slow
def test_what_rests_on_a_few_people_has_their_degrees_of_freedom(rng):
    def loss(theta, x, y, group):
        return squared(theta[group], x, y)

    y, group = rng.normal(size=48), np.digitize(PEOPLE, [1, 4])  # of 1, 3 and 8 people
    solution = jaxcs.solve(loss, np.zeros((3, 3)), VISITS, y, offset=None, args=(group,), subject=PEOPLE)
    summary, own = solution.summary(), np.linalg.lstsq(helpers.basis(VISITS[:4]), y.reshape(12, 4).T)[0]
    interval = stats.ttest_1samp(own[:, 1:4], 0, axis=1).confidence_interval()
    np.testing.assert_allclose(summary[3:6][["low", "high"]].T, interval)
    assert list(summary["status"][::3]) == ["too few people", "ok", "ok"]
    assert solution.test(lambda theta: theta[0, 1] - theta[2, 1])["status"][0] == "too few people"


def polar(theta, x, y):
    return (y - theta["mesor"] - theta["amplitude"] * jnp.cos((x - theta["peak_time"]) * jnp.pi / 12)) ** 2


def polar_equation(theta, x, y):
    angle = x * jnp.pi / 12
    residual = y - theta["mesor"] - theta["amplitude"] * jnp.cos(angle - theta["peak_time"] * jnp.pi / 12)
    return jnp.array([3 * jnp.cos(angle), -1.0, jnp.sin(angle) + 1]) * residual


@slow
@pytest.mark.parametrize("loss", [polar, pytest.param(polar_equation, marks=long)])
def test_amplitude_and_peak_have_the_same_intervals_but_no_test_of_rhythm(rng, loss):
    y, time = helpers.panel(rng)
    start = {"mesor": 5.0, "amplitude": 1.0, "peak_time": jaxcs.ByGene(np.array([3.0, 9, 15, 21]))}
    solution = jaxcs.solve(loss, start, time, y, offset=None, equation=loss is polar_equation)
    assert_as_fit(solution.summary(), jaxcs.fit(y, time, offset=None).table)
    with pytest.raises(ValueError, match="does not identify peak_time"):
        solution.test(lambda theta: theta["amplitude"])
    assert (solution.test(lambda theta: theta["amplitude"] - 0.5)["p_value"] < 1e-4).all()


@slow
@long
def test_an_instrument_has_the_errors_of_its_closed_form(rng):
    x, z = rng.normal(2, 1, 60), rng.normal(size=60)
    y, z = rng.normal(1 + 2 * x), z + x

    def equation(theta, x, y, z):
        return jnp.array([z, 1.0]) * (y - theta[0] - theta[1] * x)

    summary = solved(y, x, loss=equation, size=2, args=(z,), equation=True).summary()
    basis, instruments = np.column_stack([x**0, x]), np.column_stack([x**0, z])
    influence = np.linalg.solve(instruments.T @ basis, instruments.T)
    residuals, leverage = y - basis @ influence @ y, np.diag(basis @ influence).clip(0)
    np.testing.assert_allclose(summary["se"], np.sqrt(influence**2 @ (residuals**2 / (1 - leverage))), rtol=1e-7)


@slow
@long
@pytest.mark.parametrize("change", ["optax", "float32", "blocks", "times by gene"])
def test_the_route_changes_no_interval(rng, monkeypatch, change):
    y, time = helpers.panel(rng)
    expected = solved(y, time, OFFSET, period=24, center=True)
    expected = expected.summary(features), expected.test(waves)
    if change == "blocks":
        monkeypatch.setattr(solve_errors, "_BLOCK_VALUES", 3 * 48 * 9)
    with jax.enable_x64(change != "float32"):
        x, solver = np.tile(time, (4, 1)) if change == "times by gene" else time, optax.lbfgs()
        solution = solved(y, x, OFFSET, period=24, center=True, solver=solver if change == "optax" else "newton")
    np.testing.assert_allclose(solution.summary(features).iloc[:, :4], expected[0].iloc[:, :4], rtol=1e-4)
    np.testing.assert_allclose(solution.test(waves)["statistic"], expected[1]["statistic"], rtol=1e-4)


@slow
@long
@pytest.mark.parametrize("offset", [OFFSET, offsets.BySample(0.0, np.linspace(0.5, 1.5, 48))], ids=["one", "by sample"])
def test_intervals_of_an_integrated_likelihood_cover(rng, offset, optimised):
    time, truth = helpers.schedule(), np.array([0, 0, 1, np.log(0.4)])
    y = rng.normal(np.cos((time - offset.sample((1000, 48), rng)) * np.pi / 12), 0.4)
    summary = jaxcs.solve(normal, truth, time, y, offset=offset, error_model="integrated").summary()
    covered = ((summary["low"] < np.tile(truth, 1000)) & (np.tile(truth, 1000) < summary["high"])).groupby("parameter")
    assert covered.mean()[:3].between(0.92, 0.98).all()


@slow
@long
@pytest.mark.parametrize("options", [{"order": 2, "center": True}, {"order": 4, "period": 24}], ids=["2", "4"])
def test_an_empirical_offsets_mean_adds_its_own_error_to_the_peak(rng, options):
    values, time = OFFSET.sample(20, rng), np.arange(48) / 2
    summary = solved(helpers.waves(time), time, offsets.Empirical(values), **options | {"period": 24}).summary(features)
    np.testing.assert_allclose(summary.xs("peak_time", level=1)["se"], stats.sem(values), rtol=0.05)
