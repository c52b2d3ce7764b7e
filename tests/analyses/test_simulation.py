import numpy as np
import pandas as pd

import jaxcs
from jaxcs import fit
from tests.helpers import apart


def test_the_simulator_is_seeded_and_its_truth_comes_back():
    study = jaxcs.simulate(genes=200, people=12, visits=4, noise=0.02, seed=3)
    pd.testing.assert_frame_equal(study.expression, jaxcs.simulate(200, 12, 4, noise=0.02, seed=3).expression)
    table = fit(study.expression, study.samples["time"] - study.samples["offset"], offset=None).table
    assert (study.truth["amplitude"] > 0).sum() == 60
    np.testing.assert_allclose(table["amplitude"], study.truth["amplitude"], atol=0.03)
    assert np.nanmax(apart(table["peak_time"], study.truth["peak_time"])) < 0.3
