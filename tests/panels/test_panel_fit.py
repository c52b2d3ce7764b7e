import os
import sys
import tracemalloc
from collections import Counter
from contextlib import ExitStack

import dask
import dask.array as da
import jax
import numpy as np
import optax
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster
from scipy import sparse
from tqdm import tqdm

from jaxcs import fit
from jaxcs.inputs import panel
from jaxcs.panels import collecting
from tests import helpers
from tests.helpers import OFFSET, SAMPLES

LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_fit_shows_progress_only_to_a_watcher(tall, monkeypatch, capsys, terminal):
    monkeypatch.setattr(collecting, "_SECONDS_BEFORE_A_BAR", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    fit(*tall, offset=OFFSET)
    assert ("/9.00k" in capsys.readouterr().err) == terminal


def test_dask_shows_progress_chunk_by_chunk(tall, monkeypatch):
    steps = []
    monkeypatch.setattr(tqdm, "update", lambda bar, genes: steps.append(genes))
    fit(da.from_array(tall[0], chunks=(4000, 16)), tall[1], offset=OFFSET)
    assert sorted(steps) == [1001, 4000, 4000]


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", ["cluster", pytest.param("processes", marks=pytest.mark.long)])
def test_a_dask_worker_compiles_a_lambda_once(tall, tmp_path, monkeypatch, scheduler):
    log, steps = tmp_path / "compiled", []

    def listen(chunk):
        def note(event, seconds, fun_name="", **_):
            if event.endswith("backend_compile_duration") and "run_block" in fun_name:
                with log.open("a") as stream:
                    stream.write(f"{os.getpid()}\n")

        if os.environ.setdefault("LISTENING", "no") == "no":
            os.environ["LISTENING"] = "yes"
            jax.monitoring.register_event_duration_secs_listener(note)
        return chunk

    monkeypatch.setattr(tqdm, "update", lambda bar, genes: steps.append(genes))
    monkeypatch.setattr(panel, "_DASK_SLAB_VALUES", 200 * SAMPLES)
    array = da.from_array(tall[0][:2400], chunks=(200, -1)).map_blocks(listen, meta=tall[0][:0])
    # An optimiser is known only by its identity, which unpickling would change.
    own = {
        "loss": lambda y, eta: jax.numpy.exp(eta) - y * eta,
        "solver": optax.adam(0.05),
        "size_factors": np.ones(SAMPLES),
    }
    with ExitStack() as stack:
        if scheduler == "cluster":
            cluster = stack.enter_context(LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **LOCAL))
            stack.enter_context(Client(cluster))
        else:
            stack.enter_context(dask.config.set(scheduler="processes", num_workers=2, chunksize=1))
        fit(array, tall[1], offset=OFFSET, **own)
    workers = log.read_text().split()
    assert set(Counter(workers).values()) == {3} and len(set(workers)) <= 2  # a fit is three kernels
    assert steps[:12] == [200] * 12  # the few genes that are fitted again come after


def test_working_memory_does_not_grow_with_the_panel(rng, monkeypatch):
    monkeypatch.setattr(collecting, "_THREADS", 1)  # each holds a block, and whether their peaks meet is chance
    time, y = helpers.times(rng), sparse.random(200_000, SAMPLES, 0.05, "csr", random_state=0)

    def working_memory(matrix):
        tracemalloc.start()
        result = fit(matrix, time, offset=OFFSET)  # noqa: F841 (kept, so that it counts as held)
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return peak - held

    fit(y[:10], time, offset=OFFSET)
    whole, half, dense = working_memory(y), working_memory(y[:100_000]), 8 * y.shape[0] * y.shape[1]
    assert whole < 0.3 * dense and whole - half < 0.1 * dense / 2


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
    with LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **LOCAL) as cluster, Client(cluster):
        tables = [fit(fragile, time, offset=OFFSET).table, fit(array, time, offset=OFFSET, **own).table]
    assert marker.exists()
    pd.testing.assert_frame_equal(tables[0], fit(y, time, offset=OFFSET).table)
    pd.testing.assert_frame_equal(
        tables[1], fit(y, time, offset=OFFSET, loss="poisson", size_factors="median_ratio").table
    )
