"""What the rules for roles are asked, and what they answer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from ..profile import Profile
from ..schema import Schema
from ..table import Levels

#: Columns, by name or by number from 1.
Names = Sequence[str | int] | None


@dataclass(frozen=True)
class Request:
    """What the user said about a table's columns.

    Attributes
    ----------
    modes, value, categorical : list or None
        The columns of labels, of numbers to fill, and of categories to fill.
    weights : str or None
        The column of weights.
    one_time : bool
        Whether the parts of a time are joined even where they could be modes, as `every` needs.
    merging : bool
        Whether labels are expected to repeat, as they are with `duplicates`.
    markers : tuple of float
        Numbers that mark a gap.
    matrix : bool
        Whether every column is a variable, as `complete` reads a frame of numbers alone.
    schema : Schema or None
        The roles of an earlier table. They are taken over by name, and nothing is inferred.
    """

    modes: Names = None
    value: Names = None
    categorical: Names = None
    weights: str | None = None
    one_time: bool = False
    merging: bool = False
    markers: tuple[float, ...] = ()
    matrix: bool = False
    schema: Schema | None = None


@dataclass(frozen=True)
class CategoryColumn:
    """A column with a few levels, and whether its own gaps are filled."""

    column: Profile
    levels: Levels
    fill: bool


@dataclass(frozen=True)
class Fact:
    """A column that is constant for each label of one mode. Text has `levels`."""

    column: Profile
    mode: int
    levels: Levels | None = None


@dataclass(frozen=True)
class Roles:
    """The columns of one table in their roles. No mode means that the rows are samples."""

    modes: list[Profile]
    #: The columns that the entries hold.
    values: list[Profile]
    #: Whether a combination of labels that has no row is a gap.
    gridded: bool = True
    #: Whether the user named the columns to fill.
    chosen: bool = False
    #: Whether the entries are the codes of categories, since the table has no number.
    coded: bool = False
    #: Whether even one column of values beside several modes is a mode of its own.
    matrix: bool = False
    #: Columns that could each hold the values, if the rule could not choose among them.
    undecided: Sequence[Profile] = ()
    #: The name of the rule that chose the modes, and what it found.
    rule: str = ""
    reason: str = ""
    categories: Sequence[CategoryColumn] = ()
    facts: Sequence[Fact] = ()
    #: The reason for a column's role, by its position, where it is not the usual one.
    reasons: dict[int, str] = field(default_factory=dict)

    @property
    def wide(self) -> bool:
        """Whether the columns of values are a last mode, as even one is beside a single mode."""
        return len(self.values) > 1 or len(self.modes) < 2 or self.coded or self.matrix

    @property
    def used(self) -> set[int]:
        """The positions of the columns that the tensor holds, as labels or as entries."""
        parts = [part for mode in self.modes for part in mode.parts.values()]
        return {column.position for column in (*self.modes, *parts, *self.values)}
