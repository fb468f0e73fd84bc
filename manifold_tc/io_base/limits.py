"""What a file may ask of the machine, and how a bad file is reported.

A damaged header can claim any size, so each reader checks a claim before it allocates anything.
"""

from __future__ import annotations

import zipfile
from collections.abc import Sequence
from pathlib import Path

from ..data.memory import require_dense, require_memory

MAX_ORDER = 32
MAX_SIZE = 2**31 - 1  # of one mode
MAX_LINE = 4_000_000  # characters


class FileError(ValueError):
    """A file that cannot be read or written as asked.

    Parameters
    ----------
    path : Path
    problem : str
        What follows the file's name in the message: the cause, and the remedy.
    line : int, optional
        Where in the file, from 1.
    unit : str
        What `line` counts, such as "row" in a workbook.
    """

    def __init__(
        self, path: Path, problem: str = "", line: int | None = None, unit: str = "line"
    ) -> None:
        where = f"{path}" if line is None else f"{path}, {unit} {line}"
        # Unpickling passes the whole message as the only argument.
        super().__init__(f"{where}: {problem.rstrip('.')}." if problem else where)


def check_limits(path: Path, shape: Sequence[int], line: int | None = None) -> None:
    """Refuse a shape that no method could use.

    Parameters
    ----------
    path : Path
        The file that has or would get it.
    shape : sequence of int
    line : int, optional
        The line of the file that states it.
    """
    if len(shape) < 2:
        raise FileError(path, f"has {len(shape)} mode(s), and a tensor needs at least 2", line)
    if len(shape) > MAX_ORDER:
        raise FileError(path, f"has {len(shape):,} modes; the limit is {MAX_ORDER}", line)
    for mode, size in enumerate(shape):
        if not 1 <= size <= MAX_SIZE:
            problem = f"mode {mode} has size {size:,}; the limits are 1 and {MAX_SIZE:,}"
            raise FileError(path, problem, line)


def check_claim(path: Path, size: float, what: str) -> None:
    """Refuse a file whose `what` would take more than the machine's memory.

    Parameters
    ----------
    path : Path
    size : float
        The bytes that are needed.
    what : str
        The part or the work that needs them, such as "the variable X".
    """
    require_memory(size, f"{path}: {what}", "If the file is not damaged, read a part of it.")


def check_dense(path: Path, shape: Sequence[int]) -> None:
    """Refuse the dense array of the file `path` before it is read, by the `shape` in its header."""
    check_limits(path, shape)
    remedy = "If the file is not damaged, store only its known entries, as in a .tns file."
    require_dense(shape, 2, f"{path}: working", remedy)


def check_archive(path: Path, growth: float = 1) -> None:
    """Refuse a ZIP archive that claims to unpack to more than memory holds.

    Parameters
    ----------
    path : Path
    growth : float
        The bytes of memory that each unpacked byte takes.
    """
    with zipfile.ZipFile(path) as archive:
        check_claim(path, growth * sum(item.file_size for item in archive.infolist()), "unpacking")
