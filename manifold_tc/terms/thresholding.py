"""Singular value thresholding of a dense matrix, without a full SVD where that is safe.

Only the singular vectors of the short side are needed, since ``U f(S) Vᵀ = U (f(S)/S) Uᵀ M``.
They come by one of three routes: subspace iteration from the last call's vectors ("partial"), the
eigenvectors of ``M Mᵀ`` ("gram"), or an exact SVD where squaring would lose too much ("svd").

Reference: Cai, Candès and Shen, *A singular value thresholding algorithm for matrix completion*.
"""

from __future__ import annotations

import numpy as np

from ..tensors.dense import exact_spectrum
from ..tensors.spectra import GRAM_FLOOR, gram_spectrum, wide
from .penalties import Penalty

# A partial SVD pays when the short side is this long, and this many times the block's width.
_PARTIAL_SIDE = 150
_PARTIAL_RATIO = 6
_PARTIAL_PASSES = 3  # of subspace iteration, before another route takes over
_SPARE_VECTORS = 8  # kept beyond the rank, so that a value that rises above the level is seen
#: Below this share of the largest singular value, a level needs the exact SVD.
_LEAST_GRAM_LEVEL = 0.1 * GRAM_FLOOR


class Thresholder:
    """The prox of the nuclear norm, ``U max(S - level, 0) Vᵀ``, for a slowly changing matrix.

    Given another `penalty`, it is that one's prox, by a full SVD.

    Attributes
    ----------
    values
        The non-zero singular values of the last result.
    route
        How it was found: ``"gram"``, ``"partial"`` or ``"svd"``.

    Examples
    --------
    >>> Thresholder()(np.diag([3.0, 1.0]), 2.0).round(12) + 0.0
    array([[1., 0.],
           [0., 0.]])
    """

    def __init__(self, penalty: Penalty | None = None) -> None:
        is_nuclear = penalty is None or penalty._is_nuclear_norm
        self._penalty = None if is_nuclear else penalty
        self.values = np.empty(0)
        self.route = ""
        self._block: np.ndarray | None = None  # `_vectors` and the spare ones
        self._vectors = np.empty((0, 0))  # the last result's singular vectors on the short side

    def __call__(
        self, matrix: np.ndarray, level: float, out: np.ndarray | None = None, error: float = 0.0
    ) -> np.ndarray:
        """Apply the prox to `matrix`.

        Parameters
        ----------
        matrix : (m, n) array
        level : float
            The penalty's weight, by which the nuclear norm lowers each singular value.
        out : (m, n) array, optional
            Where to write the result, which is also returned.
        error : float
            About how far a partial SVD may miss, in the Frobenius norm. With 0, none is tried.
        """
        out = np.empty_like(matrix) if out is None else out
        short = wide(matrix)
        if self._penalty is None:
            vectors, values = self._decompose(short, level, error)
            lowered = values - level
        else:
            self.route = "svd"
            vectors, values = exact_spectrum(short)
            lowered = self._penalty.prox(values, level)
        rank = int(np.count_nonzero(lowered > 0))
        self._block = vectors[:, : rank + _SPARE_VECTORS]
        kept = vectors[:, :rank]
        self._vectors = kept
        self.values = lowered[:rank]
        shrunk = kept * (self.values / values[:rank])
        # One square product is cheaper than two thin ones once half the values are kept.
        if 2 * rank > len(short):
            left, right = shrunk @ kept.T, short
        else:
            left, right = shrunk, kept.T @ short
        target = wide(out)
        if target.flags.c_contiguous:
            np.matmul(left, right, out=target)
        else:
            np.matmul(right.T, left.T, out=target.T)
        return out

    def column_space(self, result: np.ndarray) -> np.ndarray:
        """Return an orthonormal basis for the columns of `result`, which the last call gave."""
        if result.shape[0] <= result.shape[1]:
            return self._vectors
        return np.linalg.qr(result @ self._vectors)[0]

    def _decompose(
        self, short: np.ndarray, level: float, error: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return left singular vectors and values, by the cheapest route that is accurate."""
        found = self._partial(short, level, error)
        self.route = "gram" if found is None else "partial"
        vectors, values = gram_spectrum(short) if found is None else found
        if level < _LEAST_GRAM_LEVEL * values[0]:
            self.route = "svd"
            vectors, values = exact_spectrum(short)
        return vectors, values

    def _partial(
        self, short: np.ndarray, level: float, error: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Find the leading vectors and values by subspace iteration from the last call's vectors.

        Return None if that would not pay, or does not get within `error` in a few passes.
        """
        block = self._block
        if block is None or error <= 0:
            return None
        if len(short) < max(_PARTIAL_SIDE, _PARTIAL_RATIO * block.shape[1]):
            return None
        for _ in range(_PARTIAL_PASSES):
            rows = block.T @ short
            rotation, values = gram_spectrum(rows)
            kept = values > level
            if np.count_nonzero(~kept) < _SPARE_VECTORS // 2:
                return None  # The rank is outgrowing the block.
            vectors = block @ rotation
            image = (short @ rows.T) @ rotation  # M Mᵀ times those vectors
            misfit = np.linalg.norm(image - vectors * values**2, axis=0)
            # A spare vector matters only as far as its value could still rise above the level.
            largest = np.sqrt(values**2 + misfit)
            effect = misfit * np.maximum(largest - level, 0.0) / np.maximum(largest, level) ** 2
            if np.linalg.norm(effect) <= error:
                return vectors, values
            block = np.linalg.qr(image)[0]
        return None
