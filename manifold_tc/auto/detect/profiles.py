"""Seasonal profiles: each series' usual value at an hour, a weekday or a time of year.

The *regular part* of a series is

    level + slope · time + Σ_season profile[phase of the time in that season].

Each profile is a weighted mean of what the shorter periods leave over, smoothed along the phases.
Times that fit badly, such as holidays, weigh less in a second and a third pass.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...data.grids import known_mean, known_spread, moving_sums
from ..shown import Season, Shown

_REWEIGHTINGS = 2
# A time weighs 1 / (its misfit + this share of the mean misfit).
_USUAL_MISFIT = 0.5
# Pseudo-turns that shrink a phase which was seen only at odd times.
_PRIOR_TURNS = 0.25
# A trend is strong if straight lines explain this share of the variance within the series.
_STRONG_TREND = 0.5
# A smoothing window ends at so many deviations.
_WINDOW_REACH = 4


@dataclass(frozen=True, eq=False)
class Profiles:
    """The regular part of some series.

    Attributes
    ----------
    seasons : tuple of Season
    tables : tuple of ndarray
        For each season, the profiles, of shape (phases, series).
    level, slope : ndarray of shape (1, series)
        The value at position 0, and its change in one step.
    """

    seasons: tuple[Season, ...]
    tables: tuple[np.ndarray, ...]
    level: np.ndarray
    slope: np.ndarray

    def values(self, shown: Shown) -> np.ndarray:
        """Give the regular part at the times that are shown, with shape (times, series)."""
        result = self.level + self.slope * shown.positions[:, None]
        for season, table in zip(self.seasons, self.tables, strict=True):
            result += table[season.turn_and_phase(shown)[1]]
        return result


def fit_profiles(
    series: np.ndarray, shown: Shown, seasons: Sequence[Season], trend: bool = False
) -> tuple[Profiles, np.ndarray]:
    """Fit the regular part of some series.

    Parameters
    ----------
    series : ndarray of shape (times, series)
        With NaN in the gaps.
    shown : Shown
        For the times.
    seasons : sequence of Season
    trend : bool
        Whether each series has a slope.

    Returns
    -------
    profiles : Profiles
    left_out : ndarray of shape (times, series)
        The regular part, with each entry left out of the profile at its own cell.
    """
    known = ~np.isnan(series)
    positions = shown.positions[:, None]
    slope = _slopes(series) if trend else np.zeros((1, series.shape[1]))
    level = known_mean(series - slope * positions, 0)
    line = level + slope * positions
    if not seasons:
        return Profiles((), (), level, slope), line

    centred = np.where(known, series - line, 0.0)
    phases = [season.turn_and_phase(shown)[1] for season in seasons]
    scale = known_spread(series - line, 0)
    weights = known.astype(float)
    tables, counts, total = _weighted_profiles(centred, weights, seasons, phases)
    for _ in range(_REWEIGHTINGS):
        weights = known * _time_weights((centred - total) / scale, known, seasons[0].phases)
        tables, counts, total = _weighted_profiles(centred, weights, seasons, phases)

    leverage = np.zeros(series.shape)  # the share of an entry in its own fitted value
    for count, phase in zip(counts, phases, strict=True):
        leverage += (1 - leverage) * weights / count[phase]
    offset = known_mean(series - line - total, 0)
    left_out = line + offset + total - leverage / (1 - leverage) * (centred - total)
    stored = tuple(table.astype(np.float32) for table in tables)
    return Profiles(tuple(seasons), stored, level + offset, slope), left_out


def _weighted_profiles(
    centred: np.ndarray,
    weights: np.ndarray,
    seasons: Sequence[Season],
    phases: Sequence[np.ndarray],
) -> tuple[list[np.ndarray], list[np.ndarray], np.ndarray]:
    """Give each season's profiles and the weight behind them, and the sum of all at each time."""
    tables, counts = [], []
    total = np.zeros(centred.shape)
    width = centred.shape[1]
    for season, phase in zip(seasons, phases, strict=True):
        bins = (phase[:, None] * width + np.arange(width)).ravel()
        sums, count = (
            np.bincount(bins, values.ravel(), season.phases * width).reshape(-1, width)
            for values in (weights * (centred - total), weights)
        )
        counts.append(_smoothed(count, season.smoothing).clip(0) + _PRIOR_TURNS)
        tables.append(_smoothed(sums, season.smoothing) / counts[-1])
        total += tables[-1][phase]
    return tables, counts, total


def _smoothed(table: np.ndarray, deviation: float) -> np.ndarray:
    """Sum the rows in a Gaussian window that wraps around, and whose centre weighs 1."""
    if not deviation:
        return table
    reach = round(_WINDOW_REACH * deviation)
    offsets = np.arange(-reach, reach + 1)
    window = np.bincount(
        offsets % len(table), np.exp(-0.5 * (offsets / deviation) ** 2), len(table)
    )
    spectrum = np.fft.rfft(table, axis=0) * np.fft.rfft(window)[:, None]
    return np.fft.irfft(spectrum, len(table), axis=0)


def _time_weights(residuals: np.ndarray, known: np.ndarray, window: int) -> np.ndarray:
    """Weigh each time, from 0 to 1, by how well all series fit in a window around it."""
    squares = moving_sums(np.sum(known * residuals**2, axis=1), window // 2)
    misfit = squares.clip(0) / moving_sums(known.sum(axis=1), window // 2).clip(1)
    weights = 1 / (misfit + _USUAL_MISFIT * misfit.mean() + 1e-12)
    return (weights / np.median(weights)).clip(max=1.0)[:, None]


def _slopes(series: np.ndarray) -> np.ndarray:
    """Give the slope of each column's least-squares line, with shape (1, series)."""
    times = np.where(np.isnan(series), np.nan, np.arange(len(series))[:, None])
    times -= known_mean(times, 0)
    squares = known_mean(times**2, 0)
    return known_mean(times * series, 0) / np.where(squares > 0, squares, 1.0)


def has_strong_trend(series: np.ndarray) -> bool:
    """Tell whether straight lines explain most of the variance within some series.

    Parameters
    ----------
    series : ndarray of shape (times, series)
        With NaN in the gaps.

    Returns
    -------
    bool
    """
    rest = series - _slopes(series) * np.arange(len(series))[:, None]
    left, whole = (np.nansum((part - known_mean(part, 0)) ** 2) for part in (rest, series))
    return bool(left < (1 - _STRONG_TREND) * whole)
