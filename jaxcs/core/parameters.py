"""The parameters of a theta that holds other things too, as a model of Equinox or Flax does.

Neither library is imported here. Whoever has such a model has imported it.
"""

import dataclasses
import sys
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxcs.core.frozen import without_jit
from jaxcs.support.arrays import PyTree

Rebuild: TypeAlias = Callable[[PyTree], PyTree]


class Split(NamedTuple):
    """Theta as numbers alone, and the way back. ``rebuild`` is None if theta holds nothing else."""

    parameters: PyTree
    rebuild: Rebuild | None

    def whole(self, parameters: PyTree) -> PyTree:
        """Theta with these parameters in the place of its own."""
        return self.rebuild(parameters) if self.rebuild else parameters

    def of_parameters(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """A function of theta, as one of its parameters."""
        if self.rebuild is None:
            return function
        return lambda parameters, *rest: without_jit(function)(self.whole(parameters), *rest)


def split(theta: PyTree) -> Split:
    """The parameters have the form of theta's gradient: None for what is fixed, and a ``State`` for a Flax module."""
    parts, structure = jax.tree.flatten(theta, is_leaf=_is_module)
    splits = [_split_part(part) for part in parts]
    if not any(one.rebuild for one in splits):
        return Split(theta, None)
    if not jax.tree.leaves(parameters := jax.tree.unflatten(structure, [one.parameters for one in splits])):
        raise ValueError(
            "theta holds no parameters. Those of an Equinox model are its floats, and those of a Flax module are its "
            "nnx.Param variables."
        )
    places = jax.tree.unflatten(structure, range(len(splits)))
    return Split(parameters, lambda new: jax.tree.map(lambda at, part: splits[at].whole(part), places, new))


def _is_from(library: str, part: object) -> bool:
    return library in sys.modules and isinstance(part, sys.modules[library].Module)


def _is_module(part: object) -> bool:
    return _is_from("equinox", part) or _is_from("flax.nnx", part)


def _split_part(part: PyTree) -> Split:
    if _is_from("flax.nnx", part):
        nnx = sys.modules["flax.nnx"]
        graph, parameters, rest = nnx.split(part, nnx.Param, ...)
        # A copy of each variable, so that a call that counts or averages changes nothing of the user's.
        return Split(parameters, lambda new: nnx.merge(graph, *jax.tree.map(lambda leaf: leaf, (new, rest))))
    if not _is_from("equinox", part):
        return Split(None, lambda _: part) if callable(part) else Split(part, None)
    leaves, structure = jax.tree.flatten(part)
    if all(free := _free_leaves(part)):
        return Split(part, None)

    def rebuild(parameters: PyTree) -> PyTree:
        given = iter(jax.tree.leaves(parameters))
        return jax.tree.unflatten(
            structure, [next(given) if own else leaf for leaf, own in zip(leaves, free, strict=True)]
        )

    kept = [leaf if own else None for leaf, own in zip(leaves, free, strict=True)]
    return Split(jax.tree.unflatten(structure, kept), rebuild)


def _free_leaves(module: PyTree) -> list[bool]:
    """Which leaves of an Equinox module are parameters.

    Arrays of floats are. A plain number is a start value, as it is in a dict, unless it is declared an int or is a
    setting of one of Equinox's own layers, such as the rate of dropout.
    """
    settings = type(module).__module__.startswith("equinox.")
    counts = {field.name for field in dataclasses.fields(module) if _names_int(field.type)}
    free = []
    for path, leaf in jax.tree.leaves_with_path(module, lambda part: part is not module and _is_from("equinox", part)):
        if _is_from("equinox", leaf):
            free += _free_leaves(leaf)
        elif hasattr(leaf, "dtype"):
            free.append(bool(jnp.issubdtype(leaf.dtype, jnp.floating)))
        else:
            counted = type(leaf) is int and getattr(path[0], "name", None) in counts
            free.append(type(leaf) in (int, float) and not settings and not counted)
    return free


def _names_int(annotation: object) -> bool:
    """Such as ``int``, ``"int"`` or ``tuple[int, ...]``."""
    words = "".join(letter if letter.isalnum() else " " for letter in str(annotation)).split()
    return "int" in words and "float" not in words
