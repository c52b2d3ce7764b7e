"""Errors and tests of functions of theta, for a model that has no design matrix. Genes come first, and all is NumPy's.

Each unit's information is the G_u of ``small_sample.py``. Theta is recast so that they sum to I. The gradients of what
is in question are then the rows R, and once those are orthonormal, S_u = R G_u R'.

- An equation's derivatives are first multiplied by A' V⁻¹, where A is their sum and V is the ``spread`` of
  ``solver/information.py``, and are then made symmetric.
- A lone sample has the leverage tr(A⁻¹ G_u). The sandwich is divided by the share that the cap on leverage leaves.
- A test is Hotelling's, on the rank of R.
- An interval takes the degrees of freedom of the waves, which are the span of ∂b/∂x, unless its own 1 / df is larger by
  over ``tuned.THINNER_SUPPORT``.
- The time score of ``unevenness.py`` is the corrected score at y = ŷ. Its λ is that of a cosinor of the given period,
  whose covariates are the arguments that go by sample.
"""

from typing import NamedTuple

import numpy as np

from jaxcs.core.linalg import invert
from jaxcs.inference import small_sample
from jaxcs.inference.features import Uncertainty, quadratic
from jaxcs.inference.no_rhythm import hotelling
from jaxcs.inference.p_values import Tested, f_tail
from jaxcs.inference.sandwich import variance_inflation
from jaxcs.inference.small_sample import SmallSample
from jaxcs.support import tuned
from jaxcs.support.arrays import Array


class UnitParts(NamedTuple):
    """What a kernel gives of each gene. ``solver/information.py`` explains the last two."""

    scores: Array  # parameters × units
    hessians: Array  # units × parameters × parameters
    sizes: Array  # each unit's number of values
    spread: Array
    waves: Array


class AnyModel(NamedTuple):
    influence: np.ndarray  # bread × scores
    grams: np.ndarray  # G_u, recast: parameters × units × parameters
    whitening: np.ndarray  # it recasts a gradient
    waves: np.ndarray  # orthonormal rows, and rows of 0
    lone: bool  # whether units are samples
    rounding: np.ndarray  # of each parameter
    offset_influence: np.ndarray  # directions × parameters
    offset_df: float

    @classmethod
    def of(
        cls,
        parts: UnitParts,
        theta: np.ndarray,
        bread: np.ndarray,
        score_derivatives: np.ndarray,
        offset_df: float,
        *,
        lone: bool,
        equation: bool,
    ) -> "AnyModel":
        scores, grams, sizes, spread, waves = (np.nan_to_num(np.asarray(part, float)) for part in parts)
        eps, bread = np.finfo(theta.dtype).eps, bread.astype(float)
        if equation:  # The equations are recombined as Godambe's are, so that their order and signs do not matter.
            mixing = grams.sum(axis=1).mT @ _inverse(spread)
            grams, waves = mixing[:, None] @ grams, mixing @ waves @ mixing.mT
        grams = (grams + grams.mT) / 2
        whitening, definite = _whitening(grams.sum(axis=1))
        grams = whitening[:, None] @ grams @ whitening[:, None].mT
        if not definite.all():  # with nothing better to go by, each value has the same information
            shares = sizes[~definite] / sizes[~definite].sum(axis=1, keepdims=True)
            grams[~definite] = shares[..., None, None] * np.eye(theta.shape[1])
            whitening[~definite] = _whitening(_inverse(bread @ spread @ bread.mT))[0][~definite]
        strengths, directions = np.linalg.eigh(whitening @ waves @ whitening.mT)
        waves = directions.mT * (strengths > 1e-5 * strengths[:, -1:])[..., None]
        # Values that lie on the curve leave no residual, but theta is still known only to its last digits.
        scale = np.linalg.norm(whitening, axis=1)
        rounding = 16 * eps * scale * np.linalg.norm(theta / scale, axis=1, keepdims=True)
        moved = -score_derivatives @ bread.mT
        return cls(bread @ scores, grams.swapaxes(1, 2).copy(), whitening, waves, lone, rounding, moved, offset_df)

    def genes(self, rows: np.ndarray) -> "AnyModel":
        return self._replace(**{name: part[rows] for name, part in self._asdict().items() if np.ndim(part)})

    def intervals(self, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standard error and df of each output, from genes × outputs × parameters. NaN if no unit shows it."""
        covariance, own = self._covariance(gradients[:, :, None])
        of_waves = self._small_sample(self.waves[:, None]).df
        df = np.where(1 / own - 1 / of_waves <= tuned.THINNER_SUPPORT, of_waves, own)
        moved = (gradients @ self.offset_influence.mT)[..., None]
        return Uncertainty(covariance, df, moved, self.offset_df, False).of(np.ones((*df.shape, 1)))

    def independent(self, gradients: np.ndarray) -> np.ndarray:
        """Combinations that say what the outputs do, and whose recast gradients are orthonormal. Spare ones are 0."""
        rows = gradients @ self.whitening.mT
        sizes = np.linalg.norm(rows, axis=-1)
        scales = np.where(sizes > 1e-12 * sizes.max(axis=1, keepdims=True), 1 / sizes, 0.0)
        left, values, _ = np.linalg.svd(rows * scales[..., None], full_matrices=False)
        return left.mT * np.where(values > 1e-5, 1 / values, 0.0)[..., None] * scales[:, None]

    def test(self, values: np.ndarray, gradients: np.ndarray) -> tuple[Tested, np.ndarray, np.ndarray]:
        """Hotelling's, that q ``independent`` outputs are 0. Then whether too few units bear it, and a status."""
        (covariance, df), q = (part[:, 0] for part in self._covariance(gradients[:, None])), values.shape[1]
        moved = gradients @ self.offset_influence.mT
        precision, status = invert(covariance + moved @ moved.mT)
        statistic, df = hotelling(quadratic(precision, values, values), q, df)
        return Tested(statistic, f_tail(statistic, q, df)), ~(df >= 0.5), status

    def _covariance(self, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sandwich and its df, for genes × sets × q × parameters. A set has one row, or independent ones."""
        rows = gradients @ self.whitening[:, None].mT
        units = self._small_sample(rows / np.linalg.norm(rows, axis=-1, keepdims=True))
        influence, rounding = gradients @ self.influence[:, None], gradients * self.rounding[:, None, None]
        covariance = (influence * variance_inflation(units.leverage)[:, :, None]) @ influence.mT
        seen = small_sample.share_seen(units)
        unseen = small_sample.is_unseen(units) | ~(seen > 0)
        covariance = covariance / np.where(unseen, np.nan, seen)[..., None, None] + rounding @ rounding.mT
        return covariance, np.where(unseen, np.nan, units.df)

    def _small_sample(self, rows: np.ndarray) -> SmallSample[np.ndarray]:
        """For genes × sets × q × parameters. Each set's rows are orthonormal, or 0."""
        genes, sets, q, size = rows.shape
        moved = (rows.reshape(genes, -1, size) @ self.grams.reshape(genes, size, -1)).reshape(genes, sets, q, -1, size)
        shares = (moved.reshape(genes, sets, -1, size) @ rows.mT).reshape(genes, sets, q, -1, q)
        share, squared_share = np.einsum("gsaua->gsu", shares), np.einsum("gsaub,gsaub->gsu", shares, shares)
        if self.lone:
            leverage = np.einsum("gaua->gu", self.grams)[:, None] + 0 * share
        else:
            leverage = small_sample.over_share(np.einsum("gsaub,gsaub->gsu", moved, moved), share)
        return small_sample.from_shares(leverage.clip(0, 1), share, squared_share, (rows**2).sum(axis=(2, 3)))


def _whitening(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """W with W A W' = I, for a symmetric A in any units, and whether A is positive definite."""
    scale = np.sqrt(np.abs(np.diagonal(matrix, axis1=1, axis2=2)))[:, None]
    scale = np.where(scale > 0, scale, 1.0)
    values, directions = np.linalg.eigh(np.nan_to_num(matrix / scale / scale.mT))
    return directions.mT / np.sqrt(values.clip(1e-13))[..., None] / scale, values[:, 0] > 1e-13


def _inverse(matrix: np.ndarray) -> np.ndarray:
    whitening, _ = _whitening(matrix)
    return whitening.mT @ whitening
