"""What a classical fit returns, on average, if a schedule fixed the times after all. It is exact for squared loss."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcs.core import cycle
from jaxcs.engine import rhythm
from jaxcs.inputs.samples import Samples
from jaxcs.panels.options import Options
from jaxcs.panels.tables import Estimates
from jaxcs.support.arrays import by_person

_TYPICAL_VARIANCE_RATIO = 1.0


class Parting(NamedTuple):
    bias: np.ndarray  # takes the true waves to the error in their estimate
    influence: np.ndarray  # units × waves × true waves: each unit's part in that, which the sandwich takes for noise

    @classmethod
    def of(cls, options: Options, samples: Samples) -> "Parting | None":
        """None if the classical fit has no minimum."""
        top, shifts = 2 * options.harmonics, cycle.even_angles(4 * options.harmonics + 1)
        classical, berkson = (
            cycle.cycle_weights(gains, shifts) for gains in (options.gains(top), options.averaging(top))
        )
        times = samples.best_time + np.outer(shifts / rhythm.TURN * options.period, samples.unknown)
        basis = np.array([options.curve_basis(row) for row in times])  # shifts × samples × curve
        corrected, averaged = (np.tensordot(weights, basis, 1) for weights in (classical, berkson))
        hessians = sum(weight * _products(samples, one, one) for weight, one in zip(classical, basis, strict=True))
        crossed = _products(samples, corrected, averaged)
        hessian = np.sum(hessians, axis=0)
        if (values := np.linalg.eigvalsh(hessian))[0] <= 1e-10 * values[-1]:
            return None
        bread = np.linalg.inv(hessian)
        expected = bread @ crossed.sum(axis=0)
        return cls(expected[1:, 1:] - np.eye(len(hessian) - 1), (bread @ (crossed - hessians @ expected))[:, 1:, 1:])

    @np.errstate(all="ignore")
    def coverage(self, estimates: Estimates, options: Options) -> float:
        """How often these genes' intervals would cover, on average: for amplitude or peak, whichever is worse."""
        waves, covered = estimates.theta[:, options.waves], []
        meat = np.einsum("uab,ucd->abcd", self.influence, self.influence)
        for feature in rhythm.shape_of(waves)[1:]:
            se, df = estimates.uncertainty(options).of(feature.gradient)
            along = feature.gradient[:, 1:]
            bias = np.einsum("ga,ab,gb->g", along, self.bias, waves)
            fixed = np.einsum("ga,gb,abcd,gc,gd->g", along, waves, meat, along, waves, optimize=True)
            spread = np.sqrt(np.maximum(se**2 - fixed, se**2 / 4))
            margin = rhythm.quantiles(options.level).at(df) * se
            covered.append(
                np.mean(special.stdtr(df, (margin - bias) / spread) - special.stdtr(df, (-margin - bias) / spread))
            )
        return float(min(covered))


def _products(samples: Samples, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Each unit's Σ weight × left × right', less what a person's baseline takes."""
    weights = samples.weights_or_ones
    products = (weights[:, None] * left)[:, :, None] * right[:, None]
    if samples.subject is None or samples.people == len(samples):
        return products
    sums = by_person(products, samples.subject)
    # The first basis function is 1, so the first row and column hold each person's totals.
    return sums - sums[:, :, :1] * sums[:, :1] / (sums[:, :1, :1] + 1 / _TYPICAL_VARIANCE_RATIO)
