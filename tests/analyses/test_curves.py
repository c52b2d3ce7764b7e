"""fit(curve=...). Each curve, loss and kind of design compiles for seconds, so few cases are quick."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxcs
from experiments import changes
from experiments import curves as study
from jaxcs import Curve, curves, fit, offsets, plots
from tests import helpers
from tests.helpers import OFFSET, SAMPLES

HOURLY = np.arange(48.0)
LONG = [pytest.mark.slow, pytest.mark.long]
damped = study.IN_NUMPY["damped"]


def cosinor(theta, time):
    return theta["level"] + theta["size"] * jnp.cos((time - theta["at"]) * jnp.pi / 12)


def normal(y, eta, nuisance):
    return (y - eta) ** 2 / 2 * jnp.exp(-2 * nuisance["log_sd"]) + nuisance["log_sd"]


COSINOR = Curve(cosinor, lambda mesor, amplitude, peak: {"level": mesor, "size": amplitude, "at": peak})
_rng = np.random.default_rng(0)
PEOPLE = _rng.permutation(np.arange(SAMPLES) % 12)
COVARIATES = pd.DataFrame({"age": _rng.normal(50, 10, SAMPLES), "batch": np.resize(["a", "b"], SAMPLES)})
INTEGRATED = {"loss": jaxcs.Loss(normal, nuisance={"log_sd": 0.0}, likelihood=True), "error_model": "berkson"}
# The tolerance is that of the built-in solver, which stops sooner where it has no closed form.
OPTIONS = [
    pytest.param({}, 1e-5, id="classical"),
    pytest.param({"offset": offsets.Empirical(_rng.normal(-1, 1.5, 20))}, 1e-5, id="empirical"),
    pytest.param({"subject": PEOPLE, "covariates": COVARIATES}, 1e-5, id="people", marks=pytest.mark.slow),
    pytest.param({"loss": "poisson", "error_model": "berkson"}, 1e-5, id="Berkson counts", marks=pytest.mark.slow),
    pytest.param({"offset": None}, 1e-5, id="none", marks=LONG),
    pytest.param({"order": 2}, 1e-5, id="order", marks=LONG),
    pytest.param({"subject": PEOPLE % 3}, 1e-5, id="few people", marks=LONG),
    pytest.param({"offset": offsets.BySample(_rng.normal(size=48), _rng.uniform(0.5, 2, 48))}, 1e-5, marks=LONG),
    pytest.param({"known_offsets": np.where(PEOPLE < 4, -1.0, np.nan)}, 1e-5, id="known", marks=LONG),
    pytest.param({"weights": _rng.uniform(0.5, 2, (4, SAMPLES))}, 1e-5, id="weights", marks=LONG),
    pytest.param({"loss": "negative_binomial", "subject": PEOPLE}, 1e-3, id="counts of people", marks=LONG),
    pytest.param(INTEGRATED, 1e-3, id="integrated", marks=LONG),
    pytest.param({"dtype": "float32"}, 1e-3, id="float32", marks=LONG),
]


@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
@pytest.mark.parametrize(("options", "rtol"), OPTIONS)
def test_a_cosinor_as_a_curve_is_the_built_in_fit(rng, options, rtol):
    y, time = helpers.panel(rng)
    y[-1] = rng.normal(5, 0.3, SAMPLES)
    y = rng.poisson(np.exp(y - 2)) if isinstance(options.get("loss"), str) else y
    built_in, own = (fit(y, time, **{"offset": OFFSET} | options, curve=curve) for curve in (None, COSINOR))
    helpers.assert_same(own.table, built_in.table, rtol, built_in.table.columns.drop("status"))
    np.testing.assert_allclose(own.predict([1, 30]), built_in.predict([1, 30]), rtol=rtol)
    np.testing.assert_allclose(own.standard_errors["size"], built_in.table["amplitude_se"], rtol=rtol)
    if "covariates" in options:
        assert list(own.coefficients) == ["level", "size", "at", *built_in.coefficients.columns[3:]]
        helpers.assert_same(own.test("age"), built_in.test("age"), rtol, ["statistic", "p_value"])
        helpers.assert_same(own.at({"age": 70}), built_in.at({"age": 70}), rtol)


def test_damped_is_scipys_fit_and_its_table_is_read_from_the_first_cycle(rng):
    y, time = study.simulated("damped", 6, rng)
    result, cycle = fit(y, time, offset=None, curve="damped"), np.linspace(0, 24, 24001)
    assert study.agreement("damped", y, time)["within 1e-5"] == 6

    def features(parameters):
        values = damped(parameters, cycle)
        return np.array([np.trapezoid(values, cycle) / 24, np.ptp(values) / 2])

    for row, parameters in enumerate(result.coefficients.to_numpy()):
        jacobian = optimize.approx_fprime(parameters, functools.partial(damped, t=time), 1e-8)
        bread = np.linalg.inv(jacobian.T @ jacobian)
        inflation = 1 / (1 - np.einsum("ia,ab,ib->i", jacobian, bread, jacobian))

        def score(parameters, y=y[row]):
            steps = np.diag([1e-4, 1e-4, 1e-4, 1e-4, 1e-6])
            slopes = [(damped(parameters + h, time) - damped(parameters - h, time)) / (2 * h.sum()) for h in steps]
            return np.array(slopes) * (damped(parameters, time) - y)

        bread = np.linalg.inv(optimize.approx_fprime(parameters, lambda p: score(p).sum(axis=1), 1e-6))
        covariance = bread @ (score(parameters) * inflation) @ score(parameters).T @ bread.T
        gradient, own = optimize.approx_fprime(parameters, features, 1e-7), result.table.iloc[row]
        np.testing.assert_allclose(result.standard_errors.iloc[row], np.diag(covariance) ** 0.5, rtol=1e-3)
        np.testing.assert_allclose(own[["mesor", "amplitude"]].astype(float), features(parameters), rtol=1e-6)
        errors = np.diag(gradient @ covariance @ gradient.T) ** 0.5
        np.testing.assert_allclose(own[["mesor_se", "amplitude_se"]].astype(float), errors, rtol=1e-3)
        _, _, phase, period, damping = parameters
        peaks = phase - np.arctan(damping * period / (2 * np.pi)) * period / (2 * np.pi) + period * np.arange(-1, 2)
        assert np.abs(own["peak_time"] - peaks).min() < 1e-6


def test_a_flat_gene_has_no_shape_and_keeps_the_cosinors_test(rng):
    y = rng.normal(5, 1, (300, 48))
    result, plain = (fit(y, HOURLY, offset=None, curve=curve).table for curve in (curves.damped, None))
    np.testing.assert_allclose(result["p_value"], plain["p_value"], rtol=1e-9)
    failed = result[result["status"] != "ok"]
    assert len(failed) > 255 and set(failed["status"]) == {"unidentified"}
    assert failed["amplitude"].isna().all() and failed["naive_amplitude"].notna().all()


def test_a_picture_spans_the_study_and_a_late_start_gets_a_warning():
    y = damped([5, 1, 8, 25, 0.02], HOURLY) + 0.01 * np.sin(7 * HOURLY**2)
    line = plots.gene(fit(y, HOURLY, offset=None, curve="damped"), 0).lines[-1]
    assert line.get_xdata().max() == 47
    np.testing.assert_allclose(line.get_ydata(), damped([5, 1, 8, 25, 0.02], line.get_xdata()), atol=0.02)
    with pytest.warns(jaxcs.JaxcsWarning, match="extrapolated"):
        fit(y, HOURLY + 18, offset=None, curve="damped")


@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_a_peak_is_one_of_the_curves_own_and_a_period_is_positive(rng):
    truths = np.array([[5, 1, -2.5, 28, 0.01], *([5, 1, phase, 18, 0.01] for phase in rng.uniform(0, 18, 300))])
    result = fit(rng.normal(damped(truths.T[..., None], 3 * HOURLY), 0.05), 3 * HOURLY, offset=None, curve="damped")
    assert abs(result.table["peak_time"][0] + 2.7) < 0.3 and result.coefficients["period"].min() > 0


@pytest.mark.slow
def test_a_local_minimum_gets_a_warning(rng):
    def pulse(theta, time):
        return theta["floor"] + theta["height"] * jnp.exp(-(((time - theta["centre"]) / theta["width"]) ** 2) / 2)

    curve = Curve(pulse, lambda mesor, size, peak: {"floor": mesor, "height": 2 * size, "centre": peak, "width": 3.0})
    time = HOURLY / 2
    y = rng.normal(np.outer([2, -2], np.exp(-(((time - 12) / 3) ** 2) / 2)), 0.1)
    with pytest.warns(jaxcs.JaxcsWarning) as caught:
        fit(helpers.labelled(y), time, offset=None, curve=curve)
    (only,) = caught  # its misfit is not taken for autocorrelation
    assert "worse than a cosinor does: g1." in str(only.message)


@pytest.mark.parametrize(
    ("curve", "options", "message"),
    [
        ("dampened", {}, "must be a jaxcs.Curve"),
        (Curve(cosinor, {"level": 0, "size": 1}), {}, "asks for 'at'"),
        (Curve(cosinor, {"level": 0, "size": [1, 2], "at": 0}), {}, "size is not"),
        (Curve(cosinor, lambda mesor: {}), {}, "must take \\(mesor, amplitude, peak_time\\)"),
        (Curve(lambda theta, time: np.cos(time) * theta["a"], {"a": 1, "b": 0}), {}, "jax.numpy"),
        (Curve(lambda theta, time: jnp.ones(2) * theta["a"], {"a": 1, "b": 0}), {}, "one number for one time"),
        (Curve(lambda theta, time: jnp.log(-time) * theta["a"], {"a": 1, "b": 0}), {}, "not finite"),
        (Curve(cosinor, {"level": 0, "size": 1, "at": 0, "spare": 1}), {}, "no slope in spare"),
        (
            Curve(lambda *given: jnp.abs(cosinor(*given)), {"level": 0.1, "size": 1, "at": 0}),
            {"offset": OFFSET},
            "corner",
        ),
        (COSINOR, {"period": (24, 12.4)}, "one period"),
        (COSINOR, {"covariates": COVARIATES, "rhythm_by": "age"}, "a curve has none"),
        (COSINOR, {"covariates": {"size": np.arange(48)}}, "Rename one"),
    ],
)
def test_a_bad_curve_is_refused(rng, curve, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(*helpers.panel(rng), curve=curve, **{"offset": None} | options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_a_large_study_recovers_a_sigmoid_and_flags_a_step(rng, optimised):
    internal, offset = rng.uniform(0, 24, 10_000), offsets.Normal(-2, 1.5)
    truths = [[0, 2, 9, 0.2, steepness] for steepness in (5, 100)]
    y = rng.normal([study.IN_NUMPY["sigmoid"](truth, internal) for truth in truths], 0.2)
    result = fit(y, internal + offset.sample(10_000, rng), offset=offset, curve="sigmoid")
    assert list(result.table["status"]) == ["ok", "too sharp"] and (result.table["p_value"] < 1e-9).all()
    assert (np.abs(result.coefficients.iloc[0] - truths[0]) < 3 * result.standard_errors.iloc[0]).all()
    assert result.standard_errors["steepness"][0] < 0.5 and "too sharp" in result.notes[0]


@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
@pytest.mark.parametrize("name", [pytest.param("damped", marks=pytest.mark.slow), pytest.param("skewed", marks=LONG)])
def test_a_curve_is_recovered_under_an_offset(rng, optimised, name):
    figures = study.recovery(study.WORLDS[name], 60, rng)
    assert figures["ok"] > 97 and abs(figures["amplitude"] - 100) < 3 and figures["naive amplitude"] < 94
    assert figures["least covered parameter"] > 90 and figures["amplitude covered"] > 90


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_the_clearest_genes_of_the_liver_agree_with_scipy(data):
    figures = study.agreement("damped", *study.most_rhythmic(changes.read(data, "liver-hourly")))
    assert figures["ok"] >= 190 and figures["within 1e-5"] == figures["ok"]


@pytest.mark.slow
def test_the_command_writes_the_parameters_and_the_curves(run, rng, tmp_path):
    y, time = study.simulated("damped", 3, rng)
    pd.DataFrame(y, ["a", "b", "c"], [f"ZT{hour:g}" for hour in time]).to_csv(tmp_path / "in.csv", index_label="gene")
    outputs = [f"--{flag}={tmp_path / name}" for flag, name in {"out": "o.csv", "curves": "c.csv"}.items()]
    code, _, messages = run("fit", tmp_path / "in.csv", "--offset", "none", "--curve", "damped", *outputs)
    assert code == 0, messages
    table, lines = pd.read_csv(tmp_path / "o.csv"), pd.read_csv(tmp_path / "c.csv").query("gene == 'a'")
    parameters = table[["baseline", "initial_amplitude", "phase", "period", "damping"]].to_numpy()
    np.testing.assert_allclose(parameters, study.by_scipy("damped", y, time, xtol=1e-14, ftol=1e-14), atol=1e-4)
    np.testing.assert_allclose(lines["value"], damped(parameters[0], lines["time"]), rtol=1e-5)
