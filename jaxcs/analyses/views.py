"""What is drawn of a fit: one rhythm of each gene, with the samples that belong to it.

A plain fit has one view, and a comparison one for each group. Under ``rhythm_by``, each choice of the covariates
has one. The pictures, the report and ``--curves`` all draw views, so they cannot disagree.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxcs.inference import features
from jaxcs.inference.errors import errors_in
from jaxcs.inputs.samples import Samples
from jaxcs.losses import LINKS
from jaxcs.offsets.base import mean_of
from jaxcs.panels.curve_fits import linearised
from jaxcs.panels.few_people import Described
from jaxcs.panels.panel_fit import PanelFit
from jaxcs.panels.tables import Estimates
from jaxcs.support.arrays import float64_on_cpu, staged

# The links again, so that no sample waits for JAX to compile.
_ON_HOST: dict[str, tuple[np.ufunc, np.ufunc]] = {
    "identity": (np.positive, np.positive),
    "log": (np.log, np.exp),
    "logit": (special.logit, special.expit),
    "probit": (special.ndtri, special.ndtr),
}


class Lines(NamedTuple):
    """On the link's scale, as genes × times."""

    corrected: np.ndarray
    naive: np.ndarray
    margin: np.ndarray  # half of the band's width


class Curves(NamedTuple):
    """On the data's scale, as genes × times."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    naive: np.ndarray


@dataclass(frozen=True)
class View:
    label: str  # empty if the view stands alone
    panel_fit: PanelFit
    estimates: Estimates  # its errors are those of this rhythm
    table: pd.DataFrame  # with the columns of a result's
    point: np.ndarray  # where the covariates' columns are held
    members: np.ndarray  # which of the fit's samples belong to it
    band_omits_level: bool = False  # since the errors hold the level at covariates of 0, and not at the point
    averaged: tuple[str, ...] = ()  # the covariates that change the rhythm, and are held at their means

    @property
    def is_corrected(self) -> bool:
        return self.panel_fit.options.corrects or not self.panel_fit.samples.on_recorded_time

    @property
    def link(self) -> str | None:
        """Its name, if it is built in."""
        return next((name for name, link in LINKS.items() if link == self.panel_fit.loss.link), None)

    @property
    def recorded_times(self) -> np.ndarray:
        return self._folded(self.panel_fit.samples.time)

    @property
    def internal_times(self) -> np.ndarray:
        """The best guess of them."""
        options, samples = self.panel_fit.options, self.panel_fit.samples
        mean = float(mean_of(options.offset)) if options.offset is not None and options.corrects else 0.0
        return self._folded(samples.best_time - mean * samples.unknown)

    def _folded(self, times: np.ndarray) -> np.ndarray:
        options = self.panel_fit.options
        return (times if options.on_a_line else times % options.period)[self.members]

    @property
    def _own_rows(self) -> np.ndarray:
        """They give the intercept and the first period's waves at the point."""
        return self.panel_fit.model.curve_at(self.point)[: self.panel_fit.options.waves.first.stop]

    def lines(self, rows: np.ndarray, times: np.ndarray) -> Lines:
        fit, options, own = self.estimates.rows(rows), self.panel_fit.options, self._own_rows
        basis, covariates = options.of_table.model.curve_basis(times), options.waves.covariates
        # A covariate's level that a gene lacks has no coefficient, and adds nothing.
        corrected, naive = (
            np.nan_to_num(theta) @ own.T @ basis.T + 0 * theta[:, options.waves.first].sum(axis=1, keepdims=True)
            for theta in (fit.theta, fit.naive)
        )
        gradients, errors = np.tile(basis, (len(rows), 1, 1)), errors_in(fit.errors, slice(basis.shape[1]))
        if fit.curve and fit.naive_curve is not None:
            level, naive_level = (np.nan_to_num(one[:, covariates]) @ self.point for one in (fit.theta, fit.naive))
            (corrected, gradients), errors = linearised(options, fit.curve.parameters, times), fit.curve.errors
            corrected, curve = corrected + level[:, None], linearised(options, fit.naive_curve, times)[0]
            naive = np.where(np.isnan(fit.naive_curve[:, :1]), naive, curve + naive_level[:, None])
        if self.band_omits_level:
            gradients -= gradients.mean(axis=1, keepdims=True) if fit.curve else np.eye(1, basis.shape[1])
        reporting = Described.of(options, self.panel_fit.samples).options.reporting
        with np.errstate(invalid="ignore"):
            se, df = reporting.uncertainty(errors).of(gradients.swapaxes(0, 1))
        return Lines(corrected, naive, (features.quantiles(options.level).at(df) * se).T)

    def curves(self, rows: np.ndarray, times: np.ndarray) -> Curves:
        corrected, naive, margin = self.lines(rows, times)
        lines = np.stack([corrected, corrected - margin, corrected + margin, naive])
        if (link := self.panel_fit.loss.link) is not None:
            with float64_on_cpu(), jax.debug_nans(False):
                lines = np.asarray(link.mean(staged(lines)))
        return Curves(lines[0], np.minimum(lines[1], lines[2]), np.maximum(lines[1], lines[2]), lines[3])

    def values(self, rows: np.ndarray) -> np.ndarray:
        """Genes × members, on the data's scale, and NaN where a value was not fitted.

        Under a built-in link, each is moved along the link's scale to where it would lie at the point, with a size
        factor of 1 and no other period. So a count of 0 stays, and a proportion of 0 or 1.
        """
        samples = self.panel_fit.samples.subset(self.members)
        values = self.panel_fit.panel.subset(rows).usable(samples.columns)
        if self.link is None:
            return values
        (of_mean, mean), moved = _ON_HOST[self.link], self._beside_the_curve(rows, samples) + samples.log_depth
        with np.errstate(all="ignore"):
            return np.where(moved == 0, values, mean(of_mean(values) - moved))

    def _beside_the_curve(self, rows: np.ndarray, samples: Samples) -> np.ndarray:
        """What the model gives each member, less what this view's curve gives at its time."""
        model = self.panel_fit.model
        theta, naive, waves = self.estimates.theta[rows], self.estimates.naive[rows], model.waves
        basis = model.curve_basis(samples.best_time, samples.covariates[list(samples.modifiers)].to_numpy().T)
        other_waves = basis[:, waves.rows] - basis[:, waves.first] @ self._own_rows[1:, waves.rows]
        effects = np.nan_to_num(np.where(np.isfinite(theta[:, :1]), theta, naive)[:, waves.covariates])
        # Samples lie at their recorded times, where the naive waves are the ones that show.
        return (
            effects @ (samples.covariates.to_numpy() - self.point).T
            + np.nan_to_num(naive[:, waves.rows]) @ other_waves.T
        )
