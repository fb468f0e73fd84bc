"""Changing the rank of a Tucker point without looking at the data's values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...data.entries import Entries
from ...manifolds.cores import attainable_rank, multiply_all, unfold
from ...solvers import subspaces
from ...tensors.cp import CPTensor
from ...tensors.factored import FactoredTensor
from ...tensors.tucker import TuckerTensor

Point = list[np.ndarray]


def as_tensor(point: Sequence[np.ndarray]) -> TuckerTensor:
    return TuckerTensor(point[0], tuple(point[1:]))


def _orthonormal(core: np.ndarray, factors: Sequence[np.ndarray]) -> Point:
    bases, triangles = zip(*map(np.linalg.qr, factors), strict=True)
    return [multiply_all(core, triangles), *bases]


def _weighted(obs: Entries, tensor: TuckerTensor) -> Point:
    """The tensor with each slice weighted by how much of it is observed.

    Components are ranked there, or the noise in rarely seen slices would pass for the strongest.
    """
    pairs = zip(tensor.factors, subspaces.slice_scales(obs), strict=True)
    return _orthonormal(tensor.core, [factor / scale[:, None] for factor, scale in pairs])


def _spectra(core: np.ndarray) -> list[np.ndarray]:
    return [np.linalg.svd(unfold(core, mode), compute_uv=False) for mode in range(core.ndim)]


def singular_values(obs: Entries, tensor: TuckerTensor) -> list[np.ndarray]:
    """The singular values of each unfolding of the weighted tensor."""
    return _spectra(_weighted(obs, tensor)[0])


def trimmed(obs: Entries, tensor: FactoredTensor | None, rank: Sequence[int]) -> Point | None:
    """A point near `tensor` of at most this rank, or None if its form is of no use."""
    if isinstance(tensor, CPTensor):
        tensor = _from_cp(tensor, rank)
    if not isinstance(tensor, TuckerTensor) or not tensor.core.any():
        return None
    core, *bases = _weighted(obs, tensor)
    kept = attainable_rank([np.sum(values > 1e-13 * values[0]) for values in _spectra(core)], rank)
    rotations = [
        np.linalg.svd(unfold(core, mode), full_matrices=False)[0][:, :r]
        for mode, r in enumerate(kept)
    ]
    parts = zip(subspaces.slice_scales(obs), bases, rotations, strict=True)
    factors = [scale[:, None] * (basis @ rotation) for scale, basis, rotation in parts]
    return _orthonormal(multiply_all(core, [rotation.T for rotation in rotations]), factors)


def _from_cp(tensor: CPTensor, rank: Sequence[int]) -> TuckerTensor | None:
    """The truncated higher-order SVD, from the factors' Gram matrices."""
    if tensor.rank == 0:
        return None
    grams = [factor.T @ factor for factor in tensor.factors]
    bases = []
    for mode, factor in enumerate(tensor.factors):
        basis, triangle = np.linalg.qr(factor)
        others = np.prod([gram for k, gram in enumerate(grams) if k != mode], axis=0)
        vectors = np.linalg.eigh(triangle @ others @ triangle.T)[1]
        bases.append(basis @ vectors[:, ::-1][:, : rank[mode]])
    small = tuple(basis.T @ factor for basis, factor in zip(bases, tensor.factors, strict=True))
    return TuckerTensor(CPTensor(small).to_dense(), tuple(bases))


def padded(point: Point, rank: Sequence[int], seed: int) -> Point:
    """The same tensor with a core of shape `rank`."""
    rng = np.random.default_rng(seed)
    extra = np.subtract(rank, point[0].shape)
    factors = [
        np.hstack([u, subspaces.completion(u, np.zeros((len(u), count)), rng)]) if count else u
        for u, count in zip(point[1:], extra, strict=True)
    ]
    return [np.pad(point[0], [(0, count) for count in extra]), *factors]
