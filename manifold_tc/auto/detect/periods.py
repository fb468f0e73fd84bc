"""Periods that a series may have, by its dates or its autocorrelation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.axes import Axes
from ..data.ordering import dated_modes

_CALENDAR = {"day": 1.0, "week": 7.0, "year": 365.2425}  # in days
_FEWEST_PHASES, _MOST_PHASES, _FEWEST_TURNS = 3, 2100, 1.9  # a week of 5 minutes is 2016 phases
_LEAST_PEAK = 0.05  # of the autocorrelation, above the troughs on both sides
_BETTER_MULTIPLE = 0.02  # a multiple of a period is a period too if it correlates so much better
_NEARBY = 20  # a peak may miss its period by one part in so many
_MOST_SERIES = 64  # enough to show a period


@dataclass(frozen=True, eq=False)
class Cycle:
    """A period: each time's `turn`, such as its day, and its `phase` within that turn."""

    name: str
    turn: np.ndarray
    phase: np.ndarray

    @property
    def phases(self) -> int:
        """The number of phases that occur, which is the lag of one turn where no time is absent."""
        return int(self.phase.max()) + 1

    @property
    def folds(self) -> bool:
        """Whether no two times share a turn and a phase."""
        return bool(np.all(np.diff(self.turn * self.phases + self.phase) > 0))


@dataclass(frozen=True, eq=False)
class Season:
    """A period that has won, and the deviation in phases of the window that smooths its profile."""

    cycle: Cycle
    smoothing: float


def nominate_cycles(axes: Axes, mode: int, series: np.ndarray) -> list[Cycle]:
    """Candidates, shortest first, for the times of `mode`. `series` has a row for each time."""
    days = axes.coordinates(mode) if mode in dated_modes(axes) else None
    cycles = [] if days is None or not np.isfinite(days).all() else _from_dates(days)
    for lag in _from_correlations(series[:, :: 1 + series.shape[1] // _MOST_SERIES]):
        if all(
            abs(lag / cycle.phases - round(lag / cycle.phases)) > 0.05
            for cycle in cycles
            if cycle.name in _CALENDAR
        ):
            cycles.append(Cycle(f"{lag} steps", *np.divmod(np.arange(len(series)), lag)))
    return sorted(cycles, key=lambda cycle: cycle.phases)


def _from_dates(days: np.ndarray) -> list[Cycle]:
    steps, cycles = np.diff(days), []
    if not np.any(steps > 0):
        return []
    step = float(np.median(steps[steps > 0]))
    for name, period in _CALENDAR.items():
        count = round(period / step)
        if not _FEWEST_PHASES <= count <= _MOST_PHASES or days[-1] < _FEWEST_TURNS * period:
            continue
        # One more phase makes room for a leap day, or a 53rd week.
        trials = [_cycle(name, days / period, phases) for phases in (count, count + 1)]
        cycles.append(next((cycle for cycle in trials if cycle.folds), trials[0]))
    return cycles


def _cycle(name: str, turns: np.ndarray, phases: int) -> Cycle:
    turn, phase = np.divmod(np.rint(turns * phases).astype(np.int64), phases)
    return Cycle(name, turn, np.unique(phase, return_inverse=True)[1])


def _from_correlations(series: np.ndarray) -> list[int]:
    """The first of the highest peaks of the autocorrelation, and a multiple that is higher."""
    size = len(series)
    series = series - series.mean(axis=0)
    series = series / (series.std(axis=0) + 1e-12)
    power = np.mean(np.abs(np.fft.rfft(series, 2 * size, axis=0)) ** 2, axis=1)
    whole = np.fft.irfft(power)[:size]
    longest = min(size // 3, _MOST_PHASES) + 2
    curve = whole[:longest] / (size - np.arange(longest)).clip(1)
    peaks = 1 + np.flatnonzero((curve[1:-1] > curve[:-2]) & (curve[1:-1] >= curve[2:]))
    peaks = np.array(
        [
            p
            for p in peaks
            if p >= _FEWEST_PHASES and curve[p] == curve[p - p // 4 : p + p // 4 + 1].max()
        ],
        int,
    )
    heights = np.array([curve[p] - max(curve[:p].min(), curve[p : 2 * p].min()) for p in peaks])
    if not len(peaks) or heights.max() < _LEAST_PEAK:
        return []
    first = int(peaks[np.argmax(heights > heights.max() / 2)])
    # A period that is off by a step drifts from turn to turn, which the later peaks show.
    near = np.arange(first - first // _NEARBY, first + first // _NEARBY + 1)
    turns = np.arange(1, (size - 1) // near[-1] + 1)
    first = min(int(near[np.argmax(whole[np.outer(near, turns)].sum(axis=1))]), len(curve) - 1)
    multiples = np.arange(first, len(curve), first)
    earlier = np.cumsum(curve[multiples])[:-1] / np.arange(1, len(multiples))
    gains = np.append(0.0, curve[multiples[1:]] - earlier)
    longer = int(multiples[np.argmax(gains > 0.8 * gains.max())])
    return [first, longer] if gains.max() > _BETTER_MULTIPLE else [first]
