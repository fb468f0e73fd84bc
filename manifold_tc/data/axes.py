"""Names of modes, and labels along them.

A *position* is a number from 0 along a mode, and a *label* is what the user calls it: a text, a
number or a time. `Axes` goes from one to the other, for lookups and for messages. It also carries
what is known of the file that the data came from, so that a fit can be written like it.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from .indices import check_indices, pick
from .knowledge import Knowledge
from .labels import as_labels, coordinates_of, show
from .lookup import AMBIGUOUS, find_labels
from .pandas_like import is_frame, is_index, is_polars, is_series

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl


#: Entries as users name them: rows of positions or of labels, or labels under their modes' names.
Lookup: TypeAlias = "ArrayLike | Iterable[object] | pd.DataFrame"

#: A message lists a mode's labels in full up to this many.
_MOST_LABELS_SHOWN = 4


class UnknownLabel(KeyError, ValueError):
    """A label that names no position along its mode.

    Attributes
    ----------
    row : int
        Which of the labels that were asked for it is, from 0.
    problem : str
        The message without the row, for a caller that counts rows in its own way.
    """

    def __init__(self, message: str, row: int = 0, problem: str | None = None) -> None:
        super().__init__(message)
        self.row = row
        self.problem = message if problem is None else problem

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(frozen=True, eq=False)
class Storage:
    """How an array file or an image held a tensor, so that it can be written in the same way.

    Attributes
    ----------
    format : str
        The file's format, as `read` names it.
    dtype : str
        The type of its values, with the byte order.
    order : str
        "C" or "F", for a dense array.
    arrangement : tuple of str
        What a new file of the same format would not share with this one, such as the tensor's
        name, in words for a warning.
    markers : tuple of float
        The values that the user said mark an image's gaps. No fill may equal one.
    exact_indices, exact_values : ndarray of shape (m, K) and (m,), or None
        The values that a float64 rounds, such as 64-bit ids, as the file has them.
    content : ndarray of uint8, or None
        An image's whole file. The output is a copy of it, with other pixels in the gaps.
    """

    format: str
    dtype: str
    order: str = "C"
    arrangement: tuple[str, ...] = ()
    markers: tuple[float, ...] = ()
    exact_indices: np.ndarray | None = field(default=None, repr=False)
    exact_values: np.ndarray | None = field(default=None, repr=False)
    content: np.ndarray | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Axes:
    """What the user calls each mode and each position along it.

    Attributes
    ----------
    shape : tuple of int
    names, labels : tuple
        Empty, or one item for each mode, which may be None.
    date_order : {"dmy", "mdy"} or None
        How to read labels such as 01/02/2024.
    index_base : int or None
        What the indices of the data's file count from, for the files that are read or written next.
    pixel_type : str or None
        The type of the pixels, if the data are an image.
    where : ndarray of bool, or None
        A mask that broadcasts: a cell with no entry is a gap only where it is true.
    left_out : tuple of str
        The parts of the data's file that the entries do not hold, for a warning.
    storage : Storage or None
        How that file held the values.
    knowledge : Knowledge
        Categories, bounds, angles and features. By default it is empty.
    schema : Schema or None
        For the data of a table, the role of each column. Its class is in `tables.schema`.
    sample_mode : int or None
        A mode whose slices are known to be independent samples, however they are arranged.
    """

    shape: tuple[int, ...]
    names: tuple[str | None, ...] = ()
    labels: tuple[np.ndarray | None, ...] = ()
    date_order: str | None = None
    index_base: int | None = None
    pixel_type: str | None = None
    where: np.ndarray | None = None
    left_out: tuple[str, ...] = ()
    storage: Storage | None = None
    knowledge: Knowledge = Knowledge()
    schema: Any = None
    sample_mode: int | None = None

    @classmethod
    def checked(
        cls,
        shape: tuple[int, ...],
        names: Sequence[object] | None = None,
        labels: Sequence[Iterable[object] | None] | None = None,
    ) -> Axes:
        """Build axes from a user's names and labels, which are checked against the shape.

        Parameters
        ----------
        shape : tuple of int
        names : sequence, optional
            A name or None for each mode.
        labels : sequence, optional
            For each mode, None or as many labels as it has positions.

        Returns
        -------
        Axes
        """
        for what, given in (("mode_names", names), ("labels", labels)):
            if given is not None and (isinstance(given, str | Mapping) or len(given) != len(shape)):
                raise ValueError(f"{what} must be a list of {len(shape)} items, one for each mode.")
        texts = () if names is None else tuple(n if n is None else str(n) for n in names)
        arrays = () if labels is None else tuple(a if a is None else as_labels(a) for a in labels)
        for mode, along in enumerate(arrays):
            if along is not None and along.shape != (shape[mode],):
                raise ValueError(f"Mode {mode} has size {shape[mode]}, and {len(along)} labels.")
        return cls(shape, texts, arrays)

    def name(self, mode: int) -> str | None:
        """The name of a mode, if it has one."""
        return self.names[mode] if self.names else None

    def along(self, mode: int) -> np.ndarray | None:
        """The labels of a mode, if it has any."""
        return self.labels[mode] if self.labels else None

    def wanted(self, indices: np.ndarray) -> np.ndarray:
        """Which of the (m, K) indices lie inside `where`."""
        return np.ones(len(indices), bool) if self.where is None else pick(self.where, indices)

    @property
    def column_names(self) -> list[str]:
        """A name for every mode, as in a table's header."""
        return [self.name(mode) or f"mode_{mode}" for mode in range(len(self.shape))]

    def typed(self, mode: int) -> np.ndarray | None:
        """The numbers, dates or durations that a mode's labels are or spell, or None."""
        labels = self.along(mode)
        if labels is None or labels.dtype.kind != "U":
            return labels
        return coordinates_of(labels.tolist(), self.date_order)

    def coordinates(self, mode: int) -> np.ndarray | None:
        """Where a mode's labels lie on a line, as floats (days, for times), or None."""
        typed = self.typed(mode)
        if typed is not None and typed.dtype.kind in "mM":
            return (typed - typed[0]).astype("timedelta64[us]") / np.timedelta64(1, "D")
        return None if typed is None else typed.astype(np.float64)

    def locate(self, indices: Lookup) -> np.ndarray:
        """Checked positions for a user's indices or labels.

        A NumPy array of numbers always holds positions. Frames, dicts and lists hold labels,
        except for a list of integers that cannot be labels.

        Parameters
        ----------
        indices : array, list of rows, dict or frame
            m entries.

        Returns
        -------
        ndarray of int64, shape (m, K)
        """
        if self.shape[1:] == (1,) and _is_flat(indices):
            return self._locate_in_series(indices)
        columns = self.label_columns(indices)
        if columns is None:
            return check_indices(cast(ArrayLike, indices), self.shape)
        positions = np.empty((len(columns[0]), len(self.shape)), np.int64)
        for mode, column in enumerate(columns):
            positions[:, mode] = self.find(mode, column)
        return positions

    def _locate_in_series(self, asked: Any) -> np.ndarray:
        """`locate` for a single column, whose entries need only their rows' positions or labels."""
        labels, given = self.along(0), as_labels(asked)
        may_be_labels = labels is not None and labels.dtype.kind in "iuf"
        are_positions = isinstance(asked, np.ndarray) or not may_be_labels
        if not (given.dtype.kind in "iuf" and are_positions):
            given = self.find(0, given)
        return check_indices(np.column_stack([given, np.zeros(len(given), np.int64)]), self.shape)

    def find(self, mode: int, asked: Iterable[object]) -> np.ndarray:
        """Find the positions of some labels. A mode without labels is labelled 0, 1, 2, …

        Parameters
        ----------
        mode : int
        asked : iterable
            m labels, each as it is or as text.

        Returns
        -------
        ndarray of int, shape (m,)

        Raises
        ------
        UnknownLabel
            For the first label that names no position, or several.
        """
        labels = self.along(mode)
        asked = as_labels(asked)
        if labels is None:
            found = _as_positions(asked, self.shape[mode])
        else:
            found = find_labels(labels, asked, self.date_order)
        if (found >= 0).all():
            return found
        row = int(np.argmax(found < 0))
        label, ambiguous = show(asked[row]), bool(found[row] == AMBIGUOUS)
        advice = ""
        if labels is not None and (asked.dtype.kind in "iu" or ambiguous):
            advice = " To give positions, pass a NumPy array of integers."
        raise UnknownLabel(
            self._why_unknown(mode, f"{label} (row {row})", ambiguous) + advice,
            row,
            problem=self._why_unknown(mode, label, ambiguous) + advice,
        )

    def _why_unknown(self, mode: int, label: str, ambiguous: bool) -> str:
        """A sentence that says why `label` names no single position along `mode`."""
        labels, where = self.along(mode), f"{label} in {self.title(mode)}"
        if ambiguous:
            return f"The label {where} stands for several positions."
        if labels is None:
            return f"Index {where} is not a whole number from 0 to {self.shape[mode] - 1}."
        if len(labels) > _MOST_LABELS_SHOWN:
            known = [*map(show, labels[:3]), "…", show(labels[-1])]
        else:
            known = list(map(show, labels))
        return f"The fit never saw the label {where}, whose labels are {', '.join(known)}."

    def label_columns(self, indices: Lookup) -> Sequence[Collection[object]] | None:
        """Split a user's entries into the labels of each mode.

        Parameters
        ----------
        indices : array, list of rows, dict or frame
            As in `locate`.

        Returns
        -------
        sequence or None
            A column of labels for each mode, or None if `indices` holds positions.
        """
        if is_series(indices) and indices.index.nlevels > 1:
            indices = indices.index
        if is_index(indices):
            given = [indices.get_level_values(n) for n in range(indices.nlevels)]
            return self._by_name(list(indices.names), given)
        if is_frame(indices):
            index = indices.index
            levels = [n for n, name in enumerate(index.names) if name is not None]
            given = [index.get_level_values(n) for n in levels]
            given += [indices.iloc[:, n] for n in range(indices.shape[1])]
            return self._by_name([*(index.names[n] for n in levels), *indices.columns], given)
        if is_polars(indices):  # which would iterate over its columns, and not its rows
            frame = cast("pl.DataFrame", indices)
            return self._by_name(list(frame.columns), list(map(_polars_labels, frame)))
        if isinstance(indices, Mapping):
            given = [[a] if np.ndim(a) == 0 else a for a in indices.values()]
            columns = [as_labels(column) for column in self._by_name(list(indices), given)]
            if len({len(column) for column in columns} - {1}) > 1:
                raise ValueError("The lists of labels must be equally long, or hold one label.")
            return list(np.broadcast_arrays(*columns))
        if all(labels is None for labels in self.labels) or not np.iterable(indices):
            return None
        if isinstance(indices, np.ndarray) and indices.dtype.kind in "biufc":
            return None
        return self._columns_of_rows(list(indices))

    def _columns_of_rows(self, rows: list[Any]) -> Sequence[Collection[object]] | None:
        """`label_columns` of rows. Integers are positions, unless all labels are numbers."""
        order = len(self.shape)
        if any(isinstance(r, str) or not isinstance(r, Sized) or len(r) != order for r in rows):
            raise ValueError(
                f"Give a list of rows, each with {order} labels: {', '.join(self.column_names)}."
            )
        numeric = all(labels is None or labels.dtype.kind in "iuf" for labels in self.labels)
        if not numeric and all(isinstance(x, int | np.integer) for row in rows for x in row):
            return None
        return list(zip(*rows, strict=True)) if rows else None

    def _by_name(
        self, names: list[Hashable], columns: list[Collection[object]]
    ) -> list[Collection[object]]:
        """The columns in the order of the modes: by name, or as they come if names are lacking."""
        wanted, found = self.column_names, [str(name) for name in names]
        if all(found.count(name) == 1 for name in wanted):
            return [columns[found.index(name)] for name in wanted]
        misplaced = any(name in wanted and wanted.index(name) != n for n, name in enumerate(found))
        modes_are_named = bool(self.names) and all(self.names)
        both_named = modes_are_named and any(isinstance(name, str) for name in names)
        if len(columns) == len(wanted) and not both_named and not misplaced:
            return columns
        problem = (
            f"The labels must come under the names {', '.join(wanted)}; got {', '.join(found)}."
        )
        last = self.along(len(wanted) - 1)
        if last is not None and [name for name in wanted if name not in found] == wanted[-1:]:
            example = f"{{{wanted[-1]!r}: {show(last[0])}}}"  # as for a table's columns of values
            problem += f" Say which {wanted[-1]} is meant, as in dict(rows) | {example}."
        raise ValueError(problem)

    def title(self, mode: int) -> str:
        """A mode's number and name, for a message."""
        name = self.name(mode)
        return f"mode {mode}" if name is None else f"mode {mode} ({name})"

    def describe(self, mode: int, positions: Sequence[int]) -> str:
        """Some positions along a mode, in the user's words."""
        labels = self.along(mode)
        if labels is None:
            base = " (from 0)" if self.index_base else ""
            return f"{self.title(mode)}, indices{base} {', '.join(map(str, positions))}"
        return f"{self.title(mode)}, labels {', '.join(show(labels[n]) for n in positions)}"

    def entry(self, index: Sequence[int] | np.ndarray) -> str:
        """One entry's index, in the user's words."""
        parts = []
        for mode, position in enumerate(index):
            labels, name = self.along(mode), self.name(mode)
            if labels is None:
                text = str(position + (self.index_base or 0))
            else:
                text = show(labels[position])
            parts.append(text if name is None else f"{name} {text}")
        return f"({', '.join(parts)})"


def _is_flat(indices: Any) -> bool:
    """Whether a lookup is one run of positions or labels, and not rows of them."""
    if is_series(indices) or is_index(indices):
        return (indices.index if is_series(indices) else indices).nlevels == 1
    if isinstance(indices, list | tuple | range):
        return len(indices) > 0 and np.ndim(indices[0]) == 0
    return isinstance(indices, np.ndarray) and indices.ndim == 1


def _as_positions(asked: np.ndarray, size: int) -> np.ndarray:
    """The whole numbers below `size` that labels are or spell, with -1 for any other label."""
    numbers = coordinates_of(asked.tolist()) if asked.dtype.kind == "U" else asked
    if numbers is None or numbers.dtype.kind not in "iuf":
        numbers = np.array([float(text) if str(text).isdecimal() else -1 for text in asked])
    valid = (numbers >= 0) & (numbers < size) & (numbers == np.floor(numbers))
    return np.where(valid, numbers, -1).astype(np.int64)


def _polars_labels(cells: pl.Series) -> Collection[object]:
    """A column of polars as labels: an array where NumPy holds it exactly, and else a list."""
    kind = cells.dtype.base_type().__name__
    is_number = cells.dtype.is_float() or (cells.dtype.is_integer() and "128" not in kind)
    is_plain_time = kind in ("Date", "Datetime") and not getattr(cells.dtype, "time_zone", None)
    if (is_number or is_plain_time) and not cells.null_count():
        return cells.to_numpy()
    return cells.to_list()
