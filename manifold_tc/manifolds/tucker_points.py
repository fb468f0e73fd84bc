"""Points of the Tucker manifold from tensors of any form and rank."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..tensors.convert import to_tucker
from ..tensors.cp import CPTensor
from ..tensors.dense import unfold
from ..tensors.factored import FactoredTensor
from ..tensors.tucker import TuckerTensor
from .fixed_rank import ENTERING, LOST, Arrays


def has_full_rank(core: np.ndarray, lost: float = LOST) -> bool:
    """Whether a core's multilinear rank is its shape, counting components above a share `lost`."""
    spectra = (np.linalg.svd(unfold(core, mode), compute_uv=False) for mode in range(core.ndim))
    return all(values[-1] > lost * values[0] for values in spectra)


def nearest_point(tensor: FactoredTensor, rank: Sequence[int]) -> list[np.ndarray]:
    """The truncated higher-order SVD, with tiny random components where its rank falls short.

    The manifold has no tangent space at a lower rank, so a solver could not leave it. A zero
    tensor gives those components no scale, and its core stays zero.
    """
    rng = np.random.default_rng(0)
    if isinstance(tensor, CPTensor | TuckerTensor) and not np.all(tensor.rank):
        core, factors = np.zeros((0,) * len(rank)), [np.zeros((n, 0)) for n in tensor.shape]
    else:
        truncated = to_tucker(tensor, rank)
        core, factors = truncated.core, list(truncated.factors)
    core = np.pad(core, [(0, r - kept) for r, kept in zip(rank, core.shape, strict=True)])
    if not has_full_rank(core):
        core = core + ENTERING * np.abs(core).max() * rng.standard_normal(core.shape)
    return [core, *(_completed(u, r, rng) for u, r in zip(factors, rank, strict=True))]


def midpoint(first: Arrays, second: Arrays) -> list[np.ndarray]:
    """The point of the same rank that is nearest to the mean of two points' tensors."""
    rank = first[0].shape
    core = np.pad(first[0], [(0, r) for r in rank]) + np.pad(second[0], [(r, 0) for r in rank])
    factors = tuple(np.hstack(pair) for pair in zip(first[1:], second[1:], strict=True))
    return nearest_point(TuckerTensor(core / 2, factors), rank)


def _completed(basis: np.ndarray, rank: int, rng: np.random.Generator) -> np.ndarray:
    """An orthonormal basis, followed by random columns up to `rank`."""
    known = basis.shape[1]
    extra = rng.standard_normal((len(basis), rank - known))
    return np.hstack([basis, np.linalg.qr(np.hstack([basis, extra]))[0][:, known:]])
