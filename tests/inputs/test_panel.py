import os
import subprocess
import sys
import tracemalloc

import anndata
import dask.array as da
import jax
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster
from scipy import sparse

from jaxcs import fit
from jaxcs.engine import blocks
from jaxcs.engine.arrays import Route
from jaxcs.inputs import size_factors
from jaxcs.inputs.panel import as_panel
from jaxcs.panels import block_fitter, panel_fit
from tests import helpers
from tests.helpers import OFFSET, SAMPLES, assert_same


@pytest.fixture
def tall(rng):
    """More than two blocks of genes."""
    time = helpers.times(rng)
    return 1.0 * rng.poisson(np.exp(1 + helpers.waves(time, rng.uniform(0, 24, 9001), 0.5))), time


def test_every_kind_of_matrix_gives_the_same_table(tall, tmp_path):
    y, time = tall
    np.save(tmp_path / "y.npy", y)
    kinds = [np.load(tmp_path / "y.npy", mmap_mode="r"), sparse.csc_matrix(y), sparse.coo_array(y), y.astype(np.uint8)]
    kinds += [np.asfortranarray(y), pd.DataFrame(y).astype("Int64"), da.from_array(y, chunks=(700, 10))]
    expected = fit(y, time, offset=OFFSET).table
    assert_same(expected[-4:], fit(y[-4:], time, offset=OFFSET).table)
    for kind in kinds:
        pd.testing.assert_frame_equal(fit(kind, time, offset=OFFSET).table, expected, check_names=False)


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_fit_shows_progress_only_to_a_watcher(tall, monkeypatch, capsys, terminal):
    monkeypatch.setattr(panel_fit, "_SECONDS_BEFORE_A_BAR", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    fit(*tall, offset=OFFSET)
    assert ("/9.00k" in capsys.readouterr().err) == terminal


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


def test_working_memory_does_not_grow_with_the_panel(rng):
    time, y = helpers.times(rng), sparse.random(200_000, SAMPLES, 0.05, "csr", random_state=0)

    def working_memory(matrix):
        tracemalloc.start()
        result = fit(matrix, time, offset=OFFSET)  # noqa: F841 (kept, so that it counts as held)
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return peak - held

    fit(y[:10], time, offset=OFFSET)
    assert working_memory(y) < 0.3 * 8 * y.shape[0] * y.shape[1]


def test_size_factors_follow_their_definitions(rng, monkeypatch):
    counts = rng.poisson(rng.lognormal(3, 1, (2000, 1)) * rng.lognormal(0, 0.5, 12))
    logs = np.log(counts[(counts > 0).all(axis=1)])
    medians, totals = np.median(logs - logs.mean(axis=1, keepdims=True), axis=0), np.log(counts.sum(axis=0))

    def found(method, matrix):
        return size_factors.log_size_factors(method, as_panel(matrix), np.arange(12))

    np.testing.assert_allclose(found("total", counts), totals - totals.mean())
    np.testing.assert_allclose(found("median_ratio", counts), medians)
    monkeypatch.setattr(size_factors, "_HELD_VALUES", 0)
    np.testing.assert_allclose(found("median_ratio", da.from_array(counts, (300, 5))), medians, atol=1e-9)
    with pytest.raises(ValueError, match="Use 'total'"):
        found("median_ratio", np.eye(12))
    with pytest.raises(ValueError, match="above 0, and is not for 11"):
        found("total", np.eye(11, 12))


def test_every_kernel_lowers_for_cuda_without_a_host_callback(rng, monkeypatch):
    class Lowered(Exception):
        pass

    kernel = blocks.compiled_for("gpu")

    def lower(spec, *arrays):
        shapes = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), arrays)
        raise Lowered(spec.route, jax.export.export(kernel, platforms=["cuda"])(spec, *shapes).mlir_module())

    monkeypatch.setattr(block_fitter, "compiled_for", lambda platform: lower)
    y, time, depth = helpers.count_panel(rng)
    holed, people, routes = np.where(y > 30, np.nan, y), {"subject": np.arange(SAMPLES) % 12}, set()
    for values, options in [
        (y, {}),
        (holed, {**people, "dtype": "float32"}),
        (y, {"loss": "poisson", "size_factors": depth}),
        (holed, {"loss": "negative_binomial", "size_factors": depth, **people}),
        (y, {"loss": "pseudo_huber", "error_model": "berkson"}),
        (y + 1, {"loss": "gamma", "error_model": "berkson"}),
    ]:
        with pytest.raises(Lowered) as lowered:
            fit(values, time, offset=OFFSET, **options)
        route, module = lowered.value.args
        routes.add(route)
        assert "stablehlo.while" in module and "stablehlo.custom_call" not in module  # a callback is a custom call
    assert routes == set(Route)


def test_four_devices_equal_one(tall, tmp_path):
    y, time = np.tile(tall[0], (2, 1))[:-1], tall[1]
    np.savez(tmp_path / "study.npz", y=y, time=time)
    script = """
import jax, numpy as np, jaxcs
assert jax.local_device_count() == 4
study, offset = np.load("study.npz"), jaxcs.offsets.Normal(-2.0, 1.0)
for loss in ("squared", "poisson"):
    jaxcs.fit(study["y"], study["time"], offset=offset, loss=loss).table.to_csv(f"{loss}.csv")
"""
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    finished = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True)
    assert finished.returncode == 0, finished.stderr.decode()
    for loss in ("squared", "poisson"):
        assert_same(pd.read_csv(tmp_path / f"{loss}.csv"), fit(y, time, offset=OFFSET, loss=loss).table, rtol=1e-7)


def test_a_dask_cluster_gives_the_local_table_though_a_worker_is_lost(tall, tmp_path):
    y, time = tall
    marker = tmp_path / "lost"

    def lose_a_worker_once(chunk, block_id=None):
        if block_id == (5, 0) and not marker.exists():
            marker.touch()
            os._exit(1)
        return chunk

    array = da.from_array(y, chunks=(1300, 20))
    fragile = array.map_blocks(lose_a_worker_once, meta=y[:0])
    own = {"loss": lambda y, eta: jax.numpy.exp(eta) - y * eta, "size_factors": "median_ratio"}
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **local) as cluster, Client(cluster):
        tables = [fit(fragile, time, offset=OFFSET).table, fit(array, time, offset=OFFSET, **own).table]
    assert marker.exists()
    pd.testing.assert_frame_equal(tables[0], fit(y, time, offset=OFFSET).table)
    pd.testing.assert_frame_equal(
        tables[1], fit(y, time, offset=OFFSET, loss="poisson", size_factors="median_ratio").table
    )
