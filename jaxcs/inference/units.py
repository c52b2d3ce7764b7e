"""What a study's design says of any contrast of its coefficients, for a gene that has every value."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcs.core.linalg import gram
from jaxcs.inference import small_sample
from jaxcs.inference.sandwich import capped
from jaxcs.model.design import Design
from jaxcs.model.random_intercept import TYPICAL_RATIO, less_baselines
from jaxcs.support.arrays import by_person

_WHOLLY_FITTED, _NOTABLE_SHARE = 0.95, 0.25  # a leverage, and a share of one coefficient's information


class Support(NamedTuple):
    """How the units bear a contrast, beside how they bear all the waves, for which each gene has its own figures."""

    df: float  # as a multiple of the waves'
    size_df: float  # the same; see small_sample.py
    bias: float  # of a sandwich that took the waves' leverage
    unseen: bool  # whether much of it rests on people who alone fix a coefficient, and so show no error


@dataclass(frozen=True)
class Units:
    """Contrasts are rows over the coefficients as the user sees them."""

    design: Design

    @functools.cached_property
    def _grams(self) -> np.ndarray:
        """Each person's, less their baseline."""
        assert self.design.people is not None
        rows, weights = np.asarray(self.design.matrix).T, np.asarray(self.design.weights)
        grams = by_person(weights[:, None, None] * rows[:, :, None] * rows[:, None], self.design.people.of_sample)
        return less_baselines(grams.transpose(1, 2, 0), TYPICAL_RATIO)

    @functools.cached_property
    def _inverse(self) -> np.ndarray:
        """(X'WX)⁻¹, with no baselines."""
        return np.linalg.inv(gram(np.asarray(self.design.matrix), np.asarray(self.design.weights)))

    @functools.cached_property
    def _of_waves(self) -> small_sample.SmallSample[np.ndarray]:
        return self._small_sample(np.eye(self.design.size)[self.design.waves.rows])

    def _inside(self, contrast: np.ndarray) -> np.ndarray:
        return contrast @ np.asarray(self.design.to_user)[: contrast.shape[1]]

    def whitened(self, contrast: np.ndarray) -> np.ndarray:
        """As few rows as state the same hypothesis. Their least squares estimates have the covariance I."""
        contrast = contrast[contrast.any(axis=1)]
        covariance = (inside := self._inside(contrast)) @ self._inverse @ inside.T
        sd = np.sqrt(np.diag(covariance))
        sizes, directions = np.linalg.eigh(covariance / sd / sd[:, None])
        return (directions[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])).T @ (contrast / sd[:, None])

    def support(self, contrast: np.ndarray) -> Support:
        own, waves = self._small_sample(self._inside(self.whitened(contrast))), self._of_waves
        bias = own.share @ ((1 - capped(own.leverage)) / (1 - capped(waves.leverage))) / own.share.sum()
        unseen = self.design.people is not None and own.share[own.leverage > _WHOLLY_FITTED].sum() > _NOTABLE_SHARE
        return Support(float(own.df / waves.df), float(own.size_df / waves.df), float(bias), bool(unseen))

    def _small_sample(self, contrast: np.ndarray) -> small_sample.SmallSample[np.ndarray]:
        """Recast the model so that its first few coefficients span the contrast."""
        rows, recast = slice(len(contrast)), np.linalg.svd(contrast)[2]
        if self.design.people:
            grams = np.einsum("ab,bcu,dc->adu", recast, self._grams, recast, optimize=True)
            return small_sample.of_people(grams, np.linalg.inv(grams.sum(axis=-1)), rows)
        matrix, weights = recast @ np.asarray(self.design.matrix), np.asarray(self.design.weights)
        inverse = np.linalg.inv(gram(matrix, weights))
        return small_sample.of_samples(matrix, weights, inverse, np.linalg.inv(inverse[rows, rows]), rows)
