"""Fixtures that many tests use."""

import os
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest

from jaxcs import fit
from jaxcs.cli import main
from jaxcs.panels import block_fitter
from tests import helpers

matplotlib.use("Agg")
# Compiling is most of the suite's time. The experiments and notebooks run with XLA's optimisations on.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # for other processes
jax.config.update("jax_disable_most_optimizations", os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] == "1")


@pytest.fixture(autouse=True)
def room_to_compile():
    """Each kernel holds memory maps, and XLA crashes at Linux's limit of 65,530 for a process."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def own_cache(tmp_path_factory, monkeypatch):
    """A command that a test starts keeps its kernels out of the user's folder."""
    monkeypatch.setenv("JAXCS_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "cache"))
    monkeypatch.delenv("JAXCS_NO_CACHE", raising=False)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def optimised():
    """For a test whose data take longer than its kernels."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def data():
    if not os.environ.get("JAXCS_DATA"):
        pytest.skip("JAXCS_DATA does not name the folder of real data")
    return Path(os.environ["JAXCS_DATA"])


@pytest.fixture(scope="session")
def compilations():
    """A list that gets a name each time that JAX compiles."""
    seen = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda x: x + 1)(1.0)
    assert seen, "JAX no longer reports compilations under this name"
    return seen


@pytest.fixture
def kernels(monkeypatch):
    """A list of the calls to the fitting kernel, each as (spec, arrays)."""
    calls, kernel = [], block_fitter.fit_block
    monkeypatch.setattr(
        block_fitter, "fit_block", lambda spec, *arrays: calls.append((spec, arrays)) or kernel(spec, *arrays)
    )
    return calls


@pytest.fixture
def run(capsys):
    """The command line, in this process: (exit code, standard output, standard error)."""
    return lambda *arguments: (main(list(map(str, arguments))), *capsys.readouterr())


@pytest.fixture
def tall(rng):
    """More than two blocks of genes."""
    time = helpers.times(rng)
    return 1.0 * rng.poisson(np.exp(1 + helpers.waves(time, rng.uniform(0, 24, 9001), 0.5))), time


@pytest.fixture
def result(rng):
    y, time = helpers.panel(rng)
    return fit(helpers.labelled(y), time, offset=helpers.OFFSET)
