"""Coordinates as text: FROSTT, with or without a header, and the Tensor Toolbox's format.

After any header, each line holds one entry: its indices, then its value. The Tensor Toolbox's
dense kinds list values only. The headers are:

=========  ==================================================================
frostt     none
mlir       the order and the count on one line, then the sizes
sizes      the order, then the sizes, and perhaps the count
sptensor   that word, the order, the sizes, the count
tensor     that word (first index fastest) or ``matrix``, the order, the sizes
=========  ==================================================================
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Literal

import numpy as np

from ...data.axes import Storage
from ...data.indices import row_keys
from ...data.memory import entry_bytes
from ...io_base.contents import EXACT_INTEGERS, Contents, Options, from_coordinates
from ...io_base.limits import MAX_ORDER, FileError, check_claim, check_dense, check_limits
from ...io_base.text import BLOCK, blocks, marked_style, write_text
from ...io_base.unpacking import check_compressed
from ...kernels.runtime import run_tasks, thread_count
from ..storage import exact_places, first_rows, warn_of_rounding
from .original import warn_left_out
from .tns_kernels import parse_lines

#: The words that open a file of the Tensor Toolbox.
KEYWORDS = ("sptensor", "tensor", "matrix", "ktensor", "ttensor")
#: For each dense kind, the order in which it lists the values.
_DENSE_ORDERS: dict[str, Literal["C", "F"]] = {"tensor": "F", "matrix": "C"}
_FROM_ZERO = "indices-start-at-zero"
_FROM_ONE = "indices-start-at-one"
_MLIR_COMMENT = "# extended FROSTT format"
_COMMENT = re.compile(r"#.*|//.*|^[ \t]*;.*", re.M)
_LONGEST_HEADER = 4  # lines
_RUN = 2**16  # entries that are Python objects at one time
_COMPILE_ABOVE = 4_000_000  # characters; below this, Python is done before the kernel has loaded
_MOST_PARSERS = 4  # threads, each of which is given two blocks at a time
_SPARE_ROOM = 1.1  # on the number of entries that the first block suggests

Line = tuple[int, list[str]]  # its number from 1, and its words


@dataclass(frozen=True)
class Header:
    """The dialect of a file, and what else it takes to write another like it."""

    kind: str  # "frostt", "mlir", "sizes", or one of KEYWORDS
    lines: int = 0  # how many lines of words it takes
    shape: tuple[int, ...] | None = None
    count: int | None = None
    base_word: str | None = None  # GenTen's, after the keyword
    comments: tuple[str, ...] = ()  # those before the first entry
    later_comments: bool = False  # whether there are any among the entries
    listed: np.ndarray | None = field(default=None, compare=False)  # the indices, in their order


def words(line: str) -> list[str]:
    """The words of a line, without its comment."""
    return _COMMENT.sub("", line).split()


def _lines(path: Path) -> Iterator[Line]:
    """The lines that have words."""
    for first, block in blocks(path, marked_style(path), errors="replace"):
        for line, found in enumerate(re.finditer(r".*\n", block), first):
            if row := words(found[0]):
                yield line, row


def _header(path: Path, top: list[Line], order: int | None) -> Header:
    """The header in the `top` lines of a file. `order` is the tensor's, if it is known."""

    def integers(n: int, count: int, what: str) -> tuple[int, ...]:
        """The `count` whole numbers on the `n`th line. `what` they are is for the error."""
        if n >= len(top):
            raise FileError(path, f"the header should give {what} here", top[-1][0] + 1)
        line, row = top[n]
        if len(row) != count or not all(re.fullmatch(r"\d{1,30}", word) for word in row):
            raise FileError(path, f"the header should give {what} here", line)
        return tuple(map(int, row))

    def sizes(n: int, count: int) -> tuple[int, ...]:
        """The shape of `count` modes on the `n`th line."""
        if count > MAX_ORDER:
            raise FileError(path, f"has {count:,} modes; the limit is {MAX_ORDER}", top[n - 1][0])
        shape = integers(n, count, f"{count} sizes")
        check_limits(path, shape, top[n][0])
        return shape

    keyword, *rest = (word.lower() for word in top[0][1])
    if keyword in ("ktensor", "ttensor"):
        raise FileError(path, "holds a factored tensor; load it with pyttb and use from_pyttb")
    if keyword in KEYWORDS:
        if rest not in ([], [_FROM_ZERO], [_FROM_ONE]):
            raise FileError(path, f"has the unknown header word {rest[-1]!r}", top[0][0])
        shape = sizes(2, integers(1, 1, "the order")[0])
        if keyword != "sptensor":
            return Header(keyword, 3, shape, math.prod(shape))
        count = integers(3, 1, "the number of entries")[0]
        return Header("sptensor", 4, shape, count, base_word=rest[0] if rest else None)
    if not rest:
        shape = sizes(1, integers(0, 1, "the order")[0])
        if len(top) > 2 and len(top[2][1]) == 1:
            return Header("sizes", 3, shape, integers(2, 1, "the number of entries")[0])
        return Header("sizes", 2, shape)
    if len(rest) == 1 and order != 2:  # a query of a matrix has two numbers on every line
        modes, count = integers(0, 2, "the order and the count (an entry needs 2 or more indices)")
        return Header("mlir", 2, sizes(1, modes), count)
    return Header("frostt")


def _parse(path: Path, first: int, block: str, width: int) -> np.ndarray:
    """`parse_lines` in plain Python, for short files and to report the line that is wrong.

    `first` is the number of the block's first line.
    """
    numbers: list[float] = []
    for line, text in enumerate(_COMMENT.sub("", block).split("\n"), first):
        row = text.split()
        if width and len(row) not in (0, width):
            raise FileError(path, f"has {len(row)} numbers, where the entries have {width}", line)
        for word in row:
            try:
                # Python would read 1_0 as 10, and does not know the typographic minus.
                numbers.append(float(word.replace("_", "?").replace("−", "-")))
            except ValueError:
                if word.upper() != "NA":
                    problem = f"{word[:40]!r} is not a number"
                    if "," in word:
                        problem += "; a .tns file takes decimal points and no commas"
                    elif re.fullmatch(r"\(?[-+\d.eE]*\d[ij]\)?", word):
                        problem += " that is real, and complex values cannot be completed"
                    raise FileError(path, problem, line) from None
                numbers.append(math.nan)
    return np.array(numbers)


class _Body:
    """The lines of a file from its first entry on, which has the number `start`.

    Reading them fills in `comments`, which precede them, and `has_comments`, for those among them.
    """

    def __init__(self, path: Path, start: int) -> None:
        self.path = path
        self.start = start
        self.comments: list[str] = []
        self.has_comments = False

    def _blocks(self) -> Iterator[tuple[int, str]]:
        """Runs of whole lines, each with the number of its first."""
        for first, block in blocks(self.path, marked_style(self.path), errors="replace"):
            if first < self.start:
                *above, block = block.split("\n", self.start - first)
                self.comments += _COMMENT.findall("\n".join(above))
                first = self.start
            self.has_comments |= "#" in block or "/" in block or ";" in block
            yield first, block

    def numbers(self, width: int) -> Iterator[np.ndarray]:
        """The numbers, a block at a time. Each line has `width` of them, or any count if 0."""

        def parse(block: str, compiled: bool) -> np.ndarray | None:
            return parse_lines(block.encode(), width) if compiled else None

        # The file's size plus what is read of it, so that compressed text counts in full too.
        size = self.path.stat().st_size
        source = self._blocks()
        while batch := list(itertools.islice(source, 2 * min(thread_count(), _MOST_PARSERS))):
            tasks = []
            for _, block in batch:
                size += len(block)
                tasks.append((block, size > 2 * _COMPILE_ABOVE))
            # Faults are looked for in order, so that the first is the one reported.
            for (first, block), numbers in zip(batch, run_tasks(parse, tasks), strict=True):
                yield _parse(self.path, first, block, width) if numbers is None else numbers

    def words(self) -> Iterator[str]:
        """Every number as it is written."""
        for _, block in self._blocks():
            yield from _COMMENT.sub("", block).split()


def read_tns(path: Path, options: Options, order: int | None = None, base: int = 1) -> Contents:
    """Read a file of coordinates, or the Tensor Toolbox's dense text.

    Parameters
    ----------
    path : Path
    options : Options
        Its `shape` and `index_base` are used.
    order : int, optional
        The number of modes, for a file that lists where to predict. Its lines need no value.
    base : {0, 1}
        What indices count from, unless the header is the Tensor Toolbox's.

    Returns
    -------
    Contents
        Its `style` is a `Header`.
    """
    top = list(itertools.islice(_lines(path), _LONGEST_HEADER + 1))
    if not top:
        raise FileError(path, "is empty")
    header = _header(path, top, order)
    if header.shape and header.kind in _DENSE_ORDERS:
        check_dense(path, header.shape)
    elif header.shape and header.count:
        size = header.count * entry_bytes(len(header.shape))
        check_claim(path, size, f"the {header.count:,} entries that the header claims")
    if len(top) <= header.lines:
        raise FileError(path, "has no entry")
    start, first_entry = top[header.lines]
    body = _Body(path, start)
    if header.kind in _DENSE_ORDERS:
        contents = _read_dense(body, header)
    else:
        contents = _read_entries(body, header, options, len(first_entry), order, base)
    comments = tuple(body.comments)
    contents.style = replace(
        header, comments=comments, later_comments=body.has_comments, listed=contents.indices
    )
    if body.has_comments or set(comments) - {_MLIR_COMMENT}:
        contents.others = ["the comments"]
    storage = _long_integers(contents, body, header) if order is None else None
    contents.axes = replace(contents.axes, left_out=tuple(contents.others), storage=storage)
    return contents


def _check_count(path: Path, header: Header, count: int) -> None:
    if header.count not in (None, count):
        problem = f"has {count:,} entries, but its header says {header.count:,}"
        raise FileError(path, f"{problem}; it may have been cut short")


def _read_dense(body: _Body, header: Header) -> Contents:
    """The array of a file that lists every value."""
    assert header.shape is not None
    values, count = np.empty(math.prod(header.shape)), 0
    for numbers in body.numbers(0):
        if count + len(numbers) > len(values):
            raise FileError(body.path, f"has more entries than its header says, {len(values):,}")
        values[count : count + len(numbers)] = numbers
        count += len(numbers)
    _check_count(body.path, header, count)
    array = values.reshape(header.shape, order=_DENSE_ORDERS[header.kind])
    return Contents.of_array(body.path, array, notes=["dense Tensor Toolbox text"])


def _read_entries(
    body: _Body, header: Header, options: Options, first_width: int, order: int | None, base: int
) -> Contents:
    """The entries of a file of coordinates, whose first has `first_width` numbers.

    `order` and `base` are as in `read_tns`.
    """
    path = body.path
    modes = len(header.shape) if header.shape else order or first_width - 1
    check_limits(path, [1] * modes, body.start)
    width = modes if order and first_width == modes else modes + 1
    check_compressed(path, per_line=entry_bytes(modes))
    indices, values = _indices_and_values(body, modes, width)
    _check_count(path, header, len(values))

    def place(entry: int) -> str:
        line, _ = next(itertools.islice(_lines(path), header.lines + entry, None))
        return f"line {line}"

    if header.kind == "sptensor":
        base = 0 if header.base_word == _FROM_ZERO else 1
    contents = from_coordinates(path, indices, values, options, base, header.shape, place)
    names = {"frostt": "no header (FROSTT)", "sptensor": "a Tensor Toolbox header"}
    contents.notes.insert(0, f"coordinates with {names.get(header.kind, 'a header of sizes')}")
    return contents


def _indices_and_values(body: _Body, modes: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The entries on lines of `width` numbers. The values are NaN if there are only indices.

    Each block is written straight into its place, as fresh memory is the main cost.
    """
    path = body.path
    indices, values, count = np.empty((0, modes), np.int64), np.empty(0), 0
    for numbers in body.numbers(width):
        rows = numbers.reshape(-1, width)
        end = count + len(rows)
        if end > len(values):
            expected = 0 if count else int(len(rows) * _SPARE_ROOM * path.stat().st_size / BLOCK)
            least = max(end, expected)
            check_claim(path, least * entry_bytes(modes), f"reading some {least:,} entries")
            size = max(least, 2 * count)
            indices, values = _grown(indices[:count], size), _grown(values[:count], size)
        for mode in range(modes):  # NumPy is slow along short rows
            with np.errstate(invalid="ignore"):
                indices[count:end, mode] = rows[:, mode]
            if indices.dtype.kind == "i" and (indices[count:end, mode] != rows[:, mode]).any():
                indices = indices.astype(np.float64)  # to be refused, with its line
                indices[count:end, mode] = rows[:, mode]
        values[count:end] = rows[:, modes] if width > modes else np.nan
        count = end
    sorting = count * (entry_bytes(modes) - 8 * width)  # what is needed beside these arrays
    check_claim(path, sorting, f"sorting {count:,} entries")
    return indices[:count], values[:count]


def _grown(array: np.ndarray, size: int) -> np.ndarray:
    """An array of `size` rows that starts with those of `array`."""
    grown = np.empty((size, *array.shape[1:]), array.dtype)
    grown[: len(array)] = array
    return grown


def _long_integers(contents: Contents, body: _Body, header: Header) -> Storage | None:
    """The values that are written as integers too long for a float64, as text, if there are any.

    Only a file that has such large values is read a second time.
    """
    layout = _DENSE_ORDERS.get(header.kind, "C")
    values = contents.values.ravel(layout)
    if not max(np.fmax.reduce(values), -np.fmin.reduce(values)) >= EXACT_INTEGERS:
        return None
    width = 1 if contents.indices is None else len(contents.axes.shape) + 1
    written = itertools.islice(body.words(), width - 1, None, width)
    found = {
        row: word
        for row, word in enumerate(written)
        if re.fullmatch(r"[-+]?\d{16,300}", word) and int(word) != int(float(word))
    }
    if not found:
        return None
    rows = np.array(list(found))
    if contents.indices is None:
        indices = np.column_stack(np.unravel_index(rows, contents.axes.shape, layout))
    else:
        indices = contents.indices[rows]
    exact = np.array(list(found.values()))
    return Storage("tns", "<f8", exact_indices=indices, exact_values=exact)


def write_tns(contents: Contents, path: Path) -> None:
    """Write text in the dialect of the file that it came from, or as the Tensor Toolbox does.

    Parameters
    ----------
    contents : Contents
        A dense array with gaps is written as its known entries. Every value reads back exactly.
    path : Path
        A suffix such as ``.gz`` compresses it.
    """
    own = contents.style if isinstance(contents.style, Header) else None
    header = own or Header("tensor")
    base = 0 if own and contents.axes.index_base == 0 else 1
    is_whole = contents.indices is None and not np.isnan(contents.values).any()
    with write_text(path) as file:
        file.writelines(f"{comment}\n" for comment in header.comments)
        if is_whole and header.kind in _DENSE_ORDERS:
            _write_dense(file, header.kind, contents.axes.shape, _exact_values(contents, path))
        else:
            entries = _in_given_order(contents.listed(), header.listed)
            assert entries.indices is not None
            file.write(_entries_header(header, contents.axes.shape, len(entries.values), base))
            _write_entries(file, entries.indices, base, _exact_values(entries, path))
    if header.later_comments:
        warn_left_out(path, ["the comments among the entries"], "the input still has them")


def _exact_values(contents: Contents, path: Path) -> np.ndarray:
    """The values, as floats and as the Python integers that floats would round."""
    values = contents.values.astype(np.float64, copy=False)
    places, exact = exact_places(contents)
    if exact.dtype.kind == "f":  # long doubles
        warn_of_rounding(contents.axes.storage, path)
    elif len(exact):
        values = values.astype(object)
        values[places] = np.array([int(number) for number in exact], object)
    return values


def _in_given_order(contents: Contents, given: np.ndarray | None) -> Contents:
    """The entries in the order of the indices `given` by the input, and then the new ones.

    If both are sorted, the new ones stay in their places between the others.
    """
    indices, shape = contents.indices, contents.axes.shape
    assert indices is not None

    def is_sorted(rows: np.ndarray) -> bool:
        keys = row_keys(list(rows.T), shape)
        return bool((keys[1:] >= keys[:-1]).all())

    if given is None or (is_sorted(given) and is_sorted(indices)):
        return contents
    rows = first_rows(indices, given, shape)
    order = np.argsort(np.where(rows < 0, len(given), rows), kind="stable")
    return replace(contents, indices=indices[order], values=contents.values[order])


def _entries_header(header: Header, shape: tuple[int, ...], count: int, base: int) -> str:
    """The lines above `count` entries whose indices count from `base`, in `header`'s dialect."""
    order, sizes = len(shape), " ".join(map(str, shape))
    if header.kind == "frostt":
        return ""
    if header.kind == "mlir":
        comment = "" if header.comments else f"{_MLIR_COMMENT}\n"
        return f"{comment}{order} {count}\n{sizes}\n"
    if header.kind == "sizes":
        return f"{order}\n{sizes}\n" if header.count is None else f"{order}\n{sizes}\n{count}\n"
    keyword = "sptensor"
    if base == 0:
        keyword += f" {_FROM_ZERO}"
    elif header.base_word is not None:  # GenTen counts from 0 under the bare keyword
        keyword += f" {_FROM_ONE}"
    return f"{keyword}\n{order}\n{sizes}\n{count}\n"


def _write_dense(file: IO[str], kind: str, shape: tuple[int, ...], values: np.ndarray) -> None:
    file.write(f"{kind}\n{len(shape)}\n{' '.join(map(str, shape))}\n")
    flat = values.ravel(_DENSE_ORDERS[kind])
    for start in range(0, len(flat), _RUN):
        file.write("\n".join(map(repr, flat[start : start + _RUN].tolist())) + "\n")


def _write_entries(file: IO[str], indices: np.ndarray, base: int, values: np.ndarray) -> None:
    """Write a line for each entry, with indices from `base`, in runs that bound the memory used."""
    line = "%d " * indices.shape[1] + "%r\n"
    for start in range(0, len(values), _RUN):
        columns = (indices[start : start + _RUN] + base).T.tolist()
        rows = zip(*columns, values[start : start + _RUN].tolist(), strict=True)
        file.write("".join(map(line.__mod__, rows)))
