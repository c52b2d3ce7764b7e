import jax
import numpy as np

from jaxcs.engine.logarithm import log, log1p


def test_the_logarithms_equal_numpys_to_rounding(rng, x64):
    x = np.concatenate([10 ** rng.uniform(-300, 300, 5000), rng.uniform(0.5, 2, 5000), [1.0, np.sqrt(0.5), np.sqrt(2)]])
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15)
    z = np.concatenate([x, -(10 ** rng.uniform(-300, -0.001, 5000)), -rng.uniform(0, 1, 5000), [0.0]])
    np.testing.assert_allclose(jax.jit(log1p)(z), np.log1p(z), rtol=1e-15)
    assert np.isnan(jax.jit(log)(np.array([0.0, -1.0, np.inf, np.nan]))).all()
