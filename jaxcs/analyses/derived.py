"""A user's function of theta, with its names and its gradient."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxcs.analyses.solve_call import Call, names_of
from jaxcs.core.parameters import split
from jaxcs.support.arrays import PyTree, float64_on_cpu, own_rules
from jaxcs.support.messages import first_line

Derive: TypeAlias = Callable[[PyTree], PyTree]


class Derived:
    """It is evaluated in float64, whatever the precision of the fit, so that rounding hides no redundant output."""

    def __init__(self, call: Call, derive: Derive) -> None:
        if not callable(derive):
            raise TypeError(f"derive must be a function of theta, such as lambda theta: theta[1:], not {derive!r}.")
        with float64_on_cpu():
            start, unravel = ravel_pytree(jax.tree.map(lambda leaf: np.asarray(leaf, float), call.start))

        def outputs(theta: jax.Array) -> PyTree:
            with own_rules():
                given = jax.tree.map(jnp.asarray, split(derive(call.split.whole(unravel(theta)))).parameters)
            if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(given)):
                raise ValueError("derive must return real numbers. Return a complex one's two parts.")
            return jax.tree.map(lambda leaf: leaf.astype(float), given)

        def twice(theta: jax.Array) -> tuple[jax.Array, jax.Array]:
            return (values := ravel_pytree(outputs(theta))[0]), values

        try:
            with float64_on_cpu():
                self.names = names_of(jax.eval_shape(outputs, start), "value")
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as failure:
            raise TypeError(
                "derive is differentiated, so write it with jax.numpy, and not with NumPy, math or if. It gave "
                f"{first_line(failure)}"
            ) from failure
        if not self.names:
            raise ValueError("derive returned no numbers.")
        self._both = jax.jit(jax.vmap(jax.jacfwd(twice, has_aux=True)))

    def __call__(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Genes × outputs, and their gradients, from genes × parameters."""
        with float64_on_cpu(), jax.debug_nans(False):
            gradients, values = self._both(np.asarray(theta, float))
            return np.array(values), np.array(gradients)
