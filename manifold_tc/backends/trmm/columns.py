"""Finding and changing the columns of a point on a spectrahedron."""

from __future__ import annotations

import numpy as np

from ...tensors.spectra import exact_spectrum
from ...tensors.unfoldings import Unfolding

# A column whose share of the trace is below this has collapsed.
_COLLAPSED = 1e-5


def live_columns(factor: np.ndarray) -> np.ndarray:
    """`factor` rotated to orthogonal columns, without the collapsed ones."""
    basis, values, _ = np.linalg.svd(factor, full_matrices=False)
    return (basis * values)[:, values**2 > _COLLAPSED * values[0] ** 2]


def root_factor(term: Unfolding) -> np.ndarray:
    """A root of ``(W_k W_kᵀ)^(1/2)``, up to scale. TR-MM's own terms, by fibre, hold it already."""
    left = np.asarray(term.left, float)
    if term.fibres is not None or term.across is not None:
        return left
    vectors, values = exact_spectrum(left @ np.transpose(np.linalg.qr(term.right, mode="r")))
    return vectors * np.sqrt(values)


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
