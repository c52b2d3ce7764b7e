"""Weights, which multiply the loss: one for each sample, or one for each value."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcs.inputs.backed import matrix_of
from jaxcs.inputs.panel import Matrix, Panel, as_panel
from jaxcs.inputs.samples import PerSample, matched, per_sample
from jaxcs.support.messages import listing


def read_weights(
    weights: PerSample | Matrix | None, panel: Panel, expression: Matrix
) -> tuple[np.ndarray | None, Panel]:
    """Weights by sample, if that is what they are; and the panel, which carries those by value."""
    if weights is None:
        return None, panel
    if isinstance(weights, str) and panel.obs is not None and weights not in panel.obs and weights in expression.layers:
        return None, replace(panel, weights=as_panel(matrix_of(expression, weights)).values)
    if isinstance(weights, str) or len(getattr(weights, "shape", None) or np.shape(weights)) < 2:
        return _by_sample(weights, panel), panel
    return None, replace(panel, weights=_by_value(weights, panel))


def _by_sample(weights: PerSample, panel: Panel) -> np.ndarray:
    numbers = pd.to_numeric(per_sample(weights, "weights", panel), errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := np.flatnonzero(~(np.isfinite(numbers) & (numbers >= 0)))).size:
        raise ValueError(
            f"A weight must be a number of 0 or more, and is not for {listing(map(panel.sample_name, bad))}. A "
            "weight of 0 leaves a sample out."
        )
    if not numbers.any():
        raise ValueError("Every weight is 0, so there is nothing to fit.")
    return numbers


def _by_value(weights: Matrix, panel: Panel) -> Matrix:
    """In the order of the expression: by label if both have labels, and otherwise by position."""
    if panel.obs is not None and isinstance(weights, pd.DataFrame) and not weights.index.isin(panel.genes).any():
        weights = weights.T  # samples × genes, as AnnData's own to_df gives
    try:
        given = as_panel(weights)
    except (TypeError, ValueError) as fault:
        raise type(fault)(str(fault).replace("expression", "weights")) from None
    values, wanted = given.values, (len(panel.genes), panel.width)
    if given.samples is not None and panel.samples is not None:
        loose = given.foreign or panel.foreign
        rows, columns = (
            matched(pd.Series(np.arange(len(have)), have), labels, len(labels), "weights", noun, loose).to_numpy()
            for have, labels, noun in ((given.genes, panel.genes, "gene"), (given.samples, panel.samples, "sample"))
        )
        in_order = values.shape == wanted and (np.diff(rows) > 0).all() and (np.diff(columns) > 0).all()
        return values if in_order else values[rows][:, columns]
    if panel.obs is not None and values.shape == wanted[::-1]:
        if wanted[0] == wanted[1]:
            raise ValueError("These weights could be samples × genes or genes × samples. Name a layer of the AnnData.")
        return as_panel(values.T).values
    if values.shape != wanted:
        raise ValueError(
            f"weights must hold one number a sample, or be genes × samples like the expression, which is {wanted}; "
            f"their shape is {values.shape}."
        )
    return values
