import jax
import numpy as np
import sympy

from jaxcs.support import logs


def test_the_logarithm_is_numpys_to_the_last_digits(rng, x64):
    x = np.concatenate(
        [np.exp(rng.uniform(-700, 700, 2000)), 1 + rng.normal(size=2000) * 10 ** rng.uniform(-15, -1, 2000)]
    )
    x = np.concatenate([x, np.sqrt(2) * (1 + np.arange(-3, 4) * 1e-16), [1, 0, -0.0, -1, np.inf, -np.inf, np.nan]])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(logs.log)(x), np.log(x), rtol=1e-15)
    assert jax.grad(jax.grad(logs.log))(4.0) == -1 / 16


def test_softplus_keeps_its_digits_in_both_tails_and_has_sympys_derivatives(rng, x64):
    x = np.append(rng.normal(size=2000) * 10 ** rng.uniform(-3, 2, 2000), [0, np.inf, -np.inf, np.nan])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(logs.softplus_both_ways)(x), np.logaddexp(0, [x, -x]), rtol=2e-15)
    symbol = sympy.Symbol("x")
    for side, sign in enumerate((1, -1)):
        ours, exact = lambda x, side=side: logs.softplus_both_ways(x)[side], sympy.log(1 + sympy.exp(sign * symbol))
        for _ in range(3):
            ours, exact = jax.grad(ours), exact.diff(symbol)
            expected = [float(exact.subs(symbol, at).evalf(60)) for at in (-40, -1, 0, 2, 40)]
            np.testing.assert_allclose(jax.jit(jax.vmap(ours))(np.array([-40.0, -1, 0, 2, 40])), expected, rtol=1e-13)
