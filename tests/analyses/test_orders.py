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
        ({"time": 200}, "one internal time for each sample"),
        ({"draw": lambda theta, time, rng: 1.0}, "one y for each of the 9 times"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    given = {"loss": line, "truth": {"slope": 2.0}, "draw": draw, "time": np.arange(9), "offset": OFFSET}
    with pytest.raises(ValueError, match=message):
        simulate_orders(**given | change)
