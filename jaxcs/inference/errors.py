"""The uncertainty of one gene's coefficients, on the scale that the user gave the covariates.

An ``Empirical`` offset comes from n people, and another n would give another estimate. The infinitesimal jackknife
allows for that. Each *offset perturbation* r moves the people's weights from 1 / n to 1 / n + ε v_r / √(n (n - 1)),
where the v_r are orthonormal and sum to zero.

    score derivative   g_r = ∂ (Σ_u s_u) / ∂ε, through the stencil's weights at ε = 0.02
    offset influence   d_r = -bread × g_r
    added covariance   Σ_r d_r d_r', with n - 1 degrees of freedom

All n - 1 directions would give the jackknife exactly. But people act only through exp(iωξ), so its first q + 2
principal components stand for them all, where q is the number of sin and cos coefficients.
"""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import apply, invert
from jaxcs.inference import small_sample
from jaxcs.inference.components import Components
from jaxcs.inference.sandwich import mapped, variance_inflation
from jaxcs.inference.small_sample import SmallSample
from jaxcs.model.design import Design
from jaxcs.model.random_intercept import RandomIntercept
from jaxcs.solver.minimisers import Root
from jaxcs.support.arrays import A


class Errors(NamedTuple, Generic[A]):
    covariance: A  # of the curve, or of all coefficients if terms are to be tested; given the offset
    df: A  # of that covariance
    offset_influence: A  # directions × the same: how far the offset's own error would move it
    of_covariates: A  # their standard errors, with the offset's part
    of_nuisance: A  # the same


def errors_in(errors: Errors[A], rows: slice) -> Errors[A]:
    """Those of some coefficients, for one gene or many."""
    covariance, influence = errors.covariance[..., rows, rows], errors.offset_influence[..., rows]
    return errors._replace(covariance=covariance, offset_influence=influence)


class EqualNoise(NamedTuple, Generic[A]):
    """What the errors would be if all values had the same noise. A comparison of small groups leans on them."""

    unscaled_covariance: A  # of the curve, for a noise of 1
    noise: A
    intercept_vif: A  # how far covariates inflate the intercept's variance
    components: Components[A] | None = None  # of the curve, with people
    loadings: A | None = None  # curve × people, where their influence is kept

    @classmethod
    def of(cls, design: Design, bread: jax.Array, noise: jax.Array) -> "EqualNoise[jax.Array]":
        """The errors that follow from the bread of a loss whose mean curvature is 1."""
        unscaled = mapped(design.to_user[design.waves.curve], bread[: design.size, : design.size])
        return EqualNoise(unscaled, noise, unscaled[0, 0] / bread[0, 0])


def errors_of(
    design: Design,
    root: Root,
    meat: jax.Array,
    units: SmallSample[jax.Array],
    baselines: RandomIntercept | None,
    score_derivatives: jax.Array,
    kept: int,
) -> Errors[jax.Array]:
    """The sandwich, and the offset's influence -bread × g for each row g of ``score_derivatives``."""
    bread, covariates = _bread(design, root), design.waves.covariates
    covariance, offset_influence = mapped(bread, meat), -apply(score_derivatives, bread.T)
    variances = jnp.diagonal(covariance)[covariates]
    if baselines is not None and len(variances):  # a covariate may rest on other people than the waves do
        inflation = variance_inflation(small_sample.leverage_on_each(baselines, covariates))
        variances = (apply(bread[covariates], root.scores) ** 2 * inflation).sum(axis=-1)
    of_covariates = jnp.sqrt(jnp.maximum(variances, 0.0) + (offset_influence[:, covariates] ** 2).sum(axis=0))
    of_nuisance = _nuisance_errors(root.bread[design.size :], meat, score_derivatives)
    return Errors(covariance[:kept, :kept], units.df, offset_influence[:, :kept], of_covariates, of_nuisance)


def _nuisance_errors(bread: jax.Array, meat: jax.Array, score_derivatives: jax.Array) -> jax.Array:
    if not len(bread):
        return jnp.zeros(0, bread.dtype)
    variances = jnp.diagonal(mapped(bread, meat)) + (apply(score_derivatives, bread.T) ** 2).sum(axis=0)
    return jnp.sqrt(jnp.maximum(variances, 0.0))


def _bread(design: Design, root: Root) -> jax.Array:
    return apply(design.to_user, root.bread[: design.size])


def influence_of(design: Design, root: Root, units: SmallSample[jax.Array]) -> jax.Array:
    """Each unit's part in the curve's error, as curve × units. Their cross products are the sandwich."""
    scores = root.scores * jnp.sqrt(variance_inflation(units.leverage))
    return -apply(_bread(design, root)[design.waves.curve], scores)


def published_statistic(design: Design, root: Root, precision: jax.Array | None = None) -> jax.Array:
    """Equation (6) of the paper, for squared loss and independent samples. ``precision`` spares an inversion."""
    rows = design.waves.rows
    precision = invert(root.bread[rows, rows])[0] if precision is None else precision
    return (root.theta[rows] * apply(precision, root.theta[rows])).sum()
