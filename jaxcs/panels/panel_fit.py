"""Run a fit over a panel, and gather its slabs into arrays that hold the result and nothing more."""

import functools
import math
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd

from jaxcs.engine.kernel_loss import kernel_loss
from jaxcs.inputs.panel import Panel
from jaxcs.inputs.samples import PerSample, Samples, matched
from jaxcs.inputs.size_factors import log_size_factors
from jaxcs.losses import LINKS, Loss
from jaxcs.panels import tables
from jaxcs.panels.block_fitter import BlockFitter, OutOfRange
from jaxcs.panels.options import Options
from jaxcs.support.messages import counted, listing, warn

if TYPE_CHECKING:
    from tqdm import tqdm

ByGene = TypeVar("ByGene")

_SECONDS_BEFORE_A_BAR = 2.0
# Enough to keep the cores of a small machine, or a GPU, busy while a thread waits for Python's lock.
_THREADS = max(3, min((os.cpu_count() or 1) // 2, 8))


class Fitted(NamedTuple):
    estimates: tables.Estimates
    columns: dict[str, np.ndarray]
    infinite: np.ndarray  # how many values of each gene were


@dataclass(frozen=True)
class PanelFit:
    """All that a fit was given, so that it can be run again with one thing changed."""

    options: Options
    panel: Panel
    samples: Samples
    parameter: np.ndarray | None  # of the loss, by gene, if it was given

    @classmethod
    def of(cls, options: Options, panel: Panel, samples: Samples, size_factors: PerSample | None) -> "PanelFit":
        if size_factors is not None:
            if kernel_loss(options.loss).link != LINKS["log"]:
                raise ValueError(
                    f"Size factors need a loss with a log link, such as 'poisson' or 'negative_binomial', and "
                    f"'{options.loss}' has none. Normalise the values first, or change the loss."
                )
            samples = replace(samples, log_depth=log_size_factors(size_factors, panel, samples.columns))
        return cls(options, panel, samples, _parameter_by_gene(options.loss, panel))

    def subset(self, rows: np.ndarray) -> "PanelFit":
        parameter = None if self.parameter is None else self.parameter[rows]
        return replace(self, panel=self.panel.subset(rows), parameter=parameter)

    def changed(self, **changes: Any) -> "PanelFit":
        return replace(self, options=replace(self.options, **changes))

    def fitter(self, keep_influence: bool = False) -> BlockFitter:
        return BlockFitter(self.options, self.samples, self.parameter, keep_influence)

    def run(self) -> Fitted:
        fitter = self.fitter()
        return self.collect(functools.partial(_fit_slab, fitter), fitter.block_rows())

    def collect(self, function: Callable[[np.ndarray, int], ByGene], rows: int) -> ByGene:
        """Join ``function(slab, first row)`` over the panel. It returns a pytree of arrays by gene."""
        genes, done, whole = len(self.panel.genes), 0, None
        try:
            with _progress_bar(genes, wanted=genes > rows and not self.panel.on_dask) as bar:
                for part in self.panel.slabs(function, rows, threads=_THREADS):
                    leaves, structure = jax.tree.flatten(part)
                    whole = whole or [np.empty((genes, *leaf.shape[1:]), leaf.dtype, "F") for leaf in leaves]
                    for target, leaf in zip(whole, leaves, strict=True):
                        target[done : done + len(leaf)] = leaf
                    done += len(leaves[0])
                    bar.update(len(leaves[0]))
        except OutOfRange as fault:
            raise ValueError(self._out_of_range(*fault.args)) from None
        return jax.tree.unflatten(structure, whole or [])

    def _out_of_range(self, row: int, column: int, value: float) -> str:
        low, high = self.options.loss.y_range
        allowed = f"of {low:g} or more" if high == math.inf else f"of {low:g} to {high:g}"
        allowed = "above 0" if low == math.ulp(0.0) else allowed
        return (
            f"Gene {self.panel.genes[row]} has the value {value:g} in sample {self.panel.sample_name(column)}, "
            f"but the loss '{self.options.loss}' takes values {allowed}. "
            "Correct the value, or use a loss that suits the data, such as 'squared' for log values."
        )


def _fit_slab(fitter: BlockFitter, values: np.ndarray, first_row: int) -> Fitted:
    fits, infinite = fitter(values, first_row)
    return Fitted(tables.estimates_of(fits), tables.rhythm_columns(fits, fitter.options), infinite)


def _parameter_by_gene(loss: Loss, panel: Panel) -> np.ndarray | None:
    if loss.parameter is None or callable(loss.parameter):
        return None
    if np.ndim(loss.parameter) == 0:
        return np.full(len(panel.genes), loss.parameter, float)
    labelled = isinstance(loss.parameter, pd.Series)
    values = loss.parameter if labelled else pd.Series(np.asarray(loss.parameter))
    values = matched(values, panel.genes if labelled else None, len(panel.genes), "The loss's parameter", "gene")
    return values.to_numpy(dtype=float)


def _progress_bar(genes: int, wanted: bool) -> "tqdm":
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    options = {"unit": " genes", "unit_scale": True, "leave": False}
    return tqdm(total=genes, delay=_SECONDS_BEFORE_A_BAR, disable=not (wanted and watched), **options)


def warn_about_genes(genes: pd.Index, infinite: np.ndarray) -> None:
    if not genes.is_unique:
        repeats = genes[genes.duplicated()]
        warn(
            f"{counted(len(repeats), 'row repeats', 'rows repeat')} an earlier gene name, and each was fitted on "
            f"its own: {listing(repeats.unique(), 4)}."
        )
    if infinite.any():
        warn(
            f"Treated {counted(int(infinite.sum()), 'infinite value')} as missing, in "
            f"{listing(genes[infinite > 0], 4)}. If these are logs of zero, add a pseudocount or fit the counts."
        )
