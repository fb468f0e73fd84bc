"""How much memory this process may use, and refusing an allocation before it is made.

A process that asks for too much is often killed by the system, with no message and its work lost.
So code that is about to allocate a large array estimates its size and calls `require_memory`,
which raises an error that names the limit and a remedy. The limits are the machine's memory,
those of the control groups (cgroups) in which containers and batch jobs run, and ``ulimit``.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

_SELF = Path("/proc/self")
_LEAST_SLICE = 500  # cells; with fewer, a loop over slices spends its time in Python
_SMALL = 2**26  # bytes that are granted without a look at the limits
_SHARE = 0.8  # of a limit that one request may take; the estimates leave out small arrays
_UNLIMITED = 2**60  # bytes; the system reports "no limit" as a number above this, or as -1
_ASSUMED_LIMIT = 16 * 2**30  # bytes, on a system that reports no limit at all
_LARGEST_ESTIMATE = 10**30  # larger sizes are cut to this, which a float and a message can hold
_FLOAT_BYTES = 8.0


class TooLargeError(MemoryError, ValueError):
    """The request needs more memory than the process may use. Nothing was allocated."""


class Limit(NamedTuple):
    """One bound on this process's memory: its `size` in bytes, and its `name` for a message."""

    size: int
    name: str
    counter: str = "RssAnon"  # the line of /proc/self/status that counts against it

    def __str__(self) -> str:
        return f"{self.name} is {self.size / 1e9:,.1f} GB"

    def used(self) -> int:
        """The bytes of it that the process has taken, where the system tells."""
        for line in _lines(_SELF / "status"):  # such as "RssAnon:   700 kB"
            name, _, amount = line.partition(":")
            if name == self.counter:
                return 1024 * int(amount.split()[0])
        return 0


def _lines(path: Path) -> list[str]:
    """The lines of a system file, or none if this system lacks it."""
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _own_cgroups() -> dict[str, PurePosixPath]:
    """The path of this process's memory group, under "cgroup" (version 1) or "cgroup2"."""
    groups = {}
    for line in _lines(_SELF / "cgroup"):  # "id:controllers:path"; version 2 lists no controller
        _, _, rest = line.partition(":")
        controllers, _, path = rest.partition(":")
        if not controllers:
            groups["cgroup2"] = PurePosixPath(path)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(path)
    return groups


def _cgroup_mounts() -> list[tuple[str, str, str]]:
    """Each mount of memory groups: its version, the group at its top, and its folder."""
    mounts = [("cgroup2", "/", "/sys/fs/cgroup"), ("cgroup", "/", "/sys/fs/cgroup/memory")]
    for line in _lines(_SELF / "mountinfo"):
        # "id parent device root folder ... - type source options"
        place, _, system = line.partition(" - ")
        version, *details = system.split() or [""]
        if version == "cgroup2" or (version == "cgroup" and "memory" in details[-1]):
            root, folder = place.split()[3:5]
            mounts.append((version, root, folder.replace("\\040", " ")))  # an escaped space
    return list(dict.fromkeys(mounts))


def _cgroup_files() -> Iterator[Path]:
    """The files that may limit this process's control group and its ancestors."""
    groups = _own_cgroups()
    for version, root, mount in _cgroup_mounts():
        own = groups.get(version, PurePosixPath(root))
        # A container's mount starts at its own group, so the path is taken from there.
        inner = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
        name = "memory.max" if version == "cgroup2" else "memory.limit_in_bytes"
        yield from (Path(mount, folder, name) for folder in (inner, *inner.parents))


def memory_limits() -> list[Limit]:
    """Every bound that the machine, the control groups and ``ulimit`` set, the least first."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        limits.append(Limit(size, "the limit of this machine"))
    for path in _cgroup_files():
        with suppress(OSError, ValueError):  # no such group, or the word "max"
            limits.append(Limit(int(path.read_text()), "the limit of this job (its cgroup)"))
    with suppress(ImportError):
        import resource

        space, _ = resource.getrlimit(resource.RLIMIT_AS)
        data, _ = resource.getrlimit(resource.RLIMIT_DATA)
        limits.append(Limit(space, "the limit on address space (ulimit -v)", "VmSize"))
        limits.append(Limit(data, "the limit on data (ulimit -d)", "VmData"))
    real = [limit for limit in limits if 0 < limit.size < _UNLIMITED]
    return sorted(real) or [Limit(_ASSUMED_LIMIT, "the limit assumed for this system")]


def memory_limit() -> int:
    """The most memory that this process could hold.

    Returns
    -------
    int
        The least of `memory_limits`, in bytes. What is in use already is not subtracted.
    """
    return memory_limits()[0].size


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Raise a `TooLargeError` unless `needed` more bytes would fit within every limit.

    Parameters
    ----------
    needed : float
        Bytes.
    what : str
        What needs them, as the subject of the error's first sentence.
    remedy : str
        A sentence that says what the user can do instead.
    """
    if needed <= _SMALL:
        return
    for limit in memory_limits():
        used = limit.used()
        if needed > limit.size:
            reason = str(limit)
        elif needed > limit.size - used:
            reason = f"{limit}, of which {used / 1e9:,.1f} GB is in use"
        elif needed > _SHARE * limit.size:
            reason = f"{limit}, of which {_SHARE:.0%} may be asked for"
        else:
            continue
        gigabytes = min(needed, _LARGEST_ESTIMATE) / 1e9
        raise TooLargeError(f"{what} needs {gigabytes:,.1f} GB of memory, and {reason}. {remedy}")


def require_dense(shape: Sequence[int], copies: float, what: str, remedy: str) -> None:
    """Raise a `TooLargeError` unless some dense tensors would fit.

    Parameters
    ----------
    shape : sequence of int
    copies : float
        How many float64 arrays of that shape are needed. A mask counts as 1/8.
    what, remedy : str
        As for `require_memory`.
    """
    size = "×".join(map(str, shape))
    cells = min(math.prod(map(int, shape)), _LARGEST_ESTIMATE)
    require_memory(_FLOAT_BYTES * copies * cells, f"{what} on a dense {size} tensor", remedy)


def require_slices(shape: Sequence[int], floats: float, what: str) -> None:
    """Raise a `TooLargeError` unless arrays with a row for every slice, as factors are, would fit.

    Parameters
    ----------
    shape : sequence of int
    floats : float
        How many float64 numbers are needed for each slice of each mode.
    what : str
        As for `require_memory`.
    """
    mode = int(np.argmax(shape))
    require_memory(
        _FLOAT_BYTES * floats * sum(shape),
        f"{what}, with {shape[mode]:,} slices in mode {mode},",
        "If an index is not a mistake, renumber each mode's indices so that none is unused.",
    )


def entry_bytes(order: int) -> float:
    """Estimate the memory that one entry takes while it is listed, checked and sorted.

    Parameters
    ----------
    order : int
        The number of modes.

    Returns
    -------
    float
        Bytes for two copies of its int64 indices, and for four more numbers.
    """
    return 16.0 * order + 32


def require_listing(shape: tuple[int, ...], count: int) -> None:
    """Raise a `TooLargeError` if an array's entries would not fit in memory with their indices.

    Parameters
    ----------
    shape : tuple of int
    count : int
        The number of entries.
    """
    size = "×".join(map(str, shape))
    require_memory(
        count * entry_bytes(len(shape)),
        f"Listing the {count:,} entries of a {size} array with their indices",
        "Complete a part of it at a time.",
    )


def listed_indices(known: np.ndarray) -> np.ndarray:
    """``np.argwhere(known)``, or a `TooLargeError`: indices take more memory than their array.

    Parameters
    ----------
    known : ndarray of bool

    Returns
    -------
    ndarray of shape (m, known.ndim)
        The sorted indices of the true cells.
    """
    count = int(np.count_nonzero(known))
    require_listing(known.shape, count)
    if known.ndim < 2 or known[:1].size < _LEAST_SLICE or count < known.size / len(known):
        return np.argwhere(known)
    # Each slice picks from one list of indices. That is quicker, and gives rows in C order.
    cells = np.ascontiguousarray(np.argwhere(np.ones_like(known[:1])))
    indices = np.empty((count, known.ndim), np.int64)
    end = 0
    for position, part in enumerate(known):
        chosen = np.flatnonzero(part)
        rows = indices[end : end + len(chosen)]
        cells.take(chosen, axis=0, out=rows, mode="clip")  # the default mode would copy `out`
        rows[:, 0] = position
        end += len(chosen)
    return indices
