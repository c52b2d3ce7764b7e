import subprocess
import sys


def test_importing_and_fitting_change_no_jax_setting():
    script = """
import sys, jaxcs, jaxcs.cli
assert jaxcs.cli.main(["fit", "--help"]) == 0 and not {"jax", "pandas"} & set(sys.modules)
import jax, numpy as np
before = dict(jax.config.values)
result = jaxcs.fit(1 + 1e-9 * np.cos(np.arange(8) * np.pi / 4), np.arange(8) * 3, offset=None)
assert abs(result.table["amplitude"][0] / 1e-9 - 1) < 1e-6 and jax.numpy.ones(1).dtype == "float32"
assert before.items() <= dict(jax.config.values).items()
assert not {"optax", "matplotlib", "dask", "anndata", "scipy.stats"} & set(sys.modules)
assert all(getattr(jaxcs, name) for name in jaxcs.__all__)
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
