"""What passes between a file format and the rest of the package.

A format's reader takes `Options` and gives `Contents`, and its writer takes `Contents`. The steps
that several readers share are here too: checking a list of indices, and choosing a variable.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..data.axes import Axes
from ..data.memory import listed_indices, require_dense
from ..data.messages import DataWarning, some_names
from .limits import FileError, check_limits

#: A float64 holds every whole number below this one.
EXACT_INTEGERS = 2**53
#: How many variables an error lists, where the user asked for one that is not there.
_MOST_LISTED = 40


class SeveralTensors(FileError):
    """A file holds more than one array that could be the tensor. `names` lists them."""

    def __init__(self, path: Path, names: Sequence[str] = ()) -> None:
        super().__init__(
            path,
            f"holds several tensors ({some_names(names)}); pass variable= to choose one, and "
            "mask= if another marks the observed entries",
        )
        self.names = list(names)


@dataclass(frozen=True)
class Options:
    """The options of `read`, as a format's reader gets them."""

    shape: tuple[int, ...] | None = None
    index_base: int | None = None
    modes: tuple[str | int, ...] | None = None
    value: tuple[str | int, ...] | None = None
    variable: str | None = None
    sheet: str | None = None
    mask: ArrayLike | os.PathLike[str] | None = None
    invert_mask: bool | None = None
    missing: tuple[str | float, ...] | None = None
    duplicates: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    every: str | timedelta | None = None
    categorical: tuple[str | int, ...] | None = None
    #: The `Schema` of an earlier table, whose roles the columns of the same names take.
    schema: Any = None


@dataclass
class Contents:
    """A tensor as a file holds it: a dense array, or a value for each row of `indices`.

    NaN is a gap in both. `indices` has the shape (m, K) and counts from 0, and `weights` has a
    number for each of its rows.
    """

    axes: Axes
    values: np.ndarray
    indices: np.ndarray | None = None
    weights: np.ndarray | None = None
    #: Further arrays of the values' shape to write beside them, by name.
    extras: dict[str, np.ndarray] = field(default_factory=dict)
    #: What a writer of the same format needs to give the file back in its own form.
    style: object = None
    #: How the file was read, and the part of that which the user must not miss.
    notes: list[str] = field(default_factory=list)
    warnings: list[DataWarning] = field(default_factory=list)
    #: Where a row of `indices` stands in the file.
    place: Callable[[int], str] = "entry {}".format
    #: The names of the file's other variables or sheets.
    others: list[str] = field(default_factory=list)

    @classmethod
    def of_array(
        cls,
        path: Path,
        array: np.ndarray,
        notes: list[str],
        style: object = None,
        axes: Axes | None = None,
    ) -> Contents:
        """The contents of a file that holds a dense `array`, whose shape and type are checked."""
        check_limits(path, array.shape)
        check_real(path, array.dtype)
        return cls(axes or Axes(array.shape), array, style=style, notes=notes)

    def warnings_about(self, path: Path) -> list[DataWarning]:
        """The warnings as the user gets them: each starts with `path` and ends with a stop."""
        about = []
        for warning in self.warnings:
            fact, remedy = f"{path}: {warning.fact}", warning.remedy
            if remedy:
                remedy = f"{remedy.removesuffix('.')}."
            else:
                fact = f"{fact.removesuffix('.')}."
            about.append(DataWarning(fact, remedy, code=warning.code))
        return about

    def dense(self) -> Contents:
        """The same as a dense array. Integers become floats if some cell is not listed."""
        if self.indices is None:
            return self
        shape, where = self.axes.shape, tuple(self.indices.T)
        require_dense(shape, 2 + len(self.extras), "Writing", "Write a .tns file.")
        listed = np.zeros(shape, bool)
        listed[where] = True

        def spread(values: np.ndarray) -> np.ndarray:
            if listed.all():
                array = np.empty(shape, values.dtype)
            else:
                array = np.full(shape, np.nan, values.dtype if values.dtype.kind == "f" else float)
            array[where] = values
            return array

        extras = {name: spread(values) for name, values in self.extras.items()}
        return replace(self, values=spread(self.values), indices=None, extras=extras)

    def listed(self, gaps: bool = False) -> Contents:
        """The same as a list of entries, which includes a dense array's gaps only if `gaps`."""
        if self.indices is not None:
            return self
        kept = gaps | ~np.isnan(self.values)
        indices = listed_indices(kept)
        extras = {name: values[kept] for name, values in self.extras.items()}
        return replace(self, values=self.values[kept], indices=indices, extras=extras)


def check_real(path: Path, dtype: np.dtype) -> None:
    """Refuse the file `path` if its values, of the type `dtype`, are no real numbers."""
    if dtype.kind not in "biuf":
        kind = {"c": "complex", "U": "text", "S": "text"}.get(dtype.kind, dtype)
        raise FileError(path, f"holds {kind} values, and only real numbers can be completed")


def from_coordinates(
    path: Path,
    indices: np.ndarray,
    values: np.ndarray,
    options: Options,
    base: int,
    shape: tuple[int, ...] | None = None,
    place: Callable[[int], str] = lambda row: f"entry {row + 1}",
) -> Contents:
    """Check the entries that a file lists, and count their indices from 0.

    Parameters
    ----------
    path : Path
        The file, for messages.
    indices : ndarray of shape (m, K)
        As the file has them. The array may be changed in place.
    values : ndarray of shape (m,)
    options : Options
        Its `shape` and `index_base` are used.
    base : {0, 1}
        What the format counts from. An index of 0 overrules it, and the option overrules both.
    shape : tuple of int, optional
        The shape that the file states.
    place : callable
        Says where a row stands in the file.

    Returns
    -------
    Contents
        With notes on the base and the shape.
    """
    if not len(indices):
        raise FileError(path, "has no entry")
    if shape and options.shape and shape != options.shape:
        raise FileError(path, f"says that its shape is {shape}, but shape= is {options.shape}")
    shape = shape or options.shape
    if shape and len(shape) != indices.shape[1]:
        raise FileError(path, f"has {indices.shape[1]} indices an entry, but the shape is {shape}")

    def error_at_first(bad: np.ndarray, problem: str) -> FileError:
        row, mode = divmod(int(np.argmax(bad)), bad.shape[1])
        return FileError(path, f"{place(row)}: index {indices[row, mode]} of mode {mode} {problem}")

    if indices.dtype.kind == "f":
        whole = (np.abs(indices) < EXACT_INTEGERS) & (indices % 1 == 0)
        if not whole.all():
            raise error_at_first(~whole, "is not a whole number")
    indices = indices.astype(np.int64, copy=False)
    lowest, reason = indices.min(), "the format's convention"
    if options.index_base is not None:
        base, reason = options.index_base, "as asked"
    elif lowest == 0 and base:
        base, reason = 0, "since one is 0"
    if lowest < base:
        problem = "is negative" if lowest < 0 else "is below index_base=1"
        raise error_at_first(indices < base, problem)
    sizes = tuple(int(column.max()) + 1 - base for column in indices.T)
    if shape and any(size > limit for size, limit in zip(sizes, shape, strict=True)):
        raise error_at_first(
            indices - base >= np.array(shape),
            f"is past the shape {shape} when counted from {base}; check shape= and index_base=",
        )
    check_limits(path, shape or sizes)
    indices -= base
    notes = [f"indices count from {base} ({reason})"]
    if not shape:
        notes.append("the shape is taken from the largest indices")
    axes = Axes(shape or sizes, index_base=base)
    return Contents(axes, values, indices, notes=notes, place=place)


def choose_variable(path: Path, orders: Mapping[str, int], options: Options) -> str:
    """Choose the tensor among a file's variables.

    Parameters
    ----------
    path : Path
        The file, for messages.
    orders : mapping
        The number of modes of each numeric variable, by name.
    options : Options
        Its `variable` decides. Its `mask` may name a variable, which is then passed over.

    Returns
    -------
    str
        The variable that was asked for, or else the only one of the highest order. The bounds
        that the command writes beside a variable do not count.
    """
    if options.variable is not None:
        if options.variable not in orders:
            found = some_names(list(orders), _MOST_LISTED) or "none"
            raise FileError(path, f"has no numeric variable {options.variable!r}; it has {found}")
        return options.variable
    bounds = {f"{name}_{side}" for name in orders for side in ("lower", "upper")}
    mask = options.mask if isinstance(options.mask, str) else None
    orders = {name: n for name, n in orders.items() if name not in bounds and name != mask}
    highest = max([2, *orders.values()])
    best = [name for name, order in orders.items() if order == highest]
    if len(best) > 1:
        raise SeveralTensors(path, best)
    if not best:
        raise FileError(path, "holds no array of numbers with 2 or more modes")
    return best[0]
