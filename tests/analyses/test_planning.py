import numpy as np
import pytest
from scipy import stats

from jaxcs import JaxcsWarning, fit, offsets, power
from tests.helpers import OFFSET, SAMPLES, basis, times, waves

VISITS = np.arange(0.0, 24, 4)
PLAN = {"amplitude": [0.15, 0.3], "noise_sd": 0.4, "offset": OFFSET}


@pytest.mark.parametrize("seed", range(5))
def test_with_no_offset_it_is_the_noncentral_f(seed):
    rng = np.random.default_rng(seed)
    time, peak, alpha = rng.uniform(0, 20, rng.integers(5, 40)), rng.uniform(0, 24), 10 ** rng.uniform(-3, -1)
    row = power(time, amplitude=0.5, noise_sd=0.4, peak_time=peak, alpha=alpha).iloc[0]
    shift, df = len(time) * waves(time, [peak], 0.5).var() / 0.4**2, len(time) - 3
    assert row["power"] == pytest.approx(stats.ncf.sf(stats.f.isf(alpha, 2, df), 2, df, shift), rel=1e-8)
    covariance, angle = 0.4**2 * np.linalg.inv(basis(time).T @ basis(time))[1:, 1:], peak * np.pi / 12
    along, across = np.array([[np.sin(angle), np.cos(angle)], [np.cos(angle), -np.sin(angle)]])
    assert row["amplitude_se"] == pytest.approx(np.sqrt(along @ covariance @ along))
    assert row["peak_time_se"] == pytest.approx(np.sqrt(across @ covariance @ across) / 0.5 * 12 / np.pi)


def test_people_on_one_schedule_give_hotellings_power_whatever_their_baselines():
    row = power(VISITS, amplitude=0.25, noise_sd=0.4, baseline_sd=3, people=9).iloc[0]
    assert row["power"] == pytest.approx(stats.ncf.sf(stats.f.isf(0.05, 2, 7), 2, 7, 54 * 0.25**2 / 2 / 0.4**2))
    assert list(row[["people", "samples", "replicates"]]) == [9, 54, 1]


def test_without_noise_the_errors_are_those_of_the_offsets_mean_direction():
    row = power(VISITS, amplitude=2, noise_sd=1e-6, people=25, offset=offsets.Normal(3, 2)).iloc[0]
    variance = (2 * np.pi / 12) ** 2
    assert row["amplitude_se"] == pytest.approx(2 * np.sqrt((np.cosh(variance) - 1) / 25))
    assert row["peak_time_se"] == pytest.approx(np.sqrt(np.sinh(variance) / 25) * 12 / np.pi)


def test_a_measured_offset_adds_an_error_that_no_size_shrinks(rng):
    values = rng.normal(0, 1, 30)
    row = power(VISITS, amplitude=1, noise_sd=0.4, people=10**6, offset=offsets.Empirical(values)).iloc[0]
    assert row["peak_time_se"] == pytest.approx(stats.sem(values), rel=0.05)


@pytest.mark.parametrize("offset", [None, OFFSET, offsets.dlmo("martin")], ids=repr)
def test_flat_genes_are_found_at_the_rate_alpha(offset):
    row = power(VISITS, amplitude=0, noise_sd=1, people=8, offset=offset, alpha=0.1).iloc[0]
    assert row["power"] == pytest.approx(0.1, abs=0.01) and row["peak_time_se"] == np.inf


def test_the_ways_to_give_a_plan_agree():
    numbers, subject = ["power", "amplitude_se", "peak_time_se", "people", "samples"], np.arange(8).repeat(6)
    expected = power(VISITS, people=8, **PLAN)[numbers]
    for table in (
        power(np.tile(VISITS, 8), subject=subject, **PLAN),
        power(np.tile(VISITS, 2), subject=subject[:12], replicates=4, **PLAN),
        power([f"{hour:02.0f}:00" for hour in VISITS], people=[4, 8], **PLAN)[2:],
    ):
        np.testing.assert_allclose(table[numbers], expected)


@pytest.mark.parametrize("name", ["people", "replicates"])
def test_the_target_gives_the_smallest_study_that_reaches_it(name):
    for _, row in power(VISITS, target=0.8, **PLAN, **{name: 1000}).iterrows():
        sizes = {name: [int(row[name]) - 1, int(row[name])], "amplitude": row["amplitude"]}
        smaller, same = power(VISITS, **PLAN | sizes)["power"]
        assert smaller < 0.8 <= same == row["power"]
    with pytest.warns(JaxcsWarning, match=f"No study of up to 5 {name} reaches"):
        assert (power(VISITS, target=0.99, **PLAN, **{name: 5})[name] == 5).all()


def test_a_pilot_gives_its_noise_less_what_its_offsets_added(rng):
    time, subject, offset = times(rng), np.arange(SAMPLES) % 12, offsets.Normal(0, 1.76)
    internal = time - offset.sample((1000, 12), rng)[:, subject]
    y = np.cos(internal * np.pi / 12) + rng.normal(0, 0.4, internal.shape) + rng.normal(0, 0.7, (1000, 12))[:, subject]
    pilot = fit(y, time, subject=subject, offset=offset, error_model="berkson")
    with pytest.warns(JaxcsWarning, match="error in time should make up much"):
        found = power(VISITS, amplitude=1, noise_sd=pilot, people=8).attrs
    assert (found["noise_sd"], found["baseline_sd"]) == pytest.approx((0.4, 0.7), rel=0.1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"time": [2, 14, 26, 38]}, "3 distinct times"),
        ({"time": 12}, "must list the planned times"),
        ({"amplitude": -1}, "amplitude"),
        ({"amplitude": []}, "amplitude is empty"),
        ({"noise_sd": 0}, "noise_sd"),
        ({"alpha": 5}, "alpha"),
        ({"target": 80}, "target"),
        ({"people": 3}, "people"),
        ({"people": 8, "replicates": 2}, "Leave out"),
        ({"subject": [1, 1, 1, 2, 2, 2]}, "a test takes 4"),
        ({"subject": [1, 2]}, "2 values for 6 times"),
        ({"offset": "estimate"}, "no genes"),
    ],
)
def test_what_cannot_be_planned_is_refused(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        power(**{"time": VISITS} | PLAN | options)
