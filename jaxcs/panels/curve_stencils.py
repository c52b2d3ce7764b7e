"""The stencils of a curve. They hold the shifts themselves, where a cosinor's hold the waves at each.

Under the whole series, the stencil depends on the kind of curve:

- A sum of a few waves takes a cosinor's stencil.
- Another curve with the fit's period has each gain g multiplied by about W = min(1, (knee / g)²), as in Wiener's
  filter. The *knee* is ``tuned.KNEE``, or 1.5 times the gain at twice the base frequency if that is more.
- A curve without the period takes ``stencil/line.py``: 25 shifts or more, over about 14 SDs of the offset each way. W
  falls to 0 past the frequency whose gain is twice ``tuned.KNEE``, or 1.5 times that same gain if that is more.
  Berkson error takes ``stencil/quadrature.py`` instead.

With the user's ``max_gain`` there is no knee. ``solver/beyond_cap.py`` makes up for the waves that W takes away.
"""

from dataclasses import replace

import numpy as np

from jaxcs.offsets import Offset
from jaxcs.panels.options import Options
from jaxcs.stencil.gains import Filter, frequencies
from jaxcs.stencil.line import Line
from jaxcs.stencil.shifts import Stencil, even_angles, stencil_weights
from jaxcs.support import tuned
from jaxcs.support.arrays import Array, staged


def curve_stencil(options: Options, points: int, shift: float = 0.0, perturbed: Offset | None = None) -> Stencil:
    """The shifts and weights of the correction. The first of its points is ``shift`` steps on."""
    if not options.corrects:
        return _of_shifts(np.zeros(1), np.ones(1))
    if options.integrated or (options.berkson and options.on_a_line):
        return _of_shifts(*options.quadrature(points, shift, perturbed))
    own, perturbed = (options.each, perturbed and perturbed.each) if options.each else (options, perturbed)
    if not options.on_a_line and not _is_faded(options):
        return _round_the_cycle(own.gains(points // 2, perturbed), options.period, shift)
    series = _filter(own)
    if not options.on_a_line:
        gains = series.term_gains(points // 2, perturbed)[0]
        return _round_the_cycle(own.from_centre(np.asarray(gains)), options.period, shift)
    line = Line.of(series, points, shift)
    if options.order is not None:  # its derivatives are taken at recorded time
        return _of_shifts(line.shifts + own.centre, line.weights(lambda at: series.clipped(at, perturbed)))
    weights = line.weights(lambda at: series.clipped(at, perturbed) * np.exp(1j * own.centre * at))
    return _of_shifts(line.shifts, weights)


def beyond_the_cap(options: Options, points: int) -> Stencil | None:
    """The stencil that keeps what the whole series loses of a curve.

    Where it loses a share of a wave, the stencil keeps the root of that share, since the loss goes as its square.
    """
    if not _is_faded(options):
        return None
    series = _filter(own := options.each or options)
    if not own.on_a_line:
        kept = np.abs(series.term_gains(points // 2)[0] * own.averaging(points // 2))
        return _round_the_cycle(np.sqrt((1 - kept).clip(0)) * (np.arange(points // 2 + 1) > 0), own.period, 0.0)
    line = Line.of(series, points, 0.0)
    return _of_shifts(line.shifts, line.beyond(lambda at: abs(series.clipped(at) * series.offset.characteristic(at))))


def _is_faded(options: Options) -> bool:
    """A sum of a few waves is corrected as a cosinor is, and loses nothing."""
    return options.whole_series and options.curve is not None and options.curve.harmonics is None


def _filter(options: Options) -> Filter:
    """The knee lies beyond the waves that a cosinor's squared loss holds. Under the user's own cap there is none."""
    series = options.filter
    if not _is_faded(options) or options.max_gain is not None:
        return series
    needed = 1.5 * float(np.abs(series.clipped(np.asarray(frequencies(options.period, 2)))).max())
    if options.on_a_line:  # it has a fade of its own, since so few shifts cannot follow a corner
        return replace(series, max_gain=min(series.cap, max(2 * tuned.KNEE, needed)))
    return replace(series, knee=max(tuned.KNEE, needed))


def _round_the_cycle(gains: np.ndarray, period: float, shift: float) -> Stencil:
    angles = even_angles(2 * gains.shape[-1] - 1, shift)
    return _of_shifts(angles * period / (2 * np.pi), stencil_weights(gains, angles))


def _of_shifts(shifts: Array, weights: Array) -> Stencil:
    return Stencil(staged(shifts.T[:, None]), staged(weights.T), None)
