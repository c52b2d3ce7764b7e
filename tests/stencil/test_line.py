"""The stencil of a curve with no period, against Theorem 1 in closed form."""

import numpy as np
import pytest

from jaxcs import offsets
from jaxcs.stencil.gains import Filter
from jaxcs.stencil.line import SIZES, Line

RATES = np.array([0.01, -0.02 + 0.26j, -0.04 + 0.5j])  # exp(rate × time): a trend, a damped wave, and its square
KAPPA = {
    offsets.Normal(0, 1.5): lambda t: np.exp(-((1.5 * t) ** 2) / 2),
    offsets.Laplace(0, 1): lambda t: 1 - t**2,
    offsets.Uniform(-2, 2): lambda t: 2 * t / np.sinh(2 * t),
}


def gains_of(series, points, shift):
    line = Line.of(series, points, shift)
    return np.exp(np.outer(RATES, line.shifts)) @ line.weights(series.clipped)


@pytest.mark.parametrize("points", SIZES)
@pytest.mark.parametrize("shift", [0, 0.5])
def test_it_multiplies_a_damped_wave_by_kappa(points, shift):
    for offset, kappa in KAPPA.items():
        np.testing.assert_allclose(gains_of(Filter(offset, None, 24, 5), points, shift), kappa(RATES), rtol=1e-3)
    two_terms = gains_of(Filter(offsets.Normal(-1, 1.5), 2, 24), points, shift)
    np.testing.assert_allclose(two_terms, 1 + RATES + (1 - 1.5**2) / 2 * RATES**2, rtol=1e-3)
