"""The stencil applied to x and to x x', where x is a column of the design matrix. That is all that squared loss needs.

Its score is x x' θ - x y, so its corrected score is (x̃ x̃' + excess) θ - x̃ y.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxcs.core.linalg import apply
from jaxcs.core.sums import gram, weighted_sums
from jaxcs.model.design import Design
from jaxcs.model.waves import Waves
from jaxcs.stencil.shifts import Stencil
from jaxcs.support.arrays import namespace, staged


class Moments(NamedTuple):
    """The corrected x and x x' of each unit. Units lie along the last axis."""

    waves: Waves
    mean: jax.Array  # x̃ = Σ_q w_q x_q
    excess: jax.Array | None  # Σ_q w_q x_q x_q' - x̃ x̃', as waves × coefficients × units. Only the waves have any.

    @classmethod
    def of(cls, design: Design, stencil: Stencil, squares: bool, weights: jax.Array | None = None) -> "Moments":
        """Apply the stencil to x, and with ``squares`` to x x'. Given samples' ``weights``, x is a person's total."""
        xp, mean_turn, waves = namespace(stencil), stencil.mean_turn, design.waves
        people = None if weights is None else design.people

        def rows_at(turn: jax.Array) -> jax.Array:
            return people.totals(design.at(turn), weights) if people else design.at(turn)

        mean, each = rows_at(mean_turn), staged(np.eye(waves.turn_size, dtype=mean_turn.dtype))
        if not squares:
            return cls(waves, mean, None)
        # x is linear in the turn, so its excess follows from that of the turn.
        slopes = xp.stack([rows_at(turn) for turn in each]) - rows_at(0 * each[0])
        spread = xp.tensordot(stencil.turns.T[:, None] * stencil.turns.T, stencil.weights, 1)
        spread = spread - mean_turn[:, None] * mean_turn
        if stencil.by_sample:
            moved = ((people.means(spread) if people else spread)[:, :, None] * slopes).sum(axis=1)
        else:
            moved = apply(spread, slopes)
        return cls(waves, mean, xp.einsum("kan,kbn->abn", moved[:, waves.rows], slopes))

    def hessian(self, weights: jax.Array) -> jax.Array:
        """The weighted sum over units of Σ_q w_q x_q x_q'."""
        if self.excess is None:
            return gram(self.mean, weights)
        excess = weighted_sums(self.excess.reshape(-1, len(weights)), weights).reshape(self.excess.shape[:-1])
        padding = [(1, len(self.mean[self.waves.covariates])), (0, 0)]
        return gram(self.mean, weights) + namespace(excess).pad(excess, padding)

    def scores(self, y: jax.Array, theta: jax.Array, rows: slice = slice(None)) -> jax.Array:
        """These rows of each unit's corrected score for squared loss. ``y`` and ``theta`` may have a first axis."""
        scores = self.mean[rows] * (apply(theta, self.mean) - y)[..., None, :]
        return scores if self.excess is None else scores + apply(theta[..., self.waves.rows], self.excess[:, rows])
