"""What ``solve`` returns, and the call that it can repeat."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from jaxcs.core.status import Status
from jaxcs.kernels.roots import Solved, roots, scores_at
from jaxcs.solver.any_model import Target
from jaxcs.solver.minimisers import NEWTON, Solver
from jaxcs.solver.solve_inputs import Inputs
from jaxcs.stencil.quadrature import Quadrature
from jaxcs.stencil.series import Correction, Series, term_sizes
from jaxcs.support.arrays import Number, PyTree, namespace
from jaxcs.support.limits import checked_order

# An order at which the series breaks the fit should not take all of Newton's steps to show it.
SPARE_STEPS = 20


@dataclass(frozen=True)
class Call:
    """All that ``solve`` was given, so that it can be run again at other orders."""

    target: Target
    inputs: Inputs
    series: Series
    correction: Correction
    solver: Solver
    max_steps: Number
    x64: bool

    def root(self, correction: Correction | None = None) -> Solved:
        with jax.enable_x64(self.x64):
            return roots(self.target, self.solver, correction or self.correction, self.inputs, self.max_steps)

    def by_order(self, orders: list[int | None]) -> list[Solved]:
        if self.series.offset is None or isinstance(self.correction, Quadrature):
            raise ValueError("Only a classical fit with an offset sums a series, so only it has orders to compare.")
        with jax.enable_x64(self.x64), jax.debug_nans(False):
            return [jax.device_get(self.root(correction)) for correction in self.series.for_orders(orders)]

    @property
    def names(self) -> list[str]:
        """Of the parameters, in flat order: ``peak`` for an entry of a dict, and ``theta[1]`` for one of an array."""
        names = []
        for path, leaf in jax.tree_util.tree_leaves_with_path(self.inputs.genes(0).unpacked()[0]):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            name = name if name[:1].isalpha() else f"theta{jax.tree_util.keystr(path)}"
            names += [name + (str(list(index)) if index else "") for index in np.ndindex(leaf.shape)]
        return names


def kept(root: Solved) -> jax.Array:
    """The flat theta, with NaN where it is no estimate."""
    usable = (root.status == Status.OK) | (root.status == Status.UNIDENTIFIED)
    return namespace(root).where(usable[..., None], root.theta, np.nan)


class _Fields(NamedTuple):
    theta: PyTree
    covariance: jax.Array
    converged: jax.Array
    status: jax.Array
    steps: jax.Array
    last_theta: PyTree


class Solution(_Fields):
    """The result of ``solve``: a tuple of six fields. With many genes, every field has a leading gene axis.

    Attributes:
        theta: The estimate, a pytree like ``theta0``; NaN unless the status is ``OK`` or ``UNIDENTIFIED``.
        covariance: Its sandwich covariance, in the order of ``jax.flatten_util.ravel_pytree``.
        converged: Whether the corrected score is zero at a minimum that identifies theta.
        status: A ``jaxcs.Status`` code.
        steps: The number of steps taken.
        last_theta: Where the solver stopped, converged or not.
    """

    _made_by: tuple[Call, Solved] | None = None

    @property
    def message(self) -> str | list[str]:
        """What the status means and what to do; a list for many genes."""
        messages = [Status(code).message for code in np.ravel(self.status).tolist()]
        return messages if np.ndim(self.status) else messages[0]

    @property
    def scores(self) -> jax.Array:
        """Each sample's corrected score at theta: (genes ×) samples × parameters. A missing sample has 0."""
        call, root = self._call_and_root("scores")
        with jax.enable_x64(call.x64):
            return scores_at(call.target, False, call.correction, call.inputs, kept(root))

    def convergence(self, genes: ArrayLike | None = None, *, max_order: int | None = None) -> pd.DataFrame:
        """Solve again at each order from 0 to ``max_order``: one row for each gene and order.

        ``term_size`` is how far that order's term moves theta. One warning follows if the terms grow for the
        typical gene. ``genes`` are positions. ``max_order`` is 8 by default, or 4 without a period.
        """
        call, root = self._call_and_root("convergence")
        max_order = checked_order((4 if call.series.period is None else 8) if max_order is None else max_order)
        count = call.inputs.shape[0] if len(call.inputs.shape) == 2 else 1
        rows = np.arange(count)[slice(None) if genes is None else np.atleast_1d(genes)]
        again = replace(call, inputs=call.inputs.genes(rows))
        if call.solver is NEWTON:
            again = replace(again, max_steps=int(np.max(root.steps)) + SPARE_STEPS)
        found = again.by_order([*range(max_order + 1)])
        estimates = np.stack([np.atleast_2d(kept(root)) for root in found])
        errors = np.stack([np.atleast_2d(np.diagonal(root.covariance, axis1=-2, axis2=-1)) ** 0.5 for root in found])
        columns = {"order": np.indices(estimates.shape[:2])[0], "term_size": term_sizes(estimates)}
        for values, suffix in ((estimates, ""), (errors, "_se")):
            for at, name in enumerate(call.names):
                prefix = "theta." if name + suffix in (*columns, "status") else ""
                columns[prefix + name + suffix] = values[..., at]
        columns["status"] = np.array([[Status(code).label for code in np.ravel(root.status)] for root in found])
        index = pd.Index(rows.repeat(len(found)), name="gene")
        return pd.DataFrame({name: column.T.ravel() for name, column in columns.items()}, index)

    def _call_and_root(self, name: str) -> tuple[Call, Solved]:
        if self._made_by is None:
            raise AttributeError(
                f"Only the six fields of a Solution pass through jit, vmap or pickle. Take {name} from the Solution "
                "that solve itself returns."
            )
        return self._made_by

    def __getstate__(self) -> None:
        return None


def solution_of(call: Call, root: Solved) -> Solution:
    solution = _unflattened(call.inputs.genes(0).unpacked()[0], root)
    solution._made_by = call, root
    return solution


@jax.jit
def _unflattened(theta0: PyTree, root: Solved) -> Solution:
    unravel = ravel_pytree(theta0)[1]
    unravel = jax.vmap(unravel) if jnp.ndim(root.status) else unravel
    converged = root.status == Status.OK
    return Solution(unravel(kept(root)), root.covariance, converged, root.status, root.steps, unravel(root.theta))
