"""The tables of ``Solution.summary`` and ``Solution.test``."""

import numpy as np
import pandas as pd
from scipy import special

from jaxcs.analyses.derived import Derive, Derived
from jaxcs.analyses.hypothesis import check_regular
from jaxcs.analyses.solve_call import Call, kept
from jaxcs.analyses.solve_errors import blocks, by_gene
from jaxcs.core.linalg import first_fault
from jaxcs.core.status import Status
from jaxcs.inference.p_values import q_values
from jaxcs.kernels.roots import Solved
from jaxcs.support.arrays import staged


@np.errstate(all="ignore")
def summary(call: Call, root: Solved, derive: Derive | None, level: float) -> pd.DataFrame:
    root = by_gene(call, root)
    theta = np.asarray(kept(root), float)
    if derive is None:
        names, values = call.names, theta
        gradients = np.broadcast_to(np.eye(len(names)), (*theta.shape, len(names)))
    else:
        derived = Derived(call, derive)
        names, (values, gradients) = derived.names, derived(theta)
        values[np.isnan(theta).any(axis=1)] = np.nan
    se, df = np.full((2, *values.shape), np.nan)
    for rows, model in blocks(call, root, len(names)):
        se[rows], df[rows] = model.intervals(gradients[rows])
    # A 0 with no slope is a contrast with itself. Any other number with none, such as an argmax, hides its error.
    flat, own = ~gradients.any(axis=-1), root.status[:, None]
    exact = flat & (values == 0) & (own == Status.OK)
    se[exact], df[exact] = 0.0, np.inf
    status = first_fault(
        (own != Status.OK, own),
        (~np.isfinite(values) | ~np.isfinite(gradients).all(axis=-1), Status.NOT_FINITE),
        (flat & ~exact, Status.SINGULAR),
        (np.isnan(se), _too_few(call)),
    )
    se = np.where(status == Status.OK, se, np.nan)
    margin = se * special.stdtrit(np.where(se > 0, df, 1.0), 0.5 + level / 2)
    columns = {"estimate": values, "se": se, "low": values - margin, "high": values + margin, "status": _labels(status)}
    index = pd.Index(names, name="parameter")
    if len(call.inputs.shape) == 2:
        index = pd.MultiIndex.from_product([_genes(call, root).to_flat_index(), index], names=["gene", "parameter"])
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index)


@np.errstate(all="ignore")
def test(call: Call, root: Solved, derive: Derive) -> pd.DataFrame:
    root, derived = by_gene(call, root), Derived(call, derive)
    (values, gradients), own = derived(np.asarray(root.theta)), np.asarray(root.status)
    finite = np.asarray(np.isfinite(values).all(axis=1) & np.isfinite(gradients).all(axis=(1, 2)))
    flat = np.asarray(~gradients.any(axis=(1, 2)))
    status = first_fault((own != Status.OK, own), (~finite, Status.NOT_FINITE), (flat, Status.SINGULAR))
    if (own == Status.OK).any() and flat[own == Status.OK].all():
        raise ValueError("What derive returns has no slope in theta, so there is nothing to test.")
    root = root._replace(status=staged(status.copy()))
    check_regular(call, root, derived)

    statistic, p_value = np.full((2, len(values)), np.nan)
    for rows, model in blocks(call, root, len(derived.names)):
        combinations = model.independent(gradients[rows])
        ranks = combinations.any(axis=-1).sum(axis=-1)
        for rank in np.unique(ranks):
            some, by = rows[ranks == rank], combinations[ranks == rank, :rank]
            found, few, fault = model.genes(ranks == rank).test(np.vecdot(by, values[some, None]), by @ gradients[some])
            status[some] = np.where(few, _too_few(call), fault)
            statistic[some], p_value[some] = np.where(status[some] == Status.OK, found, np.nan)
    columns = {"statistic": statistic, "p_value": p_value, "q_value": q_values(p_value), "status": _labels(status)}
    return pd.DataFrame(columns, _genes(call, root))


def _too_few(call: Call) -> Status:
    return Status.TOO_FEW_PEOPLE if call.inputs.people else Status.TOO_FEW_SAMPLES


def _labels(status: np.ndarray) -> np.ndarray:
    return np.array([code.label for code in Status], object)[status]


def _genes(call: Call, root: Solved) -> pd.Index:
    return pd.RangeIndex(len(root.status), name="gene") if call.genes is None else call.genes
