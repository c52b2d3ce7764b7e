from functools import partial

import anndata
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import jaxcs
from experiments import by_sample as experiment
from jaxcs import JaxcsWarning, compare, fit, plots, power, scan_periods, solve
from jaxcs.accelerators import switch
from jaxcs.offsets import BySample, Normal
from tests import helpers
from tests.helpers import SAMPLES, assert_same

pytestmark = pytest.mark.filterwarnings("ignore:.*corrections disagree:jaxcs.JaxcsWarning")

MEAN, SD = (
    np.random.default_rng(0).permutation(np.linspace(-3, -1, SAMPLES)),
    np.resize([0.0, 0.6, 1.2, 2.0, 0.9], SAMPLES),
)
OWN, SUBJECT = BySample(MEAN, SD), np.arange(SAMPLES) % 12


def by_hand(y, time, error_model, period=24):
    """Squared loss, with each sample's own gains in its normal equations."""
    angle, kept = (time - MEAN) * 2 * np.pi / period, np.exp(-((SD * 2 * np.pi / period) ** 2) / 2)
    sin, cos, one = np.sin(angle), np.cos(angle), np.ones(SAMPLES)
    if error_model == "berkson":
        return np.linalg.lstsq(np.column_stack([one, sin * kept, cos * kept]), y.T, rcond=None)[0].T
    rows, (sin2, cos2) = np.array([one, sin / kept, cos / kept]), np.array([2 * sin * cos, cos**2 - sin**2]) / kept**4
    products = np.array([rows, [rows[1], (1 - cos2) / 2, sin2 / 2], [rows[2], sin2 / 2, (1 + cos2) / 2]])
    return np.linalg.solve(products.sum(axis=-1), rows @ y.T).T


def squared(theta, x, y):
    return (y - theta[0] - theta[1] * jnp.sin(x * np.pi / 12) - theta[2] * jnp.cos(x * np.pi / 12)) ** 2 / 0.18


@pytest.mark.parametrize("error_model", ["classical", "berkson"])
def test_each_sample_has_its_own_gains_in_a_fit_and_in_a_scan(rng, error_model):
    y, time = helpers.panel(rng)
    result = fit(y, time, offset=OWN, error_model=error_model)
    np.testing.assert_allclose(result.coefficients, by_hand(y, time, error_model), atol=1e-10)
    naive = np.linalg.lstsq(helpers.basis(time), y.T, rcond=None)[0]
    np.testing.assert_allclose(result.table["naive_amplitude"], np.hypot(*naive[1:]))
    time = time + 24 * (np.arange(SAMPLES) % 3)
    found = scan_periods(y, time, offset=OWN, error_model=error_model).table
    for values, (period, amplitude) in zip(y, found[["period", "amplitude"]].to_numpy(), strict=True):
        assert amplitude == pytest.approx(np.hypot(*by_hand(values, time, error_model, period)[1:]), rel=1e-3)


@pytest.mark.parametrize("order", [None, 2])
def test_equal_numbers_are_a_normal_and_an_sd_of_0_is_a_known_offset(rng, order):
    y, time = helpers.panel(rng)
    plain, some = fit(y, time, offset=helpers.OFFSET, order=order).table, SD == 0
    for sd in (1, np.ones(SAMPLES), 1 + 1e-12 * SD):  # the last has a stencil for each sample
        assert_same(fit(y, time, offset=BySample(np.full(SAMPLES, -2), sd), order=order).table, plain)
    known = fit(y, time, offset=helpers.OFFSET, known_offsets=np.where(some, MEAN, np.nan), order=order).table
    assert_same(fit(y, time, offset=BySample(np.where(some, MEAN, -2), ~some * 1.0), order=order).table, known)
    exact = fit(y, time, offset=None, known_offsets=MEAN).table
    assert_same(fit(y, time, offset=BySample(MEAN, 0), order=order).table, exact)


def test_it_is_matched_as_time_is(rng):
    y, time = helpers.panel(rng)
    y, expected = helpers.labelled(y), fit(y, time, offset=OWN).table
    sheet = pd.DataFrame({"mean": MEAN, "sd": SD}, y.columns)
    mixed, written = sheet.sample(frac=1, random_state=0), [f"{hour % 24} h" for hour in MEAN]
    assert_same(fit(y, time, offset=BySample(mixed["mean"], mixed["sd"][::-1])).table, expected)
    assert_same(fit(y, time, offset=BySample(written, pd.to_timedelta(SD, unit="h"))).table, expected)
    assert_same(fit(anndata.AnnData(y.T.to_numpy(), sheet), time, offset=BySample("mean", "sd")).table, expected)
    wrapped = BySample((MEAN + 2) % 24, SD).zero_mean()
    assert_same(fit(y, time, offset=wrapped).table, fit(y, time, offset=BySample(MEAN - MEAN.mean(), SD)).table)


def test_clock_times_are_unwrapped_where_the_day_matters(rng):
    time, minutes = 3 * helpers.times(rng), rng.integers(-120, 90, SAMPLES)
    y = rng.normal(helpers.waves((time - minutes / 60) * 24 / 22), 0.3)
    written = [f"{one // 60 % 24:02}:{one % 60:02}" for one in minutes]
    for analysis in (partial(fit, period=22, error_model="berkson"), scan_periods):
        first, second = (analysis(y, time, offset=BySample(mean, SD)).table for mean in (written, minutes / 60))
        pd.testing.assert_frame_equal(first, second, rtol=1e-6)
        with pytest.warns(JaxcsWarning, match="both sides of midnight"):
            analysis(y, time, offset=BySample(minutes / 60 % 24, SD))
    first, second = (fit(y, time, offset=None, known_offsets=one, period=22).table for one in (written, minutes / 60))
    assert_same(first, second)
    assert BySample("22:30", "45 min").numbers() == (-1.5, 0.75)


def test_sds_that_differ_within_a_person_by_little_change_a_plan_by_little():
    time, person = np.arange(SAMPLES) % 4 * 6.0, np.arange(SAMPLES) // 4
    plan = partial(power, time, subject=person, amplitude=1, noise_sd=0.3, baseline_sd=0.5, replicates=30)
    expected = plan(offset=Normal(0, 2))
    pd.testing.assert_frame_equal(plan(offset=BySample(0, 2 + 1e-9 * time)), expected, rtol=1e-6)
    pd.testing.assert_frame_equal(plan(offset=BySample(0, 1.85 + time / 60)), expected, rtol=0.01)


def test_a_refit_takes_another_offset_whole(rng):
    y, time = helpers.panel(rng)
    plain, own = (fit(y, time, offset=offset) for offset in (helpers.OFFSET, OWN))
    np.testing.assert_allclose(own.sensitivity([helpers.OFFSET])["amplitude"], plain.table["amplitude"])
    np.testing.assert_allclose(plain.sensitivity([OWN])["amplitude"], own.table["amplitude"])
    assert own.settings["offset"] == "BySample(48 samples, mean=-3 to -1, sd=0 to 2)"
    assert len(plots.offset(OWN).collections[1].get_offsets()) == SAMPLES


@pytest.mark.parametrize(
    ("mean", "sd", "message"),
    [
        (MEAN[1:], 1, "47 values for 48 samples"),
        (MEAN, SD[1:], "48 means and 47 SDs"),
        (np.where(SD == 2, np.nan, MEAN), 1, "no mean or no SD for 3, 8"),
        (0, -SD, "cannot be negative"),
        (0, ["wide"] * SAMPLES, "Cannot read the offset SD 'wide'"),
        (MEAN[:, None], 1, "one a sample"),
    ],
)
def test_bad_numbers_are_refused(rng, mean, sd, message):
    with pytest.raises(ValueError, match=message):
        fit(*helpers.panel(rng), offset=BySample(mean, sd))


def test_a_corrected_loss_refuses_it():
    with pytest.raises(ValueError, match="takes one sample"):
        jaxcs.corrected_loss(squared, OWN)


def test_on_a_schedule_the_user_must_say_whether_means_were_measured(rng):
    y, time = helpers.panel(rng)[0], helpers.schedule()
    with pytest.warns(JaxcsWarning, match="If it was predicted"):
        assert fit(y, time, offset=BySample(rng.normal(0, 2, SAMPLES), SD)).settings["error_model"] == "classical"
    with pytest.warns(JaxcsWarning, match="assumes Berkson"):
        fit(y, time, offset=BySample(0, SD))


def test_the_command_line_takes_columns(rng, run, tmp_path):
    y, time = helpers.panel(rng)
    (y := helpers.labelled(y)).to_csv(tmp_path / "y.csv")
    sheet = pd.DataFrame({"time": time, "DLMO": MEAN % 24, "error (min)": 60 * SD}, y.columns.rename("sample"))
    sheet.to_csv(tmp_path / "s.csv")
    given = "--samples", tmp_path / "s.csv", "--offset", "normal:DLMO,error (min)", "--out", tmp_path / "out.csv"
    assert run("fit", tmp_path / "y.csv", *given)[0] == 0
    assert_same(pd.read_csv(tmp_path / "out.csv"), fit(y, time, offset=OWN).table)
    assert run("power", "--amplitude", 0.5, "--noise-sd", 1, *given)[0] == 0
    expected = power(time, amplitude=0.5, noise_sd=1, offset=OWN)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["amplitude_se"], expected["amplitude_se"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
@pytest.mark.parametrize("subject", helpers.thinned([SUBJECT, None], 2), ids=["people", "samples"])
def test_a_plan_has_the_power_and_the_errors_of_simulated_fits(rng, subject):
    time, peaks, offset = helpers.times(rng), rng.uniform(0, 24, 4000), BySample(MEAN, 2 * SD[SUBJECT])
    draws = rng.normal(size=(4000, SAMPLES))[:, slice(None) if subject is None else subject]
    y = rng.normal(0.6 * helpers.waves(time - MEAN - 2 * SD[SUBJECT] * draws, peaks), 0.5)
    table = fit(y, time, offset=offset, subject=subject, error_model="berkson").table
    plan = power(time, amplitude=0.6, noise_sd=0.5, offset=offset, subject=subject).iloc[0]
    assert plan["power"] == pytest.approx((table["p_value"] < 0.05).mean(), abs=0.025)
    assert plan["amplitude_se"] == pytest.approx(table["amplitude"].std(), rel=0.06)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
@pytest.mark.parametrize(
    "options",
    helpers.thinned(
        [
            {"subject": SUBJECT, "error_model": "classical"},  # each person has several SDs
            {"subject": SUBJECT, "error_model": "berkson"},
            {"error_model": "classical", "period": (24, 12)},
            # A finite order is solved exactly. The capped series is not, with any offset.
            {"error_model": "classical", "loss": "poisson", "copies": 4, "order": 4},
            {"error_model": "berkson", "loss": "negative_binomial", "copies": 4},
            {"error_model": "berkson", "loss": "poisson", "copies": 4},
        ],
        3,
        kept=lambda options: options.get("loss") == "negative_binomial",
    ),
    ids=lambda options: " ".join(map(str, options)),
)
def test_accelerators_change_no_number(rng, kernels, options):
    options = dict(options)
    copies = options.pop("copies", 1)  # pooling takes 100 samples
    y, time, depth, mean, sd = (np.tile(one, copies) for one in (*helpers.count_panel(rng), MEAN, SD))
    options |= {"size_factors": depth} if "loss" in options else {}
    quick = fit(y, time, offset=BySample(mean, sd), **options).table
    assert kernels[0][0].accelerator is not switch.Accelerator.NONE
    with switch.switched_off():
        assert_same(fit(y, time, offset=BySample(mean, sd), **options).table, quick, rtol=2e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_solve_takes_it_with_any_order_and_under_grad(rng, x64):
    y, time = helpers.panel(rng)
    expected, start = by_hand(y, time, "classical"), np.array([5, 0.1, 0.1])
    np.testing.assert_allclose(solve(squared, start, time, y, offset=OWN, order=None, period=24).theta, expected)
    second = fit(y, time, offset=OWN, order=2).coefficients
    np.testing.assert_allclose(solve(squared, start, time, y, offset=OWN).theta, second, atol=1e-8)
    same, plain = (solve(squared, start, time, y, offset=one) for one in (BySample(-2, 1 + 0 * SD), helpers.OFFSET))
    np.testing.assert_array_equal(same.theta, plain.theta)

    def sine(scale):
        return solve(squared, start, time, y[0], offset=BySample(MEAN, scale * SD)).theta[1]

    assert float(jax.grad(sine)(1.0)) == pytest.approx(float(sine(1.0001) - sine(0.9999)) / 0.0002, rel=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_an_integrated_likelihood_is_that_of_gauss_and_hermite(rng, x64):
    (y, time), (nodes, weights) = helpers.panel(rng), np.polynomial.hermite_e.hermegauss(120)
    bases = np.array([helpers.basis(time - MEAN - SD * node) for node in nodes])

    def loss(theta):
        return -special.logsumexp(-((y[0] - bases @ theta) ** 2) / 0.18, b=weights[:, None], axis=0).sum()

    expected, own = (
        optimize.minimize(loss, [5, 0, 0]).x,
        jaxcs.Loss(lambda y, eta: (y - eta) ** 2 / 0.18, likelihood=True),
    )
    found = fit(y[:1], time, offset=OWN, loss=own, error_model="berkson").coefficients
    np.testing.assert_allclose(found.iloc[0], expected, atol=1e-4)
    found = solve(squared, expected + 0.1, time, y[0], offset=OWN, error_model="integrated").theta
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_a_spread_that_differs_within_people_is_no_change_of_rhythm(rng):
    person, second = np.arange(6000) // 2, np.arange(6000) % 2
    internal, sd = rng.uniform(0, 24, 3000)[person] + 3 * second, 0.5 + 2.2 * second
    y = rng.normal(helpers.waves(internal, np.arange(24)), 0.2) + rng.normal(0, 2, (24, 3000))[:, person] / 4
    options = {"offset": BySample(0, sd), "subject": person, "error_model": "classical"}
    result = fit(y, internal + rng.normal(0, sd), covariates={"second": second}, rhythm_by="second", **options)
    for level in (0, 1):
        assert result.at({"second": level})["amplitude"].mean() == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_each_group_of_a_comparison_gets_its_samples_offsets(rng):
    y, time = helpers.panel(rng)
    group, sd = np.arange(SAMPLES) % 2, np.where(np.arange(SAMPLES) % 2, 2.0, 0.5)
    own = compare(y, time, group, offset=BySample(MEAN, sd), error_model="berkson").table
    apart = compare(y, time - MEAN, group, offset={0: Normal(0, 0.5), 1: Normal(0, 2)}, error_model="berkson").table
    assert_same(own, apart, columns=["amplitude_difference", "peak_shift", "p_value"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_a_spread_by_age_and_a_noisy_dlmo_are_corrected(rng):
    figures = experiment.by_age(30, rng, "berkson")
    assert figures["changed, by sample"] <= 7 and figures["changed, one spread"] > 50
    assert [figures["amplitude in the young"], figures["amplitude in the old"]] == pytest.approx([1, 1], abs=0.05)
    figures = experiment.measured_dlmo(100, rng, 400, 1)
    assert 92 <= figures["amplitudes covered"] <= 98 and 92 <= figures["peaks covered"] <= 98
    assert figures["amplitudes covered if taken as known"] < 80
