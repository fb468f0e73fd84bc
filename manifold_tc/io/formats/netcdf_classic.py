"""Whether a classic (version 3) NetCDF file is whole.

netCDF4 reads zeros past the end of one that was cut short, and does not say where a variable
begins. So the header is read here, just far enough to find where the data must end.

The header holds the number of records and three lists: dimensions, global attributes, variables.
A *record* is one step along the unlimited dimension, of all the variables that have it. Numbers are
big-endian, and each item is padded to a multiple of 4 bytes.
"""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import BinaryIO, NamedTuple

#: The bytes in a count and in an offset, for each signature.
_WIDTHS = {b"CDF\x01": (4, 4), b"CDF\x02": (4, 8), b"CDF\x05": (8, 8)}
#: The bytes in one value, for each type's number.
_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
_WORD = 4  # bytes in the signature, a list's tag, a type's number, and the unit of padding


class _Extent(NamedTuple):
    """Where a variable's data begin, and their bytes: in each record, if it has records."""

    begin: int
    size: int
    has_records: bool


def check_classic_length(path: Path) -> None:
    """Raise EOFError if `path` is a classic NetCDF file that ends before its data do."""
    with open(path, "rb") as file:
        widths = _WIDTHS.get(file.read(_WORD))
        if widths is None:
            return
        header = _Header(file, *widths)
        records = header.records()
        lengths = header.dimensions()
        header.skip_attributes()
        extents = header.variables(lengths)

    sizes = [extent.size for extent in extents if extent.has_records]
    record_size = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))  # one is not padded
    ends = [e.begin + e.size for e in extents if not e.has_records]
    if records:
        ends += [e.begin + (records - 1) * record_size + e.size for e in extents if e.has_records]
    needed, length = max(ends, default=0), path.stat().st_size
    if length < needed:
        raise EOFError(f"it has {length:,} bytes, and its header describes {needed:,}")


def _padded(size: int) -> int:
    return -(-size // _WORD) * _WORD


class _Header:
    """Reads the parts of a header, which must be asked for in their order."""

    def __init__(self, file: BinaryIO, count_bytes: int, offset_bytes: int) -> None:
        self._file, self._count_bytes, self._offset_bytes = file, count_bytes, offset_bytes

    def records(self) -> int:
        """The number of records. A file written as a stream has all bits set, and claims none."""
        count = self._count()
        return 0 if count == 256**self._count_bytes - 1 else count

    def dimensions(self) -> list[int]:
        """The length of each dimension, which is 0 for the unlimited one."""
        lengths = []
        for _ in range(self._list_length()):
            self._skip(self._count())  # its name
            lengths.append(self._count())
        return lengths

    def skip_attributes(self) -> None:
        for _ in range(self._list_length()):
            self._skip(self._count())  # its name
            item_bytes = _ITEM_BYTES[self._number(_WORD)]
            self._skip(item_bytes * self._count())

    def variables(self, lengths: list[int]) -> list[_Extent]:
        """The extent of each variable, given the `lengths` of the dimensions."""
        extents = []
        for _ in range(self._list_length()):
            self._skip(self._count())  # its name
            shape = [lengths[self._count()] for _ in range(self._count())]
            self.skip_attributes()
            size = _ITEM_BYTES[self._number(_WORD)] * math.prod(filter(None, shape))
            self._count()  # the size as stored, which overflows for large variables
            extents.append(_Extent(self._number(self._offset_bytes), size, 0 in shape))
        return extents

    def _list_length(self) -> int:
        self._number(_WORD)  # the tag, which only repeats what the list's place says
        return self._count()

    def _count(self) -> int:
        return self._number(self._count_bytes)

    def _number(self, size: int) -> int:
        raw = self._file.read(size)
        if len(raw) < size:
            raise EOFError("it ends within its header")
        return int.from_bytes(raw, "big")

    def _skip(self, size: int) -> None:
        self._file.seek(_padded(size), os.SEEK_CUR)
