"""A random intercept's covariances and mean squares, against dense matrices and against known truth."""

import jax
import numpy as np
import pytest

from jaxcs.inference.components import components_of, mean_squares
from jaxcs.inputs.samples import Samples
from jaxcs.model.design import Design
from jaxcs.model.linear import Model
from jaxcs.model.random_intercept import RandomIntercept
from jaxcs.model.regression import LeastSquares, Regression
from jaxcs.model.waves import Waves

PERSON = np.repeat(np.arange(6), [1, 2, 4, 3, 1, 4])
MEMBERS = (PERSON[:, None] == np.arange(6)).astype(float)


def unbalanced(rng):
    design = Design.of(Model(24.0, Waves(1)), Samples.plain(rng.uniform(0, 24, len(PERSON)), PERSON))
    weights = rng.uniform(2, 9, len(PERSON))
    design = jax.device_put(design)
    return design, Regression.of(design, jax.device_put(weights), np.float64(len(PERSON))), weights


@pytest.mark.parametrize(("assumed", "true"), [(0.0, 3.0), (0.5, 0.5), (40.0, 0.1)])
def test_the_covariance_is_that_of_a_fit_that_assumed_another_ratio(rng, assumed, true):
    with jax.enable_x64(True):
        design, pooled, weights = unbalanced(rng)
        model = RandomIntercept.of(pooled.grams, assumed)
        parts, _ = components_of(model.inverse, pooled.grams.summed, model.totals, model.shrinkage, pooled.n)
    matrix = np.asarray(design.matrix)
    weighted = matrix @ np.linalg.inv(np.diag(1 / weights) + assumed * MEMBERS @ MEMBERS.T)
    estimator = np.linalg.solve(weighted @ matrix.T, weighted)
    expected = estimator @ (np.diag(weights.mean() / weights) + true * MEMBERS @ MEMBERS.T) @ estimator.T
    np.testing.assert_allclose(np.asarray(parts.of_noise) + true * np.asarray(parts.of_baselines), expected, rtol=1e-8)


@pytest.mark.parametrize("ratio", [0.0, 9.0])
def test_both_mean_squares_are_unbiased(rng, ratio):
    with jax.enable_x64(True):
        design, pooled, weights = unbalanced(rng)
        y = rng.normal(0, np.sqrt(weights.mean() / weights), (40_000, len(PERSON)))
        y += rng.normal(0, np.sqrt(ratio), (len(y), 6)) @ MEMBERS.T
        found = jax.jit(jax.vmap(lambda one: mean_squares(LeastSquares.of(design, pooled, one, weights * one))))(y)
    found = jax.tree.map(np.asarray, found)
    assert found.within_df[0] == pytest.approx(len(PERSON) - 6 - 2, abs=1e-3)
    assert found.within.mean() == pytest.approx(1, rel=0.01)
    assert found.between.mean() == pytest.approx(found.from_noise[0] + ratio, rel=0.02)
