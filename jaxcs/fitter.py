"""Fit slabs of genes: copy a block to the devices, run the kernel, and try again where that may help."""

import threading
from typing import Any

import jax
import numpy as np

from jaxcs import cycle
from jaxcs.assumptions import NOT_SMOOTH
from jaxcs.design import build_design, build_grids
from jaxcs.engine.arrays import Attempt, GeneFit, Recipe
from jaxcs.engine.blocks import Packed, block_shape, compiled_for, local_devices, sharding
from jaxcs.engine.family import Family, family_of, is_kinked
from jaxcs.losses import LINKS, is_squared
from jaxcs.minimisers import NEWTON_STEPS
from jaxcs.model import Model
from jaxcs.offsets import Empirical
from jaxcs.samples import Samples
from jaxcs.status import Status

_GRID_SIZES = (17, 33, 65, 129, 257, 513)
# Genes that need more are gathered and tried again, so that they hold up no batch of quick ones.
_FIRST_STEPS = 8
_SAMPLES_WITH_FULL_ROOM = 2000
_SOLVER_FAULTS = [Status.TOO_MANY_STEPS, Status.SADDLE, Status.NOT_FINITE, Status.SINGULAR, Status.UNRESOLVED]
_LOCK = threading.Lock()
_THREAD = threading.local()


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
        """The fits of a slab, and how many infinite values each gene had. A gene that failed has NaN."""
        rows = self.block_rows()
        with jax.enable_x64(True):  # here, since a new thread or process does not inherit it
            blocks = [self._block(values[at : at + rows], first_row + at) for at in range(0, len(values), rows)]
        return blocks[0] if len(blocks) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)

    def _block(self, values: np.ndarray, first_row: int) -> tuple[GeneFit, np.ndarray]:
        if len(self.samples) < values.shape[1]:
            values = values[:, self.samples.columns]
        complete, infinite = np.ones(len(values), bool), np.zeros(len(values), np.int32)
        if values.dtype.kind == "f":
            with np.errstate(invalid="ignore", over="ignore"):
                complete = np.isfinite(np.einsum("gn->g", values))
        if not complete.all() and (where := np.isinf(values)).any():
            infinite, values = where.sum(axis=1, dtype=np.int32), np.where(where, np.nan, values)
        self._check_range(values, first_row)
        baseline = self._baseline(values, complete)
        parameter = np.ones(len(values)) if self.parameter is None else self.parameter[first_row:]

        packed = None
        for whole in {bool(complete.all()), bool(complete.any())}:
            rows = np.flatnonzero(complete == whole)
            for number in range(len(self.sizes)):
                part = self._run(values, baseline, parameter, rows, whole, number)
                packed = packed or part._replace(numbers=np.empty((len(part.numbers), len(values))))
                packed.numbers[:, rows if len(rows) < len(values) else slice(None)] = part.numbers
                if number + 1 == len(self.sizes) or not (rows := rows[self._worth_another_try(part, number)]).size:
                    break
        assert packed is not None
        fits = _blanked(packed)
        fits.theta[:, 0] += baseline
        fits.naive[:, 0] += baseline
        estimated = self.model.corrects and isinstance(self.model.offset, Empirical)
        return fits if estimated else fits._replace(drift=fits.drift[:, :0]), infinite

    def _worth_another_try(self, packed: Packed, number: int) -> np.ndarray:
        faults = _SOLVER_FAULTS if number == 0 else [Status.UNRESOLVED]
        if self.recipe.route == "averaged mean":
            faults = [*faults, Status.NOT_FINITE]  # too few points can average a mean to below 0
        return np.isin(packed.unpacked().status, faults)

    def _check_range(self, values: np.ndarray, first_row: int) -> None:
        low, high = self.model.loss.y_range
        too_low = low > -np.inf and np.fmin.reduce(values, axis=None) < np.float64(low)
        if too_low or (high < np.inf and np.fmax.reduce(values, axis=None) > np.float64(high)):
            row, column = np.argwhere((values < np.float64(low)) | (values > np.float64(high)))[0]
            raise OutOfRange(first_row + row, self.samples.columns[column], values[row, column])

    def _baseline(self, values: np.ndarray, complete: np.ndarray) -> np.ndarray:
        """One value of each gene, to take off before rounding can hide the rhythm; 0 if the loss would notice."""
        if not self.recipe.family.location:
            return np.zeros(len(values))
        at = 0 if complete.all() else np.isnan(values).argmin(axis=1)
        first = values[np.arange(len(values)), at].astype(float)
        if self.recipe.route == "squared":
            return first
        middle = np.sort(values[:, :: max(values.shape[1] // 5, 1)])[:, 2]  # a robust loss expects wild values
        return np.where(np.isnan(middle), first, middle)

    def _run(self, values: Any, baseline: Any, parameter: Any, rows: Any, complete: bool, number: int) -> Packed:
        devices, size, dtype = local_devices(), self.block_rows(), self.model.dtype
        batch = block_shape(len(self.samples), devices[0].platform)[1]
        y, padded = _scratch((size, values.shape[1]), dtype), np.ones(size, dtype)
        np.subtract(values if len(rows) == len(values) else values[rows], baseline[rows, None], out=y[: len(rows)])
        padded[: len(rows)] = parameter[rows]
        y[len(rows) : len(rows) + batch] = 0  # the rest of the last batch; later rows are never read
        recipe = self.recipe._replace(batch=batch, devices=devices, complete=complete)
        block = jax.device_put((y, padded, np.arange(size) < len(rows)), sharding(devices, "genes"))
        with _LOCK:  # so that two threads do not compile one kernel; the call returns before the work is done
            kernel = compiled_for(devices[0].platform)
            packed = kernel(recipe, self._on_devices("design"), self._on_devices(number), *block)
        return packed._replace(numbers=np.asarray(packed.numbers)[:, : len(rows)])

    def _on_devices(self, what: Any) -> Any:
        def cast(leaf: Any) -> np.ndarray:
            leaf = np.asarray(leaf)
            return leaf.astype(self.model.dtype, copy=False) if leaf.dtype.kind == "f" else leaf

        if what not in self._placed:
            arrays = self.design if what == "design" else self.attempt(what)
            self._placed[what] = jax.device_put(jax.tree.map(cast, arrays), sharding(local_devices()))
        return self._placed[what]

    def attempt(self, number: int) -> Attempt:
        model, points, route = self.model, self.sizes[number], self.recipe.route
        # A series that the cap has cut is itself good to about 1%, and a finite order must be exact.
        capped = model.reach(points // 2) < points // 2
        step, grid = (3e-3 if route == "weighted" else 3e-4, 1e-4) if capped else (1e-4, 5e-7)
        if route == "averaged mean" or (number and model.solver == "newton"):
            step = 1e-7  # Gauss-Newton converges only linearly, and a second try can afford more steps
        if np.dtype(model.dtype) == np.float32:
            step, grid = 1e-3, 1e-3
        steps = np.int32(NEWTON_STEPS if number else _FIRST_STEPS)
        return Attempt(*build_grids(model, self.samples, points, self._room(points)), steps, step, grid)

    def _room(self, points: int) -> int:
        """The grid's padded size. Each size compiles, and padding costs time only where points are pooled."""
        if self.recipe.route in ("squared", "linear"):
            return points
        if self.recipe.route != "pooled" and len(self.samples) <= _SAMPLES_WITH_FULL_ROOM:
            return _GRID_SIZES[-1]
        return next(room for room in (self.sizes[1], 129, _GRID_SIZES[-1]) if room >= points)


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


def _blanked(packed: Packed) -> GeneFit:
    """Fail every gene whose numbers are not finite, and blank the numbers of every gene that failed."""
    fits = packed.unpacked()
    n, status = fits.n.round().astype(np.int64), fits.status.astype(np.int8)
    status[(status == Status.OK) & ~np.isfinite(packed.numbers).all(axis=0)] = Status.NOT_FINITE
    # The test over people needs more than one effective person for each wave.
    status[(status == Status.OK) & (fits.test_df < 0.5)] = Status.TOO_FEW_PEOPLE
    packed.numbers[:, np.flatnonzero(status)] = np.nan
    return fits._replace(n=n, status=status)


def _scratch(shape: tuple[int, int], dtype: Any) -> np.ndarray:
    """This thread's buffer for a block. It is aligned, so that JAX can use it on a CPU without a copy."""
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    if len(getattr(_THREAD, "buffer", ())) != size + 64:
        _THREAD.buffer = np.empty(size + 64, np.uint8)
    return _THREAD.buffer[-_THREAD.buffer.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
