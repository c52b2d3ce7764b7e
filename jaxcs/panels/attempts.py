"""The attempts at a gene: the accelerator, the stencils and the limits of each.

For squared loss with K harmonics, a stencil of 4K + 1 points is exact. For another loss, each gene is checked on a
second stencil that lies half a step on, and is fitted again with more points, up to 513 for one period, until the two
agree. A loss that is sharp for its order therefore costs more.

Samples are pooled only for a cosinor of one period with no ``rhythm_by``, one sample a person, a loss that is proved
affine in y, and no integrated likelihood. It then takes 100 samples, and 8 for each node of a point, unless the error
is classical and one node a point suffices.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcs.accelerators.nodes import Pooling
from jaxcs.accelerators.switch import Accelerator
from jaxcs.core.status import Status
from jaxcs.inputs.samples import Samples
from jaxcs.kernels.arrays import Attempt, GeneFit, KernelSpec, OffsetError
from jaxcs.losses import is_squared
from jaxcs.offsets import Offset
from jaxcs.offsets.empirical import PERTURBATION
from jaxcs.panels.curve_stencils import beyond_the_cap, curve_stencil
from jaxcs.panels.few_people import Described
from jaxcs.panels.options import Options
from jaxcs.solver.curve_search import CURVE_STEPS
from jaxcs.solver.kernel_loss import KernelLoss
from jaxcs.solver.minimisers import NEWTON, NEWTON_STEPS
from jaxcs.solver.objectives import SumOver
from jaxcs.solver.search import Limits
from jaxcs.stencil import line, quadrature
from jaxcs.stencil.gains import rounding_limit
from jaxcs.stencil.shifts import Stencil
from jaxcs.support.arrays import staged
from jaxcs.support.messages import counted

_STENCIL_SIZES = (17, 33, 65, 129, 257, 513)
_SIZES_ON_A_TORUS = (13, 17, 25, 33, 65, 129)  # for each wave
_FEWEST_POINTS_FOR_A_KINK = 65  # its Hessian is a sum of steps, which the check of the root does not see
_MOST_POINTS, _MOST_EXACT_POINTS = 5000, 2**16
# Genes that need more are gathered and tried again, so that they hold up no batch of quick ones.
_FIRST_STEPS = 8
_SOLVER_FAULTS = [Status.TOO_MANY_STEPS, Status.SADDLE, Status.NOT_FINITE, Status.SINGULAR, Status.UNRESOLVED]


class Effort(NamedTuple):
    """What one attempt spends on a gene. Attempts with the same accelerator and capacity share a kernel."""

    accelerator: Accelerator
    points: int
    capacity: int  # the points, with their padding
    first: bool = False
    provisional: bool = False  # any failure of the correction may be that of the nodes
    pooling: Pooling | None = None

    def worth_another_try(self, fits: GeneFit[np.ndarray], sum_over: SumOver) -> np.ndarray:
        if self.first:
            return np.isin(fits.status, _SOLVER_FAULTS)
        # Too few points can average a mean to below 0.
        faults = [Status.UNRESOLVED, *[Status.NOT_FINITE] * (sum_over is SumOver.MEAN)]
        return (fits.naive.status == Status.OK) & (
            fits.status != Status.OK if self.provisional else np.isin(fits.status, faults)
        )


def _in_closed_form(options: Options) -> bool:
    return _has_closed_form(options) and options.solver is NEWTON and not options.integrated and not options.curve


def _has_closed_form(options: Options) -> bool:
    return options.accelerated and is_squared(options.loss)


def sum_over(options: Options, samples: Samples, loss: KernelLoss) -> SumOver:
    # The closed form has one kernel with and without an offset, since a sum over the loss costs it nothing.
    if not _in_closed_form(options) and not (options.corrects and samples.unknown.any()):
        return SumOver.DESIGN
    if options.integrated:
        return SumOver.LIKELIHOOD
    return SumOver.LOSS if not options.berkson else SumOver.MEAN if loss.bends or options.curve else SumOver.DESIGN


def efforts(options: Options, samples: Samples, spec: KernelSpec, on_cpu: bool) -> list[Effort]:
    """The efforts in the order in which they are tried."""
    if options.curve:
        return _efforts_on_a_curve(options, spec, on_cpu)
    if _in_closed_form(options) or spec.sum_over is SumOver.DESIGN:
        # Squared loss holds no higher frequency than twice the model's.
        (exact,) = _sizes(options, [5 if options.torus else 4 * options.harmonics + 1], _MOST_EXACT_POINTS).items()
        if _in_closed_form(options):
            return [Effort(Accelerator.CLOSED_FORM, *exact, first=True)]
        return [Effort(Accelerator.NONE, *exact, first) for first in (True, False)]
    totals = _sizes(options, _SIZES_ON_A_TORUS if options.torus else _sizes_of_a_cycle(options), _MOST_POINTS)
    # A CPU's loop skips the padding, so one kernel serves every stencil. A GPU's loop must have a fixed length.
    # Weights for each sample take more room, so only the first two stencils share a kernel.
    sizes, most = list(totals), max(list(totals.values())[: 2 if options.each else None]) * on_cpu
    alike = options.accelerated and spec.sum_over is SumOver.MEAN and not options.each
    ladder = [
        Effort(Accelerator.REPLICATES if alike else Accelerator.NONE, size, max(most, total))
        for size, total in totals.items()
    ]
    may_pool = options.accelerated and spec.loss.shortcuts.affine and samples.people == len(samples)
    may_pool &= options.waves == options.of_table.waves
    if may_pool and not options.integrated and (pooled := _pooled(options, samples, spec, sizes)):
        ladder = [pooled, pooled._replace(points=pooled.capacity), *ladder[1 if pooled.provisional else 2 :]]
    return [ladder[0]._replace(first=True), *ladder[1:]]


def _efforts_on_a_curve(options: Options, spec: KernelSpec, on_cpu: bool) -> list[Effort]:
    """Here an accelerator serves only the cosinor that gives the test and the start."""
    if spec.sum_over is SumOver.DESIGN:
        sizes = [1]
    elif options.on_a_line and not options.berkson:
        sizes = list(line.SIZES)
    else:
        sizes = _sizes_of_a_cycle(options)
    accelerator = Accelerator.CLOSED_FORM if _has_closed_form(options) else Accelerator.NONE
    most = max(sizes[: 2 if options.each else None]) * on_cpu
    ladder = [Effort(accelerator, size, max(most, size)) for size in sizes]
    return [ladder[0]._replace(first=True), *ladder]


def _sizes_of_a_cycle(options: Options) -> list[int]:
    endless = options.curve is not None and options.curve.harmonics is None
    fewest = max(
        12 * (2 if endless else options.top_harmonic) + 5,
        quadrature.FEWEST_POINTS * options.integrated,
        _FEWEST_POINTS_FOR_A_KINK * options.kinked,
    )
    return [size for size in _STENCIL_SIZES if size >= fewest]


def _sizes(options: Options, wanted: Sequence[int], most: int) -> dict[int, int]:
    """The sizes that are within reach, each with its number of points."""
    totals = {size: torus.size(size) if (torus := options.torus) else size for size in wanted}
    if not (totals := {size: total for size, total in totals.items() if total <= most}):
        raise ValueError(
            f"The periods {options.periods}, with {counted(options.harmonics, 'harmonic')} each, are too many to "
            "correct together. Use fewer. Periods that divide a longer one cost little, and squared loss allows the "
            "most."
        )
    return totals


def _pooled(options: Options, samples: Samples, spec: KernelSpec, sizes: list[int]) -> Effort | None:
    tolerance = _tolerances(options, spec.sum_over, Effort(Accelerator.POOLING, sizes[0], sizes[0]))[1]
    pooling = Pooling.of(samples, spec.loss.shortcuts.depth_power is not None, tolerance)
    if options.berkson or pooling.nodes > 1:
        size = sizes[0] if pooling.depths > 1 else sizes[1]
        return Effort(Accelerator.POOLING, size, size, provisional=True, pooling=pooling) if pooling.pays else None
    # With one node a point, the finer stencil costs little, unless its gains would magnify rounding.
    fine = np.abs((options.each or options).gains(sizes[1] // 2)).max() < rounding_limit(options.dtype)
    return Effort(Accelerator.POOLING, sizes[1] if fine else sizes[0], sizes[1], pooling=pooling)


def build_attempt(described: Described, spec: KernelSpec, effort: Effort, on_cpu: bool) -> Attempt:
    options, samples = described.options, described.samples

    def padded(shift: float = 0.0, perturbed: Offset | None = None) -> Stencil:
        stencil = curve_stencil if options.curve else Options.stencil
        return stencil(options, effort.points, shift, perturbed).padded(effort.capacity, skipping=on_cpu)

    changes = np.zeros((options.error_directions, *(stencil := padded()).weights.shape))
    for at, copy in enumerate(options.perturbed_offsets):
        changes[at] = (padded(perturbed=copy).weights - stencil.weights) / PERTURBATION
    pools, of_people = None, staged([described.turn_sd, described.shrink_sd])
    if effort.pooling:
        first, second = (
            effort.pooling.at(options.model, samples, effort.points, effort.capacity, it) for it in (False, True)
        )
        pools = effort.pooling.cells(samples), first, second
    most_steps = CURVE_STEPS if options.curve else NEWTON_STEPS
    steps = _FIRST_STEPS * (4 if options.loss.nuisance else 1) if effort.first else most_steps
    beyond_cap = beyond_the_cap(options, effort.points)
    return Attempt(
        stencil=stencil,
        halfway=padded(shift=0.5),
        even_correction=staged(_even_correction(options, samples.unknown.mean())),
        offset_error=OffsetError(staged(changes), staged(described.offset_moves()), of_people),
        limits=Limits(staged(np.int32(steps)), *map(staged, _tolerances(options, spec.sum_over, effort))),
        pools=pools,
        reporting=options.reporting,
        beyond_cap=beyond_cap and beyond_cap.padded(effort.capacity, skipping=on_cpu),
    )


def _even_correction(options: Options, share_unknown: float) -> np.ndarray:
    """On an even schedule with squared loss, the correction only turns and stretches each harmonic."""
    gains = options.gains_at(2 * np.pi / options.model.wave_periods)
    if options.berkson:
        gains = 1 / np.conj(np.where(np.abs(gains) > 0.05, gains, 1.0))
    gains = 1 + share_unknown * (gains - 1)
    return options.waves.joined(gains.imag, gains.real)


def _tolerances(options: Options, sum_over: SumOver, effort: Effort) -> tuple[float, float]:
    """The tolerances for Newton's step and for the gap between the two stencils, as parts of the noise."""
    if np.dtype(options.dtype) == np.float32:
        return 1e-3, 1e-2 if options.on_a_line else 1e-3
    if options.curve:  # its Hessian may be that of Gauss and Newton, which converges only linearly
        gap = 1e-4 if options.curve.harmonics and not options.kinked else 1e-3
        # Two stencils on a line differ a little even for slow waves, which a growing curve magnifies.
        return 1e-5 if options.loss.nuisance else 1e-7, 1e-2 if options.on_a_line and options.whole_series else gap
    if options.kinked:  # its waves fade so slowly that no stencil is exact
        return 1e-4, 1e-3
    # A finite order must be exact. A series that the cap has cut is not, and nor is a smoothed offset's integral.
    capped = options.reach(effort.points // 2) < effort.points // 2
    sums_each = sum_over is SumOver.LOSS and effort.accelerator is Accelerator.NONE  # where a step is dear
    step, gap = (3e-3 if sums_each else 3e-4, 1e-4) if capped or options.integrated else (1e-4, 5e-7)
    if sum_over is SumOver.MEAN or (not effort.first and options.solver is NEWTON):
        step = 1e-7  # Gauss-Newton converges only linearly, and a second try can afford more steps
    # Near a boundary, a nuisance parameter keeps nudging the curve, and its derivatives lose their digits.
    return max(step, 1e-5) if options.loss.nuisance else step, gap
