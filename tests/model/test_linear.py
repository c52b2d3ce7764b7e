import numpy as np
import pandas as pd
import pytest

from jaxcs.inputs.coding import Coding
from jaxcs.model.linear import Model
from jaxcs.model.waves import Waves
from tests import helpers


def test_terms_name_their_columns():
    covariates = Coding.of(pd.DataFrame({"batch": list("abcab"), "rhythm": np.arange(5.0)})).frame
    assert Model(24, Waves(2)).with_covariates(covariates).terms == (
        ("intercept", ("intercept",)),
        ("rhythm", ("sin1", "cos1", "sin2", "cos2")),
        ("batch", ("batch[b]", "batch[c]")),
        ("rhythm", ("rhythm",)),
    )


@pytest.mark.parametrize("harmonics", [1, 3])
def test_a_turn_moves_every_time_on_and_leaves_covariates(rng, harmonics):
    waves, time, covariate = Waves(harmonics), rng.uniform(0, 24, 9), rng.normal(size=9)
    before, after = (np.vstack([helpers.basis(at, harmonics).T, covariate]) for at in (time, time + 2.5))
    np.testing.assert_allclose(waves.turned(before, waves.basis(np.array(2.5 * np.pi / 12))), after, atol=1e-12)
