"""What the package tells its user: warnings, and short lists of names for any message.

A warning carries a code, a fact and a remedy. Programs, ours included, go by the code, so the
wording is free to change. The manual's page on warnings lists every code.
"""

from __future__ import annotations

import copy
import inspect
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE = __name__.partition(".")[0]
_muted_codes: ContextVar[frozenset[str]] = ContextVar("muted_codes", default=frozenset())
_raised: ContextVar[set[Note] | None] = ContextVar("raised", default=None)


class Note(UserWarning):
    """Something that the user should know. It can be kept with a result, and raised by `warn`.

    Attributes
    ----------
    code : str
        A short name for the kind of note, which stays the same in later releases.
    fact : str
        What was found, in whole sentences.
    remedy : str
        What the user can do about it, or nothing.
    """

    def __init__(self, fact: str, remedy: str = "", *, code: str = "") -> None:
        super().__init__(f"{fact} {remedy}" if remedy else fact)
        self.code = code
        self.fact = fact
        self.remedy = remedy

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((self.code, self.fact, self.remedy))


class DataWarning(Note):
    """A warning about the input: how it was read, or what of it cannot be kept or used.

    It has a short, stable `code`, and its message is a `fact` followed by a `remedy`.

    Examples
    --------
    >>> warning = DataWarning("Row 3 is empty.", "Leave it out.", code="empty-slice")
    >>> warning.code, str(warning)
    ('empty-slice', 'Row 3 is empty. Leave it out.')
    """


class FitWarning(Note):
    """A warning about the result: a reason to trust the fit or its intervals less.

    It has the same attributes as `DataWarning`.

    Examples
    --------
    >>> issubclass(FitWarning, UserWarning)
    True
    """


def warn(note: Note) -> None:
    """Raise `note` as a warning at the line that called into the package, however deep we are."""
    if note.code in _muted_codes.get():
        return
    if (raised := _raised.get()) is not None:
        if note in raised:
            return
        raised.add(note)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame, level = frame.f_back, level + 1
    # A copy, as a filter may turn it into an error, whose traceback would live on with the note.
    warnings.warn(copy.copy(note), stacklevel=level)


@contextmanager
def muted(*codes: str) -> Iterator[None]:
    """Within this block, and in this thread alone, `warn` passes over notes with these codes."""
    token = _muted_codes.set(_muted_codes.get() | set(codes))
    try:
        yield
    finally:
        _muted_codes.reset(token)


@contextmanager
def unrepeated(raised: set[Note]) -> Iterator[None]:
    """Within this block, `warn` passes over the notes in `raised`, and adds the others to it."""
    token = _raised.set(raised)
    try:
        yield
    finally:
        _raised.reset(token)


def listing(names: Sequence[str], most: int = 8) -> str:
    """The first `most` names with commas between them, and a count of the others."""
    shown = ", ".join(names[:most])
    if len(names) > most:
        return f"{shown} and {len(names) - most:,} more"
    return shown


def some_names(names: Sequence[str], most: int = 12) -> str:
    """A longer `listing`, of the variables that a user may have to choose from."""
    return listing(names, most)
