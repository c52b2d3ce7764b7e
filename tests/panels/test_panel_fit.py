import os
import sys
import tracemalloc

import dask.array as da
import jax
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster
from scipy import sparse

from jaxcs import fit
from jaxcs.panels import panel_fit
from tests import helpers
from tests.helpers import OFFSET, SAMPLES


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_fit_shows_progress_only_to_a_watcher(tall, monkeypatch, capsys, terminal):
    monkeypatch.setattr(panel_fit, "_SECONDS_BEFORE_A_BAR", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    fit(*tall, offset=OFFSET)
    assert ("/9.00k" in capsys.readouterr().err) == terminal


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


@pytest.mark.slow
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
