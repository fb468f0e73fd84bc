"""Refusing an allocation before it is made."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(MemoryError, ValueError):
    """The request needs more memory than the machine has. Nothing was allocated."""


def memory_limit() -> int:
    """Bytes that this process could hold: the machine's, its container's or its own limit."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((limit for limit in limits if limit > 0), default=16 * 2**30)


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse `what` if its `needed` bytes would not fit, and give the `remedy`."""
    if needed > 2**26 and needed > 0.8 * (limit := memory_limit()):
        raise TooLargeError(
            f"{what} needs {needed / 1e9:,.1f} GB of memory, and {limit / 1e9:,.1f} GB is all "
            f"there is. {remedy}"
        )


def require_dense(shape: Sequence[int], copies: float, what: str, remedy: str) -> None:
    """Refuse `what` if `copies` dense float64 tensors of `shape` would not fit."""
    size = "×".join(map(str, shape))
    require_memory(8.0 * copies * math.prod(shape), f"{what} on a dense {size} tensor", remedy)
