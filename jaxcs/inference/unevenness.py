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
from jaxcs.model.design import Design
from jaxcs.solver.minimisers import Root
from jaxcs.solver.uncorrected import Uncorrected
from jaxcs.stencil.moments import Moments
from jaxcs.support import tuned


class TimeScores(NamedTuple):
    """The time scores of independent samples under classical error. Any loss takes those of its working values."""

    matrix: jax.Array
    moments: Moments
    of_waves: jax.Array  # for one unit of each wave, as waves × coefficients × samples

    @classmethod
    def of(cls, design: Design, moments: Moments, even_correction: jax.Array) -> "TimeScores":
        """``even_correction`` is the turn that corrects coefficients on an even schedule."""
        rows = design.waves.rows
        corrected = design.waves.turned(jnp.eye(design.size, dtype=design.matrix.dtype), even_correction).T[rows]
        return cls(design.matrix, moments, jax.vmap(moments.scores)(design.matrix[rows], corrected))

    def unevenness(self, weights: jax.Array) -> jax.Array:
        """λ, which is 0 on an even schedule and mostly 1 at random times."""
        realised = tuned.UNEVENNESS_FACTOR * ((self.of_waves @ weights) ** 2).sum()
        at_random_times = (self.of_waves**2).sum(axis=(0, 1)) @ weights**2
        return jnp.sqrt(jnp.where(realised < at_random_times, realised / at_random_times, 1.0))

    def errors(self, root: Root, fits: Uncorrected, unevenness: jax.Array) -> jax.Array:
        """The root's scores, less the share of their time scores that is no error."""
        size, fixed = len(self.matrix), 1 - unevenness

        def reduced() -> jax.Array:
            rows = len(root.scores)
            scores = self.moments.scores(apply(fixed * fits.best, self.matrix), fixed * root.theta[:size], slice(rows))
            return root.scores - jnp.pad(fits.information * scores, [(0, rows - len(scores)), (0, 0)])

        # The branch also makes XLA store the scores, which it would compute again for each entry of the meat.
        return jax.lax.cond(fixed > 0, reduced, lambda: root.scores)
