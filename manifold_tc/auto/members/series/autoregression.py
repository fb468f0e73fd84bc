"""Vector autoregression: each series from the past and future of itself and of the others.

It follows a storm from one station to the next, which a separable covariance cannot. Tried where
one mode is time. Its settings are changed one at a time, and held-out entries keep or undo each.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..coordinates import uneven_places
from ..dynamics import Autoregression, Settings
from ..ensemble import Ensemble, Member
from ..grids import Filler, known_mean, known_spread, slices_as_rows
from ..kinds import Kind
from ..warps import Warp, nominate_roots
from ..work import Work
from .dense import dense_member
from .interpolation import straight_lines
from .seasonal import seasonal_part

_FEWEST_TIMES, _MOST_VARIABLES, _LEAST_OBSERVED = 10, 512, 0.2
_MOST_CELLS, _SEARCHED_CELLS = 20_000_000, 2_000_000  # beyond the second, the first setting stands
_TIMES_PER_LAG = 4  # a longer lag leaves too few turns to learn from
_RIDGE_STEP, _VOLATILITY = 30.0, 0.7
_MOST_SLOTS = 4  # for each time, on an even lattice that has room for the absent ones
_CLEAR = 1.5  # standard errors by which a change must win
_FAR_BEHIND = 2.0  # times the best error: no setting makes up for that


@dataclass(frozen=True)
class _Variant:
    settings: Settings
    adjusted: bool = False  # whether the seasonal mean is taken out first
    warp: Warp | None = None
    lattice: bool = False

    @property
    def name(self) -> str:
        parts = [f"lags to {max(self.settings.lags)}", "seasons removed" * self.adjusted]
        parts += [self.warp.name if self.warp else "", "at its coordinates" * self.lattice]
        return ", ".join(filter(None, [*parts, "volatility" * bool(self.settings.volatility)]))


def suits_autoregression(ensemble: Ensemble, time: int) -> bool:
    """Whether the series are long and full enough to learn from."""
    full = len(ensemble.obs) >= _LEAST_OBSERVED * ensemble.cells
    return full and ensemble.obs.shape[time] >= _FEWEST_TIMES and ensemble.cells <= _MOST_CELLS


def _variables(ensemble: Ensemble, time: int) -> int | None:
    """The mode whose slices predict each other. Those of the other modes share coefficients."""
    shape, mode = ensemble.obs.shape, ensemble.units.mode
    if mode is None or mode == time:
        mode = max((k for k in range(len(shape)) if k != time), key=lambda k: (shape[k] > 1, k))
    return mode if shape[mode] <= min(_MOST_VARIABLES, ensemble.cells / shape[mode]) else None


def _slots(ensemble: Ensemble, time: int) -> np.ndarray | None:
    """Each uneven time's place on an even lattice, if one is not much longer."""
    if (places := uneven_places(ensemble.obs._axes, time)) is None:
        return None
    slots = np.append(0, np.cumsum(np.rint(np.diff(places)).clip(1))).astype(np.int64)
    return slots if len(slots) <= slots[-1] < _MOST_SLOTS * len(slots) else None


def _filler(ensemble: Ensemble, time: int, variant: _Variant, rough: bool) -> Filler:
    mode = _variables(ensemble, time)
    slots = _slots(ensemble, time) if variant.lattice else None

    def dynamic(grid: np.ndarray) -> np.ndarray:
        moved = np.moveaxis(grid[..., None], (time, -1 if mode is None else mode), (-2, -1))
        series = moved.reshape(-1, *moved.shape[-2:])
        if slots is not None:
            spaced = np.full((len(series), slots[-1] + 1, series.shape[2]), np.nan)
            spaced[:, slots] = series
            series = spaced
        empty = np.isnan(series).all(axis=1, keepdims=True)
        centre = np.where(empty, known_mean(series, (0, 1)), known_mean(series, 1))
        scale = known_spread(series - centre, (0, 1))
        series = (series - centre) / scale
        guess = np.nan_to_num(straight_lines(series, 1))
        model = Autoregression(series, guess, variant.settings, ensemble.control.seed)
        with np.errstate(over="ignore", invalid="ignore"):  # a model that diverges just loses
            filled = (centre + scale * model.predictions(rough))[
                :, slice(None) if slots is None else slots
            ]
        return np.moveaxis(
            filled.reshape(moved.shape), (-2, -1), (time, -1 if mode is None else mode)
        )[..., 0]

    def adjusted(grid: np.ndarray) -> np.ndarray:
        part = slices_as_rows(lambda s: seasonal_part(s, ensemble.seasons, fair=True), time)(grid)
        return part + dynamic(grid - part)

    fill = adjusted if variant.adjusted else dynamic
    return fill if variant.warp is None else variant.warp.around(fill)


def _changes(ensemble: Ensemble, time: int, best: list[_Variant]) -> Iterator[_Variant]:
    """Variants that each differ in one way from the best so far, which is kept in `best`."""

    def settled(**changes: object) -> _Variant:
        return replace(best[0], settings=replace(best[0].settings, **changes))  # type: ignore[arg-type]

    longest = ensemble.obs.shape[time] / _TIMES_PER_LAG
    periods = [s.cycle.phases for s in ensemble.seasons if s.cycle.phases < longest]
    if periods:
        lags = {period + step for period in periods for step in (-1, 0, 1)}
        yield settled(lags=tuple(sorted(lags.union(best[0].settings.lags))))
    if _slots(ensemble, time) is not None:
        yield replace(best[0], lattice=True)
    if (warp := nominate_roots(ensemble.grid(ensemble.obs), ensemble.units)) is not None:
        yield replace(best[0], warp=warp)
    yield settled(volatility=_VOLATILITY)
    if _variables(ensemble, time) is not None:
        ridge = best[0].settings.ridge
        yield settled(ridge=ridge * _RIDGE_STEP)
        if best[0].settings.ridge > ridge:
            yield settled(ridge=ridge * _RIDGE_STEP**2)


def autoregression_members(ensemble: Ensemble, time: int) -> Work:
    """Add the best variant, and one that keeps the seasons in, unless they dominate."""

    def tried(variant: _Variant) -> Member | None:
        kind = Kind.SEASONAL_AUTOREGRESSION if variant.adjusted else Kind.AUTOREGRESSION
        with suppress(np.linalg.LinAlgError):
            rough, careful = (_filler(ensemble, time, variant, flag) for flag in (True, False))
            member = dense_member(ensemble, kind, rough, variant.name, careful)
            member.quick = ensemble.is_small
            return member
        return None

    first = _Variant(Settings(), adjusted=bool(ensemble.seasons))
    found = ensemble.settings.get(Kind.AUTOREGRESSION)
    best = [first if found is None else replace(found, adjusted=first.adjusted)]
    if (leader := tried(best[0])) is None:
        return
    ensemble.keep(leader)
    yield
    if ensemble.cells > _SEARCHED_CELLS:
        return
    for count, variant in enumerate(_changes(ensemble, time, best) if found is None else ()):
        if ensemble.out_of_time() or (count > 2 and _is_behind(leader, ensemble.best)):
            return
        if (member := tried(variant)) is not None:
            telling = member.error < leader.error and not _is_behind(member, ensemble.best)
            if telling and variant.warp is not best[0].warp:
                ensemble.roots = variant.warp
            if ensemble.clearly_beats(member, leader, _CLEAR):
                best[0], leader = variant, member
                ensemble.keep(member)
        yield
    ensemble.settings[Kind.AUTOREGRESSION] = best[0]
    lines, seasonal = map(ensemble.find, (Kind.INTERPOLATION, Kind.SEASONAL_INTERPOLATION))
    if seasonal is None or (lines is not None and _is_behind(lines, seasonal)):
        return
    if not ensemble.out_of_time() and (member := tried(replace(best[0], adjusted=False))):
        ensemble.keep(member)
        yield


def _is_behind(member: Member, rival: Member) -> bool:
    return member.error > _FAR_BEHIND * rival.error
