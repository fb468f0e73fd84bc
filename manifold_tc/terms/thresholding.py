"""Singular value thresholding of a dense matrix, without a full SVD where that is safe."""

from __future__ import annotations

import numpy as np

from ..tensors.spectra import GRAM_FLOOR, exact_spectrum, gram_spectrum, wide
from .penalties import Nuclear, Penalty

# A partial SVD pays when the short side is this long, and this many times the block's width.
_PARTIAL_SIDE, _PARTIAL_RATIO = 150, 6
_SPARE_VECTORS, _PARTIAL_PASSES = 8, 3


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
        self._penalty = None if type(penalty) is Nuclear else penalty
        self.values = np.empty(0)
        self.route = ""
        self._block: np.ndarray | None = None
        self._vectors = np.empty((0, 0))

    def __call__(
        self, matrix: np.ndarray, level: float, out: np.ndarray | None = None, error: float = 0.0
    ) -> np.ndarray:
        """Threshold `matrix` into `out`. A partial SVD may miss by about `error`."""
        out = np.empty_like(matrix) if out is None else out
        short = wide(matrix)
        if self._penalty is None:
            vectors, values = self._decompose(short, level, error)
            lowered = values - level
        else:
            self.route, (vectors, values) = "svd", exact_spectrum(short)
            lowered = self._penalty.prox(values, level)
        rank = int(np.count_nonzero(lowered > 0))
        self._block = vectors[:, : rank + _SPARE_VECTORS]
        self._vectors = kept = vectors[:, :rank]
        self.values = lowered[:rank]
        shrunk = kept * (self.values / values[:rank])
        # One square product is cheaper than two thin ones once half the values are kept.
        left, right = (
            (shrunk @ kept.T, short) if 2 * rank > len(short) else (shrunk, kept.T @ short)
        )
        target = wide(out)
        if target.flags.c_contiguous:
            np.matmul(left, right, out=target)
        else:
            np.matmul(right.T, left.T, out=target.T)
        return out

    def column_space(self, result: np.ndarray) -> np.ndarray:
        """An orthonormal basis for the columns of the last result."""
        if result.shape[0] <= result.shape[1]:
            return self._vectors
        return np.linalg.qr(result @ self._vectors)[0]

    def _decompose(
        self, short: np.ndarray, level: float, error: float
    ) -> tuple[np.ndarray, np.ndarray]:
        found = self._partial(short, level, error)
        self.route = "gram" if found is None else "partial"
        vectors, values = gram_spectrum(short) if found is None else found
        if level < 0.1 * GRAM_FLOOR * values[0]:
            self.route = "svd"
            vectors, values = exact_spectrum(short)
        return vectors, values

    def _partial(
        self, short: np.ndarray, level: float, error: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Subspace iteration from the last call's vectors; ``None`` if it falls short."""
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
            vectors, image = block @ rotation, (short @ rows.T) @ rotation
            misfit = np.linalg.norm(image - vectors * values**2, axis=0)
            # A spare vector matters only as far as its value could still rise above the level.
            reach = np.sqrt(values**2 + misfit)
            effect = misfit * np.maximum(reach - level, 0.0) / np.maximum(reach, level) ** 2
            if np.linalg.norm(effect) <= error:
                return vectors, values
            block = np.linalg.qr(image)[0]
        return None
