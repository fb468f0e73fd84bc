"""Read the arguments `categorical`, `bounds`, `circular`, `features` and `max_gap`.

Each is checked against the data and added to the record that the entries carry, beside what their
container said by itself. A variable is named by its label along the last mode, or by its position
there if that mode has no labels.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, cast

import numpy as np

from ..data.axes import Axes
from ..data.indices import is_integer
from ..data.knowledge import NO_LEVEL, Category, Knowledge
from ..data.memory import require_dense
from ..data.messages import listing
from ..data.observations import Observations, with_knowledge
from ..io.sources import Source, is_a
from ..io.where_frames import rows_of
from .encoding import variable_names
from .features import coordinate_features, given_features
from .long_gaps import checked_max_gap, run_mode, without_long_gaps

_MOST_LEVELS = 1000  # a variable with more distinct numbers is no category
_BOUNDS_FORM = 'bounds takes (lower, upper), or a pair for each variable, as in {"rain": (0, None)}'


@dataclass(frozen=True)
class Stated:
    """The five arguments of `complete`, as the user gave them. None means left out."""

    categorical: Any = None
    bounds: Any = None
    circular: Any = None
    features: Any = None
    max_gap: Any = None

    @property
    def given(self) -> list[str]:
        """The names of those that were given."""
        return [part.name for part in fields(self) if getattr(self, part.name) is not None]

    @property
    def category_names(self) -> tuple[Hashable, ...]:
        """The items of `categorical`, which may be one name."""
        if self.categorical is None:
            return ()
        if isinstance(self.categorical, str) or is_integer(self.categorical):
            return (self.categorical,)
        if isinstance(self.categorical, Mapping) or not isinstance(self.categorical, Iterable):
            raise TypeError('categorical takes a list of names, as in categorical=["race"].')
        return tuple(self.categorical)


def with_stated(source: Source, data: Any, stated: Stated) -> Source:
    """Record on a source's entries what the user stated, and what xarray's coordinates say.

    Parameters
    ----------
    source : Source
    data
        The container that it was read from.
    stated : Stated

    Returns
    -------
    Source
    """
    obs = source.observations
    if not isinstance(obs, Observations):
        if stated.given:
            raise ValueError(f"{stated.given[0]}= needs the entries on one machine. Load them.")
        return source
    for name in set(stated.given) - {"max_gap"}:
        obs._require_real(f"{name}=", "Leave it out.")
    known = _from_container(obs, data)
    if known is obs._axes.knowledge and not stated.given:
        return source

    axes = replace(obs._axes, knowledge=known)
    known = replace(known, categories=_categories(obs, axes, stated.category_names))
    if stated.bounds is not None:
        known = _with_bounds(known, stated.bounds, axes, source, data)
    if stated.circular is not None:
        known = replace(known, periods=_periods(stated.circular, axes))
    if stated.features is not None:
        given = given_features(stated.features, axes)
        modes = {found.mode for found in given}
        others = tuple(found for found in known.features if found.mode not in modes)
        known = replace(known, features=others + given)
    if stated.max_gap is not None:
        known = replace(known, max_gap=checked_max_gap(stated.max_gap))
    _check_together(replace(axes, knowledge=known))
    obs = with_knowledge(obs, known)
    if stated.max_gap is not None:
        obs = without_long_gaps(obs, run_mode(obs))
    return replace(source, observations=obs)


def _from_container(obs: Observations, data: Any) -> Knowledge:
    """The entries' record, with a lone variable's name and with xarray's coordinates."""
    known = obs._axes.knowledge
    name = None
    if is_a(data, "xarray", "DataArray") or is_a(data, "pandas", "Series"):
        name = data.name
    elif is_a(data, "xarray", "Dataset") and set(obs._axes.names) <= set(map(str, data.dims)):
        dims = set(obs._axes.names)
        owners = [key for key, array in data.data_vars.items() if set(map(str, array.dims)) == dims]
        name = owners[0] if len(owners) == 1 else None
    if name is not None and known.variable is None:
        known = replace(known, variable=str(name))
    if is_a(data, "xarray") and (found := coordinate_features(data, obs._axes)):
        known = replace(known, features=found)
    return known


def _column(key: Hashable, axes: Axes, argument: str) -> int | None:
    """The position of a variable along the last mode, or None if it is the whole tensor."""
    names, size = variable_names(axes), axes.shape[-1]
    if str(key) == axes.knowledge.variable:
        return None if size > 1 else 0
    if names.count(str(key)) == 1:
        return names.index(str(key))
    labels = axes.along(len(axes.shape) - 1)
    counts_positions = labels is None or labels.dtype.kind == "U"
    if counts_positions and is_integer(key) and -size <= int(str(key)) < size:
        return int(str(key)) % size
    if axes.knowledge.variable is not None:
        names = [axes.knowledge.variable]
    raise ValueError(
        f"{argument}= names {key!r}, which is no variable of numbers here. The variables are "
        f"{listing(names)}."
    )


# categorical


def _categories(obs: Observations, axes: Axes, names: tuple[Hashable, ...]) -> tuple[Category, ...]:
    """The container's categories, with the named ones to be filled, and the named numbers."""
    categories = {category.name: category for category in axes.knowledge.categories}
    for name in names:
        if str(name) in categories:
            categories[str(name)] = replace(categories[str(name)], fill=True)
            continue
        column = _column(name, axes, "categorical")
        if all(category.position != (column or 0) for category in categories.values()):
            categories[str(name)] = _category_of_numbers(obs, str(name), column)
    return tuple(categories.values())


def _category_of_numbers(obs: Observations, name: str, column: int | None) -> Category:
    """Take the distinct numbers of one column, or of the whole tensor, for levels."""
    if column is None:
        grid, rows, values = obs.shape, obs.indices, obs.values
    else:
        own = obs.indices[:, -1] == column
        grid, rows, values = obs.shape[:-1], obs.indices[own, :-1], obs.values[own]
    levels, found = np.unique(values, return_inverse=True)
    if len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"categorical= names {name}, which has {len(levels):,} different values. Group them "
            f"into {_MOST_LEVELS:,} levels or fewer, or leave it out."
        )
    require_dense(grid, 1, f"The category {name}", "Leave it out of categorical=.")
    codes = np.full(grid, NO_LEVEL, np.int16)
    codes[tuple(rows.T)] = found
    if np.all((levels % 1 == 0) & (np.abs(levels) < 2**53)):  # which a float holds exactly
        levels = levels.astype(np.int64)
    return Category(name, levels, codes, position=column or 0)


# bounds


def _with_bounds(known: Knowledge, bounds: Any, axes: Axes, source: Source, data: Any) -> Knowledge:
    """Add the user's bounds to a record, with what new data need to know of their origin."""
    pairs = bounds.items() if isinstance(bounds, Mapping) else [(None, bounds)]
    unbounded = np.full((1,) * len(axes.shape), np.inf)
    ends = [-unbounded, unbounded]
    for key, pair in pairs:
        if isinstance(pair, str | Mapping) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(f"{_BOUNDS_FORM}; got {pair!r}.")
        column = None if key is None else _column(key, axes, "bounds")
        for side, (end, none) in enumerate(zip(pair, (-np.inf, np.inf), strict=True)):
            if end is None:
                continue
            found = _bound(end, column, axes, source, data)
            if isinstance(end, str):
                holder = cast(int, _column(end, axes, "bounds"))
                bounded = range(axes.shape[-1]) if column is None else [column]
                links = tuple((position, side, holder) for position in bounded)
                known = replace(known, bound_columns=known.bound_columns + links)
            elif found.size > 1:
                known = replace(known, has_bound_arrays=True)
            applies = ~np.isnan(found)
            if column is not None:
                applies = applies & (np.arange(axes.shape[-1]) == column)
            ends[side] = np.where(applies, np.where(np.isnan(found), none, found), ends[side])
    return known.within(*ends)


def _bound(end: Any, column: int | None, axes: Axes, source: Source, data: Any) -> np.ndarray:
    """One end of a variable's bounds as an array that broadcasts, with NaN where there is none."""
    order = len(axes.shape)
    if isinstance(end, str):
        return _values_of(source.observations, _column(end, axes, "bounds"))
    if is_a(end, "xarray", "DataArray") and is_a(data, "xarray"):
        return _aligned_bound(end, data, axes)
    is_labelled = is_a(end, "pandas", "Series") and is_a(data, "pandas")
    if is_labelled and end.index.is_unique and data.index.isin(end.index).all():
        end = end.reindex(data.index)
    try:
        if is_a(end, "pandas"):
            end = end.to_numpy(np.float64, na_value=np.nan)
        values = np.ma.filled(np.ma.asarray(end, np.float64), np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"{_BOUNDS_FORM}, of numbers or None; got {end!r:.80}.") from None
    if values.ndim == 0:
        return values.reshape((1,) * order)

    grid = axes.shape if column is None else axes.shape[:-1]
    table = rows_of(data, source)
    is_by_row = table is not None and (column is not None or table.rows.shape[1] == order)
    if table is not None and values.ndim == 1 and (is_by_row or axes.shape[-1] == 1):
        return _by_table_row(values, table.rows, axes.shape)
    if values.ndim == 1 and column is None and axes.shape[-1] == 1:
        values = values[:, None]
    pairs = zip(values.shape[::-1], grid[::-1], strict=False)
    if values.ndim > len(grid) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(
            f"A bound has the shape {values.shape}. Give one number, or an array that broadcasts "
            f"to {grid}."
        )
    values = values.reshape((1,) * (len(grid) - values.ndim) + values.shape)
    return values if column is None else values[..., None]


def _by_table_row(values: np.ndarray, rows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Put one number for each row of a table at that row's (n, k) place along the first modes."""
    if len(values) != len(rows):
        raise ValueError(
            f"A bound has {len(values):,} numbers, and the table {len(rows):,} rows. Give one "
            "number, or one for each row."
        )
    grid = shape[: rows.shape[1]]
    require_dense(grid, 2, "A bound for each row", "Give one number.")
    placed = np.full(grid, np.nan)
    placed[tuple(rows.T)] = values
    return placed.reshape(grid + (1,) * (len(shape) - len(grid)))


def _values_of(obs: Any, column: int | None) -> np.ndarray:
    """A variable that holds another's bounds, with a last axis of size 1."""
    if column is None:
        raise ValueError("A variable cannot be its own bound. Give numbers.")
    return obs.to_dense()[..., [column]]


def _aligned_bound(end: Any, data: Any, axes: Axes) -> np.ndarray:
    """A DataArray of bounds, matched to the data by its dimensions and coordinates."""
    if strange := [str(dim) for dim in end.dims if str(dim) not in axes.names]:
        raise ValueError(f"A bound has the dimension {strange[0]}, which the data do not have.")
    end = end.reindex_like(data)
    modes = [axes.names.index(str(dim)) for dim in end.dims]
    sizes = [size if mode in modes else 1 for mode, size in enumerate(axes.shape)]
    return np.asarray(end.values, np.float64).transpose(np.argsort(modes)).reshape(sizes)


# circular


def _periods(circular: Any, axes: Axes) -> np.ndarray:
    """The period of each column, or one for the whole tensor, with 0 for a plain number."""
    pairs = circular.items() if isinstance(circular, Mapping) else [(None, circular)]
    periods = np.zeros((1,) * len(axes.shape))
    for key, period in pairs:
        is_number = isinstance(period, Real) and not isinstance(period, bool)
        if not (is_number and 0 < period < np.inf):
            raise ValueError(
                'circular takes the full turn of each angle, as in {"wind": 360}, or one number '
                f"if all values are angles; got {period!r}."
            )
        column = None if key is None else _column(key, axes, "circular")
        applies = True if column is None else np.arange(axes.shape[-1]) == column
        periods = np.where(applies, float(period), periods)
    return periods


def _check_together(axes: Axes) -> None:
    """Refuse bounds that hold no value, and a variable that is stated to be two kinds of thing."""
    known, size = axes.knowledge, axes.shape[-1]
    is_bounded = known.bounded_columns(size)
    lower = -np.inf if known.lower is None else known.lower
    upper = np.inf if known.upper is None else known.upper
    empty = np.asarray((lower > upper) | np.isposinf(lower) | np.isneginf(upper))
    if empty.any():
        first = np.array(np.unravel_index(np.argmax(empty), empty.shape))
        raise ValueError(
            f"The bounds at {axes.entry(first)} leave no value: the lower one is above the upper "
            "one. Give them as (lower, upper)."
        )
    is_angle = np.zeros(size, bool) if known.periods is None else np.resize(known.periods, size) > 0
    held = [category.position for category in known.categories if category.position is not None]
    is_category = np.isin(np.arange(size), held)
    twice = (is_angle & is_category) | (is_bounded & (is_angle | is_category))
    if twice.any():
        name = known.variable or variable_names(axes)[int(np.argmax(twice))]
        raise ValueError(
            f"The variable {name} can be only one of categorical, bounded and circular. Give "
            "bounds and periods by name, for the others alone."
        )
