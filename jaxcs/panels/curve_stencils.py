"""The stencils of a curve. They hold the shifts themselves, where a cosinor's hold the waves at each."""

import numpy as np

from jaxcs.offsets import Offset
from jaxcs.panels.options import Options
from jaxcs.stencil.line import Line
from jaxcs.stencil.shifts import Stencil, even_angles, stencil_weights
from jaxcs.support.arrays import Array, staged


def curve_stencil(options: Options, points: int, shift: float = 0.0, perturbed: Offset | None = None) -> Stencil:
    """The shifts and weights of the correction. The first of its points is ``shift`` steps on."""
    if not options.corrects:
        return _of_shifts(np.zeros(1), np.ones(1))
    if options.integrated or (options.berkson and options.on_a_line):
        return _of_shifts(*options.quadrature(points, shift, perturbed))
    own, perturbed = (options.each, perturbed and perturbed.each) if options.each else (options, perturbed)
    if not options.on_a_line:
        return _round_the_cycle(own.gains(points // 2, perturbed), options.period, shift)
    line, series = Line.of(own.filter, points, shift), own.filter
    if options.order is not None:  # its derivatives are taken at recorded time
        return _of_shifts(line.shifts + own.centre, line.weights(lambda at: series.uncapped(at, perturbed)))
    weights = line.weights(lambda at: series.uncapped(at, perturbed) * np.exp(1j * own.centre * at))
    return _of_shifts(line.shifts, weights)


def within_the_cap(options: Options, points: int) -> Stencil | None:
    """What the offset and the whole series together leave of a curve."""
    if not (options.curve and options.whole_series):
        return None
    if (own := options.each or options).on_a_line:
        line = Line.of(own.filter, points, 0.0)
        return _of_shifts(line.shifts, line.low_pass)
    return _round_the_cycle(own.gains(points // 2) * np.conj(own.averaging(points // 2)), own.period, 0.0)


def _round_the_cycle(gains: np.ndarray, period: float, shift: float) -> Stencil:
    angles = even_angles(2 * gains.shape[-1] - 1, shift)
    return _of_shifts(angles * period / (2 * np.pi), stencil_weights(gains, angles))


def _of_shifts(shifts: Array, weights: Array) -> Stencil:
    return Stencil(staged(shifts.T[:, None]), staged(weights.T), None)
