"""Gaussian Markov fields on a grid: the surface of least slope and curvature through the entries.

The precision is ``L + bend · L²`` for a Laplacian `L` that links each cell to its eight neighbours,
so a fill is one sparse solve for each scene. Links are strongest in the direction in which the
scene changes least: one direction for all scenes, or if `steered` its own at each place.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels.runtime import run_tasks
from .grids import known_mean

_NEIGHBOURS = ((0, 1), (1, 0), (1, 1), (1, -1))
_PULL = 1e-6  # towards the scene's mean, which an island with no entry gets
_LEAST_LINK = 0.02  # of the strongest, for the two axes, so that the grid stays connected
_BLUR, _WINDOW = 0.8, 5.0  # deviations, in cells: against noise, and over which slopes are pooled
_PRIOR = 0.05  # of a full window: the weight of the whole scene's slopes, which rule deep in a gap


@dataclass(frozen=True)
class Field:
    """The weight of curvature beside slope, and whether links follow the local direction."""

    bend: float
    steered: bool = False


def _pairs(array: np.ndarray, down: int, right: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cell of the last two axes, and its neighbour."""
    rows, columns = array.shape[-2:]
    left, end = max(-right, 0), columns - max(right, 0)
    return array[..., : rows - down, left:end], array[..., down:, left + right : end + right]


def _links(across: Any, down: Any, tilt: Any) -> np.ndarray:
    """Weights of the four directions, for the diffusion ``[[across, tilt], [tilt, down]]``."""
    least = np.minimum(across, down)
    tilt = np.clip(tilt, -least, least)
    weights = np.array([across - abs(tilt), down - abs(tilt), tilt.clip(0), (-tilt).clip(0)])
    weights[:2] = np.maximum(weights[:2], _LEAST_LINK * weights.max(axis=0) + 1e-300)
    return 2 * weights / weights.sum(axis=0)


def even_links(scenes: np.ndarray) -> np.ndarray:
    """One weight for each direction, from the inverse of the slopes' covariance."""
    across, down, falling, rising = (
        known_mean(np.subtract(*_pairs(scenes, *step)) ** 2, None).item() for step in _NEIGHBOURS
    )
    if not min(across, down, falling, rising) > 0:
        return _links(1.0, 1.0, 0.0)
    return _links(down, across, (rising - falling) / 4)


def steered_links(scenes: np.ndarray) -> np.ndarray:
    """Weights for each cell, from the squared inverse of the slopes' covariance around it.

    The `scenes` have the same gaps.
    """
    from scipy.ndimage import gaussian_filter

    known = ~np.isnan(scenes[0])
    blurred = gaussian_filter(np.nan_to_num(scenes), (0, _BLUR, _BLUR))
    blurred /= np.where(known, gaussian_filter(known * 1.0, _BLUR), np.nan)
    down, across = np.gradient(blurred, axis=(1, 2))
    seen = ~np.isnan(down[0] + across[0])
    counts = gaussian_filter(seen * 1.0, _WINDOW) + _PRIOR

    def pooled(products: np.ndarray) -> np.ndarray:
        own = np.where(seen, products.sum(axis=0), 0.0)
        return (gaussian_filter(own, _WINDOW) + _PRIOR * own.sum() / max(seen.sum(), 1)) / counts

    a, b, c = pooled(down**2), pooled(across**2), -pooled(down * across)
    return _links(a * a + c * c, b * b + c * c, c * (a + b))


def precision(domain: np.ndarray, weights: np.ndarray, bend: float) -> Any:
    """The sparse precision of the cells of a scene. Those outside the `domain` have no links."""
    from scipy import sparse

    numbers = np.where(domain, np.arange(domain.size).reshape(domain.shape), -1)
    links = sparse.csr_array((domain.size, domain.size))
    for weight, step in zip(weights, _NEIGHBOURS, strict=True):
        one, other = (side.ravel() for side in _pairs(numbers, *step))
        mean = np.add(*_pairs(np.broadcast_to(weight, domain.shape), *step)).ravel() / 2
        both = (one >= 0) & (other >= 0) & (mean > 0)
        links = links + sparse.csr_array((mean[both], (one[both], other[both])), links.shape)
    links = links + links.T
    laplacian = sparse.diags_array(links.sum(axis=1)) - links
    return (
        laplacian + bend * laplacian @ laplacian + _PULL * sparse.eye_array(domain.size)
    ).tocsr()


def _solver(matrix: Any, gaps: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """What fills scenes that have these `gaps`. A known cell gets what its neighbours predict."""
    from scipy.sparse.linalg import splu

    gaps, diagonal = gaps.ravel(), matrix.diagonal()[:, None]
    if gaps.any():
        system = matrix[gaps][:, gaps].tocsc()
        factors = splu(system, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def filled(scenes: np.ndarray) -> np.ndarray:
        levels = known_mean(scenes, (1, 2))
        values = np.nan_to_num(scenes - levels).reshape(len(scenes), -1).T.copy()
        if gaps.any():
            values[gaps] = factors.solve(-(matrix @ values)[gaps])
        return levels + (values - matrix @ values / diagonal).T.reshape(scenes.shape)

    return filled


def fill_scenes(scenes: np.ndarray, domain: np.ndarray, field: Field) -> np.ndarray:
    """Fill each of `scenes` within the `domain`. Land takes the value of the nearest shore."""
    from scipy.ndimage import distance_transform_edt

    alike: dict[bytes, list[int]] = {}  # channels share their gaps, and so one factorisation
    for number, scene in enumerate(scenes):
        alike.setdefault(np.isnan(scene).tobytes(), []).append(number)
    even = None if field.steered else precision(domain, even_links(scenes), field.bend)
    result = np.empty(scenes.shape)

    def fill(numbers: list[int]) -> None:
        own = scenes[numbers]
        matrix = precision(domain, steered_links(own), field.bend) if even is None else even
        result[numbers] = _solver(matrix, np.isnan(own[0]) & domain)(own)

    run_tasks(fill, [(numbers,) for numbers in alike.values()])
    if domain.all():
        return result
    rows, columns = distance_transform_edt(~domain, return_distances=False, return_indices=True)
    return result[:, rows, columns]


def mean_of_others(scenes: np.ndarray, filled: np.ndarray) -> np.ndarray:
    """For each scene, the share of the others' mean pattern that its own slopes follow."""
    from scipy.ndimage import gaussian_filter

    known = ~np.isnan(scenes)
    whole = np.where(known, scenes, filled) - known_mean(scenes, (1, 2))
    # Weights that fade towards a cloud, so that its edge leaves no mark in the mean.
    trust = gaussian_filter(known * 1.0, (0, 3, 3)) ** 2 + 0.02
    sums, totals = np.sum(trust * whole, axis=0), trust.sum(axis=0)
    pattern = (sums - trust * whole) / (totals - trust)
    reach = max(min(scenes.shape[1:]) // 16, 1)
    own, theirs = (
        np.concatenate(
            [(a[:, reach:] - a[:, :-reach]).ravel(), (a[..., reach:] - a[..., :-reach]).ravel()]
        )
        for a in (scenes, pattern)
    )
    seen = ~np.isnan(own)
    return pattern * (own[seen] @ theirs[seen] / (theirs[seen] @ theirs[seen] + 1e-12))
