"""Which modes are ordered, and sorting them by their labels.

A mode is ordered if neighbours along it are alike. The values can show that, and so can the labels:
dates and coordinates on a map are ordered, however few entries there are to prove it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...data.axes import Axes
from ...data.land import time_modes
from ...data.observations import Observations, trusted
from ...data.ordering import dated_modes, find_ordered
from ...tensors.blend import moved
from ..shown import Shown

#: For each mode, the place to which each of its slices moved, or None if none did.
Positions = tuple[np.ndarray | None, ...]

# The names of modes that are coordinates in space.
_COORDINATE_NAMES = ("lat", "latitude", "lon", "long", "longitude", "northing", "easting")
# Steps within this share of their median are even, as months are.
_EVEN = 0.15
# The least step, as a share of the median one. It keeps repeated times apart.
_LEAST_STEP = 1e-3


def find_order(obs: Observations) -> tuple[int, ...]:
    """Find the ordered modes, for a user who has named none.

    Parameters
    ----------
    obs : Observations
        Sorted, in standard units.

    Returns
    -------
    tuple of int
        In rising order: the modes that have dates, that are named as times or coordinates and
        whose labels run one way, or whose values show an order. The long mode of a single series
        is always ordered, since nothing else could fill its gaps.
    """
    axes = obs._axes
    long_modes = [mode for mode, size in enumerate(obs.shape) if size > 1]
    if len(long_modes) == 1:
        return tuple(long_modes)
    named = [mode for mode in _named_modes(axes) if _runs_one_way(axes.coordinates(mode))]
    return tuple(sorted({*dated_modes(axes), *named, *find_ordered(obs)}))


def _named_modes(axes: Axes) -> list[int]:
    """List the modes that are named as times or as coordinates in space."""
    names = [(axes.name(mode) or "").lower() for mode in range(len(axes.shape))]
    in_space = [mode for mode, name in enumerate(names) if name in _COORDINATE_NAMES]
    return [mode for mode in (*time_modes(axes), *in_space) if axes.shape[mode] > 1]


def _runs_one_way(line: np.ndarray | None) -> bool:
    return line is not None and bool(np.all(np.diff(line) > 0) or np.all(np.diff(line) < 0))


def sort_modes(
    obs: Observations, ordered: tuple[int, ...] | None
) -> tuple[Observations, Positions]:
    """Sort the modes whose labels are dates or numbers out of order.

    Numbers may be mere ids, so they sort a mode only if it is named as a time or a coordinate, or
    if that reveals an order.

    Parameters
    ----------
    obs : Observations
    ordered : tuple of int, or None
        The modes that may be sorted. None stands for all.

    Returns
    -------
    obs : Observations
    positions : tuple
        For each mode, where each slice went, or None. It is empty if no slice moved.
    """
    positions: list[np.ndarray | None] = [None] * len(obs.shape)
    dated, named = dated_modes(obs._axes), _named_modes(obs._axes)
    for mode in range(len(obs.shape)) if ordered is None else ordered:
        line = obs._axes.coordinates(mode)
        if line is None or not np.isfinite(line).all():
            continue
        if np.all(np.diff(line) >= 0) or (mode not in dated and np.all(np.diff(line) <= 0)):
            continue
        trial = [*positions]
        trial[mode] = np.argsort(np.argsort(line, kind="stable"))
        if mode not in dated and mode in find_ordered(obs):
            continue  # longitudes may wrap around, and be in order as they are given
        if mode in named or mode in find_ordered(reordered(obs, tuple(trial))):
            positions = trial
    if all(along is None for along in positions):
        return obs, ()
    return reordered(obs, tuple(positions)), tuple(positions)


def reordered(obs: Observations, positions: Positions) -> Observations:
    """Move the slices, with their labels, their features and their part of the mask of gaps."""
    labels, where = list(obs._axes.labels), obs._axes.where
    for mode, along in enumerate(positions):
        if along is not None and (own := labels[mode]) is not None:
            labels[mode] = own[np.argsort(along)]
            if where is not None and where.shape[mode] > 1:
                where = where.take(np.argsort(along), mode)
    indices = moved(obs.indices, positions)
    rows = np.lexsort(indices.T[::-1])
    weights = None if obs.weights is None else obs.weights[rows]
    features = tuple(
        found
        if (along := positions[found.mode]) is None
        else replace(found, values=found.values[np.argsort(along)])
        for found in obs._axes.knowledge.features
    )
    knowledge = replace(obs._axes.knowledge, features=features)
    axes = replace(obs._axes, labels=tuple(labels), where=where, knowledge=knowledge)
    return trusted(indices[rows], obs.values[rows], weights, axes)


def coordinate_steps(shown: Shown, mode: int) -> np.ndarray | None:
    """Give the distances between a mode's neighbouring slices.

    Parameters
    ----------
    shown : Shown
    mode : int

    Returns
    -------
    ndarray of shape (size − 1,), or None
        In days for dates. None unless the mode has coordinates that never turn back.
    """
    dated = mode == shown.roles.time and shown.days is not None
    line = shown.days if dated else shown.entries._axes.coordinates(mode)
    if line is None or len(line) < 2 or not np.isfinite(line).all():
        return None
    steps = np.diff(line) * np.sign(line[-1] - line[0])
    return steps if steps.min() >= 0 and steps.any() else None


def uneven_step(shown: Shown, mode: int) -> float | None:
    """Give the median distance between a mode's slices, if they are unevenly spaced.

    Parameters
    ----------
    shown : Shown
    mode : int

    Returns
    -------
    float or None
    """
    steps = coordinate_steps(shown, mode)
    if steps is None:
        return None
    median = float(np.median(steps[steps > 0]))
    return median if np.abs(steps / median - 1).max() > _EVEN else None


def places_along(shown: Shown, mode: int, step: float | None) -> np.ndarray:
    """Say where a mode's slices lie on a line.

    Parameters
    ----------
    shown : Shown
    mode : int
    step : float or None
        The unit of the mode's coordinates. With None, or no coordinates, slices are 1 apart.

    Returns
    -------
    ndarray of shape (size,)
        Rising from 0.
    """
    steps = None if step is None else coordinate_steps(shown, mode)
    if step is None or steps is None:
        return np.arange(shown.shape[mode], dtype=float)
    return np.append(0.0, np.cumsum((steps / step).clip(_LEAST_STEP)))
