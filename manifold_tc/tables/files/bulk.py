"""The regular middle of a large CSV file, cut up by Arrow where that is installed."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from ..cells import SAMPLE, Column
from ..numbers import GAP_WORDS, parse_numbers

if TYPE_CHECKING:
    import pyarrow as pa

_GAPS = sorted({spelt for word in GAP_WORDS for spelt in (word, word.upper())} | {"NaN", "None"})
_IN_DOUBT = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # a fraction, or thousands


def has_arrow() -> bool:
    try:
        import_module("pyarrow.csv")
    except ImportError:
        return False
    return True


@dataclass(frozen=True)
class Batch:
    """Rows of one line each, from `line` on, none of which is empty or a comment."""

    line: int
    columns: list[pa.Array]

    def rows(self) -> list[tuple[int, Sequence[Any]]]:
        cells = zip(*(column.to_pylist() for column in self.columns), strict=True)
        return list(enumerate(cells, self.line))

    def fits(self, width: int) -> bool:
        """Whether it has so many columns, and only empty ones after them."""
        spare = self.columns[width:]
        return len(self.columns) >= width and not any(map(_characters, spare))


def cut(line: int, block: str, delimiter: str, fields: int) -> Batch | None:
    """The cells of a block, or None unless they are sure to be those that `csv` would find."""
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import csv

    data = block.encode()
    quotes = b'"' in data
    if b"\0" in data or block[0] == "\ufeff" or (quotes and not _well_quoted(data, delimiter)):
        return None
    names = list(map(str, range(fields)))
    try:
        table = csv.read_csv(
            pa.py_buffer(data),
            csv.ReadOptions(use_threads=False, column_names=names, block_size=len(data) + 1),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    columns = [column.combine_chunks() for column in table.columns]
    for n, column in enumerate(columns):
        if b" " in _characters(column) and pc.any(pc.starts_with(column, " ")).as_py():
            if quotes:
                return None
            columns[n] = pc.ascii_ltrim(column, " ")
    ends = np.frombuffer(columns[0].buffers()[1], np.int32, len(table) + 1)
    if not np.diff(ends).all():
        return None
    first = np.frombuffer(_characters(columns[0]), np.uint8)[ends[:-1]]
    if ((first <= ord("#")) | (first == ord("`"))).any():
        return None
    if (first > 127).any() and pc.any(pc.utf8_is_space(columns[0])).as_py():
        return None
    return Batch(line, columns)


def _characters(array: pa.Array) -> bytes:
    """All the text of an array that is no slice of another."""
    _, ends, text = array.buffers()
    return text[: np.frombuffer(ends, np.int32)[len(array)]].to_pybytes() if text else b""


def _well_quoted(data: bytes, delimiter: str) -> bool:
    """Whether quotes enclose whole fields, on one line each."""
    chars = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(chars == ord('"'))
    if (np.searchsorted(quotes, np.flatnonzero(chars == ord("\n"))) % 2).any():
        return False
    outside = np.concatenate([chars[quotes[::2] - 1], chars[quotes[1::2] + 1]])
    return bool(np.isin(outside, list(f'{delimiter}\n"'.encode())).all())


class BulkColumn(Column):
    """Cells of text, in Arrow's memory."""

    def __init__(self) -> None:
        self._chunks: list[pa.Array] = []

    def extend(self, cells: Sequence[str] | pa.Array) -> None:
        import pyarrow as pa

        self._chunks.append(cells if isinstance(cells, pa.Array) else pa.array(cells, pa.string()))

    def text_runs(self) -> Iterator[list[str]]:
        return (chunk.to_numpy(zero_copy_only=False).tolist() for chunk in self._chunks)

    def typed_as_text(self) -> Iterator[str]:
        """Each kind of cell that bears on the decimal mark, without most of its like."""
        import pyarrow.compute as pc

        for chunk in self._chunks:
            text = _characters(chunk)
            if len(chunk) > SAMPLE and b"." not in text and b"," not in text:
                chunk = chunk.filter(pc.ascii_is_decimal(chunk))[:1]
            elif len(chunk) > SAMPLE:
                for alike in (_IN_DOUBT, r"^[^.,]*\d$", "^[^.,]*$"):
                    found = pc.match_substring_regex(chunk, alike)
                    yield from chunk.filter(found)[:1].to_pylist()
                    chunk = chunk.filter(pc.invert(found))
            yield from chunk.to_pylist()

    def surely_differs(self, rows: np.ndarray) -> bool:
        import pyarrow as pa

        cells = pa.chunked_array(self._chunks)
        return len({cells[row].as_py() for row in rows.tolist()}) > 1

    def search(self, pattern: re.Pattern[str], hints: str) -> str | None:
        marks = [hint.encode() for hint in hints]
        for chunk in self._chunks:
            text = _characters(chunk)
            # One byte is found far sooner than a character of several.
            has_hint = any(mark[0] in text and mark in text for mark in marks)
            cells = _unlike_numbers(chunk) if has_hint else []
            if found := next(filter(pattern.match, cells), None):
                return found
        return None

    @cached_property
    def _encoded(self) -> pa.ChunkedArray:
        import pyarrow as pa

        return pa.chunked_array(self._chunks).dictionary_encode()

    @cached_property
    def codes(self) -> np.ndarray:
        return np.concatenate([chunk.indices.to_numpy() for chunk in self._encoded.chunks])

    @cached_property
    def distinct(self) -> list[str]:
        return self._encoded.chunks[-1].dictionary.to_numpy(zero_copy_only=False).tolist()

    def numbers(self, decimal: str, missing: frozenset[str]) -> np.ndarray:
        return np.concatenate([_numbers(chunk, decimal, missing) for chunk in self._chunks])


def _unlike_numbers(chunk: pa.Array) -> list[str]:
    """The distinct cells that are no plain number or ISO date."""
    import pyarrow.compute as pc

    plain = pc.match_substring_regex(chunk, r"^(-?\d[\d.,]*|\d[-\d :T]*\d|)$")
    return chunk.filter(pc.invert(plain)).unique().to_pylist()


def _numbers(chunk: pa.Array, decimal: str, missing: frozenset[str]) -> np.ndarray:
    import pyarrow as pa
    import pyarrow.compute as pc

    text = _characters(chunk)
    if b"(" not in text and (decimal == "." or b"." not in text):  # Arrow would read nan(1)
        plain = chunk if decimal == "." else pc.replace_substring(chunk, ",", ".")
        gaps = pc.is_in(chunk, pa.array([*_GAPS, *missing]))
        try:
            values = pc.if_else(gaps, None, plain).cast(pa.float64()).to_numpy(zero_copy_only=False)
            if not np.isinf(values).any():
                return values
        except pa.ArrowInvalid:
            pass
    return parse_numbers(chunk.to_pylist(), decimal, missing)
