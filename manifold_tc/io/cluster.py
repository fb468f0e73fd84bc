"""Dask DataFrames as data: reaching a cluster, and sending it entries and models."""

from __future__ import annotations

import atexit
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
from ..data.frames import real_values
from ..data.indices import check_shape
from ..data.values import MERGE_RULES
from ..kernels.runtime import thread_count
from . import partitions
from .forms import Form, float_type
from .partitions import Columns

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd
    from distributed import Client, LocalCluster

_PART_ENTRIES = 2**24  # a worker's share is cut into parts of at most about this many
_own_client: list[Client] = []


def _local_cluster() -> LocalCluster:
    """Worker processes that share this machine's cores and listen on loopback only."""
    workers = min(thread_count(), max(2, thread_count() // 4))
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
    """Make the scheduler at `address`, or else a new local cluster, the one that is used."""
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
    dask = require("dask", "dask")
    if not isinstance(frame, require("dask.dataframe", "dask").DataFrame):
        raise TypeError(f"from_dask takes a Dask DataFrame; got {type(frame).__name__}.")
    if duplicates not in (None, *MERGE_RULES):
        raise ValueError(f'duplicates must be "mean", "sum" or "last"; got {duplicates!r}.')
    columns = Columns.of(
        frame, modes, value, weights, None if shape is None else check_shape(shape)
    )
    client = client or current_client()
    tables = frame[columns.used].to_delayed()

    tallies = client.compute([dask.delayed(partitions.tally)(table, columns) for table in tables])
    counted = gather_sum(client, tallies, partitions.merge_tallies)
    axes, labels, counts = partitions.number(counted, columns, date_order)
    workers = sorted(client.nthreads())
    share = max(len(workers), 1)
    pieces = share * -(-int(counts.sum()) // (share * _PART_ENTRIES))
    if pieces == 0:
        raise ValueError("There is no observed entry. At least one value must be known.")
    # A slice goes to the part in which its middle entry falls.
    owners = ((np.cumsum(counts) - counts / 2) * pieces / counts.sum()).astype(np.int64)

    plan = partitions.Plan(columns, axes, labels, np.minimum(owners, pieces - 1), pieces)
    shared = dask.delayed(plan, traverse=False)
    cuts = [dask.delayed(partitions.cut)(table, shared) for table in tables]
    parts = []
    for piece in range(pieces):
        rows = [dask.delayed(operator.getitem)(cut, piece) for cut in cuts]
        with dask.annotate(**_placement(workers, piece)):
            parts.append(dask.delayed(partitions.join)(shared, duplicates, *rows))
    futures = client.compute(parts, optimize_graph=False)
    entries = ClusterEntries(client, futures, axes, frame, columns.value)
    if not len(entries):
        raise ValueError("weights must be non-negative, and not all zero.")
    return entries


def _placement(workers: list[str], piece: int) -> dict[str, object]:
    """Spread the parts evenly, but let any worker take over from a lost one."""
    if not workers:
        return {}
    return {"workers": [workers[piece % len(workers)]], "allow_other_workers": True}


@dataclass(frozen=True)
class DaskForm(Form):
    """What a saved model records of a Dask DataFrame. `fill_frame` does the filling."""


def fill_frame(entries: Entries, predict: Callable[[np.ndarray], np.ndarray]) -> dd.DataFrame:
    """The frame that `entries` came from, with its missing values filled lazily."""
    if not isinstance(entries, ClusterEntries) or entries.frame is None:
        raise ValueError("This model has no Dask DataFrame to fill. Use predict(frame).")
    frame, value = entries.frame, entries.value
    meta = frame._meta.astype({value: _filled_type(frame._meta[value])})
    return _on_partitions(frame, _fill, _Model(predict, entries.axes), meta, value)


def predict_frame(
    frame: dd.DataFrame, predict: Callable[[np.ndarray], np.ndarray], axes: Axes
) -> dd.Series:
    """A lazy Dask Series of a model's values at the labels in each row of `frame`."""
    axes.locate(frame._meta)  # wrong columns are refused now, not when computed
    return _on_partitions(frame, _predict, _Model(predict, axes), ("prediction", "float64"))


class _Model:
    def __init__(self, predict: Callable[[np.ndarray], np.ndarray], axes: Axes) -> None:
        self.predict, self.axes = predict, axes

    def __call__(self, table: pd.DataFrame) -> np.ndarray:
        return self.predict(self.axes.locate(table)) if len(table) else np.empty(0)


def _on_partitions(
    frame: dd.DataFrame, function: Callable[..., object], model: _Model, meta: object, *args: object
) -> Any:
    """The model goes into the graph once, and not with every partition."""
    shared = require("dask", "dask").delayed(model, traverse=False)
    return frame.map_partitions(function, shared, *args, meta=meta)


def _predict(table: pd.DataFrame, model: _Model) -> pd.Series:
    return require("pandas", "dask").Series(model(table), table.index, name="prediction")


def _filled_type(column: pd.Series) -> str:
    return float_type(column.dtype) if isinstance(column.dtype, np.dtype) else "float64"


def _fill(table: pd.DataFrame, model: _Model, value: Hashable) -> pd.DataFrame:
    values = np.array(real_values(table[value], f"The column {value!r}"))
    gaps, filled = np.isnan(values), table.copy()
    values[gaps] = model(table[gaps])
    filled[value] = values.astype(_filled_type(table[value]))
    return filled
