import itertools

import jax
import pytest

from jaxcs.cli import gpu_check
from jaxcs.cli.gpu_check import Agreement


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_without_a_gpu_it_says_what_to_install(run):
    code, printed, messages = run("check-gpu")
    assert (code, printed) == (1, "") and "no GPU" in messages and "cuda13" in messages


def test_a_wrong_number_or_status_is_no_agreement(result):
    table = result.table
    assert Agreement.of(table, table) == (0, 0)
    for column in ("mesor", "amplitude", "peak_time", "amplitude_se"):
        moved = table.assign(**{column: table[column] + 0.5 * table[column.removesuffix("_se") + "_se"]})
        assert Agreement.of(moved, table).gap == pytest.approx(0.5)
    for wrong in ({"status": ["ok"] * 3 + ["singular"]}, {"statistic": float("nan")}, {"statistic": 1.0}):
        assert not Agreement.of(table.assign(**wrong), table).holds("float32")


@pytest.mark.long
@pytest.mark.slow
def test_terms_curves_and_offsets_by_sample_agree_in_the_shapes_of_a_gpu(run, monkeypatch):
    cases = gpu_check._cases
    monkeypatch.setattr("jaxcs.kernels.shapes.is_cpu", lambda device: False)
    monkeypatch.setattr(gpu_check, "_devices", lambda: jax.devices("cpu")[:1] * 2)
    monkeypatch.setattr(gpu_check, "_cases", lambda *size: itertools.islice(cases(*size), 7, None))
    code, printed, _ = run("check-gpu", "--genes", 200, "--samples", 100)
    assert code == 0 and [printed.count(kind) for kind in ("terms", "by sample", "curve")] == [4, 4, 2], printed


@pytest.mark.slow
@pytest.mark.parametrize("faulty", [False, True])
def test_it_prints_each_fit_and_fails_if_one_differs(run, monkeypatch, faulty):
    cases, fit = gpu_check._cases, gpu_check.fit

    def on_faulty_device(expression, **arguments):
        return fit(expression + 0.1 * (faulty and arguments.get("dtype") == "float32"), **arguments)

    monkeypatch.setattr(gpu_check, "_devices", lambda: jax.devices("cpu")[:1] * 2)
    monkeypatch.setattr(gpu_check, "_cases", lambda *size: itertools.islice(cases(*size), 1 if faulty else 4))
    monkeypatch.setattr(gpu_check, "fit", on_faulty_device)
    code, printed, messages = run("check-gpu", "--genes", 100, "--samples", 100)
    verdicts = [line.split()[-1] for line in printed.splitlines()[2:]]
    assert (code, verdicts) == ((1, ["agrees", "DIFFERS"]) if faulty else (0, ["agrees"] * 8))
    assert ("squared in float32" in messages) == faulty
