"""What messages to the user share: short lists of names, and warnings at the user's own line."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Sequence

_PACKAGE = __name__.partition(".")[0]


def listing(names: Sequence[str], most: int = 8) -> str:
    """The first names, and a count of the others."""
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def some_names(names: Sequence[str], most: int = 12) -> str:
    """A longer `listing`, of the variables that a user may have to choose from."""
    return listing(names, most)


def warn(message: str) -> None:
    """Warn at the line that called into the package, however deep the cause lies."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
