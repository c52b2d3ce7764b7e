"""Parts of a traced program, as functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, jaxpr_as_fun


def as_function(equation: JaxprEqn) -> tuple[Callable[..., list[jax.Array]], list[Var]]:
    """One equation as a function of its variables, and those variables. Its literals stay inside."""
    variables = list({id(one): one for one in equation.invars if isinstance(one, Var)}.values())
    blank = jax.make_jaxpr(lambda *_: [0] * len(equation.outvars))(*[0] * len(variables)).jaxpr
    program = blank.replace(invars=variables, outvars=equation.outvars, eqns=[equation], effects=equation.effects)
    return jaxpr_as_fun(ClosedJaxpr(program, [])), variables


def is_smooth(value: object) -> bool:
    """Whether an array, or the type of one, can have a derivative."""
    return bool(jnp.issubdtype(getattr(value, "dtype", type(value)), jnp.inexact))


def needed_equations(program: Jaxpr) -> list[JaxprEqn]:
    """Those that the outputs depend on, in order."""
    wanted, needed = set(map(id, program.outvars)), []
    for equation in reversed(program.eqns):
        if wanted.intersection(map(id, equation.outvars)):
            wanted.update(map(id, equation.invars))
            needed.append(equation)
    return needed[::-1]
