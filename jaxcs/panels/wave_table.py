"""Each wave of each gene, with its own test."""

import numpy as np
import pandas as pd

from jaxcs.inference import features
from jaxcs.inference.errors import errors_in
from jaxcs.inference.features import TURN
from jaxcs.inference.p_values import q_values
from jaxcs.model.linear import Model
from jaxcs.panels import tables
from jaxcs.panels.joint import Joint
from jaxcs.panels.options import Options


@np.errstate(all="ignore")
def wave_table(
    estimates: tables.Estimates,
    joint: Joint | None,
    p_value: np.ndarray,
    options: Options,
    model: Model,
    genes: pd.Index,
) -> pd.DataFrame:
    """The waves at the modifiers' means. A fit of one wave has no ``joint``, and ``p_value`` is its test."""
    parts = []
    for at, period in enumerate(model.wave_periods):
        pair, hours = slice(1 + 2 * at, 3 + 2 * at), period / TURN
        errors = errors_in(estimates.errors, pair)
        if joint and model.modifiers:  # as the table has them
            errors = joint.errors(np.eye(len(model.names))[pair])
        _, amplitude, peak = features.shape_of(estimates.theta[:, pair])
        error = options.reporting.uncertainty(errors)
        amplitude_se, peak_se = (error.of(feature.gradient[:, 1:])[0] for feature in (amplitude, peak))
        own = joint.test(model.wave_picker([at])).tested.p_value if joint else p_value
        columns = {
            "amplitude": amplitude.value,
            "amplitude_se": amplitude_se,
            "acrophase": features.acrophase(estimates.theta[:, pair]),
            "peak_time": features.within_turn(peak.value * hours, period),
            "peak_time_se": peak_se * hours,
        }
        parts.append(pd.DataFrame(columns | {"period": period, "p_value": own, "q_value": q_values(own)}, genes))
    return tables.by_gene(parts, "harmonic", [*range(1, options.harmonics + 1)] * len(model.periods))
