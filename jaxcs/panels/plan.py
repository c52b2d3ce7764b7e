"""A planned study, and the formulas for what a fit would give. docs/planning.md writes them out.

A *unit* is a person, or a sample if each is its own. Its offset turns its curve, so its waves are random.
"""

import functools
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcs.core.linalg import invert
from jaxcs.inference import small_sample
from jaxcs.inference.features import TURN
from jaxcs.inference.no_rhythm import hotelling
from jaxcs.model.random_intercept import less_baselines
from jaxcs.model.regression import fewest_people
from jaxcs.offsets.empirical import PERTURBATION
from jaxcs.panels.options import Options
from jaxcs.stencil.shifts import even_angles, stencil_weights
from jaxcs.support.arrays import by_person


class Noise(NamedTuple):
    """The standard deviations of one sample's noise, and of people's baselines."""

    within: float
    baseline: float


@dataclass(frozen=True)
class PlannedStudy:
    """One copy of a study. Methods take the number of copies, and give a number for each amplitude."""

    options: Options  # of its fit: squared loss, one harmonic and Berkson error
    time: np.ndarray
    unit: np.ndarray  # codes from 0
    noise: Noise
    peaks: np.ndarray  # angles, to average over
    alpha: float

    @functools.cached_property
    def grams(self) -> np.ndarray:
        """Each unit's information G_u = Σ x x' / σ², less what its baseline takes, as curve × curve × units."""
        basis, ratio = self.options.model.curve_basis(self.time), (self.noise.baseline / self.noise.within) ** 2
        return less_baselines(by_person(basis[:, :, None] * basis[:, None], self.unit).T, ratio) / self.noise.within**2

    @functools.cached_property
    def inverse(self) -> np.ndarray:
        return invert(self.grams.sum(axis=-1))[0]

    @functools.cached_property
    def gain(self) -> complex:
        """The factor E exp(-iωξ) by which offsets shrink and turn the mean rhythm."""
        return complex(self.options.gains(1)[1])

    @property
    def units(self) -> int:
        return self.grams.shape[-1]

    @property
    def of_people(self) -> bool:
        return self.units < len(self.time)

    @property
    def fewest_copies(self) -> int:
        return -(-fewest_people(self.options.waves) // self.units)

    def small_sample(self, copies: int) -> small_sample.SmallSample[np.ndarray]:
        """The leverage, effective units and degrees of freedom that a fit would give the waves."""
        return small_sample.of_people(self.grams, self.inverse, self.options.waves.rows, copies)

    def df(self, copies: int) -> float:
        """The denominator's degrees of freedom in the F test, or in Hotelling's over people."""
        if not self.of_people:
            return self.units * copies - len(self.inverse)
        _, df = hotelling(np.zeros(()), self.options.waves.count, self.small_sample(copies).df)
        return max(float(df), 1.0)

    def critical(self, copies: int) -> float:
        """The F, on 2 and ``df`` degrees of freedom, whose p-value is alpha."""
        df = self.df(copies)
        return float(df / 2 * np.expm1(-2 / df * np.log(self.alpha)))

    def standard_errors(self, amplitudes: np.ndarray, copies: int) -> tuple[np.ndarray, np.ndarray]:
        """The standard errors of the corrected amplitude and peak time, by the delta method."""
        covariance, (mean, _) = self._covariance(amplitudes) / copies, self._wave_moments
        along, across = (
            np.einsum("pa,gpab,pb->g", way, covariance, way) / len(way) / abs(self.gain) ** 4
            for way in (mean, self.options.waves.slope(mean))
        )
        # An offset that was measured on some people adds their error.
        others = self.options.perturbed_offsets
        errors = np.array([self.options.gains(1, other)[1] / self.gain - 1 for other in others]) / PERTURBATION
        with np.errstate(divide="ignore"):
            peak_se = np.sqrt(across / amplitudes**2 + (errors.imag**2).sum()) * self.options.period / TURN
        return np.sqrt(along + amplitudes**2 * (errors.real**2).sum()), peak_se

    def noncentral_power(self, amplitudes: np.ndarray, copies: int) -> np.ndarray:
        """The power of an F whose noncentrality is μ' V⁻¹ μ, for naive waves with the mean μ and the covariance V.

        It is exact if offsets have no spread, and samples are independent or people share a schedule.
        """
        from scipy import stats  # slow to import, but special.ncfdtr has only five digits before SciPy 1.15

        waves, covariance, (mean, of_offsets) = self.options.waves, self._covariance(amplitudes), self._wave_moments
        if not self.of_people:  # the F test takes the noise to be the same at all times
            added = np.einsum("abu,pba->p", self.grams[waves.rows, waves.rows], of_offsets) / len(self.time)
            covariance = self.inverse[waves.rows, waves.rows] * (1 + np.outer(amplitudes**2, added))[..., None, None]
        distance = amplitudes[:, None] ** 2 * np.einsum("pa,gpab,pb->gp", mean, invert(covariance)[0], mean)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # far out in the tail, it gives NaN
            missed = stats.ncf.cdf(self.critical(copies), waves.count, self.df(copies), copies * distance)
        return 1 - np.nan_to_num(missed).mean(axis=1)

    @functools.cached_property
    def _wave_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """For each peak, the mean and the covariance C over offsets of a unit's waves, at an amplitude of 1.

        Products of waves hold no multiple above 2, so the Berkson stencil of five shifts gives both exactly.
        """
        gains = self.options.gains(2 if self.options.corrects else 0)
        shifts = even_angles(2 * len(gains) - 1)
        weights, waves = stencil_weights(gains, shifts), self.options.waves.basis(self.peaks[:, None] - shifts)
        mean = weights @ waves
        centred = waves - mean[:, None]
        return mean, centred.mT * weights @ centred

    def _covariance(self, amplitudes: np.ndarray) -> np.ndarray:
        """One copy's V = G⁻¹ + A² G⁻¹ (Σ G_u C G_u) G⁻¹ for the naive waves, by amplitude and peak."""
        rows, (_, of_offsets) = self.options.waves.rows, self._wave_moments
        influence = (self.inverse @ self.grams.T)[:, rows, rows]
        added = np.einsum("abcd,pbd->pac", np.einsum("uab,ucd->abcd", influence, influence), of_offsets)
        return self.inverse[rows, rows] + amplitudes[:, None, None, None] ** 2 * added
