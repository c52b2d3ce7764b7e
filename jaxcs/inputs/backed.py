"""A matrix of an AnnData that stays in its file."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcs.support.sparse import check_indices

if TYPE_CHECKING:
    from anndata import AnnData

# A file of samples × genes is passed over once for each slab, so its slabs are large.
SLAB_VALUES = 2**24


def matrix_of(data: "AnnData", layer: str | None = None) -> Any:
    """X or a layer, as genes × samples."""
    # Asking a view for its matrix would load it whole, so a view is read through its parent.
    parent = data._adata_ref if data.is_view else data
    stored = parent.X if layer is None else parent.layers[layer]
    if stored is None:
        raise ValueError("The AnnData has no X. Set X to the layer to fit.")
    if not hasattr(stored, "T"):
        return Backed(data, parent, stored)
    check_indices(stored, "The AnnData")  # before a view slices it
    return (data.X if layer is None else data.layers[layer]).T


class Backed:
    def __init__(self, data: "AnnData", parent: "AnnData", matrix: Any) -> None:
        self.samples = np.arange(parent.n_obs)[data._oidx if data.is_view else slice(None)]
        self.genes = np.arange(parent.n_vars)[data._vidx if data.is_view else slice(None)]
        self.parent, self.matrix = parent, matrix  # the parent keeps the file open
        self._check_open()
        file = getattr(getattr(matrix, "group", matrix), "file", None)
        self.name = "The AnnData" if file is None else Path(file.filename).name
        check_indices(matrix, self.name)
        self.shape, self.dtype = (len(self.genes), len(self.samples)), matrix.dtype

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        self._check_open()
        try:
            return self._read(rows)
        except (OSError, RuntimeError) as failure:
            raise ValueError(f"Cannot read the values of {self.name}, which seems damaged. Copy it again.") from failure

    def _read(self, rows: slice | np.ndarray) -> np.ndarray:
        genes, order = np.unique(self.genes[rows], return_inverse=True)
        wanted = slice(genes[0], genes[-1] + 1) if genes[-1] - genes[0] < len(genes) else genes
        if getattr(self.matrix, "format", None) == "csr":
            step = max(1, SLAB_VALUES // 4 // self.matrix.shape[1])
            starts = range(0, self.matrix.shape[0], step)
            values = np.vstack([self.matrix[start : start + step][:, wanted].toarray() for start in starts])
        else:
            values = self.matrix[:, wanted]
            values = values.toarray() if hasattr(values, "toarray") else values
        return values.T[np.ix_(order, self.samples)]

    def _check_open(self) -> None:
        stored = getattr(self.matrix, "group", self.matrix)
        if type(stored).__module__.startswith("h5py") and not stored.id.valid:
            raise ValueError(
                "This needs the values, and the AnnData's file has been closed. The table and coefficients still "
                "work. Keep the file open, or fit adata.to_memory()."
            )
