"""One progress bar for a whole call, however many fits it takes."""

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
        self._bar, self._deadline = bar, deadline
        self._opened = self._began = time.monotonic()
        self._iterations, self._cost = 0, math.nan
        self._done, self._total, self._unit = 0.0, 0.0, ""
        self._planned = False  # whether the total counts calls of `advance`, and not iterations

    def describe(self, stage: str) -> None:
        """Name the work in hand."""
        if self._bar is not None:
            self._bar.set_description_str(_heading.get() + stage, refresh=False)

    def expect(self, total: float, unit: str = "steps") -> None:
        """Say that the work from now on has `total` parts, which `advance` counts off."""
        self._done, self._total, self._unit, self._planned = 0.0, total, unit, True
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
        self._iterations, self._cost = self._iterations + 1, record.cost
        self.advance(0 if self._planned else 1)

    def outlook(self) -> tuple[float | None, float | None]:
        """The share that is done and the seconds left, each None where it cannot be known."""
        now, shares, times = time.monotonic(), [], []
        if self._total:
            shares.append(share := min(self._done / self._total, 1.0))
            times += [(now - self._began) * (1 - share) / share] if share else []
        if math.isfinite(self._deadline):
            times.append(left := max(self._deadline - now, 0.0))
            shares.append(1 - left / (self._deadline - self._opened) if left else 1.0)
        return max(shares, default=None), min(times, default=None)

    def finish(self) -> None:
        """Fill the bar: a fit that converges ends before its limits."""
        if self._bar is not None:
            self._bar.n, self._bar.total = 1, 1
            self._bar.bar_format = f"{{desc}}: {self._iterations}it [{{elapsed}}]"  # as tqdm does

    def _draw(self) -> None:
        if (bar := self._bar) is None:
            return
        share, left = self.outlook()
        facts = [f"{self._iterations:,} iterations", "{elapsed}"]
        if self._total:
            facts[0] = f"{min(self._done, self._total):,.0f}/{self._total:,.0f} {self._unit}"
        if left is not None:
            facts.append(
                f"{'about' if self._planned else 'up to'} {bar.format_interval(left)} left"
            )
        if not math.isnan(self._cost):
            facts.append(f"cost {self._cost:.4g}")
        gauge = "" if share is None else "{percentage:3.0f}%|{bar}| "
        bar.bar_format = f"{{desc}}: {gauge}{', '.join(facts)}"
        bar.n = bar.last_print_n = share or 0
        bar.update(0)  # redraws, if one is due


@contextmanager
def numbered(number: int, total: int, unit: str) -> Iterator[None]:
    """Head the bars that open inside the block with their place among `total` such calls."""
    token = _heading.set(f"{unit} {number} of {total}, ")
    try:
        yield
    finally:
        _heading.reset(token)


@contextmanager
def open_progress(wanted: bool | None, deadline: float = math.inf) -> Iterator[Progress]:
    """A bar if `wanted`; if that is None, only for long work in a terminal or a notebook."""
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
        try:
            yield (progress := Progress(bar, deadline))
        finally:
            logger.removeFilter(make_room)
        progress.finish()
