"""How much of each gene a wave explains, at each frequency, and the test that allows for the search.

A wave is exp(iωt), and the curve with the coefficient θ is the real part of conj(θ) × wave.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcs.periods.background import Background, project

_ROUNDING = 1e-10


class Gram(NamedTuple):
    """The sums of |wave|² and of wave², which hold the products of cos and sin."""

    size: np.ndarray
    square: np.ndarray

    def less(self, other: "Gram") -> "Gram":
        return Gram(self.size - other.size, self.square - other.square)

    @classmethod
    def of(cls, waves: np.ndarray) -> "Gram":
        """Summed along the first axis."""
        return cls(np.einsum("u...,u...->...", waves, waves.conj()).real, np.einsum("u...,u...->...", waves, waves))

    @property
    def roundness(self) -> np.ndarray:
        """The smaller eigenvalue over the larger: 1 on an even design, and 0 if sin cannot be told from cos."""
        return (self.size - abs(self.square)) / (abs(self.size) + abs(self.square))

    def _inverse(self) -> tuple[np.ndarray, np.ndarray]:
        determinant = self.size**2 - abs(self.square) ** 2
        scale = np.where((self.roundness > _ROUNDING) & (self.size > 0), 2 / determinant, 0.0)
        return scale * self.size, scale * self.square

    def coefficient(self, sums: np.ndarray) -> np.ndarray:
        """From the sum of wave × value."""
        size, square = self._inverse()
        return size * sums - square * sums.conj()

    def explained(self, cos: np.ndarray, sin: np.ndarray) -> np.ndarray:
        """From the two parts of that sum."""
        size, square = self._inverse()
        return cos * ((size - square.real) * cos - 2 * square.imag * sin) + (size + square.real) * sin**2


class Products(NamedTuple):
    """A wave's Gram is that within people, who have one offset each, less the covariates' part, across people."""

    own: Gram
    shared: Gram

    def gram(self, once: np.ndarray | float = 1.0, twice: np.ndarray | float = 1.0) -> Gram:
        """Given E exp(iωξ) and E exp(2iωξ): corrected for classical error, and divided by the wave's own gain."""
        gram = Gram(self.own.size * np.abs(once) ** 2, self.own.square * once**2 / twice).less(self.shared)
        return gram._replace(size=np.where(abs(gram.size) > _ROUNDING * self.own.size, gram.size, 0.0))


class Periodogram(NamedTuple):
    """The regression of each gene on each wave, beside the background. Results are genes × frequencies."""

    background: Background
    residuals: np.ndarray  # genes × samples: what the background leaves
    sums: np.ndarray  # of wave × residual
    products: Products
    of_covariates: np.ndarray  # the waves' projections on the background's span

    @classmethod
    def of(cls, waves: np.ndarray, background: Background, values: np.ndarray) -> "Periodogram":
        """``waves`` is samples × frequencies."""
        present, residuals = background.present, background.removed_from(values)
        own = Gram(present.sum(axis=1, keepdims=True), project(present, waves**2))
        if background.shrinkage is not None:
            totals = background.units.projections(present, waves)
            own = own.less(Gram.of(totals * np.sqrt(background.shrinkage.T[..., None])))
        of_covariates = project(background.whitened(background.span), waves)
        sums = project(background.whitened(residuals), waves)
        return cls(background, residuals, sums, Products(own, Gram.of(of_covariates)), of_covariates)

    def explained(self, gram: Gram | None = None) -> np.ndarray:
        return (gram or self.products.gram()).explained(self.sums.real, self.sums.imag)

    def score_share(self, waves: np.ndarray) -> np.ndarray:
        """The share z = S' (Σ s_u s_u')⁻¹ S / people, where s_u is a person's score for the wave and S = Σ s_u.

        Scores are taken with no rhythm, so z lies in 0 to 1. On a shared schedule it is a function of Hotelling's T².
        """
        background, residuals, units = self.background, self.residuals, self.background.units
        of_covariates = units.totals(background.span * residuals).transpose(1, 2, 0) @ self.of_covariates.swapaxes(0, 1)
        scores = units.projections(background.whitened(residuals), waves) - of_covariates.swapaxes(0, 1)
        share = self.explained(Gram.of(scores)) / background.people
        return np.where(self.products.gram().roundness > _ROUNDING, share, 0.0)


def searched_p_value(left: np.ndarray, dimension: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The chance that noise in so many dimensions leaves only this share unexplained, at its best frequency.

    It adds the expected number of upcrossings to the chance at one frequency (Davies 1987, Baluev 2008). ``width``
    is the range of angular frequencies times the SD of the times.
    """
    left = left.clip(np.finfo(float).eps ** 2, 1.0)
    at_one = left ** (dimension / 2 - 1)
    crossings = width * special.poch((dimension - 1) / 2, 0.5) * np.sqrt((1 - left) / (np.pi * left)) * at_one
    return np.maximum(at_one * np.exp(-crossings) - np.expm1(-crossings), np.finfo(float).tiny)
