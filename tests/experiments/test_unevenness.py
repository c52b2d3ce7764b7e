import numpy as np
import pytest

from experiments import studies, unevenness
from jaxcs import fit
from tests import helpers


@pytest.mark.parametrize("jitter", [0, 0.3, 3], ids=["even", "nearly even", "random"])
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_the_written_formula_is_the_one_that_fit_uses(rng, jitter):
    time = np.arange(helpers.SAMPLES) / 2 + rng.normal(0, jitter, helpers.SAMPLES)
    y = rng.normal(helpers.waves(time), 0.3)
    table = fit(y, time, offset=studies.OFFSET).table
    np.testing.assert_allclose(unevenness.amplitudes(y, time, 2), table[["amplitude", "amplitude_se"]].T, rtol=1e-9)
