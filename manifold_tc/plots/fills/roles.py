"""What the modes stand for, as far as a picture needs to know."""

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
_DATE, _TIME_OF_DAY = 3, 4  # their places above
_NORTH = ("lat", "latitude", "y", "northing", "rlat")
_EAST = ("lon", "long", "lng", "longitude", "x", "easting", "rlon")
_VARIABLES = ("column", "variable")
_YEARS = range(1800, 2101)
_MAP_SIDE, _MAP_ASPECT = 8, 20  # a smaller or longer grid without names is a set of series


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
    """Names and dates decide, and where they say nothing, the values."""
    axes, shape = fills.axes, fills.obs.shape
    if axes.pixel_type is not None:
        return Roles((), (0, 1), None, ())
    names = {k: (axes.name(k) or "").lower() for k, size in enumerate(shape) if size > 1}
    variables = next((mode for mode, name in names.items() if name in _VARIABLES), None)
    if variables is None:
        variables = getattr(fills.fit.result.report, "unit_mode", None)
    scales = {mode: _time_scale(axes, mode, name) for mode, name in names.items()}
    by_scale = {scale: mode for mode, scale in scales.items() if scale is not None}
    time = tuple(by_scale[scale] for scale in sorted(by_scale))
    ordered = fills.fit.method.option_values.get("ordered")
    ordered = tuple(
        mode
        for mode in (find_ordered(fills.obs) if ordered is None else ordered)
        if mode in names and mode != variables and not has_words(axes, mode)
    )
    plane = tuple(
        mode
        for known in (_NORTH, _EAST)
        for mode in [mode for mode, name in names.items() if name in known][:1]
    )
    if len(plane) < 2:
        plane = tuple(mode for mode in ordered if mode not in time and shape[mode] >= _MAP_SIDE)
        plane = plane[-2:] if len(plane) > 1 else ()
        sides = [shape[mode] for mode in plane]
        if plane and max(sides) > _MAP_ASPECT * min(sides):
            plane = ()
    return Roles(time, plane, None if variables in (*time, *plane) else variables, ordered)


def _time_scale(axes: Axes, mode: int, name: str) -> int | None:
    typed = axes.typed(mode)
    if typed is not None and typed.dtype.kind in "mM":
        return _DATE if typed.dtype.kind == "M" else _TIME_OF_DAY
    if name in _VARIABLES and typed is not None and np.isin(typed, _YEARS).all():
        return 0  # a table with a column for each year
    return next((scale for scale, known in enumerate(_TIMES) if name in known), None)


def coordinates(axes: Axes, modes: tuple[int, ...]) -> np.ndarray | None:
    """The dates or numbers along some modes laid end to end, if they only rise or only fall."""
    first, *finer = (axes.typed(mode) for mode in modes)
    if first is None or len(finer) > 1:
        return None
    if finer:
        if (offsets := finer[0]) is None or first.dtype.kind != "M":
            return None
        if offsets.dtype.kind in "iuf" and (axes.name(modes[1]) or "").lower() == "hour":
            offsets = (3600.0 * offsets).astype("m8[s]")
        if offsets.dtype.kind != "m":
            return None
        first = np.add.outer(first, offsets).ravel()
    if first.dtype.kind == "M":  # matplotlib knows no other years
        years = first.astype("M8[Y]").astype(np.int64) + 1970
        if not ((years > 1) & (years < 9999)).all():
            return None
        first = first.astype("M8[us]")
    elif first.dtype.kind in "iuf":
        first = first.astype(float)
    else:
        return None
    steady = (first[1:] >= first[:-1]).all() or (first[1:] <= first[:-1]).all()
    return first if steady and np.isfinite(first).all() else None
