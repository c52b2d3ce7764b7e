import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

from jaxcs import Loss, fit, losses, offsets
from jaxcs.accelerators.switch import Accelerator
from jaxcs.inputs.panel import Slab
from jaxcs.kernels import blocks, shapes
from jaxcs.kernels.survey import survey_on_host
from jaxcs.panels import block_fitter
from jaxcs.solver.objectives import SumOver
from tests import helpers
from tests.helpers import OFFSET, SAMPLES, assert_same


def as_gpu(monkeypatch):
    monkeypatch.setattr(shapes, "is_cpu", lambda device: False)


def lowered_for_cuda(spec, arrays):
    kernel = jax.jit(blocks.fit_block, static_argnums=0)
    return kernel.trace(spec, *arrays).lower(lowering_platforms=("cuda",)).as_text()


def open_ended_loops(jaxpr):
    """How deeply they nest. Each turn of one makes a GPU wait for the host."""
    depths = [0]
    for equation in jaxpr.eqns:
        inner = [part for part in jax.tree.leaves(list(equation.params.values())) if hasattr(part, "eqns")]
        depths.append((equation.primitive.name == "while") + max(map(open_ended_loops, inner), default=0))
    return max(depths)


@pytest.mark.slow
def test_every_kernel_lowers_for_cuda_without_a_callback_or_needless_float64_or_an_open_loop_on_shifts(
    rng, monkeypatch
):
    class Called(Exception):
        pass

    def stop(spec, *arrays):
        raise Called(spec, arrays)

    as_gpu(monkeypatch)
    monkeypatch.setattr(block_fitter, "fit_block", stop)
    monkeypatch.setattr(blocks, "run_block", blocks.run_block.__wrapped__)  # so that a fit's kernels make one program
    y, time, depth = helpers.count_panel(rng)
    holed, people, routes = np.where(y > 30, np.nan, y), {"subject": np.arange(SAMPLES) % 12}, set()
    for values, options in [
        (y, {}),
        (holed, people),
        (y, {"loss": "poisson", "size_factors": depth}),
        (np.tile(y, 4), {"loss": "poisson", "error_model": "berkson"}),
        (holed, {"loss": "negative_binomial", "size_factors": depth, **people}),
        (y, {"loss": "pseudo_huber"}),
        (y, {"loss": "pseudo_huber", "error_model": "berkson"}),
        (y + 1, {"loss": "gamma", "error_model": "berkson"}),
        (y, {"loss": Loss(lambda y, eta: (y - eta) ** 2, likelihood=True), "error_model": "berkson"}),
        (y, {"covariates": pd.DataFrame({"a": np.arange(SAMPLES) % 2}), "rhythm_by": "a", "loss": "poisson"}),
        (holed, {"covariates": pd.DataFrame({"a": pd.Categorical(np.arange(SAMPLES) % 13)}), **people}),
        (y, {"offset": offsets.BySample(depth, depth), "loss": "poisson"}),
        (y, {"curve": "damped"}),
        (y, {"loss": "poisson", "error_model": "berkson", "time": helpers.schedule()}),
    ]:
        with pytest.raises(Called) as called:
            fit(values, dtype="float32", **{"offset": OFFSET, "time": np.resize(time, values.shape[1])} | options)
        spec, arrays = called.value.args
        routes.add((spec.accelerator, spec.sum_over))
        with jax.enable_x64("subject" in options):
            module = lowered_for_cuda(spec, arrays)
            program = jax.make_jaxpr(blocks.fit_block, static_argnums=0)(spec, *arrays)
        assert "stablehlo.custom_call" not in module  # a callback is a custom call
        assert ("f64" in module) == ("subject" in options)
        # Only Newton's method has one, and within it the search for people's baselines.
        allowed = 0 if spec.accelerator is Accelerator.CLOSED_FORM else 2 if "subject" in options else 1
        assert open_ended_loops(program) == (1 if spec.curve else allowed), spec
    assert {accelerator for accelerator, _ in routes} == set(Accelerator) and {over for _, over in routes} == set(
        SumOver
    )


@pytest.mark.parametrize("weighted", [False, True])
def test_the_host_and_a_device_survey_alike_and_that_lowers_for_cuda(weighted):
    values = np.array([[1, 2, 3], [np.nan, -2, 5], [np.inf, 4, -np.inf], [np.nan] * 3], np.float32)
    weights = np.array([[0, 1, 1], [-1, 1, 1], [0, -1, 1], [1, 1, 1]], np.float32) if weighted else None
    expected = [[3, 1, 3, 0, 0], [2, -2, 5, 0, 0], [1, 4, 4, 2, 0], [0, np.inf, -np.inf, 0, 0]]
    if weighted:
        expected[0], expected[2] = [2, 2, 3, 0, 0], [1, 4, 4, 1, 1]
    assert survey_on_host(values, weights).tolist() == blocks.survey_block(values, weights).tolist() == expected
    lowered = jax.jit(blocks.survey_block.__wrapped__).trace(values, weights).lower(lowering_platforms=("cuda",))
    assert "custom_call" not in lowered.as_text()


@pytest.mark.parametrize("genes", [4, 63, 65, 200, 1023, 1025, 5000, 20_000, 10**6])
def test_a_gpu_gets_blocks_of_few_sizes_that_hold_at_most_twice_the_panel(genes, monkeypatch):
    as_gpu(monkeypatch)
    size = shapes.Shapes.of(genes, 400, Accelerator.NONE, jax.devices()[:1]).block
    assert size in 4 ** np.arange(1, 9) and size * 400 <= 2**23
    assert -(-genes // size) * size < 2 * genes


@pytest.mark.slow
def test_gpu_shapes_give_the_same_table_and_retry_a_gene_in_a_small_batch(rng, monkeypatch, kernels):
    time, depth = helpers.times(rng), rng.lognormal(0, 0.3, SAMPLES)
    y = 1.0 * rng.poisson(depth * np.exp(3 + helpers.waves(time, rng.uniform(0, 24, 200), 0.2)))
    y[70] = rng.poisson(depth * np.exp(4 + helpers.waves(time, [5], 2.0)))  # needs a finer stencil than the rest
    options = {"offset": offsets.Normal(0.3, 0.6), "loss": losses.negative_binomial(0.1), "size_factors": depth}
    expected = fit(y, time, **options).table
    kernels.clear()
    as_gpu(monkeypatch)
    assert_same(fit(y, time, **options).table, expected, rtol=1e-7)
    calls = [(spec.batch, int(chosen.genes[0])) for spec, (*_, chosen) in kernels]
    retries = [(batch, genes) for batch, genes in calls if batch < 64]
    assert (4, 1) in retries and all(batch <= 4 * genes for batch, genes in retries) and len(calls) - len(retries) == 4


@pytest.mark.slow
def test_each_kernel_is_compiled_once_and_another_correction_compiles_only_its_own(rng, compilations):
    y, time = helpers.panel(rng)
    options = {"offset": OFFSET, "loss": Loss(lambda y, eta: jax.numpy.exp(eta) - 1.0625 * y * eta, link="log")}
    for error_model, expected in (("classical", 3), ("berkson", 1)):
        compilations.clear()
        with jax.default_device(jax.devices()[0]):
            fit(y, time, error_model=error_model, **options)
        assert compilations.count("jit(run_block)") == expected


@pytest.mark.slow
def test_a_fit_of_many_blocks_still_works_after_the_main_thread_has_ended():
    script = """
import threading, numpy as np
from jaxcs import fit
def work():
    threading.main_thread().join()
    y = np.random.default_rng(0).poisson(30, (9000, 24))
    print(fit(y, np.arange(24), offset=None, loss="poisson").table["status"].eq("ok").sum())
threading.Thread(target=work).start()
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert finished.stdout == "9000\n", finished.stderr


def test_a_genes_fit_does_not_depend_on_its_place_or_its_neighbours(rng):
    y, time, depth = helpers.count_panel(rng)
    y, options = rng.poisson(np.tile(y, (50, 1)) * rng.lognormal(0, 1, (200, 1))), {"size_factors": depth}
    whole, order = fit(y, time, offset=OFFSET, loss="poisson", **options).table, rng.permutation(200)[:70]
    assert_same(fit(y[order], time, offset=OFFSET, loss="poisson", **options).table, whole.iloc[order], rtol=1e-12)


def test_constant_and_empty_genes_never_reach_the_fitting_kernel(rng, kernels):
    y, time = helpers.panel(rng)
    table = fit(np.vstack([np.zeros((300, SAMPLES)), y, np.full((3, SAMPLES), np.nan)]), time, offset=OFFSET).table
    assert [int(chosen.genes[0]) for _, (*_, chosen) in kernels] == [len(y)]
    assert table["status"].tolist() == ["constant"] * 300 + ["ok"] * 4 + ["no data"] * 3
    assert_same(table[300:304], fit(y, time, offset=OFFSET).table)


def test_a_jax_array_is_fitted_where_it_is_and_keeps_its_float64(tall, monkeypatch):
    y, time = tall[0] + 1e6 + 1e-3, tall[1]
    with jax.enable_x64(True):
        held = jax.numpy.asarray(y)
    fetched, on_host = [], Slab.on_host
    monkeypatch.setattr(Slab, "on_host", lambda slab: fetched.append(len(slab.values)) or on_host(slab))
    table = fit(held, time, offset=OFFSET).table
    assert sum(fetched) <= 2000  # the first genes, for the warnings about drift
    assert_same(table, fit(y, time, offset=OFFSET).table, rtol=1e-12)


def test_a_value_too_large_for_float32_fails_its_gene_and_is_not_taken_for_missing(rng):
    y, time = helpers.panel(rng)
    y[1, 7] = 1e60
    table = fit(y, time, offset=OFFSET, dtype="float32").table
    assert table["status"].tolist() == ["ok", "not finite", "ok", "ok"]


@pytest.mark.slow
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
