import json
import pickle

import numpy as np
import pytest

from jaxcs import JaxcsWarning, fit, offsets
from tests import helpers
from tests.helpers import OFFSET, SAMPLES


def test_with_two_harmonics_the_table_describes_the_whole_curve(rng):
    time = helpers.times(rng)
    curves = rng.normal(size=(200, 5)) @ helpers.basis(time, 2).T
    result = fit(curves + rng.normal(0, 0.1, curves.shape), time, offset=OFFSET, harmonics=2)
    dense = result.predict(np.arange(0, 24, 0.002))
    np.testing.assert_allclose(result.table["amplitude"], np.ptp(dense.to_numpy(), axis=1) / 2, rtol=1e-5)
    np.testing.assert_allclose(result.table["mesor"], dense.mean(axis=1), atol=1e-9)
    assert helpers.apart(result.table["peak_time"], dense.idxmax(axis=1)).max() < 0.002
    parts = result.harmonics.loc[0]
    at_five = parts["amplitude"] * np.cos(parts["harmonic"] * 5 * np.pi / 12 + parts["acrophase"])
    assert result.table["mesor"][0] + at_five.sum() == pytest.approx(result.predict("05:00").iloc[0, 0])


def test_whole_curve_errors_equal_the_spread_over_repeats(rng):
    time = helpers.times(rng)
    y = helpers.basis(time, 2) @ [0, 1, 0.3, 0.2, -0.4] + rng.normal(0, 0.1, (3000, SAMPLES))
    table = fit(y, time, offset=None, harmonics=2).table
    for name in ("mesor", "amplitude", "peak_time"):
        assert table[f"{name}_se"].mean() == pytest.approx(table[name].std(), rel=0.06)


def test_two_equal_peaks_share_an_interval(rng):
    time = helpers.times(rng)
    table = fit(
        np.cos((time - 3) * np.pi / 6) + rng.normal(0, 0.2, (400, SAMPLES)), time, offset=None, harmonics=2
    ).table
    assert (table["peak_time_high"] - table["peak_time_low"] > 12).mean() > 0.9


def test_the_published_statistic_is_equation_6(rng):
    y, time = helpers.panel(rng)
    statistic = fit(y, time, offset=offsets.Normal(0, 1), order=2).published_statistic()
    angle, c2 = time * np.pi / 12, -((np.pi / 12) ** 2) / 2
    f = helpers.basis(time)
    first, second = np.column_stack([0 * angle, np.cos(angle), -np.sin(angle)]), f * [0, -1, -1]
    score = (y - y.mean(axis=1, keepdims=True)) @ (f + c2 * second)
    hessian = f.T @ f + c2 * (second.T @ f + 2 * first.T @ first + f.T @ second)
    np.testing.assert_allclose(statistic, (score @ np.linalg.inv(hessian) * score).sum(axis=1))


def test_convergence_lists_terms_and_estimates():
    time = np.arange(SAMPLES) / 2
    result = fit(helpers.waves(time), time, offset=offsets.Normal(0, 2))
    table = result.convergence([2], max_order=6)
    half = (2 * np.pi / 12) ** 2 / 2
    np.testing.assert_allclose(table["term_size"], [1, 0, half, 0, half**2 / 2, 0, half**3 / 6], atol=1e-12)
    np.testing.assert_allclose(table["amplitude"], table["term_size"].cumsum())
    assert table["order"].tolist() == list(range(7)) and set(table.index) == {2}


@pytest.mark.filterwarnings("ignore:The offset is so spread")
def test_convergence_warns_once_when_terms_grow():
    time = np.arange(SAMPLES) / 2
    result = fit(helpers.waves(time), time, offset=offsets.Uniform(-15, 15))
    with pytest.warns(JaxcsWarning, match="grow") as caught:
        result.convergence()
    assert len(caught) == 1


def test_sensitivity_refits_under_each_offset(result):
    assert result.sensitivity().loc["g1", "offset"].tolist() == list(offsets.DLMO_STUDIES)
    table = result.sensitivity({"later": offsets.Normal(3, 1), "none": None}, genes=["g0"])
    np.testing.assert_allclose(table[["amplitude_ratio", "peak_shift"]].iloc[0], [1, -5])
    assert table["amplitude"].iloc[1] == pytest.approx(result.table.loc["g0", "naive_amplitude"])
    with pytest.raises(KeyError, match="nobody"):
        result.sensitivity(genes="nobody")


def test_a_result_records_and_shows_how_it_was_made(rng):
    y, time = helpers.panel(rng)
    result = fit(helpers.labelled(y).rename(index={"g0": "<b>"}), time, offset=OFFSET, order=2)
    made = {"offset": "Normal(mean=-2, sd=1)", "order": 2, "loss": "squared", "error_model": "classical", "tests": 4}
    assert made.items() < json.loads(json.dumps(result.settings)).items()
    assert "4 of 4 tested are rhythmic" in repr(result) and "&lt;b&gt;" in result._repr_html_()
    assert pickle.loads(pickle.dumps(result)).table.equals(result.table)
