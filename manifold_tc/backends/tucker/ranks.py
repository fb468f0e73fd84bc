"""Changing the rank of a Tucker point without looking at the data's values.

A *point* is ``[core, u1, …, uK]`` with orthonormal factors. Lowering its rank is a truncated
higher-order SVD, in which each slice counts as much as it is observed.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...data.entries import Entries
from ...solvers import subspaces
from ...tensors.convert import to_tucker
from ...tensors.dense import unfold
from ...tensors.factored import FactoredTensor
from ...tensors.tucker import TuckerTensor
from ...tensors.tucker_algebra import multiply_all
from ...tensors.tucker_ranks import attainable_rank

Point = list[np.ndarray]


def as_tensor(point: Sequence[np.ndarray]) -> TuckerTensor:
    """Return the tensor that a point stands for."""
    return TuckerTensor(point[0], tuple(point[1:]))


def _orthonormal(core: np.ndarray, factors: Sequence[np.ndarray]) -> Point:
    """Return the point of the tensor with this core and any factors."""
    bases, triangles = zip(*map(np.linalg.qr, factors), strict=True)
    return [multiply_all(core, triangles), *bases]


def _weighted(obs: Entries, tensor: TuckerTensor) -> Point:
    """Return the point of the tensor with each slice weighted by how much of it is observed.

    Components are ranked there, or the noise in rarely seen slices would pass for the strongest.
    """
    pairs = zip(tensor.factors, subspaces.slice_scales(obs), strict=True)
    return _orthonormal(tensor.core, [factor / scale[:, None] for factor, scale in pairs])


def _spectra(core: np.ndarray) -> list[np.ndarray]:
    """Return the singular values of each unfolding of `core`."""
    return [np.linalg.svd(unfold(core, mode), compute_uv=False) for mode in range(core.ndim)]


def singular_values(obs: Entries, tensor: TuckerTensor) -> list[np.ndarray]:
    """Return each unfolding's singular values, with slices weighted by their share of `obs`."""
    return _spectra(_weighted(obs, tensor)[0])


def trimmed(
    obs: Entries, tensor: FactoredTensor, rank: Sequence[int], floor: float = 1e-13
) -> Point | None:
    """Return a point near `tensor` of at most this rank, or None if it is zero.

    Components below the share `floor` of the largest are dropped.
    """
    if not isinstance(tensor, TuckerTensor):
        tensor = to_tucker(tensor, rank)
    if not tensor.core.any():
        return None
    core, *bases = _weighted(obs, tensor)
    above_floor = [np.sum(values > floor * values[0]) for values in _spectra(core)]
    kept = attainable_rank(above_floor, rank)
    rotations = [
        np.linalg.svd(unfold(core, mode), full_matrices=False)[0][:, :r]
        for mode, r in enumerate(kept)
    ]
    parts = zip(subspaces.slice_scales(obs), bases, rotations, strict=True)
    factors = [scale[:, None] * (basis @ rotation) for scale, basis, rotation in parts]
    return _orthonormal(multiply_all(core, [rotation.T for rotation in rotations]), factors)


def padded(point: Point, rank: Sequence[int], seed: int) -> Point:
    """Return the same tensor with a core of shape `rank`: zeros there, and random new columns."""
    if point[0].shape == tuple(rank):
        return point
    rng = np.random.default_rng(seed)
    extra = np.subtract(rank, point[0].shape)
    factors = [
        np.hstack([u, subspaces.completion(u, np.zeros((len(u), count)), rng)]) if count else u
        for u, count in zip(point[1:], extra, strict=True)
    ]
    return [np.pad(point[0], [(0, count) for count in extra]), *factors]
