"""What ``fit`` returns."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcs.analyses.clocks import Clocks
from jaxcs.analyses.summary import Genes, Summarised, listed, rows_of, settings_of
from jaxcs.losses import is_squared
from jaxcs.offsets import DLMO_STUDIES, Offset, dlmo
from jaxcs.panels import tables
from jaxcs.panels.panel_fit import Fitted, PanelFit
from jaxcs.stencil.series import term_sizes
from jaxcs.support.clock import wrap
from jaxcs.support.limits import checked_order
from jaxcs.support.times import to_hours


class Result(Summarised):
    """The rhythms of a panel. Get one from ``fit``.

    Attributes:
        table: One row a gene, in the input's order.
        settings: How the result was made.
        notes: The warnings that the fit gave.
        clocks: The estimate behind ``offset="estimate"``, and otherwise None.
    """

    _shown = ("mesor", "amplitude", "peak_time", "naive_amplitude", "naive_peak_time", "p_value", "q_value")
    _finding = "rhythmic"

    def __init__(self, panel_fit: PanelFit, fitted: Fitted, notes: list[str], clocks: Clocks | None = None) -> None:
        self._panel_fit, self._estimates = panel_fit, fitted.estimates
        columns = fitted.columns | {"n": fitted.estimates.n}
        self.table = tables.as_table(columns, fitted.estimates.status, panel_fit.panel.genes, tables.COLUMNS)
        self.settings = settings_of(panel_fit, self.table)
        self.notes, self.clocks = tuple(notes), clocks
        if clocks:
            self.settings["estimated_offsets"] = clocks.settings

    def _about_the_offset(self) -> list[str]:
        return self.clocks._headlines() if self.clocks else []

    @functools.cached_property
    def coefficients(self) -> pd.DataFrame:
        """intercept, sin1, cos1, ..., then covariates, on the link's scale."""
        return self._by_coefficient(self._estimates.theta)

    @functools.cached_property
    def standard_errors(self) -> pd.DataFrame:
        """The sandwich's standard error of each coefficient, with that of an estimated offset, laid out as they are."""
        errors = self._estimates.errors
        of_curve = np.diagonal(errors.covariance, axis1=1, axis2=2).clip(0) + (errors.offset_influence**2).sum(axis=1)
        return self._by_coefficient(np.hstack([np.sqrt(of_curve), errors.of_covariates]))

    def _by_coefficient(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, index=self._panel_fit.panel.genes, columns=self._panel_fit.model.names, copy=True)

    @functools.cached_property
    def harmonics(self) -> pd.DataFrame:
        """Each harmonic's own amplitude, acrophase and first peak: one row for each gene and harmonic."""
        return tables.harmonic_table(self._estimates, self._panel_fit.options, self._panel_fit.panel.genes)

    @property
    def loss_parameter(self) -> pd.Series:
        """Each gene's dispersion, scale or other parameter of the loss, as given or estimated."""
        if self._panel_fit.options.loss.parameter is None:
            raise AttributeError(f"The loss '{self._panel_fit.options.loss}' has no parameter.")
        return pd.Series(self._estimates.parameter, self._panel_fit.panel.genes, name="loss_parameter", copy=True)

    @functools.cached_property
    def nuisance(self) -> pd.DataFrame:
        """Genes × the names of ``Loss(nuisance=...)``, fitted together with the curve."""
        names = [name for name, _ in self._panel_fit.loss.nuisance]
        return pd.DataFrame(self._estimates.nuisance, index=self._panel_fit.panel.genes, columns=names, copy=True)

    def predict(self, times: ArrayLike | Sequence[object]) -> pd.DataFrame:
        """The curves at these internal times, genes × times, on the link's scale with covariates at 0."""
        options, times = self._panel_fit.options, listed(times)
        basis = options.model.curve_basis(to_hours(times, options.period))
        curves = self._estimates.theta[:, : basis.shape[1]] @ basis.T
        return pd.DataFrame(curves, index=self._panel_fit.panel.genes, columns=pd.Index(times, name="time"))

    def published_statistic(self) -> pd.Series:
        """Equation (6) of the paper, for squared loss. It is no test: it carries the unit of y squared."""
        panel_fit, published = self._panel_fit, self._estimates.published
        if not is_squared(panel_fit.options.loss):
            raise ValueError("The paper defines its statistic for squared loss; fit with that.")
        # It is that of the classical fit unless Berkson error was asked for, and it gives people no baselines.
        pooled = replace(panel_fit, samples=replace(panel_fit.samples, subject=None))
        if panel_fit.options.berkson and panel_fit.options.automatic:
            published = pooled.changed(error_model="classical", moderate=False).run().estimates.published
        elif panel_fit.samples.people < len(panel_fit.samples):
            published = (
                pooled.changed(error_model=panel_fit.options.error_model, moderate=False).run().estimates.published
            )
        return pd.Series(published, panel_fit.panel.genes, name="published_statistic", copy=True)

    def convergence(self, genes: Genes = None, *, max_order: int = 8) -> pd.DataFrame:
        """Refit at each order from 0 to ``max_order``: one row for each gene and order.

        ``term_size`` is how far that order's term moves the sin and cos coefficients. One warning
        follows if the terms grow for the typical gene. These fits are classical, whatever "auto" chose.
        """
        panel_fit, orders = self._panel_fit_for(genes), range(checked_order(max_order) + 1)
        if panel_fit.options.offset is None or (panel_fit.options.berkson and not panel_fit.options.automatic):
            raise ValueError("Only a classical fit with an offset sums a series, so only it has terms to list.")
        fits = [_refit(panel_fit.changed(order=order)) for order in orders]
        waves = np.stack([fit._estimates.theta[:, panel_fit.options.waves.rows] for fit in fits])
        sizes = term_sizes(waves)
        parts = [fit.table[[*tables.FEATURES, "amplitude_se", "peak_time_se", "status"]] for fit in fits]
        table = tables.by_gene(parts, "order", list(orders))
        table.insert(1, "term_size", sizes.T.ravel())
        return table

    def sensitivity(
        self, offsets: Mapping[Any, Offset | None] | Iterable[Offset | None] | None = None, *, genes: Genes = None
    ) -> pd.DataFrame:
        """Refit under other offsets, by default the 13 published cohorts: one row for each gene and offset.

        ``amplitude_ratio`` and ``peak_shift`` (later is positive) compare each with this result.
        """
        if offsets is None:
            offsets = {name: dlmo(name) for name in DLMO_STUDIES}
        named = list(offsets.items()) if isinstance(offsets, Mapping) else [(repr(one), one) for one in offsets]
        if not named:
            raise ValueError("sensitivity needs at least one offset.")
        panel_fit, own = self._panel_fit_for(genes), self.table.iloc[self._rows(genes)]
        parts = []
        for _, offset in named:
            table = _refit(panel_fit.changed(offset=offset)).table[["amplitude", "peak_time", "status"]].copy()
            shift = table["peak_time"].to_numpy() - own["peak_time"].to_numpy()
            table.insert(2, "amplitude_ratio", table["amplitude"] / own["amplitude"].to_numpy())
            table.insert(3, "peak_shift", wrap(shift, panel_fit.options.period))
            parts.append(table)
        return tables.by_gene(parts, "offset", [name for name, _ in named])

    def _rows(self, genes: Genes) -> np.ndarray:
        return rows_of(self._panel_fit.panel.genes, genes)

    def _panel_fit_for(self, genes: Genes) -> PanelFit:
        """Refits report no tests, so they need no moderation."""
        return self._panel_fit.subset(self._rows(genes)).changed(moderate=False)


def _refit(panel_fit: PanelFit) -> Result:
    return Result(panel_fit, panel_fit.run(), notes=[])
