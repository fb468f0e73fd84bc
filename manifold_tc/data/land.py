"""Finding cells that are empty at every time, as land is in a field of sea temperatures.

Such cells are no gaps, and filling them would invent data. They are found so that the user can be
warned, or can leave them empty with ``where="seen"``. Here a cell is a position in all the modes
but time, and it is seen if it has an entry at any time. Unseen cells are land if they lie in
patches, and the others are seen so often that chance would not leave them empty.
"""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from .axes import Axes
from .entries import KNOWN_CELLS
from .memory import require_dense
from .observations import Observations
from .ordering import dated_modes

_TIME_NAMES = ("time", "t", "date", "day", "month", "year")
# An unnamed mode is taken for time only if the seen cells have this share of gaps along it. With
# fewer, it may be the bands of a picture.
_OTHER_GAPS = 0.01
# A mode this short that is not called a time may be a picture's colours.
_CHANNELS = 4
# The entries that a seen cell must have on average. With fewer, chance leaves cells empty.
_WELL_SEEN = 3
# A grid with more cells for each entry is not worth marking.
_CELLS_PER_ENTRY = 10
# Entries that are marked at one time, which bounds the temporary arrays.
_BATCH = 2**18


def time_modes(axes: Axes) -> tuple[int, ...]:
    """Find the modes whose labels are times, or whose names say so.

    Parameters
    ----------
    axes : Axes

    Returns
    -------
    tuple of int
        In rising order. Modes of size 1 are left out.
    """
    dated = dated_modes(axes)
    return tuple(
        mode
        for mode, size in enumerate(axes.shape)
        if size > 1 and (mode in dated or (axes.name(mode) or "").lower() in _TIME_NAMES)
    )


def seen_cells(obs: Observations, times: Collection[int]) -> np.ndarray:
    """Mark the cells that have an entry at any time.

    Parameters
    ----------
    obs : Observations
    times : collection of int
        The modes that are time.

    Returns
    -------
    ndarray of bool
        In the tensor's shape, but of size 1 along `times`.
    """
    if KNOWN_CELLS in obs._cache:
        return obs._cache[KNOWN_CELLS].any(axis=tuple(times), keepdims=True)
    shape = tuple(1 if mode in times else size for mode, size in enumerate(obs.shape))
    require_dense(shape, 1 / 8, "Marking the cells", "Fill the listed gaps instead.")  # a byte each
    seen = np.zeros(shape, bool)
    for start in range(0, len(obs), _BATCH):
        columns = obs.indices[start : start + _BATCH].T
        seen[tuple(0 if mode in times else column for mode, column in enumerate(columns))] = True
    return seen


def find_land(obs: Observations) -> np.ndarray | None:
    """Find the patches of a field that are never observed.

    Where no name or label says which mode is time, each mode is tried in turn.

    Parameters
    ----------
    obs : Observations
        If its mask ``axes.where`` already says where the gaps are, it has no land.

    Returns
    -------
    ndarray of bool, or None
        True on land, in the tensor's shape but of size 1 along time. None if there is no land.
    """
    is_field = sum(size > 1 for size in obs.shape) >= 3  # time, and two modes of space
    if obs._axes.where is not None or not is_field:
        return None
    named_times = time_modes(obs._axes)
    if named_times:
        candidates = [named_times]
    else:
        candidates = [(mode,) for mode, size in enumerate(obs.shape) if size > _CHANNELS]
    for times in candidates:
        steps = math.prod(obs.shape[mode] for mode in times)
        if math.prod(obs.shape) > _CELLS_PER_ENTRY * steps * len(obs):
            continue
        seen = seen_cells(obs, times)
        entries_per_cell = len(obs) / np.count_nonzero(seen)
        has_other_gaps = entries_per_cell < (1 - _OTHER_GAPS) * steps
        well_seen = entries_per_cell >= min(_WELL_SEEN, (1 + steps) / 2)  # less in a short record
        if (named_times or has_other_gaps) and well_seen and _has_patches(seen):
            return ~seen
    return None


def _has_patches(seen: np.ndarray) -> bool:
    """Whether the unseen cells cluster along at least two modes.

    They cluster along a mode if the rate at which one follows another is more than halfway from
    chance to certainty. Slices that are wholly empty are another matter, and are dropped first.
    """
    for mode in range(seen.ndim):
        others = tuple(other for other in range(seen.ndim) if other != mode)
        seen = seen.compress(seen.any(axis=others), axis=mode)
    chance = 1 - float(seen.mean())
    clustered_modes = 0
    for mode, size in enumerate(seen.shape):
        if size > _CHANNELS:
            unseen = np.moveaxis(~seen, mode, 0)
            if np.sum(unseen[1:] & unseen[:-1]) > (1 + chance) / 2 * np.sum(unseen[1:]):
                clustered_modes += 1
    return clustered_modes >= 2
