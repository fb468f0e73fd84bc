"""Interpolation along one ordered mode: straight lines, and smoothing splines.

Both use the mode's real coordinates. Straight lines are the plain member that every series has.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ..coordinates import uneven_places
from ..ensemble import Ensemble
from ..grids import known_mean, nearest_known
from ..kinds import Kind
from ..work import Work
from .dense import add_dense

_FIRST_STIFFNESS, _STIFFNESS_STEP, _STIFFNESS_TRIALS = 0.03, 30.0, 4  # in steps³
_SLACK = (0.03, 1e-7)  # weights of the slope beside the curvature: a spline that levels off, or not
_SPLINE_REACH = 1.5  # times the best error; straight lines further behind show no smoothness
_PULL = 1e-9  # towards the fibre's mean, which keeps the system definite


def straight_lines(grid: np.ndarray, mode: int, places: np.ndarray | None = None) -> np.ndarray:
    """Each cell from the known ones on either side of it, itself left out; NaN if there is none."""
    fibres = np.moveaxis(grid, mode, -1)
    size = fibres.shape[-1]
    places = np.arange(size, dtype=float) if places is None else places
    before, after = nearest_known(~np.isnan(fibres))
    before, after = np.where(before < 0, after, before), np.where(after == size, before, after)
    alone = before == size
    before, after = before.clip(0, size - 1), after.clip(0, size - 1)
    left, right = (np.take_along_axis(fibres, side, -1) for side in (before, after))
    span = places[after] - places[before]
    share = (places - places[before]) / np.where(span > 0, span, np.inf)
    return np.moveaxis(np.where(alone, np.nan, left + share * (right - left)), -1, mode)


def spline(
    grid: np.ndarray, mode: int, places: np.ndarray | None, stiffness: float, slack: float
) -> np.ndarray:
    """For each fibre, the minimum of ``Σ (x − y)² + stiffness ∫ (x″² + slack · x′²)``."""
    from scipy.linalg import solveh_banded

    fibres = np.moveaxis(grid, mode, -1)
    known, size, level = ~np.isnan(fibres), fibres.shape[-1], known_mean(fibres, -1)
    steps = np.ones(size - 1) if places is None else np.diff(places)
    bands = np.zeros((3, size))  # the diagonal, and the two below it
    for rows, weights in (
        (np.array([-1 / steps, 1 / steps]), slack * steps),
        (
            np.array([1 / steps[:-1], -1 / steps[:-1] - 1 / steps[1:], 1 / steps[1:]]),
            2 / (steps[:-1] + steps[1:]),
        ),
    ):
        for a, b in zip(*np.triu_indices(len(rows)), strict=True):
            bands[b - a, a : a + len(weights)] += stiffness * weights * rows[a] * rows[b]
    system = np.tile(bands, fibres.size // size)
    system[0] += known.ravel() + _PULL * system[0].clip(1)
    solved = solveh_banded(system, np.where(known, fibres - level, 0.0).ravel(), lower=True)
    smooth = np.where(known.any(-1, keepdims=True), solved.reshape(fibres.shape) + level, np.nan)
    return np.moveaxis(smooth, -1, mode)


def _or_means(ensemble: Ensemble, values: np.ndarray) -> np.ndarray:
    empty = np.isnan(values)
    return np.where(empty, ensemble.baseline.tensor._expand(), values) if empty.any() else values


def interpolation_members(ensemble: Ensemble) -> Work:
    """Add straight lines along the best mode and spacing, and a spline if they do well."""

    def lines(grid: np.ndarray, mode: int, places: np.ndarray | None) -> np.ndarray:
        return _or_means(ensemble, straight_lines(grid, mode, places))

    def curves(grid: np.ndarray, stiffness: float, slack: float) -> np.ndarray:
        return _or_means(ensemble, spline(grid, mode, places, stiffness, slack))

    tried = []
    for mode in ensemble.ordered:
        uneven = uneven_places(ensemble.obs._axes, mode)
        for places in [None] if uneven is None else [uneven, None]:
            setting = f"along {ensemble.obs._axes.title(mode)}"
            setting += "" if places is None else ", at its coordinates"
            fill = partial(lines, mode=mode, places=places)
            error = add_dense(ensemble, Kind.INTERPOLATION, fill, setting).error
            tried.append((error, mode, places, setting))
            yield
    error, mode, places, setting = min(tried, key=lambda trial: trial[0])
    if error > _SPLINE_REACH * ensemble.best.error or ensemble.obs.shape[mode] < 4:
        return
    if len(ensemble.ordered) > 1 and ensemble.time is None:
        return  # a field is better smoothed along all of its modes at once
    for slack in _SLACK:
        least = np.inf
        for trial in range(_STIFFNESS_TRIALS):
            stiffness = _FIRST_STIFFNESS * _STIFFNESS_STEP**trial
            fill = partial(curves, stiffness=stiffness, slack=slack)
            error = add_dense(ensemble, Kind.SPLINE, fill, setting).error
            yield
            if not error < least or ensemble.out_of_time():
                break
            least = error
