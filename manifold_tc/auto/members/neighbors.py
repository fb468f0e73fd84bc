"""Predicting each slice by a regression among its nearest neighbours."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...data.observations import Observations
from ...tensors.blend import DenseTensor
from ...tensors.dense import fold, unfold
from ..ensemble import Ensemble, Member, Work

_NEIGHBORS, _CANDIDATES, _BLOCK = 40, 5000, 256


def regress_on_neighbors(
    obs: Observations, estimate: np.ndarray, mode: int, ridges: Sequence[float]
) -> list[np.ndarray]:
    """For each ridge, every slice's mean given its entries, under its neighbours' own Gaussian.

    `estimate` stands in for the gaps of the neighbours.
    """
    known, filled = np.zeros(obs.shape, bool), estimate.astype(np.float32)
    known[tuple(obs.indices.T)], filled[tuple(obs.indices.T)] = True, obs.values
    known, filled = unfold(known, mode), unfold(filled, mode)
    pool = np.unique(np.linspace(0, len(filled) - 1, _CANDIDATES).astype(np.int64))
    count = min(_NEIGHBORS, len(pool) // 4)
    candidates = filled[pool]
    features = np.hstack([candidates**2, -2 * candidates])
    results = [np.empty_like(filled) for _ in ridges]
    for first in range(0, len(filled), _BLOCK):
        rows = np.arange(first, min(first + _BLOCK, len(filled)))
        trust = np.where(known[rows], 1.0, 0.25).astype(np.float32)
        distances = np.hstack([trust, trust * filled[rows]]) @ features.T
        distances[rows[:, None] == pool] = np.inf
        nearest = np.argpartition(distances, count, axis=1)[:, :count]
        places = np.take_along_axis(distances, nearest, 1).argsort(axis=1).argsort(axis=1)
        weights = (1 / (places + 5.0)).astype(np.float32)
        weights /= weights.sum(axis=1, keepdims=True)
        around = candidates[nearest]
        centre = (weights[:, None] @ around)[:, 0]
        around = (around - centre[:, None]) * np.sqrt(weights)[..., None]
        seen = around * known[rows, None]
        gram = (seen @ seen.transpose(0, 2, 1)).astype(np.float64)
        pull = seen @ (filled[rows] - centre)[..., None]
        level = np.einsum("nii->n", gram) / known[rows].sum(axis=1).clip(1) + 1e-9
        for ridge, result in zip(ridges, results, strict=True):
            mix = np.linalg.solve(gram + ridge * level[:, None, None] * np.eye(count), pull)
            result[rows] = centre + (mix.transpose(0, 2, 1) @ around)[:, 0]
    return [np.ascontiguousarray(fold(result, mode, obs.shape)) for result in results]


def sample_mode(ensemble: Ensemble) -> int | None:
    """The mode whose slices could be many small samples, if there is one."""
    shape = ensemble.obs.shape
    mode = int(np.argmax(shape))
    width = ensemble.cells // shape[mode]
    many = shape[mode] >= max(100, width / 2) and 3 <= width <= 1024
    known = len(ensemble.obs) >= max(0.1 * ensemble.cells, 2 * shape[mode])
    return mode if many and known and shape[mode] * (width + 64) <= 4_000_000 else None


def neighbor_member(ensemble: Ensemble, mode: int) -> Work:
    """Add a model of each slice from the slices most like it, for samples that form clusters."""
    estimate = ensemble.blend(ensemble.weigh()[0]).expand()

    def refit(member: Member) -> Work:
        values = regress_on_neighbors(ensemble.obs, member.tensor.expand(), mode, [ridge])[0]
        member.tensor = DenseTensor(values)
        yield

    ridges, least = [0.3, 1.5, 8.0], math.inf
    for _ in range(3):
        fits = [
            DenseTensor(v) for v in regress_on_neighbors(ensemble.train, estimate, mode, ridges)
        ]
        errors = [ensemble.score(fit) for fit in fits]
        best = int(np.argmin(errors))
        gained, least = errors[best] < 0.99 * least, errors[best]
        ridge, estimate = ridges[best], fits[best].values
        ridges = [ridge]
        ensemble.add(Member("nearest neighbours", fits[best], refit))
        yield
        if not gained or least > 1.1 * ensemble.best.error or ensemble.out_of_time():
            return
