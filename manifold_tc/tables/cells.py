"""A table's columns, held compactly whatever file or frame they came from."""

from __future__ import annotations

import datetime
import itertools
import re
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


def time_texts(times: np.ndarray) -> list[str]:
    """`as_text` of each of an array of dates."""
    seconds = times.astype("M8[s]")
    if ((seconds != times) & ~np.isnat(times)).any():
        return list(map(as_text, times.astype("M8[us]").tolist()))
    joined = "\0".join(np.datetime_as_string(seconds).tolist())
    return joined.replace("NaT", "").replace("T00:00:00", "").replace("T", " ").split("\0")


class Column:
    """Cells of text. A run of cells is one string, so that memory follows the file's size."""

    #: Whether the cells have types, and are not all text as a CSV file's are.
    typed = False
    #: Whether the cells may be read as numbers. A frame's text is never cast.
    castable = True
    #: Whether some cells have the type of a complex number.
    has_complex = False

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
    def _factors(self) -> tuple[np.ndarray, list[str]]:
        codes: dict[str, int] = defaultdict(itertools.count().__next__)
        runs = [np.fromiter(map(codes.__getitem__, run), np.int32) for run in self.text_runs()]
        return np.concatenate(runs), list(codes)

    @cached_property
    def codes(self) -> np.ndarray:
        """Each row's place in `distinct`."""
        return self._factors[0]

    @cached_property
    def distinct(self) -> list[str]:
        """The texts that occur."""
        return self._factors[1]

    def surely_differs(self, rows: np.ndarray) -> bool:
        """Whether a few rows differ, if a column can tell so without numbering all its cells."""
        return False

    def search(self, pattern: re.Pattern[str], hints: str) -> str | None:
        """A cell that matches `pattern`, which needs one of `hints` and fits no plain number."""
        if self.typed:
            return next(filter(pattern.match, self.typed_as_text()), None)
        runs = (run.split("\0") for run in self._runs if any(hint in run for hint in hints))
        return next(filter(pattern.match, itertools.chain.from_iterable(runs)), None)

    def numbers(self, decimal: str, missing: frozenset[str]) -> np.ndarray:
        return np.concatenate([parse_numbers(run, decimal, missing) for run in self.text_runs()])


class TypedColumn(Column):
    """Cells that are Python numbers, dates and strings, as a spreadsheet's are."""

    typed = True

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
        self._type = str(array.type)
        self._numeric = self._type.startswith(("int", "uint", "float", "double", "bool"))

    def typed_as_text(self) -> Iterator[str]:
        plain = self._numeric or self._type.startswith(("time", "date"))
        return iter(()) if plain else super().typed_as_text()

    def search(self, pattern: re.Pattern[str], hints: str) -> str | None:
        is_text = "string" in self._type
        return next(filter(pattern.match, self.distinct), None) if is_text else None

    def runs(self) -> Iterator[Sequence[object]]:
        starts = range(0, len(self.array), 4 * SAMPLE)
        return (self.array.slice(start, 4 * SAMPLE).to_pylist() for start in starts)

    @cached_property
    def _encoded(self) -> pa.DictionaryArray | None:
        array = self.array.combine_chunks()
        if self._type.startswith("dictionary"):
            array = array.dictionary_decode()
        try:
            return array.dictionary_encode(null_encoding="encode")
        except NotImplementedError:  # lists and structs
            return None

    @cached_property
    def codes(self) -> np.ndarray:
        return self._factors[0] if self._encoded is None else self._encoded.indices.to_numpy()

    @cached_property
    def distinct(self) -> list[str]:
        if self._encoded is None:
            return self._factors[1]
        cells = self._encoded.dictionary
        if self._type.startswith(("timestamp", "date")) and "tz=" not in self._type:
            return time_texts(cells.to_numpy(zero_copy_only=False))
        return list(map(as_text, cells.to_pylist()))

    def numbers(self, decimal: str, missing: frozenset[str]) -> np.ndarray:
        if self._numeric:
            values = np.array(self.array.cast("float64", safe=False).to_numpy())
            if not np.isinf(values).any():
                return values
        return super().numbers(decimal, missing)


class ArrayColumn(Column):
    """A frame's numbers or dates, with NaN or NaT for blanks."""

    typed = True

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def _texts(self, cells: np.ndarray) -> list[str]:
        return time_texts(cells) if cells.dtype.kind == "M" else list(map(as_text, cells.tolist()))

    def text_runs(self) -> Iterator[list[str]]:
        return (self._texts(self.array[n : n + SAMPLE]) for n in range(0, len(self.array), SAMPLE))

    def typed_as_text(self) -> Iterator[str]:
        return iter(())

    def surely_differs(self, rows: np.ndarray) -> bool:
        return len(set(self._texts(self.array[rows]))) > 1

    @cached_property
    def _unique(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.array, return_inverse=True)

    @property
    def labels(self) -> np.ndarray:
        """The cells behind `distinct`, which are sorted."""
        return self._unique[0]

    @cached_property
    def codes(self) -> np.ndarray:
        return self._unique[1]

    @cached_property
    def distinct(self) -> list[str]:
        return self._texts(self.labels)

    def numbers(self, decimal: str, missing: frozenset[str]) -> np.ndarray:
        if self.array.dtype.kind == "M":
            return super().numbers(decimal, missing)
        return self.array.astype(np.float64)


class CodedColumn(Column):
    """A frame's text, as codes. If `ordered`, `distinct` is in the order that its owner chose."""

    castable = False

    def __init__(
        self,
        codes: np.ndarray,
        distinct: list[str],
        ordered: bool = False,
        has_complex: bool = False,
    ) -> None:
        self.codes, self.distinct, self.ordered = codes, distinct, ordered
        self.has_complex = has_complex

    def text_runs(self) -> Iterator[list[str]]:
        for start in range(0, len(self.codes), SAMPLE):
            yield [self.distinct[code] for code in self.codes[start : start + SAMPLE].tolist()]
