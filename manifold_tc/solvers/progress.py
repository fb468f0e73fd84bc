"""One progress bar for a whole call, however many fits it takes."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .status import Record


class Progress:
    """Counts iterations on a bar, or silently where there is none."""

    def __init__(self, bar: Any = None) -> None:
        self._bar = bar

    def describe(self, stage: str) -> None:
        """Name the work in hand."""
        if self._bar is not None:
            self._bar.set_description_str(stage, refresh=False)

    def update(self, record: Record) -> None:
        """Count one iteration."""
        if self._bar is not None:
            self._bar.set_postfix_str(f"cost {record.cost:.6g}", refresh=False)
            self._bar.update()


@contextmanager
def open_progress(wanted: bool | None) -> Iterator[Progress]:
    """A bar if `wanted`; if that is None, only for long work in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield Progress()
        return
    from tqdm import tqdm

    with tqdm(desc="fitting", delay=0 if wanted else 1.0, leave=bool(wanted), miniters=1) as bar:
        yield Progress(bar)
