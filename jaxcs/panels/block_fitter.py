"""Fit slabs of genes: copy a block to the devices, run the kernel, and try again where that may help."""

import copy
import functools
import threading
from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np

from jaxcs.core.status import Status
from jaxcs.engine.arrays import Attempt, Design, Gene, GeneFit, Keep, KernelSpec, Route
from jaxcs.engine.blocks import Packed, block_shape, compiled_for, local_devices, sharding
from jaxcs.engine.kernel_loss import KernelLoss, Shortcuts
from jaxcs.inputs.panel import Slab
from jaxcs.inputs.samples import Samples
from jaxcs.losses import LINKS
from jaxcs.offsets.estimated import offset_df
from jaxcs.panels import absent_levels
from jaxcs.panels.attempts import build_attempt, choose_route, grid_sizes, worth_another_try
from jaxcs.panels.block_values import Block, baseline_of, checked_block
from jaxcs.panels.design import build_design
from jaxcs.panels.few_people import Described, are_few
from jaxcs.panels.options import Options
from jaxcs.support.arrays import staged

Arrays = TypeVar("Arrays", Design, Attempt)

# What a gene keeps if only its correction fails.
_UNCORRECTED = ("naive", "statistic", "test_df", "level", "noise", "least_noise", "over_people", "parameter")

_LOCK = threading.Lock()
_THREAD = threading.local()


class BlockFitter:
    """Options bound to their samples. It can be pickled, and meets the devices only when it is called."""

    def __init__(
        self,
        options: Options,
        samples: Samples,
        loss: KernelLoss,
        parameter: np.ndarray | None,
        *,
        weighted: bool,
        keep: Keep,
    ) -> None:
        self.given, self.parameter = (options, samples), parameter
        self.described = Described.of(options, samples)
        self.options, self.samples = self.described.options, self.described.samples
        self.design = build_design(self.options, self.samples)
        route = choose_route(self.options, self.samples, loss)
        self.spec = KernelSpec(loss, route, options.harmonics, self.options.berkson, options.solver, keep, weighted)
        self._attempts = len(grid_sizes(self.options, route))
        self._placed: dict[int, tuple[Design, Attempt]] = {}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "devices"} | {"_placed": {}}

    @functools.cached_property
    def devices(self) -> tuple[jax.Device, ...]:
        """Kept from the first call, since other threads do not see the caller's jax.default_device."""
        return local_devices()

    def block_rows(self) -> int:
        return block_shape(len(self.samples), self.devices[0].platform, self.spec.route)[0] * len(self.devices)

    def __call__(self, slab: Slab) -> tuple[GeneFit[np.ndarray], np.ndarray]:
        """The fits of a slab, and how many infinite values each gene had. A gene that failed has NaN."""
        rows = self.block_rows()
        with jax.enable_x64(True):  # here, since a new thread or process does not inherit it
            blocks = [self._block(slab.rows(start, rows)) for start in range(0, len(slab.values), rows)]
        return blocks[0] if len(blocks) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)

    def _block(self, slab: Slab) -> tuple[GeneFit[np.ndarray], np.ndarray]:
        block, count = checked_block(slab, self.samples.columns, self.options.loss), len(slab.values)
        parameter = np.ones(count) if self.parameter is None else self.parameter[slab.first_row :][:count]
        fits = self._fits(block, parameter, np.arange(count))
        if self.samples.covariates.shape[1]:
            self._refit_without_absent_levels(fits, block, parameter)
        return self._as_asked(fits), block.infinite

    def _fits(self, block: Block, parameter: np.ndarray, wanted: np.ndarray) -> GeneFit[np.ndarray]:
        packed = self._fitted(block, parameter, wanted)
        if (rows := wanted[packed.unpacked().shortcuts_held[wanted] == 0]).size:
            packed.numbers[:, rows] = self._without_shortcuts._fitted(block, parameter, rows).numbers[:, rows]
        return _blanked(packed, self.options.corrects or not self.samples.unknown.all())

    def _as_asked(self, fits: GeneFit[np.ndarray]) -> GeneFit[np.ndarray]:
        """Without people's fixed baselines, and with the influence of an offset that is uncertain."""
        asked = self.options.waves.stop + self.given[1].covariates.shape[1]
        fits = fits._replace(theta=fits.theta[:, :asked], naive=fits.naive[:, :asked])
        if self.described.turn_sd:
            return fits._replace(offset_influence=self.described.offset_influence(fits.theta[:, self.options.waves]))
        estimated = self.options.corrects and offset_df(self.options.offset) < np.inf
        return fits if estimated else fits._replace(offset_influence=fits.offset_influence[:, :0])

    def _refit_without_absent_levels(self, fits: GeneFit[np.ndarray], block: Block, parameter: np.ndarray) -> None:
        """In place. The coefficients that a gene cannot tell stay NaN."""
        if not (rows := np.flatnonzero(fits.test_status)).size:
            return
        if self.spec.loss.link == LINKS["log"]:
            subject = self.given[1].subject if are_few(*self.given) else None
            members = absent_levels.level_members(self.given[1].covariates, subject)
            block = absent_levels.without_empty_levels(block, rows, members)
        for columns, own in absent_levels.by_needed_columns(block, rows, self.samples.covariates.to_numpy()):
            refits = self._with_covariates(columns)._fits(block, parameter, own)
            kept = np.flatnonzero(np.append(np.ones(self.options.waves.stop, bool), columns))
            for name, field, refit in zip(GeneFit._fields, fits, refits, strict=True):
                field[np.ix_(own, kept) if name in ("theta", "naive") else own] = refit[own]

    def _with_covariates(self, columns: np.ndarray) -> "BlockFitter":
        fitter = copy.copy(self)
        fitter.samples = replace(self.samples, covariates=self.samples.covariates.loc[:, columns])
        fitter.design, fitter.devices = build_design(self.options, fitter.samples), self.devices
        vars(fitter).pop("_without_shortcuts", None)
        return fitter

    @functools.cached_property
    def _without_shortcuts(self) -> "BlockFitter":
        spec, loss = self.spec, self.spec.loss._replace(shortcuts=Shortcuts())
        fitter = BlockFitter(self.options, self.samples, loss, self.parameter, weighted=spec.weighted, keep=spec.keep)
        fitter.devices = self.devices
        return fitter

    def _fitted(self, block: Block, parameter: np.ndarray, wanted: np.ndarray) -> Packed:
        """A column for each gene of the block, of which the ``wanted`` are filled."""
        count, packed = len(block.values), None
        baseline = np.zeros(count)
        if self.spec.loss.shortcuts.location:
            baseline = baseline_of(block, robust=self.spec.route is not Route.CLOSED_FORM)
        genes = Gene(
            staged(block.values),
            staged(parameter),
            staged(baseline),
            None if block.weights is None else staged(block.weights),
        )
        for complete in np.unique(block.complete[wanted]).tolist():
            rows = wanted[block.complete[wanted] == complete]
            for attempt in range(self._attempts):
                part = self._run(genes, rows, complete, attempt)
                packed = packed or part._replace(numbers=np.zeros((len(part.numbers), count)))
                packed.numbers[:, rows if len(rows) < count else slice(None)] = part.numbers
                if not (rows := rows[worth_another_try(part.unpacked().status, self.spec.route, attempt)]).size:
                    break
        assert packed is not None
        fits = packed.unpacked()
        fits.theta[:, 0] += baseline
        fits.naive[:, 0] += baseline
        fits.level[:] += baseline
        return packed

    def _run(self, genes: Gene, rows: np.ndarray, complete: bool, attempt: int) -> Packed:
        """Each device gets an equal share of the rows, at the start of its part of a block of fixed shape."""
        devices, size, dtype = self.devices, self.block_rows(), self.options.dtype
        per_device, batch = block_shape(len(self.samples), devices[0].platform, self.spec.route)
        y, used = _scratch((size, len(self.samples)), dtype), np.zeros(size, bool)
        for start, own in zip(range(0, size, per_device), np.array_split(rows, len(devices)), strict=True):
            end, values = start + len(own), genes.y if len(own) == len(genes.y) else genes.y[own]
            np.subtract(values, genes.baseline[own, None], out=y[start:end])
            y[end : min(end + batch, start + per_device)] = 0  # the rest of the last batch; later rows are never read
            used[start:end] = True

        def padded(field: jax.Array) -> jax.Array:
            whole = np.ones((size, *field.shape[1:]), dtype)
            whole[used] = field[rows]
            return staged(whole)

        weights = None if genes.weights is None else padded(genes.weights)
        block = Gene(staged(y), padded(genes.parameter), padded(genes.baseline), weights)
        spec = self.spec._replace(batch=batch, devices=devices, complete=complete)
        sent = jax.device_put((block, used), sharding(devices, "genes"))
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


def _blanked(packed: Packed, corrects: bool) -> GeneFit[np.ndarray]:
    """Fail every gene whose numbers are not finite, and blank the numbers of what failed."""
    fits = packed.unpacked()
    n, status = fits.n.round().astype(np.int64), fits.status.astype(np.int8)
    status[(status == Status.OK) & ~np.isfinite(packed.numbers).all(axis=0)] = Status.NOT_FINITE
    # The test over people needs more than one effective person for each wave.
    status[(fits.test_status == Status.OK) & (fits.test_df < 0.5)] = Status.TOO_FEW_PEOPLE
    failed, test_status = np.flatnonzero(status), status.copy()
    kept = [getattr(fits, name)[failed] for name in _UNCORRECTED]
    tested = corrects & (fits.test_status[failed] == Status.OK) & (status[failed] != Status.TOO_FEW_PEOPLE)
    for field in kept:
        tested &= np.isfinite(field).all(axis=tuple(range(1, field.ndim)))
    packed.numbers[:, failed] = np.nan
    for name, field in zip(_UNCORRECTED, kept, strict=True):
        getattr(fits, name)[failed[tested]] = field[tested]
    test_status[failed[tested]] = Status.OK
    return fits._replace(n=n, status=status, test_status=test_status)


def _scratch(shape: tuple[int, int], dtype: str) -> np.ndarray:
    """This thread's buffer for a block. It is aligned, so that JAX can use it on a CPU without a copy."""
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    if len(getattr(_THREAD, "buffer", ())) != size + 64:
        _THREAD.buffer = np.empty(size + 64, np.uint8)
    return _THREAD.buffer[-_THREAD.buffer.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
