import numpy as np
import pytest
import statsmodels.api as sm

from jaxcs import JaxcsWarning, compare, fit
from tests import helpers

# Few samples by night, where the noise is largest.
TIME = np.repeat([2.0, 5, 9, 12, 15, 18, 21], [3, 3, 9, 9, 9, 9, 6])
SD = 1.5 ** np.cos((TIME - 3) * np.pi / 12)


def called(result):
    return (result.table["p_value"] < 0.05).mean()


def test_noisy_nights_are_named_and_the_remedy_holds_the_level(rng):
    y = rng.normal(5, SD * rng.lognormal(0, 1, (4000, 1)))
    with pytest.warns(JaxcsWarning, match=r"largest near [25]\..*about (9|1[01])% .*noise_by_time=True"):
        assert called(fit(y, TIME, offset=None)) > 0.085
    weighed = fit(y, TIME, offset=None, noise_by_time=True)
    assert 0.04 < called(weighed) < 0.06 and weighed.settings["noise_by_time"]
    best = sm.WLS(y[0], helpers.basis(TIME), SD**-2).fit()
    assert (np.abs(weighed.coefficients.iloc[0] - best.params) < 0.05 * best.bse).all()


def test_equal_noise_and_even_times_get_no_warning(rng):
    assert not fit(rng.normal(size=(4000, 48)), TIME, offset=None).notes
    even = helpers.schedule()
    assert not fit(rng.normal(0, 1.5 ** np.cos(even * np.pi / 12), (4000, 48)), even, offset=None).notes


@pytest.mark.slow
def test_given_weights_are_kept_beside_those_of_the_noise(rng):
    weights = rng.lognormal(0, 0.7, (2000, 48))
    y = rng.normal(5, SD / np.sqrt(weights))
    result = fit(y, TIME, offset=None, weights=weights, noise_by_time=True)
    best = sm.WLS(y[0], helpers.basis(TIME), weights[0] / SD**2).fit()
    assert (np.abs(result.coefficients.iloc[0] - best.params) < 0.1 * best.bse).all()
    comparison = compare(y, TIME, np.arange(48) % 2, offset=None, weights=weights, noise_by_time=True)
    assert 0.02 < called(comparison) < 0.07


def test_what_cannot_be_weighed_is_refused(rng):
    y, time = helpers.panel(rng)
    with pytest.raises(ValueError, match="over people allows for any noise"):
        fit(y, time, offset=None, subject=np.arange(48) % 12, noise_by_time=True)
    with pytest.raises(ValueError, match="at least 10 genes"):
        fit(y, time, offset=None, noise_by_time=True)
