"""Refusing compressed text that is too large, before any of it is parsed or kept."""

from __future__ import annotations

import io
import os
from pathlib import Path

import numpy as np

from ..data.memory import memory_limit
from .limits import check_claim
from .text import open_bytes

_PIECE = 2**22  # bytes unpacked at a time
_SAMPLE = 2**20  # compressed bytes that show the ratio, well above what a decoder reads ahead
_SAFE_SHARE = 0.25  # of the memory; a smaller estimate is not worth a pass over the file


def check_compressed(path: Path, per_line: float, per_cell: float = 0, per_byte: float = 0) -> None:
    """Refuse a compressed file whose lines, cells and bytes, at these costs, would not fit.

    No format states its unpacked size reliably, so the text is counted as a stream. That stops
    at the limit, or once a sample shows that the whole is far below it.

    Parameters
    ----------
    path : Path
        A text file. One that is not compressed passes at once.
    per_line, per_cell, per_byte : float
        The bytes of memory that the reader needs for each line, cell and byte of the text.
    """
    packed, lines, needed = path.stat().st_size, 0, 0.0
    with open_bytes(path) as file:
        if isinstance(file, io.BufferedReader):  # not compressed
            return
        while piece := file.read(_PIECE):
            ends = _most_common(piece, b"\n\r")
            cells = _most_common(piece, b",;\t|") if per_cell else 0
            lines += ends
            needed += per_line * ends + per_cell * cells + per_byte * len(piece)
            check_claim(path, needed, f"unpacking its first {lines:,} lines")
            used = os.lseek(file.fileno(), 0, os.SEEK_CUR)
            if _SAMPLE <= used < packed:
                estimate = needed * packed / used
                if estimate < _SAFE_SHARE * memory_limit():
                    return


def _most_common(piece: bytes, marks: bytes) -> int:
    """How often the commonest of `marks` occurs, which is taken for the one that the file uses."""
    codes = np.frombuffer(piece, np.uint8)
    return max(int(np.count_nonzero(codes == mark)) for mark in marks)
