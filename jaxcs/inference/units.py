"""How a study's units bear any contrast of its coefficients, for each gene's own values.

A contrast's leverage and degrees of freedom (``small_sample.py``) come from the samples and weights that each gene has,
at the typical ρ of 1. Those df are then scaled by the gene's own for all waves, over the waves' at that ρ. The kernel's
sandwich was inflated for the waves' leverage, so it is divided by the bias that this leaves along the contrast. If
people with a leverage over 0.95 hold a quarter of a coefficient's information, its error cannot be seen, and the status
is ``too few people``.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxcs.core.compiling import jit_to_keep
from jaxcs.core.linalg import invert
from jaxcs.core.people import People
from jaxcs.core.sums import gram
from jaxcs.inference import small_sample
from jaxcs.inference.sandwich import capped
from jaxcs.inference.small_sample import SmallSample
from jaxcs.inputs.panel import Slab
from jaxcs.model.design import Design
from jaxcs.model.random_intercept import TYPICAL_RATIO, less_baselines
from jaxcs.support.arrays import A, float64_on_cpu, namespace

_BATCH_VALUES, _MOST_IN_A_BATCH = 2**24, 128


class Support(NamedTuple):
    """By gene: how its units bear a contrast, beside how they bear all the waves, which the kernel has allowed for."""

    df: np.ndarray  # as a multiple of the waves'
    size_df: np.ndarray  # the same; see small_sample.py
    bias: np.ndarray  # of a sandwich that took the waves' leverage
    unseen: np.ndarray  # whether much of it rests on people who alone fix a coefficient, and so show no error


def patterns_of(slab: Slab) -> np.ndarray:
    """Which values each gene has, as bits; or their weights, if each value has its own."""
    present = np.asarray(slab.values.__array_namespace__().isfinite(slab.values))
    if slab.weights is None:
        return np.packbits(present, axis=1)
    weights = np.where(present, np.asarray(slab.weights, float), 0.0)
    return (weights / weights.max(axis=1, keepdims=True, initial=np.finfo(float).tiny)).astype(np.float32)


@dataclass(frozen=True)
class Units:
    """Contrasts are rows over the coefficients as the user sees them."""

    design: Design
    patterns: np.ndarray  # by gene, from ``patterns_of``

    @functools.cached_property
    def _inverse(self) -> np.ndarray:
        """(X'WX)⁻¹, with no baselines."""
        return np.linalg.inv(gram(np.asarray(self.design.matrix), np.asarray(self.design.weights)))

    @functools.cached_property
    def _incomplete(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct patterns other than the complete one, and each gene's place among them: -1 if it is complete."""
        complete = patterns_of(Slab(ones := np.ones((1, len(self.design.weights))), None, 0))
        own = (self.patterns != (complete if self.patterns.dtype == complete.dtype else ones)).any(axis=1)
        rows, place = np.ascontiguousarray(self.patterns[own]), np.full(len(own), -1)
        _, first, place[own] = np.unique(rows.view(f"V{rows.shape[1] * rows.itemsize}")[:, 0], True, True)
        return rows[first], place

    def _inside(self, contrast: np.ndarray) -> np.ndarray:
        return contrast @ np.asarray(self.design.to_user)[: contrast.shape[1]]

    def whitened(self, contrast: np.ndarray) -> np.ndarray:
        """As few rows as state the same hypothesis. Their least squares estimates have the covariance I."""
        contrast = contrast[contrast.any(axis=1)]
        covariance = (inside := self._inside(contrast)) @ self._inverse @ inside.T
        sd = np.sqrt(np.diag(covariance))
        sizes, directions = np.linalg.eigh(covariance / sd / sd[:, None])
        return (directions[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])).T @ (contrast / sd[:, None])

    def support(self, contrast: np.ndarray) -> Support:
        """A missing value counts as a sample that was never taken."""
        rows, waves = self._inside(self.whitened(contrast)), self._of_waves
        own = waves if self._spans_the_waves(rows) else self._small_samples(rows)
        bias = (own.share * (1 - own.leverage) / (1 - capped(waves.leverage))).sum(1) / own.share.sum(1)
        by_pattern = own.df / waves.df, own.size_df / waves.df, bias, small_sample.is_unseen(own)
        return Support(*(one[self._incomplete[1]] for one in by_pattern))

    def _spans_the_waves(self, rows: np.ndarray) -> bool:
        waves = self.design.waves
        return len(rows) == waves.count and not np.delete(rows, waves.rows, axis=1).any()

    @functools.cached_property
    def _of_waves(self) -> SmallSample[np.ndarray]:
        return self._small_samples(np.eye(self.design.size)[self.design.waves.rows])

    @np.errstate(all="ignore")
    def _small_samples(self, rows: np.ndarray) -> SmallSample[np.ndarray]:
        """For each incomplete pattern, and last for the complete one."""
        patterns, people, weights = self._incomplete[0], self.design.people, np.asarray(self.design.weights)
        # The model is recast so that its first few coefficients span the contrast.
        matrix = np.linalg.svd(rows)[2] @ np.asarray(self.design.matrix)
        batch, parts = int(np.clip(_BATCH_VALUES // (matrix.size * len(matrix)), 1, _MOST_IN_A_BATCH)), []
        with float64_on_cpu(), jax.debug_nans(False):
            for start in range(0, len(patterns), batch):
                some = np.resize(patterns[start : start + batch], (batch, patterns.shape[1]))
                some = np.unpackbits(some, axis=1, count=len(weights)) if some.dtype == np.uint8 else some
                parts.append(_for_each(len(rows), matrix, people, some * weights))
        parts.append(jax.tree.map(lambda one: one[None], _small_sample(len(rows), matrix, people, weights)))
        return jax.tree.map(lambda *fields: np.concatenate(fields), *parts)


@jit_to_keep(static=1)
def _for_each(outputs: int, matrix: jax.Array, people: People | None, weights: jax.Array) -> SmallSample[jax.Array]:
    return jax.vmap(functools.partial(_small_sample, outputs, matrix, people))(weights)


def _small_sample(outputs: int, matrix: A, people: People | None, weights: A) -> SmallSample[A]:
    """Of the first few coefficients."""
    xp, rows, weights = namespace(weights), slice(outputs), weights * (weights > 0).sum() / weights.sum()
    # A gene that lacks a level of a covariate was fitted without it.
    inverse_of = functools.partial(xp.linalg.pinv, rtol=1e-12, hermitian=True)
    if people:
        with_one = xp.vstack([xp.ones(len(weights)), matrix])
        products = with_one[:, None] * with_one
        grams = less_baselines(people.totals(products, weights), TYPICAL_RATIO)[1:, 1:]
        return small_sample.of_people(grams, inverse_of(grams.sum(axis=-1)), rows)
    inverse = inverse_of(gram(matrix, weights))
    found = small_sample.of_samples(matrix, weights, inverse, invert(inverse[rows, rows])[0], rows)
    # A sample has one leverage for all contrasts, and a common noise shows its error. So none need be kept.
    return found._replace(leverage=xp.zeros(1), share=xp.ones(1))
