"""Gaussian Markov fields on a grid: the surface of least slope and curvature through the entries.

A *scene* is one two-dimensional slice, with NaN in its gaps. Its precision is

    Q = L + bend · L²,

for the Laplacian ``L`` of *links* from each cell to its eight neighbours. Filling the gaps is one
sparse solve. The links are strongest in the direction in which the scene changes least: one
direction for all the scenes, or if they are *steered* its own at each place.

References: Rue and Held, *Gaussian Markov random fields*; Weickert, *Anisotropic diffusion in image
processing*.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ....data.grids import known_mean

# The steps (down, right) of the four directions of links.
_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
# A weak pull towards the scene's mean, which an island with no entry then gets.
_PULL = 1e-6
# The least link along an axis, as a share of the strongest, so that the grid stays connected.
_LEAST_LINK = 0.02
# For steering, in cells: a blur against noise, and the window over which slopes are pooled.
_BLUR = 0.8
_WINDOW = 5.0
# The weight of the whole scene's slopes, as a share of a full window. They rule deep in a gap.
_SCENE_WEIGHT = 0.05
# In the mean of several scenes, a cell's weight fades towards a cloud over so many cells, down to
# the second number, so that the cloud's edge leaves no mark.
_FADE = 3
_LEAST_WEIGHT = 0.02
# Slopes are compared with the mean scene's over this share of the shorter side.
_SLOPE_REACH = 1 / 16
# Keeps quotients finite.
_TINY = 1e-300


def _pairs(array: np.ndarray, down: int, right: int) -> tuple[np.ndarray, np.ndarray]:
    """Return views of the cells of the last two axes, and of their neighbours at one step."""
    rows, columns = array.shape[-2:]
    left, end = max(-right, 0), columns - max(right, 0)
    return array[..., : rows - down, left:end], array[..., down:, left + right : end + right]


def _links(across: Any, down: Any, tilt: Any) -> np.ndarray:
    """Return the four directions' weights for the diffusion ``[[across, tilt], [tilt, down]]``."""
    least = np.minimum(across, down)
    tilt = np.clip(tilt, -least, least)
    weights = np.array([across - abs(tilt), down - abs(tilt), tilt.clip(0), (-tilt).clip(0)])
    weights[:2] = np.maximum(weights[:2], _LEAST_LINK * weights.max(axis=0) + _TINY)
    return 2 * weights / weights.sum(axis=0)


def even_links(scenes: np.ndarray) -> np.ndarray:
    """Return one weight for each direction, from the inverse of the slopes' covariance."""
    across, down, falling, rising = (
        known_mean(np.subtract(*_pairs(scenes, *step)) ** 2, None).item() for step in _DIRECTIONS
    )
    if not min(across, down, falling, rising) > 0:
        return _links(1.0, 1.0, 0.0)
    return _links(down, across, (rising - falling) / 4)


def steered_links(scenes: np.ndarray) -> np.ndarray:
    """Return weights for each cell, from the squared inverse of the slopes' covariance around it.

    The `scenes` have the same gaps, and at least two rows and columns.
    """
    from scipy.ndimage import gaussian_filter

    known = ~np.isnan(scenes[0])
    blurred = gaussian_filter(np.nan_to_num(scenes), (0, _BLUR, _BLUR))
    blurred /= np.where(known, gaussian_filter(known * 1.0, _BLUR), np.nan)
    down, across = np.gradient(blurred, axis=(1, 2))
    has_slope = ~np.isnan(down[0] + across[0])
    counts = gaussian_filter(has_slope * 1.0, _WINDOW) + _SCENE_WEIGHT

    def pooled(products: np.ndarray) -> np.ndarray:
        own = np.where(has_slope, products.sum(axis=0), 0.0)
        overall = own.sum() / max(has_slope.sum(), 1)
        return (gaussian_filter(own, _WINDOW) + _SCENE_WEIGHT * overall) / counts

    # Up to a factor, the inverse of the covariance is [[a, c], [c, b]].
    a, b, c = pooled(down**2), pooled(across**2), -pooled(down * across)
    return _links(a * a + c * c, b * b + c * c, c * (a + b))


def precision(domain: np.ndarray, links: np.ndarray, bend: float) -> Any:
    """Return the sparse precision of a scene's cells. Those outside the `domain` have no links."""
    from scipy import sparse

    numbers = np.where(domain, np.arange(domain.size).reshape(domain.shape), -1)
    graph = sparse.csr_array((domain.size, domain.size))
    for weight, step in zip(links, _DIRECTIONS, strict=True):
        one, other = (side.ravel() for side in _pairs(numbers, *step))
        mean = np.add(*_pairs(np.broadcast_to(weight, domain.shape), *step)).ravel() / 2
        linked = (one >= 0) & (other >= 0) & (mean > 0)
        graph = graph + sparse.csr_array((mean[linked], (one[linked], other[linked])), graph.shape)
    graph = graph + graph.T
    laplacian = sparse.diags_array(graph.sum(axis=1)) - graph
    pull = _PULL * sparse.eye_array(domain.size)
    return (laplacian + bend * laplacian @ laplacian + pull).tocsr()


def _conditional_means(matrix: Any, scenes: np.ndarray, domain: np.ndarray) -> np.ndarray:
    """Fill scenes that have the same gaps. A known cell gets what its neighbours predict."""
    from scipy.sparse.linalg import splu

    gaps = (np.isnan(scenes[0]) & domain).ravel()
    means = known_mean(scenes, (1, 2))
    values = np.nan_to_num(scenes - means).reshape(len(scenes), -1).T.copy()
    if gaps.any() and values.any():
        system = matrix[gaps][:, gaps].tocsc()
        factors = splu(system, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        values[gaps] = factors.solve(-(matrix @ values)[gaps])
    predicted = values - matrix @ values / matrix.diagonal()[:, None]
    return means + predicted.T.reshape(scenes.shape)


def fill_scenes(
    scenes: np.ndarray, domain: np.ndarray, bend: float, links: np.ndarray | None
) -> np.ndarray:
    """Fill a stack of scenes.

    Parameters
    ----------
    scenes : ndarray of shape (n, rows, columns)
    domain : ndarray of bool, shape (rows, columns)
        Cells outside it are land, and take the value of the nearest shore.
    bend : float
    links : ndarray of shape (4,), or None
        None steers them.

    Returns
    -------
    ndarray of shape (n, rows, columns)
    """
    from scipy.ndimage import distance_transform_edt

    from ....kernels.runtime import run_tasks

    by_gaps: dict[bytes, list[int]] = {}  # channels share their gaps, and so one factorisation
    for number, scene in enumerate(scenes):
        by_gaps.setdefault(np.isnan(scene).tobytes(), []).append(number)
    common = None if links is None else precision(domain, links, bend)
    result = np.empty(scenes.shape)

    def fill(numbers: list[int]) -> None:
        own = scenes[numbers]
        matrix = precision(domain, steered_links(own), bend) if common is None else common
        result[numbers] = _conditional_means(matrix, own, domain)

    run_tasks(fill, [(numbers,) for numbers in by_gaps.values()])
    if domain.all() or not domain.any():
        return result
    rows, columns = distance_transform_edt(~domain, return_distances=False, return_indices=True)
    return result[:, rows, columns]


def mean_patterns(scenes: np.ndarray, filled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the pattern that the scenes share, each taken about its own mean.

    Parameters
    ----------
    scenes, filled : ndarray of shape (n, rows, columns)
        With their gaps, and with a first fill of them.

    Returns
    -------
    of_others : ndarray of shape (n, rows, columns)
        For each scene, the mean of the others.
    of_all : ndarray of shape (rows, columns)
        The mean of all, for a new scene. Both are shrunk as far as the scenes' slopes follow them.
    """
    from scipy.ndimage import gaussian_filter

    known = ~np.isnan(scenes)
    whole = np.where(known, scenes, filled) - known_mean(scenes, (1, 2))
    weights = gaussian_filter(known * 1.0, (0, _FADE, _FADE)) ** 2 + _LEAST_WEIGHT
    sums, totals = np.sum(weights * whole, axis=0), weights.sum(axis=0)
    of_others = (sums - weights * whole) / (totals - weights)

    own, shared = _slopes(scenes), _slopes(of_others)
    seen = ~np.isnan(own)
    share = own[seen] @ shared[seen] / (shared[seen] @ shared[seen] + _TINY)
    return share * of_others, share * sums / totals


def _slopes(scenes: np.ndarray) -> np.ndarray:
    """Return the differences between cells some way apart, along both axes, as one vector."""
    reach = max(int(_SLOPE_REACH * min(scenes.shape[1:])), 1)
    down = scenes[:, reach:] - scenes[:, :-reach]
    across = scenes[..., reach:] - scenes[..., :-reach]
    return np.concatenate([down.ravel(), across.ravel()])
