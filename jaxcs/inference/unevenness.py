"""How much of a corrected score is error, when the sampling times are not random.

A sample's corrected score holds a *time score* t: the score if y lay on the uncorrected curve. It depends on recorded
time alone. A sandwich takes times for random, and so counts t as error. But on an even schedule the t sum to zero in
every repeat of the study. So the meat keeps a share λ of them, with λ² = min(1, 2 |Σ t|² / Σ |t|²).

Under squared loss, with x̃ the corrected basis and e the residual of the uncorrected fit:

    corrected score     s = x̃ e + t
    what the meat uses  s = x̃ e + λ t

In the *unevenness* λ, t is taken for one unit of each wave with the exact gain, and the squares are summed over waves.
The factor 2 is tuned, not derived: see ``tuned.UNEVENNESS_FACTOR``. All of this is for classical error and no people.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import apply
from jaxcs.core.sums import weighted_sums
from jaxcs.model.design import Design
from jaxcs.solver.minimisers import Root
from jaxcs.solver.uncorrected import Uncorrected
from jaxcs.stencil.moments import Moments
from jaxcs.support import tuned
from jaxcs.support.arrays import namespace


class TimeScores(NamedTuple):
    """The time scores of independent samples under classical error. Any loss takes those of its working values."""

    matrix: jax.Array
    moments: Moments
    of_waves: jax.Array  # for one unit of each wave, as waves × coefficients × samples
    squares: jax.Array  # of those, by sample

    @classmethod
    def of(cls, design: Design, moments: Moments, even_correction: jax.Array) -> "TimeScores":
        """``even_correction`` is the turn that corrects coefficients on an even schedule."""
        xp, rows = namespace(moments), design.waves.rows
        corrected = design.waves.turned(xp.eye(design.size, dtype=design.matrix.dtype), even_correction).T[rows]
        of_waves = moments.scores(design.matrix[rows], corrected)
        return cls(design.matrix, moments, of_waves, xp.einsum("abn,abn->n", of_waves, of_waves))

    def unevenness(self, weights: jax.Array) -> jax.Array:
        """λ, which is 0 on an even schedule and mostly 1 at random times."""
        xp, at_random_times = namespace(weights), self.squares @ weights**2
        summed = weighted_sums(self.of_waves.reshape(-1, len(weights)), weights)
        realised = tuned.UNEVENNESS_FACTOR * (summed**2).sum()
        return xp.sqrt(xp.where(realised < at_random_times, realised / at_random_times, 1.0))

    def errors(self, root: Root, fits: Uncorrected, unevenness: jax.Array) -> jax.Array:
        """The root's scores, less the share of their time scores that is no error."""
        size, fixed = len(self.matrix), 1 - unevenness

        def reduced() -> jax.Array:
            rows = len(root.scores)
            scores = self.moments.scores(apply(fixed * fits.best, self.matrix), fixed * root.theta[:size], slice(rows))
            return root.scores - jnp.pad(fits.information * scores, [(0, rows - len(scores)), (0, 0)])

        return jax.lax.cond(fixed > 0, reduced, lambda: root.scores)
