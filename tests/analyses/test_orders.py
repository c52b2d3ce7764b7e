import numpy as np
import pytest

from jaxcs import offsets, simulate_orders

pytestmark = pytest.mark.usefixtures("x64")
OFFSET = offsets.Normal(0, 0.5)


def line(theta, x, y):
    return (y - theta["slope"] * x) ** 2


def draw(theta, time, rng):
    return rng.normal(theta["slope"] * time, 0.3)


def test_a_line_has_its_known_attenuation_and_two_terms_remove_it():
    time = np.linspace(-1, 1, 400) * 3**0.5
    table = simulate_orders(line, {"slope": 2.0}, draw, time, offset=OFFSET, orders=[0, 2], trials=1000).loc["slope"]
    assert (np.abs(table["bias"] - [-2 * 0.25 / 1.25, 0]) < 0.01).all() and (table["converged"] == 1).all()
    np.testing.assert_allclose(table["bias_se"], table["spread"] / 1000**0.5)
    assert table.loc[2, "se"] == pytest.approx(table.loc[2, "spread"], rel=0.15)
    assert table.loc[0, "coverage"] == 0 and 0.92 < table.loc[2, "coverage"] < 0.98


@pytest.mark.slow
def test_a_persons_samples_share_one_offset():
    subject, mean = np.repeat(np.arange(40), 8), lambda theta, x, y: (y - x - theta) ** 2
    options = {"offset": OFFSET, "orders": [1], "trials": 1000, "subject": subject}
    row = simulate_orders(mean, 0.0, lambda theta, time, rng: time, np.arange(320) % 8, **options).iloc[0]
    assert row["spread"] == pytest.approx(0.5 / 40**0.5, rel=0.07) and 0.92 < row["coverage"] < 0.98


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"offset": None}, "needs an offset"),
        ({"orders": [None]}, "needs period"),
        ({"rivals": ["naive"]}, "'simex' and 'oracle', not 'naive'"),
        ({"true_error_model": "integrated"}, "'classical' or 'berkson'"),
        ({"orders": []}, "at least one order"),
        ({"time": 200}, "one internal time for each sample"),
        ({"draw": lambda theta, time, rng: 1.0}, "one y for each of the 9 times"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    given = {"loss": line, "truth": {"slope": 2.0}, "draw": draw, "time": np.arange(9), "offset": OFFSET}
    with pytest.raises(ValueError, match=message):
        simulate_orders(**given | change)


def test_a_wrong_offset_and_berkson_error_have_their_known_biases():
    time = np.linspace(-1, 1, 400) * 3**0.5
    given, options = (line, {"slope": 2.0}, draw, time), {"offset": OFFSET, "orders": [0, 2], "trials": 1000}
    wider = simulate_orders(*given, **options, true_offset=offsets.Normal(0, 0.7), rivals="oracle").loc["slope"]
    np.testing.assert_allclose(wider["bias"], [2 / 1.49 - 2, 2 / 1.24 - 2, 0], atol=0.01)
    assert list(wider.index) == [0, 2, "oracle"] and 0.92 < wider.loc["oracle", "coverage"] < 0.98
    assert wider.loc["oracle", "spread"] == pytest.approx(0.3 / 400**0.5, rel=0.07)
    berkson = simulate_orders(*given, **options, true_error_model="berkson")
    np.testing.assert_allclose(berkson["bias"], [0, 2 / 0.75 - 2], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("offset", "variance"),
    [
        (offsets.Laplace(3, 0.5), 0.5),
        pytest.param(offsets.BySample(np.arange(400) % 7, np.tile([0, 1], 200)), 0.5, marks=pytest.mark.long),
    ],
    ids=["one", "by sample"],
)
def test_simex_equals_its_closed_form_and_leaves_the_orders_alone(offset, variance, optimised):
    given, added = (line, {"slope": 2.0}, draw, np.linspace(-1, 1, 400) * 3**0.5), np.linspace(0, 2, 5)
    options = {"offset": offset, "orders": [2], "trials": 300, "center": True}
    table = simulate_orders(*given, **options, rivals=["simex"]).loc["slope"]
    limit, row = np.polyval(np.polyfit(added, 2 / (1 + (1 + added) * variance), 2), -1), table.loc["simex"]
    assert abs(2 + row["bias"] - limit) < 0.015 and limit < 1.8
    assert row["se"] == pytest.approx(row["spread"], rel=0.15)
    np.testing.assert_array_equal(table.loc[2], simulate_orders(*given, **options).iloc[0])


@pytest.mark.slow
def test_simex_shifts_a_persons_samples_together(optimised):
    """Within people, a shift that they share costs a slope nothing. Shifts of their own would."""

    def within(theta, x, y, person):
        return (y - theta["slope"] * x - theta["level"][person]) ** 2

    subject, truth = np.repeat(np.arange(8), 4), {"slope": 2.0, "level": np.zeros(8)}
    options = {"offset": OFFSET, "orders": [], "rivals": ["simex"], "trials": 200, "args": (subject,)}
    row = simulate_orders(within, truth, draw, np.arange(32) % 4 / 2, subject=subject, **options).loc["slope", "simex"]
    assert abs(row["bias"]) < 3 * row["bias_se"] < 0.03 and row["se"] == pytest.approx(row["spread"], rel=0.2)
