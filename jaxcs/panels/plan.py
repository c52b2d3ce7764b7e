"""A planned study, and the formulas for what a fit would give.

A *unit* is a person, or a sample if each is its own. Its offset turns its curve, so its waves are random. They have the
mean A φ₁ and a covariance A² C, which follows from φ_k = E exp(ikωξ) for k = 1 and 2. With G_u the information in a
unit's samples, less what its baseline takes, and G = Σ G_u, the naive waves have the covariance

    V = G⁻¹ + A² G⁻¹ (Σ_u G_u C G_u) G⁻¹

Its parts along and across the mean, over |φ₁|², give the standard errors. Under ``BySample`` each unit has its own C,
and the errors are those of the regression on each sample's own φ₁.

The noncentrality is μ' V⁻¹ μ for the mean μ, on the degrees of freedom of the fit's test: 2 and n - 2 for n people who
share a schedule. For independent samples it is that of equal noise, with the offsets' mean variance added, on 2 and
samples - 3.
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
from jaxcs.model.random_intercept import less_baselines, shrinkage
from jaxcs.model.regression import fewest_people
from jaxcs.offsets.empirical import PERTURBATION
from jaxcs.panels.options import Options
from jaxcs.stencil.quadrature import FEWEST_POINTS, Quadrature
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
        basis = self._basis.T
        return (
            less_baselines(by_person(basis[:, :, None] * basis[:, None], self.unit).T, self._ratio)
            / self.noise.within**2
        )

    @property
    def _ratio(self) -> float:
        return (self.noise.baseline / self.noise.within) ** 2

    @functools.cached_property
    def _basis(self) -> np.ndarray:
        return self.options.model.curve_basis(self.time).T

    def _weighed(self, matrix: np.ndarray) -> np.ndarray:
        """The matrix times the inverse of the samples' covariance, without error in time."""
        totals = by_person(matrix.T, self.unit).T
        return (matrix - (shrinkage(totals[0], self._ratio) * totals)[:, self.unit]) / self.noise.within**2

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
        waves, own = self.options.waves, self.options.each or self.options
        gain = own.gains(1)[..., 1]
        matrix = waves.turned(self._basis, np.array([gain.imag, gain.real]))
        _, covariance = self._moments(matrix, amplitudes)
        along, across = (
            np.einsum("pa,gpab,pb->g", way, covariance, way) / len(way) / copies
            for way in (waves.basis(self.peaks), waves.slope(waves.basis(self.peaks)))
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

        waves, (mean, covariance) = self.options.waves, self._moments(self._basis, amplitudes)
        if not self.of_people:  # the F test takes the noise to be the same at all times
            curves, weights = self._curves
            misfit = weights @ (curves - (mean @ self._basis[waves.rows])[:, None]) ** 2
            added = misfit @ self.grams[0, 0, self.unit] / len(self.time)
            covariance = self.inverse[waves.rows, waves.rows] * (1 + np.outer(amplitudes**2, added))[..., None, None]
        distance = amplitudes[:, None] ** 2 * np.einsum("pa,gpab,pb->gp", mean, invert(covariance)[0], mean)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # far out in the tail, it gives NaN
            missed = stats.ncf.cdf(self.critical(copies), waves.count, self.df(copies), copies * distance)
        return 1 - np.nan_to_num(missed).mean(axis=1)

    @functools.cached_property
    def _curves(self) -> tuple[np.ndarray, np.ndarray]:
        """The true curves at an amplitude of 1, as peaks × shifts × samples, and the weight of each shift.

        Products of waves hold no multiple above 2, so the Berkson stencil of five shifts is exact. Samples with SDs of
        their own are shifted by these times one standard normal.
        """
        if each := self.options.each:
            shifts, weights, _ = Quadrature.of_normals(each.filter.offset, FEWEST_POINTS)
            shifts = shifts.T * TURN / self.options.period
        else:
            gains = self.options.gains(2 if self.options.corrects else 0)
            shifts = even_angles(2 * len(gains) - 1)[:, None]
            weights = stencil_weights(gains, shifts[:, 0])
        return np.cos(self.options.model.angles(self.time) + shifts - self.peaks[:, None, None]), np.asarray(weights)

    def _moments(self, matrix: np.ndarray, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For one copy's regression on this matrix: its waves' mean by peak, and their V by amplitude and peak.

        V = G⁻¹ + A² Σ C_u, where C_u is the covariance over offsets of a unit's part in the estimate.
        """
        rows, weighed, (curves, weights) = self.options.waves.rows, self._weighed(matrix), self._curves
        inverse = invert(weighed @ matrix.T)[0]
        parts = by_person(np.einsum("an,pqn->npqa", inverse[rows] @ weighed, curves), self.unit)
        mean = weights @ parts
        centred = parts - mean[:, :, None]
        added = np.einsum("q,upqa,upqb->pab", weights, centred, centred)
        return mean.sum(axis=0), inverse[rows, rows] + amplitudes[:, None, None, None] ** 2 * added
