"""Slice levels: the means of positive data, along a mode where they differ severalfold.

A busy station varies by more than a quiet one, and by a like share of its own level. Dividing by
the levels evens that out, so that one covariance or one noise variance serves all the slices.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...data.entries import slice_counts
from ...data.observations import Observations
from ...units.standard import is_smooth
from ..protocol import Task
from ..shown import Shown

# A zero may come back from standard units this far below 0.
_ROUNDING = 1e-9
# Levels are used if they differ by this factor between these two quantiles of the slices.
_LEAST_RATIO = 3.0
_QUANTILES = (0.05, 0.95)
# The slices, and the entries in a typical one, that it takes to trust their means.
_FEWEST_SLICES = 3
_FEWEST_ENTRIES = 20


@dataclass(frozen=True, eq=False)
class Levels:
    """The level of each slice of `mode`, as a multiple of the `mean` of all the entries.

    Both are measured from `zero`, the standard value of a 0 in the data. `ratios` is empty if the
    mode is the growing one, whose slices get their levels from their own entries.
    """

    mode: int
    zero: float
    mean: float
    ratios: np.ndarray

    def of(self, shown: Shown) -> np.ndarray:
        """Return the levels of the slices that are shown, as an array that broadcasts."""
        ratios = self.ratios
        if not len(ratios):
            ratios = _slice_ratios(shown.entries, self.mode, self.zero, self.mean)
        return ratios.reshape([-1 if mode == self.mode else 1 for mode in range(len(shown.shape))])


def _slice_ratios(entries: Observations, mode: int, zero: float, mean: float) -> np.ndarray:
    """Return each slice's mean over the common one, with one more entry at the common level."""
    ratios = (entries.values - zero).clip(0) / mean
    sums = np.bincount(entries.indices[:, mode], ratios, entries.shape[mode])
    counts = np.bincount(entries.indices[:, mode], minlength=entries.shape[mode])
    return (sums + 1) / (counts + 1)


def find_levels(task: Task, power: float = 1.0, along_ordered: bool = True) -> Levels | None:
    """Find the mode along which the levels differ most, if they do so widely and abruptly.

    Parameters
    ----------
    task : Task
    power : float
        The power to which a warp has raised the values, and so the ratios of their levels.
    along_ordered : bool
        Whether the mode may be an ordered one. It must not where time is folded: a day that has
        only its night left would get a tiny level.

    Returns
    -------
    Levels or None
        None too if a value is negative, or if variables have units of their own.
    """
    units, entries = task.units, task.entries
    if units.zero.size > 1 or units.kind == "binary" or units.logged is not None:
        return None
    zero = float(units.zero.item())
    mean = float(entries.values.mean()) - zero
    if entries.values.min() < zero - _ROUNDING or mean <= 0:
        return None
    found = None
    widest = power * math.log(_LEAST_RATIO)
    for mode, size in enumerate(task.shape):
        if mode in task.roles.ordered and not along_ordered:
            continue
        if size < _FEWEST_SLICES or np.median(slice_counts(entries, mode)) < _FEWEST_ENTRIES:
            continue
        ratios = _slice_ratios(entries, mode, zero, mean)
        logs = np.log(ratios)
        width = float(np.ptp(np.quantile(logs, _QUANTILES)))
        if width > widest and not is_smooth(logs):  # smooth levels are better modelled as a trend
            widest = width
            found = Levels(mode, zero, mean, np.zeros(0) if mode == task.roles.growing else ratios)
    return found
