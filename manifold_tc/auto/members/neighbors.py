"""Nearest neighbours: each slice is predicted by a ridge regression on the slices most like it.

Tried when one mode holds many small samples, as the rows of a table, which may form clusters.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...data.observations import Observations
from ...tensors.blend import DenseTensor
from ...tensors.dense import fold, unfold
from ..ensemble import Ensemble, Member, Work
from ..kinds import Kind

_NEIGHBORS, _POOL_PER_NEIGHBOR = 40, 4  # more give a steadier regression, but a less local one
_CANDIDATES = 5000  # slices searched for neighbours, so that the cost stays linear
_BLOCK = 256  # slices solved together, which bounds memory
_GAP_WEIGHT = 0.12  # in a distance, an estimated value counts for less than an observed one
_RANK_OFFSET = 2.0  # the k-th nearest weighs 1 / (k + this), so that none dominates
_RIDGES = (0.3, 1.5, 8.0)  # relative to the neighbours' variance; held-out entries choose
_TINY = 1e-9  # keeps the ridge positive among identical neighbours
# Each pass starts from the last one's fill. They go on while the error falls and is near the best.
_PASSES, _PROGRESS, _NEAR_BEST = 3, 0.99, 1.1
# Distances mean little among few samples, or samples with very few, very many or mostly lost cells.
_FEWEST_SAMPLES, _NARROWEST, _WIDEST, _LEAST_OBSERVED = 100, 3, 1024, 0.1
_MOST_WORK, _SOLVE_WORK = 4_000_000, 64  # in cells: a bound on time, and one regression's part


def regress_on_neighbors(
    obs: Observations, estimate: np.ndarray, mode: int, ridges: Sequence[float]
) -> list[np.ndarray]:
    """One dense prediction for each ridge.

    A Gaussian is fitted to each slice's neighbours, whose gaps are filled from `estimate`. The
    prediction is its conditional mean, given the slice's observed entries.
    """
    known, filled = np.zeros(obs.shape, bool), estimate.astype(np.float32)
    known[tuple(obs.indices.T)], filled[tuple(obs.indices.T)] = True, obs.values
    known, filled = unfold(known, mode), unfold(filled, mode)
    pool = np.unique(np.linspace(0, len(filled) - 1, _CANDIDATES).astype(np.int64))
    count = min(_NEIGHBORS, len(pool) // _POOL_PER_NEIGHBOR)
    candidates = filled[pool]
    features = np.hstack([candidates**2, -2 * candidates])
    results = [np.empty_like(filled) for _ in ridges]
    for first in range(0, len(filled), _BLOCK):
        rows = np.arange(first, min(first + _BLOCK, len(filled)))
        trust = np.where(known[rows], 1.0, _GAP_WEIGHT).astype(np.float32)
        distances = np.hstack([trust, trust * filled[rows]]) @ features.T
        distances[rows[:, None] == pool] = np.inf
        nearest = np.argpartition(distances, count, axis=1)[:, :count]
        places = np.take_along_axis(distances, nearest, 1).argsort(axis=1).argsort(axis=1)
        weights = (1 / (places + _RANK_OFFSET)).astype(np.float32)
        weights /= weights.sum(axis=1, keepdims=True)
        around = candidates[nearest]
        centre = (weights[:, None] @ around)[:, 0]
        around = (around - centre[:, None]) * np.sqrt(weights)[..., None]
        seen = around * known[rows, None]
        gram = (seen @ seen.transpose(0, 2, 1)).astype(np.float64)
        pull = seen @ (filled[rows] - centre)[..., None]
        level = np.einsum("nii->n", gram) / known[rows].sum(axis=1).clip(1) + _TINY
        for ridge, result in zip(ridges, results, strict=True):
            mix = np.linalg.solve(gram + ridge * level[:, None, None] * np.eye(count), pull)
            result[rows] = centre + (mix.transpose(0, 2, 1) @ around)[:, 0]
    return [np.ascontiguousarray(fold(result, mode, obs.shape)) for result in results]


def sample_mode(ensemble: Ensemble) -> int | None:
    """The mode whose slices could be many small samples, if there is one."""
    shape = ensemble.obs.shape
    mode = int(np.argmax(shape))
    width = ensemble.cells // shape[mode]
    many = shape[mode] >= max(_FEWEST_SAMPLES, width / 2) and _NARROWEST <= width <= _WIDEST
    known = len(ensemble.obs) >= max(_LEAST_OBSERVED * ensemble.cells, 2 * shape[mode])
    return mode if many and known and shape[mode] * (width + _SOLVE_WORK) <= _MOST_WORK else None


def neighbor_member(ensemble: Ensemble, mode: int) -> Work:
    """Add the regression for the slices of `mode`, starting from the blend so far."""
    weights, earlier = ensemble.weigh()[0], [*ensemble.members]

    def start() -> np.ndarray:
        return ensemble.blend(weights, earlier).expand()

    def as_member(fit: DenseTensor, ridge: float, passes: int) -> Member:
        def refit(member: Member) -> Work:
            values = start()  # the others have been refitted by now
            for _ in range(passes):
                values = regress_on_neighbors(ensemble.obs, values, mode, [ridge])[0]
                yield
            member.tensor = DenseTensor(values)

        return Member(Kind.NEIGHBORS, fit, refit)

    ridges, least, estimate = list(_RIDGES), math.inf, start()
    for done in range(_PASSES):
        fits = [
            DenseTensor(v) for v in regress_on_neighbors(ensemble.train, estimate, mode, ridges)
        ]
        errors = [ensemble.score(fit) for fit in fits]
        best = int(np.argmin(errors))
        gained, least = errors[best] < _PROGRESS * least, errors[best]
        ridges, estimate = [ridges[best]], fits[best].values
        ensemble.add(as_member(fits[best], ridges[0], done + 1))
        yield
        if not gained or least > _NEAR_BEST * ensemble.best.error or ensemble.out_of_time():
            return
