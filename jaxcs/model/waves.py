"""The waves of a rhythm: sin1, cos1, sin2, cos2, and so on. Only this module knows their order.

Among a gene's coefficients they follow the intercept: those of each period, and then all of these again for each
modifier. Covariates come last. The intercept and the waves make up the *curve*. A *turn* holds each period's waves at
some angle, and moves every time on by that angle.
"""

from dataclasses import dataclass

import jax
import numpy as np

from jaxcs.support.arrays import A, Array, namespace


@jax.tree_util.register_static
@dataclass(frozen=True)
class Waves:
    harmonics: int
    periods: int = 1
    modifiers: int = 0

    @classmethod
    def of(cls, coefficients: Array) -> "Waves":
        """The waves of one period that lie along the last axis of an array."""
        return cls(coefficients.shape[-1] // 2)

    @property
    def turn_size(self) -> int:
        return 2 * self.harmonics * self.periods

    @property
    def count(self) -> int:
        return self.turn_size * (1 + self.modifiers)

    @property
    def first(self) -> slice:
        """The first period's waves at the modifiers' means, which a result's table describes."""
        return slice(1, 1 + 2 * self.harmonics)

    @property
    def changes(self) -> slice:
        """The modifiers' waves."""
        return slice(1 + self.turn_size, 1 + self.count)

    @property
    def rows(self) -> slice:
        """Where the waves stand among the coefficients."""
        return slice(1, 1 + self.count)

    @property
    def curve(self) -> slice:
        return slice(0, 1 + self.count)

    @property
    def covariates(self) -> slice:
        return slice(1 + self.count, None)

    @property
    def names(self) -> list[str]:
        return [f"{wave}{k}" for k in range(1, self.harmonics + 1) for wave in ("sin", "cos")]

    @property
    def multiples(self) -> np.ndarray:
        """The multiple of the base frequency that each wave of one period has."""
        return np.arange(1, self.harmonics + 1).repeat(2)

    def basis(self, angles: A) -> A:
        """One period's waves at these angles, along a new last axis."""
        xp = namespace(angles)
        multiples = xp.stack([k * angles for k in range(1, self.harmonics + 1)], axis=-1)
        return self.joined(xp.sin(multiples), xp.cos(multiples))

    def split(self, waves: A) -> tuple[A, A]:
        """The sines and the cosines, each with a last axis over harmonics."""
        return waves[..., ::2], waves[..., 1::2]

    def joined(self, sines: A, cosines: A) -> A:
        pairs = namespace(sines, cosines).stack([sines, cosines], axis=-1)
        return pairs.reshape(*sines.shape[:-1], 2 * sines.shape[-1])

    def first_two(self, rows: A) -> A:
        """The rows of sin1, cos1, sin2 and cos2, from those of a design matrix with any number of harmonics."""
        sin, cos = rows[self.rows][:2]
        return namespace(rows).stack([sin, cos, 2 * sin * cos, cos**2 - sin**2])

    def slope(self, waves: A, speeds: np.ndarray | None = None) -> A:
        """The waves of a curve's derivative in the angle. Unless ``speeds`` say otherwise, they are of one period."""
        sines, cosines = self.split(waves)
        return self.joined(-cosines, sines) * (self.multiples if speeds is None else speeds).astype(waves.dtype)

    def turned(self, rows: A, turn: A) -> A:
        """Rows of a design matrix, or sums of them, at a later angle. The result is linear in the turn.

        If each sample has a turn of its own, samples lie along its last axis.
        """
        xp, waves = namespace(rows, turn), rows[self.rows]
        turn = xp.concatenate([turn] * (1 + self.modifiers))
        sin, cos = (part.reshape(*part.shape, *[1] * (rows.ndim - turn.ndim)) for part in (turn[::2], turn[1::2]))
        pairs = xp.stack([waves[::2] * cos + waves[1::2] * sin, waves[1::2] * cos - waves[::2] * sin], axis=1)
        return xp.concatenate([rows[:1], pairs.reshape(waves.shape), rows[self.covariates]])
