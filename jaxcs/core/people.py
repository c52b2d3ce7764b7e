"""Sums over each person's samples.

Samples are laid out in tiles of equal width, each within one person. Summing tiles vectorises, which a
scatter over samples does not, and the padding is at most the number of samples.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core.compiling import stored
from jaxcs.support.arrays import A, by_person, namespace
from jaxcs.support.messages import counted, warn

_FEW, _UNROLLED = 8, 12


class People(NamedTuple):
    slots: np.ndarray  # width × tiles: positions of samples
    filled: np.ndarray  # 0 in the padding
    owner: np.ndarray | None  # of each tile; None if each person has one tile
    labels: np.ndarray  # the person behind each total
    of_sample: np.ndarray  # the place of each sample's person among those

    @classmethod
    def of(cls, subject: np.ndarray) -> "People | None":
        """Lay out the samples by person. It gives None if nobody has two samples, since samples are then the units."""
        return None if len(np.unique(subject)) == len(subject) else cls.even_if_lone(subject)

    @classmethod
    def even_if_lone(cls, subject: np.ndarray) -> "People":
        labels, person, visits = np.unique(subject, return_inverse=True, return_counts=True)
        even = visits.max() * len(visits) <= 2 * len(subject)
        width = visits.max() if even else -(-len(subject) // len(visits))
        tiles = -(-visits // width)
        order = np.argsort(person, kind="stable")
        visit = np.arange(len(subject)) - np.repeat(visits.cumsum() - visits, visits)
        place = np.repeat((tiles.cumsum() - tiles) * width, visits) + visit
        slots, filled = np.zeros(tiles.sum() * width, np.int32), np.zeros(tiles.sum() * width)
        slots[place], filled[place] = order, 1.0
        owner = None if even else np.repeat(np.arange(len(visits)), tiles)
        return cls(slots.reshape(-1, width).T, filled.reshape(-1, width).T, owner, labels, person.astype(np.int32))

    def totals(self, rows: A, weights: A | None = None) -> A:
        """Sum ``rows * weights`` over each person, along the last axis."""
        tiled = self._tiled(rows) * (self.filled if weights is None else self._tiled(weights) * self.filled)
        if len(self.slots) > _UNROLLED:
            return self._over_tiles(tiled.sum(axis=-2))
        # Written out, the sum joins the gather in one loop.
        return self._over_tiles(stored(functools.reduce(operator.add, namespace(tiled).unstack(tiled, axis=-2))))

    def crossed(self, left: A, right: A) -> A:
        """Each person's Σ a b' over the columns of two matrices, by a matrix product for each tile."""
        tiles = self._tiled(left) * self.filled, self._tiled(right)
        return self._over_tiles(namespace(tiles).einsum("awt,bwt->abt", *tiles))

    def _over_tiles(self, sums: A) -> A:
        if self.owner is None:
            return sums
        if isinstance(sums, np.ndarray):
            return by_person(sums.T, self.owner).T
        empty = jnp.zeros((*sums.shape[:-1], len(self.labels)), sums.dtype)
        return empty.at[..., self.owner].add(sums, indices_are_sorted=True)

    def means(self, rows: A) -> A:
        return self.totals(rows) / self.totals(namespace(rows).ones(rows.shape[-1], rows.dtype))

    def spread(self, by_person: jax.Array) -> jax.Array:
        """Each sample gets its person's value."""
        return by_person.at[self.of_sample].get(mode="promise_in_bounds")

    def _tiled(self, rows: A) -> A:
        if isinstance(rows, np.ndarray):
            return rows[..., self.slots]
        return stored(rows).at[..., self.slots].get(mode="promise_in_bounds")


class Draws(NamedTuple):
    """A *draw* is those of a person's samples that share one departure from their mean offsets: those with one SD.

    Nothing says how a person's draws go together. So what is corrected as a whole is a draw, with a baseline of its
    own, and only the sandwich sums over the person.
    """

    of_samples: People
    by_person: People  # it sums over draws

    @classmethod
    def of(cls, subject: np.ndarray, sd: np.ndarray) -> "Draws | None":
        """None if each person is one draw."""
        draws, draw = np.unique([subject, sd], axis=1, return_inverse=True)
        by_person = People.of(draws[0])
        return by_person and cls(People.even_if_lone(draw.ravel()), by_person)


def warn_if_few(people: int) -> None:
    if people < _FEW:
        few = counted(people, "person", "people")
        warn(f"With only {few}, tests over people have little power and intervals are wide.")
