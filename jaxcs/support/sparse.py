"""Check the indices of a sparse matrix. SciPy trusts them, and a wrong one reads or writes outside the matrix."""

from typing import Any

import numpy as np

_INDICES_AT_ONCE = 2**22


def check_indices(matrix: Any, name: str) -> None:
    """Of a CSR or CSC matrix in memory or in an h5ad file. Any other passes."""
    if getattr(matrix, "format", None) not in ("csr", "csc"):
        return
    try:
        sound = _is_sound(matrix)
    except (OSError, KeyError, TypeError, ValueError, RuntimeError):  # from h5py
        sound = False
    if not sound:
        raise ValueError(f"{name} is damaged: the indices of its sparse matrix do not fit it. Copy or write it again.")


def _is_sound(matrix: Any) -> bool:
    stored = getattr(matrix, "group", None)
    data, indices, starts = (
        vars(matrix)[key] if stored is None else stored[key] for key in ("data", "indices", "indptr")
    )
    lines, width = matrix.shape if matrix.format == "csr" else matrix.shape[::-1]
    if starts.shape != (lines + 1,) or data.shape != indices.shape or {starts.dtype.kind, indices.dtype.kind} - {*"iu"}:
        return False
    starts = starts[:].astype(np.int64)
    spare = indices.shape[0] - starts[-1]  # SciPy allows room at the end, but a file has none
    if starts[0] or (np.diff(starts) < 0).any() or spare < 0 or (spare and stored is not None):
        return False
    parts = (indices[at : min(at + _INDICES_AT_ONCE, starts[-1])] for at in range(0, starts[-1], _INDICES_AT_ONCE))
    return all(part.min() >= 0 and part.max() < width for part in parts)
