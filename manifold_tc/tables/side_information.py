"""What a table says beside its entries, as `Knowledge`: its categories, and facts about labels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..data.axes import Axes
from ..data.knowledge import NO_LEVEL, Category, Features, Knowledge
from .roles.assignment import CategoryColumn, Fact, Roles
from .roles.described import schema_of
from .table import Columns


def described_axes(axes: Axes, table: Columns, roles: Roles, positions: np.ndarray) -> Axes:
    """Add a table's `Schema` and its `Knowledge` to the axes of its tensor.

    Parameters
    ----------
    axes : Axes
    table : Columns
    roles : Roles
    positions : ndarray of int, shape (rows, modes of labels)
        Where each row lies.

    Returns
    -------
    Axes
    """
    grid = axes.shape[: positions.shape[1]]
    knowledge = Knowledge(
        categories=tuple(_category(found, roles, positions, grid) for found in roles.categories),
        features=tuple(
            _features(facts, positions[:, mode], mode, size)
            for mode, size in enumerate(grid)
            if (facts := [fact for fact in roles.facts if fact.mode == mode])
        ),
        variable=None if roles.wide else roles.values[0].name,
    )
    return replace(axes, knowledge=knowledge, schema=schema_of(table, roles, axes.date_order))


def entry_values(roles: Roles, numbers: Callable[[int], np.ndarray]) -> np.ndarray:
    """Read the columns that the entries hold.

    Parameters
    ----------
    roles : Roles
    numbers : callable
        Maps the position of a column that is no category to its numbers.

    Returns
    -------
    ndarray of shape (rows, len(roles.values))
        NaN in the gaps. A category has the number that stands for each row's level.
    """
    levels = {found.column: found.levels for found in roles.categories}
    columns = []
    for column in roles.values:
        if (found := levels.get(column)) is None:
            columns.append(numbers(column.position))
            continue
        by_code = Category(column.name, found.values, found.codes).numbers
        columns.append(np.append(by_code, np.nan)[found.codes])  # NO_LEVEL finds the last place
    return np.column_stack(columns)


def nearest_levels(category: Category, fills: np.ndarray) -> np.ndarray:
    """The codes that filled entries stand for, in a category that the entries hold. NaN is -1."""
    if not len(category.levels):
        return np.full(len(fills), NO_LEVEL)
    order = np.argsort(category.numbers)
    numbers = category.numbers[order]
    nearest = order[np.searchsorted((numbers[1:] + numbers[:-1]) / 2, fills)]
    return np.where(np.isnan(fills), NO_LEVEL, nearest)


def categories_beside(knowledge: Knowledge, names: Sequence[str]) -> list[Category | None]:
    """Find the categories beside the entries by their names. Those that share one go in order."""
    waiting = [c for c in knowledge.categories if c.position is None and c.fill]
    found = []
    for name in names:
        place = next((n for n, category in enumerate(waiting) if category.name == name), None)
        found.append(None if place is None else waiting.pop(place))
    return found


def _category(
    found: CategoryColumn, roles: Roles, positions: np.ndarray, grid: tuple[int, ...]
) -> Category:
    """Put the codes of a column on the grid. Of rows with the same labels, the last known holds."""
    levels = found.levels
    known = levels.codes != NO_LEVEL
    cells = np.ravel_multi_index(tuple(positions.T), grid)
    codes = np.full(grid, NO_LEVEL, np.int32)
    codes.reshape(-1)[cells[known]] = levels.codes[known]
    position = roles.values.index(found.column) if found.column in roles.values else None
    return Category(found.column.name, levels.values, codes, levels.ordered, found.fill, position)


def _features(facts: list[Fact], places: np.ndarray, mode: int, size: int) -> Features:
    """Gather the facts about a mode's labels. Text gives a column of 0 and 1 for each level."""
    rows = np.empty(size, np.int64)
    rows[places] = np.arange(len(places))
    has_row = np.bincount(places, minlength=size) > 0
    rows = rows[has_row]
    columns = {}
    for fact in facts:
        if fact.levels is None:
            columns[fact.column.name] = fact.column.numbers()[rows]
            continue
        codes = fact.levels.codes[rows]
        for code, level in enumerate(fact.levels.values.tolist()):
            columns[f"{fact.column.name}={level}"] = np.where(codes < 0, np.nan, codes == code)
    values = np.full((size, len(columns)), np.nan)
    values[has_row] = np.column_stack(list(columns.values()))
    return Features(mode, values, tuple(columns))
