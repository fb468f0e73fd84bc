"""What passes between a file format and the rest: options in, contents in and out."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..data.axes import Axes
from ..data.memory import listed_indices, require_dense
from ..data.messages import DataWarning, some_names
from .limits import FileError, check_limits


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


@dataclass
class Contents:
    """A tensor as a file holds it: a dense array, or a value for each row of `indices`.

    NaN is a gap in both.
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
        """The contents of a file that holds a dense array, which is checked."""
        check_limits(path, array.shape)
        if array.dtype.kind not in "biuf":
            kind = {"c": "complex", "U": "text", "S": "text"}.get(array.dtype.kind, array.dtype)
            raise FileError(path, f"holds {kind} values, and only real numbers can be completed")
        return cls(axes or Axes(array.shape), array, style=style, notes=notes)

    def warnings_about(self, path: Path) -> list[DataWarning]:
        """The warnings as the user gets them: each starts with `path` and ends with a stop."""
        about = []
        for warning in self.warnings:
            if isinstance(warning, str):
                warning = DataWarning(warning, code="read-as")
            fact, remedy = f"{path}: {warning.fact}", warning.remedy
            if remedy:
                remedy = f"{remedy.removesuffix('.')}."
            else:
                fact = f"{fact.removesuffix('.')}."
            about.append(DataWarning(fact, remedy, code=warning.code))
        return about

    def dense(self) -> Contents:
        """The same as a dense array."""
        if self.indices is None:
            return self
        require_dense(self.axes.shape, 2 + len(self.extras), "Writing", "Write a .tns file.")
        where = tuple(self.indices.T)

        def spread(values: np.ndarray) -> np.ndarray:
            array = np.full(self.axes.shape, np.nan)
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


def from_coordinates(
    path: Path,
    indices: np.ndarray,
    values: np.ndarray,
    options: Options,
    base: int,
    shape: tuple[int, ...] | None = None,
    place: Callable[[int], str] = lambda row: f"entry {row + 1}",
) -> Contents:
    """Check a file's indices, which it gives up, and count them from 0.

    `base` is the format's convention. An index of 0 overrules it, and the option overrules both.
    """
    if not len(indices):
        raise FileError(path, "has no entry")
    if shape and options.shape and shape != options.shape:
        raise FileError(path, f"says that its shape is {shape}, but shape= is {options.shape}")
    shape = shape or options.shape
    if shape and len(shape) != indices.shape[1]:
        raise FileError(path, f"has {indices.shape[1]} indices an entry, but the shape is {shape}")

    def refuse(bad: np.ndarray, problem: str) -> FileError:
        row, mode = divmod(int(np.argmax(bad)), bad.shape[1])
        return FileError(path, f"{place(row)}: index {indices[row, mode]} of mode {mode} {problem}")

    if indices.dtype.kind == "f" and (bad := ~(np.abs(indices) < 2**53) | (indices % 1 != 0)).any():
        raise refuse(bad, "is not a whole number")
    indices = indices.astype(np.int64, copy=False)
    lowest, reason = indices.min(), "the format's convention"
    if options.index_base is not None:
        base, reason = options.index_base, "as asked"
    elif lowest == 0 and base:
        base, reason = 0, "since one is 0"
    if lowest < base:
        raise refuse(indices < base, "is negative" if lowest < 0 else "is below index_base=1")
    sizes = tuple(int(column.max()) + 1 - base for column in indices.T)
    if shape and any(size > limit for size, limit in zip(sizes, shape, strict=True)):
        raise refuse(
            indices - base >= np.array(shape),
            f"is past the shape {shape} when counted from {base}; check shape= and index_base=",
        )
    check_limits(path, shape or sizes)
    indices -= base
    notes = [f"indices count from {base} ({reason})"]
    notes += [] if shape else ["the shape is taken from the largest indices"]
    return Contents(
        Axes(shape or sizes, index_base=base), values, indices, notes=notes, place=place
    )


def choose_variable(path: Path, orders: Mapping[str, int], options: Options) -> str:
    """The variable that was asked for, or else the only one of the highest order."""
    if options.variable is not None:
        if options.variable not in orders:
            found = some_names(list(orders), 40) or "none"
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
