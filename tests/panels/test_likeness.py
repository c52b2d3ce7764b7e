"""The screen for samples that are alike: its least squares against statsmodels, and how the sheet reaches it."""

import json
import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from jaxcs import JaxcsWarning, fit, read_study
from jaxcs.panels.likeness import _Residuals


@pytest.mark.parametrize("missing", [0, 0.3])
def test_absorbed_levels_leave_the_residuals_of_their_dummies(rng, missing):
    levels, values = rng.integers(7, size=40), rng.normal(size=(5, 40))
    basis = np.column_stack([rng.normal(size=(40, 2)), 0.1 * (levels == 2)])
    values[rng.random(values.shape) < missing] = np.nan
    for gene, residuals, df in zip(values, *_Residuals.of(values, basis, levels), strict=True):
        ols = sm.OLS(gene, np.hstack([basis, np.eye(7)[levels]]), missing="drop").fit()
        np.testing.assert_allclose(residuals[~np.isnan(gene)], ols.resid, atol=1e-10)
        assert df == ols.df_resid


@pytest.fixture
def study(rng, tmp_path):
    time, strain = np.tile(np.arange(0, 24, 4), 4), np.repeat(["x", "y"], 12)
    values = np.where(strain == "x", 1, -1) * np.cos(np.pi * time / 12) + rng.normal(0, 0.2, (3, 24))
    pd.DataFrame({"time": time, "strain": strain, **dict(zip("abc", values, strict=True))}).to_csv(tmp_path / "y.csv")
    return read_study(tmp_path / "y.csv")


def test_the_sheet_reaches_a_fit_with_the_times_or_as_obs(study):
    backwards = study.expression.iloc[:, :0:-1]
    for inputs in (study[:2], (backwards, study.time), (anndata.AnnData(study.expression.T, study.samples), "time")):
        with pytest.warns(JaxcsWarning, match="column strain .* pooled"):
            fit(*inputs, offset=None)
    assert not fit(study.expression.iloc[:, :12], study.time, offset=None).notes


def test_it_is_not_saved_with_the_times(study):
    assert "strain" not in json.dumps(study.time.attrs) and b"strain" not in pickle.dumps(study.time)


@pytest.mark.parametrize(("cages", "could_be_groups"), [(2, True), (12, False)])
def test_a_column_of_animals_names_subject_first(study, rng, cages, could_be_groups):
    obs = study.samples.assign(strain=0, cage=np.arange(24) // (24 // cages))
    values = rng.normal(size=(24, 3)) + 9 * rng.normal(size=(cages, 3))[obs["cage"]]
    with pytest.warns(JaxcsWarning, match="--subject 'cage'") as caught:
        fit(anndata.AnnData(values, obs), "time", offset=None)
    assert ("--group 'cage'" in str(caught[0].message)) == could_be_groups


def test_a_gene_with_no_values_is_passed_over_in_silence(study):
    expression = study.expression.copy()
    expression.iloc[0] = np.nan
    table = fit(expression, study.samples["time"], offset=None).table  # a RuntimeWarning is an error here
    assert (table["status"] == "ok").tolist() == [False, True, True]
