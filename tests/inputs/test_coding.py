import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

from jaxcs import JaxcsWarning
from jaxcs.inputs.coding import Coding
from jaxcs.inputs.formula import covariates_of

AGE = np.linspace(20, 80, 12)
SHEET = pd.DataFrame({"age": AGE, "sex": list("FMM") * 4, "body mass": AGE[::-1] ** 0.5, "dose": [1, 2, 4] * 4})
MALE = 1.0 * (SHEET["sex"] == "M").to_numpy()


def centred(columns):
    return columns - np.mean(columns, axis=0)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("sex + age", {"age": AGE, "sex[M]": MALE}),
        ("age:sex", {"age": AGE, "sex[M]": MALE, "age:sex[M]": centred(AGE) * centred(MALE)}),
        ("~ 0 + np.log(age)", {"np.log(age)": np.log(AGE)}),
        ("I(age >= 60)", {"I(age >= 60)": AGE >= 60}),
        ("I(-`body mass` / age**2)", {"I(-`body mass` / age ** 2)": -SHEET["body mass"] / AGE**2}),
        ("C(dose)", {"C(dose)[2]": SHEET["dose"] == 2, "C(dose)[4]": SHEET["dose"] == 4}),
    ],
)
def test_a_formula_gives_centred_columns(formula, expected):
    coding = Coding.of(SHEET, formula)
    assert coding.modifiers == tuple(expected)
    np.testing.assert_allclose(coding.frame[list(expected)], centred(pd.DataFrame(expected, dtype=float)), atol=1e-12)
    assert not (set(covariates_of(formula)) - set(expected)) & set(coding.frame)


def test_a_spline_keeps_its_knots_at_a_new_value():
    coding, knots = Coding.of(SHEET[["age"]], "bs(age, df=4)"), [20.0] * 4 + [50.0] + [80.0] * 4
    basis = BSpline.design_matrix([*AGE, 33.0], knots, 3).toarray()[:, 1:]
    np.testing.assert_allclose(coding.frame, centred(basis[:-1]), atol=1e-12)
    np.testing.assert_allclose(coding.point({"age": 33}), basis[-1] - basis[:-1].mean(axis=0), atol=1e-12)


@pytest.mark.parametrize("formula", ["cr(age, df=4)", "poly(age, 3)", "bs(age, df=4, include_intercept=True)"])
def test_a_basis_does_not_repeat_the_intercept(formula):
    frame = Coding.of(SHEET[["age"]], formula).frame
    assert frame.shape[1] == np.linalg.matrix_rank(frame) == 3


def test_covariates_that_are_not_named_are_averaged_over_the_samples():
    coding = Coding.of(SHEET[["age", "sex"]], "age * sex")
    overlap = np.mean(centred(AGE) * centred(MALE))
    assert not coding.point({}).any()
    np.testing.assert_allclose(coding.point({"sex": "F"}), [0, -2 / 3, -overlap], atol=1e-12)
    np.testing.assert_allclose(coding.point({"sex": "M", "age": "80"}), [30, 1 / 3, 10 - overlap])


@pytest.mark.parametrize(
    "formula",
    [
        "print(age)",
        "age.mean()",
        "I(age[0])",
        "np.save(age)",
        "I([one for one in age])",
        "bs(age, df=len(age))",
        "bs(age, _state={})",
        "bs(age, df=100000)",
        "C(sex, contr.sum)",
        "I(3)",
    ],
)
def test_a_formula_calls_only_what_is_listed(formula):
    with pytest.raises(ValueError, match="cannot use"):
        Coding.of(SHEET, formula)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age +", "Cannot read"),
        ("y ~ age", "terms alone"),
        ("(age + sex)**40", "power"),
        ("1", "names no covariate"),
        ("height", "They are: age, sex"),
        ("log(age - 20)", "not finite"),
        ("poly(age, 0)", "makes no column"),
        ("log(sex)", "not one column of numbers"),
    ],
)
def test_a_bad_formula_is_refused_with_its_fault(formula, message):
    with pytest.raises(ValueError, match=message):
        Coding.of(SHEET, formula).point({})


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"height": 1}, "no covariate height"),
        ({"sex": "X"}, "Its levels are: F, M"),
        ({"sex": ["F", "M"]}, "no level"),
        ({"age": "old"}, "one finite number"),
        ({"age": [30, 40]}, "one finite number"),
        ({"age": 1e300}, "says nothing of"),
        ({"dose": 3}, "its levels are"),
    ],
)
def test_a_bad_value_is_refused(values, message):
    with pytest.raises(ValueError, match=message):
        Coding.of(SHEET, "age + C(dose)").point(values)


def test_a_value_beyond_the_study_gets_a_warning():
    with pytest.warns(JaxcsWarning, match="from 20 to 80"):
        Coding.of(SHEET, "age").point({"age": 99})
