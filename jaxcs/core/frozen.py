"""A user's function as it evaluates now, whatever its globals and attributes later become.

``jit`` knows a function by its identity, and so keeps the values that it first saw. Here a function is
traced anew for each call of ours, and known by what it computes.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from types import MethodType
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun

from jaxcs.support.arrays import PyTree, has_random_key, is_traced


class Frozen:
    """Callable with arguments like the examples. Two are equal if they compute alike, and then share a kernel."""

    def __init__(self, function: Callable[..., PyTree], *examples: PyTree) -> None:
        self._function, self._x64 = function, jax.enable_x64.value
        self._examples = jax.tree.map(_shape_of, examples)
        self._traced, self.output, self._key = self._trace()

    def _trace(self) -> tuple[ClosedJaxpr | None, PyTree, tuple[str, tuple[object, ...]]]:
        function = _without_jit(self._function)
        with jax.enable_x64(self._x64):
            traced, output = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*self._examples)
            # NumPy constants can be changed in place.
            traced = ClosedJaxpr(traced.jaxpr, [c if isinstance(c, jax.Array) else np.array(c) for c in traced.consts])
            parts = [jax.tree.structure((self._examples, output)), *_parts(traced)]
            if any(isinstance(part, str) and part.startswith("custom_") for part in parts):
                parts += _parts(_gradient_of(traced))  # a custom rule is traced only when it is used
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


def _without_jit(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The function under ``jit``, which would keep its first trace. A method stays bound to its object."""
    if isinstance(function, MethodType):
        return MethodType(_without_jit(function.__func__), function.__self__)
    return function.__wrapped__ if hasattr(function, "lower") and hasattr(function, "__wrapped__") else function


def _shape_of(leaf: jax.Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf))


def _gradient_of(traced: ClosedJaxpr) -> ClosedJaxpr | None:
    def total(*leaves: jax.Array) -> jax.Array:
        return jnp.zeros(()) + sum(jnp.sum(output) for output in jaxpr_as_fun(traced)(*leaves))

    floats = [at for at, aval in enumerate(traced.in_avals) if jnp.issubdtype(aval.dtype, jnp.floating)]
    try:
        return jax.make_jaxpr(jax.grad(total, floats))(*traced.in_avals)
    except Exception:  # not every input need have a derivative; a fit reports one that it needs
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
        # A custom rule is a new object in each trace, so the gradient stands for it.
        yield from (part for part in parts if not (name.startswith("custom_") and isinstance(part, _Opaque)))
    yield named(jaxpr.outvars)


def _value(constant: jax.Array) -> object:
    if is_traced(constant):
        return _Opaque(constant)
    if has_random_key(constant):
        constant = jax.random.key_data(constant)
    return hashlib.sha256(np.asarray(constant).tobytes()).hexdigest()
