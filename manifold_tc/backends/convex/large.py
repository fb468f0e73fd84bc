"""Ways round the decomposition of a large unfolding, outside the iterations.

A time limit cannot cut an SVD short, and a fit would begin and end with several. But the data are
often sparse and the model of low rank, and then thin products give the same to rounding.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse

from ...tensors.spectra import spectral_norm

#: The short side from which a decomposition takes a noticeable time.
_LARGE = 400
#: The share of non-zero entries below which an iteration beats the Gram matrix.
_SPARSE = 0.1
#: The columns of the first sketch.
_FIRST_WIDTH = 32
#: The factor by which a sketch widens. It pays only up to the short side over this factor.
_GROWTH = 3
#: Columns beyond the rank, with which a sketch is all but sure to miss nothing.
_SPARE = 8
#: A singular value below this share of the largest is a rounding error.
_ROUNDING = 1e-14


def is_large(shape: Sequence[int], modes: Iterable[int]) -> bool:
    """Tell whether the unfolding along any of `modes` is slow to decompose."""
    cells = math.prod(shape)
    return any(min(shape[mode], cells // shape[mode]) >= _LARGE for mode in modes)


def sampled_norm(matrix: np.ndarray) -> float:
    """Return the largest singular value of a dense matrix that holds zeros in its gaps."""
    if min(matrix.shape) < _LARGE or not 0 < np.count_nonzero(matrix) < _SPARSE * matrix.size:
        return spectral_norm(matrix)
    from scipy.sparse.linalg import ArpackError, svds  # late, to keep the import quick

    entries = sparse.csr_array(matrix)
    scale = float(np.abs(entries.data).max())  # so that the squares cannot overflow
    start = np.random.default_rng(0).standard_normal(min(matrix.shape))
    try:
        return scale * float(svds(entries / scale, 1, v0=start, return_singular_vectors=False)[0])
    except ArpackError:
        return spectral_norm(matrix)


def thin_span(matrix: np.ndarray) -> np.ndarray | None:
    """Return few orthonormal columns that span those of `matrix`.

    The result is None if the matrix is small, or its rank is not low. A *sketch* is a set of random
    combinations of the columns, and spans them all once it is linearly dependent (Halko, Martinsson
    and Tropp, *Finding structure with randomness*).
    """
    short_side = min(matrix.shape)
    if short_side < _LARGE:
        return None
    rng = np.random.default_rng(0)
    width = _FIRST_WIDTH
    while _GROWTH * width <= short_side:
        basis, triangle = np.linalg.qr(matrix @ rng.standard_normal((matrix.shape[1], width)))
        values = np.linalg.svd(triangle, compute_uv=False)
        if values[-_SPARE] <= _ROUNDING * values[0]:
            return basis
        width *= _GROWTH
    return None
