"""The periods of a series: nominated by its dates or its autocorrelation, and chosen on a hold-out.

A period divides time into *turns*, such as days, and each turn into *phases*, such as hours. It is
kept if each series' usual value at a phase, its *profile*, helps to predict the held-out entries.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...data.grids import as_series, from_series, known_mean, straight_lines
from ...tensors.factored import DenseTensor
from ..protocol import Task
from ..shown import Season, Shown, turn_and_slot
from .profiles import fit_profiles, has_strong_trend
from .warps import choose_warp, warped_task

_CALENDAR = {"day": 1.0, "week": 7.0, "year": 365.2425}  # in days
# With fewer phases, a period is a zigzag.
_FEWEST_PHASES = 3
# With fewer turns, a profile is only a smoothed copy of the series.
_FEWEST_TURNS = 1.9
# Without dates, a period must also show as a peak of the autocorrelation, which takes more.
_FEWEST_CORRELATED_TURNS = 3
# Lags up to this are searched on their own first, so that slow swings cannot hide their peaks.
_SHORT_LAGS = 2100
# How far a peak of the autocorrelation must rise above the troughs on both sides.
_LEAST_PEAK = 0.05
# A multiple of a period is a period too if its autocorrelation is so much higher.
_BETTER_MULTIPLE = 0.02
# Of the multiples that gain at least this share of the most, the first is taken.
_NEAR_BEST_MULTIPLE = 0.8
# A peak may miss its period by one part in so many.
_NEARBY = 20
# A period that fits up to so many times into a day, week or year is only a part of its shape.
_MOST_HARMONICS = 3
# So many series are enough to show a period.
_MOST_SERIES = 64
# The deviations of the windows that may smooth a profile, as shares of the period.
_SMOOTHING = (0.01, 0.05)
# A period must cut the held-out error to this share, and by more than chance.
_GAIN = 0.99
# Or else it must cut that of the profile alone to this share, which matters deep in a gap.
_PROFILE_GAIN = 0.9


def find_seasons(task: Task) -> tuple[Season, ...]:
    """Find the periods along time that lower the held-out error.

    Parameters
    ----------
    task : Task
        With a hold-out.

    Returns
    -------
    tuple of Season
        Shortest first. There are none without a time mode, or if the cells cannot be held dense.
    """
    time = task.roles.time
    if time is None or task.holdout is None or not task.is_dense:
        return ()
    seasons = _tested_seasons(task, trend=False)
    # A period can hide behind a trend, or behind swings that grow with the level.
    if not seasons and has_strong_trend(as_series(task.shown.grid, time)):
        seasons = _tested_seasons(task, trend=True)
    if not seasons and (warp := choose_warp(task, "logarithms")) is not None:
        seasons = _tested_seasons(warped_task(task, warp), trend=False)
    return seasons


def _tested_seasons(task: Task, trend: bool) -> tuple[Season, ...]:
    """Add the nominated periods one by one, each with its best smoothing, while they gain."""
    held, shown = task.held, task.shown
    series = as_series(shown.grid, shown.roles.growing)

    def regular_part(seasons: Sequence[Season]) -> np.ndarray:
        return fit_profiles(series, shown, seasons, trend)[0].values(shown)

    def error_of(fill: np.ndarray) -> float:
        return held.score(DenseTensor(from_series(fill, shown.roles.growing, task.shape)))

    def errors(part: np.ndarray) -> tuple[float, float]:
        """Score the regular part alone, and at its best: alone or with lines through the rest."""
        alone = error_of(part)
        return alone, min(alone, error_of(part + np.nan_to_num(straight_lines(series - part, 0))))

    kept: list[Season] = []
    part = regular_part(kept)
    least_alone, least = errors(part)
    rest = series - part
    whole = np.where(np.isnan(rest), np.nan_to_num(straight_lines(rest, 0)), rest)
    gain = min(_GAIN, 1 - len(held.values) ** -0.5)
    for nominee in nominate_seasons(shown, whole):
        widths = sorted({0.0, 1.0, *(max(share * nominee.phases, 1.0) for share in _SMOOTHING)})
        variants = [replace(nominee, smoothing=width) for width in widths]
        trials = [(season, errors(regular_part([*kept, season]))) for season in variants]
        season, (alone, best) = min(trials, key=lambda trial: math.prod(trial[1]))
        if best < gain * least or alone < min(gain, _PROFILE_GAIN) * least_alone:
            kept.append(season)
            least_alone, least = alone, best
        if task.clock.expired():
            break
    return tuple(kept)


def nominate_seasons(shown: Shown, series: np.ndarray) -> list[Season]:
    """List the periods worth a test, shortest first.

    Parameters
    ----------
    shown : Shown
        For its dates.
    series : ndarray of shape (times, series)
        With no gaps.

    Returns
    -------
    list of Season
    """
    dated = shown.days is not None and np.isfinite(shown.days).all()
    calendar = _calendar_seasons(shown.days) if dated and shown.days is not None else []
    counted = []
    for lag in _correlated_lags(series[:, :: 1 + series.shape[1] // _MOST_SERIES]):
        if not any(_repeats(lag, season.phases) for season in calendar):
            counted.append(Season(f"{lag} steps", float(lag), False, lag))
    return sorted(calendar + counted, key=lambda season: season.phases)


def _repeats(lag: int, phases: int) -> bool:
    """Whether a lag is a multiple of a period, or a harmonic that its profile holds already."""
    ratio = max(lag / phases, phases / lag)
    whole = abs(ratio - round(ratio)) <= 1 / _NEARBY
    return whole and (lag >= phases or round(ratio) <= _MOST_HARMONICS)


def _calendar_seasons(days: np.ndarray) -> list[Season]:
    """Nominate the day, week and year, where the times are fine and long enough for them."""
    steps = np.diff(days)
    if not np.any(steps > 0):
        return []
    step = float(np.median(steps[steps > 0]))
    seasons = []
    for name, period in _CALENDAR.items():
        slots = round(period / step)
        if slots < _FEWEST_PHASES or np.ptp(days) < _FEWEST_TURNS * period:
            continue
        # One more slot makes room for a leap day, or a 53rd week.
        if not _separates(days, period, slots) and _separates(days, period, slots + 1):
            slots += 1
        used = np.unique(turn_and_slot(days, period, slots)[1])
        seasons.append(Season(name, period, True, slots, used if len(used) < slots else None))
    return seasons


def _separates(days: np.ndarray, period: float, slots: int) -> bool:
    """Whether no two times share a turn and a slot."""
    return bool(np.all(np.diff(np.rint(days / period * slots)) > 0))


def _correlated_lags(series: np.ndarray) -> list[int]:
    """Find periods as peaks of the autocorrelation: among the short lags, and then among all."""
    size = len(series)
    standard = (series - known_mean(series, 0)) / (series.std(axis=0) + 1e-12)
    power = np.mean(np.abs(np.fft.rfft(standard, 2 * size, axis=0)) ** 2, axis=1)
    products = np.fft.irfft(power)[:size]
    curve = products / (size - np.arange(size))
    longest = size // _FEWEST_CORRELATED_TURNS + 2
    lags = _period_and_multiple(products, curve[: min(longest, _SHORT_LAGS)])
    if longest > _SHORT_LAGS:
        for lag in _period_and_multiple(products, curve[:longest]):
            # A series that only drifts slowly has chance peaks of about this height.
            if lag >= _SHORT_LAGS and curve[lag] > np.sqrt(lag / size):
                lags.append(lag)
    return lags


def _period_and_multiple(products: np.ndarray, curve: np.ndarray) -> list[int]:
    """Find the first of the highest peaks of an autocorrelation, and a multiple that is higher.

    `products` are the sums of lagged products at all lags, and `curve` their means at the first.
    """
    peaks = _peaks(curve)
    heights = np.array([curve[p] - max(curve[:p].min(), curve[p : 2 * p].min()) for p in peaks])
    if not peaks or heights.max() < _LEAST_PEAK:
        return []
    first = peaks[int(np.argmax(heights > heights.max() / 2))]
    # A period that is off by a step drifts from turn to turn, which the later peaks show.
    near = np.arange(first - first // _NEARBY, first + first // _NEARBY + 1)
    turns = np.arange(1, (len(products) - 1) // near[-1] + 1)
    first = int(near[np.argmax(products[np.outer(near, turns)].sum(axis=1))])
    first = min(first, len(curve) - 1)

    multiples = np.arange(first, len(curve), first)
    mean_before = np.cumsum(curve[multiples])[:-1] / np.arange(1, len(multiples))
    gains = np.append(0.0, curve[multiples[1:]] - mean_before)
    if gains.max() <= _BETTER_MULTIPLE:
        return [first]
    return [first, int(multiples[np.argmax(gains > _NEAR_BEST_MULTIPLE * gains.max())])]


def _peaks(curve: np.ndarray) -> list[int]:
    """List the lags at which the curve is highest within a quarter of the lag on either side."""
    is_peak = np.zeros(len(curve), bool)
    is_peak[1:-1] = (curve[1:-1] > curve[:-2]) & (curve[1:-1] >= curve[2:])
    peaks = []
    # Such a lag is the highest in any stretch that is a quarter as long as its start.
    start = _FEWEST_PHASES
    while start < len(curve):
        stop = start + max(start // 4, 1)
        lag = start + int(np.argmax(curve[start:stop]))
        if is_peak[lag] and curve[lag] == curve[lag - lag // 4 : lag + lag // 4 + 1].max():
            peaks.append(lag)
        start = stop
    return peaks
