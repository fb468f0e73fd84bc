"""The seasonal mean: each series' usual value at that hour, weekday or time of year.

Tried for every period that `cycles` nominates. Those that lower the held-out error are kept, and
later members use them. A strong trend hides a period, so such series are tried again without it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..cycles import Season, nominate_cycles
from ..ensemble import Ensemble
from ..grids import known_mean, known_spread, slices_as_rows
from ..kinds import Kind
from ..work import Work
from .dense import add_dense
from .interpolation import straight_lines

_SMOOTHING = (0.01, 0.05)  # of a period: deviations of a window, beside none and one phase
_REWEIGHTINGS, _USUAL = 2, 0.5  # a holiday weighs less: 1 / (its misfit + this share of the usual)
_PRIOR_TURNS = 0.25  # pseudo-turns that shrink a phase seen only in odd times
_GAIN = 0.99  # a period must cut the held-out error to this share, and by more than chance
_MEAN_GAIN = 0.9  # or the seasonal mean alone to this share, which matters deep in a gap
_TRENDING = 0.5  # of the variance within series, which straight lines must explain
_MEMORIES = (0.3, 1.0, 4.0)  # of the shortest period: how quickly a level and a size drift
_DRIFT_PRIOR = 0.03  # of a memory: pseudo-entries that bring both back to the usual in a long gap


def seasonal_part(series: np.ndarray, seasons: Sequence[Season], fair: bool = False) -> np.ndarray:
    """The sum of the seasons' profiles, for a matrix with a row for each time.

    If `fair`, each entry is left out of its own value.
    """
    from scipy.ndimage import gaussian_filter1d, uniform_filter1d
    from scipy.sparse import csr_array

    known, times = ~np.isnan(series), np.arange(len(series))
    centred = np.where(known, series - known_mean(series, 0), 0.0)
    scale, trust = known_spread(series, 0), np.ones((len(series), 1))
    for again in range(_REWEIGHTINGS, -1, -1):
        weights, total, own = known * trust, np.zeros(series.shape), np.zeros(series.shape)
        for season in seasons:
            phase, width = season.cycle.phase, season.smoothing
            gather = csr_array((np.ones(len(phase)), (phase, times)))
            sums, counts = gather @ (weights * (centred - total)), gather @ weights
            if width:
                area = np.sqrt(2 * np.pi) * width  # the window's centre then weighs 1
                sums, counts = (
                    area * gaussian_filter1d(a, width, 0, mode="wrap") for a in (sums, counts)
                )
            counts += _PRIOR_TURNS
            total += (sums / counts)[phase]
            if fair and not again:
                own += (1 - own) * weights / counts[phase]
        if again:
            misfit = np.sum(known * ((centred - total) / scale) ** 2, axis=1)
            window = min(seasons[0].cycle.phases, len(series))
            misfit = uniform_filter1d(misfit, window) / (
                uniform_filter1d(known.sum(1) * 1.0, window) + 1e-9
            )
            trust = 1 / (misfit.clip(0) + _USUAL * np.mean(misfit) + 1e-12)[:, None]
            trust = (trust / np.median(trust)).clip(max=1.0)
    return total - own / (1 - own) * (centred - total)


def drift(residuals: np.ndarray, profile: np.ndarray, memory: float) -> np.ndarray:
    """``a + b · profile`` at each time, fitted to the `residuals` at the other times near it.

    Their weights fall as ``exp(−distance / memory)``, as in Holt and Winters's forecasts.
    """
    from scipy.linalg import solve_banded

    known, shape = ~np.isnan(residuals), profile / known_spread(profile, 0)
    decay = np.broadcast_to([[1.0], [-np.exp(-1 / memory)]], (2, len(known)))

    def nearby(values: np.ndarray | float) -> np.ndarray:
        own = np.where(known, values, 0.0)
        before, after = (solve_banded((1, 0), decay, own[::step])[::step] for step in (1, -1))
        return before + after - 2 * own

    count, power = (nearby(values) + _DRIFT_PRIOR * memory for values in (1.0, shape**2))
    mixed, total, along = nearby(shape), nearby(residuals), nearby(residuals * shape)
    level, size = power * total - mixed * along, count * along - mixed * total
    return (level + size * shape) / (count * power - mixed**2)


def _trend(series: np.ndarray) -> np.ndarray:
    """Each column's least-squares line, less its mean."""
    times = np.arange(len(series))[:, None]
    times = times - known_mean(times + 0 * series, 0)
    squares = known_mean(times**2 + 0 * series, 0)
    return times * known_mean(times * series, 0) / np.where(squares > 0, squares, 1.0)


def seasonal_members(ensemble: Ensemble, time: int) -> Work:
    """Test the periods. Add the seasonal mean, and that with its residuals interpolated."""
    grid = np.moveaxis(ensemble.grid(ensemble.train), time, 0)
    series = grid.reshape(len(grid), -1)
    yield from _test_periods(ensemble, time, series, trending=False)
    centred = series - known_mean(series, 0)
    if np.nansum((centred - _trend(series)) ** 2) < (1 - _TRENDING) * np.nansum(centred**2):
        yield from _test_periods(ensemble, time, series, trending=True)


def _test_periods(ensemble: Ensemble, time: int, series: np.ndarray, trending: bool) -> Work:
    def regular(series: np.ndarray, seasons: Sequence[Season], fair: bool = False) -> np.ndarray:
        line = _trend(series) if trending else np.zeros(series.shape)
        return line + seasonal_part(series - line, seasons, fair) if seasons else line

    def means(series: np.ndarray, seasons: Sequence[Season]) -> np.ndarray:
        part = regular(series, seasons, fair=True)
        return part + known_mean(series - part, 0)

    def bridged(series: np.ndarray, seasons: Sequence[Season]) -> np.ndarray:
        part = regular(series, seasons, fair=True)
        return part + np.nan_to_num(straight_lines(series - part, 0))

    def drifting(series: np.ndarray, memory: float) -> np.ndarray:
        usual = means(series, kept)
        return usual + drift(series - usual, usual - known_mean(usual, 0), memory)

    def errors(seasons: Sequence[Season]) -> np.ndarray:
        part = regular(series, seasons)
        rest = series - part
        fills = part + known_mean(rest, 0), part + np.nan_to_num(straight_lines(rest, 0))
        return np.array([ensemble.size_of(fill[at] - ensemble.held.values) for fill in fills])

    held, shape = ensemble.held.indices, ensemble.obs.shape
    others = np.delete(held, time, axis=1)
    at = held[:, time], np.ravel_multi_index(tuple(others.T), shape[:time] + shape[time + 1 :])
    level = series - regular(series, ())
    whole = np.where(np.isnan(level), np.nan_to_num(straight_lines(level, 0)), level)
    kept: list[Season] = []
    least = errors(kept)
    for cycle in nominate_cycles(ensemble.obs._axes, time, whole):
        widths = sorted({0.0, 1.0, *(max(share * cycle.phases, 1.0) for share in _SMOOTHING)})
        trials = [(errors([*kept, Season(cycle, w)]), Season(cycle, w)) for w in widths]
        found, season = min(trials, key=lambda trial: float(trial[0][0]))
        gains = found.min() < least.min() * min(_GAIN, 1 - len(held) ** -0.5)
        if gains or found[0] < _MEAN_GAIN * least[0]:
            kept, least = [*kept, season], found
        yield
    if kept:
        ensemble.seasons = ensemble.seasons or tuple(kept)
        names = ", ".join(season.cycle.name for season in kept) + ", on a trend" * trending
        for kind, fill in ((Kind.SEASONAL_MEAN, means), (Kind.SEASONAL_INTERPOLATION, bridged)):
            add_dense(ensemble, kind, slices_as_rows(partial(fill, seasons=kept), time), names)
        least_error = math.inf
        for memory in _MEMORIES:
            yield
            moving = slices_as_rows(partial(drifting, memory=memory * kept[0].cycle.phases), time)
            error = add_dense(ensemble, Kind.DRIFTING_SEASON, moving, names).error
            if not error < least_error or ensemble.out_of_time():
                return
            least_error = error
