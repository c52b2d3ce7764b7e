import numpy as np
import pandas as pd
import pytest

from experiments.zoo import nested_step
from jaxcs import fit, losses, offsets
from jaxcs.accelerators.switch import Accelerator, switched_off
from tests import helpers
from tests.helpers import assert_same

SAMPLES = 400
OFFSET = offsets.Normal(0.3, 0.8)


@pytest.fixture
def counts(rng):
    time, depth = helpers.times(rng, SAMPLES), rng.lognormal(0, 0.3, SAMPLES)
    eta = rng.uniform(0, 6, (12, 1)) + helpers.waves(time, rng.uniform(0, 24, 12), rng.uniform(0.2, 1, (12, 1)))
    return 1.0 * rng.poisson(depth * np.exp(eta) * rng.gamma(10, 0.1, eta.shape)), time, depth


def test_the_pooled_negative_binomial_solves_the_equation_of_nested_grad(counts, kernels):
    (y, time, depth), loss = counts, losses.negative_binomial(0.1)
    result = fit(y[:3], time, offset=OFFSET, order=3, loss=loss, size_factors=depth)
    assert {spec.accelerator for spec, _ in kernels} == {Accelerator.POOLING}
    arguments = result.coefficients.iloc[0], time, y[0], OFFSET, 3, np.log(depth)
    assert nested_step(lambda y, eta: loss.function(y, eta, 0.1), *arguments) < 1e-6


BATCH = pd.DataFrame({"batch": pd.Categorical(np.minimum(np.arange(SAMPLES) % 5, 3))})
VARIANTS = {
    "batch": {"covariates": BATCH},
    "berkson": {"error_model": "berkson"},
    "berkson, batch": {"error_model": "berkson", "covariates": BATCH, "loss": "poisson"},
    "known offsets": {"known_offsets": np.where(np.arange(SAMPLES) % 3, np.nan, np.sin(np.arange(SAMPLES)))},
    "few people's offsets": {"offset": offsets.Empirical(np.sin(np.arange(15))), "covariates": BATCH},
    "the same, berkson": {"offset": offsets.Empirical(np.sin(np.arange(15))), "error_model": "berkson"},
    "weights, harmonics": {"weights": 1.0 + np.arange(SAMPLES) % 7, "harmonics": 2, "offset": offsets.Normal(0, 0.4)},
    "missing": {},
    "own squared": {"loss": lambda y, eta: 2 * (y - eta) ** 2, "size_factors": None, "covariates": BATCH},
}


@pytest.mark.slow
@pytest.mark.parametrize("variant", helpers.thinned(VARIANTS, 2, kept=lambda name: "known" in name))
def test_pooling_gives_the_table_of_the_samples_one_by_one(counts, rng, kernels, variant):
    y, time, depth = counts
    y = np.where(rng.random(y.shape) < 0.05, np.nan, y) if variant == "missing" else y
    options = {"offset": OFFSET, "loss": "negative_binomial", "size_factors": depth} | VARIANTS[variant]
    pooled = fit(y, time, **options)
    assert kernels[0][0].accelerator is Accelerator.POOLING
    kernels.clear()
    with switched_off():
        one_by_one = fit(y, time, **options)
    assert {spec.accelerator for spec, _ in kernels} == {Accelerator.NONE}
    # Each search stops within 1e-4 of the noise.
    assert_same(pooled.table, one_by_one.table, rtol=3e-4)
    np.testing.assert_allclose(pooled.coefficients, one_by_one.coefficients, atol=1e-4)
