"""Which route a fit takes, and the grids and limits of each attempt at a gene."""

import jax
import numpy as np

from jaxcs.core import cycle
from jaxcs.core.gains import rounding_limit
from jaxcs.core.minimisers import NEWTON, NEWTON_STEPS
from jaxcs.core.status import Status
from jaxcs.engine.arrays import Attempt, Grid, Route
from jaxcs.engine.kernel_loss import KernelLoss
from jaxcs.inputs.samples import Samples
from jaxcs.losses import LINKS
from jaxcs.offsets.empirical import PERTURBATION, direction_count
from jaxcs.offsets.estimated import perturbed_copies
from jaxcs.panels.design import filtered_waves
from jaxcs.panels.options import Options
from jaxcs.support.arrays import Array, staged

_GRID_SIZES = (17, 33, 65, 129, 257, 513)
_SAMPLES_WITH_FULL_ROOM = 2000
# Genes that need more are gathered and tried again, so that they hold up no batch of quick ones.
_FIRST_STEPS = 8
_SOLVER_FAULTS = [Status.TOO_MANY_STEPS, Status.SADDLE, Status.NOT_FINITE, Status.SINGULAR, Status.UNRESOLVED]


def choose_route(options: Options, samples: Samples, loss: KernelLoss) -> Route:
    if options.closed_form:
        return Route.CLOSED_FORM
    if not options.corrects or not samples.unknown.any() or (options.berkson and loss.link == LINKS["identity"]):
        return Route.LINEAR
    if options.berkson:
        return Route.AVERAGED_MEAN
    if samples.people < len(samples):
        return Route.BY_PERSON
    pools = loss.shortcuts.affine and (loss.shortcuts.depth_power is not None or not samples.log_depth.any())
    return Route.POOLED if pools and samples.covariates.shape[1] == 0 else Route.GENERAL


def grid_sizes(options: Options, route: Route) -> tuple[int, ...]:
    """The number of points at each attempt."""
    exact = 4 * options.harmonics + 1  # squared loss holds no higher frequency than twice the model's
    if route is Route.CLOSED_FORM:
        return (exact,)
    if route is Route.LINEAR:
        return exact, exact
    sizes = [size for size in _GRID_SIZES if size >= 12 * options.harmonics + 5]
    if route is Route.POOLED and np.abs(options.gains(sizes[1] // 2)).max() < rounding_limit(options.dtype):
        sizes[0] = sizes[1]  # pooling pays for the padding anyway
    return tuple(sizes)


def worth_another_try(status: np.ndarray, route: Route, attempt: int) -> np.ndarray:
    faults = _SOLVER_FAULTS if attempt == 0 else [Status.UNRESOLVED]
    if route is Route.AVERAGED_MEAN:
        faults = [*faults, Status.NOT_FINITE]  # too few points can average a mean to below 0
    return np.isin(status, faults)


def build_attempt(options: Options, samples: Samples, route: Route, attempt: int, on_cpu: bool) -> Attempt:
    sizes = grid_sizes(options, route)
    points, padded_size = (
        sizes[attempt],
        _padded_size(route, len(samples), sizes, attempt) if on_cpu else sizes[attempt],
    )
    gains, shifted = options.gains(points // 2), cycle.even_angles(points, shift=0.5)
    waves = filtered_waves(options, samples, gains)

    def padded(rows: Array) -> jax.Array:
        return staged(np.vstack([rows, np.zeros((padded_size - points, rows.shape[1]))]))

    def grid(angles: np.ndarray) -> Grid:
        basis = cycle.harmonic_basis(angles, options.harmonics)
        of_shifts = padded(cycle.cycle_weights(gains, angles)[:, None])[:, 0]
        return Grid(
            padded(basis),
            padded(cycle.cycle_weights(waves, angles).T),
            of_shifts,
            staged(np.int32(points)) if on_cpu else None,
        )

    perturbations = np.zeros((direction_count(options.harmonics), padded_size, len(samples)))
    shift_perturbations = np.zeros(perturbations.shape[:2])
    copies = perturbed_copies(options.offset, options.period, options.harmonics) if options.corrects else []
    for perturbation, of_shifts, copy in zip(perturbations, shift_perturbations, copies, strict=False):
        change = (options.gains(points // 2, copy) - gains) / PERTURBATION
        perturbation[:points] = cycle.cycle_weights(filtered_waves(options, samples, change, known=0.0), shifted).T
        of_shifts[:points] = cycle.cycle_weights(change, shifted)
    step_tolerance, grid_tolerance = _tolerances(options, route, points, attempt)
    return Attempt(
        grid=grid(cycle.even_angles(points)),
        shifted=grid(shifted),
        offset_perturbations=staged(perturbations),
        shift_perturbations=staged(shift_perturbations),
        perturbed=staged(copies != []),
        max_steps=staged(np.int32(NEWTON_STEPS if attempt else _FIRST_STEPS * (4 if options.loss.nuisance else 1))),
        step_tolerance=staged(step_tolerance),
        grid_tolerance=staged(grid_tolerance),
    )


def _tolerances(options: Options, route: Route, points: int, attempt: int) -> tuple[float, float]:
    """For Newton's step and for the gap between the two grids, as parts of the noise."""
    if np.dtype(options.dtype) == np.float32:
        return 1e-3, 1e-3
    # A series that the cap has cut is itself good to about 1%, and a finite order must be exact.
    capped = options.reach(points // 2) < points // 2
    step, grid = (3e-3 if route in (Route.GENERAL, Route.BY_PERSON) else 3e-4, 1e-4) if capped else (1e-4, 5e-7)
    if route is Route.AVERAGED_MEAN or (attempt and options.solver is NEWTON):
        step = 1e-7  # Gauss-Newton converges only linearly, and a second try can afford more steps
    # Near a boundary, a nuisance parameter keeps nudging the curve, and its derivatives lose their digits.
    return max(step, 1e-5) if options.loss.nuisance else step, grid


def _padded_size(route: Route, samples: int, sizes: tuple[int, ...], attempt: int) -> int:
    """The grid's padded size. Each size compiles, and padding costs time only where points are pooled."""
    if route in (Route.CLOSED_FORM, Route.LINEAR):
        return sizes[attempt]
    if route is not Route.POOLED and samples <= _SAMPLES_WITH_FULL_ROOM:
        return _GRID_SIZES[-1]
    return next(padded_size for padded_size in (sizes[1], 129, _GRID_SIZES[-1]) if padded_size >= sizes[attempt])
