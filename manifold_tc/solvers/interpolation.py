"""Finishing an exact completion: from almost low rank to exactly low rank."""

from __future__ import annotations

import math

import numpy as np

from ..tensors.spectra import hosvd, mode_ranks
from ..terms.data import DataTerm

_MATCH = 1e-12


def low_rank_interpolant(data: DataTerm, dense: np.ndarray, share: float) -> np.ndarray | None:
    """A tensor near `dense` that matches the data, without its singular values below `share`.

    Splitting methods match the data or have low rank, and do both only in the limit. Once the
    rank is plain, a few projected gradient steps at that rank get there. Returns None as soon as
    they slow down, which is when the data have no such rank.
    """
    ranks = mode_ranks(dense, share)
    freedom = math.prod(ranks) + sum(r * (n - r) for r, n in zip(ranks, dense.shape, strict=True))
    if not 0 < freedom < len(data.targets) < dense.size:
        return None
    sampling, size = data.measurement, np.linalg.norm(data.targets)
    errors: list[float] = []
    point = hosvd(dense, ranks).to_dense()
    length = 1.0
    while len(errors) < 10 or min(errors[-5:]) < 0.5 * min(errors[:-5]):
        residual = data.targets - sampling.measure(point)
        errors.append(float(np.linalg.norm(residual) / size))
        if errors[-1] <= _MATCH:
            return point
        following = hosvd(point + sampling.adjoint(length * residual), ranks).to_dense()
        point -= following
        seen = float(np.linalg.norm(sampling.measure(point)))
        if seen == 0:
            break
        length, point = (float(np.linalg.norm(point)) / seen) ** 2, following
    return None
