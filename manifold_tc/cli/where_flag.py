"""The syntax of ``--where NAME[:VARIABLE][=VALUES]``.

It is apart from the code that applies the mask, so that parsing the flags loads nothing heavy.
"""

from __future__ import annotations

import argparse
import os
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Choice:
    """What the flag says beside NAME.

    Attributes
    ----------
    text : str
        The whole flag as it was typed, for messages.
    variable : str or None
        The variable to read, if NAME is a file.
    values : tuple of str
        The values that mark the cells to fill. With none, 1 or true does.
    flag : str
        Its name, since ``--test`` has the same syntax.
    """

    text: str
    variable: str | None = None
    values: tuple[str, ...] = ()
    flag: str = "--where"


class WhereFlag(argparse.Action):
    """Store NAME, to be checked like any other path, and the rest beside it, as `where_choice`."""

    def __call__(self, parser: Any, arguments: Any, text: Any, flag: Any = None) -> None:
        name, values, variable = text, "", None
        # A file's own name may hold "=" or ":", so the files that exist decide where to split.
        if "=" in text and not _is_file(text):
            name, _, values = text.rpartition("=")
        before_colon, _, after_colon = name.rpartition(":")
        if _is_file(before_colon):
            name, variable = before_colon, after_colon
        choice = Choice(text, variable, tuple(filter(None, values.split(","))), flag)
        setattr(arguments, self.dest, name)
        setattr(arguments, f"{self.dest}_choice", choice)


def _is_file(name: str) -> bool:
    return os.path.isfile(os.path.expanduser(name))
