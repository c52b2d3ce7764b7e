"""How a study's units bear any contrast of its coefficients, for each gene's own values."""

import functools
from dataclasses import dataclass
from typing import Generic, NamedTuple

import jax
import numpy as np

from jaxcs.core.compiling import jit_to_keep
from jaxcs.core.linalg import gram, invert
from jaxcs.inference import small_sample
from jaxcs.inference.sandwich import capped
from jaxcs.inputs.panel import Slab
from jaxcs.model.design import Design
from jaxcs.model.random_intercept import TYPICAL_RATIO, less_baselines
from jaxcs.support.arrays import A, by_person, float64_on_cpu, namespace

_WHOLLY_FITTED, _NOTABLE_SHARE = 0.95, 0.25  # a leverage, and a share of one coefficient's information
_BATCH_VALUES, _MOST_IN_A_BATCH = 2**23, 64


class Support(NamedTuple, Generic[A]):
    """How the units bear a contrast, beside how they bear all the waves, for which each gene has its own figures."""

    df: A  # as a multiple of the waves'
    size_df: A  # the same; see small_sample.py
    bias: A  # of a sandwich that took the waves' leverage
    unseen: A  # whether much of it rests on people who alone fix a coefficient, and so show no error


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

    def support(self, contrast: np.ndarray) -> Support[np.ndarray]:
        """For each gene. A missing value counts as a sample that was never taken."""
        rows, (patterns, place) = self._inside(self.whitened(contrast)), self._incomplete
        design, recast = jax.tree.map(np.asarray, self.design), np.linalg.svd(rows)[2]
        batch, parts = int(np.clip(_BATCH_VALUES // (design.matrix.size * design.size), 1, _MOST_IN_A_BATCH)), []
        with float64_on_cpu(), jax.debug_nans(False), jax.numpy_rank_promotion("allow"):
            for start in range(0, len(patterns), batch):
                some = np.resize(patterns[start : start + batch], (batch, patterns.shape[1]))
                some = np.unpackbits(some, axis=1, count=len(design.weights)) if some.dtype == np.uint8 else some
                parts.append(_supports(len(rows), design, recast, some * design.weights))
        parts.append(_support(len(rows), design, recast, design.weights))
        return Support(*(np.hstack(field)[place] for field in zip(*parts, strict=True)))


@jit_to_keep(static=1)
def _supports(outputs: int, design: Design, recast: jax.Array, weights: jax.Array) -> Support[jax.Array]:
    return jax.vmap(functools.partial(_support, outputs, design, recast))(weights)


def _support(outputs: int, design: Design, recast: A, weights: A) -> Support[A]:
    """``recast`` turns the model so that its first ``outputs`` coefficients span the contrast."""
    xp, people, matrix = namespace(weights), design.people, design.matrix
    weights = weights * (weights > 0).sum() / weights.sum()
    if people:
        products = matrix[:, None] * matrix
        grams = by_person((products * weights).T, people.of_sample).T if xp is np else people.totals(products, weights)
        grams = less_baselines(grams, TYPICAL_RATIO)
    # A gene that lacks a level of a covariate was fitted without it.
    inverse = xp.linalg.pinv(grams.sum(axis=-1) if people else gram(matrix, weights), rtol=1e-12, hermitian=True)
    rows, turned = slice(outputs), recast @ inverse @ recast.T
    if people:
        own = small_sample.of_people(xp.einsum("ab,bcu,dc->adu", recast, grams, recast, optimize=True), turned, rows)
        waves = small_sample.of_people(grams, inverse, design.waves.rows)
    else:
        own, waves = (
            small_sample.of_samples(basis, weights, one, invert(one[at, at])[0], at)
            for basis, one, at in ((recast @ matrix, turned, rows), (matrix, inverse, design.waves.rows))
        )
    bias = own.share @ ((1 - capped(own.leverage)) / (1 - capped(waves.leverage))) / own.share.sum()
    unseen = (own.share @ (own.leverage > _WHOLLY_FITTED) > _NOTABLE_SHARE) & (people is not None)
    return Support(own.df / waves.df, own.size_df / waves.df, bias, unseen)
