"""All that a fit of a panel was given, and its run."""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcs.inference.common_noise import CommonNoise
from jaxcs.inference.no_rhythm import Evidence
from jaxcs.inputs.panel import Panel, Slab
from jaxcs.inputs.samples import PerSample, Samples, matched
from jaxcs.inputs.size_factors import log_size_factors
from jaxcs.kernels.arrays import Keep
from jaxcs.losses import LINKS, Loss
from jaxcs.model.linear import Model
from jaxcs.offsets import Offset
from jaxcs.panels import tables
from jaxcs.panels.block_fitter import BlockFitter, Scope
from jaxcs.panels.collecting import collect
from jaxcs.panels.error_model import calls_for_berkson
from jaxcs.panels.joint import Joint, tested
from jaxcs.panels.options import Options
from jaxcs.panels.own_offsets import bound
from jaxcs.solver.kernel_loss import KernelLoss, kernel_loss
from jaxcs.solver.objectives import SumOver
from jaxcs.solver.smoothness import has_kink, may_have_kink
from jaxcs.support.clock import strictest
from jaxcs.support.timing import Timing

_GENES_SEARCHED = 256  # for a few that vary, on which to look for a kink


class Fitted(NamedTuple):
    estimates: tables.Estimates
    evidence: Evidence[np.ndarray] | None  # None once it has served
    columns: dict[str, np.ndarray]
    infinite: np.ndarray  # each gene's count of infinite values
    status: np.ndarray  # of the table
    any_rhythm: np.ndarray  # the p-value of all waves together, which is the table's unless there are several periods
    joint: Joint | None  # if there is more than one wave, or it was asked for


class _Slabs(NamedTuple):
    estimates: tables.Estimates
    evidence: Evidence[np.ndarray]
    columns: dict[str, np.ndarray]
    infinite: np.ndarray
    common_noise: CommonNoise[np.ndarray] | None
    patterns: np.ndarray


@dataclass(frozen=True)
class PanelFit:
    """All that a fit was given, so that it can be run again with one thing changed."""

    options: Options
    panel: Panel
    samples: Samples
    loss: KernelLoss  # as it was then, so that a later run is of the same loss
    parameter: np.ndarray | None  # of the loss, by gene, if it was given

    @classmethod
    def of(cls, options: Options, panel: Panel, samples: Samples, size_factors: PerSample | None) -> "PanelFit":
        loss = kernel_loss(options.loss, len(samples), options.dtype)
        samples = with_size_factors(samples, size_factors, panel, options.loss, loss)
        options = replace(options, modifiers=len(samples.modifiers))
        return cls(options, panel, samples, loss, _parameter_by_gene(options.loss, panel)).changed(
            offset=options.offset
        )

    @property
    def model(self) -> Model:
        return self.options.model.with_covariates(self.samples.covariates, self.samples.modifiers)

    def of_samples(self, keep: np.ndarray) -> "PanelFit":
        samples = self.samples.subset(keep)
        return replace(self, samples=samples, loss=kernel_loss(self.options.loss, len(samples), self.options.dtype))

    def subset(self, rows: np.ndarray) -> "PanelFit":
        parameter = None if self.parameter is None else self.parameter[rows]
        return replace(self, panel=self.panel.subset(rows), parameter=parameter)

    def changed(self, **changes: Any) -> "PanelFit":
        """An error model that was left to the times is chosen anew."""
        changes = {"error_model": "auto" if self.options.automatic else self.options.error_model, **changes}
        fit = self.with_offset(changes.pop("offset")) if "offset" in changes else self
        return replace(fit, options=_settled(replace(fit.options, automatic=False, **changes), fit.samples))

    def with_offset(self, offset: Offset | None, study: Samples | None = None) -> "PanelFit":
        """The error model stays. These samples may be one group of a ``study``."""
        offset, samples = bound(offset, self.panel, self.samples, Timing(strictest(self.options.periods)), study)
        return replace(self, options=replace(self.options, offset=offset), samples=samples)

    def fitter(self, keep: Keep = Keep.COLUMNS, scope: Scope = Scope.NONE) -> BlockFitter:
        def fitter_for(options: Options) -> BlockFitter:
            return BlockFitter(options, self.samples, self.loss, self.parameter, self.panel, keep, scope)

        fitter = fitter_for(self.options)
        if fitter.spec.sum_over is SumOver.LOSS and may_have_kink(self.loss):
            first = self.panel.subset(np.arange(min(len(self.panel.genes), _GENES_SEARCHED)))
            if has_kink(self.loss, first.dense()[:, self.samples.columns], self.options.order):
                return fitter_for(replace(self.options, kinked=True))
        return fitter

    def run(self, every_term: bool = False) -> Fitted:
        """With ``every_term``, the covariates too are open to tests and contrasts, as they are beside modifiers."""
        options, model = self.options, self.model
        several = len(model.wave_periods) > 1 and not options.curve
        scope = Scope.ALL if every_term or options.modifiers else Scope.CURVE if several else Scope.NONE
        fitter = self.fitter(scope=scope)
        slabs = collect(self.panel, functools.partial(_fit_slab, fitter), fitter.block_rows())
        estimates, evidence, columns, infinite, common, patterns = slabs
        joint, status = Joint.of(fitter, estimates, common, evidence, patterns) if common else None, estimates.status
        any_rhythm = own = tested(evidence, options.waves.count, options)
        if joint and (options.other_periods or options.modifiers):
            own, status = joint.test(model.wave_picker(range(options.harmonics)))
        if joint and options.modifiers:  # the intervals are of the rhythm at the means, and the test of any rhythm
            columns, at_means = joint.rhythm(np.eye(options.waves.first.stop, len(model.names)))
            columns, status = columns | own._asdict(), np.where(status, status, at_means)
        else:
            tables.add_test(columns, own, options)
        return Fitted(estimates, evidence, columns, infinite, status, any_rhythm.p_value, joint)


def with_size_factors(
    samples: Samples, size_factors: PerSample | None, panel: Panel, loss: Loss, read_loss: KernelLoss
) -> Samples:
    if size_factors is None:
        return samples
    if read_loss.link != LINKS["log"]:
        raise ValueError(
            f"Size factors need a loss with a log link, such as 'poisson' or 'negative_binomial', and "
            f"'{loss}' has none. Normalise the values first, or change the loss. If eta is a log "
            "mean in a loss of your own, say so with jaxcs.Loss(function, link='log')."
        )
    return replace(samples, log_depth=log_size_factors(size_factors, panel, samples.columns))


def _settled(options: Options, samples: Samples) -> Options:
    if options.error_model != "auto":
        return options
    return replace(
        options, error_model="berkson" if calls_for_berkson(options, samples) else "classical", automatic=True
    )


def _fit_slab(fitter: BlockFitter, slab: Slab) -> _Slabs:
    fits, infinite = fitter(slab)
    evidence, columns = fits.naive.evidence, tables.fitted_columns(fits)
    if evidence.noise_score is not None:  # only its mean over genes matters, so it need not take the room of float64
        evidence = evidence._replace(noise_score=evidence.noise_score.astype(np.float32))
    return _Slabs(tables.Estimates.of(fits), evidence, columns, infinite, fits.common_noise, fitter.patterns(slab))


def _parameter_by_gene(loss: Loss, panel: Panel) -> np.ndarray | None:
    if loss.parameter is None or callable(loss.parameter):
        return None
    if np.ndim(loss.parameter) == 0:
        return np.full(len(panel.genes), loss.parameter, float)
    labelled = isinstance(loss.parameter, pd.Series)
    values = loss.parameter if labelled else pd.Series(np.asarray(loss.parameter))
    values = matched(
        values, panel.genes if labelled else None, len(panel.genes), "The loss's parameter", "gene", panel.foreign
    )
    return values.to_numpy(dtype=float)
