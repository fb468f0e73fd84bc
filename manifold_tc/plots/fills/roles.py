"""What the modes stand for, as far as a picture needs to know.

A wrong guess here changes only the form of a figure, never a fill, so usual names are trusted.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...data.axes import Axes
from ...data.ordering import find_ordered
from .._labels import has_words
from .view import Fills

# Names of times, coarsest first. Several such modes are laid end to end, as one time.
_TIMES = (
    ("year", "yr"),
    ("quarter", "month"),
    ("week",),
    ("date", "day", "datetime", "timestamp"),
    ("hour", "time"),
    ("minute",),
)
# A time's scale is its place in that list.
_YEAR = 0
_DATE = 3
_TIME_OF_DAY = 4
_NORTH = ("lat", "latitude", "y", "northing", "rlat")
_EAST = ("lon", "long", "lng", "longitude", "x", "easting", "rlon")
_VARIABLES = ("column", "variable")
_YEARS = range(1800, 2101)
# A grid without names is a set of series if a side is shorter, or the ratio of its sides greater.
_MAP_SIDE = 8
_MAP_ASPECT = 20


@dataclass(frozen=True)
class Roles:
    """The modes of a `time`, of a `plane` (down, across), and of `variables` with their own units.

    `ordered` holds those where neighbours are alike, whatever their names.
    """

    time: tuple[int, ...]
    plane: tuple[int, ...]
    variables: int | None
    ordered: tuple[int, ...]


def find_roles(fills: Fills) -> Roles:
    """Give the modes their roles, by their names and dates or, failing those, by the values."""
    axes, shape = fills.axes, fills.obs.shape
    if axes.pixel_type is not None:
        return Roles((), (0, 1), None, ())
    names = {k: (axes.name(k) or "").lower() for k, size in enumerate(shape) if size > 1}
    variables = next((mode for mode, name in names.items() if name in _VARIABLES), None)
    if variables is None:
        variables = getattr(fills.fit._result.report, "unit_mode", None)
    scales = {mode: _time_scale(axes, mode, name) for mode, name in names.items()}
    by_scale = {scale: mode for mode, scale in scales.items() if scale is not None}
    time = tuple(by_scale[scale] for scale in sorted(by_scale))
    ordered = fills.fit.method._option_values.get("ordered")
    ordered = tuple(
        mode
        for mode in (find_ordered(fills.obs) if ordered is None else ordered)
        if mode in names and mode != variables and not has_words(axes, mode)
    )
    plane = _named_plane(names) or _ordered_plane(shape, [k for k in ordered if k not in time])
    if variables in (*time, *plane):
        variables = None
    return Roles(time, plane, variables, ordered)


def _named_plane(names: dict[int, str]) -> tuple[int, ...]:
    """Find the modes that are named like north and east, if there are both."""
    north = [mode for mode, name in names.items() if name in _NORTH]
    east = [mode for mode, name in names.items() if name in _EAST]
    return (north[0], east[0]) if north and east else ()


def _ordered_plane(shape: tuple[int, ...], ordered: list[int]) -> tuple[int, ...]:
    """Take the last two long `ordered` modes for a map, if their grid is shaped like one."""
    plane = [mode for mode in ordered if shape[mode] >= _MAP_SIDE][-2:]
    sides = [shape[mode] for mode in plane]
    if len(plane) < 2 or max(sides) > _MAP_ASPECT * min(sides):
        return ()
    return tuple(plane)


def _time_scale(axes: Axes, mode: int, name: str) -> int | None:
    """Place a mode among the `_TIMES`, by its labels or its `name`. None means it is no time."""
    typed = axes.typed(mode)
    if typed is not None and typed.dtype.kind in "mM":
        return _DATE if typed.dtype.kind == "M" else _TIME_OF_DAY
    if name in _VARIABLES and typed is not None and np.isin(typed, _YEARS).all():
        return _YEAR  # a table with a column for each year
    return next((scale for scale, known in enumerate(_TIMES) if name in known), None)


def coordinates(axes: Axes, modes: tuple[int, ...]) -> np.ndarray | None:
    """Give the dates or numbers at which to draw some `modes`, laid end to end.

    That is one mode, or dates with times of day. The result is None for other labels, and unless
    they only rise or only fall.
    """
    first, *finer = (axes.typed(mode) for mode in modes)
    if first is None or len(finer) > 1:
        return None
    if finer:
        offsets = finer[0]
        if offsets is None or first.dtype.kind != "M":
            return None
        if offsets.dtype.kind in "iuf" and (axes.name(modes[1]) or "").lower() == "hour":
            offsets = (3600.0 * offsets).astype("m8[s]")
        if offsets.dtype.kind != "m":
            return None
        first = np.add.outer(first, offsets).ravel()
    if first.dtype.kind == "M":
        years = first.astype("M8[Y]").astype(np.int64) + 1970
        if not ((years > 1) & (years < 9999)).all():  # matplotlib knows no others
            return None
        first = first.astype("M8[us]")
    elif first.dtype.kind in "iuf":
        first = first.astype(float)
    else:
        return None
    steady = (first[1:] >= first[:-1]).all() or (first[1:] <= first[:-1]).all()
    return first if steady and np.isfinite(first).all() else None
