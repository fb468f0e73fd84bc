"""Limits that the entries keep without exception, and that a fill should keep too.

A meter's total never falls, so a gap in it lies between the readings on either side. Sunshine is
zero at midnight on every day, so it is zero on a day that was lost. A rule is adopted only if so
many entries keep it that chance is no explanation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...data.grids import as_series, from_series, nearest_known
from ..protocol import Task
from ..shown import Season, Shown

# The changes that a series must make, all one way. A trend that turns back in one step of five
# passes about once in 800 series.
_FEWEST_CHANGES = 30
# The entries that a phase must have, all at the series' least value.
_FEWEST_TURNS = 5
# The chance, at most, that they all rest there by luck in any of the series' phases.
_LUCK = 0.01
# Equal values may differ by this much in standard units.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Limits:
    """Rules that bound each gap of the series along time, given the entries around it.

    Attributes
    ----------
    directions : ndarray of shape (series,)
        1 for a series that never falls, −1 for one that never rises, and else 0.
    season : Season or None
    resting : ndarray of bool, shape (phases, series), or None
        The phases of that season at which a series always has its least value.
    least : ndarray of shape (series,)
    """

    directions: np.ndarray
    season: Season | None
    resting: np.ndarray | None
    least: np.ndarray

    def bounds(self, shown: Shown) -> tuple[np.ndarray, np.ndarray]:
        """Bound the cells. A series whose shown entries break its rule is not bound by it.

        Parameters
        ----------
        shown : Shown

        Returns
        -------
        lower, upper : ndarray
            Each cell's least and greatest standard value, which may be infinite.
        """
        time = shown.roles.growing
        series = as_series(shown.grid, time)
        lower, upper = np.full(series.shape, -np.inf), np.full(series.shape, np.inf)
        if self.directions.any():
            before, after = _neighbours(series)
            broken = np.any(self.directions * (series - before) < -_ROUNDING, axis=0)
            for direction, low, high in ((1, before, after), (-1, after, before)):
                bound = (self.directions == direction) & ~broken
                lower = np.where(bound & ~np.isnan(low), low, lower)
                upper = np.where(bound & ~np.isnan(high), high, upper)
        if self.season is not None and self.resting is not None:
            resting = self.resting[self.season.turn_and_phase(shown)[1]]
            resting &= ~np.any(resting & (np.abs(series - self.least) > _ROUNDING), axis=0)
            lower, upper = (np.where(resting, self.least, end) for end in (lower, upper))
        return from_series(lower, time, shown.shape), from_series(upper, time, shown.shape)


def _neighbours(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the entries before and after each cell of (times, series), or NaN if there is none."""
    padded = np.vstack([series, np.full((1, series.shape[1]), np.nan)])  # at −1, and at the end
    before, after = nearest_known(~np.isnan(series.T))
    return np.take_along_axis(padded, before.T, 0), np.take_along_axis(padded, after.T, 0)


def _directions(series: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """Find the series that move only one way.

    Short series of one of the `variables`, such as the totals of many countries, count together if
    none of them turns back.
    """
    changes = series - _neighbours(series)[0]
    rises, falls = np.sum(changes > _ROUNDING, axis=0), np.sum(changes < -_ROUNDING, axis=0)
    directions = np.zeros(series.shape[1], np.int8)
    for direction, along, against in ((1, rises, falls), (-1, falls, rises)):
        alone = (along >= _FEWEST_CHANGES) & (against == 0)
        together = np.bincount(variables, along) >= _FEWEST_CHANGES
        together &= np.bincount(variables, against) == 0
        directions[alone | together[variables]] = direction
    return directions


def _resting(series: np.ndarray, least: np.ndarray, phase: np.ndarray, phases: int) -> np.ndarray:
    """Mark the (phases, series) at which every entry has the `least` value, beyond chance."""
    width = series.shape[1]
    bins = (phase[:, None] * width + np.arange(width)).ravel()
    counts, at_rest = (
        np.bincount(bins, mask.ravel(), phases * width).reshape(phases, width)
        for mask in (~np.isnan(series), series <= least + _ROUNDING)
    )
    always = (at_rest == counts) & (counts >= _FEWEST_TURNS)
    # How often a series rests at the other phases says how easily this happens by luck, as a dry
    # hour does in a record of rain.
    rate = (np.sum(at_rest * ~always, axis=0) + 1) / (np.sum(counts * ~always, axis=0) + 2)
    return always & (phases * rate**counts < _LUCK) & ~always.all(axis=0)


def find_limits(task: Task) -> Limits | None:
    """Find the limits that all the entries keep.

    Parameters
    ----------
    task : Task
        With no hold-out, and dense.

    Returns
    -------
    Limits or None
        None if there are none, or if no mode is time.
    """
    time, mode = task.roles.time, task.units.mode
    if time is None or mode == time:
        return None
    series = as_series(task.shown.grid, time)
    others = task.shape[:time] + task.shape[time + 1 :]
    variables = np.zeros(series.shape[1], np.int64)
    if mode is not None:
        variables = np.unravel_index(np.arange(series.shape[1]), others)[mode - (mode > time)]
    directions = _directions(series, variables)

    least = np.min(series, axis=0, where=~np.isnan(series), initial=np.inf)
    least = np.where(np.isfinite(least), least, 0.0)
    season, resting = None, None
    for candidate in task.seasons:
        found = _resting(series, least, candidate.turn_and_phase(task.shown)[1], candidate.phases)
        if found.mean() > (0 if resting is None else resting.mean()):
            season, resting = candidate, found
    if season is None and not directions.any():
        return None
    return Limits(directions, season, resting, least)
