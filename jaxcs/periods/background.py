"""What a gene holds besides a rhythm: a mean, covariates, and a random baseline for each person.

Arrays are genes × samples, or one row where all genes agree. Each person's samples stand together.
"""

from typing import NamedTuple

import numpy as np

from jaxcs.model.random_intercept import shrinkage, whitening
from jaxcs.support.arrays import orthonormal_rows


class Units(NamedTuple):
    """People, or samples if each is its own."""

    sizes: np.ndarray

    @property
    def are_people(self) -> bool:
        return bool(self.sizes.max() > 1)

    @property
    def starts(self) -> np.ndarray:
        return self.sizes.cumsum() - self.sizes

    def totals(self, rows: np.ndarray) -> np.ndarray:
        return np.add.reduceat(rows, self.starts, axis=-1) if self.are_people else rows

    def projections(self, rows: np.ndarray, waves: np.ndarray) -> np.ndarray:
        """``project`` for each person: people × rows × frequencies."""
        parts = map(slice, self.starts, self.sizes.cumsum())
        return np.stack([project(rows[:, part], waves[part]) for part in parts])


def project(rows: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """``rows @ waves``, without making the real rows complex."""
    return (rows @ waves.view(float)).view(complex)


def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.vecdot(left, right)[..., None]


class Background:
    """``ratio`` is the baselines' variance over the noise's, for each gene."""

    def __init__(self, covariates: np.ndarray, present: np.ndarray, units: Units, ratio: np.ndarray | None) -> None:
        self.present, self.units, self.visits = present, units, units.totals(present)
        self.count, self.people = (one.sum(axis=1, keepdims=True) for one in (present, self.visits > 0))
        self.shrinkage = None if ratio is None else shrinkage(self.visits, ratio)
        self._taken = None if ratio is None else whitening(self.visits, ratio) / self.visits.clip(1)
        self.span = orthonormal_rows(self.whitened(covariates[:, None]).swapaxes(0, 1)).swapaxes(0, 1)
        self.rank = (self.span**2).sum(axis=(0, 2)).round()[:, None]

    def whitened(self, rows: np.ndarray) -> np.ndarray:
        """With so much of each person's total taken off that their samples are independent. Missing ones are 0."""
        rows = rows if self._taken is None and self.present.all() else rows * self.present
        if self._taken is None:
            return rows
        return rows - (self._taken * self.units.totals(rows)).repeat(self.units.sizes, axis=-1) * self.present

    def removed_from(self, rows: np.ndarray) -> np.ndarray:
        """Whitened, and less all that the covariates explain."""
        rows = self.whitened(rows)
        if self.span.shape[1] == 1:
            flat = rows.reshape(-1, rows.shape[-1])
            return rows - np.dot(flat @ self.span[:, 0].T, self.span[:, 0]).reshape(rows.shape)
        return rows - np.einsum("...kg,kgn->...gn", np.vecdot(self.span, rows[..., None, :, :]), self.span)
