"""A table's columns, held compactly whatever file they came from."""

from __future__ import annotations

import datetime
import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .numbers import parse_numbers

if TYPE_CHECKING:
    import pyarrow as pa

SAMPLE = 2000


def as_text(cell: object) -> str:
    """A typed cell as it would stand in a CSV file."""
    if isinstance(cell, str):
        return cell
    if cell is None or cell != cell:
        return ""
    if isinstance(cell, bool):
        return "true" if cell else "false"
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "backslashreplace")
    return str(cell)


class Column:
    """Cells of text. A run of cells is one string, so that memory follows the file's size."""

    def __init__(self) -> None:
        self._runs: list[str] = []

    def extend(self, cells: Sequence[Any]) -> None:
        self._runs.append("\0".join(cells))

    def runs(self) -> Iterator[Sequence[object]]:
        """The cells as they stand in the file, a run at a time."""
        return self.text_runs()

    def text_runs(self) -> Iterator[list[str]]:
        return (run.split("\0") for run in self._runs)

    def cells(self) -> Iterator[object]:
        return itertools.chain.from_iterable(self.runs())

    def texts(self) -> Iterator[str]:
        return itertools.chain.from_iterable(self.text_runs())

    def typed_as_text(self) -> Iterator[str]:
        """The cells that the file stores as text, in which numbers follow its decimal mark."""
        return (cell for cell in self.cells() if isinstance(cell, str))

    @cached_property
    def sample(self) -> list[str]:
        return list(itertools.islice(self.texts(), SAMPLE))

    @cached_property
    def factors(self) -> tuple[np.ndarray, list[str]]:
        """Each row's code, and the distinct texts in order of appearance."""
        codes: dict[str, int] = defaultdict(itertools.count().__next__)
        runs = [np.fromiter(map(codes.__getitem__, run), np.int32) for run in self.text_runs()]
        return np.concatenate(runs), list(codes)

    def numbers(self, decimal: str, missing: frozenset[str]) -> np.ndarray:
        return np.concatenate([parse_numbers(run, decimal, missing) for run in self.text_runs()])


class TypedColumn(Column):
    """Cells that are Python numbers, dates and strings, as a spreadsheet's are."""

    def __init__(self) -> None:
        self._cells: list[list[object]] = []

    def extend(self, cells: Sequence[object]) -> None:
        self._cells.append(list(cells))

    def runs(self) -> Iterator[Sequence[object]]:
        return iter(self._cells)

    def text_runs(self) -> Iterator[list[str]]:
        return (list(map(as_text, run)) for run in self.runs())

    def numbers(self, decimal: str, missing: frozenset[str]) -> np.ndarray:
        # Only the cells stored as text follow the file's decimal mark.
        runs = (
            [c if isinstance(c, str) else as_text(c).replace(".", decimal) for c in run]
            for run in self.runs()
        )
        return np.concatenate([parse_numbers(run, decimal, missing) for run in runs])


class ArrowColumn(TypedColumn):
    """A Parquet column, left in Arrow's memory."""

    def __init__(self, array: pa.ChunkedArray) -> None:
        self.array = array
        self._numeric = str(array.type).startswith(("int", "uint", "float", "double", "bool"))

    def typed_as_text(self) -> Iterator[str]:
        return iter(()) if self._numeric else super().typed_as_text()

    def runs(self) -> Iterator[Sequence[object]]:
        starts = range(0, len(self.array), 4 * SAMPLE)
        return (self.array.slice(start, 4 * SAMPLE).to_pylist() for start in starts)

    @cached_property
    def factors(self) -> tuple[np.ndarray, list[str]]:
        array = self.array.combine_chunks()
        if str(array.type).startswith("dictionary"):
            array = array.dictionary_decode()
        try:
            encoded = array.dictionary_encode(null_encoding="encode")
        except NotImplementedError:  # lists and structs
            return super().factors
        return encoded.indices.to_numpy(), list(map(as_text, encoded.dictionary.to_pylist()))

    def numbers(self, decimal: str, missing: frozenset[str]) -> np.ndarray:
        if self._numeric:
            values = np.array(self.array.cast("float64", safe=False).to_numpy())
            if not np.isinf(values).any():
                return values
        return super().numbers(decimal, missing)
