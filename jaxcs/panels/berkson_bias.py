"""What a classical fit returns, on average, if a schedule fixed the times after all. It is exact for squared loss.

That gives each gene's bias and, with its standard error, the coverage that its intervals would have. The warning in
``findings.py`` averages that coverage over up to 200 genes with p < 0.001.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcs.core.linalg import invert
from jaxcs.core.status import Status
from jaxcs.inference import features
from jaxcs.inputs.samples import Samples
from jaxcs.model.design import whitened_modifiers
from jaxcs.model.random_intercept import TYPICAL_RATIO, less_baselines
from jaxcs.panels.options import Options
from jaxcs.panels.tables import Estimates
from jaxcs.stencil.shifts import Stencil
from jaxcs.support.arrays import Array, by_person


class BerksonBias(NamedTuple):
    bias: np.ndarray  # takes the true waves to the error in their estimate
    influence: np.ndarray  # units × waves × true waves: each unit's part in that, which the sandwich takes for noise

    @classmethod
    def of(cls, options: Options, samples: Samples) -> "BerksonBias | None":
        """Solve the classical equations for a truth with Berkson error. It gives None if they have no minimum."""
        waves, top = options.waves, 2 * options.harmonics
        classical, berkson = (Stencil.of(gains, waves) for gains in (options.gains(top), options.averaging(top)))
        modifiers = whitened_modifiers(samples)[0][: waves.modifiers]
        basis = np.vstack([options.model.curve_basis(samples.best_time, modifiers).T, *modifiers])

        def at(turn: Array) -> np.ndarray:
            return np.where(samples.unknown, waves.turned(basis, np.asarray(turn)), basis)

        points = zip(classical.turns, classical.weights, strict=True)
        hessians = np.sum([weight * _products(samples, at(turn), at(turn)) for turn, weight in points], axis=0)
        crossed = _products(samples, at(classical.mean_turn), at(berkson.mean_turn))
        bread, status = invert(hessians.sum(axis=0))
        if status != Status.OK:
            return None
        expected, rows = bread @ crossed.sum(axis=0), waves.rows
        return cls(expected[rows, rows] - np.eye(waves.count), (bread @ (crossed - hessians @ expected))[:, rows, rows])

    @np.errstate(all="ignore")
    def coverage(self, estimates: Estimates, options: Options) -> float:
        """How often these genes' intervals would cover, on average: for amplitude or peak, whichever is worse."""
        waves, covered = estimates.theta[:, options.waves.rows], []
        meat = np.einsum("uab,ucd->abcd", self.influence, self.influence)
        for feature in features.shape_of(waves)[1:]:
            se, df = estimates.uncertainty(options).of(feature.gradient)
            along = feature.gradient[:, 1:]
            bias = np.einsum("ga,ab,gb->g", along, self.bias, waves)
            fixed = np.einsum("ga,gb,abcd,gc,gd->g", along, waves, meat, along, waves, optimize=True)
            spread = np.sqrt(np.maximum(se**2 - fixed, se**2 / 4))
            margin = features.quantiles(options.level).at(df) * se
            covered.append(
                np.mean(special.stdtr(df, (margin - bias) / spread) - special.stdtr(df, (-margin - bias) / spread))
            )
        return float(min(covered))


def _products(samples: Samples, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Each unit's Σ weight × left × right', less what a person's baseline takes. Units come first."""
    products = ((samples.weights_or_ones * left)[:, None] * right).transpose(2, 0, 1)
    if samples.subject is None or samples.people == len(samples):
        return products
    by_people = by_person(products, samples.subject).transpose(1, 2, 0)
    return less_baselines(by_people, TYPICAL_RATIO).transpose(2, 0, 1)
