"""Nearest neighbours: each slice is predicted by a ridge regression on the slices most like it.

Tried when one mode holds many small samples, as the rows of a table, which may form clusters.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...data.observations import Observations
from ...tensors.blend import DenseTensor
from ...tensors.dense import fold, unfold
from ..ensemble import Ensemble, Member
from ..kinds import Kind
from ..mixture import blend_so_far
from ..nearness import from_neighbors
from ..work import Work

# More neighbours give a steadier regression, but a less local one. Wide rows can afford fewer.
_NEIGHBORS, _LAGGED_NEIGHBORS, _WIDE_NEIGHBORS, _NARROW = 64, 160, 40, 60
_RANK_OFFSET = 3.0  # the k-th nearest weighs 1 / (k + this), so that none dominates
_RIDGES = (0.05, 0.3, 1.5, 8.0)  # relative to the neighbours' variance; held-out entries choose
_TINY = 1e-6  # keeps the ridge positive among identical neighbours
# Each pass starts from the last one's fill. They go on while the error falls and is near the best.
_PASSES, _PROGRESS, _NEAR_BEST = 4, 0.995, 1.1
# Distances mean little among few samples, or samples with very few, very many or mostly lost cells.
_FEWEST_SAMPLES, _NARROWEST, _WIDEST, _LEAST_OBSERVED = 100, 3, 1024, 0.1
_MOST_WORK, _SOLVE_WORK = 4_000_000, 64  # in cells: a bound on time, and one regression's part


def regress_on_neighbors(
    obs: Observations, estimate: np.ndarray, mode: int, ridges: Sequence[float], lagged: bool
) -> list[np.ndarray]:
    """One dense prediction for each ridge.

    A Gaussian is fitted to each slice's neighbours, whose gaps are filled from `estimate`. The
    prediction is its conditional mean, given the slice's observed entries, and if `lagged` those of
    the slices on either side.
    """
    known, filled = np.zeros(obs.shape, bool), estimate.astype(np.float32)
    known[tuple(obs.indices.T)], filled[tuple(obs.indices.T)] = True, obs.values
    known, filled = unfold(known, mode), unfold(filled, mode)
    width = filled.shape[1]
    if lagged:
        around = np.clip(np.arange(len(known))[:, None] + (0, -1, 1), 0, len(known) - 1)
        known, filled = (part[around].reshape(len(around), -1) for part in (known, filled))

    def predict(rows: slice, nearest: np.ndarray) -> np.ndarray:
        weights = 1 / (np.arange(nearest.shape[1], dtype=np.float32) + _RANK_OFFSET)
        weights /= weights.sum()
        spread = filled[nearest]
        centre = weights @ spread
        spread = (spread - centre[:, None]) * np.sqrt(weights)[:, None]
        seen, wanted = spread * known[rows, None], spread[..., :width].transpose(0, 2, 1)
        pull = ((filled[rows] - centre) * known[rows])[..., None]
        if seen.shape[2] <= seen.shape[1]:  # solve among columns or neighbours, whichever are fewer
            gram, wanted = seen.transpose(0, 2, 1) @ seen, wanted @ seen
        else:
            gram, pull = seen @ seen.transpose(0, 2, 1), seen @ pull
        level = np.einsum("nii->n", gram) / known[rows].sum(axis=1).clip(1) + _TINY
        unit = level[:, None, None] * np.eye(gram.shape[1])
        moves = [wanted @ np.linalg.solve(gram + ridge * unit, pull) for ridge in ridges]
        return centre[:, :width] + np.array(moves, np.float32)[..., 0]

    most = _LAGGED_NEIGHBORS if lagged else _NEIGHBORS if width <= _NARROW else _WIDE_NEIGHBORS
    results = from_neighbors(predict, filled, known, most)
    return [np.ascontiguousarray(fold(result, mode, obs.shape)) for result in results]


def sample_mode(ensemble: Ensemble) -> int | None:
    """The mode whose slices could be many small samples, if there is one."""
    shape = ensemble.obs.shape
    mode = int(np.argmax(shape))
    width = ensemble.cells // shape[mode]
    many = shape[mode] >= max(_FEWEST_SAMPLES, width / 2) and _NARROWEST <= width <= _WIDEST
    known = len(ensemble.obs) >= max(_LEAST_OBSERVED * ensemble.cells, 2 * shape[mode])
    return mode if many and known and shape[mode] * (width + _SOLVE_WORK) <= _MOST_WORK else None


class _Pass(NamedTuple):
    error: float
    ridge: float
    lagged: bool
    fit: DenseTensor


def neighbor_member(ensemble: Ensemble, mode: int) -> Work:
    """Add the regression for the slices of `mode`, starting from the blend so far."""
    start = blend_so_far(ensemble)

    def tried(estimate: np.ndarray, ridges: Sequence[float], lagged: bool) -> Iterator[_Pass]:
        found = regress_on_neighbors(ensemble.train, estimate, mode, ridges, lagged)
        for fit, ridge in zip(map(DenseTensor, found), ridges, strict=True):
            yield _Pass(ensemble.score(fit), ridge, lagged, fit)

    def as_member(chosen: _Pass, passes: int) -> Member:
        def refit(member: Member) -> Work:
            values, options = start(), ([chosen.ridge], chosen.lagged)  # the others are refitted
            for _ in range(passes):
                values = regress_on_neighbors(ensemble.obs, values, mode, *options)[0]
                yield
            member.tensor = DenseTensor(values)

        kind = Kind.LAGGED_NEIGHBORS if chosen.lagged else Kind.NEIGHBORS
        return Member(kind, chosen.fit, refit, follows=True)

    narrow = mode == ensemble.time and 3 * ensemble.cells <= _NARROW * ensemble.obs.shape[mode]
    first, lags = start(), (False, True)[: 1 + narrow]
    trials = [each for lagged in lags for each in tried(first, _RIDGES, lagged)]
    least = math.inf
    for done in range(_PASSES):
        best = min(trials, key=lambda trial: trial.error)
        gained, least = best.error < _PROGRESS * least, best.error
        ensemble.add(as_member(best, done + 1))
        yield
        behind = least > _NEAR_BEST * ensemble.best.error
        if not gained or behind or done + 1 == _PASSES or ensemble.out_of_time():
            return
        trials = [*tried(best.fit.values, [best.ridge], best.lagged)]
