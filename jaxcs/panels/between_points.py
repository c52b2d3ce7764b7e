"""The contrast between one model's rhythms at two values of its covariates."""

import numpy as np
import pandas as pd

from jaxcs.core.linalg import first_fault
from jaxcs.core.status import Status
from jaxcs.inference.differences import Error, summed
from jaxcs.panels.contrast import Contrast, End, ErrorOf, contrast, table_of
from jaxcs.panels.joint import Joint
from jaxcs.support.messages import warn


def contrast_table(joint: Joint, reference: np.ndarray, other: np.ndarray, genes: pd.Index) -> pd.DataFrame:
    """Each of the two is the rows that give a curve's intercept and waves."""
    options, ends = joint.options.of_table, []
    for curve in (reference, other):
        values = joint.values(curve)
        ends.append(End.of(joint.rhythm(curve), values[:, 0], values[:, 1:], options.period))

    def error_in(rows: slice) -> ErrorOf:
        errors = joint.errors(np.vstack([reference[rows], other[rows]]), like=(other - reference)[rows])

        def error(*gradients: np.ndarray) -> Error:
            by = np.concatenate([one[..., rows] for one in gradients], axis=2)
            own, influence = Error(errors.covariance, errors.df, by=by), by @ errors.offset_influence.mT
            return summed([own, Error.of_influence(influence, options.reporting.offset_df)])

        return error

    tested, status = joint.test((other - reference)[1:])
    found = contrast(ends[0], ends[1], tested.p_value, (error_in(slice(1)), error_in(slice(1, None))), options)
    # The difference may have enough people though one of its ends has not.
    faults = {Status.TOO_FEW_TIMES: "mesor_difference", Status.TOO_FEW_PEOPLE: "mesor_difference_low"}
    of_mesor = [(np.isnan(found.columns[name]), fault) for fault, name in faults.items()]
    found = found._replace(status=first_fault((status != Status.OK, status), *of_mesor))
    if not (other - reference)[1:].any():
        found = _of_mesors_alone(found)
    return table_of(found, ends[0].rhythm, ends[1].rhythm, options, genes, {})


def _of_mesors_alone(found: Contrast) -> Contrast:
    """Waves that the model holds equal are no evidence of likeness."""
    warn(
        "Only the mesors are compared, since the model has one rhythm at both of these values. To let it change, give "
        "rhythm_by (--rhythm-by) a term that tells them apart."
    )
    blank = {name: np.nan * column for name, column in found.columns.items() if not name.startswith("mesor")}
    return found._replace(columns=found.columns | blank)
