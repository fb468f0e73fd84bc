"""The elements of a version 5 MAT-file, so that what is not filled can be copied byte for byte.

A file is a header and one element for each variable. An element is a tag (type and length) and
its data. That of an array holds further elements: flags, sizes, a name, and then the numbers, or
one array for each cell or field. See "MAT-File Format" by MathWorks.
"""

from __future__ import annotations

import io
import struct
import sys
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

HEADER_SIZE = 128
STORE_OFFSET = 116  # where the header points to the store of MATLAB's own objects
_ARRAY, _COMPRESSED = 14, 15  # types of elements
_OPAQUE = 17  # the class of an array that has no sizes
_BEFORE_CHILDREN = {1: 3, 2: 5, 3: 6}  # elements that open a cell array, a struct and an object
_PEEK = 4096  # bytes that hold an array's flags, sizes and name


@dataclass(frozen=True)
class Element:
    """One variable of a file."""

    name: str  # empty for the store of objects
    start: int
    length: int
    unpacked: int
    opaque: bool

    def read(self, file: BinaryIO) -> bytes:
        file.seek(self.start)
        return file.read(self.length)


def is_native(path: Path) -> bool:
    """Whether the file has version 5 and this machine's byte order, as SciPy writes."""
    with open(path, "rb") as file:
        header = file.read(HEADER_SIZE)
    mark = b"\x00\x01IM" if sys.byteorder == "little" else b"\x01\x00MI"
    return 0 not in header[:4] and header[-4:] == mark


def list_elements(path: Path) -> list[Element]:
    """The variables of a file that `is_native`, of which only the first bytes are read."""
    elements, start, size = [], HEADER_SIZE, path.stat().st_size
    with open(path, "rb") as file:
        while start < size:
            file.seek(start)
            head = file.read(_PEEK)
            kind, length = struct.unpack_from("II", head)
            if start + 8 + length > size:
                raise ValueError("a variable runs past the end of the file")
            if kind == _COMPRESSED:
                head = zlib.decompressobj().decompress(head[8:], _PEEK)
            parts = _parts(head[8:])
            opaque = _class_of(next(parts)) == _OPAQUE
            if not opaque:
                next(parts)
            name = _data(next(parts)).decode("latin-1")
            unpacked = struct.unpack_from("II", head)[1]
            elements.append(Element(name, start, 8 + length, unpacked, opaque))
            start += 8 + length
    return elements


def _parts(data: bytes) -> Iterator[bytes]:
    """The elements in a run of them, each with its tag and padding."""
    at = 0
    while at < len(data):
        kind, length = struct.unpack_from("II", data, at)
        end = at + 8 + (0 if kind >> 16 else length + -length % 8)  # 4 bytes fit in the tag
        yield data[at:end]
        at = end


def _data(part: bytes) -> bytes:
    kind, length = struct.unpack_from("II", part)
    return part[4 : 4 + (kind >> 16)] if kind >> 16 else part[8 : 8 + length]


def _class_of(flags: bytes) -> int:
    return struct.unpack_from("I", flags, 8)[0] & 0xFF


def _array(parts: Sequence[bytes]) -> bytes:
    length = sum(map(len, parts))
    if length >= 2**32:
        raise ValueError("A variable of a .mat file can hold 4 GB. Write a .npz or .nc file.")
    return b"".join([struct.pack("II", _ARRAY, length), *parts])


def _saved(variables: dict[str, object]) -> bytes:
    import scipy.io

    scipy.io.savemat(buffer := io.BytesIO(), variables, long_field_names=True)
    return buffer.getvalue()


def new_header() -> bytes:
    return _saved({})


def encode(name: str, value: object) -> bytes:
    """The element of a variable, not compressed."""
    return _saved({name: value})[HEADER_SIZE:]


def compress(element: bytes) -> bytes:
    packed = zlib.compress(element)
    return struct.pack("II", _COMPRESSED, len(packed)) + packed


def replace(element: bytes, values: dict[tuple[int, ...], object]) -> bytes:
    """`element` with other values at some places, not compressed.

    A place gives a child's number at each level: cells count with the first index fastest, and
    in an array of structs the fields count faster still.
    """
    if struct.unpack_from("I", element)[0] == _COMPRESSED:
        element = zlib.decompress(element[8:])
    parts = list(_parts(element[8:]))
    if () in values:
        new = list(_parts(encode("x", values[()])[8:]))
        return _array([*new[:2], parts[2], *new[3:]])
    inner: dict[int, dict[tuple[int, ...], object]] = {}
    for place, value in values.items():
        inner.setdefault(_BEFORE_CHILDREN[_class_of(parts[0])] + place[0], {})[place[1:]] = value
    for child, deeper in inner.items():
        parts[child] = replace(parts[child], deeper)
    return _array(parts)
