"""Named columns, whether a file or a frame holds them."""

from __future__ import annotations

import re
import unicodedata
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..data.messages import listing
from .cells import Column

#: Text that a spreadsheet would run: whatever starts with = + - or @, but for a number, a span of
#: time or bare signs. In a CSV file that we write, an apostrophe precedes it.
FORMULA = re.compile(
    r"\s*(?:[=＝]|(?![-+][\d.,:' ]+(?:[eE][-+]?\d+|%)?\s*\Z|[-+]+\s*\Z)[-+@＋－＠])"
)


@dataclass(frozen=True, eq=False)
class Levels:
    """A column as a category: row n holds ``values[codes[n]]``, or is a gap if its code is -1."""

    #: A plain array of text, numbers or booleans.
    values: np.ndarray
    codes: np.ndarray
    #: Whether `values` are ranks.
    ordered: bool = False

    @property
    def gaps(self) -> int:
        """The number of rows without a level."""
        return int(np.count_nonzero(self.codes < 0))

    @property
    def used(self) -> int:
        """The number of levels that occur."""
        return int(np.count_nonzero(np.bincount(self.codes + 1)[1:]))


class Columns(ABC):
    """What the rules for roles need of a table."""

    columns: list[Column]
    #: The names as they were given, or None where the table has none.
    header: list[object] | None
    #: How to mark a further value as a gap.
    GAP_ADVICE = "pass missing={}"
    #: How to give an option.
    OPTION_ADVICE = "pass {}"

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """A name for every column."""

    @abstractmethod
    def __len__(self) -> int:
        """The number of rows."""

    @abstractmethod
    def error(self, problem: str, row: int | None = None) -> ValueError:
        """The error for a problem of the table, or of one row."""

    def complex_error(self, n: int) -> ValueError:
        """The error for column `n`, which holds complex numbers."""
        return self.error(
            f"has complex numbers in the column {self.names[n]!r}, and only real numbers can be "
            "completed; split it into its real and imaginary parts, or name other columns with "
            "value="
        )

    def declared_levels(self, n: int) -> Levels | None:
        """The levels of column `n`, if its type makes it a category."""
        return None

    def margins(self) -> list[object]:
        """The cells above and below the data."""
        return self.header or []

    def find(self, name: str | int) -> int:
        """The column with this name, in any case and spacing, or with this number from 1."""
        for same in (str, fold):
            found = [n for n, own in enumerate(self.names) if same(own) == same(str(name))]
            if len(found) > 1:
                raise self.error(f"has {len(found)} columns named {name!r}; rename one")
            if found:
                return found[0]
        if str(name).isdecimal() and 1 <= int(name) <= len(self.columns):
            return int(name) - 1
        raise self.error(f"has no column {name!r}; it has {listing(self.names)}")


def clean(text: str) -> str:
    """A label without outer spaces, and with one spelling of its accents and inner spaces."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\xa0", " ").strip("\ufeff\u200b")
    text = text.strip()
    return text[1:] if text[:1] == "'" and FORMULA.match(text[1:]) else text


def fold(text: str) -> str:
    """A name without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", text).casefold())


def is_unnamed(name: str) -> bool:
    """Whether a name stands in for an empty header, as column_3 does, also in a joined time."""
    return bool(re.search(r"(^|\+)column_\d+($|\+)", name))
