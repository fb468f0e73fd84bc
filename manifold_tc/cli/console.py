"""What the command says: results on standard output, and the rest on standard error."""

from __future__ import annotations

import dataclasses
import functools
import json
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ..data.messages import Note
from ..display.tables import Rows, printable, text_lines

# The exit statuses.
SUCCESS = 0
BAD_INPUT = 2  # or a failed write
INTERRUPTED = 130  # what shells report after Ctrl-C

#: The code, in ``--json``, of a warning that has none: one that another library raised.
_NO_CODE = "other"


@functools.cache
def _keyword_pattern() -> re.Pattern[str]:
    """Matches ``keyword=`` or ``keyword=value``, for each keyword argument that is also a flag."""
    from ..io_base.contents import Options

    keywords = [field.name for field in dataclasses.fields(Options)]
    keywords += ["format", "rank", "reg", "where"]
    value = r'"[^"]*"|-?[\w.]*\w'
    # After a bracket or a quote, it is part of a call or of the user's text.
    return re.compile(rf"(?<![\w'(])({'|'.join(keywords)})=({value})?")


def in_flags(message: str) -> str:
    """Respell a message of the library for the terminal: ``index_base=0`` as ``--index-base 0``.

    Only the spelling changes, and nothing is decided by it. So the library's messages need not
    know that there is a command.
    """

    def as_flag(found: re.Match[str]) -> str:
        flag, value = "--" + found[1].replace("_", "-"), found[2]
        return f"{flag} {value}" if value else flag

    message = _keyword_pattern().sub(as_flag, message)
    message = re.sub(r"\bmax_(time|iterations)\b", r"--max-\1", message)
    return printable(" ".join(message.splitlines()))


def explain(error: BaseException) -> str:
    """Describe an error in one line, even if it has no message."""
    if isinstance(error, OSError) and error.filename and error.strerror:
        return printable(f"{error.filename}: {error.strerror}.")
    fallback = "There is not enough memory." if isinstance(error, MemoryError) else repr(error)
    return in_flags(str(error) or fallback)


class Console:
    """Prints remarks, warnings and errors on standard error.

    Lines are held back until `release` says that the input is good, so that an error about the
    input is the only line printed.

    Attributes
    ----------
    quiet : bool
        Whether to leave out the remarks and the progress bar.
    warnings, warning_codes : list of str
        The text and the code of each distinct warning so far.
    """

    def __init__(self, quiet: bool) -> None:
        self.quiet = quiet
        self.warnings: list[str] = []
        self.warning_codes: list[str] = []
        self._held: list[str] | None = []
        self._prefix = ""

    @property
    def progress(self) -> bool | None:
        """The `progress` of a fit: off if quiet, and else left to the terminal."""
        return False if self.quiet else None

    def say(self, remark: str) -> None:
        """Print a remark, unless the console is quiet."""
        if not self.quiet:
            self._print(printable(remark))

    def say_table(self, rows: Rows) -> None:
        """Print some rows as an indented table with a blank line below, unless quiet."""
        if rows:
            for line in [*text_lines(rows, "  "), ""]:
                self.say(line)

    def warn(self, warning: Warning) -> None:
        """Print a warning, unless the same one has been printed."""
        text = self._prefix + in_flags(str(warning))
        if text in self.warnings:
            return
        self.warnings.append(text)
        self.warning_codes.append(warning.code if isinstance(warning, Note) else _NO_CODE)
        self._print(f"warning: {text}")

    @contextmanager
    def about(self, subject: str) -> Iterator[None]:
        """Within this block, begin each warning with `subject`, such as a variable's name."""
        self._prefix = f"{printable(subject)}: "
        try:
            yield
        finally:
            self._prefix = ""

    def error(self, message: str) -> None:
        """Print an error, and drop the lines that were held back."""
        self._held = None
        self._print(f"manifold-tc: error: {printable(message)}")

    def close_output(self) -> None:
        """Drop what is left for standard output, which can take no more."""
        with suppress(OSError), open(os.devnull, "wb") as sink:  # the stream may have no file
            os.dup2(sink.fileno(), sys.stdout.fileno())

    def release(self) -> None:
        """Print the lines that were held back, and hold no more."""
        held, self._held = self._held, None
        for line in held or ():
            self._print(line)

    def _print(self, line: str) -> None:
        """Print a line on standard error, or hold it back until `release`."""
        if self._held is None:
            with suppress(OSError):  # a log that is full or closed must not cost the fit
                print(line, file=sys.stderr, flush=True)
        else:
            self._held.append(line)

    def print_json(self, result: dict[str, object]) -> None:
        """Print `result` and the warnings on standard output, as one JSON object."""
        whole = {**result, "warnings": self.warnings, "warning_codes": self.warning_codes}
        print(json.dumps(_for_json(whole), indent=2))


def _for_json(value: object) -> object:
    """Convert a value to the types that JSON has. What it has no type for becomes text."""
    if hasattr(value, "tolist"):  # NumPy's arrays and numbers
        return _for_json(value.tolist())
    if isinstance(value, dict):
        return {str(key): _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None  # JSON has no NaN
    return value if isinstance(value, str | int | float | None) else str(value)
