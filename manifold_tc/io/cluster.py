"""Dask DataFrames as data: reaching a cluster, and sending it entries and models.

A frame comes in *partitions*, which are runs of its rows. The solvers work on *parts*, each of
which holds all the entries of some slices of the longest mode. `from_dask` turns the one into the
other, with the steps in `partitions.py`. Fills and predictions go back into the partitions lazily.
"""

from __future__ import annotations

import atexit
import math
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._optional import require
from ..data.axes import Axes
from ..data.cluster import ClusterEntries, gather_sum
from ..data.entries import Entries
from ..data.indices import check_shape
from ..data.values import MERGE_RULES
from ..io_base.forms import Form
from ..kernels.runtime import thread_count
from ..tables.frames.filled_columns import filled_pandas, pandas_keeps_type, warn_of_types
from ..tables.frames.levels import real_values
from . import partitions
from .partitions import Columns

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd
    from dask.delayed import Delayed
    from distributed import Client, Future, LocalCluster

_PART_ENTRIES = 2**24  # a worker's share is cut into parts of at most about this many
_THREADS_PER_WORKER = 4  # in a local cluster, on a machine with enough cores
#: The client of the local cluster, once `current_client` has had to start one.
_own_client: list[Client] = []


def _local_cluster() -> LocalCluster:
    """Worker processes that share this machine's cores and listen on loopback only."""
    workers = min(thread_count(), max(2, thread_count() // _THREADS_PER_WORKER))
    try:
        return require("distributed", "dask").LocalCluster(
            n_workers=workers,
            threads_per_worker=thread_count() // workers,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        )
    except RuntimeError as error:
        raise RuntimeError(
            "The local Dask cluster did not start. Its workers import the running script, so "
            'put the script\'s work under `if __name__ == "__main__":`.'
        ) from error


@contextmanager
def connect(address: str | None = None) -> Iterator[Client]:
    """Connect to a cluster for the length of a `with` block, as Dask's default client.

    Parameters
    ----------
    address : str, optional
        That of a scheduler. Without it, a local cluster is started, and closed afterwards.

    Returns
    -------
    context manager of distributed.Client
    """
    distributed = require("distributed", "dask")
    with ExitStack() as stack:
        target = stack.enter_context(_local_cluster()) if address is None else address
        yield stack.enter_context(distributed.Client(target))


def current_client() -> Client:
    """The user's client, or else that of a local cluster which lasts until Python exits."""
    distributed = require("distributed", "dask")
    try:
        return distributed.get_client()
    except ValueError:
        if not _own_client or _own_client[0].status != "running":
            _own_client[:] = [distributed.Client(_local_cluster(), set_as_default=False)]
            # Were the workers to go first, Dask would report the parts lost and rebuild them.
            atexit.register(_own_client[0].close)
        return _own_client[0]


def from_dask(
    frame: dd.DataFrame,
    modes: Sequence[Hashable] | None = None,
    value: Hashable = None,
    *,
    shape: Sequence[int] | None = None,
    weights: Hashable = None,
    duplicates: str | None = None,
    date_order: str | None = None,
    client: Client | None = None,
) -> ClusterEntries:
    """Load a Dask DataFrame of entries onto a cluster's workers, as data for `complete`.

    `complete` does this itself when it is given the frame. Call it to name the columns, or to
    load the entries once for several fits. A row whose value is missing is a gap.

    Parameters
    ----------
    frame : dask.dataframe.DataFrame
        One column for each mode, and one of values.
    modes : list, optional
        The columns that hold labels. By default, all the others.
    value : optional
        The column of values. By default the one called "value", the one that is not among
        `modes`, or the only one of floats.
    shape : tuple of int, optional
        With it, the modes' columns hold positions from 0 and not labels.
    weights, duplicates, date_order : optional
        As in `Observations.from_frame`.
    client : distributed.Client, optional
        By default the current one. Without any, a local cluster is started.

    Returns
    -------
    entries
        With `shape`, `len` and `split(fraction, seed)`. They never leave the workers.

    Examples
    --------
    >>> frame = dask.dataframe.read_parquet("ratings/")  # doctest: +SKIP
    >>> entries = from_dask(frame, ["user", "item", "week"], "stars")  # doctest: +SKIP
    """
    if not isinstance(frame, require("dask.dataframe", "dask").DataFrame):
        raise TypeError(f"from_dask takes a Dask DataFrame; got {type(frame).__name__}.")
    if duplicates not in (None, *MERGE_RULES):
        raise ValueError(f'duplicates must be "mean", "sum" or "last"; got {duplicates!r}.')
    sizes = None if shape is None else check_shape(shape)
    columns = Columns.of(frame, modes, value, weights, sizes)
    client = client or current_client()
    tables = frame[columns.used].to_delayed()
    workers = sorted(client.nthreads())
    plan = _plan_parts(client, tables, columns, date_order, max(len(workers), 1))
    parts = _build_parts(client, tables, plan, duplicates, workers)
    entries = ClusterEntries(client, parts, plan.axes, frame, columns.value)
    if not len(entries):
        raise ValueError("weights must be non-negative, and not all zero.")
    return entries


def _plan_parts(
    client: Client, tables: list[Delayed], columns: Columns, date_order: str | None, workers: int
) -> partitions.Plan:
    """Read the partitions once, to number the labels and share the slices evenly among parts."""
    delayed = require("dask", "dask").delayed
    tallies = client.compute([delayed(partitions.tally)(table, columns) for table in tables])
    tally = gather_sum(client, tallies, partitions.merge_tallies)
    axes, labels, slice_sizes = partitions.number(tally, columns, date_order)
    total = int(slice_sizes.sum())
    if total == 0:
        raise ValueError("There is no observed entry. At least one value must be known.")
    part_count = workers * math.ceil(total / (workers * _PART_ENTRIES))
    # A slice goes to the part in which its middle entry falls.
    middles = np.cumsum(slice_sizes) - slice_sizes / 2
    owners = (middles * part_count / total).astype(np.int64)
    return partitions.Plan(columns, axes, labels, np.minimum(owners, part_count - 1), part_count)


def _build_parts(
    client: Client,
    tables: list[Delayed],
    plan: partitions.Plan,
    duplicates: str | None,
    workers: list[str],
) -> list[Future]:
    """Read the partitions again, cut each into a piece for every part, and join the pieces."""
    dask = require("dask", "dask")
    shared_plan = dask.delayed(plan, traverse=False)
    cuts = [dask.delayed(partitions.cut)(table, shared_plan) for table in tables]
    parts = []
    for number in range(plan.pieces):
        pieces = [dask.delayed(operator.getitem)(cut, number) for cut in cuts]
        with dask.annotate(**_placement(workers, number)):
            parts.append(dask.delayed(partitions.join)(shared_plan, duplicates, *pieces))
    return client.compute(parts, optimize_graph=False)


def _placement(workers: list[str], part: int) -> dict[str, object]:
    """Dask's annotations that spread the parts evenly, and let any worker replace a lost one."""
    if not workers:
        return {}
    return {"workers": [workers[part % len(workers)]], "allow_other_workers": True}


@dataclass(frozen=True)
class DaskForm(Form):
    """What a saved model records of a Dask DataFrame. `fill_frame` does the filling."""


def fill_frame(entries: Entries, predict: Callable[[np.ndarray], np.ndarray]) -> dd.DataFrame:
    """The frame that `entries` came from, with its missing values filled lazily.

    A column of values that are not floats is read once at this call, to settle its type.

    Parameters
    ----------
    entries : Entries
        As `from_dask` gave them.
    predict : callable
        From (n, order) positions to n values.

    Returns
    -------
    dask.dataframe.DataFrame
    """
    if not isinstance(entries, ClusterEntries) or entries.frame is None:
        raise ValueError("This model has no Dask DataFrame to fill. Use predict(frame).")
    frame, value = entries.frame, entries.value
    keep_type = _keeps_type(frame[value], entries.client)
    meta = frame._meta.copy()
    meta[value] = filled_pandas(meta[value], np.empty(0), keep_type)
    warn_of_types([(value, frame.dtypes[value], meta.dtypes[value])])
    return _on_partitions(frame, _fill, RowModel(predict, entries._axes), meta, value, keep_type)


def _keeps_type(column: dd.Series, client: Client) -> bool:
    """Whether a column keeps its type when it is filled. All its partitions have to agree."""
    if column.dtype.kind == "f":
        return True
    survey = require("dask", "dask").delayed(_gaps_and_type)
    found = client.gather(client.compute([survey(cells) for cells in column.to_delayed()]))
    has_gaps, keeps_type = np.any(found, axis=0)
    return bool(keeps_type or not has_gaps)


def _gaps_and_type(cells: pd.Series) -> tuple[bool, bool]:
    """Whether a partition's column has gaps, and whether its values forbid a change to doubles."""
    # Dask gives floats for those partitions of a column of NumPy's integers that have gaps.
    return bool(cells.isna().any()), cells.dtype.kind != "f" and pandas_keeps_type(cells)


def predict_frame(
    frame: dd.DataFrame, predict: Callable[[np.ndarray], np.ndarray], axes: Axes
) -> dd.Series:
    """A model's values at the labels in each row of a frame, computed lazily.

    Parameters
    ----------
    frame : dask.dataframe.DataFrame
        With a column for each mode.
    predict : callable
        From (n, order) positions to n values.
    axes : Axes
        The model's labels.

    Returns
    -------
    dask.dataframe.Series
    """
    axes.locate(frame._meta)  # wrong columns are refused now, not when computed
    return _on_partitions(frame, _predict, RowModel(predict, axes), ("prediction", "float64"))


class RowModel:
    """A model that workers can call on a pandas frame of labels, for the value of each row."""

    def __init__(self, predict: Callable[[np.ndarray], np.ndarray], axes: Axes) -> None:
        self.predict = predict
        self.axes = axes

    def __call__(self, table: pd.DataFrame) -> np.ndarray:
        return self.predict(self.axes.locate(table)) if len(table) else np.empty(0)


def _on_partitions(
    frame: dd.DataFrame,
    function: Callable[..., object],
    model: RowModel,
    meta: object,
    *args: object,
) -> Any:
    """Apply `function(partition, model, *args)` lazily. `meta` describes its result to Dask."""
    # Delayed, so that the model goes into the graph once, and not with every partition.
    shared = require("dask", "dask").delayed(model, traverse=False)
    return frame.map_partitions(function, shared, *args, meta=meta)


def _predict(table: pd.DataFrame, model: RowModel) -> pd.Series:
    return require("pandas", "dask").Series(model(table), table.index, name="prediction")


def _fill(table: pd.DataFrame, model: RowModel, value: Hashable, keep_type: bool) -> pd.DataFrame:
    """A copy of a partition, with the gaps in its column `value` filled."""
    gaps = np.isnan(real_values(table[value], f"The column {value!r}"))
    fills = np.full(len(table), np.nan)
    fills[gaps] = model(table[gaps])
    filled = table.copy()
    filled[value] = filled_pandas(table[value], fills, keep_type).array
    return filled
