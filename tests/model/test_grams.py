import jax
import numpy as np
import pytest

from jaxcs.core.people import People
from jaxcs.inference import small_sample
from jaxcs.model.grams import Grams
from jaxcs.model.random_intercept import RandomIntercept
from tests import helpers


@pytest.mark.parametrize("columns", [3, 14])
@pytest.mark.parametrize("visits", [[3, 3, 2], [20, 19], [1, 1, 2, 30, 1]])
def test_grams_act_as_the_matrices_that_they_stand_for(rng, x64, columns, visits):
    person = rng.permutation(np.repeat(np.arange(len(visits)), visits))
    matrix = np.vstack([np.ones(len(person)), rng.normal(size=(columns - 1, len(person)))])
    weights, shrinkage, rows = rng.random(len(person)), rng.random(len(visits)), rng.normal(size=(2, columns))
    whole = np.einsum("an,bn,n,nu->abu", matrix, matrix, weights, np.eye(len(visits))[person])
    whole -= shrinkage * whole[0, :, None] * whole[0]
    inverse = np.cov(rng.normal(size=(columns, 40)))
    moved = np.tensordot(inverse[1:], whole, 1)

    @jax.jit
    def found(people, matrix, weights):
        grams = Grams.of(people, matrix, weights).less_baselines(shrinkage)
        return grams.summed, grams.first, grams.times(rows), *grams.forms(inverse, slice(1, None))

    expected = whole.sum(axis=-1), whole[0], np.tensordot(rows, whole, 1)
    expected += np.einsum("rau,ra->ru", moved, inverse[1:]), np.einsum("rau,ab,rbu->ru", moved, inverse, moved)
    for ours, theirs in zip(found(People.of(person), matrix, weights), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-11)


@pytest.mark.parametrize("levels", [4, 14])
def test_a_person_who_tells_nothing_of_the_waves_has_no_leverage_on_them(rng, x64, levels):
    """Their share is 0, so the ratio that gives a leverage is one of two rounding errors."""
    person, level = np.append(np.arange(47) % 12, 12), np.append(rng.permutation(47) % (levels - 1), levels - 1)
    matrix = np.vstack([helpers.basis(helpers.times(rng)).T, np.eye(levels)[1:, level]])

    def leverages(weights):
        model = RandomIntercept.of(Grams.of(People.of(person), jax.numpy.asarray(matrix), weights), 0.7)
        return small_sample.of_baselines(model, slice(1, 3)).leverage, small_sample.leverage_on_each(
            model, slice(3, None)
        )

    of_waves, of_levels = jax.jit(jax.vmap(leverages))(rng.uniform(0.5, 2, (50, 48)))
    assert np.abs(of_waves[:, -1]).max() < 1e-4 < of_waves[:, :-1].min()
    assert np.abs(of_levels[:, :-1, -1]).max() < 1e-4
    np.testing.assert_allclose(of_levels[:, -1, -1], 1)  # they alone fix their level
