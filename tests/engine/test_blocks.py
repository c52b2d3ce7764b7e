import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

from jaxcs import fit
from jaxcs.engine import blocks
from jaxcs.engine.arrays import Route
from jaxcs.panels import block_fitter
from tests import helpers
from tests.helpers import OFFSET, SAMPLES, assert_same


@pytest.mark.slow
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
        (y, {"loss": "pseudo_huber"}),
        (y, {"loss": "pseudo_huber", "error_model": "berkson"}),
        (y + 1, {"loss": "gamma", "error_model": "berkson"}),
    ]:
        with pytest.raises(Lowered) as lowered:
            fit(values, time, offset=OFFSET, **options)
        route, module = lowered.value.args
        routes.add(route)
        assert "stablehlo.while" in module and "stablehlo.custom_call" not in module  # a callback is a custom call
    assert routes == set(Route)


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
