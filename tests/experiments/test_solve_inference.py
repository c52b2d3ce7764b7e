import pytest

from experiments import solve_inference
from experiments.solve_inference import DESIGNS, LEVEL
from experiments.studies import OFFSET
from tests.helpers import thinned

pytestmark = pytest.mark.slow
CASES = [(name, offset) for name in DESIGNS for offset in (None, OFFSET)]


@pytest.mark.parametrize(("name", "offset"), thinned(CASES[4:] + CASES[:4], len(CASES)), ids=str)
def test_flat_genes_are_called_at_the_level(rng, optimised, name, offset):
    found = solve_inference.false_calls(name, offset, 8, rng)
    assert LEVEL[0] <= found["called"] <= LEVEL[1] < found["from_covariance"] and not found["untested"]


@pytest.mark.long
@pytest.mark.parametrize("name", DESIGNS)
def test_intervals_cover(rng, optimised, name):
    assert all(92 <= row["covered"] <= 98 for row in solve_inference.intervals(name, OFFSET, 4, rng))


@pytest.mark.long
def test_simex_of_a_cosinor_equals_its_closed_form(optimised):
    found = solve_inference.simex(3.0, 400, 0)
    assert abs(found["mean"] - found["closed_form"]) < 3 * found["bias_se"] < (1 - found["closed_form"]) / 2
