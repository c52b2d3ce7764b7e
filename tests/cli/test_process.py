"""What the command does only as a process of its own: keep kernels, and end at Ctrl-C."""

import os
import signal
import subprocess
import sys
import time as clock
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from jaxcs import fit, offsets
from jaxcs.cli import kernel_cache
from jaxcs.cli.commands import _LOSSES
from jaxcs.cli.kernel_cache import KernelCache
from jaxcs.core.compiling import jit_to_keep, kernels_kept_in
from jaxcs.losses import as_loss
from jaxcs.solver.kernel_loss import kernel_loss
from tests import helpers

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="they use POSIX permissions and signals")
FIT = ["fit", "y.csv", "--samples", "sheet.csv", "--offset", "normal:-2,1"]


@pytest.fixture
def folder(rng, tmp_path, monkeypatch):
    """Of the cache. The current folder holds a study."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXCS_CACHE_DIR", str(tmp_path / "cache"))
    y, time, _ = helpers.count_panel(rng)
    (y := helpers.labelled(y)).to_csv("y.csv")
    pd.DataFrame({"time": time}, y.columns.rename("sample")).to_csv("sheet.csv")
    return tmp_path / "cache" / "kernels"


def started(*arguments, prelude="", **options):
    script = f"import sys\n{prelude}\nfrom jaxcs.cli import main\nsys.exit(main())"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    environment = {**os.environ, "JAX_LOG_COMPILES": "1", **options.pop("env", {})}
    return subprocess.Popen([sys.executable, "-c", script, *arguments], env=environment, **pipes, **options)


def finished(process):
    """The table, and whether anything was compiled."""
    table, messages = process.communicate()
    assert process.returncode == 0, messages
    return table, "Finished XLA compilation" in messages


@pytest.mark.slow
def test_two_runs_at_once_fill_a_private_cache_and_the_next_compiles_nothing(folder):
    expected = finished(started(*FIT, "--no-cache"))
    assert finished(started(*FIT, env={"JAXCS_NO_CACHE": "1"})) == expected and not folder.parent.exists()
    assert [finished(process)[0] for process in [started(*FIT), started(*FIT)]] == [expected[0]] * 2
    assert {path.stat().st_mode & 0o077 for path in [folder, *folder.iterdir()]} == {0}
    assert finished(started(*FIT)) == (expected[0], False)
    pd.read_csv("y.csv", index_col=0).iloc[:, 1:].to_csv("fewer.csv")
    assert not finished(started("fit", "fewer.csv", *FIT[2:]))[1]
    # An offset is data to the same kernel, and a loss is not.
    for other, compiles in ((["--offset", "normal:1,2"], False), (["--loss", "poisson"], True)):
        assert finished(started(*FIT, *other)) == (finished(started(*FIT, *other, "--no-cache"))[0], compiles)


@pytest.mark.slow
def test_it_is_safe_beside_the_cache_of_jax(folder):
    beside = {"JAX_COMPILATION_CACHE_DIR": "of-jax", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    table, _ = finished(started(*FIT, "--no-cache", env=beside))
    assert list(Path("of-jax").iterdir())
    assert [finished(started(*FIT, env=beside)) for _ in range(2)] == [(table, True), (table, False)]


@pytest.fixture
def traced():
    """Call a kernel as a new run would. It gives the answer, and whether the kernel had to be traced."""

    def call(power, values):
        traces = []

        def kernel(power, values):
            traces.append(power)
            return values**power

        with kernels_kept_in(KernelCache.of_user()):
            return np.asarray(jit_to_keep(static=1)(kernel)(power, values)).tolist(), bool(traces)

    return call


def test_a_kernel_is_known_by_its_static_arguments_shapes_and_types(folder, traced):
    two = np.array([2.0], np.float32)
    assert [traced(2, two), traced(2, two + 1), traced(3, two)] == [([4], True), ([9], False), ([8], True)]
    assert [traced(2, two.repeat(2)), traced(2, two.astype(np.int32))] == [([4, 4], True), ([4], True)]
    with jax.enable_x64(True):
        assert traced(2, two) == ([4], True)
    assert len({kernel_cache._described(kernel_loss(as_loss(name), 30, "float64")) for name in _LOSSES}) == len(_LOSSES)


def test_a_damaged_kernel_is_made_again(folder, traced):
    two = np.array([2.0], np.float32)
    traced(3, two)
    (other,) = folder.iterdir()
    traced(2, two)
    (path,) = set(folder.iterdir()) - {other}
    whole = path.read_bytes()
    for damaged in (b"", whole[:-9], whole[:99] + bytes([whole[99] ^ 1]) + whole[100:], other.read_bytes()):
        path.write_bytes(damaged)
        assert [traced(2, two), traced(2, two)] == [([4], True), ([4], False)]


def test_a_kernel_that_loads_and_then_fails_is_made_again(folder, traced, monkeypatch):
    def fails(*_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function not found")

    two = np.array([2.0], np.float32)
    traced(2, two)
    (path,) = folder.iterdir()
    before = path.stat().st_ino
    with monkeypatch.context() as patch:
        patch.setattr(kernel_cache.serialize_executable, "deserialize_and_load", lambda *_: fails)
        assert traced(2, two) == ([4], True)
    assert path.stat().st_ino != before and traced(2, two) == ([4], False)


def test_a_folder_that_is_shared_or_cannot_be_made_is_not_used(folder, traced, monkeypatch):
    two = np.array([2.0], np.float32)
    traced(2, two)
    folder.chmod(0o777)
    assert traced(2, two) == ([4], True)
    monkeypatch.setenv("JAXCS_CACHE_DIR", "y.csv")
    assert traced(2, two) == ([4], True)


def test_the_cache_drops_what_was_used_longest_ago(folder, traced, monkeypatch):
    two = np.array([2.0], np.float32)
    for power in (2, 3):
        traced(power, two)
    monkeypatch.setattr(kernel_cache, "MOST_BYTES", 1.25 * sum(path.stat().st_size for path in folder.iterdir()))
    for name in ("notes.txt", ".jaxcs-left.part"):
        (folder / name).touch()
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    assert [traced(power, two)[1] for power in (2, 4, 2, 4, 3)] == [False, True, False, False, True]
    assert [path.name for path in folder.iterdir() if path.suffix != ".kernel"] == ["notes.txt"]


@pytest.mark.slow
def test_kept_kernels_serve_estimated_offsets_which_call_lapack(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = finished(started("demo"))
    assert finished(started("demo")) == (first[0], False)


def test_the_library_and_a_call_of_main_keep_no_kernels(folder, run, rng):
    fit(*helpers.panel(rng), offset=offsets.Normal(0, 1))
    assert run(*FIT)[0] == 0 and not folder.parent.exists()


# The main thread stalls in the middle of writing, where Python would drop a KeyboardInterrupt or not raise it.
STALLS = {
    "in a callback": "class Stuck:\n def __del__(self): say(); time.sleep(600)\ndef stall(*_): Stuck()",
    "in native code": "def stall(*_): say(); hashlib.pbkdf2_hmac('sha256', b'', b'', 2**31 - 1)",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stall", "name", "said"),
    [*((stall, "SIGINT", "Interrupted") for stall in STALLS), ("in native code", "SIGTERM", "Ended by SIGTERM")],
)
def test_a_signal_ends_a_run_and_leaves_the_old_output(folder, stall, name, said):
    prelude = f"""
import hashlib, signal, time
from jaxcs.files import writing
signal.signal(signal.SIGINT, signal.default_int_handler)
say = lambda: print("stalled", flush=True)
{STALLS[stall]}
writing._write_text = stall
"""
    Path("out.csv").write_text("old")
    process = started(*FIT, "--out", "out.csv", prelude=prelude)
    try:
        assert process.stdout.readline() == "stalled\n" and list(Path().glob(".jaxcs-*"))
        clock.sleep(0.1)
        process.send_signal(number := getattr(signal, name))
        assert process.communicate(timeout=120)[1].endswith(f"Error: {said}.\n") and process.returncode == 128 + number
    finally:
        process.kill()
    assert Path("out.csv").read_text() == "old" and not list(Path().glob(".jaxcs-*"))


@pytest.mark.parametrize("module", ["socket", "click", "typing"])
def test_ctrl_c_is_handled_before_anything_slow_is_imported(module):
    prelude = f"""
import signal, time
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.modules.pop("{module}", None)
def interrupt(event, arguments):
    if event == "import" and arguments[0] == "{module}":
        signal.raise_signal(signal.SIGINT)
        time.sleep(60)
sys.addaudithook(interrupt)
"""
    process = started("--help", prelude=prelude)
    assert process.communicate(timeout=120) == ("", "Error: Interrupted.\n") and process.returncode == 130
