import jax
import numpy as np
import pytest

from jaxcs.core.people import People
from jaxcs.model.grams import Grams


@pytest.mark.parametrize("columns", [3, 14])
@pytest.mark.parametrize("visits", [[3, 3, 2], [20, 19], [1, 1, 2, 30, 1]])
def test_grams_act_as_the_matrices_that_they_stand_for(rng, x64, columns, visits):
    person = rng.permutation(np.repeat(np.arange(len(visits)), visits))
    matrix = np.vstack([np.ones(len(person)), rng.normal(size=(columns - 1, len(person)))])
    weights, shrinkage, rows = rng.random(len(person)), rng.random(len(visits)), rng.normal(size=(2, columns))
    whole = np.einsum("an,bn,n,nu->abu", matrix, matrix, weights, np.eye(len(visits))[person])
    whole -= shrinkage * whole[0, :, None] * whole[0]

    @jax.jit
    def found(people, matrix, weights):
        grams = Grams.of(people, matrix, weights).less_baselines(shrinkage)
        return grams.summed, grams.first, grams.times(rows)

    expected = whole.sum(axis=-1), whole[0], np.tensordot(rows, whole, 1)
    for ours, theirs in zip(found(People.of(person), matrix, weights), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-11)
