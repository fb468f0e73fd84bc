"""Changing the columns of a point on a spectrahedron."""

from __future__ import annotations

import numpy as np

# A column whose share of the trace is below this has collapsed.
_COLLAPSED = 1e-5


def live_columns(factor: np.ndarray) -> np.ndarray:
    """`factor` rotated to orthogonal columns, without the collapsed ones."""
    basis, values, _ = np.linalg.svd(factor, full_matrices=False)
    return (basis * values)[:, values**2 > _COLLAPSED * values[0] ** 2]


def extended(factor: np.ndarray, columns: np.ndarray, rank: int, size: float = 0.5) -> np.ndarray:
    """A point of `rank` columns: the leading ones of `factor`, then `columns`, then zeros.

    New columns enter at `size` times the smallest of the old.
    """
    basis, values, _ = np.linalg.svd(factor, full_matrices=False)
    live = live_columns(factor)
    kept = max(live.shape[1], rank - columns.shape[1])
    new = size * np.linalg.norm(live[:, -1]) * columns
    result = np.hstack([(basis * values)[:, :kept], new])[:, :rank]
    return np.pad(result, ((0, 0), (0, rank - result.shape[1]))) / np.linalg.norm(result)
