import numpy as np
import pytest

from jaxcs import JaxcsWarning, fit
from tests import helpers
from tests.helpers import SAMPLES


def test_uneven_depth_needs_size_factors(rng):
    time = helpers.times(rng)
    mean = rng.lognormal(2, 2, (200, 1)) * np.exp(helpers.waves(time, rng.uniform(0, 24, 200), 0.5))
    depth = np.exp(0.27 * helpers.waves(time, [0])[0])
    with pytest.warns(JaxcsWarning, match="depth is ignored.*median_ratio"):
        fit(rng.poisson(mean * depth), time, offset=None, loss="poisson")
    assert not fit(rng.poisson(mean * depth), time, offset=None, loss="poisson", size_factors=depth).notes
    assert not fit(rng.poisson(mean), time, offset=None, loss="poisson").notes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "loss", "message"),
    [
        ("counts_uneven_depth.csv", "negative_binomial", "depth is ignored"),
        ("dense_series.csv", "squared", "autocorrelated"),
    ],
)
def test_the_cases_warn(name, loss, message):
    with pytest.warns(JaxcsWarning, match=message):
        fit(*helpers.case(name)[:2], offset=None, loss=loss)


def test_autocorrelation_is_seen_in_any_order_of_samples_and_not_with_people(rng):
    time, noise = np.arange(SAMPLES) * 2.0, rng.normal(size=(30, SAMPLES))
    for at in range(1, SAMPLES):
        noise[:, at] += 0.8 * noise[:, at - 1]
    noise[0, 3], order = np.nan, rng.permutation(SAMPLES)
    with pytest.warns(JaxcsWarning, match="autocorrelated"):
        fit(noise[:, order], time[order], offset=None)
    assert not fit(noise, time, offset=None, subject=np.arange(SAMPLES) // 4).notes


def test_a_drift_is_seen_until_it_is_a_covariate(rng):
    time = np.arange(SAMPLES) * 1.0
    y = helpers.waves(time) + 0.04 * time + rng.normal(0, 0.3, (4, SAMPLES))
    with pytest.warns(JaxcsWarning, match="drift"):
        fit(y, time, offset=None)
    assert not fit(y, time, offset=None, covariates={"hours": time}).notes


def test_independent_noise_and_a_sharp_rhythm_are_no_fault(rng):
    time = np.arange(SAMPLES) * 1.0
    for _ in range(10):
        assert not fit(
            np.exp(helpers.waves(time, np.arange(40))) + rng.normal(0, 0.1, (40, SAMPLES)), time, offset=None
        ).notes


def test_a_weak_autocorrelation_shows_in_many_genes_after_empty_ones(rng):
    noise = rng.normal(size=(200, SAMPLES))
    noise[:, 1:] += 0.3 * noise[:, :-1].copy()
    noise[:100] = 0
    with pytest.warns(JaxcsWarning, match="autocorrelated"):
        fit(noise, np.arange(SAMPLES), offset=None)
