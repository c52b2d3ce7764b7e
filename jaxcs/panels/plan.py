"""A planned study, and the formulas for what a fit would give. docs/formulas.md writes them out.

A *unit* is a person, or a sample if each is its own. Its offset turns its curve, so its waves are random.
"""

import functools
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcs.inference.features import TURN
from jaxcs.model.regression import fewest_people
from jaxcs.offsets.empirical import PERTURBATION
from jaxcs.offsets.estimated import perturbed_copies
from jaxcs.panels.options import Options
from jaxcs.support.arrays import by_person


class Noise(NamedTuple):
    """Standard deviations."""

    within: float
    baseline: float


@dataclass(frozen=True)
class Plan:
    """One copy of a study. Methods take the number of copies, and give a number for each amplitude."""

    options: Options  # of its fit: squared loss, one harmonic and Berkson error
    time: np.ndarray
    unit: np.ndarray  # codes from 0
    noise: Noise
    peaks: np.ndarray  # angles, to average over
    alpha: float

    @functools.cached_property
    def grams(self) -> np.ndarray:
        """Units × curve × curve: the information in a unit's samples, less what its baseline takes."""
        basis, ratio = self.options.model.curve_basis(self.time), (self.noise.baseline / self.noise.within) ** 2
        grams = by_person(basis[:, :, None] * basis[:, None], self.unit)
        return (grams - grams[:, :, :1] * grams[:, :1] * ratio / (1 + grams[:, :1, :1] * ratio)) / self.noise.within**2

    @functools.cached_property
    def inverse(self) -> np.ndarray:
        return np.linalg.inv(self.grams.sum(axis=0))

    @functools.cached_property
    def kept(self) -> np.ndarray:
        """E exp(ikωξ), for k = 0, 1, 2."""
        return self.options.gains(2).conj()

    @property
    def of_people(self) -> bool:
        return len(self.grams) < len(self.time)

    @functools.cached_property
    def effective_units(self) -> float:
        """So many equal people would give a sandwich as steady. It is few if a few hold most of the information."""
        to_waves = self.inverse[1:]
        shares = np.linalg.solve(self.inverse[1:, 1:], to_waves) @ self.grams @ to_waves.T
        return 6 / float((np.einsum("uab,uba->u", shares, shares) + np.einsum("uaa->u", shares) ** 2).sum())

    @property
    def fewest_copies(self) -> int:
        return -(-fewest_people(self.options.waves) // len(self.grams))

    def df(self, copies: int) -> float:
        """Of the F test, or of Hotelling's over people."""
        return max(self.effective_units * copies - 2, 1) if self.of_people else len(self.grams) * copies - 3

    def critical(self, copies: int) -> float:
        return float(self.df(copies) / 2 * np.expm1(-2 / self.df(copies) * np.log(self.alpha)))

    def standard_errors(self, amplitudes: np.ndarray, copies: int) -> tuple[np.ndarray, np.ndarray]:
        """Of the corrected amplitude and peak time, by the delta method."""
        covariance, once = self._covariance(amplitudes) / copies, self.kept[1]
        along, across = (
            np.einsum("pa,gpab,pb->g", way, covariance, way) / len(way) / abs(once) ** 4
            for way in (self._waves(once), self._waves(1j * once))
        )
        # An offset that was measured on some people adds their error.
        others = perturbed_copies(self.options.offset, self.options.period, 1)
        errors = np.array([self.options.gains(1, other)[1].conj() / once - 1 for other in others]) / PERTURBATION
        with np.errstate(divide="ignore"):
            peak_se = np.sqrt(across / amplitudes**2 + (errors.imag**2).sum()) * self.options.period / TURN
        return np.sqrt(along + amplitudes**2 * (errors.real**2).sum()), peak_se

    def noncentral_power(self, amplitudes: np.ndarray, copies: int) -> np.ndarray:
        """Exact if offsets have no spread, and samples are independent or people share a schedule."""
        from scipy import stats  # slow to import, but special.ncfdtr has only five digits before SciPy 1.15

        covariance, mean = self._covariance(amplitudes), self._waves(self.kept[1])
        if not self.of_people:  # the F test takes the noise to be the same at all times
            scatter = np.einsum("uab,pba->p", self.grams[:, 1:, 1:], self._turning()) / len(self.time)
            covariance = self.inverse[1:, 1:] * (1 + np.outer(amplitudes**2, scatter))[..., None, None]
        shift = copies * amplitudes[:, None] ** 2 * np.einsum("pa,gpab,pb->gp", mean, np.linalg.inv(covariance), mean)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # far out in the tail, it gives NaN
            missed = stats.ncf.cdf(self.critical(copies), 2, self.df(copies), shift)
        return 1 - np.nan_to_num(missed).mean(axis=1)

    def _waves(self, gain: complex) -> np.ndarray:
        """Peaks × (sin, cos), for an amplitude of 1."""
        waves = gain * np.exp(1j * self.peaks)
        return np.column_stack([waves.imag, waves.real])

    def _turning(self) -> np.ndarray:
        """Peaks × waves × waves: their covariance over offsets, for an amplitude of 1."""
        _, once, twice = self.kept
        square = np.exp(2j * self.peaks) * (twice - once**2)
        uneven = np.array([[-square.real, square.imag], [square.imag, square.real]]).T
        return ((1 - abs(once) ** 2) * np.eye(2) + uneven) / 2

    def _covariance(self, amplitudes: np.ndarray) -> np.ndarray:
        """Amplitudes × peaks × waves × waves: of the uncorrected estimate from one copy."""
        moves = (self.inverse @ self.grams)[:, 1:, 1:]
        of_offsets = np.einsum("abcd,pbd->pac", np.einsum("uab,ucd->abcd", moves, moves), self._turning())
        return self.inverse[1:, 1:] + amplitudes[:, None, None, None] ** 2 * of_offsets
