"""From the partitions of a Dask DataFrame to parts that hold whole slices.

A first pass counts each label. A second numbers the labels and sends every entry to the part
that owns its slice of the longest mode, where duplicates then meet.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..data.axes import Axes
from ..data.cluster import Part
from ..data.indices import check_indices
from ..data.observations import canonical, with_gaps
from ..data.values import DuplicateError
from ..tables.frames.levels import factorize, number_labels, real_values

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd


@dataclass(frozen=True)
class Columns:
    """What each column means. With a `shape`, the modes' columns hold positions."""

    modes: tuple[Hashable, ...]
    value: Hashable
    weights: Hashable
    shape: tuple[int, ...] | None

    @classmethod
    def of(
        cls,
        frame: dd.DataFrame,
        modes: Sequence[Hashable] | None,
        value: Hashable,
        weights: Hashable,
        shape: tuple[int, ...] | None,
    ) -> Columns:
        """The columns that the user named, and defaults for the rest."""
        names = list(frame.columns)
        modes = [modes] if isinstance(modes, str) else modes
        for name in (*(() if modes is None else modes), value, weights):
            if name is not None and names.count(name) != 1:
                raise ValueError(f"The frame needs one column {name!r}. Its columns are {names}.")
        for name in names:  # it would pass for a mode, or be left with its gaps
            is_assumed = value is None or modes is None
            if is_assumed and frame.dtypes[name].kind == "c" and name not in (modes or ()):
                raise ValueError(
                    f"The column {name!r} holds complex numbers, and only real numbers can be "
                    "completed. Split it into its real and imaginary parts, or leave it out."
                )
        if value is None:
            rest = [name for name in names if name != weights and name not in (modes or ())]
            if "value" in rest:
                found = ["value"]
            elif len(rest) == 1:
                found = rest
            else:
                found = [name for name in rest if frame.dtypes[name].kind == "f"]
            if len(found) != 1:
                raise ValueError(
                    f"Which of the columns {rest} holds the values? Name it: "
                    "complete(manifold_tc.from_dask(frame, value=...), ...)."
                )
            value = found[0]
        if modes is None:
            modes = [name for name in names if name not in (value, weights)]
        if len(modes) < 2 or len({*modes, value}) <= len(modes):
            raise ValueError(f"modes must name 2 or more columns besides the values; got {modes}.")
        if shape is not None and len(shape) != len(modes):
            raise ValueError(f"shape {shape} must have one size for each of the columns {modes}.")
        return cls(tuple(modes), value, weights, shape)

    @property
    def used(self) -> list[Hashable]:
        return [*self.modes, self.value, *([] if self.weights is None else [self.weights])]

    def numbers(self, table: pd.DataFrame, name: Hashable) -> np.ndarray:
        return real_values(table[name], f"The column {name!r}")


@dataclass(frozen=True, eq=False)
class Plan:
    """Each mode's `labels` as a pandas Index, and which part owns each longest-mode slice."""

    columns: Columns
    axes: Axes
    labels: list[pd.Index]
    owners: np.ndarray
    pieces: int


def tally(table: pd.DataFrame, columns: Columns) -> list[pd.Series]:
    """For each mode, a Series of the number of known values under each label."""
    import pandas as pd

    known, tallies = ~np.isnan(columns.numbers(table, columns.value)), []
    if columns.shape is not None and len(table):
        check_indices(_positions(table, columns), columns.shape)
    for name in columns.modes:
        codes, distinct = factorize(table[name], name)
        tallies.append(pd.Series(np.bincount(codes[known], minlength=len(distinct)), distinct))
    return tallies


def merge_tallies(*tallies: list[pd.Series]) -> list[pd.Series]:
    """The tallies of several partitions as one."""
    import pandas as pd

    return [
        pd.concat([counts for counts in same if len(counts)] or same[:1])
        .groupby(level=0, sort=False, observed=True)
        .sum()
        for same in zip(*tallies, strict=True)
    ]


def number(
    tallies: Sequence[pd.Series], columns: Columns, date_order: str | None
) -> tuple[Axes, list[pd.Index], np.ndarray]:
    """The axes, each mode's labels in order, and the counts along the longest mode."""
    names = tuple(map(str, columns.modes))
    if columns.shape is None:
        pairs = zip(tallies, columns.modes, strict=True)
        levels = [number_labels(counts.index, name, date_order) for counts, name in pairs]
        positions, labels = [level.positions for level in levels], [level.index for level in levels]
        plain = tuple(level.labels for level in levels)
        axes = Axes(tuple(map(len, labels)), names, plain, date_order)
    else:
        positions, labels = [counts.index.to_numpy(np.int64) for counts in tallies], []
        axes = Axes(columns.shape, names)
    longest = int(np.argmax(axes.shape))
    counts = np.zeros(axes.shape[longest], np.int64)
    counts[positions[longest]] = tallies[longest].to_numpy()
    return axes, labels, counts


def _positions(table: pd.DataFrame, columns: Columns) -> np.ndarray:
    return np.column_stack([columns.numbers(table, name) for name in columns.modes])


def cut(table: pd.DataFrame, plan: Plan) -> list[list[np.ndarray]]:
    """For each part, the indices, values and any weights of a partition's known entries."""
    columns, shape = plan.columns, plan.axes.shape
    if plan.labels:
        pairs = zip(plan.labels, columns.modes, strict=True)
        indices = np.column_stack([labels.get_indexer(table[name]) for labels, name in pairs])
    else:
        indices = _positions(table, columns)
    if indices.min(initial=0) < 0:
        raise ValueError("The frame changed between two readings. Write it to files first.")
    indices = indices.astype(np.min_scalar_type(max(shape) - 1))
    arrays = [indices, *(columns.numbers(table, name) for name in columns.used[len(shape) :])]
    owners = np.where(np.isnan(arrays[1]), -1, plan.owners[indices[:, np.argmax(shape)]])
    order = np.argsort(owners.astype(np.min_scalar_type(-plan.pieces)), kind="stable")
    groups = np.split(order, np.searchsorted(owners[order], np.arange(plan.pieces)))[1:]
    return [[array[rows] for array in arrays] for rows in groups]


def join(plan: Plan, duplicates: str | None, *pieces: list[np.ndarray]) -> Part:
    """One checked, sorted part from its pieces, which come in the frame's order."""
    indices, values, *rest = (np.concatenate(same) for same in zip(*pieces, strict=True))
    weights = rest[0] if rest else None
    if not len(values) or (weights is not None and not weights.any()):
        return Part(None)
    try:
        return Part(canonical(with_gaps(indices, values, plan.axes, weights, duplicates)))
    except DuplicateError as error:
        raise DuplicateError(
            f"Index {error.entry} is a duplicate. To merge such rows, load the frame with "
            'manifold_tc.from_dask(frame, duplicates="mean", "sum" or "last").'
        ) from None
