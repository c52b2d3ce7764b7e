"""Fit slabs of genes: copy a block to the devices, run the kernel, and try again where that may help."""

import functools
import threading
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxcs.core.assumptions import NOT_SMOOTH
from jaxcs.core.status import Status
from jaxcs.engine.arrays import Attempt, Design, Gene, GeneFit, KernelSpec, Route
from jaxcs.engine.blocks import Packed, block_shape, compiled_for, local_devices, sharding
from jaxcs.engine.kernel_loss import is_kinked, kernel_loss
from jaxcs.inputs.samples import Samples
from jaxcs.offsets import Empirical
from jaxcs.panels.attempts import build_attempt, choose_route, grid_sizes, worth_another_try
from jaxcs.panels.design import build_design
from jaxcs.panels.options import Options
from jaxcs.support.arrays import staged

Arrays = TypeVar("Arrays", Design, Attempt)

_LOCK = threading.Lock()
_THREAD = threading.local()


class OutOfRange(ValueError):
    """Holds the row, the column and the value; the caller knows their names."""


class _Block(NamedTuple):
    """Genes on the host, ready to be sent."""

    values: np.ndarray  # NaN where missing
    baseline: np.ndarray
    parameter: np.ndarray


class BlockFitter:
    """Options bound to their samples. It can be pickled, and meets the devices only when it is called."""

    def __init__(
        self, options: Options, samples: Samples, parameter: np.ndarray | None = None, keep_influence: bool = False
    ) -> None:
        self.options, self.samples, self.parameter = options, samples, parameter
        self.design = build_design(options, samples)
        loss = kernel_loss(options.loss)
        route = choose_route(options, samples, loss)
        if route.sums_series and is_kinked(loss, tuple(options.loss.y_range)):
            raise ValueError(NOT_SMOOTH)
        self.spec = KernelSpec(loss, route, options.harmonics, options.berkson, options.solver, keep_influence)
        self._attempts = len(grid_sizes(options, route))
        self._placed: dict[int, tuple[Design, Attempt]] = {}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "devices"} | {"_placed": {}}

    @functools.cached_property
    def devices(self) -> tuple[jax.Device, ...]:
        """Kept from the first call, since other threads do not see the caller's jax.default_device."""
        return local_devices()

    def block_rows(self) -> int:
        return block_shape(len(self.samples), self.devices[0].platform, self.spec.route)[0] * len(self.devices)

    def __call__(self, values: np.ndarray, first_row: int) -> tuple[GeneFit[np.ndarray], np.ndarray]:
        """The fits of a slab, and how many infinite values each gene had. A gene that failed has NaN."""
        rows = self.block_rows()
        with jax.enable_x64(True):  # here, since a new thread or process does not inherit it
            blocks = [self._block(values[at : at + rows], first_row + at) for at in range(0, len(values), rows)]
        return blocks[0] if len(blocks) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)

    def _block(self, values: np.ndarray, first_row: int) -> tuple[GeneFit[np.ndarray], np.ndarray]:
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
        block = _Block(values, baseline, parameter)

        packed = None
        for whole in {bool(complete.all()), bool(complete.any())}:
            rows = np.flatnonzero(complete == whole)
            for attempt in range(self._attempts):
                part = self._run(block, rows, whole, attempt)
                packed = packed or part._replace(numbers=np.empty((len(part.numbers), len(values))))
                packed.numbers[:, rows if len(rows) < len(values) else slice(None)] = part.numbers
                if not (rows := rows[worth_another_try(part.unpacked().status, self.spec.route, attempt)]).size:
                    break
        assert packed is not None
        fits = _blanked(packed)
        fits.theta[:, 0] += baseline
        fits.naive[:, 0] += baseline
        estimated = self.options.corrects and isinstance(self.options.offset, Empirical)
        return fits if estimated else fits._replace(offset_influence=fits.offset_influence[:, :0]), infinite

    def _check_range(self, values: np.ndarray, first_row: int) -> None:
        low, high = self.options.loss.y_range
        too_low = low > -np.inf and np.fmin.reduce(values, axis=None) < np.float64(low)
        if too_low or (high < np.inf and np.fmax.reduce(values, axis=None) > np.float64(high)):
            row, column = np.argwhere((values < np.float64(low)) | (values > np.float64(high)))[0]
            raise OutOfRange(first_row + row, self.samples.columns[column], values[row, column])

    def _baseline(self, values: np.ndarray, complete: np.ndarray) -> np.ndarray:
        """One value of each gene, to take off before rounding can hide the rhythm; 0 if the loss would notice."""
        if not self.spec.loss.location:
            return np.zeros(len(values))
        at = 0 if complete.all() else np.isnan(values).argmin(axis=1)
        first = values[np.arange(len(values)), at].astype(float)
        if self.spec.route is Route.CLOSED_FORM:
            return first
        middle = np.sort(values[:, :: max(values.shape[1] // 5, 1)])[:, 2]  # a robust loss expects wild values
        return np.where(np.isnan(middle), first, middle)

    def _run(self, block: _Block, rows: np.ndarray, complete: bool, attempt: int) -> Packed:
        values, baseline, parameter = block
        devices, size, dtype = self.devices, self.block_rows(), self.options.dtype
        room, batch = block_shape(len(self.samples), devices[0].platform, self.spec.route)
        y, padded, used = _scratch((size, values.shape[1]), dtype), np.ones(size, dtype), np.zeros(size, bool)
        for start, share in zip(range(0, size, room), np.array_split(rows, len(devices)), strict=True):
            end = start + len(share)
            np.subtract(values if len(share) == len(values) else values[share], baseline[share, None], out=y[start:end])
            y[end : min(end + batch, start + room)] = 0  # the rest of the last batch; later rows are never read
            padded[start:end], used[start:end] = parameter[share], True
        spec = self.spec._replace(batch=batch, devices=devices, complete=complete)
        sent = jax.device_put((Gene(staged(y), staged(padded)), used), sharding(devices, "genes"))
        with _LOCK:  # so that two threads do not compile one kernel; the call returns before the work is done
            kernel = compiled_for(devices[0].platform)
            packed = kernel(spec, *self._on_devices(attempt), *sent)
        return packed._replace(numbers=np.asarray(packed.numbers)[:, used if devices[1:] else slice(len(rows))])

    def _on_devices(self, attempt: int) -> tuple[Design, Attempt]:
        if attempt not in self._placed:
            design = self._placed[0][0] if attempt else self._send(self.design)
            arrays = build_attempt(self.options, self.samples, self.spec.route, attempt)
            self._placed[attempt] = design, self._send(arrays)
        return self._placed[attempt]

    def _send(self, arrays: Arrays) -> Arrays:
        def cast(leaf: np.ndarray | float) -> np.ndarray:
            leaf = np.asarray(leaf)
            return leaf.astype(self.options.dtype, copy=False) if leaf.dtype.kind == "f" else leaf

        return jax.device_put(jax.tree.map(cast, arrays), sharding(self.devices))


def _blanked(packed: Packed) -> GeneFit[np.ndarray]:
    """Fail every gene whose numbers are not finite, and blank the numbers of every gene that failed."""
    fits = packed.unpacked()
    n, status = fits.n.round().astype(np.int64), fits.status.astype(np.int8)
    status[(status == Status.OK) & ~np.isfinite(packed.numbers).all(axis=0)] = Status.NOT_FINITE
    # The test over people needs more than one effective person for each wave.
    status[(status == Status.OK) & (fits.test_df < 0.5)] = Status.TOO_FEW_PEOPLE
    packed.numbers[:, np.flatnonzero(status)] = np.nan
    return fits._replace(n=n, status=status)


def _scratch(shape: tuple[int, int], dtype: str) -> np.ndarray:
    """This thread's buffer for a block. It is aligned, so that JAX can use it on a CPU without a copy."""
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    if len(getattr(_THREAD, "buffer", ())) != size + 64:
        _THREAD.buffer = np.empty(size + 64, np.uint8)
    return _THREAD.buffer[-_THREAD.buffer.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
