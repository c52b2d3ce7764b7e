"""Sums over each person's samples.

Samples are laid out in tiles of equal width, each within one person. Summing tiles vectorises, which a
scatter over samples does not, and the padding is at most the number of samples.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.support.messages import counted, warn

_FEW = 8


class People(NamedTuple):
    slots: np.ndarray  # width × tiles: positions of samples
    filled: np.ndarray  # 0 in the padding
    owner: np.ndarray | None  # of each tile; None if each person has one tile
    labels: np.ndarray  # the person behind each total
    of_sample: np.ndarray  # the place of each sample's person among those

    @classmethod
    def of(cls, subject: np.ndarray) -> "People | None":
        """Lay out the samples by person. It gives None if nobody has two samples, since samples are then the units."""
        labels, person, visits = np.unique(subject, return_inverse=True, return_counts=True)
        if len(labels) == len(subject):
            return None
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

    def totals(self, rows: jax.Array, weights: jax.Array | None = None) -> jax.Array:
        """Sum ``rows * weights`` over each person, along the last axis."""
        tiled = self._tiled(rows) * self.filled
        sums = (tiled if weights is None else tiled * self._tiled(weights)).sum(axis=-2)
        if self.owner is None:
            return sums
        empty = jnp.zeros((*sums.shape[:-1], len(self.labels)), sums.dtype)
        return empty.at[..., self.owner].add(sums, indices_are_sorted=True)

    def spread(self, by_person: jax.Array) -> jax.Array:
        """Each sample gets its person's value."""
        return by_person.at[self.of_sample].get(mode="promise_in_bounds")

    def _tiled(self, rows: jax.Array) -> jax.Array:
        return rows.at[..., self.slots].get(mode="promise_in_bounds")


def warn_if_few(people: int) -> None:
    if people < _FEW:
        few = counted(people, "person", "people")
        warn(f"With only {few}, tests over people have little power and intervals are wide.")
