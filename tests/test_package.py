import os
import subprocess
import sys

import pytest


def test_importing_and_fitting_change_no_jax_setting():
    script = """
import sys, jaxcs, jaxcs.cli
assert jaxcs.cli.main(["fit", "--help"]) == 0 and not {"jax", "pandas"} & set(sys.modules)
import jax, numpy as np
before = dict(jax.config.values)
result = jaxcs.fit(1 + 1e-9 * np.cos(np.arange(8) * np.pi / 4), np.arange(8) * 3, offset=None)
assert abs(result.table["amplitude"][0] / 1e-9 - 1) < 1e-6 and jax.numpy.ones(1).dtype == "float32"
assert before.items() <= dict(jax.config.values).items()
assert not {"optax", "matplotlib", "dask", "anndata", "scipy.stats", "equinox", "flax"} & set(sys.modules)
assert all(getattr(jaxcs, name) for name in jaxcs.__all__)
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.slow
def test_everything_runs_under_jaxs_strict_settings():
    script = """
import jax, jax.numpy as jnp, numpy as np, optax, jaxcs
from jax.scipy import stats
from jaxcs import offsets, plots
jax.set_mesh(jax.make_mesh((2,), ("genes",), axis_types=(jax.sharding.AxisType.Explicit,)))
study = jaxcs.simulate(genes=5, people=12, visits=4, rhythmic=1)
y, time, subject = study.expression, study.samples["time"], study.samples["subject"]
measured = offsets.Empirical(offsets.Normal(-2, 0.7).sample(12))

def tobit(y, eta, own):
    sd = jnp.exp(own["log_sd"])
    return -jnp.where(y <= 6, stats.norm.logcdf(6, eta, sd), stats.norm.logpdf(y, eta, sd))

for values, options in [
    (y, {"subject": subject, "weights": 1 + 0 * y}),
    (np.round(np.exp(y / 3)), {"loss": lambda y, eta: jnp.exp(eta) - y * eta, "solver": optax.adam(0.02)}),
    (y - y.mean(axis=1).to_numpy()[:, None] + 7, {"loss": jaxcs.Loss(tobit, nuisance={"log_sd": 0})}),
]:
    result = jaxcs.fit(values, time, offset=measured, **options)
    assert (result.table["status"] == "ok").all(), result
    plots.gene(result, "gene1")
assert (jaxcs.compare(y, time, np.arange(48) % 8 < 4, offset=measured).table["status"] == "ok").all()

def loss(theta, x, y):
    return jax.nn.softplus(r := y - theta[0] - theta[1] * jnp.cos((x - theta[2]) * jnp.pi / 12)) - r / 2

start, x, values = np.array([5.0, 1, 9]), time.to_numpy(), np.tile(5 + np.cos((time - 7) * np.pi / 12), (2, 1))
solution = jaxcs.solve(loss, start, x, values, offset=offsets.Normal(-2, 0.5), order=3, period=24, subject=subject)
assert solution.converged.all() and np.isfinite(solution.scores).all() and len(solution.convergence(max_order=1)) == 4
split = jax.device_put(values.astype("float32"), jax.sharding.PartitionSpec("genes"))
under_jit = jax.jit(lambda y: jaxcs.solve(loss, start, x, y, offset=None).theta)(split)
assert np.allclose(under_jit, [5, 1, 7], atol=1e-3)
gaussian = offsets.from_mgf(lambda t: jnp.exp(t**2 / 2))
assert np.allclose(gaussian.characteristic(np.array([0.5])), np.exp(-0.125))
for make in (lambda sd: offsets.SkewNormal(0.0, sd, 0.5), lambda sd: offsets.Empirical(sd * np.arange(3.0))):
    for order in (2, None):
        score = lambda sd: jaxcs.corrected_score(loss, make(sd), order, period=24)(start, 1.0, 5.0)
        assert np.isfinite(jax.jit(score)(0.5)).all()
assert np.isfinite(jaxcs.series_terms(loss, measured, 3, period=24)(start, 1.0, 5.0)).all()
"""
    strict = {**os.environ, "JAX_NUMPY_RANK_PROMOTION": "raise", "JAX_DEBUG_NANS": "1", "MPLBACKEND": "Agg"}
    strict |= {"JAX_NUMPY_DTYPE_PROMOTION": "strict", "XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=strict)
    assert finished.returncode == 0, finished.stderr
