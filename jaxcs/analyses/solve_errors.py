"""From a call of ``solve`` and its roots to what inference needs, a block of genes at a time."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxcs.analyses.solve_call import Call
from jaxcs.core.status import Status
from jaxcs.inference.any_model import AnyModel
from jaxcs.kernels.root_units import Cosinor, unit_parts
from jaxcs.kernels.roots import Solved, scores_at
from jaxcs.offsets import Offset
from jaxcs.offsets.base import offset_df
from jaxcs.offsets.empirical import PERTURBATION
from jaxcs.panels.collecting import progress_bar
from jaxcs.solver.solve_inputs import Inputs
from jaxcs.stencil.gains import Filter
from jaxcs.stencil.quadrature import Quadrature
from jaxcs.stencil.series import Correction, CycleSum, Expansion
from jaxcs.stencil.shifts import even_angles, stencil_weights
from jaxcs.support.arrays import Array, PyTree, staged

_BLOCK_VALUES = 2**21


def by_gene(call: Call, tree: PyTree) -> PyTree:
    """On the host, with an axis for genes even if y has none."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[... if len(call.inputs.shape) == 2 else None], tree)


def of_genes(call: Call, rows: np.ndarray, theta: Array) -> tuple[Inputs, jax.Array]:
    """Some genes' inputs and theta, as a kernel takes them."""
    return (call.inputs.genes(rows), staged(theta)) if len(call.inputs.shape) == 2 else (call.inputs, staged(theta[0]))


def uncorrected(call: Call) -> Expansion:
    """It takes the mean offset off the times, and no more."""
    with jax.enable_x64(call.x64):
        return Expansion(float(call.correction.mean_offset), np.ones(1))


def blocks(call: Call, root: Solved, outputs: int) -> Iterator[tuple[np.ndarray, AnyModel]]:
    """The genes that converged, and their errors. ``root`` is ``by_gene``."""
    (genes, parameters), fitted = root.theta.shape, np.flatnonzero(root.status == Status.OK)
    size = int(np.clip(_BLOCK_VALUES // (call.inputs.shape[-1] * parameters * max(parameters, outputs)), 1, genes))
    lone, classical = call.inputs.people is None, not isinstance(call.correction, Quadrature)
    with jax.enable_x64(call.x64):
        plain, cosinor = uncorrected(call), Cosinor.of(call.series) if lone and classical else None
        perturbed = [_with_offset(call, copy) for copy in _perturbed_offsets(call)]
    with progress_bar(len(fitted), wanted=len(fitted) > size) as bar:
        for start in range(0, len(fitted), size):
            count = len(rows := fitted[start : start + size])
            inputs, theta = of_genes(call, padded := np.resize(rows, size), root.theta[padded])
            with jax.enable_x64(call.x64), jax.debug_nans(False):
                parts = unit_parts(call.target, call.correction, plain, cosinor, inputs, theta)
                corrections = [call.correction, *perturbed] if perturbed else []
                sums = [scores_at(call.target, True, one, inputs, theta) for one in corrections]
            parts, sums = jax.tree.map(lambda leaf, count=count: leaf[:count], by_gene(call, (parts, sums)))
            slopes = np.reshape([one - sums[0] for one in sums[1:]], (-1, count, parameters)) / PERTURBATION
            estimates, bread = np.asarray(root.theta[rows]), np.asarray(root.bread[rows])
            given = parts, estimates, bread, slopes.swapaxes(0, 1), offset_df(call.series.offset)
            yield rows, AnyModel.of(*given, lone=lone, equation=call.target.equation)
            bar.update(count)


def _perturbed_offsets(call: Call) -> list[Offset]:
    """Without a period, any long one serves: its waves then stand for the offset's first moments."""
    offset, period = call.series.offset, call.series.period
    if offset is None or np.isinf(offset.error_df):
        return []
    return offset.perturbed_copies(float(period or 16 * offset.moments().sd or 1.0), 1)


def _with_offset(call: Call, copy: Offset) -> Correction:
    """The call's correction, for a perturbed copy of its offset. The cap and the points stay where they were."""
    series, own = call.series, call.correction
    assert series.offset is not None
    if isinstance(own, Quadrature):
        return Quadrature.of(series.offset, len(own.weights), series.period, perturbed=copy)
    moved = series._replace(offset=copy).correction() if series.order is not None else own
    if not isinstance(moved, CycleSum):
        return moved
    if series.order is not None:
        return moved.summed()
    whole = Filter(series.offset, None, moved.period, series.max_gain)
    gains = whole.term_gains(series.points // 2, copy)
    weights = stencil_weights(gains, even_angles(series.points))
    return moved._replace(centre=0.0, weights=np.broadcast_to(weights, moved.weights.shape))
