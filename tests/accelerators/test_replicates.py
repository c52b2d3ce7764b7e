import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from jaxcs import fit, offsets
from jaxcs.accelerators.switch import switched_off
from tests import helpers
from tests.helpers import OFFSET, SAMPLES, assert_same

pytestmark = pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
PLACES = np.arange(SAMPLES)


@pytest.fixture
def study(rng):
    """Six times of day, on two days."""
    time, depth = helpers.schedule() + 24 * (PLACES % 2), rng.lognormal(0, 0.5, SAMPLES)
    return 1.0 * rng.poisson(depth * np.exp(3 + helpers.waves(time, amplitude=0.7))), time, depth


def sets_fitted(kernels):
    return {shared.replicates and len(shared.replicates.design.weights) for _, (_, _, shared, *_) in kernels}


def test_replicates_of_unequal_depth_give_the_likelihoods_maximum(study, kernels):
    y, time, depth = study
    found = fit(y, time, offset=OFFSET, loss="poisson", size_factors=depth, error_model="berkson").coefficients
    assert sets_fitted(kernels) == {8}
    points, weights = np.polynomial.hermite_e.hermegauss(40)
    bases = np.stack([helpers.basis(time - (-2.0 + point)) for point in points])

    def score(theta):
        means = weights[:, None] * depth * np.exp(bases @ theta) / weights.sum()
        return (y[0] / means.sum(axis=0) - 1) @ np.einsum("qn,qnp->np", means, bases)

    np.testing.assert_allclose(found.iloc[0], optimize.fsolve(score, [3.0, 0, 0], xtol=1e-12), atol=1e-6)


VARIANTS = {
    "known offsets": ({"known_offsets": np.where(PLACES % 4, np.nan, -2.0)}, 16),  # at the same best times
    "people, a batch": ({"subject": PLACES % 8, "covariates": pd.DataFrame({"batch": PLACES // 2 % 2})}, 16),
    "few people's offsets": ({"offset": offsets.Empirical(np.sin(np.arange(15)))}, 8),
    "an age": ({"covariates": pd.DataFrame({"age": np.sin(PLACES)})}, None),
}


@pytest.mark.slow
@pytest.mark.parametrize("variant", helpers.thinned(VARIANTS, 4))
def test_replicates_give_the_table_of_the_samples_one_by_one(study, kernels, variant):
    (y, time, depth), (own, sets) = study, VARIANTS[variant]
    options = {"offset": OFFSET, "loss": "negative_binomial", "size_factors": depth, "error_model": "berkson"} | own
    together = fit(y, time, **options).table
    assert sets_fitted(kernels) == {sets}
    kernels.clear()
    with switched_off():
        assert_same(together, fit(y, time, **options).table)
    assert sets_fitted(kernels) == {None}
