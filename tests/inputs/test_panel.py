import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from jaxcs import fit
from tests import helpers
from tests.helpers import OFFSET, SAMPLES, assert_same


def test_every_kind_of_matrix_gives_the_same_table(tall, tmp_path):
    y, time = tall
    np.save(tmp_path / "y.npy", y)
    kinds = [np.load(tmp_path / "y.npy", mmap_mode="r"), sparse.csc_matrix(y), sparse.coo_array(y), y.astype(np.uint8)]
    kinds += [np.asfortranarray(y), pd.DataFrame(y).astype("Int64"), da.from_array(y, chunks=(700, 10))]
    expected = fit(y, time, offset=OFFSET).table
    assert_same(expected[-4:], fit(y[-4:], time, offset=OFFSET).table)
    for kind in kinds:
        pd.testing.assert_frame_equal(fit(kind, time, offset=OFFSET).table, expected, check_names=False)


def test_masked_values_are_missing(rng):
    y, time = helpers.panel(rng)
    masked = fit(np.ma.masked_greater(y, 6.2), time, offset=None).table
    assert_same(masked, fit(np.where(y > 6.2, np.nan, y), time, offset=None).table)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_anndata_keeps_its_orientation_in_memory_and_on_disk(tall, tmp_path, store):
    y, time = tall
    data = anndata.AnnData(store(y.T), obs=pd.DataFrame({"hour": time}, [f"s{at}" for at in range(SAMPLES)]))
    data.write_h5ad(tmp_path / "y.h5ad")
    backed, expected = anndata.read_h5ad(tmp_path / "y.h5ad", backed="r"), fit(y, time, offset=OFFSET).table
    for kind in (data, backed):
        assert_same(fit(kind, "hour", offset=OFFSET).table, expected)
    assert_same(fit(backed[:, [7, 3]], "hour", offset=OFFSET).table, expected.iloc[[7, 3]])
