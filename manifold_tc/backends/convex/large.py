"""Ways round the decomposition of a large unfolding, outside the iterations.

A time limit cannot cut one short, and a fit would begin and end with several. But the data are
often sparse and the model of low rank, and then thin products give the same to rounding.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse

from ...tensors.spectra import spectral_norm

_LARGE = 400  # the short side from which a decomposition takes a noticeable time
_SPARSE = 0.1  # the share of entries below which an iteration beats the Gram matrix
_FIRST_WIDTH, _GROWTH = 32, 3  # of a sketch, which pays only up to a third of the short side
_SPARE = 8  # columns beyond the rank, with which a sketch is all but sure to miss nothing
_ROUNDING = 1e-14  # of the largest singular value


def is_large(shape: Sequence[int], modes: Iterable[int]) -> bool:
    """Whether any of these unfoldings is dear to decompose."""
    return any(min(shape[k], math.prod(shape) // shape[k]) >= _LARGE for k in modes)


def sampled_norm(matrix: np.ndarray) -> float:
    """The largest singular value of a matrix that holds zeros in its gaps."""
    if min(matrix.shape) < _LARGE or not 0 < np.count_nonzero(matrix) < _SPARSE * matrix.size:
        return spectral_norm(matrix)
    from scipy.sparse.linalg import ArpackError, svds  # late, to keep the import quick

    entries = sparse.csr_array(matrix)
    unit = float(np.abs(entries.data).max())
    start = np.random.default_rng(0).standard_normal(min(matrix.shape))
    try:
        return unit * float(svds(entries / unit, 1, v0=start, return_singular_vectors=False)[0])
    except ArpackError:
        return spectral_norm(matrix)


def thin_span(matrix: np.ndarray) -> np.ndarray | None:
    """Few orthonormal columns that span a large matrix's own, or None if its rank is not low.

    Random combinations of its columns span them all once they are dependent (Halko, Martinsson
    and Tropp, *Finding structure with randomness*).
    """
    side, width, rng = min(matrix.shape), _FIRST_WIDTH, np.random.default_rng(0)
    while side >= _LARGE and _GROWTH * width <= side:
        basis, triangle = np.linalg.qr(matrix @ rng.standard_normal((matrix.shape[1], width)))
        values = np.linalg.svd(triangle, compute_uv=False)
        if values[-_SPARE] <= _ROUNDING * values[0]:
            return basis
        width *= _GROWTH
    return None
