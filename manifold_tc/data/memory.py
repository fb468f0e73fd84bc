"""How much memory this process may use, and refusing an allocation before it is made."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

_SELF = Path("/proc/self")
_SMALL = 2**26  # bytes that are granted without a look at the limits
_SHARE = 0.8  # of a limit that one request may take; the estimates leave out small arrays


class TooLargeError(MemoryError, ValueError):
    """The request needs more memory than the process may use. Nothing was allocated."""


class Limit(NamedTuple):
    """One bound on this process's memory."""

    size: int
    name: str
    counter: str = "RssAnon"  # the line of /proc/self/status that counts against it

    def __str__(self) -> str:
        return f"{self.name} is {self.size / 1e9:,.1f} GB"

    def used(self) -> int:
        """The bytes of it that the process has taken, where the system tells."""
        lines = (line.split() for line in _lines(_SELF / "status"))
        return next((1024 * int(row[1]) for row in lines if row[:1] == [f"{self.counter}:"]), 0)


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _cgroup_files() -> Iterator[Path]:
    """The files that limit this process's control group and its ancestors, in either version."""
    groups = {}
    for line in _lines(_SELF / "cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    mounts = [("cgroup2", "/", "/sys/fs/cgroup"), ("cgroup", "/", "/sys/fs/cgroup/memory")]
    for line in _lines(_SELF / "mountinfo"):
        place, _, system = (part.split() for part in line.partition(" - "))
        if system[:1] == ["cgroup2"] or (system[:1] == ["cgroup"] and "memory" in system[-1]):
            mounts.append((system[0], place[3], place[4].replace("\\040", " ")))
    for version, root, mount in dict.fromkeys(mounts):
        own = groups.get(version, PurePosixPath(root))
        # A container's mount starts at its own group, so the path is taken from there.
        inner = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
        name = "memory.max" if version == "cgroup2" else "memory.limit_in_bytes"
        yield from (Path(mount, folder, name) for folder in (inner, *inner.parents))


def memory_limits() -> list[Limit]:
    """Every bound that the machine, the control groups and the process's own limits set."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        limits.append(Limit(size, "the limit of this machine"))
    for path in _cgroup_files():
        with suppress(OSError, ValueError):  # no such group, or the word "max"
            limits.append(Limit(int(path.read_text()), "the limit of this job (its cgroup)"))
    with suppress(ImportError):
        import resource

        space, data = map(resource.getrlimit, (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits.append(Limit(space[0], "the limit on address space (ulimit -v)", "VmSize"))
        limits.append(Limit(data[0], "the limit on data (ulimit -d)", "VmData"))
    real = [limit for limit in limits if 0 < limit.size < 2**60]
    return sorted(real) or [Limit(16 * 2**30, "the limit assumed for this system")]


def memory_limit() -> int:
    """Bytes that this process could hold: the least of `memory_limits`."""
    return memory_limits()[0].size


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse `what` if `needed` more bytes would not fit, and give the `remedy`."""
    for limit in memory_limits() if needed > _SMALL else ():
        used = limit.used()
        if needed > min(_SHARE * limit.size, limit.size - used):
            share = f"{used / 1e9:,.1f} GB is in use"
            share = share if needed > limit.size - used else f"{_SHARE:.0%} may be asked for"
            rest = "" if needed > limit.size else f", of which {share}"
            size = min(needed, 1e30) / 1e9
            raise TooLargeError(
                f"{what} needs {size:,.1f} GB of memory, and {limit}{rest}. {remedy}"
            )


def require_dense(shape: Sequence[int], copies: float, what: str, remedy: str) -> None:
    """Refuse `what` if `copies` dense float64 tensors of `shape` would not fit."""
    size, cells = "×".join(map(str, shape)), min(math.prod(map(int, shape)), 10**30)
    require_memory(8.0 * copies * cells, f"{what} on a dense {size} tensor", remedy)


def require_slices(shape: Sequence[int], floats: float, what: str) -> None:
    """Refuse `what` if `floats` numbers for each slice of each mode would not fit."""
    mode = int(np.argmax(shape))
    require_memory(
        8.0 * floats * sum(shape),
        f"{what}, with {shape[mode]:,} slices in mode {mode},",
        "If an index is not a mistake, renumber each mode's indices so that none is unused.",
    )


def entry_bytes(order: int) -> float:
    """What one entry takes while it is listed, checked and sorted: mostly its indices, twice."""
    return 16.0 * order + 32


def listed_indices(known: np.ndarray) -> np.ndarray:
    """``np.argwhere(known)``, unless the indices, which outweigh their array, would not fit."""
    count, size = np.count_nonzero(known), "×".join(map(str, known.shape))
    require_memory(
        count * entry_bytes(known.ndim),
        f"Listing the {count:,} entries of a {size} array with their indices",
        "Complete a part of it at a time.",
    )
    return np.argwhere(known)
