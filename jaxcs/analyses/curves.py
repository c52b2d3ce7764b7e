"""Fitted curves with their bands, on the scale of the data."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxcs.analyses.result import Result
from jaxcs.inference import features
from jaxcs.inference.errors import errors_in
from jaxcs.panels.curve_fits import linearised, shown_times
from jaxcs.support.arrays import float64_on_cpu, staged

TABLE_POINTS = 49
_GENES_AT_ONCE = 2**10


class Curves(NamedTuple):
    """Each is genes × times."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    naive: np.ndarray


def curves_of(result: Result, rows: np.ndarray, times: np.ndarray) -> Curves:
    """Those of the first period. Covariates are held at their means, where the data are."""
    panel_fit, fit = result._panel_fit, result._estimates.rows(rows)
    options, link = panel_fit.options, panel_fit.loss.link
    basis, typical = options.of_table.model.curve_basis(times), panel_fit.samples.covariates.to_numpy().mean(axis=0)
    eta, naive = (theta[:, : basis.shape[1]] @ basis.T for theta in (fit.theta, fit.naive))
    gradients, errors = np.tile(basis, (len(rows), 1, 1)), errors_in(fit.errors, slice(basis.shape[1]))
    if fit.curve and fit.naive_curve is not None:
        (eta, gradients), errors = linearised(options, fit.curve.parameters, times), fit.curve.errors
        naive = np.where(np.isnan(fit.naive_curve[:, :1]), naive, linearised(options, fit.naive_curve, times)[0])
    eta, naive = (
        line + (np.nan_to_num(theta[:, options.waves.covariates]) @ typical)[:, None]
        for line, theta in ((eta, fit.theta), (naive, fit.naive))
    )
    if len(typical):  # the level's error is that at covariates of 0, so the band shows the rhythm's alone
        gradients -= gradients.mean(axis=1, keepdims=True) if fit.curve else np.eye(1, basis.shape[1])
    with np.errstate(invalid="ignore"):
        se, df = options.reporting.uncertainty(errors).of(gradients.swapaxes(0, 1))
    margin = (features.quantiles(options.level).at(df) * se).T
    lines = np.stack([eta, eta - margin, eta + margin, naive])
    if link is not None:
        with float64_on_cpu(), jax.debug_nans(False):
            lines = np.asarray(link.mean(staged(lines)))
    return Curves(lines[0], np.minimum(lines[1], lines[2]), np.maximum(lines[1], lines[2]), lines[3])


def curve_table(result: Result) -> pd.DataFrame:
    """One row for each gene and time, over one period or, if the curve has none, over the study."""
    genes, times = result.table.index, np.linspace(*shown_times(result._panel_fit), TABLE_POINTS)

    def parts() -> Iterator[pd.DataFrame]:
        for rows in np.split(np.arange(len(genes)), range(_GENES_AT_ONCE, len(genes), _GENES_AT_ONCE)):
            lines = {name: line.ravel() for name, line in curves_of(result, rows, times)._asdict().items()}
            status = result.table["status"].to_numpy()[rows].repeat(len(times))
            yield pd.DataFrame({"time": np.tile(times, len(rows)), **lines, "status": status})

    return pd.concat(parts()).set_axis(genes.repeat(len(times)))
