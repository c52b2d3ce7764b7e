import sys

import jax
import numpy as np
import pytest
from tqdm import tqdm

import jaxcs
from experiments.solve_inference import squared
from jaxcs.kernels import roots
from jaxcs.panels import collecting
from tests import helpers

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def solve(rng, monkeypatch):
    """Eleven genes, in three parts of two batches of two."""
    monkeypatch.setattr(roots, "_CPU_BATCH", 2 * helpers.SAMPLES * 8)
    monkeypatch.setattr(roots, "_BATCHES_A_PART", 2)
    monkeypatch.setattr(collecting, "_SECONDS_BEFORE_A_BAR", 0)
    time, y = helpers.times(rng), rng.normal(size=(11, helpers.SAMPLES))

    def solved():
        return jaxcs.solve(squared, np.zeros(3), time, y, offset=None).theta

    return solved, np.linalg.lstsq(helpers.basis(time), y.T)[0].T


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_run_shows_progress_only_to_a_watcher_and_compiles_once(solve, monkeypatch, capsys, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    traces, kernel = [], roots._solved
    monkeypatch.setattr(roots, "_solved", lambda *given, **named: traces.append(1) or kernel(*given, **named))
    np.testing.assert_allclose(solve[0](), solve[1], rtol=1e-9)
    assert ("/11.0" in capsys.readouterr().err) == terminal and len(traces) <= 1


def test_ctrl_c_between_parts_stops_the_run(solve, monkeypatch):
    def interrupt(bar, genes):
        raise KeyboardInterrupt

    calls, kernel = [], roots._ROOTS_ALONE
    monkeypatch.setattr(roots, "_ROOTS_ALONE", lambda *given: calls.append(1) or kernel(*given))
    monkeypatch.setattr(tqdm, "update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        solve[0]()
    assert len(calls) == 1


@pytest.mark.slow
@pytest.mark.long
def test_no_progress_is_shown_under_jit(solve, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    np.testing.assert_allclose(jax.jit(solve[0])(), solve[1], rtol=1e-9)
    assert not capsys.readouterr().err
