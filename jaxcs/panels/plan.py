"""How to fit a model: by which route, and with how many points and steps at each attempt."""

from typing import NamedTuple

import numpy as np

from jaxcs.core import cycle
from jaxcs.core.assumptions import NOT_SMOOTH
from jaxcs.core.minimisers import NEWTON_STEPS
from jaxcs.core.status import Status
from jaxcs.engine.arrays import Attempt
from jaxcs.engine.family import Family, family_of, is_kinked
from jaxcs.inputs.samples import Samples
from jaxcs.losses import LINKS
from jaxcs.panels.design import build_grids
from jaxcs.panels.model import Model

_GRID_SIZES = (17, 33, 65, 129, 257, 513)
_SAMPLES_WITH_FULL_ROOM = 2000
# Genes that need more are gathered and tried again, so that they hold up no batch of quick ones.
_FIRST_STEPS = 8
_SOLVER_FAULTS = [Status.TOO_MANY_STEPS, Status.SADDLE, Status.NOT_FINITE, Status.SINGULAR, Status.UNRESOLVED]


class Plan(NamedTuple):
    model: Model
    samples: Samples
    family: Family
    route: str
    sizes: tuple[int, ...]  # the number of points at each attempt

    @classmethod
    def of(cls, model: Model, samples: Samples) -> "Plan":
        family = family_of(model.loss)
        route = _route(model, samples, family)
        if route in ("pooled", "weighted") and is_kinked(family, tuple(model.loss.y_range)):
            raise ValueError(NOT_SMOOTH)
        return cls(model, samples, family, route, _grid_sizes(model, route))

    def attempt(self, number: int) -> Attempt:
        model, points = self.model, self.sizes[number]
        # A series that the cap has cut is itself good to about 1%, and a finite order must be exact.
        capped = model.reach(points // 2) < points // 2
        step, grid = (3e-3 if self.route == "weighted" else 3e-4, 1e-4) if capped else (1e-4, 5e-7)
        if self.route == "averaged mean" or (number and model.solver == "newton"):
            step = 1e-7  # Gauss-Newton converges only linearly, and a second try can afford more steps
        if np.dtype(model.dtype) == np.float32:
            step, grid = 1e-3, 1e-3
        steps = np.int32(NEWTON_STEPS if number else _FIRST_STEPS)
        return Attempt(*build_grids(model, self.samples, points, self._room(points)), steps, step, grid)

    def worth_another_try(self, status: np.ndarray, number: int) -> np.ndarray:
        faults = _SOLVER_FAULTS if number == 0 else [Status.UNRESOLVED]
        if self.route == "averaged mean":
            faults = [*faults, Status.NOT_FINITE]  # too few points can average a mean to below 0
        return np.isin(status, faults if number + 1 < len(self.sizes) else [])

    def _room(self, points: int) -> int:
        """The grid's padded size. Each size compiles, and padding costs time only where points are pooled."""
        if self.route in ("squared", "linear"):
            return points
        if self.route != "pooled" and len(self.samples) <= _SAMPLES_WITH_FULL_ROOM:
            return _GRID_SIZES[-1]
        return next(room for room in (self.sizes[1], 129, _GRID_SIZES[-1]) if room >= points)


def _route(model: Model, samples: Samples, family: Family) -> str:
    if model.closed_form:
        return "squared"
    if not model.corrects or not samples.unknown.any() or (model.berkson and family.link == LINKS["identity"]):
        return "linear"
    if model.berkson:
        return "averaged mean"
    pools = family.affine and (family.depth_power is not None or not samples.log_depth.any())
    return "pooled" if pools and samples.covariates.shape[1] == 0 else "weighted"


def _grid_sizes(model: Model, route: str) -> tuple[int, ...]:
    exact = 4 * model.harmonics + 1  # squared loss holds no higher frequency than twice the model's
    if route in ("squared", "linear"):
        return (exact,) if route == "squared" else (exact, exact)
    sizes = [size for size in _GRID_SIZES if size >= 12 * model.harmonics + 5]
    if route == "pooled" and np.abs(model.gains(sizes[1] // 2)).max() < cycle.rounding_limit(model.dtype):
        sizes[0] = sizes[1]  # pooling pays for the padding anyway
    return tuple(sizes)
