"""Derivatives of a scalar function of time, to a given order."""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn

from jaxcs.support.limits import MAX_NESTED_ORDER

Scalar = Callable[[jax.Array], jax.Array]

# Taylor mode ignores custom derivative rules, and takes powers through a logarithm, which fails at 0 and below.
_UNSAFE_IN_TAYLOR_MODE = {"custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr", "pow"}


def nested_derivatives(function: Scalar, x: jax.Array, order: int) -> jax.Array:
    """Derivatives 0..order at x by repeated jax.grad. Every other way is tested against this one."""

    def up_to(order: int, x: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
        """The highest derivative, and all of them. The lower ones come along, which saves tracing each anew."""
        if order == 0:
            return (value := function(x)), [value]
        highest, lower = jax.grad(functools.partial(up_to, order - 1), has_aux=True)(x)
        return highest, [*lower, highest]

    return jnp.stack(up_to(order, x)[1])


def derivatives(function: Scalar, x: jax.Array, order: int) -> jax.Array:
    """Derivatives 0..order at x: by repeated jax.grad while that compiles quickly, then in Taylor mode."""
    if order < MAX_NESTED_ORDER:
        return nested_derivatives(function, x, order)
    try:
        return _taylor_derivatives(function, x, order)
    except NotImplementedError as obstacle:
        if order == MAX_NESTED_ORDER:
            return nested_derivatives(function, x, order)
        raise ValueError(
            f"order {order} is too high for this function: Taylor mode has no rule for {obstacle}, and nested "
            f"jax.grad would compile for minutes. Use order {MAX_NESTED_ORDER} or less, or give period= if the "
            "loss is periodic in x."
        ) from None


def _taylor_derivatives(function: Scalar, x: jax.Array, order: int) -> jax.Array:
    from jax.experimental import jet

    for operation in operations_on(jax.make_jaxpr(function)(x).jaxpr):
        if operation in _UNSAFE_IN_TAYLOR_MODE:
            raise NotImplementedError("a non-integer power" if operation == "pow" else "a custom derivative")
    try:
        value, higher = jet.jet(function, (x,), ([jnp.ones_like(x), *[jnp.zeros_like(x)] * (order - 1)],))
    except Exception as failure:  # jet is experimental, and fails in many ways on what it lacks
        raise NotImplementedError(str(failure).split("\n")[0][:60] or type(failure).__name__) from failure
    return jnp.stack([value, *higher])


def operations_on(jaxpr: Jaxpr, position: int = 0) -> Iterator[str]:
    """The primitives that the input at this position reaches, with all those inside a call that it reaches."""
    reached = {id(jaxpr.invars[position])}
    for equation in jaxpr.eqns:
        if any(id(variable) in reached for variable in equation.invars):
            reached.update(map(id, equation.outvars))
            yield from _operations_in(equation)


def _operations_in(equation: JaxprEqn) -> Iterator[str]:
    yield equation.primitive.name
    for parameter in jax.tree.leaves(list(equation.params.values())):
        for nested in getattr(parameter, "eqns", ()):
            yield from _operations_in(nested)
