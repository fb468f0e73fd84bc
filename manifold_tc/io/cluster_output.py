"""Fill Parquet files on a cluster, into a folder of them.

The workers read and write with Arrow. Going through pandas would lose the schema's metadata, and
turn integers with blanks into floats. A *piece* is a run of row groups of one input file, and
becomes one output file.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._optional import require
from ..tables.files.parquet import compression_of
from ..tables.files.parquet_schema import output_schema
from ..tables.frames.filled_columns import arrow_keeps_type, filled_arrow
from .cluster import RowModel

if TYPE_CHECKING:
    import pyarrow as pa
    from distributed import Client
    from pyarrow.dataset import Dataset, ParquetFileFragment

#: A piece ends with the row group that takes it to this many bytes, unpacked.
_PIECE_BYTES = 2**27


def write_filled_folder(
    dataset: Dataset, value: str, model: RowModel, folder: Path, client: Client
) -> int:
    """Write the rows of `dataset` with their gaps filled, and a last column that marks those.

    Parameters
    ----------
    dataset : pyarrow.dataset.Dataset
        As `open_dataset` gave it.
    value : str
        The column to fill.
    model : RowModel
        Its modes are named after columns.
    folder : Path
        It is made by the workers. Its files sort in the order of the input's rows.
    client : distributed.Client

    Returns
    -------
    int
        The number of gaps that were filled.
    """
    arrow, delayed = require("pyarrow", "io"), require("dask", "dask").delayed
    given = dataset.schema
    pieces = [piece for file in dataset.get_fragments() for piece in _pieces(file)]
    fields = list(given)
    if not _keeps_type(pieces, given, value, client):
        fields[given.get_field_index(value)] = arrow.field(value, "float64")
    marker = "filled"
    while marker in given.names:
        marker += "_"
    schema = output_schema(given, [*fields, arrow.field(marker, "bool")])

    shared_model = delayed(model, traverse=False)  # sent once, and not with every task
    compression, digits = compression_of(dataset), len(str(len(pieces) - 1))
    tasks = []
    for n, piece in enumerate(pieces):
        table = delayed(_filled_piece)(piece, given, value, shared_model, schema)
        tasks.append(delayed(_write)(table, folder / f"part.{n:0{digits}}.parquet", compression))
    return sum(client.gather(client.compute(tasks)))


def _pieces(file: ParquetFileFragment) -> list[ParquetFileFragment]:
    """Cut a file into runs of row groups that each fit in a worker's memory."""
    runs: list[list[int]] = []
    size = _PIECE_BYTES
    for group in file.row_groups:
        if size >= _PIECE_BYTES:
            runs.append([])
            size = 0
        runs[-1].append(group.id)
        # A value that recurs is stored once, but takes about a word in each row when it is read.
        size += max(group.total_byte_size, 8 * group.num_rows * file.metadata.num_columns)
    return [file.subset(row_group_ids=run) for run in runs]


def _keeps_type(
    pieces: list[ParquetFileFragment], schema: pa.Schema, value: str, client: Client
) -> bool:
    """Whether the column `value` keeps its type when it is filled. All pieces have to agree."""
    if require("pyarrow", "io").types.is_floating(schema.field(value).type):
        return True
    survey = require("dask", "dask").delayed(_gaps_and_type)
    found = client.gather(client.compute([survey(piece, schema, value) for piece in pieces]))
    has_gaps, keeps_type = np.any(found, axis=0)
    return bool(keeps_type or not has_gaps)


def _gaps_and_type(piece: ParquetFileFragment, schema: pa.Schema, value: str) -> tuple[bool, bool]:
    """Whether a piece's column has gaps, and whether its values forbid a change to doubles."""
    cells = piece.to_table(schema=schema, columns=[value])[value]
    return cells.null_count > 0, arrow_keeps_type(cells)


def _filled_piece(
    piece: ParquetFileFragment, given: pa.Schema, value: str, model: RowModel, schema: pa.Schema
) -> pa.Table:
    """A piece that is read with the schema `given`, filled and marked, in the output's `schema`."""
    arrow = require("pyarrow", "io")
    table = piece.to_table(schema=given)
    gaps = table[value].is_null(nan_is_null=True)
    labels = table.select(model.axes.column_names).filter(gaps)
    fills = np.full(len(table), np.nan)
    fills[gaps.to_numpy()] = model(labels.to_pandas(ignore_metadata=True))
    keep_type = schema.field(value).type == given.field(value).type
    columns = table.columns
    columns[given.get_field_index(value)] = filled_arrow(table[value], fills, keep_type)
    return arrow.Table.from_arrays([*columns, gaps], schema=schema)


def _write(table: pa.Table, path: Path, compression: str) -> int:
    """Write a filled piece, and count the gaps that its last column marks."""
    path.parent.mkdir(parents=True, exist_ok=True)
    require("pyarrow.parquet", "io").write_table(table, path, compression=compression)
    return int(table.columns[-1].to_numpy().sum())
