"""Small versions of the two experiments, with the full ones' targets."""

import numpy as np
import pytest

from experiments import periods, power
from tests import helpers

QUICK = ["2 days, every 2 h", "3 days, 48 times, 20% missing", "12 people, the same, 10% missing"]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in periods.DESIGNS]
)
def test_the_scan_keeps_its_error_rates(rng, name):
    design = periods.DESIGNS[name](rng)
    called = periods.false_calls(design, 20_000 if name in QUICK else 100_000, rng)
    assert 4 <= called["at 5%"] <= 6 and called["at 0.1%"] <= 0.25
    for model in (None, "berkson"):
        assert 0.92 <= periods.recovered(design, 4000, rng, model)["covered"].mean() <= 0.98


@pytest.mark.slow
@pytest.mark.parametrize(
    "plan", helpers.thinned(["64 samples, 60 of them at 2 times", "4 people × 24, and 117 × 1 by day"], 2)
)
def test_power_holds_where_a_few_hold_most_of_the_information(plan):
    assert abs(power.compared(power.PLANS[plan], power.OFFSETS["SD 3"], 10_000)["gap in power"]) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("offset", ["none", "SD 1.76"])
@pytest.mark.parametrize(
    "plan", ["4 times × 3", "48 random times", "8 people × 6", "80 people × 3", "12 people × 4, in staggered 9 h"]
)
def test_a_forecast_is_what_fits_of_simulated_studies_give(plan, offset):
    figures = power.compared(power.PLANS[plan], power.OFFSETS[offset], 10_000)
    assert abs(figures["gap in power"]) < 0.03
    np.testing.assert_allclose([figures["amplitude_se over the SD"], figures["peak_time_se over the SD"]], 1, atol=0.1)
