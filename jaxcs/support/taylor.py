"""Taylor mode for any function that JAX can differentiate once.

``jet`` lacks a rule for many operations, ignores custom ones, and takes powers through a logarithm. But y = f(x) has
the slope y' = jvp(f)(x, x'). So the derivatives of y are those of that slope, to one order less. This runs operation
by operation, and is meant for one evaluation of a small function.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxcs.support.programs import as_function, is_smooth, needed_equations

_BY_SLOPE = {"custom_jvp_call", "pow"}
_MOST_SLOPES = 300  # a rule that calls two others like it doubles the work at each order


class _Path(NamedTuple):
    value: jax.Array
    higher: Sequence[jax.Array]  # its derivatives 1, 2, ...; none for a constant


def derivatives_by_slopes(function: Callable[[jax.Array], jax.Array], x: jax.Array, order: int) -> jax.Array:
    """Derivatives 0..order at x. It raises NotImplementedError for what it cannot follow."""
    time = _Path(x, [jnp.ones_like(x), *[jnp.zeros_like(x)] * order][:order])
    (path,) = _Walk().through(jax.make_jaxpr(function)(x), [time])
    return jnp.stack([path.value, *_filled(path, order)])


def _filled(path: _Path, order: int) -> Sequence[jax.Array]:
    return path.higher or [jnp.zeros_like(path.value)] * order


class _Walk:
    def __init__(self) -> None:
        self.slopes = 0

    def through(self, program: ClosedJaxpr, paths: Sequence[_Path]) -> list[_Path]:
        given = [*(_Path(constant, ()) for constant in program.consts), *paths]
        known = dict(zip(map(id, [*program.jaxpr.constvars, *program.jaxpr.invars]), given, strict=True))

        def read(variable: object) -> _Path:
            return _Path(variable.val, ()) if isinstance(variable, Literal) else known[id(variable)]

        for equation in needed_equations(program.jaxpr):
            if equation.primitive.name in ("jit", "pjit"):
                results = self.through(equation.params["jaxpr"], [read(one) for one in equation.invars])
            else:
                function, variables = as_function(equation)
                results = self._apply(equation, function, [read(one) for one in variables])
            known.update(zip(map(id, equation.outvars), results, strict=True))
        return [read(one) for one in program.jaxpr.outvars]

    def _apply(self, equation: JaxprEqn, function: Callable[..., list[jax.Array]], paths: list[_Path]) -> list[_Path]:
        from jax.experimental import jet

        moving, values = [path for path in paths if path.higher], function(*(path.value for path in paths))
        if not moving or not any(map(is_smooth, values)):
            return [_Path(value, ()) for value in values]

        def of_moving(*given: jax.Array) -> list[jax.Array]:
            rest = iter(given)
            return function(*(next(rest) if path.higher else path.value for path in paths))

        if equation.primitive in jet.jet_rules and equation.primitive.name not in _BY_SLOPE:
            _, higher = jet.jet(of_moving, *zip(*((path.value, list(path.higher)) for path in moving), strict=True))
            return [_Path(*pair) for pair in zip(values, higher, strict=True)]
        self.slopes += 1
        if self.slopes > _MOST_SLOPES or not all(map(is_smooth, values)):
            raise NotImplementedError(equation.primitive.name)
        points = [_Path(path.value, path.higher[:-1]) for path in moving]
        speeds = [_Path(path.higher[0], path.higher[1:]) for path in moving]
        examples = tuple(path.value for path in points)
        slope = jax.make_jaxpr(lambda at, by: jax.jvp(of_moving, at, by)[1])(examples, examples)
        slopes, order = self.through(slope, points + speeds), len(moving[0].higher)
        return [_Path(value, [one.value, *_filled(one, order - 1)]) for value, one in zip(values, slopes, strict=True)]
