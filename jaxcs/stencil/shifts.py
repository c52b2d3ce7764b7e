"""The stencil: corrected loss = Σ_q w_q loss(y, eta(theta, time + s_q)).

A periodic function is fixed by its values at P evenly spaced shifts s_q. So Theorem 1, which multiplies exp(ikx) by a
gain g_k, is a weighted sum of those values, with

    w_q = (1 / P) Σ_k g_k exp(-ik s_q),   over k = -(P - 1) / 2, ..., (P - 1) / 2.

It is exact for a loss that holds no higher multiple. Berkson error has the same form, with g_k = E exp(-ikξ). The
theorem holds sample by sample, so each may have gains, and so weights, of its own.

The two error models differ in where the sum is taken:

    classical   Σ_q w_q loss(y, eta(time + s_q))                g_k = 1 / E exp(ikξ), or Σ_m c_m (ik)^m
    Berkson     loss(y, link(Σ_q w_q mean(eta(time + s_q))))    g_k = E exp(-ikξ)

A sample whose offset is known is put at its internal time, and does not shift. The others then start from their
recorded time less the mean offset. That is the *best time*, on which the uncorrected fits are made. Under ``BySample``,
each sample's mean comes off its time, and its SD gives it gains with a cap of their own. Checks of the design then take
the mixture of the samples' distributions.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core.compiling import stored
from jaxcs.model.waves import Waves
from jaxcs.support.arrays import Array, staged

Sum = TypeVar("Sum")
Handed = TypeVar("Handed")


def even_angles(points: int, shift: float = 0.0) -> np.ndarray:
    """The angles 2π (q + shift) / P, for q = 0, ..., P - 1."""
    return 2 * np.pi * (np.arange(points) + shift) / points


def stencil_weights(gains: Array, angles: np.ndarray) -> Array:
    """The weights w_q on evenly spaced angles. The last axis of ``gains`` is over k = 0..(P - 1) / 2."""
    multiples = np.arange(gains.shape[-1])
    both_signs = np.where(multiples == 0, 1.0, 2.0)[:, None]
    waves = both_signs * np.exp(-1j * np.outer(multiples, angles)) / len(angles)
    return gains.real @ waves.real - gains.imag @ waves.imag  # a complex product would wake BLAS's threads, which spin


class Stencil(NamedTuple):
    """Shifts of time and their weights, as a kernel takes them. Padding with no weight lets many share one shape."""

    turns: jax.Array  # points × waves: the waves at each shift
    weights: jax.Array  # either has a last axis over samples, if it differs between them
    points: jax.Array | None  # before the padding; None on a GPU, whose loop must have a fixed length

    @classmethod
    def of(cls, gains: np.ndarray, waves: Waves, shift: float = 0.0) -> "Stencil":
        """The stencil with these gains at the multiples 0, 1, 2, ..., whose first point is ``shift`` steps on."""
        angles = even_angles(2 * gains.shape[-1] - 1, shift)
        return cls(staged(waves.basis(angles)), staged(stencil_weights(gains, angles).T), None)

    def padded(self, capacity: int, skipping: bool) -> "Stencil":
        """Pad to ``capacity`` points. With ``skipping``, sums stop before the padding."""
        points = len(self.weights)
        turns, weights = (np.pad(one, [(0, capacity - points)] + [(0, 0)] * (one.ndim - 1)) for one in self[:2])
        return Stencil(staged(turns), staged(weights), staged(np.int32(points)) if skipping else None)

    @property
    def by_sample(self) -> bool:
        return self.weights.ndim > 1

    @property
    def mean_turn(self) -> jax.Array:
        """Σ w_q turn_q. What is linear in the design matrix needs no more of the stencil."""
        if self.turns.ndim > 2:
            return (self.turns * self.weights[:, None]).sum(axis=0)
        return self.turns.T @ self.weights

    def sum(self, term: Callable[[jax.Array, jax.Array], Sum], in_logs: bool = False) -> Sum:
        """Add up ``term(turn, weight)`` over the shifts. A loop keeps one row of samples in the cache.

        With ``in_logs``, the terms and their sum are logarithms.
        """
        return self.sum_in_turn(lambda turn, weight, _: (term(turn, weight), None), None, in_logs)

    def sum_in_turn(
        self, term: Callable[[jax.Array, jax.Array, Handed], tuple[Sum, Handed]], first: Handed, in_logs: bool = False
    ) -> Sum:
        """The same, where each term hands something on to the next, whose shift is mostly its neighbour."""
        term = jax.jit(term)  # so that it is traced once
        plus, nothing = (jnp.logaddexp, -jnp.inf) if in_logs else (jnp.add, 0.0)

        def add(point: jax.Array, state: tuple[Sum, Handed]) -> tuple[Sum, Handed]:
            new, handed = term(self.turns[point], self.weights[point], state[1])
            return jax.tree.map(lambda *both: stored(plus(*both)), state[0], new), handed

        one = term.eval_shape(self.turns[0], self.weights[0], first)[0]
        empty = jax.tree.map(lambda part: jnp.full_like(part, nothing), one)
        return jax.lax.fori_loop(0, len(self.weights) if self.points is None else self.points, add, (empty, first))[0]
