"""`max_gap`: leave the long runs of gaps empty, from their first cell to their last.

A *run* is a stretch of consecutive gaps along time, in one series. Its length is its number of
steps, or the time that they cover: three missing hourly readings are a run of three hours.
"""

from __future__ import annotations

import re
from datetime import timedelta

import numpy as np

from ..data.indices import is_integer
from ..data.land import time_modes
from ..data.memory import require_dense
from ..data.observations import Observations, canonical, known_cells, within
from ..data.ordering import find_ordered, time_mode

_SECONDS = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1),
    **dict.fromkeys(("min", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
    **dict.fromkeys(("w", "week", "weeks"), 7 * 86400),
}
_DURATION = re.compile(r"(\d+\.?\d*)?\s*([a-z]+)")
_DAY = 86400.0  # seconds
_SLACK = 1e-6  # of a limit, so that rounding leaves no run of exactly that length empty


def checked_max_gap(max_gap: object) -> int | str:
    """Read the user's `max_gap` as a number of steps, or as a duration in text."""
    if isinstance(max_gap, np.timedelta64):
        max_gap = timedelta(seconds=float(max_gap / np.timedelta64(1, "s")))
    if isinstance(max_gap, timedelta):
        max_gap = f"{max_gap.total_seconds():f}s"
    if isinstance(max_gap, str) and max_gap.strip().isdecimal():
        max_gap = int(max_gap)
    if isinstance(max_gap, float) and max_gap.is_integer():
        max_gap = int(max_gap)
    if is_integer(max_gap) and int(max_gap) >= 1:  # type: ignore[call-overload]
        return int(max_gap)  # type: ignore[call-overload]
    if isinstance(max_gap, str) and _days(max_gap) > 0:
        return max_gap
    raise ValueError(
        'max_gap takes a number of steps from 1, or a duration such as "30min", "6h" or "2d"; '
        f"got {max_gap!r}."
    )


def _days(duration: str) -> float:
    """The days in a duration such as "6h", or 0 if the text is none."""
    found = _DURATION.fullmatch(duration.strip().lower())
    return float(found[1] or 1) * _SECONDS.get(found[2], 0) / _DAY if found else 0.0


def run_mode(obs: Observations) -> int:
    """The mode along which runs lie: time by its labels or name, or the rows, or by the values."""
    if named := time_modes(obs._axes):
        return max(named, key=lambda mode: obs.shape[mode])
    long_modes = [mode for mode, size in enumerate(obs.shape) if size > 1]
    if len(long_modes) == 1:
        return long_modes[0]
    found = time_mode(obs._axes, find_ordered(canonical(obs)))
    if found is None and len(obs.shape) > 2:
        raise ValueError(
            "max_gap needs to know which mode is time, and no label says so. Name it, as in "
            'Observations(..., mode_names=["time", "station", "variable"]).'
        )
    return found or 0


def in_long_runs(known: np.ndarray, obs: Observations, mode: int) -> np.ndarray:
    """Mark the gaps that lie in runs longer than the `max_gap` that the entries carry.

    Parameters
    ----------
    known : ndarray of bool
        The observed cells of the tensor, or of its row modes alone.
    obs : Observations
    mode : int
        From `run_mode`.

    Returns
    -------
    ndarray of bool, in the shape of `known`
    """
    times, limit = _times_and_limit(obs, mode)
    order = np.argsort(times, kind="stable")
    times, known = times[order], np.moveaxis(known, mode, -1)[..., order]
    step = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
    # A run at either end is measured as if an entry lay one step beyond it.
    first, last = times[0] - step, times[-1] + step
    before = np.maximum.accumulate(np.where(known, times, first), axis=-1)
    after = np.minimum.accumulate(np.where(known, times, last)[..., ::-1], axis=-1)[..., ::-1]
    is_long = ~known & (after - before - step > limit * (1 + _SLACK))
    return np.moveaxis(is_long[..., np.argsort(order)], -1, mode)


def _times_and_limit(obs: Observations, mode: int) -> tuple[np.ndarray, float]:
    """The time of each slice and the longest run to fill, both in steps or both in days."""
    axes = obs._axes
    max_gap, labels, days = axes.knowledge.max_gap, axes.typed(mode), axes.coordinates(mode)
    is_dated = labels is not None and days is not None and labels.dtype.kind in "mM"
    if isinstance(max_gap, str):
        if not is_dated or days is None:
            raise ValueError(
                f"max_gap={max_gap!r} is a duration, and the labels of {axes.title(mode)} are no "
                "times. Give a number of steps."
            )
        return days, _days(max_gap)
    assert max_gap is not None
    if is_dated and days is not None:
        return np.argsort(np.argsort(days)).astype(np.float64), max_gap
    return np.arange(float(obs.shape[mode])), max_gap


def without_long_gaps(obs: Observations, mode: int) -> Observations:
    """Take the long runs along `mode` out of the entries' mask `where`."""
    require_dense(obs.shape, 4, "Measuring the runs of gaps", "Leave max_gap out.")
    wanted = ~in_long_runs(known_cells(obs), obs, mode)
    if wanted.all():
        return obs
    where = obs._axes.where
    return within(obs, wanted if where is None else wanted & where)
