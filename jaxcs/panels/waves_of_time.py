"""Covariates that are sines or cosines of recorded time. A covariate is taken as exact, so they stay uncorrected."""

import numpy as np

from jaxcs.inputs.samples import Samples
from jaxcs.panels.options import Options
from jaxcs.support.limits import MAX_HARMONICS
from jaxcs.support.messages import listing, warn

_FEWEST_VALUES, _FEWEST_TIMES = 3, 7  # any function of fewer times is a wave or two
_UNEXPLAINED = 1e-3  # of the variance; it allows for a column that was rounded
_MOST_SAMPLES, _MOST_FREQUENCIES = 200, 2000


def advise_on_waves_of_time(options: Options, samples: Samples) -> None:
    if samples.covariates.empty or len(np.unique(samples.time)) < _FEWEST_TIMES:
        return
    some = np.argsort(samples.time, kind="stable")[:: -(-len(samples) // _MOST_SAMPLES)]
    time, table = samples.time[some] - samples.time.min(), samples.covariates.iloc[some]
    base, angles, found = 2 * np.pi / options.period, options.model.angles(samples.time[some]), {}
    for name, column in table.loc[:, table.nunique() >= _FEWEST_VALUES].items():
        values, others = column.to_numpy(), table.drop(columns=name).to_numpy().T
        if _left(values, time, base * np.arange(2, MAX_HARMONICS + 1)).min() < _UNEXPLAINED:
            found[name] = "For a further harmonic, raise harmonics (--harmonics)."
        elif _is_wave(values, time, base):
            found[name] = "For a second period, give both, as in period=(24, 12.4) (--period 24,12.4)."
        elif any(
            _left(values, time, np.array([base]), by).item() < _UNEXPLAINED or _are_a_pair(values, by, angles)
            for by in others
        ):
            found[name] = "For a rhythm that changes with a covariate, give rhythm_by (--rhythm-by)."
    if remedies := " ".join(sorted(set(found.values()))):
        warn(
            f"These covariates are waves of recorded time: {listing(found)}. A covariate is taken as exact, so the "
            f"offset is not corrected in them, and their coefficients are too small. {remedies}"
        )


def _are_a_pair(first: np.ndarray, second: np.ndarray, angles: np.ndarray) -> bool:
    """Whether they are the sine and the cosine times one and the same number, which need be no covariate itself."""
    crossed = [(sine * np.cos(angles), cosine * np.sin(angles)) for sine, cosine in ((first, second), (second, first))]
    return any(
        (a @ b) ** 2 > (1 - _UNEXPLAINED) * (a @ a) * (b @ b) and np.ptp(a) > 1e-6 * np.ptp(first) for a, b in crossed
    )


def _is_wave(values: np.ndarray, time: np.ndarray, base: float) -> bool:
    """Of any period from two of the model's down to its last harmonic. A slower one may be a trend."""
    step = max(0.5 / np.ptp(time), base * MAX_HARMONICS / _MOST_FREQUENCIES)
    slowest = max(base / 2, np.pi / np.ptp(time))
    frequencies = np.arange(slowest, max(base * MAX_HARMONICS, slowest + step), step)
    for _ in range(3):
        left = _left(values, time, frequencies)
        frequencies, step = np.maximum(frequencies[left.argmin()] + step * np.linspace(-1, 1, 21), slowest), step / 10
    return bool(left.min() < _UNEXPLAINED)


def _left(values: np.ndarray, time: np.ndarray, frequencies: np.ndarray, by: np.ndarray | None = None) -> np.ndarray:
    """At each frequency, the share of the variance left by a wave, whose size may be linear in ``by``."""
    waves = np.stack([np.sin(np.outer(frequencies, time)), np.cos(np.outer(frequencies, time))], axis=1)
    if by is not None:
        waves = np.hstack([waves, waves * (by - by.mean()) / (by.std() or 1.0)])
    waves, values = waves - waves.mean(axis=-1, keepdims=True), values - values.mean()
    sums, grams = waves @ values, waves @ waves.mT
    ridge = 1e-9 * (np.trace(grams, axis1=1, axis2=2) + 1e-9)[:, None, None] * np.eye(waves.shape[1])
    return 1 - (sums * np.linalg.solve(grams + ridge, sums[..., None])[..., 0]).sum(axis=1) / (values @ values)
