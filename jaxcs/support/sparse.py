"""Check the indices of a sparse matrix. SciPy trusts them, and a wrong one reads or writes outside the matrix."""

import itertools
from typing import Any

import numpy as np

_INDICES_AT_ONCE = 2**22


def check_indices(matrix: Any, name: str) -> None:
    """Of a CSR or CSC matrix in memory or in an h5ad file. Any other passes."""
    if getattr(matrix, "format", None) not in ("csr", "csc"):
        return
    try:
        sound = _is_sound(matrix)
    except Exception:  # h5py raises many kinds
        sound = False
    if not sound:
        raise ValueError(
            f"{name} is damaged: the indices of its sparse matrix lie outside it, or repeat. Copy it again, or write "
            "it after sum_duplicates()."
        )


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
    cuts = np.unique([*np.searchsorted(starts, np.arange(0, starts[-1], _INDICES_AT_ONCE)), lines])
    for first, last in itertools.pairwise(cuts):
        part, edges = indices[starts[first] : starts[last]], starts[first : last + 1]
        outside = len(part) and (part.min() < 0 or part.max() >= width)
        if outside or (stored is not None and _repeat(part, edges, width)):
            return False
    return True


def _repeat(indices: np.ndarray, starts: np.ndarray, width: int) -> bool:
    """SciPy would add up two values for one cell. In a file they are a sign of damage."""
    falls = np.flatnonzero(indices[1:] <= indices[:-1]) + 1 + starts[0]
    if np.isin(falls, starts).all():
        return False
    cells = np.sort(np.repeat(np.arange(len(starts) - 1) * width, np.diff(starts)) + indices.astype(np.int64))
    return bool((cells[1:] == cells[:-1]).any())
