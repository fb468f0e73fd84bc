"""What the command says: results on standard output, and the rest on standard error."""

from __future__ import annotations

import dataclasses
import json
import math
import os
import re
import sys
from contextlib import suppress

import numpy as np

from ..display.tables import printable
from ..io.contents import Options

_FLAGS = [field.name for field in dataclasses.fields(Options)] + ["format", "rank", "reg", "where"]
_KEYWORD = re.compile(rf"""(?<![\w'(])({"|".join(_FLAGS)})=("[^"]*"|-?[\w.]*\w)?""")


def in_flags(message: str) -> str:
    """A message of the library, with its keyword arguments spelt as flags."""

    def flag(found: re.Match[str]) -> str:
        return f"--{found[1].replace('_', '-')} {found[2] or ''}".rstrip()

    message = re.sub(r"\bmax_(time|iterations)\b", r"--max-\1", _KEYWORD.sub(flag, message))
    return printable(" ".join(message.splitlines()))


def explain(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return printable(f"{error.filename}: {error.strerror}.")
    bare = "There is not enough memory." if isinstance(error, MemoryError) else repr(error)
    return in_flags(str(error) or bare)


class Console:
    """Holds its remarks back until the input is known to be good, so an error stands alone."""

    def __init__(self, quiet: bool) -> None:
        self.quiet = quiet
        self.warnings: list[str] = []
        self._held: list[str] | None = []

    @property
    def progress(self) -> bool | None:
        """The `progress` of a fit: off if quiet, and else left to the terminal."""
        return False if self.quiet else None

    def say(self, remark: str) -> None:
        if not self.quiet:
            self._print(printable(remark))

    def warn(self, message: str) -> None:
        if (message := in_flags(message)) not in self.warnings:
            self.warnings.append(message)
            self._print(f"warning: {message}")

    def error(self, message: str) -> None:
        self._held = None
        self._print(f"manifold-tc: error: {printable(message)}")

    def close_output(self) -> None:
        """Drop what is left for standard output, which can take no more."""
        with suppress(OSError), open(os.devnull, "wb") as sink:  # the stream may have no file
            os.dup2(sink.fileno(), sys.stdout.fileno())

    def release(self) -> None:
        held, self._held = self._held, None
        for line in held or ():
            self._print(line)

    def _print(self, line: str) -> None:
        if self._held is None:
            with suppress(OSError):  # a log that is full or closed must not cost the fit
                print(line, file=sys.stderr, flush=True)
        else:
            self._held.append(line)

    def print_json(self, result: dict[str, object]) -> None:
        print(json.dumps(_plain({**result, "warnings": self.warnings}), indent=2))


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None  # JSON has no NaN
    return value if isinstance(value, str | int | float | None) else str(value)
