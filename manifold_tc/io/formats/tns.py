"""Coordinates as text: FROSTT, with or without a header, and the Tensor Toolbox's format."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...data.memory import entry_bytes
from ...kernels.runtime import run_tasks, thread_count
from ..contents import Contents, Options, from_coordinates
from ..limits import MAX_ORDER, FileError, check_claim, check_dense, check_limits
from ..text import BLOCK, blocks, marked_style, write_text
from ..unpacking import check_compressed
from .tns_kernels import parse_lines

KEYWORDS = ("sptensor", "tensor", "matrix", "ktensor", "ttensor")
_COMMENT = re.compile(r"#.*|//.*|^[ \t]*;.*", re.M)
_RUN = 2**16  # entries that are Python objects at one time
_COMPILE_ABOVE = 4_000_000  # characters; below this, Python is done before the kernel has loaded


@dataclass(frozen=True)
class Header:
    kind: str  # "frostt", "mlir", "sizes", or one of KEYWORDS
    lines: int = 0  # how many lines of words it takes
    shape: tuple[int, ...] | None = None
    count: int | None = None
    base: int = 1


def words(line: str) -> list[str]:
    return _COMMENT.sub("", line).split()


def _lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line that has any."""
    for first, block in blocks(path, marked_style(path), errors="replace"):
        for line, found in enumerate(re.finditer(r".*\n", block), first):
            if row := words(found[0]):
                yield line, row


def _header(path: Path, top: list[tuple[int, list[str]]], order: int | None) -> Header:
    def integers(n: int, count: int, what: str) -> tuple[int, ...]:
        line, row = top[min(n, len(top) - 1)]
        if n >= len(top) or len(row) != count or not all(re.fullmatch(r"\d{1,30}", w) for w in row):
            raise FileError(path, f"the header should give {what} here", line + (n >= len(top)))
        return tuple(map(int, row))

    def sizes(n: int, count: int) -> tuple[int, ...]:
        if count > MAX_ORDER:
            raise FileError(path, f"has {count:,} modes; the limit is {MAX_ORDER}", top[n - 1][0])
        shape = integers(n, count, f"{count} sizes")
        check_limits(path, shape, top[n][0])
        return shape

    first = [word.lower() for word in top[0][1]]
    if first[0] in ("ktensor", "ttensor"):
        raise FileError(path, "holds a factored tensor; load it with pyttb and use from_pyttb")
    if first[0] in KEYWORDS:
        if first[1:] not in ([], ["indices-start-at-zero"], ["indices-start-at-one"]):
            raise FileError(path, f"has the unknown header word {first[-1]!r}", top[0][0])
        shape = sizes(2, integers(1, 1, "the order")[0])
        if first[0] != "sptensor":
            return Header(first[0], 3, shape, math.prod(shape))
        count = integers(3, 1, "the number of entries")[0]
        return Header("sptensor", 4, shape, count, int(first[-1] != "indices-start-at-zero"))
    if len(first) == 1:
        shape = sizes(1, integers(0, 1, "the order")[0])
        if len(top) > 2 and len(top[2][1]) == 1:
            return Header("sizes", 3, shape, integers(2, 1, "the number of entries")[0])
        return Header("sizes", 2, shape)
    if len(first) == 2 and order != 2:
        modes, count = integers(0, 2, "the order and the count (an entry needs 2 or more indices)")
        return Header("mlir", 2, sizes(1, modes), count)
    return Header("frostt")


def _parse(path: Path, first: int, block: str, width: int) -> np.ndarray:
    """`parse_lines` in plain Python, for short files and to report the line that is wrong."""
    numbers: list[float] = []
    for line, text in enumerate(_COMMENT.sub("", block).split("\n"), first):
        row = text.split()
        if width and len(row) not in (0, width):
            raise FileError(path, f"has {len(row)} numbers, where the entries have {width}", line)
        for word in row:
            try:
                numbers.append(float(word.replace("_", "?").replace("−", "-")))
            except ValueError:
                if word.upper() != "NA":
                    hint = "; a .tns file takes decimal points and no commas" * ("," in word)
                    raise FileError(path, f"{word[:40]!r} is not a number{hint}", line) from None
                numbers.append(math.nan)
    return np.array(numbers)


def _numbers(path: Path, start: int, width: int) -> Iterator[np.ndarray]:
    """The numbers from line `start` on, a block at a time."""
    size = path.stat().st_size

    def parse(block: str, compiled: bool) -> np.ndarray | None:
        return parse_lines(block.encode(), width) if compiled else None

    source = blocks(path, marked_style(path), errors="replace")
    while batch := list(itertools.islice(source, 2 * min(thread_count(), 4))):
        firsts, tasks = [], []
        for first, block in batch:
            if first < start:
                block, first = "".join(block.split("\n", start - first)[start - first :]), start
            size += len(block)
            firsts.append(first)
            tasks.append((block, size > 2 * _COMPILE_ABOVE))
        # Faults are looked for in order, so that the first is the one reported.
        for first, (block, _), numbers in zip(firsts, tasks, run_tasks(parse, tasks), strict=True):
            yield _parse(path, first, block, width) if numbers is None else numbers


def read_tns(path: Path, options: Options, order: int | None = None, base: int = 1) -> Contents:
    """With `order`, the lines need no value. `base` holds for a file without a header."""
    top = list(itertools.islice(_lines(path), 5))
    if not top:
        raise FileError(path, "is empty")
    header = _header(path, top, order)
    dense = header.kind in ("tensor", "matrix")
    if header.shape and dense:
        check_dense(path, header.shape)
    elif header.shape and header.count:
        size = header.count * entry_bytes(len(header.shape))
        check_claim(path, size, f"the {header.count:,} entries that the header claims")
    if len(top) <= header.lines:
        raise FileError(path, "has no entry")
    start, row = top[header.lines]

    def check_count(count: int) -> None:
        if header.count not in (None, count):
            problem = f"has {count:,} entries, but its header says {header.count:,}"
            raise FileError(path, f"{problem}; it may have been cut short")

    if header.shape and dense:
        values, count = np.empty(math.prod(header.shape)), 0
        for numbers in _numbers(path, start, 0):
            if count + len(numbers) > len(values):
                raise FileError(path, f"has more entries than its header says, {len(values):,}")
            values[count : count + len(numbers)] = numbers
            count += len(numbers)
        check_count(count)
        array = values.reshape(header.shape, order="F" if header.kind == "tensor" else "C")
        return Contents.of_array(path, array, style=header, notes=["dense Tensor Toolbox text"])

    modes = len(header.shape) if header.shape else order or len(row) - 1
    check_limits(path, [1] * modes, start)
    width = modes if order and len(row) == modes else modes + 1
    check_compressed(path, per_line=entry_bytes(modes))
    indices, values = _entries(path, start, modes, width)
    check_count(len(values))

    def place(entry: int) -> str:
        return f"line {next(itertools.islice(_lines(path), header.lines + entry, None))[0]}"

    base = header.base if header.kind == "sptensor" else base
    contents = from_coordinates(path, indices, values, options, base, header.shape, place)
    names = {"frostt": "no header (FROSTT)", "sptensor": "a Tensor Toolbox header"}
    contents.notes.insert(0, f"coordinates with {names.get(header.kind, 'a header of sizes')}")
    contents.style = header
    return contents


def _entries(path: Path, start: int, modes: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Indices and values, written straight into their place: fresh memory is the main cost."""
    indices, values, count = np.empty((0, modes), np.int64), np.empty(0), 0
    for numbers in _numbers(path, start, width):
        rows = numbers.reshape(-1, width)
        end = count + len(rows)
        if end > len(values):
            expected = 0 if count else int(len(rows) * 1.1 * path.stat().st_size / BLOCK)
            size, least = max(end, 2 * count, expected), max(end, expected)
            check_claim(path, least * entry_bytes(modes), f"reading some {least:,} entries")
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
    grown = np.empty((size, *array.shape[1:]), array.dtype)
    grown[: len(array)] = array
    return grown


def write_tns(contents: Contents, path: Path) -> None:
    """In the style of the file that it came from, or else as the Tensor Toolbox writes."""
    own = contents.style if isinstance(contents.style, Header) else None
    kind = own.kind if own else "tensor"
    base = 0 if own and contents.axes.index_base == 0 else 1
    shape = contents.axes.shape
    sizes = " ".join(map(str, shape))
    with write_text(path) as file:
        whole = contents.indices is None and not np.isnan(contents.values).any()
        if whole and kind in ("tensor", "matrix"):
            file.write(f"{kind}\n{len(shape)}\n{sizes}\n")
            flat = contents.values.ravel("F" if kind == "tensor" else "C")
            for start in range(0, len(flat), _RUN):
                run = flat[start : start + _RUN].astype(np.float64)
                file.write("\n".join(map(repr, run.tolist())) + "\n")
            return
        contents = contents.listed()
        assert contents.indices is not None
        count = len(contents.values)
        word = "sptensor" if base else "sptensor indices-start-at-zero"
        headers = {
            "frostt": "",
            "mlir": f"# extended FROSTT format\n{len(shape)} {count}\n{sizes}\n",
            "sizes": f"{len(shape)}\n{sizes}\n",
        }
        file.write(headers.get(kind, f"{word}\n{len(shape)}\n{sizes}\n{count}\n"))
        line = "%d " * len(shape) + "%r\n"
        for start in range(0, count, _RUN):
            columns = (contents.indices[start : start + _RUN] + base).T.tolist()
            run = contents.values[start : start + _RUN].astype(np.float64)
            file.write("".join(map(line.__mod__, zip(*columns, run.tolist(), strict=True))))
