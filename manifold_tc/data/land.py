"""Finding cells that are empty at every time, as land is in a field of sea temperatures."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from .axes import Axes
from .memory import require_dense
from .observations import Observations
from .ordering import dated_modes

_TIME_NAMES = ("time", "t", "date", "day", "month", "year")
_OTHER_GAPS = 0.01  # of the other cells; with fewer, the mode may be the bands of a picture
_CHANNELS = 4  # a mode this short that is not called a time may be a picture's colours
_WELL_SEEN = 3  # entries in an average cell that has any; with fewer, chance leaves cells empty
_CELLS_PER_ENTRY = 10  # a sparser grid of cells is not worth marking
_RUN = 2**18  # entries that are marked at one time


def time_modes(axes: Axes) -> tuple[int, ...]:
    """The modes whose labels are times, or whose names say so."""
    dated = dated_modes(axes)
    return tuple(
        mode
        for mode, size in enumerate(axes.shape)
        if size > 1 and (mode in dated or (axes.name(mode) or "").lower() in _TIME_NAMES)
    )


def seen_cells(obs: Observations, times: Collection[int]) -> np.ndarray:
    """A mask, which broadcasts over the modes `times`, of the cells that have any entry."""
    shape = tuple(1 if mode in times else size for mode, size in enumerate(obs.shape))
    require_dense(shape, 1 / 8, "Marking the cells", "Fill the listed gaps instead.")
    seen = np.zeros(shape, bool)
    for start in range(0, len(obs), _RUN):
        columns = obs.indices[start : start + _RUN].T
        seen[tuple(0 if mode in times else column for mode, column in enumerate(columns))] = True
    return seen


def find_land(obs: Observations) -> np.ndarray | None:
    """A mask, which broadcasts over time, of the patches of a field that are never observed.

    Where no label says which mode is time, the other gaps must vary along it. Observations that
    already say where their gaps are have no land.
    """
    if obs.axes.where is not None or sum(size > 1 for size in obs.shape) < 3:
        return None
    times = time_modes(obs.axes)
    unnamed = [(mode,) for mode, size in enumerate(obs.shape) if size > _CHANNELS]
    for spanned in [times] if times else unnamed:
        length = math.prod(obs.shape[mode] for mode in spanned)
        if math.prod(obs.shape) > _CELLS_PER_ENTRY * length * len(obs):
            continue
        seen = seen_cells(obs, spanned)
        per_cell = len(obs) / np.count_nonzero(seen)
        varied = per_cell < (1 - _OTHER_GAPS) * length
        well_seen = per_cell >= min(_WELL_SEEN, (1 + length) / 2)
        if (times or varied) and well_seen and _has_patches(seen):
            return ~seen
    return None


def _has_patches(seen: np.ndarray) -> bool:
    """Whether unseen cells have each other for neighbours along two modes, beyond chance."""
    for mode in range(seen.ndim):  # slices that are wholly empty are another matter
        others = tuple(other for other in range(seen.ndim) if other != mode)
        seen = seen.compress(seen.any(axis=others), axis=mode)
    density, patchy = 1 - float(seen.mean()), 0
    for mode in (mode for mode, size in enumerate(seen.shape) if size > _CHANNELS):
        rows = np.moveaxis(~seen, mode, 0)
        patchy += np.sum(rows[1:] & rows[:-1]) > (1 + density) / 2 * np.sum(rows[1:])
    return bool(patchy > 1)
