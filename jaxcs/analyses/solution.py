"""What ``solve`` returns."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from jaxcs.analyses import solve_tables
from jaxcs.analyses.derived import Derive
from jaxcs.analyses.solve_call import SPARE_STEPS, Call, kept
from jaxcs.core.status import Status
from jaxcs.kernels.roots import Solved, scores_at
from jaxcs.solver.minimisers import NEWTON
from jaxcs.stencil.series import term_sizes
from jaxcs.support.arrays import PyTree, refuse_tracing
from jaxcs.support.limits import checked_order, number_between


class _Fields(NamedTuple):
    theta: PyTree
    covariance: jax.Array
    converged: jax.Array
    status: jax.Array
    steps: jax.Array
    last_theta: PyTree


class Solution(_Fields):
    """The result of ``solve``: a tuple of six fields. With many genes, every field has a leading gene axis.

    Only these fields pass through ``jit`` or ``pickle``. The scores and the methods are computed when asked for, so
    take them from the ``Solution`` that ``solve`` itself returns.

    Attributes:
        theta: The estimate, a pytree like ``theta0``; NaN unless the status is ``OK`` or ``UNIDENTIFIED``.
        covariance: Its sandwich covariance, in the order of ``jax.flatten_util.ravel_pytree``, which sorts a dict by
            its keys. It is too small in a small study, and takes the offset for exact.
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

    def summary(self, derive: Derive | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Estimates and intervals, for the parameters or for a function of them.

        The errors are those of ``fit``: a sandwich that allows for each unit's leverage, and Student's t. They include
        the error of an ``Empirical`` or estimated offset, but take a ``BySample`` for exact. On an even schedule they
        are too wide if ``solve`` had no ``period``, or if the score is not affine in y, as for a robust loss or a
        fitted scale. A peak's interval means nothing for a gene without a clear rhythm.

        Args:
            derive: A function of one gene's theta, written with jax.numpy. The rows are then the numbers that it
                returns, in any pytree, with errors by the delta method.
            level: The confidence level of the intervals.

        Returns:
            A row for each gene and parameter: ``estimate``, ``se``, ``low``, ``high`` and ``status``. Genes keep the
            labels of a DataFrame. Beyond the gene's own, the status is ``too few people`` or ``too few samples`` if the
            number rests on units that alone fix a parameter, ``singular`` if it has no slope in theta, and ``not
            finite`` if it or its gradient is.

        Beside fit:
            For a cosinor under squared loss, the standard errors are those of ``fit``, with these exceptions.

            - Intervals here are the estimate ± t × se. ``fit`` takes Fieller's for a peak, and stops an amplitude's at
              0.
            - ``fit`` gives people random baselines, which is often more precise unless all have one even schedule.
            - With very few people, ``fit`` describes those people alone, while these errors stay over people.
            - A number that rests on far fewer units than the waves do takes its own degrees of freedom here.

            For another loss with an offset, ``fit`` takes time scores from working values, and this from the loss
            itself.
        """
        call, root = self._call_and_root("summary")
        refuse_tracing(root)
        return solve_tables.summary(call, root, derive, number_between("level", level, 0, 1))

    def test(self, derive: Derive) -> pd.DataFrame:
        """Test that everything which ``derive(theta)`` returns is 0.

        It is Wald's test with the errors of ``summary``, as Hotelling's F. Outputs that follow from others count once.
        Wald's test depends on how a hypothesis is written, so test a difference or a log ratio, and not a ratio less 1.

        Args:
            derive: A function of one gene's theta, written with jax.numpy.

        Returns:
            One row a gene: ``statistic``, ``p_value``, ``q_value`` and ``status``, which is as in ``summary``.

        Raises:
            ValueError: If the test is not valid at the null, as for an amplitude of 0. The peak is not identified
                there, and the length of two coefficients has a corner. Up to 16 genes are moved to the null to check
                this.
        """
        call, root = self._call_and_root("test")
        refuse_tracing(root)
        return solve_tables.test(call, root, derive)

    def convergence(self, genes: ArrayLike | None = None, *, max_order: int | None = None) -> pd.DataFrame:
        """Solve again at each order, to see whether the series settles. It warns if the typical gene's terms grow.

        Args:
            genes: One position or several. By default, all.
            max_order: The orders run from 0 to this, which is 8 by default, or 4 without a period.

        Returns:
            One row for each gene and order, with the estimates and ``term_size``, which is how far that order's term
            moves theta.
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
    solution = _unflattened(call.start, root)
    if call.split.rebuild:
        theta, last_theta = map(call.split.whole, (solution.theta, solution.last_theta))
        solution = solution._replace(theta=theta, last_theta=last_theta)
    solution._made_by = call, root
    return solution


@jax.jit
def _unflattened(theta0: PyTree, root: Solved) -> Solution:
    unravel = ravel_pytree(theta0)[1]
    unravel = jax.vmap(unravel) if jnp.ndim(root.status) else unravel
    converged = root.status == Status.OK
    return Solution(unravel(kept(root)), root.covariance, converged, root.status, root.steps, unravel(root.theta))
