"""The attempts at a gene: the route, the grids and the limits of each."""

from typing import NamedTuple

import jax
import numpy as np

from jaxcs.core import cycle
from jaxcs.core.gains import rounding_limit
from jaxcs.core.minimisers import NEWTON, NEWTON_STEPS
from jaxcs.core.status import Status
from jaxcs.engine.arrays import Attempt, GeneFit, Grid, Route
from jaxcs.engine.kernel_loss import KernelLoss
from jaxcs.inputs.samples import Samples
from jaxcs.losses import LINKS
from jaxcs.offsets.empirical import PERTURBATION, direction_count
from jaxcs.offsets.estimated import perturbed_copies
from jaxcs.panels.design import filtered_waves
from jaxcs.panels.nodes import Pooling
from jaxcs.panels.options import Options
from jaxcs.support.arrays import Array, staged

_GRID_SIZES = (17, 33, 65, 129, 257, 513)
_SAMPLES_WITH_FULL_ROOM = 2000
# Genes that need more are gathered and tried again, so that they hold up no batch of quick ones.
_FIRST_STEPS = 8
_SOLVER_FAULTS = [Status.TOO_MANY_STEPS, Status.SADDLE, Status.NOT_FINITE, Status.SINGULAR, Status.UNRESOLVED]


class Plan(NamedTuple):
    """Of one attempt. Attempts with the same route and room share a kernel."""

    route: Route
    points: int
    room: int  # the points, with their padding
    first: bool = False
    provisional: bool = False  # any failure of the correction may be the grid's
    pooling: Pooling | None = None

    def worth_another_try(self, fits: GeneFit[np.ndarray]) -> np.ndarray:
        if self.first:
            return np.isin(fits.status, _SOLVER_FAULTS)
        # Too few points can average a mean to below 0.
        faults = [Status.UNRESOLVED, *[Status.NOT_FINITE] * (self.route is Route.AVERAGED_MEAN)]
        return (fits.test_status == Status.OK) & (
            fits.status != Status.OK if self.provisional else np.isin(fits.status, faults)
        )


def choose_route(options: Options, samples: Samples, loss: KernelLoss) -> Route:
    """The one that needs no pooling."""
    if options.closed_form:
        return Route.CLOSED_FORM
    if not options.corrects or not samples.unknown.any() or (options.berkson and loss.link == LINKS["identity"]):
        return Route.LINEAR
    if options.berkson:
        return Route.AVERAGED_MEAN
    return Route.BY_PERSON if samples.people < len(samples) else Route.GENERAL


def plan_attempts(options: Options, samples: Samples, loss: KernelLoss, on_cpu: bool) -> list[Plan]:
    route = choose_route(options, samples, loss)
    exact = 4 * options.harmonics + 1  # squared loss holds no higher frequency than twice the model's
    if route in (Route.CLOSED_FORM, Route.LINEAR):
        return [Plan(route, exact, exact, first=True), *[Plan(route, exact, exact)] * (route is Route.LINEAR)]
    sizes = [size for size in _GRID_SIZES if size >= 12 * options.harmonics + 5]
    # A CPU's loop skips the padding, so one kernel serves many grids. A GPU's loop must have a fixed length.
    rooms = (sizes[1], 129, sizes[-1]) if len(samples) > _SAMPLES_WITH_FULL_ROOM else sizes[-1:]
    plans = [Plan(route, size, min(room for room in rooms if room >= size) if on_cpu else size) for size in sizes]
    if loss.shortcuts.affine and samples.people == len(samples) and (pooled := _pooled(options, samples, loss, sizes)):
        plans = [pooled, pooled._replace(points=pooled.room), *plans[1 if pooled.provisional else 2 :]]
    return [plans[0]._replace(first=True), *plans[1:]]


def _pooled(options: Options, samples: Samples, loss: KernelLoss, sizes: list[int]) -> Plan | None:
    tolerance = _tolerances(options, Plan(Route.POOLED, sizes[0], sizes[0]))[1]
    pooling = Pooling.of(samples, loss.shortcuts.depth_power is not None, tolerance)
    if options.berkson or pooling.nodes > 1:
        size = sizes[0] if pooling.depths > 1 else sizes[1]
        route = Route.POOLED_BERKSON if options.berkson else Route.POOLED
        return Plan(route, size, size, provisional=True, pooling=pooling) if pooling.pays else None
    # With one node a point, the finer grid costs little, unless its gains would magnify rounding.
    fine = np.abs(options.gains(sizes[1] // 2)).max() < rounding_limit(options.dtype)
    return Plan(Route.POOLED, sizes[1] if fine else sizes[0], sizes[1], pooling=pooling)


def build_attempt(options: Options, samples: Samples, plan: Plan, on_cpu: bool) -> Attempt:
    points, pooling, gains = plan.points, plan.pooling, options.gains(plan.points // 2)

    def padded(array: Array, axes: int = 1) -> jax.Array:
        return staged(np.pad(array, [(0, plan.room - points)] * axes + [(0, 0)] * (array.ndim - axes)))

    def weights(gains: np.ndarray, angles: np.ndarray, known: float) -> jax.Array:
        """Points × samples. Pooled samples stand at the points themselves."""
        if pooling:
            return padded(cycle.cycle_weights(np.exp(1j * np.outer(angles, range(len(gains)))) * gains, angles).T, 2)
        return padded(cycle.cycle_weights(filtered_waves(options, samples, gains, known), angles).T)

    def grid(angles: np.ndarray) -> Grid:
        nodes = pooling and pooling.at(options, samples, angles)
        return Grid(
            basis=padded(cycle.harmonic_basis(angles, options.harmonics)),
            weights=weights(gains, angles, known=1.0),
            shift_weights=padded(cycle.cycle_weights(gains, angles)),
            points=staged(np.int32(points)) if on_cpu else None,
            nodes=nodes and nodes._replace(in_time=padded(nodes.in_time)),
        )

    angles = cycle.even_angles(points, shift=0.5)
    shifted = grid(angles)
    perturbations = np.zeros((direction_count(options.harmonics), *shifted.weights.shape))
    shift_perturbations = np.zeros(perturbations.shape[:2])
    copies = perturbed_copies(options.offset, options.period, options.harmonics) if options.corrects else []
    for at, copy in enumerate(copies):
        change = (options.gains(points // 2, copy) - gains) / PERTURBATION
        perturbations[at] = weights(change, angles, known=0.0)
        shift_perturbations[at] = padded(cycle.cycle_weights(change, angles))
    step_tolerance, grid_tolerance = _tolerances(options, plan)
    return Attempt(
        grid=grid(cycle.even_angles(points)),
        shifted=shifted,
        offset_perturbations=staged(perturbations),
        shift_perturbations=staged(shift_perturbations),
        perturbed=staged(copies != []),
        max_steps=staged(np.int32(_FIRST_STEPS * (4 if options.loss.nuisance else 1) if plan.first else NEWTON_STEPS)),
        step_tolerance=staged(step_tolerance),
        grid_tolerance=staged(grid_tolerance),
        cells=pooling and pooling.cells(samples),
    )


def _tolerances(options: Options, plan: Plan) -> tuple[float, float]:
    """For Newton's step and for the gap between the two grids, as parts of the noise."""
    if np.dtype(options.dtype) == np.float32:
        return 1e-3, 1e-3
    # A series that the cap has cut is itself good to about 1%, and a finite order must be exact.
    capped = options.reach(plan.points // 2) < plan.points // 2
    step, grid = (3e-3 if plan.route in (Route.GENERAL, Route.BY_PERSON) else 3e-4, 1e-4) if capped else (1e-4, 5e-7)
    if plan.route in (Route.AVERAGED_MEAN, Route.POOLED_BERKSON) or (not plan.first and options.solver is NEWTON):
        step = 1e-7  # Gauss-Newton converges only linearly, and a second try can afford more steps
    # Near a boundary, a nuisance parameter keeps nudging the curve, and its derivatives lose their digits.
    return max(step, 1e-5) if options.loss.nuisance else step, grid
