import pandas as pd
import pytest

from jaxcs.files.conditions import from_text
from jaxcs.files.sheet import Sheet

SHEET = Sheet.of(
    pd.DataFrame({"age": [9, 60, 75.5, None], "band": ["<60", ">=60", ">=60", "NA"], "dose>": list("abab")}), "s"
)


@pytest.mark.parametrize(
    ("conditions", "kept"),
    [
        (["age>=60"], [1, 2]),
        (["Age > 60"], [2]),
        (["age>=9", "age<75.5"], [0, 1]),
        (["age<=9"], [0]),
        (["age!=9", "age!=60"], [2]),
        (["band=<60"], [0]),
        (["band=>=60", "age<70"], [1]),
        (["band!=<60"], [1, 2]),
    ],
)
def test_conditions_keep_the_right_rows(conditions, kept):
    assert SHEET.matching(from_text(tuple(conditions))).nonzero()[0].tolist() == kept


def test_a_column_may_end_in_a_sign():
    assert SHEET.matching({"dose>": "a", "age>": 10}).tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("band>1", "has no order"),
        ("age>old", "Compare with a number"),
        ("age>", "Compare with a number"),
        ("age=>60", "No row of s has age=>60"),
        ("age>99", "meets every condition"),
        ("age", "in quotes"),
        (">=60", "in quotes"),
    ],
)
def test_a_bad_condition_is_refused(condition, message):
    with pytest.raises(ValueError, match=message):
        SHEET.matching(from_text((condition,)))
