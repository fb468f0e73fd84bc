"""Real coordinates: sorting modes by their labels, and where each slice lies on a line."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.axes import Axes
from ..data.observations import Observations, trusted
from ..data.ordering import dated_modes, find_ordered
from ..tensors.blend import moved

Positions = tuple[np.ndarray | None, ...]

_EVEN = 0.15  # steps within this share of their median are even, as months are
_LEAST_STEP = 1e-3  # of the median step: keeps repeated times apart


def sort_modes(
    obs: Observations, ordered: tuple[int, ...] | None
) -> tuple[Observations, Positions]:
    """The entries with unsorted modes sorted, and where each slice went; `()` if none moved.

    Numbers may be mere ids, so they sort a mode only if that reveals an order.
    """
    positions: list[np.ndarray | None] = [None] * len(obs.shape)
    dated = dated_modes(obs._axes)
    for mode in range(len(obs.shape)) if ordered is None else ordered:
        line = obs._axes.coordinates(mode)
        if line is None or not np.isfinite(line).all():
            continue
        if np.all(np.diff(line) >= 0) or (mode not in dated and np.all(np.diff(line) <= 0)):
            continue
        trial = [*positions]
        trial[mode] = np.argsort(np.argsort(line, kind="stable"))
        if mode in dated or (
            mode not in find_ordered(obs) and mode in find_ordered(_moved(obs, tuple(trial)))
        ):
            positions = trial
    if all(along is None for along in positions):
        return obs, ()
    return _moved(obs, tuple(positions)), tuple(positions)


def _moved(obs: Observations, positions: Positions) -> Observations:
    labels, where = list(obs._axes.labels), obs._axes.where
    for mode, along in enumerate(positions):
        if along is not None and (own := labels[mode]) is not None:
            labels[mode] = own[np.argsort(along)]
            if where is not None and where.shape[mode] > 1:
                where = where.take(np.argsort(along), mode)
    indices = moved(obs.indices, positions)
    rows = np.lexsort(indices.T[::-1])
    weights = None if obs.weights is None else obs.weights[rows]
    axes = replace(obs._axes, labels=tuple(labels), where=where)
    return trusted(indices[rows], obs.values[rows], weights, axes)


def uneven_places(axes: Axes, mode: int) -> np.ndarray | None:
    """A mode's coordinates in median steps, rising from 0, if they are monotone and uneven."""
    line = axes.coordinates(mode)
    if line is None or len(line) < 3 or not np.isfinite(line).all():
        return None
    steps = np.diff(line) * np.sign(line[-1] - line[0])
    if steps.min() < 0 or not steps.any():
        return None
    steps = steps / np.median(steps[steps > 0])
    if np.abs(steps - 1).max() <= _EVEN:
        return None
    return np.append(0.0, np.cumsum(steps.clip(_LEAST_STEP)))
