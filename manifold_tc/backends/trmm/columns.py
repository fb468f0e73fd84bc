"""Finding and changing the columns of a TR-MM factor.

A factor ``U`` has unit Frobenius norm, and only ``U Uᵀ`` matters, so its columns can be rotated
freely. Where it has more columns than the solution's rank, the spare ones *collapse* to zero. The
others are *live*.
"""

from __future__ import annotations

import numpy as np

from ...tensors.spectra import exact_spectrum
from ...tensors.unfoldings import Unfolding

# A column whose squared norm is below this share of the largest has collapsed.
_COLLAPSED = 1e-5


def live_columns(factor: np.ndarray) -> np.ndarray:
    """Rotate `factor` to orthogonal columns, the largest first, and drop the collapsed ones."""
    basis, values, _ = np.linalg.svd(factor, full_matrices=False)
    return (basis * values)[:, values**2 > _COLLAPSED * values[0] ** 2]


def root_factor(term: Unfolding) -> np.ndarray:
    """Find a ``U`` with ``U Uᵀ`` in proportion to ``(W Wᵀ)^(1/2)``, for ``W = left rightᵀ``.

    A term that TR-MM made, kept by fibre or across a pair of modes, has that as its `left`.
    """
    left = np.asarray(term.left, float)
    if term.fibres is not None or term.across is not None:
        return left
    vectors, values = exact_spectrum(left @ np.transpose(np.linalg.qr(term.right, mode="r")))
    return vectors * np.sqrt(values)


def resized(factor: np.ndarray, rank: int) -> np.ndarray:
    """Cut `factor` to its leading `rank` columns, or pad it with zeros, and give it unit norm."""
    return extended(factor, factor[:, :0], rank, size=0.0)


def extended(factor: np.ndarray, columns: np.ndarray, rank: int, size: float) -> np.ndarray:
    """Make a unit factor of `rank` columns: the leading ones of `factor`, `columns`, then zeros.

    The new `columns`, of unit norm, displace no live one. They enter at `size` times the norm of
    the smallest live column.
    """
    basis, values, _ = np.linalg.svd(factor, full_matrices=False)
    live = live_columns(factor)
    kept = max(live.shape[1], rank - columns.shape[1])
    new = size * np.linalg.norm(live[:, -1]) * columns
    result = np.hstack([(basis * values)[:, :kept], new])[:, :rank]
    return np.pad(result, ((0, 0), (0, rank - result.shape[1]))) / np.linalg.norm(result)
