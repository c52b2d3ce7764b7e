"""Fit slabs of genes: copy a block to the devices, run the kernel, and try again where that may help."""

import threading
from typing import Any

import jax
import numpy as np

from jaxcs import cycle
from jaxcs.assumptions import NOT_SMOOTH
from jaxcs.design import build_design, build_grids
from jaxcs.engine.arrays import Attempt, GeneFit, Recipe
from jaxcs.engine.blocks import block_shape, fit_block, local_devices, sharding
from jaxcs.engine.family import Family, family_of, is_kinked
from jaxcs.losses import LINKS, is_squared
from jaxcs.minimisers import NEWTON_STEPS
from jaxcs.model import Model
from jaxcs.samples import Samples
from jaxcs.status import Status

_GRID_SIZES = (17, 33, 65, 129, 257, 513)
# Genes that need more are gathered and tried again, so that they hold up no batch of quick ones.
_FIRST_STEPS = 8
_SOLVER_FAULTS = [Status.TOO_MANY_STEPS, Status.SADDLE, Status.NOT_FINITE, Status.SINGULAR, Status.UNRESOLVED]
_LOCK = threading.Lock()


class OutOfRange(ValueError):
    """Holds the row, the column and the value; the caller knows their names."""


class Fitter:
    """A model bound to its samples. It can be pickled, and meets the devices only when it is called."""

    def __init__(
        self, model: Model, samples: Samples, parameter: np.ndarray | None = None, keep_influence: bool = False
    ) -> None:
        self.model, self.samples, self.parameter = model, samples, parameter
        self.design = build_design(model, samples)
        family = family_of(model.loss)
        route = _route(model, samples, family)
        if route not in ("squared", "linear") and model.corrects and not model.berkson:
            _check_smooth(model, family)
        self.recipe = Recipe(family, route, model.harmonics, model.berkson, model.solver, keep_influence, batch=0)
        self.sizes = _grid_sizes(model, route)
        self._placed: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_placed": {}}

    def block_rows(self) -> int:
        devices = local_devices()
        return block_shape(len(self.samples), devices[0].platform)[0] * len(devices)

    def __call__(self, values: np.ndarray, first_row: int) -> tuple[GeneFit, np.ndarray]:
        """The fits of a slab, and how many infinite values each gene had."""
        rows = self.block_rows()
        with jax.enable_x64(True):  # here, since a new thread or process does not inherit it
            blocks = [self._block(values[at : at + rows], first_row + at) for at in range(0, len(values), rows)]
        return blocks[0] if len(blocks) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)

    def _block(self, values: np.ndarray, first_row: int) -> tuple[GeneFit, np.ndarray]:
        if len(self.samples) < values.shape[1]:
            values = values[:, self.samples.columns]
        with np.errstate(invalid="ignore", over="ignore"):
            complete = np.isfinite(values @ np.ones(values.shape[1], values.dtype))
        infinite = np.zeros(len(values), np.int32)
        if not complete.all() and (where := np.isinf(values)).any():
            infinite, values = where.sum(axis=1, dtype=np.int32), np.where(where, np.nan, values)
        self._check_range(values, first_row)
        baseline = self._baseline(values)
        values = values if baseline is None else values - baseline[:, None]
        parameter = np.ones(len(values)) if self.parameter is None else self.parameter[first_row:]

        fits = None
        for whole in np.unique(complete):
            rows = np.flatnonzero(complete == whole)
            for number in range(len(self.sizes)):
                fits = _merged(fits, self._run(values, parameter, rows, bool(whole), number), rows, len(values))
                faults = _SOLVER_FAULTS if number == 0 else [Status.UNRESOLVED, Status.NOT_FINITE]
                if not (rows := rows[np.isin(fits.status[rows], faults)]).size:
                    break
        assert fits is not None
        if baseline is not None:
            lift = np.outer(baseline, np.eye(1, fits.theta.shape[1]))
            fits = fits._replace(theta=fits.theta + lift, naive=fits.naive + lift)
        return fits, infinite

    def _check_range(self, values: np.ndarray, first_row: int) -> None:
        low, high = self.model.loss.y_range
        too_low = low > -np.inf and np.fmin.reduce(values, axis=None) < np.float64(low)
        if too_low or (high < np.inf and np.fmax.reduce(values, axis=None) > np.float64(high)):
            row, column = np.argwhere((values < np.float64(low)) | (values > np.float64(high)))[0]
            raise OutOfRange(first_row + row, self.samples.columns[column], values[row, column])

    def _baseline(self, values: np.ndarray) -> np.ndarray | None:
        """One value of each gene, to take off before float32 rounds the rhythm away."""
        if np.dtype(self.model.dtype) == np.float64 or not self.recipe.family.location:
            return None
        if isinstance(self.recipe.family.start, int | float):
            return None  # the user's start value refers to y as it is
        return np.nan_to_num(values[np.arange(len(values)), np.isnan(values).argmin(axis=1)].astype(float))

    def _run(self, values: np.ndarray, parameter: Any, rows: np.ndarray, complete: bool, number: int) -> GeneFit:
        devices, size, dtype = local_devices(), self.block_rows(), self.model.dtype
        y, padded = _aligned((size, values.shape[1]), dtype), np.ones(size, dtype)
        y[: len(rows)] = values if len(rows) == len(values) else values[rows]
        y[len(rows) :], padded[: len(rows)] = 0, parameter[rows]
        batch = block_shape(len(self.samples), devices[0].platform)[1]
        recipe = self.recipe._replace(batch=batch, devices=devices, complete=complete)
        shared = self._on_devices("design", devices), self._on_devices(number, devices)
        block = jax.device_put((y, padded, np.arange(size) < len(rows)), sharding(devices, "genes"))
        return GeneFit(*(np.asarray(field)[: len(rows)] for field in fit_block(recipe, *shared, *block)))

    def _on_devices(self, what: Any, devices: tuple[Any, ...]) -> Any:
        def cast(leaf: Any) -> np.ndarray:
            leaf = np.asarray(leaf)
            return leaf.astype(self.model.dtype, copy=False) if leaf.dtype.kind == "f" else leaf

        with _LOCK:
            if what not in self._placed:
                arrays = self.design if what == "design" else self.attempt(what)
                self._placed[what] = jax.device_put(jax.tree.map(cast, arrays), sharding(devices))
            return self._placed[what]

    def attempt(self, number: int) -> Attempt:
        model, points, route = self.model, self.sizes[number], self.recipe.route
        room = points if route in ("squared", "linear") else max(self.sizes[1], 129 if points <= 129 else 513)
        room = self.sizes[1] if route != "squared" and points <= self.sizes[1] else room
        # A series that the cap has cut is itself good to about 1%, and a finite order must be exact.
        step, grid = (3e-4, 1e-4) if model.reach(points // 2) < points // 2 else (1e-4, 5e-7)
        if route == "averaged mean" or (number and model.solver == "newton"):
            step = 1e-7  # Gauss-Newton converges only linearly, and a second try can afford more steps
        if np.dtype(model.dtype) == np.float32:
            step, grid = 1e-3, 1e-3
        steps = np.int32(NEWTON_STEPS if number else _FIRST_STEPS)
        return Attempt(*build_grids(model, self.samples, points, room), steps, step, grid)


def _route(model: Model, samples: Samples, family: Family) -> str:
    if is_squared(model.loss) and model.solver == "newton":
        return "squared"
    if not model.corrects or samples.unknown.sum() == 0 or (model.berkson and family.link == LINKS["identity"]):
        return "linear"
    if model.berkson:
        return "averaged mean"
    pools = family.affine and (family.depth_power is not None or not samples.log_depth.any())
    return "pooled" if pools and samples.covariates.shape[1] == 0 else "weighted"


def _grid_sizes(model: Model, route: str) -> tuple[int, ...]:
    """The number of points for each attempt."""
    exact = 4 * model.harmonics + 1  # squared loss holds no higher frequency than twice the model's
    if route in ("squared", "linear"):
        return (exact,) if route == "squared" else (exact, exact)
    sizes = [size for size in _GRID_SIZES if size >= 12 * model.harmonics + 5]
    if route == "pooled" and np.abs(model.gains(sizes[1] // 2)).max() < cycle.rounding_limit(model.dtype):
        sizes[0] = sizes[1]  # pooling pays for the padding anyway
    return tuple(sizes)


def _check_smooth(model: Model, family: Family) -> None:
    if is_kinked(family, tuple(model.loss.y_range)):
        raise ValueError(NOT_SMOOTH)


def _merged(fits: GeneFit | None, part: GeneFit, rows: np.ndarray, size: int) -> GeneFit:
    if len(rows) == size:
        return part
    if fits is None:
        fits = GeneFit(*(np.zeros((size, *field.shape[1:]), field.dtype) for field in part))
    fits = GeneFit(*map(np.array, fits))  # what a device returns is read-only
    for whole, field in zip(fits, part, strict=True):
        whole[rows] = field
    return fits


def _aligned(shape: tuple[int, int], dtype: Any) -> np.ndarray:
    """An empty array that JAX can use on a CPU without a copy."""
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
