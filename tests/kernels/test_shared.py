import numpy as np
import pandas as pd
import pytest

from jaxcs import fit
from tests import helpers
from tests.helpers import OFFSET, SAMPLES, assert_same

_PLACES = np.arange(SAMPLES) * 13 % SAMPLES  # so that each person is seen round the clock
_UNEVEN_PEOPLE = {"subject": np.minimum(_PLACES // 2, 14), "weights": 1.0 + _PLACES % 3}
_LEVELS = {"subject": _PLACES // 4, "covariates": pd.DataFrame({"batch": pd.Categorical(_PLACES % 11)})}


@pytest.mark.parametrize(
    "options",
    [{}, *(pytest.param(one, marks=pytest.mark.slow) for one in (_UNEVEN_PEOPLE, _LEVELS, {"loss": "poisson"}))],
)
def test_a_complete_gene_among_incomplete_ones_takes_their_kernel_and_keeps_its_fit(rng, kernels, options):
    """So what the host computes for complete genes equals what a kernel computes for each."""
    y, time, _ = helpers.count_panel(rng)
    alone = fit(y, time, offset=OFFSET, error_model="classical", **options)
    assert all(spec.complete for spec, _ in kernels)
    kernels.clear()
    among = fit(
        np.vstack([y, np.where(np.eye(4, SAMPLES), np.nan, y)]), time, offset=OFFSET, error_model="classical", **options
    )
    assert not any(spec.complete for spec, _ in kernels)
    assert_same(among.table[:4], alone.table)
