"""From the samples' readings to each person's *dial*, z = a (cos ξ, sin ξ), for an amplitude a and an offset ξ.

A person's readings are r = B z + e, where B turns the dial to each sample's recorded time. So each dial is a small
regression, of which B'B and B'r are kept.
"""

from typing import NamedTuple

import numpy as np

from jaxcs.clocks.layout import Layout
from jaxcs.clocks.reading import Readings
from jaxcs.core.linalg import invert
from jaxcs.support.arrays import by_person

_GENES_OF_THE_PRIOR = 20  # how far a person's own noise is drawn towards the typical
_WEAK_READING = 0.35  # a standard error, in radians
_DIAL_VARIANCE = 0.15  # about (1, 0), when a sample is judged by its person's other samples
_WAVE_RIDGE = 0.25  # the precision of a sample's wave about where those put it


class Dials(NamedTuple):
    """Each person's regression, in units of their noise. Its log likelihood is -(z - ẑ)' B'B (z - ẑ) / 2."""

    precision: np.ndarray  # B'B
    sums: np.ndarray  # B'r
    explained: np.ndarray  # ẑ' B'B ẑ
    noise_is_measured: bool  # within people, so that it includes what all genes share

    def rows(self, kept: np.ndarray) -> "Dials":
        return Dials(self.precision[kept], self.sums[kept], self.explained[kept], self.noise_is_measured)

    def in_units_of(self, amplitudes: np.ndarray) -> "Dials":
        return self._replace(
            precision=self.precision * amplitudes[:, None, None] ** 2, sums=self.sums * amplitudes[:, None]
        )

    @classmethod
    def of_points(cls, points: np.ndarray, gain: np.ndarray, noise: np.ndarray, noise_is_measured: bool) -> "Dials":
        """Of lone samples, as if each were recorded at time 0."""
        slopes = gain * [1, -1]
        precision, sums = slopes.T @ slopes / noise[:, None, None], points @ slopes / noise[:, None]
        return cls(precision, sums, (points**2).sum(axis=1) / noise, noise_is_measured)


class DialModel(NamedTuple):
    """The regression r = B z + e by sample, in units of the noise. ``points`` are r, and ``slopes`` are B."""

    points: np.ndarray
    slopes: np.ndarray
    parts: np.ndarray  # each gene's part in e
    gain: np.ndarray  # takes a sample's cos and sin to its point
    noise_is_measured: bool
    of_covariates: np.ndarray  # what they add to a reading, which then goes through ``whitening``
    whitening: np.ndarray
    inflation: np.ndarray  # of each sample's parts

    @classmethod
    def of(cls, readings: Readings, layout: Layout, person: np.ndarray) -> "DialModel":
        # On recorded times: estimated ones could drift together, and the readings with them.
        basis = np.vstack([layout.waves, layout.basis[2:]]).T
        roots = np.sqrt(layout.trusted)[:, None]
        fit = np.linalg.lstsq(basis * roots, readings.points * roots, rcond=None)[0]
        points, gain, (cos, sin) = readings.points - basis[:, 2:] @ fit[2:], fit[:2].T, np.asarray(layout.waves)
        # exp(i(x - ξ)) = exp(ix) × (cos ξ - i sin ξ)
        slopes = gain @ np.array([[cos, sin], [sin, -cos]]).transpose(2, 0, 1)
        noise = np.einsum("nag,nbg->ab", readings.parts, readings.parts, optimize=True) / len(person)
        inflation = _inflation(readings)
        parts = readings.parts * inflation[:, None, None]
        model = cls(points, slopes, parts, gain, False, fit[2:], np.eye(2), inflation)._in_units_of(noise)
        people = person.max() + 1
        if len(person) < 3 * people:
            return model._in_units_of(model._shape_of_noise())
        precision, sums = model._sums(person)
        residuals = model.points - _times(model.slopes, _times(invert(precision)[0], sums)[person])
        return model._in_units_of(residuals.T @ residuals / (len(person) - people))._replace(noise_is_measured=True)

    def _shape_of_noise(self) -> np.ndarray:
        """Noise that all genes share lies along some direction. In a weak panel, the scatter shows which."""
        residuals = self.points - self.slopes[:, :, 0]
        scatter = residuals.T @ residuals + np.eye(2)
        weakness = min(2 / max((self.gain**2).sum(), 1e-300) / _WEAK_READING**2, 1.0)
        return (1 - weakness) * np.eye(2) + weakness * scatter / np.linalg.eigvalsh(scatter)[0]

    def _in_units_of(self, noise: np.ndarray) -> "DialModel":
        """The same regression, whitened by this covariance of e."""
        signal = self.gain @ self.gain.T
        whiten = np.linalg.inv(np.linalg.cholesky(noise + (1e-8 * np.trace(signal + noise) + 1e-300) * np.eye(2)))
        return self._replace(
            points=self.points @ whiten.T,
            slopes=whiten @ self.slopes,
            parts=whiten @ self.parts,
            gain=whiten @ self.gain,
            whitening=whiten @ self.whitening,
        )

    def _sums(self, person: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        across = self.slopes.swapaxes(1, 2)
        return by_person(across @ self.slopes, person), by_person(_times(across, self.points), person)

    def dials(self, person: np.ndarray) -> Dials:
        (precision, sums), noise = self._sums(person), self._steadied(self._sandwich(person, self.parts))
        explained = (sums * _times(invert(precision)[0], sums)).sum(axis=1)
        return Dials(precision / noise[:, None, None], sums / noise[:, None], explained / noise, self.noise_is_measured)

    def _sandwich(self, person: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """A person's noise is a sandwich over genes, which sees what their samples have in common."""
        parts = by_person(self.slopes.swapaxes(1, 2) @ parts, person)
        return (parts * (invert(self._sums(person)[0])[0] @ parts)).sum(axis=(1, 2)) / 2

    def least_noise(self, person: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Each person's noise if genes were independent, steadied by that of people with a like row of the design."""
        own = self._sandwich(person, self.parts / self.inflation[:, None, None]).clip(1e-12)
        trend = np.exp(design @ np.linalg.lstsq(design, np.log(own), rcond=None)[0])
        return trend * self._steadied(own / trend * np.median(trend)) / np.median(trend)

    def placed(self, readings: Readings, covariates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points of other samples, and their noise."""
        own, usual = ((parts**2).sum(axis=(1, 2)) / 2 for parts in (self.whitening @ readings.parts, self.parts))
        own = own * _inflation(readings) ** 2
        return (readings.points - covariates @ self.of_covariates) @ self.whitening.T, self._steadied(own, usual)

    def drawn_in(self, person: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each sample, its person's dial as drawn towards (1, 0), and the covariance of that."""
        precision, sums = self._sums(person)
        covariance = invert(precision + np.eye(2) / _DIAL_VARIANCE)[0][person]
        return _times(covariance, sums[person] + np.array([1, 0]) / _DIAL_VARIANCE), covariance

    def residuals(self, person: np.ndarray) -> np.ndarray:
        return self.points - _times(self.slopes, self.drawn_in(person)[0])

    def _steadied(self, own: np.ndarray, usual: np.ndarray | None = None) -> np.ndarray:
        """Each of these variances, averaged with the typical one as if that came from 20 more genes."""
        usual = own if usual is None else usual
        genes, typical = self.parts.shape[-1], max(float(np.minimum(usual, 4 * np.median(usual)).mean()), 1e-6)
        relative = (genes * own / typical + _GENES_OF_THE_PRIOR) / (genes + _GENES_OF_THE_PRIOR)
        return relative * (max(typical, 1.0) if self.noise_is_measured else typical)


def _inflation(readings: Readings) -> np.ndarray:
    """What makes one sample noisy acts on many genes at once, and does not average out."""
    return np.sqrt(np.maximum(readings.noisiness, 1.0))


class SampleTimes(NamedTuple):
    angle: np.ndarray  # the internal time that each sample shows, given its person's baseline
    gap: np.ndarray  # from where its person's other samples put it
    surprise: np.ndarray  # a χ² of that gap in the plane, on 2 degrees of freedom
    alone: Dials  # what each sample shows, less its person's baseline


def sample_times(model: DialModel, layout: Layout, person: np.ndarray, angles: np.ndarray) -> SampleTimes:
    """Where each sample lies beside its person's other samples, from its deleted residual (I - H)⁻¹ e."""
    dial, covariance = model.drawn_in(person)
    visits, share = np.bincount(person)[person], np.asarray(layout.taken_off)

    def through_baseline(values: np.ndarray) -> np.ndarray:
        return values - (by_person(values, person)[person].T * share / visits).T

    slopes, residuals = through_baseline(model.slopes), through_baseline(model.points - _times(model.slopes, dial))
    left = 1 - share * (2 - share) / visits
    residual_covariance = left[:, None, None] * np.eye(2) - slopes @ covariance @ slopes.swapaxes(1, 2)
    moved = _times(invert(residual_covariance)[0], residuals)
    others = dial - _times(covariance @ slopes.swapaxes(1, 2), moved)
    expected = np.exp(1j * angles) * (others[:, 0] - 1j * others[:, 1])
    # Where the genes tell only one direction of the plane, the other stays as expected.
    ridge_inverse, _ = invert(model.gain.T @ model.gain + _WAVE_RIDGE * np.eye(2))
    wave = expected + moved @ model.gain @ ridge_inverse @ np.array([1, 1j])
    noise = np.maximum(model._steadied((model.parts**2).sum(axis=(1, 2)) / 2), 1.0)
    surprise = (moved * residuals).sum(axis=1) / noise
    # Noise that all genes share may not have been measured. The median of a χ² on 2 degrees of freedom is log 4.
    surprise /= max(np.median(surprise) / np.log(4), 1.0)
    points = np.column_stack([expected.real, expected.imag]) @ model.gain.T + moved
    alone = Dials.of_points(points, model.gain, noise / left, model.noise_is_measured)
    return SampleTimes(np.angle(wave), np.angle(wave * np.conj(expected)), surprise, alone)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nab,nb->na", matrices, vectors)
