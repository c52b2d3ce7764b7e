"""What a fit of a curve adds on the host: its checks, its values at any time, and its warnings."""

from dataclasses import replace

import jax
import numpy as np

from jaxcs.core.compiling import jit_to_keep
from jaxcs.core.status import Status
from jaxcs.curves import Curve
from jaxcs.model.kernel_curve import KernelCurve, kernel_curve
from jaxcs.panels.few_people import Described
from jaxcs.panels.options import Options
from jaxcs.panels.panel_fit import Fitted, PanelFit
from jaxcs.support.arrays import precision, spread_over
from jaxcs.support.messages import counted, listing, warn

_GENES_AT_ONCE, _POINTS = 64, 200
_WORSE, _WORSE_BY_CHANCE = 1.2, 10.0  # a ratio of variances, and what is added to it over the number of values
_WIDER = 2.0  # than in the first cycle: a range that the table does not describe


def with_curve(options: Options, curve: Curve | None, rhythm_by: str | None) -> Options:
    if curve is None:
        return options
    if rhythm_by is not None:
        raise ValueError(
            "rhythm_by gives each term waves of its own, and a curve has none. Fit the curve to each group, or write "
            "the whole model for jaxcs.solve."
        )
    if options.other_periods:
        raise ValueError("A curve takes one period, for its test and its table. Write the other waves into the curve.")
    return replace(options, curve=kernel_curve(curve, options.period, options.dtype))


def linearised(options: Options, parameters: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The genes' curves at these times, and their gradients as genes × times × parameters."""
    assert options.curve is not None
    parts, times = [], np.asarray(times, options.dtype)
    with (
        precision(options.dtype),
        jax.debug_nans(False),
    ):
        for start in range(0, len(parameters), _GENES_AT_ONCE):
            some = np.resize(parameters[start:][:_GENES_AT_ONCE], (_GENES_AT_ONCE, options.curve.size))
            parts.append(jax.device_get(_linearised(options.curve, some.astype(options.dtype), times)))
    values, gradients = (np.concatenate(part, dtype=float)[: len(parameters)] for part in zip(*parts, strict=True))
    return values, gradients.mT


@jit_to_keep(static=1)
def _linearised(curve: KernelCurve, parameters: jax.Array, times: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(curve.linearised, (0, None))(parameters, times)


def naive_at_samples(panel_fit: PanelFit, fitted: Fitted, rows: np.ndarray) -> np.ndarray:
    """What to take off these genes to leave their noise. NaN for a rhythm that the curve has failed to fit."""
    assert fitted.estimates.naive_curve is not None
    values = linearised(panel_fit.options, fitted.estimates.naive_curve[rows], panel_fit.samples.time)[0]
    values[_misfits(fitted)[rows]] = np.nan
    return np.where(np.isnan(values) & (fitted.any_rhythm[rows, None] > 0.05), 0.0, values)


def _misfits(fitted: Fitted) -> np.ndarray:
    """Whether each gene's curve fits clearly worse than a cosinor."""
    assert fitted.estimates.curve is not None
    return fitted.estimates.curve.misfit > _WORSE + _WORSE_BY_CHANCE / fitted.estimates.n.clip(1)


def shown_times(panel_fit: PanelFit) -> tuple[float, float]:
    """What a picture spans: one period or, if the curve has none, the samples too."""
    options, time = panel_fit.options, _internal(panel_fit)
    return (min(time.min(), 0.0), max(time.max(), options.period)) if options.on_a_line else (0.0, options.period)


def check_curve(panel_fit: PanelFit) -> None:
    """Its parameters share a table with the covariates. And its corner would move across a stencil's points."""
    curve, samples = panel_fit.options.curve, panel_fit.samples
    if curve and curve.kinked and panel_fit.options.corrects and samples.unknown.any():
        raise ValueError(
            "The curve is not smooth: it has a corner or a jump in time, which cannot be corrected for an offset. "
            "Round it off, as jax.nn.softplus(k * x) / k does jnp.maximum(x, 0)."
        )
    if curve and (shared := [name for name in curve.names if name in samples.covariates]):
        raise ValueError(f"The curve has a parameter named {listing(shared)}, and so has a covariate. Rename one.")


def _internal(panel_fit: PanelFit) -> np.ndarray:
    return Described.of(panel_fit.options, panel_fit.samples).samples.best_time


def curve_remedy(statuses: np.ndarray, options: Options) -> str:
    """What to try for the genes that failed in these ways."""
    remedies = {
        Status.UNIDENTIFIED: "the data do not show every parameter of the shape: fix one, or start nearer",
        Status.TOO_SHARP: "the shape is sharper than the offset lets one see: fix its sharpness, or give known_offsets",
        Status.NOT_FINITE: "the curve or its start is not finite: it must be so up to a day beyond the samples' times",
        Status.UNRESOLVED: "the shape is too sharp for the correction: take a smoother one, or give known_offsets",
    }
    found = [f"Where {status.label!r}, {remedy}." for status, remedy in remedies.items() if status in statuses]
    scheduled = options.corrects and not options.berkson and Status.UNIDENTIFIED in statuses
    return " ".join([*found, *["For scheduled times, try error_model='berkson' (--error-model berkson)."] * scheduled])


def advise_on_curve(panel_fit: PanelFit, fitted: Fitted) -> None:
    if (curve := fitted.estimates.curve) is None:
        return
    _advise_on_cycle(panel_fit, fitted)
    if len(rows := np.flatnonzero(_misfits(fitted))):
        warn(
            f"In {counted(len(rows), 'gene')}, the curve fits clearly worse than a cosinor does: "
            f"{listing(panel_fit.panel.genes[rows[np.argsort(-curve.misfit[rows])]], 5)}. Their estimates may mislead. "
            "Either the fit ended in a local minimum, so try another start; or the curve does not suit them."
        )


def _advise_on_cycle(panel_fit: PanelFit, fitted: Fitted) -> None:
    """The table describes the cycle from time 0, which tells little if the data or the changes lie elsewhere."""
    options, estimates = panel_fit.options, fitted.estimates
    if not options.on_a_line or estimates.curve is None:
        return
    time, period, rows = _internal(panel_fit), options.period, np.flatnonzero(estimates.status == Status.OK)
    cycle = f"Mesor, amplitude and peak are read from the curve between the times 0 and {period:g}"
    if min(time.max(), period) - max(time.min(), 0) < period / 2:
        warn(
            f"{cycle}, but the samples lie between {time.min():.4g} and {time.max():.4g}. So they are mostly "
            "extrapolated, and the fit may fail. Count time from the start of the study."
        )
    elif rows.size:
        times = np.r_[np.linspace(0, period, _POINTS), np.linspace(time.min(), time.max(), _POINTS)]
        values = linearised(options, estimates.curve.parameters[spread_over(rows, _GENES_AT_ONCE)], times)[0]
        first, whole = (np.ptp(part, axis=1) for part in np.split(values, 2, axis=1))
        if np.mean(whole > _WIDER * first) > 0.5:
            warn(
                f"{cycle}, but most curves range over twice as far at other times. To describe and test the whole "
                f"span, give period={time.max():.3g}."
            )
