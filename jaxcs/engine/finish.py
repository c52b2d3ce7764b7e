"""The steps that every kernel ends with: a status from the data, and the curve's uncertainty."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import apply, first_fault
from jaxcs.core.sandwich import meat_of, sandwich
from jaxcs.core.status import Status
from jaxcs.engine.arrays import Attempt, Design, Keep, KernelSpec
from jaxcs.engine.regression import Regression, SmallSample, Test


def data_status(spec: KernelSpec, fit: Regression, constant: jax.Array | bool = False) -> jax.Array:
    """Of a gene that varies and has more values than coefficients. No other reaches a kernel."""
    people = jnp.inf if fit.grams is None else (fit.grams[0, 0] > 0).sum()
    return first_fault(
        (jnp.asarray(constant), Status.CONSTANT),
        (fit.status != Status.OK, Status.TOO_FEW_TIMES),
        (jnp.less(people, fewest_people(spec.harmonics)), Status.TOO_FEW_PEOPLE),
    )


def fewest_people(harmonics: int) -> int:
    return 2 * harmonics + 2


def if_perturbed(attempt: Attempt, theta: jax.Array, score_derivatives: Callable[[], jax.Array]) -> jax.Array:
    """The derivatives of the summed score along each perturbation of the offset; zeros if it has none."""
    none = jnp.zeros((len(attempt.offset_perturbations), len(theta)), theta.dtype)
    return jax.lax.cond(attempt.perturbed, score_derivatives, lambda: none)


def uncertainty(
    spec: KernelSpec,
    design: Design,
    small_sample: SmallSample,
    bread: jax.Array,
    score_derivatives: jax.Array,
    unit_scores: jax.Array | None,
    meat: jax.Array | None = None,
) -> dict[str, jax.Array]:
    """Those fields of a GeneFit, from the units' scores or else their meat. Scores point down the loss."""
    bread = apply(design.to_user[: spec.waves.stop], bread[: len(design.to_user)])
    influence = jnp.zeros(0, bread.dtype)
    if unit_scores is not None:
        meat = meat_of(unit_scores, small_sample.inflation)
        influence = apply(bread, unit_scores * small_sample.inflation) if spec.keep is Keep.INFLUENCE else influence
    assert meat is not None
    return {
        "covariance": sandwich(bread, meat),
        "df": small_sample.df,
        "offset_influence": apply(score_derivatives, bread.T),
        "influence": influence,
    }


def plain_error(spec: KernelSpec, design: Design, bread: jax.Array, noise: jax.Array) -> dict[str, jax.Array]:
    """Those fields of a GeneFit. ``bread`` is that of a loss whose mean curvature is 1."""
    if spec.keep is Keep.NOTHING:
        return dict.fromkeys(("plain", "scatter"), jnp.zeros(0, bread.dtype))
    size = len(design.to_user)
    plain = sandwich(design.to_user[: spec.waves.stop], bread[:size, :size])
    return {"plain": plain, "scatter": jnp.array([noise, plain[0, 0] / bread[0, 0]])}


def evidence(test: Test) -> dict[str, jax.Array]:
    """The fields of a GeneFit that come from its test."""
    over_people = jnp.array(test.over_people or (), test.noise.dtype)
    return {"statistic": test.statistic, "test_df": test.df, "noise": test.noise, "over_people": over_people}
