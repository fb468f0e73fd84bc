"""Finding cells that are empty at every time, as land is in a field of sea temperatures."""

from __future__ import annotations

import math

import numpy as np

from .holes import find_holes
from .observations import Observations
from .ordering import dated_modes

_TIME_NAMES = ("time", "t", "date", "day", "month", "year")
_OTHER_GAPS = 0.01  # of the other cells; with fewer, the mode may be the channels of a picture


def find_land(obs: Observations) -> np.ndarray | None:
    """A mask, which broadcasts over time, of the gaps of a field that are never observed.

    Where no label says which mode is time, they must form patches, and other gaps must vary.
    """
    modes = [mode for mode, size in enumerate(obs.shape) if size > 1]
    named = [mode for mode in modes if (obs.axes.name(mode) or "").lower() in _TIME_NAMES]
    times = [*dated_modes(obs.axes), *named]
    for holes in find_holes(obs) if len(modes) > 2 and obs.axes.where is None else ():
        spanned = [mode for mode in modes if holes.mask.shape[mode] == 1]
        if len(spanned) != 1 or (times and spanned[0] not in times):
            continue
        seen = np.zeros(holes.mask.shape, bool)
        seen[tuple((obs.indices % seen.shape).T)] = True
        cells = float(seen.mean()) * math.prod(obs.shape)
        varied = len(obs) < (1 - _OTHER_GAPS) * cells
        if not seen.all() and (times or (len(holes.along) > 1 and varied)) and _is_field(~seen):
            return ~seen
    return None


def _is_field(mask: np.ndarray) -> bool:
    """Whether the cells of `mask` have each other for neighbours along two modes, beyond chance."""
    density, patchy = float(mask.mean()), 0
    for mode in (mode for mode, size in enumerate(mask.shape) if size > 1):
        rows = np.moveaxis(mask, mode, 0)
        patchy += np.sum(rows[1:] & rows[:-1]) > (1 + density) / 2 * np.sum(rows[1:])
    return bool(patchy > 1)
