"""Write filled categories into a file's own columns. A fill copies a cell with its level."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..._optional import require
from ...data.knowledge import NO_LEVEL, Knowledge
from ..cells import ArrowColumn, Column, TypedColumn, as_text
from ..layout import Layout
from ..roles.assignment import CategoryColumn
from ..side_information import categories_beside, nearest_levels
from .output import extended
from .sinks import inert


@dataclass(frozen=True)
class LevelFills:
    """The fills of one category: for each row of the output, a code into `levels`, or -1."""

    given: CategoryColumn
    levels: np.ndarray
    codes: np.ndarray

    @property
    def is_filled(self) -> np.ndarray:
        """For each row of the output, whether it gets a level."""
        return self.codes != NO_LEVEL

    def cells(self, kind: str) -> Iterable[object]:
        """The whole column, for an output of the format `kind`."""
        column, own = self.given.column.column, self.given.levels
        if kind != "csv" and not column.typed and self.levels.dtype.kind != "U":
            return self._as_numbers()
        # A level that no row has, as in new data, counts as a further row.
        codes, first_rows = np.unique(own.codes, return_index=True)
        known = codes != NO_LEVEL
        donors = dict(zip(own.values[codes[known]].tolist(), first_rows[known], strict=True))
        used = self.levels[np.unique(self.codes[self.is_filled])].tolist()
        new = [level for level in used if level not in donors]
        donors |= {level: row for row, level in enumerate(new, len(own.codes))}

        rows = np.arange(len(self.codes))
        rows[len(own.codes) :] = -1
        by_code = np.array([donors.get(level, -1) for level in self.levels.tolist()])
        rows[self.is_filled] = by_code[self.codes[self.is_filled]]
        return extended(_taken(column, new, rows), kind)

    def _as_numbers(self) -> list[object]:
        """A column of text that spells numbers or booleans, for a file whose cells have types."""
        own = self.given.levels
        given = np.array([*own.values.tolist(), None], object)[own.codes]
        cells = np.append(given, [None] * (len(self.codes) - len(given)))
        cells[self.is_filled] = self.levels.astype(object)[self.codes[self.is_filled]]
        return cells.tolist()


def level_fills(
    layout: Layout, knowledge: Knowledge, positions: np.ndarray, fills: np.ndarray
) -> list[LevelFills]:
    """Find what a fit puts into each of a table's categories.

    Parameters
    ----------
    layout : Layout
    knowledge : Knowledge
        That of the filled observations.
    positions : ndarray of int, shape (rows, modes of labels)
        Of the table's rows, and then of any that the output adds.
    fills : ndarray of shape (rows, columns of values)
        The filled entries, and NaN elsewhere.

    Returns
    -------
    list of LevelFills
        For each category that gets a fill.
    """
    roles, found = layout.roles, []
    wanted = [given for given in roles.categories if given.fill]
    beside = [given for given in wanted if given.column not in roles.values]
    names = [given.column.name for given in beside]
    for given, category in zip(beside, categories_beside(knowledge, names), strict=True):
        if category is not None:
            codes = category.codes[tuple(positions.T)]
            codes[np.flatnonzero(given.levels.codes != NO_LEVEL)] = NO_LEVEL
            found.append(LevelFills(given, category.levels, codes))
    held = {category.position: category for category in knowledge.categories}
    for given in wanted:
        if given.column in roles.values and (place := roles.values.index(given.column)) in held:
            codes = nearest_levels(held[place], fills[:, place])
            found.append(LevelFills(given, held[place].levels, codes))
    return [category for category in found if category.is_filled.any()]


def _taken(column: Column, new: list[object], rows: np.ndarray) -> Column:
    """A column of the cells in `rows`, where the `new` ones follow its own and -1 is a blank."""
    if isinstance(column, ArrowColumn):
        arrow, array = require("pyarrow", "io"), column.array
        if new and (arrow.types.is_null(array.type) or arrow.types.is_dictionary(array.type)):
            array = array.cast(arrow.array(new).type)
        if new:
            array = arrow.chunked_array([*array.chunks, arrow.array(new).cast(array.type)])
        return ArrowColumn(array.take(np.ma.masked_less(rows, 0)))
    taken: Column
    if column.typed:
        taken, cells = TypedColumn(), [*column.cells(), *new, None]
    else:
        taken, cells = Column(), [*column.cells(), *(inert(as_text(cell)) for cell in new), ""]
    taken.extend([cells[row] for row in rows.tolist()])
    return taken
