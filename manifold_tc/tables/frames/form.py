"""The way back to a frame of pandas or polars whose columns have roles."""

from __future__ import annotations

import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._optional import require
from ...data.knowledge import NO_LEVEL
from ...data.messages import DataWarning
from ...data.pandas_like import is_polars
from ...io_base.exact import Described, Held
from ...io_base.forms import Filler, Form
from ..layout import cell_indices
from ..side_information import categories_beside
from .columns import warn_of_frame
from .filled_columns import filled_column, warn_of_types, with_codes
from .held import held_frame, lost_as_tensor, lost_of_labels
from .labelled import StoredIndex

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class TableForm(Form):
    """A frame with its own rows, of which some columns are filled."""

    #: For each row, its position along each mode of labels.
    positions: np.ndarray
    #: The numbers of the columns of values.
    filled: tuple[int, ...]
    #: For each row and each column of values, whether it is a gap.
    gaps: np.ndarray
    #: The warnings that come with a fill.
    notes: tuple[DataWarning, ...] = ()
    # Files of earlier releases hold a frame of polars in Arrow's format, and one of pandas as the
    # distinct cells, codes and type of each column, and of each level of its index and header.
    arrow: np.ndarray | None = None
    columns: tuple[tuple[StoredIndex | None, np.ndarray, str], ...] = ()
    index: tuple[tuple[StoredIndex | None, np.ndarray, str], ...] = ()
    header: tuple[tuple[StoredIndex | None, np.ndarray, str], ...] = ()
    frame: Held | Described | None = None
    #: Phrases for the columns and levels of the index that are neither labels nor values.
    unused: tuple[str, ...] = ()
    #: For each category to fill that the entries do not hold: its column's number, its name, and
    #: the rows of its gaps.
    categories: tuple[tuple[int, str, np.ndarray], ...] = ()

    def row_positions(self) -> np.ndarray:
        return self.positions

    def restore(self, filler: Filler) -> object:
        warn_of_frame(self.notes)
        frame, types = self._given_frame(), []
        for n, filled in (*self._filled_values(frame, filler), *self._filled_levels(frame, filler)):
            given = _column(frame, n)
            if str(given.dtype).partition("(")[0] != str(filled.dtype).partition("(")[0]:
                types.append((given.name, given.dtype, filled.dtype))
            if is_polars(frame):
                frame.replace_column(n, filled)
            else:
                frame.isetitem(n, filled.set_axis(frame.index))
        warn_of_types(types)
        return frame

    def _filled_values(self, frame: Any, filler: Filler) -> Iterator[tuple[int, Any]]:
        """The number and the new cells of each column of the entries that gets a fill."""
        cells = cell_indices(self.positions, filler.observations.shape)
        fills = np.full(self.gaps.shape, np.nan)
        fills[self.gaps] = filler.at(cells[self.gaps.ravel()])
        categories = {c.position: c for c in filler.observations._axes.knowledge.categories}
        for place, n in enumerate(self.filled):
            if not np.isnan(fills[:, place]).all():
                yield n, filled_column(_column(frame, n), fills[:, place], categories.get(place))

    def _filled_levels(self, frame: Any, filler: Filler) -> Iterator[tuple[int, Any]]:
        """The same for each category beside the entries."""
        names = [name for _, name, _ in self.categories]
        found = categories_beside(filler.observations._axes.knowledge, names)
        for (n, _, rows), category in zip(self.categories, found, strict=True):
            if category is not None:
                codes = np.full(len(frame), NO_LEVEL)
                codes[rows] = category.codes[tuple(self.positions[rows].T)]
                yield n, with_codes(_column(frame, n), category, codes)

    def left_out(self) -> list[str]:
        frame = self._given_frame()
        values = [(frame.columns[n], _column(frame, n)) for n in self.filled]
        return [*self.unused, *lost_as_tensor(frame, values), *lost_of_labels(frame)]

    def _given_frame(self) -> Any:
        """A new copy of the frame as it was given."""
        if self.frame is not None:
            return held_frame(self.frame)
        if self.arrow is not None:
            return require("polars", "polars").read_ipc(io.BytesIO(self.arrow.tobytes()))
        pd = require("pandas", "io")
        frame = pd.concat([_unpack(*column) for column in self.columns], axis=1)
        for axis, stored in enumerate((self.index, self.header)):
            levels = [pd.Index(_unpack(*level)) for level in stored]
            index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
            frame = frame.set_axis(index, axis=axis)
        return frame


def _column(frame: Any, n: int) -> Any:
    return frame.to_series(n) if is_polars(frame) else frame.iloc[:, n]


def _unpack(distinct: StoredIndex | None, codes: np.ndarray, dtype: str) -> pd.Series:
    """A column from a file of an earlier release. Without `distinct`, `codes` are its values."""
    pd = require("pandas", "io")
    if distinct is None:
        return pd.Series(codes)
    index = distinct.rebuild()
    cells = pd.Series(index.array.take(codes, allow_fill=True), name=index.name)
    return cells.astype(object) if dtype == "object" else cells
