import numpy as np
import pytest

from experiments import common
from jaxcs import JaxcsWarning, fit, offsets
from tests import helpers
from tests.helpers import SAMPLES


def only_warning(match, *arguments, **options):
    with pytest.warns(JaxcsWarning, match=match) as caught:
        result = fit(*arguments, **options)
    assert len(caught) == 1 and caught[0].filename == __file__
    return result


def test_a_borrowed_mean_points_to_zero_mean(rng):
    y, time = helpers.panel(rng)
    only_warning(r"from 0.7 to 4.4 h.*zero_mean\(\)", y, time, offset=offsets.dlmo("combined"))
    assert not fit(y, time, offset=offsets.dlmo("combined").zero_mean()).notes


def test_a_cohort_beyond_its_terms_says_so(rng):
    only_warning("cumulants", *helpers.panel(rng), offset=offsets.dlmo("kawinska").zero_mean(), harmonics=2)


def test_the_cap_is_reported_and_can_be_raised():
    time, offset = np.arange(SAMPLES) / 2, offsets.Normal(0, 10)
    capped = only_warning("cap of 20 .*only in part", helpers.waves(time), time, offset=offset)
    np.testing.assert_allclose(capped.table["amplitude"], 20)
    raised = only_warning("cap of 50", helpers.waves(time), time, offset=offset, max_gain=50)
    np.testing.assert_allclose(raised.table["amplitude"], np.exp((10 * np.pi / 12) ** 2 / 2))


@pytest.mark.slow
def test_a_cap_that_cuts_a_sharp_rhythm_is_reported(rng):
    internal = np.arange(40_000) * 24 / 40_000
    y, time = rng.gamma(50, np.exp(helpers.waves(internal, amplitude=2.0)) / 50), rng.normal(internal, 1.76)
    only_warning("stopped at 2 times", y, time, offset=offsets.Normal(0, 1.76), loss="gamma", max_gain=2)


@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_the_whole_series_behaves_for_eleven_people(rng):
    time, subject, amplitudes = np.arange(SAMPLES) / 2, np.arange(SAMPLES) % 11, []
    for _ in range(40):
        values = rng.normal(-2, 1.76, 11)
        counts = rng.poisson(np.exp(4 + helpers.waves(time - values[subject])))
        table = fit(counts, time, offset=offsets.Empirical(values), loss="poisson", size_factors=np.ones(SAMPLES)).table
        amplitudes += list(table["amplitude"])
    assert np.mean(amplitudes) == pytest.approx(1, abs=0.04) and np.max(amplitudes) < 1.5


def test_growing_terms_are_reported(rng):
    y, time = helpers.waves(np.arange(SAMPLES) / 2), np.arange(SAMPLES) / 2
    only_warning("terms of the series grow", y, time, offset=offsets.Kappa([0, 0, 0, 0, 0, 5000]), order=6)


def test_few_people_and_a_wrong_unit_are_reported(rng):
    y, time = helpers.panel(rng)
    only_warning("one unit", y, time, offset=None, period=360)
    only_warning("only 6 people", y, time, offset=None, subject=np.arange(SAMPLES) % 6)


@pytest.mark.parametrize(
    ("wave", "remedy"),
    [
        (lambda time, age: np.cos(time * np.pi / 6).round(2), "raise harmonics"),
        (lambda time, age: np.sin(2 * np.pi * time / 10.3), "second period"),
        (lambda time, age: (age - 45) * np.sin(time * np.pi / 12), "give rhythm_by"),
    ],
)
def test_a_wave_of_time_among_the_covariates_is_named(rng, wave, remedy):
    (y, time), age = helpers.panel(rng), rng.uniform(20, 70, SAMPLES)
    covariates = {"age": age, "wave": wave(time, age)}
    only_warning(f"waves of recorded time: wave.*{remedy}", y, time, offset=helpers.OFFSET, covariates=covariates)
    assert not fit(y, time, offset=None, covariates=covariates).notes
    assert not fit(y, time, offset=helpers.OFFSET, covariates={"age": age, 2: time}).notes


def test_an_offset_in_no_unit_of_time_is_refused_or_doubted(rng, run):
    y, time = helpers.panel(rng)
    for spec in ("normal:1e300,1", "normal:0,1e300", "uniform:-1e200,0"):
        code, _, said = run("fit", "absent.csv", "--offset", spec)
        assert code and "too large" in said
    for options in ({"error_model": "berkson"}, {"order": 2}):
        with pytest.raises(ValueError, match="erases a rhythm"):
            fit(y, time, offset=offsets.Normal(0, 90), **options)
    only_warning("more than a whole period", y, time, offset=offsets.Normal(-120, 1))


@pytest.mark.slow
def test_a_loss_that_cannot_take_a_schedules_error_is_told_how():
    time = helpers.schedule()
    only_warning(
        "rules out classical.*link=",
        helpers.waves(time),
        time,
        offset=helpers.OFFSET,
        loss=lambda y, eta: (y - eta) ** 2,
    )


def test_waves_times_a_number_are_named_though_the_number_is_no_covariate(rng):
    (y, time), age = helpers.panel(rng), rng.normal(size=SAMPLES)
    covariates = {"s": age * np.sin(time * np.pi / 12), "c": age * np.cos(time * np.pi / 12)}
    only_warning("waves of recorded time: s, c.*rhythm_by", y, time, offset=helpers.OFFSET, covariates=covariates)


@pytest.mark.slow
def test_people_whose_clocks_are_more_alike_than_the_offset_get_a_warning_unless_noise_hides_it(rng):
    person, time, offset = np.arange(72) // 9, np.arange(72) * 24 / 9, offsets.Normal(0, 1.5)

    def fitted(spread, noise, known=False):
        own = spread * np.linspace(-1.5, 1.5, 8)[person]
        y = np.cos((time - own - rng.uniform(0, 24, (50, 1))) * np.pi / 12) + rng.normal(0, noise, (50, 72))
        with common.quietly():
            result = fit(y, time, offset=offset, subject=person, known_offsets=own if known else None)
        covered = ((result.table["amplitude_low"] < 1) & (result.table["amplitude_high"] > 1)).mean()
        return any("more alike" in note for note in result.notes), covered > 0.8

    assert fitted(0.5, 0.05) == (True, False)
    assert fitted(0.5, 0.05, known=True) == fitted(0.5, 0.8) == fitted(2.0, 0.05) == (False, True)
