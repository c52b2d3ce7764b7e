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
from jaxcs.inference.errors import Errors
from jaxcs.losses import is_squared
from jaxcs.offsets import DLMO_STUDIES, Offset, dlmo
from jaxcs.panels import tables
from jaxcs.panels.between_points import contrast_table
from jaxcs.panels.curve_fits import linearised
from jaxcs.panels.joint import Joint
from jaxcs.panels.panel_fit import Fitted, PanelFit
from jaxcs.panels.wave_table import wave_table
from jaxcs.stencil.series import term_sizes
from jaxcs.support.clock import strictest, wrap
from jaxcs.support.limits import checked_order
from jaxcs.support.messages import listing
from jaxcs.support.times import to_hours


class Result(Summarised):
    """The rhythms of a panel. Get one from ``fit``.

    It keeps a reference to the expression, for refits and pictures, so do not change that in place.

    Attributes:
        table: One row a gene, in the input's order. A p-value never goes below 2.2e-308, and q-values are over the
            genes that have one. With several harmonics, the amplitude and peak are the whole curve's, the acrophase is
            the first harmonic's, and a peak's interval stretches over a second peak that may be as high. A gene whose
            correction fails keeps its test and its naive columns; one that cannot be tested has NaN in every number but
            ``n``.
        settings: How the result was made, as plain values. ``error_model`` is the model that was used,
            ``error_model_from_times`` says whether the times chose it, and ``estimated_offsets`` has the settings of
            ``clocks``.
        notes: The warnings that the fit gave.
        clocks: The estimate behind ``offset="estimate"``, and otherwise None.
    """

    _shown = ("mesor", "amplitude", "peak_time", "naive_amplitude", "naive_peak_time", "p_value", "q_value")
    _finding = "rhythmic"

    def __init__(self, panel_fit: PanelFit, fitted: Fitted, notes: list[str], clocks: Clocks | None = None) -> None:
        self._panel_fit, self._estimates, self._joint = panel_fit, fitted.estimates, fitted.joint
        self._p_value = fitted.any_rhythm
        columns = fitted.columns | {"n": fitted.estimates.n}
        self.table = tables.as_table(columns, fitted.status, panel_fit.panel.genes, tables.COLUMNS)
        self.settings = settings_of(panel_fit, self.table)
        self.notes, self.clocks = tuple(notes), clocks
        if clocks:
            self.settings["estimated_offsets"] = clocks.settings

    def _about_the_offset(self) -> list[str]:
        return self.clocks._headlines() if self.clocks else []

    @functools.cached_property
    def coefficients(self) -> pd.DataFrame:
        """Genes × coefficients, on the link's scale.

        They are ``intercept``, ``sin1``, ``cos1`` and so on, then the covariates, then the waves of ``rhythm_by``, such
        as ``sin1:age``. Those of a further period are named like ``sin1[12.4]``. A curve's parameters take the place of
        the intercept and the waves.

        A gene that has no value, or only zero counts, in one level of a covariate is fitted without that level, and has
        NaN for it. If that is the first level, the gene's own first level takes its place. A gene that lacks a level of
        ``rhythm_by``, or has only zero counts at most of its times, has no fit.
        """
        theta, curve = self._estimates.theta, self._estimates.curve
        return self._by_coefficient(theta, curve and curve.parameters)

    @functools.cached_property
    def standard_errors(self) -> pd.DataFrame:
        """The sandwich's standard error of each coefficient, with that of an estimated offset, laid out as they are."""
        curve = self._estimates.curve
        return self._by_coefficient(self._errors_of_theta, curve and _standard_errors(curve.errors))

    @property
    def _errors_of_theta(self) -> np.ndarray:
        errors = self._estimates.errors
        return np.hstack([_standard_errors(errors)[:, self._panel_fit.options.waves.curve], errors.of_covariates])

    def _by_coefficient(self, values: np.ndarray, of_curve: np.ndarray | None) -> pd.DataFrame:
        model, places, curve = self._panel_fit.model, np.arange(values.shape[1]), self._panel_fit.options.curve
        if curve and of_curve is not None:
            rows = model.waves.covariates
            values, names = np.hstack([of_curve, values[:, rows]]), [*curve.names, *model.names[rows]]
            return pd.DataFrame(values, self._panel_fit.panel.genes, names)
        order = np.append(np.delete(places, model.waves.changes), places[model.waves.changes])
        return pd.DataFrame(values[:, order], self._panel_fit.panel.genes, [model.names[at] for at in order])

    @functools.cached_property
    def harmonics(self) -> pd.DataFrame:
        """One row for each gene and wave, with the wave's own amplitude, acrophase, first peak, period and test.

        ``p_value`` is for that wave given the others, and under ``rhythm_by`` for that wave anywhere. q-values are
        computed within each wave. A fit of a ``Curve`` has no harmonics.
        """
        if (fit := self._panel_fit).options.curve:
            raise ValueError("A curve has parameters, and no waves to list. See coefficients and standard_errors.")
        return wave_table(self._estimates, self._joint, self._p_value, fit.options, fit.model, fit.panel.genes)

    @property
    def terms(self) -> list[str]:
        """The names that ``test`` takes: the covariates, "rhythm", and "rhythm:TERM" for each term of ``rhythm_by``."""
        return self._panel_fit.model.term_names

    def test(self, *terms: str | Iterable[str]) -> pd.DataFrame:
        """Test that these terms are all 0.

        Columns are centred, so each term is tested at the mean of the others, whatever the order of the levels. Without
        ``subject`` this is an F test. For squared loss and no offset it is that of least squares, or that of limma with
        ``moderate=True``. With ``subject`` it is over the people that each gene has values for, and a gene that has too
        few for one term keeps its estimates and its other tests.

        For a fit with covariates and no ``rhythm_by``, the first call of ``test``, ``at`` or ``contrast`` fits the
        expression again.

        Args:
            *terms: Names from ``terms``, written as in the formula. "age" is the change in the mesor, "rhythm:age" the
                change in the rhythm, and "rhythm" the rhythm at the covariates' means.

        Returns:
            One row a gene, with ``statistic``, ``p_value``, ``q_value`` and ``status``.
        """
        if not (names := [str(name) for term in terms for name in listed(term)]):
            raise ValueError(f"Name a term to test: {listing(self.terms, 30)}.")
        rows = self._panel_fit.model.picker(names)
        tested, status = self._of_every_term.test(rows)
        names = ["statistic", "p_value", "q_value", "status"]
        return tables.as_table(tested._asdict(), status, self._panel_fit.panel.genes, names)

    def at(self, values: Mapping[Any, object]) -> pd.DataFrame:
        """The columns of ``table`` where covariates have these values. ``p_value`` is that of no rhythm there.

        The sine and the cosine are linear in a numeric covariate, so the amplitude and the peak need not be.

        Args:
            values: A value for some covariates, such as ``{"age": 70}``. The others are averaged over the study's
                samples; for a gene that lacks a batch, over the batches that it has. A value beyond the study's range
                gets a warning, and a spline ``bs`` refuses it.
        """
        curve = self._curve_at(values)
        table = self._of_every_term.rhythm(curve).table(self._panel_fit.panel.genes)
        if not self._panel_fit.options.modifiers:  # only the mesor moves
            same = [name for name in table if not name.startswith(("mesor", "status"))]
            table[same] = self.table[same].set_axis(table.index)
        return table

    def contrast(self, first: Mapping[Any, object], second: Mapping[Any, object]) -> pd.DataFrame:
        """The rhythm at the first values less that at the second.

        If ``rhythm_by`` does not tell the two apart, only their mesors are compared, and a warning says so.

        Args:
            first: Values of covariates, as for ``at``.
            second: Those whose rhythm is taken off.

        Returns:
            The columns of a comparison, without ``group``, ``reference`` and the overall test.
        """
        other, reference = self._curve_at(first), self._curve_at(second)
        return contrast_table(self._of_every_term, reference, other, self._panel_fit.panel.genes)

    def _curve_at(self, values: Mapping[Any, object]) -> np.ndarray:
        coding, model = self._panel_fit.samples.coding, self._panel_fit.model
        assert coding is not None
        point = coding.point(values) + (self._panel_fit.samples.covariates.mean() - self._centre).to_numpy()
        return model.curve_at(point)[: model.waves.first.stop]

    @property
    def _centre(self) -> pd.Series:
        """What comes off the covariates when they are tested. A curve need have no intercept to make up for it."""
        return self._panel_fit.samples.covariates.mean() * (self._panel_fit.options.curve is None)

    @functools.cached_property
    def _of_every_term(self) -> Joint:
        """A fit without ``rhythm_by`` keeps too little for its covariates, and is run again when they are asked for."""
        fit = self._panel_fit
        if self._joint and (fit.options.modifiers or fit.samples.covariates.empty):
            return self._joint
        means = self._centre
        centred = replace(fit.samples, covariates=fit.samples.covariates - means)
        joint = replace(fit, samples=centred).run(every_term=True).joint
        assert joint is not None
        now, then = joint.estimates.theta.copy(), self._estimates.theta
        now[:, 0] -= np.nan_to_num(now[:, fit.options.waves.covariates]) @ means.to_numpy()
        moved = np.abs(now - then) > 0.1 * self._errors_of_theta + 1e-4 * np.abs(then)
        if moved.any() or (joint.estimates.n != self._estimates.n).any():
            raise ValueError("The expression has changed since it was fitted. Fit it again.")
        return joint

    @property
    def loss_parameter(self) -> pd.Series:
        """Each gene's dispersion, scale or other parameter of the loss, as given or estimated."""
        if self._panel_fit.options.loss.parameter is None:
            raise AttributeError(f"The loss '{self._panel_fit.options.loss}' has no parameter.")
        return pd.Series(self._estimates.parameter, self._panel_fit.panel.genes, name="loss_parameter", copy=True)

    @functools.cached_property
    def nuisance(self) -> pd.DataFrame:
        """Genes × the names of ``Loss(nuisance=...)``, fitted together with the curve."""
        return self._by_nuisance(self._estimates.nuisance)

    @functools.cached_property
    def nuisance_standard_errors(self) -> pd.DataFrame:
        """The sandwich's standard error of each nuisance parameter, laid out as they are."""
        return self._by_nuisance(self._estimates.errors.of_nuisance)

    def _by_nuisance(self, values: np.ndarray) -> pd.DataFrame:
        names = [name for name, _ in self._panel_fit.loss.nuisance]
        return pd.DataFrame(values, index=self._panel_fit.panel.genes, columns=names, copy=True)

    def predict(self, times: ArrayLike | Sequence[object]) -> pd.DataFrame:
        """The curves at these internal times, as genes × times, on the link's scale.

        Covariates are at 0, or at their means under ``rhythm_by``. Several periods are added up.
        """
        options, times = self._panel_fit.options, listed(times)
        hours = to_hours(times, strictest(options.periods))
        if self._estimates.curve:
            curves = linearised(options, self._estimates.curve.parameters, hours)[0]
        else:
            basis = options.model.curve_basis(hours)
            curves = self._estimates.theta[:, : basis.shape[1]] @ basis.T
        return pd.DataFrame(curves, index=self._panel_fit.panel.genes, columns=pd.Index(times, name="time"))

    def published_statistic(self) -> pd.Series:
        """Equation (6) of the paper, for squared loss. It is no test, since it carries the unit of y squared.

        It gives people no baselines, and is that of the classical fit unless Berkson error was asked for.
        """
        panel_fit, published = self._panel_fit, self._estimates.published
        if not is_squared(panel_fit.options.loss) or panel_fit.options.curve:
            raise ValueError("The paper defines its statistic for a cosinor under squared loss; fit with that.")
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
        """Refit at each order, to see whether the series settles. A warning follows if the typical gene's terms grow.

        These fits are classical, whatever "auto" chose.

        Args:
            genes: One name or several. By default, all.
            max_order: The orders run from 0 to this.

        Returns:
            One row for each gene and order, with the estimates and ``term_size``, which is how far that order's term
            moves the sin and cos coefficients.
        """
        panel_fit, orders = self._panel_fit_for(genes), range(checked_order(max_order) + 1)
        if panel_fit.options.offset is None or (panel_fit.options.berkson and not panel_fit.options.automatic):
            raise ValueError("Only a classical fit with an offset sums a series, so only it has terms to list.")
        fits = [_refit(panel_fit.changed(order=order)) for order in orders]
        waves = np.stack([fit._estimates.theta[:, panel_fit.options.waves.first] for fit in fits])
        sizes = term_sizes(waves)
        parts = [fit.table[[*tables.FEATURES, "amplitude_se", "peak_time_se", "status"]] for fit in fits]
        table = tables.by_gene(parts, "order", list(orders))
        table.insert(1, "term_size", sizes.T.ravel())
        return table

    def sensitivity(
        self, offsets: Mapping[Any, Offset | None] | Iterable[Offset | None] | None = None, *, genes: Genes = None
    ) -> pd.DataFrame:
        """Refit under other offsets. Under "auto", the error model is chosen anew for each.

        Args:
            offsets: A list of offsets, or a dict of them by name. By default, the 13 published cohorts.
            genes: One name or several. By default, all.

        Returns:
            One row for each gene and offset. ``amplitude_ratio`` and ``peak_shift`` (later is positive) compare it with
            this result.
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


def _standard_errors(errors: Errors[np.ndarray]) -> np.ndarray:
    return np.sqrt(np.diagonal(errors.covariance, axis1=1, axis2=2).clip(0) + (errors.offset_influence**2).sum(axis=1))


def _refit(panel_fit: PanelFit) -> Result:
    return Result(panel_fit, panel_fit.run(), notes=[])
