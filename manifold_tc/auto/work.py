"""Work that pauses after each iteration, and running several pieces of it side by side."""

from __future__ import annotations

import threading
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from itertools import compress

from ..kernels.runtime import run_array_tasks

#: It pauses so that the driver can report it or stop it.
Work = Generator[None, None, None]


class _SharedWork:
    """Work that one thread may close while another is advancing it, as after Ctrl-C."""

    def __init__(self, work: Work) -> None:
        self._work, self._lock = work, threading.RLock()

    def advance(self) -> bool:
        """Do one iteration. False once the work has ended."""
        with self._lock:
            return next(self._work, True) is None

    def close(self) -> None:
        """Wait for the iteration in hand, and end the work."""
        with self._lock:
            self._work.close()


def side_by_side(works: Sequence[Work], cells: int) -> Work:
    """Do independent `works` on arrays of so many `cells`, each on a thread if that pays."""
    with ExitStack() as stack:
        running = [stack.enter_context(closing(_SharedWork(work))) for work in works]
        while running:
            going = run_array_tasks(_SharedWork.advance, [(work,) for work in running], cells)
            running = list(compress(running, going))
            yield
