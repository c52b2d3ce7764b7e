"""The two things that can be corrected: a loss for one sample, and an estimating equation."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.support.arrays import PyTree

# (theta, x, y, *args) -> a scalar or, for an estimating equation, a pytree like theta.
SampleLoss: TypeAlias = Callable[..., PyTree]


def check_output(output: PyTree, theta: PyTree, equation: bool, advice: str = "") -> None:
    shapes, wanted = ([np.shape(leaf) for leaf in jax.tree.leaves(tree)] for tree in (output, theta))
    if not equation and shapes != [()]:
        raise ValueError(
            f"The loss must return one scalar for one sample, but it returned the shapes {shapes}. For an "
            f"estimating equation, give equation=True.{advice}"
        )
    if equation and (count := sum(map(np.prod, shapes))) != (size := sum(map(np.prod, wanted))):
        raise ValueError(
            f"An estimating equation must return one number for each of theta's {size:.0f}, but it returned "
            f"{count:.0f}.{advice}"
        )


def projected(equation: SampleLoss) -> SampleLoss:
    """direction · equation, as a scalar function of the pair (direction, theta).

    Whatever corrects or checks a loss then serves an equation, whose values are the gradient in the direction.
    """

    def loss(pair: tuple[jax.Array, PyTree], x: jax.Array, y: PyTree, *args: PyTree) -> jax.Array:
        direction, theta = pair
        return direction @ jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(equation(theta, x, y, *args))])

    return loss


def with_direction(theta: PyTree) -> tuple[np.ndarray, PyTree]:
    """The first argument of ``projected``. The direction is irregular, so that no two equations cancel."""
    return 1 + 0.4 * np.cos(np.arange(sum(np.size(leaf) for leaf in jax.tree.leaves(theta)))), theta
