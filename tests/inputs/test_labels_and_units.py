"""Objects of other libraries keep their labels, masks, zones and units."""

import datetime as dt
from decimal import Decimal

import anndata
import dask.dataframe as dd
import h5py
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import sparse

from jaxcs import JaxcsWarning, fit, offsets, read_study, solve
from tests import helpers
from tests.helpers import SAMPLES, assert_same

FRAMES = {
    "polars": lambda y: pl.from_pandas(y.reset_index()),
    "lazy polars": lambda y: pl.from_pandas(y.reset_index()).lazy(),
    "arrow": pa.table,
    "xarray": xr.DataArray,
    "lazy xarray": lambda y: xr.DataArray(y).chunk(2),
    "dask": lambda y: dd.from_pandas(y, 2),
    "dask, numbered in each partition": lambda y: dd.from_pandas(y, 2, sort=False).reset_index(),
}


@pytest.fixture
def study(rng):
    y, time = helpers.panel(rng)
    y = helpers.labelled(y)
    return y, pd.Series(time, y.columns), fit(y, time, offset=None).table


@pytest.mark.parametrize("kind", FRAMES)
def test_a_frame_is_matched_by_label(study, kind):
    y, time, expected = study
    for given in (time.sample(frac=1, random_state=0), time.reset_index(drop=True), time.to_numpy()):
        table = fit(FRAMES[kind](y), given, offset=None).table
        assert_same(table, expected)
        assert list(table.index) == list(y.index)
    with pytest.raises(ValueError, match="no value for these samples.*s0"):
        fit(FRAMES[kind](y), time.rename({"s0": "x"}), offset=None)


def test_columns_are_matched_by_label(study, rng):
    y, time, expected = study
    for given in (xr.DataArray(time[::-1]), dd.from_pandas(time, 2), pl.Series(time.to_numpy())):
        assert_same(fit(y, given, offset=None).table, expected)
    age = pd.Series(rng.normal(40, 9, SAMPLES).round(1), y.columns, name="age")
    expected = fit(y, time, offset=None, covariates=age).coefficients
    decimals = pd.Series([Decimal(str(one)) for one in age], y.columns, pd.ArrowDtype(pa.decimal128(5, 1)), "age")
    for given in (pl.from_pandas(age[::-1].reset_index()), {"age": xr.DataArray(age[::-1])}, decimals):
        pd.testing.assert_frame_equal(fit(y, time, offset=None, covariates=given).coefficients, expected)


def test_a_transposed_xarray_is_refused(study):
    y, time, _ = study
    with pytest.raises(ValueError, match="Transpose"):
        fit(xr.DataArray(y.iloc[[0] * SAMPLES].reset_index(drop=True).T), time, offset=None)


def test_an_enum_keeps_its_order_and_wide_integers_are_numbers(study):
    y, time, _ = study
    levels, age = ["young", "old"], np.arange(SAMPLES) % 7
    for given, plain in (
        (pl.Series(levels * (SAMPLES // 2), dtype=pl.Enum(levels)), pd.Categorical(levels * (SAMPLES // 2), levels)),
        (pl.Series(age.tolist(), dtype=getattr(pl, "Int128", pl.Int64)), age),
    ):
        found, expected = (fit(y, time, offset=None, covariates={"age": one}).coefficients for one in (given, plain))
        pd.testing.assert_frame_equal(found, expected)


def test_times_with_a_zone_are_on_their_wall_clock(study):
    y, time, expected = study
    stamps = (pd.Timestamp("2024-01-10") + pd.to_timedelta(time, "h")).dt.tz_localize("Asia/Tokyo")
    for given in (stamps, pl.from_pandas(stamps), pa.array(stamps)):
        assert_same(fit(y, given, offset=None).table, expected, rtol=1e-7)


def test_a_masked_time_is_missing(study):
    y, time, _ = study
    masked, lacking = np.ma.masked_array(time, np.arange(SAMPLES) == 3), time.mask(np.arange(SAMPLES) == 3)
    with pytest.warns(JaxcsWarning, match="1 sample with no time: s3"):
        assert_same(fit(y, masked, offset=None).table, fit(y, lacking, offset=None).table)


def test_masked_rows_and_numbered_genes(study):
    y, time, expected = study
    rows = list(np.ma.masked_greater(y.to_numpy(), 6))
    assert_same(fit(rows, time.to_numpy(), offset=None).table, fit(y.mask(y > 6), time, offset=None).table)
    table = fit(
        pl.from_pandas(y.set_axis(pd.Index([7, 5, 3, 1], name="entrez_id")).reset_index()), time, offset=None
    ).table
    assert_same(table, expected)
    assert list(table.index) == [7, 5, 3, 1]


def test_known_offsets_that_are_fractions_of_a_day_are_refused(study):
    with pytest.raises(ValueError, match="fraction of a day"):
        fit(*study[:2], offset=None, known_offsets=np.linspace(20, 25, SAMPLES) / 24 % 1)


def test_a_masked_value_is_missing_for_solve_and_offsets():
    y = np.ma.masked_greater([9.0, 10, 11, 999], 100)
    solution = solve(lambda mean, time, y: jnp.square(y - mean), 0.0, np.arange(4.0), y, offset=None)
    assert solution.theta == pytest.approx(10)
    assert offsets.Empirical(y).values.tolist() == offsets.Empirical.from_clock_times(y).values.tolist() == [9, 10, 11]


@pytest.mark.parametrize("duration", [np.timedelta64, lambda count, _: dt.timedelta(minutes=count), pd.Timedelta])
def test_timedeltas_are_hours(study, duration):
    assert offsets.Normal(0, duration(60, "m")).sd == 1
    for kind in (list, np.array, pd.Series, pd.TimedeltaIndex):
        assert offsets.Empirical(kind([duration(90, "m"), duration(-30, "m")])).values.tolist() == [1.5, -0.5]
    with pytest.raises(ValueError, match="is in hours, but a period of 1440"):
        fit(study[0], study[1] * 60, period=1440, offset=offsets.Normal(0, sd=duration(60, "m")).zero_mean())


@pytest.mark.parametrize(
    ("spelled", "message"),
    [
        (lambda hours: hours // 1 * 100, "could be a clock time"),
        (lambda hours: 1.7e9 + hours * 3600, "seconds since 1970"),
        (lambda hours: hours / 24, "fraction of a day"),
        (lambda hours: 45000 + hours / 24, "count of days"),
    ],
)
def test_times_in_python_get_the_check_of_files(study, spelled, message):
    y, time, _ = study
    with pytest.raises(ValueError, match=message):
        fit(y, spelled(time).to_numpy(), offset=None)


@pytest.mark.filterwarnings("ignore::UserWarning:anndata")
@pytest.mark.parametrize("store", [np.array, sparse.csc_matrix])
def test_anndata_is_fitted_from_its_file(study, tmp_path, store):
    y, time, expected = study
    obs, values = pd.DataFrame({"time": time, "group": "a"}), y.to_numpy().T
    layers = {"half": store(values / 2), "ones": store(np.ones(values.shape))}
    anndata.AnnData(store(values), obs, layers=layers).write_h5ad(path := tmp_path / "y.h5ad")
    if hasattr(anndata.experimental, "read_lazy"):  # since 0.12
        assert_same(fit(anndata.experimental.read_lazy(path), "time", offset=None).table, expected)
    with h5py.File(path) as file:
        stored = file["X"] if store is np.array else anndata.io.sparse_dataset(file["X"])
        assert_same(fit(anndata.AnnData(stored, obs), "time", offset=None).table, expected)
    halved = fit(read_study(path, layer="half").expression[:, 1:], "time", offset=None, weights="ones").table
    np.testing.assert_allclose(2 * halved["amplitude"], expected["amplitude"][1:])

    data = read_study(path).expression
    result = fit(data, "time", offset=helpers.OFFSET)
    data.file.close()
    assert "amplitude" in repr(result) and result.coefficients.notna().all(axis=None)
    with pytest.raises(ValueError, match="file has been closed"):
        result.sensitivity([None])
