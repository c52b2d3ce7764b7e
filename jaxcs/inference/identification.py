"""Whether the data show a curve's shape well enough for its intervals to hold."""

import jax
from scipy import special

from jaxcs.core.linalg import apply, invert
from jaxcs.core.sums import weighted_sums
from jaxcs.inference.tangent import OnTangent
from jaxcs.model.random_intercept import sums_less_baselines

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
