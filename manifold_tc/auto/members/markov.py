"""A Markov field: the surface of least slope and curvature that meets the edges of each cloud.

Its precision is ``L + bend · L²`` for the Laplacian `L` of the grid, so a fill is one sparse solve
for each scene. Tried where two modes are ordered and the gaps form holes.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..ensemble import Ensemble, Member, Work
from ..kinds import Kind
from .dense import dense_member, known_mean

_SHORTEST_SIDE, _MOST_GAPS, _MOST_IN_SCENE = 8, 2_000_000, 600_000
_FIRST_BEND = 3.0
_CHANGES = ((1, 2), (1, 0), (0.1, None), (10, None))  # a factor on the bend, and another stretch
_CLEAR = 3.0  # standard errors
_PULL = 1e-6  # towards the scene's mean, which an island with no entry gets
_NEIGHBOURS = ((0, 1), (1, 0), (1, 1), (1, -1))
_LEAST_LINK = 0.02  # of the strongest, for the two axes, so that the grid stays connected
_FAR_BEHIND = 1.3  # times the best error: another bend does not make up for that
_FEWEST_SCENES = 4  # for a mean field of the other scenes


def plane_of(ensemble: Ensemble) -> tuple[int, int] | None:
    """The two ordered modes that span a scene, if a Markov field suits the data."""
    shape = ensemble.obs.shape
    modes = [k for k in ensemble.ordered if k != ensemble.time and shape[k] >= _SHORTEST_SIDE]
    if len(modes) < 2 or not any(
        len(holes.along) > 1 or holes.kind == "blocks" for holes in ensemble.found_holes
    ):
        return None
    first, second = modes[-2:]  # times come first, and channels are too few to count
    gaps = float(np.mean(ensemble.domain)) * ensemble.cells - len(ensemble.train)
    in_scene = gaps * shape[first] * shape[second] / ensemble.cells
    return (first, second) if gaps <= _MOST_GAPS and in_scene <= _MOST_IN_SCENE else None


def _pairs(array: np.ndarray, down: int, right: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cell of the last two axes, and its neighbour."""
    rows, columns = array.shape[-2:]
    left, end = max(-right, 0), columns - max(right, 0)
    return array[..., : rows - down, left:end], array[..., down:, left + right : end + right]


def link_weights(scenes: np.ndarray, stretch: int) -> np.ndarray:
    """Weights of the four directions: the slopes' inverse covariance, to the power `stretch`."""
    across, down, falling, rising = (
        known_mean(np.subtract(*_pairs(scenes, *step)) ** 2, None).item() for step in _NEIGHBOURS
    )
    if not (stretch and min(across, down, falling, rising) > 0):
        return np.array([1.0, 1.0, 0.0, 0.0])
    tilt = (rising - falling) / 4
    (level, tilt), (_, upright) = np.linalg.matrix_power([[down, tilt], [tilt, across]], stretch)
    tilt = np.clip(tilt, -min(level, upright), min(level, upright))
    weights = np.array([level - abs(tilt), upright - abs(tilt), max(tilt, 0), max(-tilt, 0)])
    weights[:2] = weights[:2].clip(_LEAST_LINK * weights.max())
    return 2 * weights / weights.sum()


def _precision(domain: np.ndarray, weights: np.ndarray, bend: float) -> Any:
    from scipy import sparse

    numbers = np.where(domain, np.arange(domain.size).reshape(domain.shape), -1)
    links = sparse.csr_array((domain.size, domain.size))
    for weight, step in zip(weights, _NEIGHBOURS, strict=True):
        one, other = (side.ravel() for side in _pairs(numbers, *step))
        both = (one >= 0) & (other >= 0) & (weight > 0)
        links = links + sparse.csr_array(
            (np.full(both.sum(), weight), (one[both], other[both])), links.shape
        )
    links = links + links.T
    laplacian = sparse.diags_array(links.sum(axis=1)) - links
    return (
        laplacian + bend * laplacian @ laplacian + _PULL * sparse.eye_array(domain.size)
    ).tocsr()


def fill_scenes(
    scenes: np.ndarray, domain: np.ndarray, bend: float, stretch: int, anomalies: bool
) -> np.ndarray:
    """Fill each of `scenes` within its `domain`. With `anomalies`, the others lend their mean."""
    from scipy.ndimage import distance_transform_edt
    from scipy.sparse.linalg import splu

    weights = link_weights(scenes, stretch)
    precision, result = _precision(domain, weights, bend), np.empty(scenes.shape)
    diagonal = precision.diagonal()
    solvers: dict[bytes, Any] = {}

    def filled(scene: np.ndarray) -> np.ndarray:
        level, gaps = known_mean(scene, None).item(), (np.isnan(scene) & domain).ravel()
        values = np.nan_to_num(scene - level).ravel()
        if gaps.any():
            if (key := gaps.tobytes()) not in solvers:
                solvers.clear()  # only the last is kept: channels share their gaps
                system, options = precision[gaps][:, gaps].tocsc(), {"SymmetricMode": True}
                solvers[key] = splu(system, "MMD_AT_PLUS_A", 0.0, options=options)
            values[gaps] = solvers[key].solve(-(precision @ values)[gaps])
        return level + (values - precision @ values / diagonal).reshape(scene.shape)

    trend = np.zeros((len(scenes), 1, 1))
    if anomalies:
        trend = _mean_of_others(scenes, filled)
    for number, scene in enumerate(scenes):
        result[number] = trend[number] + filled(scene - trend[number])
    if not domain.all():  # land takes the value of the nearest shore
        rows, columns = distance_transform_edt(~domain, return_distances=False, return_indices=True)
        result = result[:, rows, columns]
    return result


def _mean_of_others(scenes: np.ndarray, filled: Any) -> np.ndarray:
    """For each scene, the share of the others' mean pattern that its own slopes follow."""
    from scipy.ndimage import gaussian_filter

    known = ~np.isnan(scenes)
    whole = np.array([np.where(seen, s, filled(s)) for s, seen in zip(scenes, known, strict=True)])
    whole -= known_mean(scenes, (1, 2))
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


def markov_members(ensemble: Ensemble, plane: tuple[int, int]) -> Work:
    """Add the field whose bend and stretch do best, and that of anomalies if there are scenes."""
    sides = tuple(ensemble.obs.shape[mode] for mode in plane)
    inside = np.broadcast_to(ensemble.domain, ensemble.obs.shape) | ~np.isnan(
        ensemble.grid(ensemble.obs)
    )
    domain = np.moveaxis(inside, plane, (-2, -1)).reshape(-1, *sides).any(axis=0)

    def fill(grid: np.ndarray, **options: Any) -> np.ndarray:
        moved = np.moveaxis(grid, plane, (-2, -1))
        scenes = fill_scenes(moved.reshape(-1, *sides), domain, **options)
        return np.moveaxis(scenes.reshape(moved.shape), (-2, -1), plane)

    def tried(bend: float, stretch: int, anomalies: bool = False) -> Member:
        kind = Kind.MARKOV_ANOMALIES if anomalies else Kind.MARKOV
        filler = partial(fill, bend=bend, stretch=stretch, anomalies=anomalies)
        return dense_member(ensemble, kind, filler, f"bend {bend:g}, stretch {stretch}")

    # Few clouds can be held out, so a bend must win clearly to replace a more moderate one.
    bend, stretch = _FIRST_BEND, 1
    ensemble.add(best := tried(bend, stretch))
    for factor, other in _CHANGES:
        yield
        if best.error > _FAR_BEHIND * ensemble.best.error or ensemble.out_of_time():
            return
        if (other is not None and stretch != 1) or (factor > 1 and bend < _FIRST_BEND):
            continue  # the opposite change has won
        setting = bend * factor, stretch if other is None else other
        if ensemble.clearly_beats(member := tried(*setting), best, _CLEAR * (other is None)):
            ensemble.add(best := member)
            bend, stretch = setting
    gaps = np.moveaxis(np.isnan(ensemble.grid(ensemble.obs)), plane, (-2, -1)).reshape(-1, *sides)
    if len(gaps) >= _FEWEST_SCENES and np.any(gaps != gaps[0]):
        ensemble.add(tried(bend, stretch, anomalies=True))
        yield
