import pytest

from experiments import constants
from jaxcs.support import tuned


def test_every_tuned_constant_has_a_case():
    named = {name for name in vars(tuned) if name.isupper()}
    assert named - {"NOISE_WITH_SKEW"} == {case.constant for case in constants.CASES}  # that one is a part of another


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_a_case_takes_its_rule_away():
    (case,) = (case for case in constants.CASES if case.constant == "FAR_MESOR_VIF")
    with_it, without = constants.figures(case, 2000, seed=0)
    assert with_it < 7 and without > 30
