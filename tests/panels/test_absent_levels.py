import numpy as np
import pandas as pd
import pytest

from jaxcs import JaxcsWarning, compare, fit, plots
from tests import helpers
from tests.helpers import OFFSET, SAMPLES

BATCH = np.array(list("ABC") * (SAMPLES // 3))


def test_a_gene_that_lacks_a_level_is_fitted_on_the_rest(rng):
    y, time = helpers.panel(rng)
    y += np.select([BATCH == "B", BATCH == "C"], [2.0, -5.0])
    y[1, BATCH == "C"] = y[2, BATCH == "A"] = y[3, BATCH != "B"] = np.nan
    result = fit(y, time, offset=None, covariates={"batch": BATCH})
    for gene, levels in enumerate(["BC", "B", "C", ""]):
        basis, seen = np.column_stack([helpers.basis(time), *(one == BATCH for one in levels)]), ~np.isnan(y[gene])
        found = result.coefficients.iloc[gene].dropna()
        assert list(found.index[3:]) == [f"batch[{one}]" for one in levels]
        np.testing.assert_allclose(found, np.linalg.lstsq(basis[seen], y[gene, seen])[0])
    assert (result.table["status"] == "ok").all() and np.isfinite(plots.gene(result, 1).lines[0].get_ydata()).all()


def test_a_level_of_zero_counts_is_left_out(rng):
    y, time, depth = helpers.count_panel(rng)
    y += 1
    y[0, BATCH == "A"] = y[1, BATCH == "C"] = 0
    options = {"offset": OFFSET, "loss": "poisson", "covariates": {"batch": BATCH}, "size_factors": depth}
    table = fit(y, time, **options).table
    helpers.assert_same(table, fit(np.where(y == 0, np.nan, y), time, **options).table, rtol=1e-6)
    assert table["n"].tolist() == [32, 32, 48, 48]


@pytest.mark.slow
def test_the_cases():
    y, time, samples, _ = helpers.case("proteins.csv", "proteins_sheet.csv")
    row = fit(y, time, offset=None, covariates=samples[["batch"]]).table.loc["absent_in_C"]
    assert (row["amplitude"], row["peak_time"]) == pytest.approx((1.045, 5.79), abs=1e-3)
    y, time, samples, _ = helpers.case("batches.csv", "batches_sheet.csv")
    table = compare(y, time, samples["group"], offset=None, reference="WT", covariates=samples[["batch"]]).table
    assert table["peak_shift"].iloc[0] == pytest.approx(3, abs=0.1)


def test_groups_compare_their_mesors_in_the_batch_that_they_share(rng):
    (a, time_a), (b, time_b) = helpers.panel(rng), helpers.panel(rng)
    batch, group = np.append(np.tile([0, 1], 24), np.tile([1, 2], 24)), np.repeat([0, 1], SAMPLES)
    y, time = np.hstack([a, b + 1]) + np.array([0, 10, -30])[batch], np.append(time_a, time_b)
    y[3, (batch == 1) & (group == 0)] = np.nan
    table = compare(y, time, group, offset=None, covariates={"batch": pd.Categorical(batch)}).table
    np.testing.assert_allclose(table["mesor_difference"], [1, 1, 1, np.nan], atol=0.3)
    assert (table["peak_shift"].abs() < 1.5).all()
    with pytest.warns(JaxcsWarning, match="mesors cannot be compared"):
        apart = compare(y[:3], time, group, offset=None, covariates={"batch": pd.Categorical(batch + group)}).table
    assert apart.filter(like="mesor").isna().all(axis=None)
    np.testing.assert_allclose(apart["p_value"], table["p_value"][:3])
