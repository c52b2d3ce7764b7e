from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from experiments import assessment, common, dlmo, populations, scenarios, simulation, terms
from jaxcs import fit, offsets

pytestmark = pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")


@pytest.mark.slow
def test_a_pooled_trial_equals_fit_on_its_samples(rng, x64):
    data = scenarios.Trials(*(field[0] for field in scenarios.draw(4, 48, 1, rng)))
    pooled, by_terms = jax.jit(lambda data: (simulation.trial(data), terms.trial(data)))(data)
    offset = offsets.Empirical(data.offset)

    def fitted(time=data.recorded, offset=offset, **options):
        result = fit(data.y, time, offset=offset, period=2 * np.pi, **options)
        return [*result.coefficients.iloc[0], result.published_statistic().iloc[0] / 48]

    expected = {
        "naive": fitted(order=0),
        "corrected": fitted(order=2),
        "centred": fitted(data.recorded - data.offset.mean(), offset.zero_mean(), order=2),
        "whole": fitted(),
        "berkson": fitted(error_model="berkson"),
    }
    for framework, values in expected.items():
        np.testing.assert_allclose(pooled[framework], values, rtol=1e-8)
    np.testing.assert_allclose(by_terms[6], fitted(order=6)[:3], rtol=1e-8)


def test_scenarios_draw_what_the_paper_states(rng):
    classical, berkson = scenarios.draw(2, 400, 200, rng), scenarios.draw(6, 400, 200, rng)
    assert np.ptp(classical.internal, axis=0).max() == 0 == np.ptp(berkson.recorded, axis=0).max()
    np.testing.assert_allclose(offsets.Empirical(classical.offset.ravel()).moments(), [0.5, 0.5**0.5, -0.7], atol=0.05)
    assert berkson.offset.mean() == pytest.approx(-0.5, abs=0.01)


def test_the_comparison_finds_a_median_that_is_off():
    table = pd.read_csv(common.PAPER / "table1-simulation.csv")
    table.loc[5, "error"] += 0.02
    comparison = simulation.against_the_paper(table, 2000)
    assert len(comparison) == 192 and np.flatnonzero(comparison["gap_in_se"].abs() > 4).tolist() == [5]


def test_table_2_is_reproduced(data):
    table = populations.table_2(populations.from_metadata(pd.read_csv(data / "study-designs" / "all-meta.csv")), [])
    assert table["samples_after"].tolist() == [127, 131, 258, 153, 181, 174, 355]
    assert table["people_after"].tolist() == [19, 19, 38, 11, 20, 20, 40]
    assert table["samples_before"].tolist() == [147, 139, 286, 153, 215, 212, 427]


def test_the_rdata_layout_is_read_and_filtered():
    found = populations.from_rdata(Path(__file__).with_name("simulated.Rdata"))
    table = populations.table_2(found, ["G2", "G3"]).set_index("population")
    assert table.loc["moller_levet_combined", ["people_after", "samples_after", "genes_after"]].tolist() == [7, 42, 5]
    assert table.loc["archer_control", ["genes_before", "genes_after", "listed_after"]].tolist() == [5, 4, 1]
    true = assessment.fits(found["archer_combined"])["true"]
    np.testing.assert_allclose(true["amplitude"], [0.2, 0.6, 0.8, 1.0], atol=1e-3)


def test_the_assessments_slope_and_unwrapping():
    np.testing.assert_allclose(assessment.through_the_origin(np.array([1.0, 2]), np.array([2.0, 3])), [1.6, 64 / 65])
    np.testing.assert_allclose(
        assessment.unwrapped(np.array([-3, 3, 1]), np.array([3, -3, 2])), [3.2832, -3.2832, 1], 1e-4
    )


@pytest.mark.parametrize("text", ["mine\n23:00\n1:00 AM\n22.0\n", "Study;DLMO\nmine;23\nmine;1\nmine;22:00\n"])
def test_table_3_from_a_list(tmp_path, text):
    (tmp_path / "list.csv").write_text(text)
    dlmo.main(["--out", str(tmp_path), str(tmp_path / "list.csv")])
    row, radians = pd.read_csv(tmp_path / "table3.csv").iloc[0], np.array([-1, 1, -2]) * np.pi / 12
    expected = [-radians.mean(), radians.mean() ** 2 - (radians**2).mean() / 2]
    np.testing.assert_allclose([row["c1"], row["c2"]], expected, rtol=1e-5)
    assert row["study"] == "mine" and (tmp_path / "dlmo.png").exists()
