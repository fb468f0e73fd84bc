"""Filling a Dask DataFrame lazily, partition by partition. See `lazy.py` for the terms.

The result has the same partitions and rows. Margins are rows of the neighbouring partitions. So in
a long table, where a slice has many rows, these must stand together, and times must be in order.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._optional import require
from ..io.sources import is_a
from ..tables.frames.filled_columns import warn_of_types
from ..tables.schema import Role
from .lazy import FillsBlocks, block_length, block_margin, blocks_of, quiet_blocks, shifted
from .lazy_fields import origin_of
from .model import NewDataModel

if TYPE_CHECKING:
    import pandas as pd

#: Where partitions' lengths are unknown, a margin is taken from this many on each side.
_NEIGHBOURS = 3


def is_dask_table(data: Any) -> bool:
    """Tell whether data are a DataFrame or a Series of Dask."""
    return is_a(data, "dask", "DataFrame", "Series") or is_a(data, "dask_expr", "DataFrame")


@dataclass(frozen=True)
class RowBlocks:
    """How a table's rows are cut into windows.

    Attributes
    ----------
    margin, length : int
        In rows.
    key : hashable or None
        In a long table, the column that labels the growing mode.
    is_time : bool
    is_labelled : bool
        Whether the rows are sure to say which times they are.
    """

    margin: int
    length: int
    key: Hashable | None
    is_time: bool
    is_labelled: bool

    @classmethod
    def of(cls, model: NewDataModel, meta: Any) -> RowBlocks:
        """Work out the blocks for a model, and for a table like the empty `meta`."""
        mode, is_time = next(iter(model.growing_modes.items()))
        shape, schema = model.axes.shape, model.axes.schema
        slice_cells = math.prod(shape) // shape[mode]
        columns = {str(name): name for name in getattr(meta, "columns", ())}
        labels = [] if schema is None else schema.names(Role.MODE) + schema.names(Role.TIME_PART)
        is_long = schema is not None and len(schema.mode_names) > 1
        rows = slice_cells // len(schema.variables) if is_long else 1
        margin = block_margin(model, mode, slice_cells)
        return cls(
            # In a long table, the last slice of a margin may be cut short.
            margin=rows * (margin + 1) if is_long else margin,
            length=rows * block_length(margin + 1 if is_long else margin, slice_cells),
            key=columns.get(model.axes.name(mode) or "") if is_long else None,
            is_time=is_time,
            is_labelled=meta.index.dtype.kind == "M" or any(name in columns for name in labels),
        )

    @property
    def needs_positions(self) -> bool:
        """Whether a partition must be told where it lies on the fitted time axis."""
        return self.is_time and not self.is_labelled


def fill_table(fit: FillsBlocks, new: Any) -> Any:
    """Fill new rows lazily.

    Parameters
    ----------
    fit : Completion
    new : DataFrame or Series of Dask
        Its columns are checked now, and none of its rows is read.

    Returns
    -------
    DataFrame or Series of Dask
    """
    new = typed_table(fit._for_new_data, new)
    return joined(table_tasks(fit, new), new)


def typed_table(model: NewDataModel, new: Any) -> Any:
    """Check the columns of a new Dask table, and give them the types that they will have filled."""
    if is_a(new._meta, "pandas", "DataFrame"):
        model.check_columns(new._meta)
        nullable = [name for name, kind in new.dtypes.items() if not isinstance(kind, np.dtype)]
        new = with_float_variables(new, model, nullable)
    return new


def table_tasks(fit: FillsBlocks, new: Any, persist: bool = False) -> Iterator[Any]:
    """Yield each delayed partition of a `typed_table`, filled.

    With `persist`, what they share is computed in its turn, since they will be computed one by one.
    """
    delayed = require("dask", "dask").delayed
    blocks, parts = RowBlocks.of(fit._for_new_data, new._meta), new.to_delayed()
    shared = delayed(fit, traverse=False)  # so that the model goes to each worker once
    start = delayed(origin_of)(shared, parts[0]) if blocks.needs_positions else None
    shared = shared.persist() if persist else shared
    for number, part in enumerate(parts):
        if persist and start is not None:
            start = start.compute()
        yield partition_task(shared, parts, number, blocks, start)
        if start is not None:
            start = delayed(shifted)(start, delayed(len)(part))


def with_float_variables(frame: Any, model: NewDataModel, with_gaps: Sequence[Hashable]) -> Any:
    """Turn the variables of integers that may have gaps into floats, in every partition alike."""
    schema = model.axes.schema
    variables = None if schema is None else schema.names(Role.VARIABLE)
    types = {
        name: _float_like(frame.dtypes[name])
        for name in with_gaps
        if frame.dtypes[name].kind in "iu" and (variables is None or str(name) in variables)
    }
    warn_of_types([(name, frame.dtypes[name], kind) for name, kind in types.items()])
    return frame.astype(types) if types else frame


def _float_like(dtype: Any) -> str:
    """Name the type of floats that marks a gap as this type of integers does."""
    if isinstance(dtype, np.dtype):
        return "float64"
    return "double[pyarrow]" if hasattr(dtype, "pyarrow_dtype") else "Float64"


def partition_task(
    fit: Any,
    parts: Sequence[Any],
    number: int,
    blocks: RowBlocks,
    start: Any,
    lengths: Sequence[int] | None = None,
) -> Any:
    """Describe the filling of one partition.

    Parameters
    ----------
    fit : Delayed
        Of a `Completion`.
    parts : sequence of Delayed
        Every partition.
    number : int
    blocks : RowBlocks
    start : int, Delayed or None
        The position of the partition's first row on the fitted time axis, if it needs one.
    lengths : sequence of int, optional
        Those of the partitions, if they are known.

    Returns
    -------
    Delayed
    """
    delayed = require("dask", "dask").delayed
    earlier = _within_margin(range(number - 1, -1, -1), blocks.margin, lengths)[::-1]
    later = _within_margin(range(number + 1, len(parts)), blocks.margin, lengths)
    before = [delayed(_edge, pure=True)(parts[n], -blocks.margin) for n in earlier]
    after = [delayed(_edge, pure=True)(parts[n], blocks.margin) for n in later]
    shared = delayed(blocks, traverse=False)
    return delayed(_fill_partition)(fit, before, parts[number], after, shared, start)


def _within_margin(numbers: range, margin: int, lengths: Sequence[int] | None) -> range:
    """Return those of the partitions, from the nearest outwards, that a margin reaches into."""
    if not margin:
        return numbers[:0]
    if lengths is None:
        return numbers[:_NEIGHBOURS]
    reached = np.cumsum([lengths[number] for number in numbers])
    return numbers[: int(np.searchsorted(reached, margin)) + 1]


def _edge(part: Any, rows: int) -> Any:
    """Copy the first rows of a partition, or with a negative count the last."""
    return (part.iloc[:rows] if rows > 0 else part.iloc[rows:]).copy()


def _fill_partition(
    fit: FillsBlocks,
    before: list[Any],
    part: Any,
    after: list[Any],
    blocks: RowBlocks,
    start: int | None,
) -> Any:
    """Fill a partition in windows, whose margins may reach the rows `before` and `after` it."""
    if not len(part):
        return part
    concat = require("pandas", "dask").concat
    rows, first = concat([*before, part, *after]), sum(map(len, before))
    if blocks.key is not None:
        check_grouped(rows[blocks.key], blocks.is_time)
    filled = []
    for window, core in blocks_of(
        first, first + len(part), len(rows), blocks.length, blocks.margin
    ):
        position = shifted(start, window.start - first)
        with quiet_blocks():
            found = fit._fill_block(rows.iloc[window], position, is_first=core.start == 0)
        filled.append(found.iloc[core])
    return concat(filled)


def check_grouped(labels: pd.Series, is_time: bool) -> None:
    """Refuse a long table unless the rows of each label stand together, and times are in order."""
    codes = labels.factorize()[0]  # numbered as they first appear
    is_sorted = labels.is_monotonic_increasing or labels.is_monotonic_decreasing
    needs_sorting = is_time and labels.dtype.kind in "iufmM" and not is_sorted
    if needs_sorting or (np.diff(codes) < 0).any():
        raise ValueError(
            f"A long table is filled in blocks only if its rows follow {labels.name!r}. "
            f"Sort it first, as frame.sort_values({labels.name!r}) does."
        )


def joined(tasks: Iterable[Any], like: Any) -> Any:
    """Make a Dask table of delayed partitions, with the columns and divisions of another."""
    from_delayed = require("dask.dataframe", "dask").from_delayed
    divisions = like.divisions if like.known_divisions else None
    return from_delayed(list(tasks), meta=like._meta, divisions=divisions, verify_meta=False)
