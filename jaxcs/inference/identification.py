"""Whether the data show a curve's shape well enough for its intervals to hold."""

import jax
import jax.numpy as jnp
from scipy import special

from jaxcs.core.linalg import apply, invert, weighted_sums
from jaxcs.inference.small_sample import WHOLLY_FITTED
from jaxcs.inference.tangent import OnTangent
from jaxcs.model.random_intercept import sums_less_baselines
from jaxcs.stencil.shifts import Stencil
from jaxcs.support import tuned

_LEVEL = 0.05


def is_beyond_chance(explained: jax.Array, noise: jax.Array, df: int) -> jax.Array:
    return explained > noise * float(special.chdtri(df, _LEVEL))


def differs_from_flat(fit: OnTangent, parameters: jax.Array) -> jax.Array:
    """Whether the confidence region of this uncorrected curve leaves out the flat line.

    On that line a shape parameter has no effect (Davies 1977), so a region that holds it holds every shape.
    """
    design, regression, baselines = fit.tangent.design, fit.regression, fit.baselines
    curve, rows = fit.design.curve.values(parameters, fit.design.matrix), design.waves.rows
    weighted = regression.weights * (curve - curve.mean())
    if baselines is None or design.people is None:
        inverse, sums = regression.inverse, weighted_sums(design.matrix, weighted)
    else:
        by_person = design.people.totals(design.matrix, weighted)
        inverse, sums = baselines.inverse, sums_less_baselines(baselines, by_person).sum(axis=-1)
    changes = apply(inverse[rows], sums)
    explained = changes @ apply(invert(inverse[rows, rows])[0], changes)
    return is_beyond_chance(explained, fit.scatter.noise * regression.mean_weight, len(changes))


def rests_on_one_unit(fit: OnTangent) -> jax.Array:
    """Such a unit is fitted exactly, as one sample on a steep edge is, and so shows no error."""
    return ((fit.units.leverage > WHOLLY_FITTED) & (fit.units.share > 0.5)).any()


def is_too_sharp(fit: OnTangent, parameters: jax.Array, within_cap: Stencil, errors: jax.Array) -> jax.Array:
    """Whether the waves that the cap drops are a notable part of the curve, and their loss biases a parameter."""
    design, curve = fit.design, fit.design.curve
    values = curve.values(parameters, design.matrix)
    lost = within_cap.sum(lambda shift, weight: weight * (values - curve.values(parameters, design.at(shift))))
    biased = jnp.abs(fit.nearest(lost)[: curve.size]) > tuned.MOST_BIAS_FROM_THE_CAP * errors
    return (jnp.std(lost) > tuned.NOTABLE_SHARPNESS * jnp.std(values)) & biased.any()
