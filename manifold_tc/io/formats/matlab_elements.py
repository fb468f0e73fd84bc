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
_TAG_SIZE = 8  # elements are also padded to a multiple of this
_ARRAY = 14  # the type of an element that holds an array
_COMPRESSED = 15  # the type of an element that holds another, compressed
_OPAQUE = 17  # the class of an array that has no sizes
_GLOBAL = 0x400  # the flag of a global variable
#: By the class of a cell array, a struct and an object: how many elements precede its children.
_BEFORE_CHILDREN = {1: 3, 2: 5, 3: 6}
_PEEK = 4096  # bytes that hold an array's flags, sizes and name


@dataclass(frozen=True)
class Element:
    """One variable of a file."""

    name: str  # empty for the store of objects
    start: int  # in the file, as are `length` bytes
    length: int
    unpacked: int  # its bytes without compression
    opaque: bool  # whether only MATLAB can read it

    def read(self, file: BinaryIO) -> bytes:
        """Its bytes in the file, with the tag."""
        file.seek(self.start)
        return file.read(self.length)


def is_native(path: Path) -> bool:
    """Whether the file has version 5 and this machine's byte order, as SciPy writes."""
    with open(path, "rb") as file:
        header = file.read(HEADER_SIZE)
    mark = b"\x00\x01IM" if sys.byteorder == "little" else b"\x01\x00MI"
    is_version_4 = 0 in header[:4]
    return not is_version_4 and header[-4:] == mark


def list_elements(path: Path) -> list[Element]:
    """The variables of a file that `is_native`, of which only the first bytes are read."""
    elements, start, size = [], HEADER_SIZE, path.stat().st_size
    with open(path, "rb") as file:
        while start < size:
            file.seek(start)
            head = file.read(_PEEK)
            kind, length = struct.unpack_from("II", head)
            if start + _TAG_SIZE + length > size:
                raise ValueError("a variable runs past the end of the file")
            if kind == _COMPRESSED:
                head = zlib.decompressobj().decompress(head[_TAG_SIZE:], _PEEK)
            parts = _parts(head[_TAG_SIZE:])
            opaque = _class_of(next(parts)) == _OPAQUE
            if not opaque:
                next(parts)  # the sizes
            name = _data(next(parts)).decode("latin-1")
            unpacked = struct.unpack_from("II", head)[1]
            elements.append(Element(name, start, _TAG_SIZE + length, unpacked, opaque))
            start += _TAG_SIZE + length
    return elements


def _parts(data: bytes) -> Iterator[bytes]:
    """The elements in a run of them, each with its tag and padding."""
    at = 0
    while at < len(data):
        kind, length = struct.unpack_from("II", data, at)
        end = at + _TAG_SIZE
        if not _small_length(kind):
            end += length + -length % _TAG_SIZE
        yield data[at:end]
        at = end


def _small_length(kind: int) -> int:
    """The length of data that fit in the tag itself, or 0. It shares a word with the type."""
    return kind >> 16


def _data(part: bytes) -> bytes:
    """An element without its tag and padding."""
    kind, length = struct.unpack_from("II", part)
    if _small_length(kind):
        return part[4 : 4 + _small_length(kind)]
    return part[_TAG_SIZE : _TAG_SIZE + length]


def _flag_word(flags: bytes) -> int:
    """The class and the flags in the first element of an array."""
    return struct.unpack_from("I", flags, _TAG_SIZE)[0]


def _class_of(flags: bytes) -> int:
    return _flag_word(flags) & 0xFF


def _array(parts: Sequence[bytes]) -> bytes:
    """The element of an array that holds the elements `parts`."""
    length = sum(map(len, parts))
    if length >= 2**32:
        raise ValueError("A variable of a .mat file can hold 4 GB. Write a .npz or .nc file.")
    return b"".join([struct.pack("II", _ARRAY, length), *parts])


def _saved(variables: dict[str, object]) -> bytes:
    """The whole file that SciPy writes for `variables`."""
    import scipy.io

    buffer = io.BytesIO()
    scipy.io.savemat(buffer, variables, long_field_names=True)
    return buffer.getvalue()


def new_header() -> bytes:
    """The start of a new file."""
    return _saved({})


def encode(name: str, value: object) -> bytes:
    """The element of a variable, not compressed."""
    return _saved({name: value})[HEADER_SIZE:]


def compress(element: bytes) -> bytes:
    """The compressed element that holds `element`."""
    packed = zlib.compress(element)
    return struct.pack("II", _COMPRESSED, len(packed)) + packed


def replace(element: bytes, values: dict[tuple[int, ...], object]) -> bytes:
    """`element` with other values at some places, not compressed.

    A place gives a child's number at each level: cells count with the first index fastest, and
    in an array of structs the fields count faster still.
    """
    if struct.unpack_from("I", element)[0] == _COMPRESSED:
        element = zlib.decompress(element[_TAG_SIZE:])
    parts = list(_parts(element[_TAG_SIZE:]))
    if () in values:  # this array itself is replaced, and keeps only its name and its scope
        flags, sizes, _, *rest = _parts(encode("x", values[()])[_TAG_SIZE:])
        word = _flag_word(flags) | _flag_word(parts[0]) & _GLOBAL
        flags = flags[:_TAG_SIZE] + struct.pack("I", word) + flags[_TAG_SIZE + 4 :]
        return _array([flags, sizes, parts[2], *rest])
    first_child = _BEFORE_CHILDREN[_class_of(parts[0])]
    inner: dict[int, dict[tuple[int, ...], object]] = {}
    for place, value in values.items():
        inner.setdefault(first_child + place[0], {})[place[1:]] = value
    for child, deeper in inner.items():
        parts[child] = replace(parts[child], deeper)
    return _array(parts)
