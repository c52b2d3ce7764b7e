"""Several periods in one fit."""

import numpy as np
import pytest
import statsmodels.api as sm

from jaxcs import JaxcsWarning, compare, fit, offsets
from jaxcs.model.waves import Waves
from jaxcs.stencil.torus import Torus
from tests import helpers
from tests.helpers import OFFSET, SAMPLES

PERIODS = (24, 12.4)
SPEEDS = 2 * np.pi / np.array(PERIODS)


def basis(time):
    angles = np.outer(time, SPEEDS)
    return np.column_stack([np.ones(len(time)), np.stack([np.sin(angles), np.cos(angles)], -1).reshape(len(time), -1)])


@pytest.fixture
def study(rng):
    time = 4 * helpers.times(rng)
    return rng.normal(rng.normal(size=(4, 5)) @ basis(time).T, 0.5), time


@pytest.mark.parametrize("shift", [0.0, 0.5])
def test_the_stencil_averages_a_function_that_bends_as_quadrature_along_time_does(shift):
    theta, sd = np.array([0.3, -0.6, 0.4, 0.2]), 1.5
    turns, weights, _ = Torus.of(PERIODS, Waves(1, 2)).stencil(
        lambda speed: np.exp(-((sd * speed) ** 2) / 2), 17, shift
    )
    nodes, masses = np.polynomial.hermite_e.hermegauss(80)
    expected = masses @ np.exp(basis(sd * nodes)[:, 1:] @ theta) / masses.sum()
    assert weights @ np.exp(turns @ theta) == pytest.approx(expected, rel=1e-9)


def test_periods_that_divide_a_longer_one_share_its_axis():
    assert Torus.of((12, 24, 8, 12.4), Waves(1, 4)).shape(5) == [13, 5]


@pytest.mark.filterwarnings("ignore:The sampling times")
def test_each_period_is_corrected_at_its_own_frequency(study):
    """A normal offset's classical equations, written out with complex waves."""
    y, time = study
    speeds = np.array([0, *SPEEDS, *-SPEEDS])

    def corrected(speed):
        return np.exp(1j * speed[..., None] * (time + 2.0) + speed[..., None] ** 2 / 2)

    waves = np.linalg.solve(corrected(np.subtract.outer(speeds, speeds)).sum(axis=-1).T, corrected(-speeds) @ y.T)[1:3]
    table = fit(y, time, offset=OFFSET, period=PERIODS, error_model="classical").harmonics
    np.testing.assert_allclose(table["amplitude"], 2 * np.abs(waves).T.ravel(), rtol=1e-9)
    np.testing.assert_allclose(table["acrophase"], np.angle(waves).T.ravel(), atol=1e-9)


def test_each_wave_has_its_f_test_and_the_table_is_of_the_first(study):
    y, time = study
    result, theirs = fit(y, time, offset=None, period=PERIODS), sm.OLS(y[0], basis(time)).fit()
    expected = [float(theirs.f_test(np.eye(5)[at : at + 2]).pvalue) for at in (1, 3)]
    np.testing.assert_allclose(result.harmonics.loc[0, "p_value"], expected, rtol=1e-8)
    assert result.harmonics.loc[0, "period"].tolist() == result.settings["periods"] == list(PERIODS)
    np.testing.assert_allclose(
        result.table.loc[0, ["p_value", "amplitude"]].astype(float), [expected[0], np.hypot(*theirs.params[1:3])]
    )
    np.testing.assert_allclose(result.predict(time).loc[0], theirs.fittedvalues)
    assert list(result.coefficients)[3:] == ["sin1[12.4]", "cos1[12.4]"]


@pytest.mark.filterwarnings("ignore:The sampling times")
@pytest.mark.parametrize("loss", ["squared", pytest.param("poisson", marks=pytest.mark.slow)])
def test_a_period_and_its_half_are_two_harmonics(rng, loss):
    y, time, _ = helpers.count_panel(rng)
    options = {"offset": offsets.Empirical(OFFSET.sample(30)), "loss": loss, "error_model": "berkson"}
    first, second = (fit(y, time, **options, **one).harmonics for one in ({"period": (24, 12)}, {"harmonics": 2}))
    columns = ["amplitude", "peak_time", "period"]
    np.testing.assert_allclose(first[columns], second[columns], rtol=1e-5)
    np.testing.assert_allclose(first[["amplitude_se", "p_value"]], second[["amplitude_se", "p_value"]], rtol=0.02)


def test_a_study_that_is_too_short_for_two_periods_says_so(study):
    with pytest.warns(JaxcsWarning, match="too short, at .* where it takes 552"):
        fit(*study, offset=None, period=(24, 23))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": (24, 24)}, "different ones"),
        ({"period": ()}, "different ones"),
        ({"period": (24, -1)}, "above 0"),
        ({"period": (24, 12), "harmonics": 2}, "share a wave"),
        ({"period": (24, 17, 12.4, 7), "loss": "pseudo_huber"}, "too many to correct"),
    ],
)
def test_bad_periods_are_refused(study, options, message):
    with pytest.raises(ValueError, match=message):
        fit(*study, offset=OFFSET, error_model="classical", **options)


def test_a_comparison_is_of_the_first_period(study):
    y, time = study
    tide = 3 * np.cos(SPEEDS[1] * time)
    both = np.hstack([y, y + tide]), np.tile(time, 2), np.arange(2 * SAMPLES) // SAMPLES
    daily, tidal = (compare(*both, offset=None, period=periods) for periods in (PERIODS, PERIODS[::-1]))
    np.testing.assert_allclose(daily.table[["amplitude_difference", "p_value"]], [[0, 1]] * 4, atol=1e-9)
    assert (tidal.table["p_value"] < 1e-6).all()
    helpers.assert_same(daily.groups.query("group == 0"), fit(y, time, offset=None, period=PERIODS).table)
