import jax
import numpy as np
import pytest

from jaxcs.core import sums
from jaxcs.core.compiling import SIDE_BY_SIDE, jit_to_keep
from jaxcs.core.people import People


def each_sum(basis, first, second, matrix):
    return (
        *sums.totals(first, second, basis[0]),
        sums.weighted_sums(basis, first),
        sums.gram(basis, second),
        sums.cross_products(basis * first, second),
        sums.quadratic_forms(matrix, basis),
    )


@pytest.mark.parametrize("columns", [1, 3, 6, 7, 13])
@pytest.mark.parametrize("options", [SIDE_BY_SIDE, ()], ids=["joined", "apart"])
def test_sums_and_their_derivatives_are_numpys_however_they_are_compiled(rng, x64, columns, options):
    basis, (first, second), matrix = (rng.normal(size=size) for size in [(columns, 37), (2, 37), (columns, columns)])
    products = np.einsum("an,bn,n->ab", basis, basis, second)
    expected = [first.sum(), second.sum(), basis[0].sum(), basis @ first, products]
    expected += [np.einsum("an,bn,n->ab", basis, basis, second * first**2), np.diag(basis.T @ matrix @ basis)]

    @jit_to_keep(0, options)
    def compiled(basis, first, second, matrix):
        both, change = jax.jvp(lambda *rows: sums.sums_and_gram(basis, *rows, True), (first, second), (second, first))
        return *each_sum(basis, first, second, matrix), *both, *change, *sums.highest(first, second)

    more = [basis @ first, products, basis @ second, (basis * first) @ basis.T, first.max(), second.max()]
    found = *each_sum(basis, first, second, matrix), *compiled(basis, first, second, matrix)
    for ours, theirs in zip(found, [*expected, *expected, *more], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize("visits", [[3, 3, 2], [20, 19], [1, 1, 2, 30, 1]])
def test_the_host_and_a_kernel_sum_over_people_alike(rng, x64, visits):
    person = rng.permutation(np.repeat(np.arange(len(visits)), visits))
    rows, weights, members = rng.normal(size=(2, len(person))), rng.random(len(person)), np.eye(len(visits))[person]

    def by_person(people, rows, weights):
        return people.totals(rows, weights), people.means(rows), people.crossed(rows, rows)

    expected = (rows * weights) @ members, rows @ members / visits, (rows[:, None] * rows) @ members
    for function in (by_person, jax.jit(by_person)):
        for ours, theirs in zip(function(People.of(person), rows, weights), expected, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-12)
