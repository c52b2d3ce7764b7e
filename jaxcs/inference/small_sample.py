"""Each unit's leverage, and the degrees of freedom of a sandwich, for the q coefficients that are in question.

With G_u a unit's Σ w x x', A = Σ G_u, R those coefficients' rows of A⁻¹ and P the inverse of their block of it:

    S_u = P R G_u R'                            the unit's share of their information; Σ S_u = I
    h_u = tr(P R G_u A⁻¹ G_u R') / tr S_u       its leverage along the directions that move them
    effective units = q (q + 1) / Σ (tr S_u² + (tr S_u)²)
    df  = effective units × (1 - Σ h_u tr S_u / q)

The effective units are those of the Wishart matrix that has the meat's total variance (Tipton and Pustejovsky 2015).
For G people on one schedule, h_u = 1 / G and df = G - 1. All of this takes NumPy's arrays too.

Here x is the uncorrected basis and w a sample's weight. With people, or with a link other than the identity, w includes
the value's information (``solver/working.py``). With people, G_u is less what the person's baseline takes. The second
factor of df takes off what the fit has used, with h_u capped as in ``sandwich.py``. df is at least 1, and intervals
take Student's t on it.
"""

from typing import Generic, NamedTuple

import jax

from jaxcs.core.linalg import apply, invert
from jaxcs.core.sums import quadratic_forms, total, totals
from jaxcs.inference.sandwich import capped
from jaxcs.model.design import Design
from jaxcs.model.random_intercept import RandomIntercept
from jaxcs.model.regression import Regression
from jaxcs.support.arrays import A, namespace

WHOLLY_FITTED = 0.95  # a leverage at which no error can be seen
_NOTABLE_SHARE = 0.25  # of one coefficient's information


class SmallSample(NamedTuple, Generic[A]):
    """The results of the formulas above: h_u and tr S_u for each unit, and three numbers for them all."""

    leverage: A
    share: A
    effective_units: A
    df: A
    size_df: (
        A  # of the covariance summed up in one number: df, with q² / Σ tr S_u² units and no cap; 0 if nothing is left
    )


def of_samples(matrix: A, weights: A, inverse: A, precision: A, rows: slice) -> SmallSample[A]:
    """The leverage and df for independent samples, where h_u is the usual w x' A⁻¹ x. ``precision`` is P."""
    leverage = weights * quadratic_forms(inverse, matrix)
    share = weights * quadratic_forms(apply(inverse[rows].T, apply(precision, inverse[rows])), matrix)
    return from_shares(leverage, share, share**2, len(precision))


def of_regression(design: Design, regression: Regression) -> SmallSample[jax.Array]:
    """The same, where those are at hand."""
    return of_samples(design.matrix, regression.weights, regression.inverse, regression.precision, design.waves.rows)


def of_people(grams: A, inverse: A, rows: slice, copies: int = 1) -> SmallSample[A]:
    """The leverage and df for people, from their G_u along a last axis. A plan may hold several ``copies`` of each."""
    return _of_moved(apply(inverse[rows], grams), inverse, rows, copies)


def of_baselines(model: RandomIntercept, rows: slice) -> SmallSample[jax.Array]:
    """The same in a kernel."""
    return _of_moved(model.grams.times(model.inverse[rows]), model.inverse, rows)


def _of_moved(moved: A, inverse: A, rows: slice, copies: int = 1) -> SmallSample[A]:
    """``moved`` is R G_u."""
    xp, precision = namespace(moved), invert(inverse[rows, rows])[0]
    weighted = apply(precision, moved).swapaxes(0, 1)
    shares = apply(inverse[rows], weighted)
    share, fitted = xp.trace(shares), (weighted * apply(inverse, moved.swapaxes(0, 1))).sum(axis=(0, 1))
    squared_share = (shares * shares.swapaxes(0, 1)).sum(axis=(0, 1))
    return from_shares(over_share(fitted, share), share, squared_share, len(precision), copies)


def leverage_on_each(model: RandomIntercept, rows: slice) -> jax.Array:
    """Each person's h_u for each of these coefficients alone, as coefficients × people."""
    (share, fitted), whole = model.grams.forms(model.inverse, rows), model.inverse.diagonal()[rows, None]
    return over_share(fitted / whole, share / whole)


def over_share(fitted: A, share: A) -> A:
    """h_u, from its numerator and tr S_u. With no share it is 0, and not a ratio of two rounding errors."""
    xp = namespace(share)
    return fitted / xp.maximum(share, xp.finfo(share.dtype).eps ** (2 / 3))


def share_seen(units: SmallSample[A]) -> A:
    """The sandwich's expected size over the true one, Σ tr S_u (1 - h_u) / (1 - capped h_u) / q. The cap lowers it."""
    return total(units.share * (1 - units.leverage) / (1 - capped(units.leverage))) / total(units.share)


def is_unseen(units: SmallSample[A]) -> A:
    """Whether much rests on units that alone fix a coefficient, and so show no error."""
    return (units.share * (units.leverage > WHOLLY_FITTED)).sum(axis=-1) > _NOTABLE_SHARE


def mean_leverage(bread: A, hessians: A) -> A:
    """Each person's h_u = tr(bread H_u) / p, for a model that has no design matrix. People come first here."""
    return namespace(bread).einsum("ab,uba->u", bread, hessians) / len(bread)


def from_shares(leverage: A, share: A, squared_share: A, q: int, copies: int = 1) -> SmallSample[A]:
    """The rule itself, from h_u, tr S_u and tr S_u² in one copy. Units lie along the last axis, after any genes."""
    xp, leverage = namespace(leverage), leverage / copies
    used, fitted, spread, squares = totals(
        capped(leverage) * share, leverage * share, squared_share + share**2, squared_share
    )
    left, fitted, units, size_units = 1 - used / q, fitted / q, copies * q * (q + 1) / spread, copies * q**2 / squares
    size_df = xp.where(fitted > WHOLLY_FITTED, 0.0, xp.maximum(size_units * (1 - fitted), 1.0))
    return SmallSample(leverage, share, units, xp.maximum(units * left, 1.0), size_df)
