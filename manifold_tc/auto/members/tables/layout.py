"""A tensor seen as a table, and which of its modes gives the rows or the columns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....tensors.factored import DenseTensor
from ...protocol import Task
from ...shown import Shown

#: Groups of columns that give each other away, such as the indicators of one category.
Linked = tuple[tuple[int, ...], ...]

# A matrix with more columns than this for each row is turned on its side.
_COLUMNS_PER_ROW = 2
# So many columns are compared with all the others at once, which bounds memory.
_BLOCK_COLUMNS = 256


@dataclass(frozen=True)
class Layout:
    """The slices of `mode` are the table's columns if `as_columns`, and otherwise its rows.

    The other modes, flattened in their order, make the other side of the table.
    """

    mode: int
    as_columns: bool

    def table(self, tensor: np.ndarray) -> np.ndarray:
        """Arrange a dense tensor as a C-ordered table."""
        moved = np.moveaxis(tensor, self.mode, 0)
        matrix = moved.reshape(len(moved), -1)
        return np.ascontiguousarray(matrix.T if self.as_columns else matrix)

    def tensor(self, table: np.ndarray, shape: tuple[int, ...]) -> DenseTensor:
        """Arrange a table as a tensor of this `shape`."""
        matrix = table.T if self.as_columns else table
        others = shape[: self.mode] + shape[self.mode + 1 :]
        moved = matrix.reshape(shape[self.mode], *others)
        return DenseTensor(np.ascontiguousarray(np.moveaxis(moved, 0, self.mode)))

    def size(self, task: Task) -> tuple[int, int]:
        """Count the table's rows and columns."""
        slices = task.shape[self.mode]
        others = task.cells // slices
        return (others, slices) if self.as_columns else (slices, others)

    def adds_rows(self, mode: int) -> bool:
        """Whether a new slice of `mode` adds rows to the table, and not columns."""
        return (mode == self.mode) != self.as_columns

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        """Name the growing mode, if a part of it is a table with the same columns."""
        return (task.roles.growing,) if self.adds_rows(task.roles.growing) else ()

    def linked_columns(self, shown: Shown) -> Linked:
        """Find the table's columns that stand for one category or angle."""
        groups = shown.entries._axes.knowledge.linked_columns
        last = len(shown.shape) - 1
        is_last_mode = self.mode == last if self.as_columns else (self.mode, last) == (0, 1)
        return groups if is_last_mode else ()


def has_columns(task: Task) -> bool:
    """Whether the data can be held dense, and some mode's slices can be a table's columns."""
    return task.is_dense and _column_mode(task) is not None


def column_layout(task: Task) -> Layout:
    """Give the table of a task that `has_columns`."""
    mode = _column_mode(task)
    assert mode is not None
    return Layout(mode, as_columns=True)


def _column_mode(task: Task) -> int | None:
    """Choose the mode whose slices are the columns, with all the other modes as rows.

    In a tensor that is the mode of the variables. In a matrix it is the side that does not grow,
    unless that is far the longer one: then the other side gives many more samples, and far fewer
    coefficients to learn.
    """
    shape = task.shape
    long_modes = [mode for mode, size in enumerate(shape) if size > 1]
    if len(long_modes) < 2:
        return None
    if task.entries._axes.knowledge.linked_columns:
        return len(shape) - 1
    if len(long_modes) > 2:
        return task.units.mode
    rows, columns = sorted(long_modes, key=lambda mode: mode != task.roles.growing)
    return rows if shape[columns] > _COLUMNS_PER_ROW * shape[rows] else columns


def row_layout(task: Task) -> Layout:
    """Choose the mode whose slices are the samples: a matrix's rows, or else the longest mode."""
    sizes = list(task.shape)
    if len(sizes) == 2 and (columns := _column_mode(task)) is not None:
        sizes[columns] = 0
    if task.entries._axes.knowledge.linked_columns:
        sizes[-1] = 0
    return Layout(int(np.argmax(sizes)), as_columns=False)


def is_picture(task: Task) -> bool:
    """Whether two ordered modes other than time span a scene, and the gaps are mostly clouds."""
    spatial = [mode for mode in task.roles.ordered if mode != task.roles.time]
    return len(spatial) >= 2 and task.hole_share > 0.5


def nearest_columns(
    distances: Callable[[slice], np.ndarray], width: int, linked: Linked, most: int
) -> np.ndarray:
    """List for each column the nearest others, the nearest first, but none of its own group.

    Parameters
    ----------
    distances : callable
        From a block of the columns to their (block, width) distances to all. An infinite one
        rules a pair out.
    width : int
    linked : tuple of tuple of int
    most : int

    Returns
    -------
    ndarray of int32, shape (width, count)
        The count is `most`, or less if some column has fewer to choose from.
    """
    groups = np.arange(width)
    for group in linked:
        groups[list(group)] = group[0]
    blocks = []
    for first in range(0, width, _BLOCK_COLUMNS):
        block = slice(first, first + _BLOCK_COLUMNS)
        found = np.where(groups[block, None] == groups, np.inf, distances(block))
        most = min(most, int(np.isfinite(found).sum(axis=1).min()))
        nearest = np.argpartition(found, most, axis=1)[:, :most]
        order = np.argsort(np.take_along_axis(found, nearest, axis=1), axis=1)
        blocks.append(np.take_along_axis(nearest, order, axis=1))
    return np.vstack([block[:, :most] for block in blocks]).astype(np.int32)


def siblings(width: int, linked: Linked) -> np.ndarray:
    """Mark, for each of `width` columns, itself and the others that it must not be read from."""
    mask = np.eye(width, dtype=bool)
    for group in linked:
        mask[np.ix_(group, group)] = True
    return mask


def sample_rows(known: np.ndarray, most: int) -> np.ndarray:
    """Draw at most so many rows of a mask, in order: none empty, and more with a rare column."""
    rows = np.flatnonzero(known.any(axis=1))
    if len(rows) <= most:
        return rows
    counts = known.sum(axis=0, dtype=np.int32)
    rarest = np.where(known, counts, len(known)).min(axis=1)[rows]
    priorities = rarest * np.random.default_rng(0).random(len(rows))
    return np.sort(rows[np.argpartition(priorities, most)[:most]])
