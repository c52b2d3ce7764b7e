"""The start values and data of ``solve``, and which of their axes run over genes and samples."""

import dataclasses
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.tree_util import PyTreeDef
from numpy.typing import ArrayLike

from jaxcs.core.people import Draws, People
from jaxcs.offsets import BySample
from jaxcs.support.arrays import Array, PyTree, has_random_key, is_traced, namespace
from jaxcs.support.messages import warn
from jaxcs.support.moments import as_floats, is_duration


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ByGene:
    """Marks start values or an argument of ``solve`` as having a first axis over genes. It may hold any pytree."""

    values: PyTree


def without_marks(tree: PyTree) -> PyTree:
    def is_marked(part: PyTree) -> bool:
        return isinstance(part, ByGene)

    return jax.tree.map(lambda part: part.values if is_marked(part) else part, tree, is_leaf=is_marked)


class _Axes(NamedTuple):
    gene: bool
    sample: bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Inputs:
    """The leaves of (theta0, x, y, args)."""

    leaves: list[Array]
    people: People | None
    structure: PyTreeDef = field(metadata={"static": True})
    axes: tuple[_Axes, ...] = field(metadata={"static": True})
    draws: People | None = None  # of the offset, if some people are several

    @classmethod
    def of(
        cls, theta0: PyTree, x: ArrayLike, y: ArrayLike, args: tuple[PyTree, ...], subject: ArrayLike | None
    ) -> "Inputs":
        if not isinstance(args, tuple | list):
            raise TypeError("args must be a tuple, as in args=(covariate,).")
        _check_same_order(theta0, x, y, args, subject)
        theta0, x, y, args = jax.tree.map(_whole, (theta0, x, y, args))
        x, y = _floats(x), _floats(y)
        if y.ndim not in (1, 2) or y.size == 0 or x.shape not in (y.shape, y.shape[-1:]):
            raise ValueError(
                f"y must be (samples,) or (genes, samples), with x to match; got x {x.shape} and y {y.shape}."
            )
        theta0, start_axes = _unmarked(jax.tree.map(_floats, theta0), y.shape, is_data=False)
        data, data_axes = _unmarked((x, y, jax.tree.map(_array, tuple(args))), y.shape, is_data=True)
        leaves, structure = jax.tree.flatten((theta0, *data))
        people = None if subject is None else People.of(person_codes(subject, y.shape[-1]))
        return cls(leaves, people, structure, (*start_axes, *data_axes))

    def unpacked(self) -> tuple[PyTree, jax.Array, jax.Array, tuple[PyTree, ...]]:
        return jax.tree.unflatten(self.structure, self.leaves)

    def with_data(self, x: Array, y: Array) -> "Inputs":
        """With other times and values, in the same shapes."""
        theta0, _, _, args = self.unpacked()
        return dataclasses.replace(self, leaves=jax.tree.leaves((theta0, x, y, args)))

    @property
    def covariates(self) -> list[Array]:
        """The numbers in args that go by sample."""
        by_sample = [leaf for leaf, axes in zip(self.leaves, self.axes, strict=True) if axes.sample]
        return [leaf for leaf in by_sample[2:] if not has_random_key(leaf)]

    def less_offsets(self, mean: Array, sd: Array) -> "Inputs":
        """With each sample's own mean offset taken off its time."""
        _, x, y, _ = self.unpacked()
        if mean.shape != x.shape[-1:]:
            raise ValueError(f"BySample has {len(mean)} values for {x.shape[-1]} samples. Give one for each.")
        draws = None if self.people is None or is_traced(sd) else Draws.of(self.people.of_sample, np.asarray(sd))
        moved = self.with_data(x - mean.reshape((1,) * (x.ndim - 1) + (-1,)), y)
        return dataclasses.replace(moved, draws=draws and draws.of_samples)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of y."""
        return self.unpacked()[2].shape

    def genes(self, index: Array | int) -> "Inputs":
        """The inputs of one gene, or of several."""
        leaves = [leaf[index] if axes.gene else leaf for leaf, axes in zip(self.leaves, self.axes, strict=True)]
        axes = self.axes if np.ndim(index) else tuple(axes._replace(gene=False) for axes in self.axes)
        return dataclasses.replace(self, leaves=leaves, axes=axes)

    def shared_on_device(self) -> "Inputs":
        """With what all genes share sent once, and not with each batch."""
        pairs = zip(self.leaves, self.axes, strict=True)
        return dataclasses.replace(self, leaves=[leaf if axes.gene else jax.device_put(leaf) for leaf, axes in pairs])

    def sample(self, index: Array | int) -> tuple[PyTree, jax.Array, jax.Array, tuple[PyTree, ...]]:
        """One sample of one gene's inputs."""
        leaves = [leaf[index] if axes.sample else leaf for leaf, axes in zip(self.leaves, self.axes, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)

    def examples(self, count: int) -> tuple[PyTree, PyTree]:
        """A start value, and (x, y, args) for a few samples of one gene that span its values."""
        _, x, y, _ = self.unpacked()
        if is_traced((x, y)):
            gene, samples = self.genes(0), [0]
        else:
            present = np.atleast_2d(np.isfinite(np.asarray(x) + np.asarray(y)))
            row = int(present.any(axis=1).argmax())
            gene = self.genes(row)
            ranked = np.argsort(np.where(present[row], np.atleast_2d(y)[row], np.inf))
            samples = ranked[np.linspace(0, max(present[row].sum() - 1, 0), count).astype(int)].tolist()
        picked = [gene.sample(sample)[1:] for sample in samples]
        return gene.unpacked()[0], jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *picked)


def _whole(leaf: ArrayLike) -> ArrayLike:
    """Genes and samples are picked by position, which an array that is split over an explicit mesh does not allow."""
    if is_traced(leaf) and any(jax.typeof(leaf).sharding.spec):
        return jax.sharding.reshard(leaf, jax.sharding.PartitionSpec())
    return leaf


def _array(leaf: ArrayLike) -> Array:
    """A copy, as from ``_floats``, since a Solution computes from it later."""
    return as_floats(leaf) if np.ma.is_masked(leaf) or is_duration(leaf) else namespace(leaf).array(leaf)


def _floats(leaf: ArrayLike) -> Array:
    return jnp.asarray(leaf, dtype=float) if is_traced(leaf) else as_floats(leaf)


def _unmarked(tree: PyTree, shape: tuple[int, ...], is_data: bool) -> tuple[PyTree, list[_Axes]]:
    """The tree without its ByGene marks, and the axes of each leaf. ``shape`` is y's."""
    axes = []
    for part in jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, ByGene)):
        for leaf in jax.tree.leaves(part):
            if isinstance(part, ByGene) and (len(shape) != 2 or leaf.shape[:1] != shape[:1]):
                raise ValueError(
                    f"ByGene takes arrays whose first axis runs over the genes of y, which is {shape}, but one has "
                    f"the shape {leaf.shape}."
                )
            by_gene = isinstance(part, ByGene) or (is_data and len(shape) == 2 and leaf.shape == shape)
            axes.append(_Axes(by_gene, is_data and leaf.shape[by_gene:][:1] == shape[-1:]))
    return without_marks(tree), axes


def _check_same_order(theta0: PyTree, x: ArrayLike, y: ArrayLike, args: PyTree, subject: ArrayLike | None) -> None:
    """solve matches by position, so labels that say otherwise are most likely a mistake."""
    if not isinstance(y, pd.DataFrame | pd.Series):
        return
    genes, samples = (y.index, y.columns) if isinstance(y, pd.DataFrame) else (None, y.index)
    advice = "has the labels of y in another order. solve matches by position: reorder it."
    if _is_reordered(subject, samples):
        raise ValueError(f"subject {advice}")
    for name, tree in {"theta0": theta0, "x": x, "An entry of args": args}.items():
        for part in jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, ByGene)):
            if isinstance(part, ByGene):
                if any(_is_reordered(leaf, genes, samples) for leaf in jax.tree.leaves(part)):
                    raise ValueError(f"A value in ByGene {advice}")
            elif _is_reordered(part, samples) or (np.ndim(part) == 2 and _is_reordered(part, genes, samples)):
                warn(f"{name} {advice}")  # no error, since row numbers from a sorted table may mean nothing


def check_offset_order(offset: BySample, y: ArrayLike) -> None:
    samples = y.axes[-1] if isinstance(y, pd.DataFrame | pd.Series) else None
    if _is_reordered(offset.mean, samples) or _is_reordered(offset.sd, samples):
        raise ValueError("BySample has the labels of y in another order. solve matches by position: reorder it.")


def _is_reordered(values: object, *labels: pd.Index | None) -> bool:
    """Whether an axis of a Series or DataFrame holds the labels that are given for it, in another order."""
    axes = values.axes if isinstance(values, pd.DataFrame | pd.Series) else []
    pairs = zip(axes, labels, strict=False)
    return any(wanted is not None and not have.equals(wanted) and set(have) == set(wanted) for have, wanted in pairs)


def person_codes(subject: ArrayLike, samples: int) -> np.ndarray:
    if is_traced(subject):
        raise TypeError("subject sets the shapes of sums, so it cannot be traced. Close over it, as a NumPy array.")
    labels = np.asarray(subject.tolist() if isinstance(subject, np.ma.MaskedArray) else subject, dtype=object)
    if labels.shape != (samples,):
        raise ValueError(
            f"subject must hold one label for each of the {samples} samples, but its shape is {labels.shape}."
        )
    if ((codes := pd.factorize(labels)[0]) < 0).any():
        raise ValueError(
            f"Sample {codes.argmin()} has no subject. Give each one, a new one if it is a person's only sample."
        )
    return codes
