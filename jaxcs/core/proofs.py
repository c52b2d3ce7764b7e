"""Proofs about a function, from the operations that make it up.

Trial values can show that a loss lacks a property, but never that it has one. So each proof here follows
the traced program, with one rule for each operation. An operation with no rule proves nothing.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

Fact = TypeVar("Fact")

_ONLY_REARRANGE = {"broadcast_in_dim", "copy", "reshape", "slice", "squeeze", "transpose"}


def _follow(
    jaxpr: Jaxpr,
    inputs: Sequence[Fact],
    constant: Callable[[float | None], Fact],
    rule: Callable[[JaxprEqn, list[Fact]], Fact],
) -> list[Fact]:
    """What is known of each output, given what is known of each input. A constant's value is None if unknown."""
    facts: dict[Var, Fact] = dict(zip(jaxpr.invars, inputs, strict=True))

    def fact(variable: Var | Literal) -> Fact:
        if isinstance(variable, Literal):
            return constant(float(np.real(variable.val)) if np.ndim(variable.val) == 0 else None)
        return facts.get(variable, constant(None))

    for equation in jaxpr.eqns:
        given = list(map(fact, equation.invars))
        if equation.primitive.name in ("jit", "pjit"):
            found = _follow(equation.params["jaxpr"].jaxpr, given, constant, rule)
        else:
            found = [rule(equation, given)] * len(equation.outvars)
        facts.update(zip(equation.outvars, found, strict=True))
    return list(map(fact, jaxpr.outvars))


def _keeps_values(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "convert_element_type":
        return bool(jnp.issubdtype(equation.params["new_dtype"], jnp.floating))
    return equation.primitive.name in _ONLY_REARRANGE


def is_affine(jaxpr: Jaxpr, position: int) -> bool:
    """Whether every output is a + b × the input at this position, where a and b do not depend on that input."""
    degrees = [int(at == position) for at in range(len(jaxpr.invars))]
    return max(_follow(jaxpr, degrees, lambda _: 0, _degree)) <= 1


def _degree(equation: JaxprEqn, degrees: list[int]) -> int:
    """0 for a constant, 1 for what is affine, and more for anything else."""
    name = equation.primitive.name
    if not any(degrees):
        return 0
    if name in ("mul", "dot_general"):
        return sum(degrees)
    linear = name in ("add", "add_any", "sub", "neg", "reduce_sum", "concatenate") or _keeps_values(equation)
    linear |= name == "div" and degrees[1] == 0
    linear |= name == "select_n" and degrees[0] == 0
    return max(degrees) if linear else 2


class Change(NamedTuple):
    """How a value v responds to a number d: it becomes v + shift × d, or v × exp(power × d)."""

    shift: float = 0.0
    power: float = 0.0
    value: float | None = None  # of a constant, if it is known

    @property
    def law(self) -> tuple[float, float]:
        return self.shift, self.power


UNCHANGED = Change()


def changes(jaxpr: Jaxpr, inputs: Sequence[Change]) -> list[Change | None]:
    """How each output responds when the inputs change so; None where that follows no such law."""
    return _follow(jaxpr, inputs, lambda value: Change(value=value), _change)


def _change(equation: JaxprEqn, operands: list[Change | None]) -> Change | None:
    given = [operand for operand in operands if operand is not None]
    if len(given) < len(operands):
        return None
    name = equation.primitive.name
    if _keeps_values(equation):
        return given[0]
    if all(operand.law == UNCHANGED.law for operand in given):
        return UNCHANGED
    if name == "select_n":
        return _common(given[1:]) if given[0].law == UNCHANGED.law else None
    if len(given) == 1:
        return _change_of_one(name, given[0], equation.params.get("y"))
    return _change_of_two(name, *given) if len(given) == 2 else None


def _common(operands: list[Change]) -> Change | None:
    """The law that they all follow. Zero follows every power."""
    laws = {one.law for one in operands if one.value != 0 or any(other.shift for other in operands)}
    return Change(*laws.pop()) if len(laws) == 1 else None


def _change_of_one(name: str, operand: Change, exponent: int | None) -> Change | None:
    shift, power = operand.law
    if name == "neg":
        return Change(-shift, power)
    if name == "exp":
        return None if power else Change(power=shift)
    if name == "log":
        return None if shift else Change(shift=power)
    factor = {"abs": 1, "sqrt": 0.5, "rsqrt": -0.5, "square": 2, "integer_pow": exponent}.get(name)
    return None if shift or factor is None else Change(power=factor * power)


def _change_of_two(name: str, first: Change, second: Change) -> Change | None:
    sign = -1 if name in ("sub", "div") else 1
    if name in ("add", "add_any", "sub"):
        return _common([first, second]) if first.power or second.power else Change(first.shift + sign * second.shift)
    if name in ("mul", "div"):
        if not first.shift and not second.shift:
            return Change(power=first.power + sign * second.power)
        if name == "mul" and first.value:
            first, second = second, first
        return Change(first.shift * second.value**sign) if second.value else None
    if name == "pow":
        return None if first.shift or second.value is None else Change(power=first.power * second.value)
    if name in ("max", "min"):
        return _common([first, second])
    if name in ("lt", "le", "gt", "ge", "eq", "ne"):
        return UNCHANGED if _common([first, second]) else None
    return None
