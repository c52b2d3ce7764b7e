"""How the factor in the unevenness of jaxcs/inference/unevenness.py bears on coverage. jaxcs uses 2.

The sandwich is written out here for a plain cosinor, so that the factor can vary. A test holds it equal to ``fit``.

These percentages of 95% amplitude intervals cover the truth, over 2,000 studies of 40 genes:

    times    samples   factor 0   1      2      4      plain sandwich
    even     24        94.9       94.9   94.9   94.9   98.6
    even     400       95.0       95.0   95.0   95.0   97.9
    random   24        88.2       97.4   98.0   98.2   98.3
    random   400       90.6       94.5   95.1   95.3   95.4

2 is the smallest of these that reaches 95% in a large study. Any factor from 1 to 4 would serve nearly as well.
"""

import numpy as np
import pandas as pd
from scipy import stats

from experiments import common, studies
from experiments.studies import OFFSET

FACTORS = (0, 1, 2, 4, np.inf)
_GENES_A_STUDY = 40


def _turned(gain: complex) -> np.ndarray:
    """Takes (1, sin, cos) to its filtered value."""
    return np.array([[1, 0, 0], [0, gain.real, gain.imag], [0, -gain.imag, gain.real]])


def amplitudes(y: np.ndarray, time: np.ndarray, factor: float) -> tuple[np.ndarray, np.ndarray]:
    """Each gene's corrected amplitude, and its standard error."""
    frequency = np.array([1, 2]) * np.pi / 12
    first, second = np.exp(-1j * frequency * OFFSET.mean + (frequency * OFFSET.sd) ** 2 / 2)
    plain = studies.cosinor(time)
    filtered, double = plain @ _turned(first).T, second * np.exp(1j * frequency[1] * time)
    products = np.zeros((len(time), 3, 3))
    products[:, 0], products[:, :, 0] = filtered, filtered
    products[:, 1:, 1:] = np.moveaxis([[1 - double.real, double.imag], [double.imag, 1 + double.real]], -1, 0) / 2
    bread = np.linalg.inv(products.sum(axis=0))
    theta, naive = y @ filtered @ bread, np.linalg.lstsq(plain, y.T)[0].T

    def time_scores(naive: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return (naive @ plain.T)[..., None] * filtered - np.einsum("nab,gb->gna", products, theta)

    by_wave = time_scores(np.eye(3)[1:], _turned(first).T[1:])
    unevenness = (
        1 if np.isinf(factor) else min(1, factor * (by_wave.sum(axis=1) ** 2).sum() / (by_wave**2).sum()) ** 0.5
    )
    scores = (y - naive @ plain.T)[..., None] * filtered + unevenness * time_scores(naive, theta)
    leverage = (plain * np.linalg.pinv(plain).T).sum(axis=1)
    amplitude = np.hypot(theta[:, 1], theta[:, 2])
    influence = np.einsum("gna,ga->gn", scores, (theta * [0, 1, 1] / amplitude[:, None]) @ bread)
    return amplitude, np.sqrt((influence**2 / (1 - leverage)).sum(axis=1))


def coverage(samples: int, scheduled: bool, trials: int, rng: np.random.Generator) -> dict[float, float]:
    """Of 95% intervals for an amplitude of 1, with a noise SD of 0.3."""
    covered = dict.fromkeys(FACTORS, 0.0)
    for _ in range(trials):
        if scheduled:
            design = studies.independent(samples)
            time, curves = design.time, studies.rhythms(design, _GENES_A_STUDY, rng)
        else:
            internal = rng.uniform(0, 24, samples)
            time, curves = internal + OFFSET.sample(samples, rng), np.cos((internal - 9) * np.pi / 12)
        y = rng.normal(curves, 0.3, (_GENES_A_STUDY, samples))
        for factor in FACTORS:
            amplitude, se = amplitudes(y, time, factor)
            covered[factor] += 100 * (np.abs(amplitude - 1) <= stats.t.ppf(0.975, samples - 3) * se).mean() / trials
    return covered


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--trials", type=common.positive, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    rng = np.random.default_rng(options.seed)
    rows = [
        {"times": times, "samples": samples, **coverage(samples, times == "even schedule", options.trials, rng)}
        for times in ("even schedule", "random")
        for samples in common.progress((24, 100, 400), times)
    ]
    common.save(pd.DataFrame(rows), options.out, "unevenness.csv")


if __name__ == "__main__":
    common.run(main)
