"""A damaged file is refused by its name, before any of its values is used."""

import sys

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from jaxcs import fit, read_study
from jaxcs.files import writing
from jaxcs.support.drafts import atomically

DAMAGE = [("indices", 3, 10**9), ("indices", 3, -1), ("indices", 0, 12), ("indptr", 2, 0), ("indptr", -1, 70)]


def saved(path, rng, store, **options):
    obs = pd.DataFrame({"time": np.arange(12) * 2.0}, [f"s{at}" for at in range(12)])
    values = store(rng.uniform(1, 2, (12, 6)))
    anndata.AnnData(values, obs, layers={"counts": values}).write_h5ad(path, **options)
    return path


@pytest.mark.parametrize("store", [sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize(("part", "at", "value"), DAMAGE)
def test_the_indices_of_a_sparse_matrix_are_checked(tmp_path, rng, store, part, at, value):
    with h5py.File(path := saved(tmp_path / "y.h5ad", rng, store), "r+") as file:
        file[f"X/{part}"][at] = file[f"layers/counts/{part}"][at] = value
    for layer in (None, "counts"):
        with pytest.raises(ValueError, match="y.h5ad is damaged"):
            read_study(path, layer=layer)
    with pytest.raises(ValueError, match="y.h5ad is damaged"):
        fit(anndata.read_h5ad(path, backed="r"), "time", offset=None)


def test_a_file_has_one_value_for_a_cell_in_any_order(tmp_path, rng):
    with h5py.File(path := saved(tmp_path / "y.h5ad", rng, sparse.csr_matrix), "r+") as file:
        file["X/indices"][:2] = [1, 0]
        file["layers/counts/indices"][:3] = [2, 1, 2]
    assert read_study(path).expression.shape == (12, 6)
    with pytest.raises(ValueError, match="y.h5ad is damaged"):
        read_study(path, layer="counts")


def test_indices_in_memory_are_checked_too(rng):
    values = sparse.csc_matrix(rng.uniform(1, 2, (6, 12)))
    values.indices[3] = 10**9
    for expression in (values, anndata.AnnData(values.T)):
        with pytest.raises(ValueError, match="is damaged"):
            fit(expression, np.arange(12) * 2.0, offset=None)


def test_an_empty_file_is_refused_and_one_with_a_null_raw_is_read(tmp_path, rng):
    data = anndata.read_h5ad(path := saved(tmp_path / "y.h5ad", rng, np.array))
    with h5py.File(path, "w") as file:
        anndata.io.write_elem(file, "/", data)
    assert read_study(path).time.tolist() == data.obs["time"].tolist()
    data[:, :0].copy().write_h5ad(tmp_path / "empty.h5ad")
    with pytest.raises(ValueError, match="empty.h5ad has 0 genes"):
        read_study(tmp_path / "empty.h5ad")


def test_values_that_cannot_be_unpacked(tmp_path, rng):
    with h5py.File(path := saved(tmp_path / "y.h5ad", rng, np.array, compression="gzip")) as file:
        start = file["X"].id.get_chunk_info(0).byte_offset
    content = path.read_bytes()
    path.write_bytes(content[: start + 20] + bytes(20) + content[start + 40 :])
    with pytest.raises(ValueError, match="values of y.h5ad"):
        fit(*read_study(path)[:2], offset=None)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="the trial needs POSIX's limits")
def test_a_heap_on_which_hdf5_never_ends(tmp_path, rng):
    content = bytearray((path := saved(tmp_path / "y.h5ad", rng, np.array)).read_bytes())
    start = content.index(b"GCOL") + 16
    content[start : start + 16] = bytes(16)  # the heap's first string becomes free room of no length
    path.write_bytes(content)
    with pytest.raises(ValueError, match="y.h5ad is (damaged|not a readable)"):
        read_study(path)


def test_parquet_is_written_with_checksums_and_read_with_them(tmp_path, rng):
    table = pd.DataFrame(rng.uniform(1, 2, (3, 4)), list("abc"), ["ZT0", "ZT6", "ZT12", "ZT18"])
    writing.write_table(table, {}, path := tmp_path / "y.parquet")
    assert read_study(path).expression.to_numpy().tolist() == table.to_numpy().tolist()
    number = np.sort(table["ZT6"])[1].tobytes()  # the least and the most are also in the statistics
    path.write_bytes(path.read_bytes().replace(number, np.float64(1.5).tobytes()))
    assert 1.5 in pd.read_parquet(path)["ZT6"].tolist()
    with pytest.raises(ValueError, match="y.parquet .* damaged"):
        read_study(path)


def test_a_full_disk_names_the_file(tmp_path):
    with pytest.raises(OSError, match="out.csv: No space left"), atomically(tmp_path / "out.csv"):
        raise OSError(28, "No space left on device")
    assert not list(tmp_path.iterdir())
