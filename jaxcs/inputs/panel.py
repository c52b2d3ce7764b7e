"""A genes × samples matrix of any kind, made dense a slab of genes at a time."""

import functools
import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import jax
import numpy as np
import pandas as pd

from jaxcs.inputs import backed
from jaxcs.inputs.labelled import as_pandas, indexed_by_names, is_foreign
from jaxcs.support.arrays import refuse_tracing
from jaxcs.support.messages import listing
from jaxcs.support.sparse import check_indices

# Genes × samples, from any library whose matrix has a shape and can be sliced by rows.
Matrix: TypeAlias = Any
Index: TypeAlias = slice | np.ndarray | tuple[slice, np.ndarray]
T = TypeVar("T")

_DASK_SLAB_VALUES = 2**23


class Slab(NamedTuple):
    """Some consecutive genes, dense. Those of a jax.Array are still on its device."""

    values: np.ndarray
    weights: np.ndarray | None
    first_row: int

    @classmethod
    def of(cls, values: Matrix, weights: Matrix | None, first_row: int) -> "Slab":
        return cls(_dense(values), None if weights is None else _dense(weights), first_row)

    def rows(self, start: int, count: int) -> "Slab":
        return self.taken(slice(start, start + count))._replace(first_row=self.first_row + start)

    def taken(self, index: Index) -> "Slab":
        return Slab(_part(self.values, index), _part(self.weights, index), self.first_row)

    def of_samples(self, columns: np.ndarray) -> "Slab":
        return self if len(columns) == self.values.shape[1] else self.taken((slice(None), columns))

    def on_host(self) -> "Slab":
        return Slab(jax.device_get(self.values), jax.device_get(self.weights), self.first_row)


SlabFunction = Callable[[Slab], T]


@dataclass
class Panel:
    values: Matrix
    genes: pd.Index
    samples: pd.Index | None = None  # None where samples have positions only
    obs: pd.DataFrame | None = None  # AnnData's table of samples
    weights: Matrix | None = None  # one for each value
    foreign: bool = False  # its labels are not those of pandas or AnnData, and may be mere defaults

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    @property
    def on_dask(self) -> bool:
        return _is_from(self.values, "dask.array", "Array")

    @property
    def devices(self) -> tuple[jax.Device, ...]:
        """Those that hold the values, if any do."""
        held = self.values.devices() if isinstance(self.values, jax.Array) else ()
        return tuple(sorted(held, key=lambda device: device.id))

    @property
    def tallest_slab(self) -> int:
        return max(_in_slabs(self.values).chunks[0]) if self.on_dask else len(self.genes)

    def sample_name(self, position: int | np.integer) -> object:
        return position if self.samples is None else self.samples[position]

    def subset(self, rows: np.ndarray) -> "Panel":
        """Some genes, in the order given."""
        if len(rows) == len(self.genes) and (rows == np.arange(len(rows))).all():
            return self
        values, weights, _ = Slab.of(_part(self.values, rows), _part(self.weights, rows), 0).on_host()
        return replace(self, values=values, genes=self.genes[rows], weights=weights)

    def dense(self) -> np.ndarray:
        return jax.device_get(_dense(_part(self.values, slice(None))))

    def dense_weights(self) -> np.ndarray | None:
        return None if self.weights is None else jax.device_get(_dense(_part(self.weights, slice(None))))

    def usable(self, columns: np.ndarray) -> np.ndarray:
        """These samples' values as floats, with NaN for one that a fit leaves out: not finite, or with no weight."""
        values = self.dense()[:, columns].astype(float)
        if (weights := self.dense_weights()) is not None:
            values[~(weights[:, columns] > 0)] = np.nan
        return np.where(np.isfinite(values), values, np.nan)

    def slabs(
        self,
        function: SlabFunction[T],
        rows: int,
        *,
        threads: int = 1,
        on_host: bool = True,
        done: Callable[[int], object] = lambda genes: None,
    ) -> Iterator[T]:
        """``function(slab)`` for each slab in order; for a Dask array, on its scheduler. ``done`` hears of each."""
        if self.on_dask:
            yield from _on_dask(self.values, self.weights, function, done)
            return
        if isinstance(self.values, backed.Backed):
            rows *= max(1, backed.SLAB_VALUES // (rows * self.width))

        def on_slab(start: int) -> T:
            part = slice(start, start + rows)
            slab = Slab.of(_part(self.values, part), _part(self.weights, part), start)
            return function(slab.on_host() if on_host else slab)

        starts = range(0, len(self.genes), rows)
        for start, result in zip(starts, _ahead(on_slab, starts, threads), strict=True):
            done(min(rows, len(self.genes) - start))
            yield result


def _part(matrix: Matrix | None, index: Index) -> Matrix:
    if not isinstance(matrix, jax.Array):
        return None if matrix is None else matrix[index]
    with jax.enable_x64(matrix.dtype.itemsize == 8):  # or JAX would round a float64 array
        return matrix[index]


def _ahead(function: Callable[[int], T], starts: range, threads: int) -> Iterator[T]:
    """While one slab is computed, the next is read and sent."""
    if len(starts) == 1:
        yield function(0)
        return
    with ThreadPoolExecutor(threads) as pool:
        waiting: deque[Callable[[], T]] = deque()
        for start in starts:
            try:
                waiting.append(pool.submit(function, start).result)
            except RuntimeError:  # a pool takes no work once Python's main thread has ended
                waiting.append(functools.partial(function, start))
            if len(waiting) > threads:
                yield waiting.popleft()()
        while waiting:
            yield waiting.popleft()()


def _in_slabs(array: Matrix) -> Matrix:
    """A Dask array, with chunks that hold whole genes."""
    most, tallest = max(1, _DASK_SLAB_VALUES // array.shape[1]), max(array.chunks[0])
    return array.rechunk({0: most if tallest > most or tallest < most // 64 else array.chunks[0], 1: -1})


def _on_dask(
    array: Matrix, weights: Matrix | None, function: SlabFunction[T], done: Callable[[int], object]
) -> tuple[T, ...]:
    from dask import delayed

    from jaxcs.inputs.on_dask import Shipped, computed

    array = _in_slabs(array)
    starts = np.cumsum([0, *array.chunks[0]]).tolist()
    shipped = delayed(Shipped(function), traverse=False)  # one node, so that a worker receives it once
    chunks = [part for part in zip(array.to_delayed().ravel(), starts, array.chunks[0], strict=False) if part[2]]
    tasks = [
        delayed(_on_chunk)(shipped, chunk, _part(weights, slice(start, start + rows)), start)
        for chunk, start, rows in chunks
    ]
    return computed(tasks, lambda at: done(chunks[at][2]))


def _on_chunk(function: SlabFunction[T], values: Matrix, weights: Matrix | None, start: int) -> T:
    return function(Slab.of(values, weights, start).on_host())


def _dense(values: Matrix) -> np.ndarray:
    if isinstance(values, jax.Array):
        return cast(np.ndarray, values)
    if hasattr(values, "compute"):
        values = values.compute()
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values.toarray() if hasattr(values, "toarray") else values)


def _is_from(value: object, module: str, name: str) -> bool:
    """isinstance without an import: nothing can be an instance of a class that was never loaded."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def as_panel(expression: Matrix) -> Panel:
    refuse_tracing(expression)
    if _is_from(expression, "xarray", "DataArray") and expression.ndim == 2:  # its values may be lazy
        genes, samples = (expression.indexes.get(dimension) for dimension in expression.dims)
        panel = as_panel(expression.data)
        return replace(panel, genes=panel.genes if genes is None else genes, samples=samples, foreign=True)
    if foreign := is_foreign(expression):
        expression = as_pandas(expression)
        expression = indexed_by_names(expression) if isinstance(expression, pd.DataFrame) else expression
    if isinstance(expression, pd.Series):
        expression = expression.to_frame().T
    if isinstance(expression, pd.DataFrame):
        unnamed = foreign and isinstance(expression.index, pd.RangeIndex)
        genes = expression.index.rename("gene") if unnamed else expression.index
        panel = Panel(_numbers(expression), genes, expression.columns, foreign=foreign)
    elif _is_from(expression, "anndata", "AnnData"):
        obs = expression.obs if isinstance(expression.obs, pd.DataFrame) else expression.obs.to_memory()
        panel = Panel(_matrix(backed.matrix_of(expression)), expression.var_names, expression.obs_names, obs)
    else:
        values = _matrix(expression)
        panel = Panel(values, pd.RangeIndex(values.shape[0], name="gene"))
    if 0 in panel.values.shape:
        raise ValueError(f"expression has {len(panel.genes)} genes and {panel.width} samples; it needs both.")
    return panel


def _numbers(frame: pd.DataFrame) -> np.ndarray:
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(frame.dtypes)):
        values = frame.to_numpy()
        return values.astype(float) if values.dtype == object else values
    wordy = [name for name, column in frame.items() if not _is_numeric(column)]
    if wordy:
        raise ValueError(
            f"expression has columns that are not numbers: {listing(wordy)}. Move gene names to the index, "
            "and drop other annotation."
        )
    return frame.to_numpy(dtype=float, na_value=np.nan)


def _is_numeric(column: pd.Series) -> bool:
    try:
        return column.dtype.kind not in "mMc" and column.to_numpy(dtype=float, na_value=np.nan) is not None
    except (TypeError, ValueError):
        return False


def _matrix(values: Matrix) -> Matrix:
    if isinstance(values, list | tuple) and any(map(np.ma.is_masked, values)):
        values = np.ma.stack(values)
    if hasattr(values, "tocsr"):
        check_indices(values, "expression")
        values = values.tocsr()
    elif _is_from(values, "dask.array", "Array") and np.isnan(values.shape).any():
        values = values.copy().compute_chunk_sizes()
    elif not isinstance(getattr(values, "dtype", None), np.dtype) or values.dtype == object:
        try:
            values = np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            raise TypeError(
                "expression must be a genes × samples matrix of numbers: a DataFrame, an array, a sparse "
                "matrix, AnnData or a Dask array. For a file, use jaxcs.read_study."
            ) from None
    if len(values.shape) not in (1, 2) or values.dtype.kind not in "biuf":
        raise ValueError(f"expression must be genes × samples of real numbers, not {values.shape} of {values.dtype}.")
    return values if len(values.shape) == 2 else values.reshape(1, -1)
