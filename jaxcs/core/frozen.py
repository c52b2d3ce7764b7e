"""A user's function as it evaluates now, whatever its globals and attributes later become.

``jit`` knows a function by its identity, and so keeps the values that it first saw. Here a function is
traced anew for each call of ours, and known by what it computes.

A custom derivative rule is traced only when it is used, and may call others. So rules are followed eight derivatives
deep.
"""

import hashlib
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from types import MethodType
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from jaxcs.support.arrays import PyTree, has_random_key, is_traced
from jaxcs.support.limits import MAX_NESTED_ORDER
from jaxcs.support.programs import as_function, is_smooth

# Those in time, two in theta, and one of the user's own through the solution.
_DEEPEST_DERIVATIVE = MAX_NESTED_ORDER + 3
_MOST_CALLS = 8


class Frozen:
    """Callable with arguments like the examples. Two are equal if they compute alike, and then share a kernel."""

    def __init__(self, function: Callable[..., PyTree], *examples: PyTree) -> None:
        self._function, self._x64 = function, jax.enable_x64.value
        self._examples = jax.tree.map(_shape_of, examples)
        self._traced, self.output, self._key = self._trace()

    def _trace(self) -> tuple[ClosedJaxpr | None, PyTree, tuple[str, tuple[object, ...]]]:
        function = without_jit(self._function)
        with jax.enable_x64(self._x64):
            traced, output = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*self._examples)
            # NumPy constants can be changed in place.
            traced = ClosedJaxpr(traced.jaxpr, [c if isinstance(c, jax.Array) else np.array(c) for c in traced.consts])
            parts = [jax.tree.structure((self._examples, output)), *_parts(traced), *_parts_of_rules(traced)]
        text = repr([part for part in parts if not isinstance(part, _Opaque)])
        opaque = tuple(part for part in parts if isinstance(part, _Opaque))
        return traced, jax.tree.map(_shape_of, output), (hashlib.sha256(text.encode()).hexdigest(), opaque)

    @property
    def traced(self) -> ClosedJaxpr:
        if self._traced is None:
            traced, _, (digest, _) = self._trace()
            if digest != self._key[0]:
                raise ValueError(
                    "The loss does not compute here what it did where the fit began, as when a module's global "
                    "differs on a Dask worker. Pass such values in, with functools.partial or parameter=."
                )
            self._traced = traced
        assert self._traced is not None
        return self._traced

    def __call__(self, *arguments: PyTree) -> PyTree:
        pairs = zip(jax.tree.leaves(arguments), self.traced.in_avals, strict=True)
        outputs = jaxpr_as_fun(self.traced)(*(jnp.asarray(leaf, aval.dtype) for leaf, aval in pairs))
        return jax.tree.unflatten(jax.tree.structure(self.output), outputs)

    def closed_over(self, change: Callable[[jax.Array], jax.Array]) -> "Frozen":
        """The same function, with this change to each traced value that it closes over."""
        other, constants = object.__new__(Frozen), [change(c) if is_traced(c) else c for c in self.traced.consts]
        vars(other).update(vars(self), _traced=ClosedJaxpr(self.traced.jaxpr, constants))
        return other

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._key == other._key

    def __getstate__(self) -> dict[str, object]:
        """A trace cannot be pickled. It is made again, and checked, where it is next needed."""
        digest, opaque = self._key
        return vars(self) | {"_traced": None, "_key": (digest, tuple(_Opaque(object()) for _ in opaque))}


class _Opaque:
    """What has no description but its identity, such as a callback or a traced value."""

    def __init__(self, thing: object) -> None:
        self.thing = thing

    def __hash__(self) -> int:
        return id(self.thing)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Opaque) and self.thing is other.thing


def without_jit(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The function under ``jit``, which would keep its first trace. A method stays bound to its object."""
    if isinstance(function, MethodType):
        return MethodType(without_jit(function.__func__), function.__self__)
    return function.__wrapped__ if hasattr(function, "lower") and hasattr(function, "__wrapped__") else function


def _shape_of(leaf: jax.Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf))


def _parts_of_rules(traced: ClosedJaxpr) -> Iterator[object]:
    """A custom rule is traced only when it is used, and may call functions that have rules of their own.

    Each derivative goes one level deeper. JAX keeps a rule as it was first traced, so this freezes them too.
    """
    calls, seen = list(_custom_calls(traced)), set()
    for _ in range(_DEEPEST_DERIVATIVE):
        deeper: list[JaxprEqn] = []
        for call in calls:
            yield from (parts := list(_parts(rule := _rule_of(call))))
            # A rule that looks like an earlier one may still differ further down, unless it is JAX's own. But rules
            # that branch would double at each level, so there is a limit.
            if (text := repr(parts)) not in seen or not (_is_from_jax(call) or len(deeper) >= _MOST_CALLS):
                deeper += _custom_calls(rule)
            seen.add(text)
        calls = deeper


def _is_from_jax(call: JaxprEqn) -> bool:
    program = getattr(call.params.get("call_jaxpr"), "jaxpr", None)
    return os.path.dirname(jax.__file__) + os.sep in str(
        getattr(getattr(program, "debug_info", ""), "func_src_info", "")
    )


def _custom_calls(thing: object) -> Iterator[JaxprEqn]:
    """A function's own body is not searched, since its rule stands for that in any derivative."""
    for equation in getattr(thing, "eqns", ()):
        if equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
            yield equation
        else:
            for parameter in jax.tree.leaves(list(equation.params.values())):
                yield from _custom_calls(parameter)


def _rule_of(call: JaxprEqn) -> object:
    function, variables = as_function(call)
    closed_over = set(map(id, call.invars[: call.params.get("num_consts", 0)]))
    moving = [is_smooth(one.aval) and id(one) not in closed_over for one in variables]

    def rule(*values: jax.Array) -> PyTree:
        def of_moving(*given: jax.Array) -> list[jax.Array]:
            rest = iter(given)
            outputs = function(*(next(rest) if moves else value for value, moves in zip(values, moving, strict=True)))
            return [output for output in outputs if is_smooth(output)]

        at = tuple(itertools.compress(values, moving))
        if call.primitive.name.startswith("custom_jvp"):
            return jax.jvp(of_moving, at, at)
        outputs, backwards = jax.vjp(of_moving, *at)
        return outputs, backwards(outputs)

    try:
        return jax.make_jaxpr(rule)(*(one.aval for one in variables)) if any(moving) else None
    except Exception:  # not every function need have a derivative; a fit reports one that it needs
        return None


def _parts(thing: object) -> Iterator[object]:
    """A flat description, of plain values whose repr is the same in every process."""
    if hasattr(thing, "eqns"):
        yield from _parts_of_program(cast(Jaxpr, getattr(thing, "jaxpr", thing)))
        yield from map(_value, getattr(thing, "consts", ()))
    elif isinstance(thing, list | tuple):
        yield len(thing)
        for item in thing:
            yield from _parts(item)
    else:
        yield _Opaque(thing) if " at 0x" in (text := repr(thing)) else text


def _parts_of_program(jaxpr: Jaxpr) -> Iterator[object]:
    numbers: dict[int, int] = {}

    def named(variables: Iterable[Var | Literal]) -> list[object]:
        return [
            (_value(one.val) if isinstance(one, Literal) else numbers.setdefault(id(one), len(numbers)), str(one.aval))
            for one in variables
        ]

    yield named([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield (name := equation.primitive.name)
        yield named([*equation.invars, *equation.outvars])
        parts = _parts([parameter for _, parameter in sorted(equation.params.items())])
        # A custom rule is a new object in each trace, so ``_parts_of_rules`` describes it.
        yield from (part for part in parts if not (name.startswith("custom_") and isinstance(part, _Opaque)))
    yield named(jaxpr.outvars)


def _value(constant: jax.Array) -> object:
    if is_traced(constant):
        return _Opaque(constant)
    if has_random_key(constant):
        constant = jax.random.key_data(constant)
    return hashlib.sha256(np.asarray(constant).tobytes()).hexdigest()
