"""`Schema`: the role of each column of a table, and the reason for it.

A schema holds only names and words. It travels with the entries, as `Axes.schema`, is saved with a
model, and lets another table with the same columns be read in the same way. The package `roles`
works it out.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Final

from ..data.messages import listing


class Role:
    """What a column can be. These words are printed, and stand in saved models."""

    #: Its labels are the positions along one mode.
    MODE: Final = "mode"
    #: It spells a mode of times, alone in digits or together with other columns.
    TIME_PART: Final = "part of the time"
    #: It holds numbers to fill.
    VARIABLE: Final = "variable"
    #: It has a few levels, and informs the fill.
    CATEGORY: Final = "category"
    #: It is constant for each label of a mode, and describes that label.
    FACT: Final = "fact about a label"
    #: It comes back unchanged, and is not used.
    PASSES: Final = "passes through"


@dataclass(frozen=True)
class ColumnRole:
    """The role of one column.

    Attributes
    ----------
    name : str
    role : str
        One of `Role`.
    reason : str
        Why, as a phrase for the user.
    mode : int or None
        The mode that the column is, is a part of, or describes.
    part : str or None
        Which part of a time it holds, such as "year" or "clock".
    variable : int or None
        Its place among the columns that the entries hold. A category can be one of them.
    fill : bool
        Whether its gaps are filled.
    """

    name: str
    role: str
    reason: str
    mode: int | None = None
    part: str | None = None
    variable: int | None = None
    fill: bool = False


@dataclass(frozen=True, repr=False)
class Schema:
    """How a table is read.

    Attributes
    ----------
    columns : tuple of ColumnRole
        In the table's order, after any levels of a pandas index.
    rule : str
        The name of the rule that chose the modes.
    reason : str
        What that rule found, as a phrase for the user.
    are_samples : bool
        Whether the rows are independent samples. The first mode is then the rows, or their ids.
    time_mode : int or None
        The mode that is the time, if one is.
    gridded : bool
        Whether a combination of labels that has no row is a gap.
    date_order : {"dmy", "mdy"} or None
        How dates such as 01/02/2024 were read.
    coded : bool
        Whether the entries are the codes of categories, since the table has no number.
    matrix : bool
        Whether it is a frame of numbers alone, in which every column is a variable.
    """

    columns: tuple[ColumnRole, ...]
    rule: str
    reason: str
    are_samples: bool = False
    time_mode: int | None = None
    gridded: bool = True
    date_order: str | None = None
    coded: bool = False
    matrix: bool = False

    def names(self, role: str) -> list[str]:
        """The names of the columns that have one `Role`."""
        return [column.name for column in self.columns if column.role == role]

    @property
    def mode_names(self) -> list[str]:
        """The modes of labels, in order. A time in parts is named like year+month."""
        parts: dict[int, list[str]] = {}
        for column in self.columns:
            if column.role in (Role.MODE, Role.TIME_PART) and column.mode is not None:
                parts.setdefault(column.mode, []).append(column.name)
        return ["+".join(parts[mode]) for mode in sorted(parts)]

    @property
    def variables(self) -> list[ColumnRole]:
        """The columns that the entries hold, in their order there."""
        held = [column for column in self.columns if column.variable is not None]
        return sorted(held, key=lambda column: column.variable or 0)

    def phrases(self) -> list[str]:
        """The roles without their reasons, as in "modes: day, city" and "values: flow"."""
        groups = {
            "modes": self.mode_names or ["the rows"],
            "values": [c.name for c in self.variables if c.role == Role.VARIABLE],
            "categories": self.names(Role.CATEGORY),
            "facts about labels": self.names(Role.FACT),
            "not used": [c.name for c in self.columns if c.role == Role.PASSES and _is_shown(c)],
        }
        return [f"{title}: {listing(names)}" for title, names in groups.items() if names]

    def rows(self) -> list[tuple[str, str, str]]:
        """A table of (columns, role, reason). Columns that agree in the last two share a row."""
        groups: dict[tuple[str, str], list[str]] = {}
        if not self.mode_names:
            groups[Role.MODE, self.reason] = ["the rows"]
        for column in filter(_is_shown, self.columns):
            groups.setdefault((column.role, column.reason), []).append(column.name)
        return [(listing(names, _MOST_NAMES), *key) for key, names in groups.items()]

    def __repr__(self) -> str:
        rows = [("Columns", "Role", "Reason"), *self.rows()]
        # The escapes of repr keep a column's name from steering a terminal.
        cells = [[c if c.isprintable() else repr(c)[1:-1] for c in row] for row in rows]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


#: The reason for a column that has neither a name nor a cell, and is not worth a mention.
NOTHING = "it has no name and no cell"
#: How many columns one printed row names.
_MOST_NAMES = 4


def _is_shown(column: ColumnRole) -> bool:
    return column.reason != NOTHING
