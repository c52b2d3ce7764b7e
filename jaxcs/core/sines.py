"""Make XLA compute each sine and cosine of a user's function once.

It takes them for cheap, and repeats them in every entry of a Hessian. On a CPU that is seven eighths of a curve's fit.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun


@jax.custom_jvp
def _sin(x: jax.Array) -> jax.Array:
    return jnp.sin(x) / (1 + 0 * x)  # XLA repeats no division


@jax.custom_jvp
def _cos(x: jax.Array) -> jax.Array:
    return jnp.cos(x) / (1 + 0 * x)


_sin.defjvps(lambda change, _, x: change * _cos(x))
_cos.defjvps(lambda change, _, x: -change * _sin(x))


def with_sines_once(traced: ClosedJaxpr) -> Callable[..., list[jax.Array]]:
    """The same function of the same flat arguments."""

    def replaced(equation: JaxprEqn) -> JaxprEqn:
        if (once := {"sin": _sin, "cos": _cos}.get(equation.primitive.name)) is None:
            return equation
        (call,) = jax.make_jaxpr(once)(equation.invars[0].aval).eqns
        return equation.replace(primitive=call.primitive, params=call.params)

    return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr.replace(eqns=list(map(replaced, traced.jaxpr.eqns))), traced.consts))
