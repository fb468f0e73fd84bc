"""One progress bar for a whole call, however many fits it takes.

A call that plans its work says how many parts it has, and counts them off. Otherwise the bar
follows the iterations of the current fit. tqdm draws it, and is imported only when there is one to
draw.
"""

from __future__ import annotations

import logging
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .status import Record

_heading: ContextVar[str] = ContextVar("heading", default="")


class Progress:
    """Shows on a bar how far the work is, or counts silently where there is none.

    The total is the one given to `expect`, or else the last fit's limit on iterations. A
    `deadline` bounds the time left, with or without a total.

    Examples
    --------
    >>> progress = Progress()
    >>> progress.expect(4, "models")
    >>> progress.advance()
    >>> progress.outlook()[0]
    0.25
    """

    def __init__(self, bar: Any = None, deadline: float = math.inf) -> None:
        self._bar = bar  # of tqdm
        self._deadline = deadline
        self._opened = time.monotonic()
        self._began = self._opened  # when the expected work began
        self._iterations = 0
        self._cost = math.nan
        self._done = 0.0
        self._total = 0.0  # 0 where it is unknown
        self._unit = ""
        self._planned = False  # whether the total counts calls of `advance`, and not iterations

    def describe(self, stage: str) -> None:
        """Name the work in hand."""
        if self._bar is not None:
            self._bar.set_description_str(_heading.get() + stage, refresh=False)

    def expect(self, total: float, unit: str = "steps") -> None:
        """Say that the work from now on has `total` parts, which `advance` counts off."""
        self._done = 0.0
        self._total = total
        self._unit = unit
        self._planned = True
        self._began = time.monotonic()

    def advance(self, parts: float = 1) -> None:
        """Count off parts of the expected work, whether they were done or skipped."""
        self._done += parts
        self._draw()

    def begin_fit(self, limit: float | None) -> None:
        """Start a fit of at most `limit` iterations; None if unknown work follows it."""
        if not self._planned:
            self.expect(limit if limit and limit < sys.maxsize else 0, "iterations")
            self._planned = False

    def update(self, record: Record) -> None:
        """Count one iteration."""
        self._iterations += 1
        self._cost = record.cost
        self.advance(0 if self._planned else 1)

    def outlook(self) -> tuple[float | None, float | None]:
        """The share that is done and the seconds left, each None where it cannot be known."""
        now = time.monotonic()
        shares, times = [], []
        if self._total:
            share = min(self._done / self._total, 1.0)
            shares.append(share)
            if share:
                times.append((now - self._began) * (1 - share) / share)
        if math.isfinite(self._deadline):
            left = max(self._deadline - now, 0.0)
            times.append(left)
            shares.append(1 - left / (self._deadline - self._opened) if left else 1.0)
        return max(shares, default=None), min(times, default=None)

    def finish(self) -> None:
        """Fill the bar: a fit that converges ends before its limits."""
        if self._bar is not None:
            self._bar.n, self._bar.total = 1, 1
            self._bar.bar_format = f"{{desc}}: {self._iterations}it [{{elapsed}}]"  # as tqdm does

    def _draw(self) -> None:
        """Write the count, the times and the cost into the bar. tqdm fills in the braces."""
        if (bar := self._bar) is None:
            return
        share, left = self.outlook()
        facts = [f"{self._iterations:,} iterations", "{elapsed}"]
        if self._total:
            facts[0] = f"{min(self._done, self._total):,.0f}/{self._total:,.0f} {self._unit}"
        if left is not None:
            certainty = "about" if self._planned else "up to"
            facts.append(f"{certainty} {bar.format_interval(left)} left")
        if not math.isnan(self._cost):
            facts.append(f"cost {self._cost:.4g}")
        gauge = "" if share is None else "{percentage:3.0f}%|{bar}| "
        bar.bar_format = f"{{desc}}: {gauge}{', '.join(facts)}"
        bar.n = bar.last_print_n = share or 0
        bar.update(0)  # redraws, if one is due


@contextmanager
def numbered(number: int, total: int, unit: str) -> Iterator[None]:
    """Head the bars that open inside the block with their place, as in "method 2 of 5".

    Parameters
    ----------
    number, total : int
        The place of this call, counted from 1, and the number of calls.
    unit : str
        What each call is.
    """
    token = _heading.set(f"{unit} {number} of {total}, ")
    try:
        yield
    finally:
        _heading.reset(token)


@contextmanager
def open_progress(wanted: bool | None, deadline: float = math.inf) -> Iterator[Progress]:
    """Open the progress bar of a call, and close it at the end of the block.

    Parameters
    ----------
    wanted : bool or None
        Whether to draw it. None means only for long work in a terminal or a notebook.
    deadline : float
        The call's time limit, on `time.monotonic`.

    Yields
    ------
    Progress
        It counts silently where nothing is drawn.
    """
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield Progress(None, deadline)
        return
    from tqdm import tqdm

    look = {"desc": f"{_heading.get()}fitting", "bar_format": "{desc}", "leave": bool(wanted)}
    with tqdm(total=1, delay=0 if wanted else 1.0, miniters=0, **look) as bar:

        def make_room(record: logging.LogRecord) -> bool:  # or a notice would run on from the bar
            bar.clear()
            return True

        logger = logging.getLogger("manifold_tc")
        logger.addFilter(make_room)
        progress = Progress(bar, deadline)
        try:
            yield progress
        finally:
            logger.removeFilter(make_room)
        progress.finish()
