"""Read a Parquet file or a folder of them, and give an output all that the input had.

A *partition* is a column whose values stand in the names of folders, as in ``site=007/``.
"""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

import numpy as np

from ..._optional import require
from ...data.messages import DataWarning, warn
from ...io_base.limits import FileError, check_claim
from ..cells import ArrowColumn, Column
from .parquet_schema import (
    index_columns,
    index_range,
    is_plain_range,
    metadata_names,
    output_schema,
)

if TYPE_CHECKING:
    import pyarrow as pa
    from pyarrow.dataset import Dataset, ParquetFileFragment

_CELL_BYTES = 24.0  # in Arrow's memory, as a code, and as a number
#: What pandas and Dask call an index that has no name.
_NAMELESS = ("__index_level_0__", "__null_dask_index__")
#: The label of the folder for rows that have none.
_NO_LABEL = "__HIVE_DEFAULT_PARTITION__"
#: A label that an int32 spells in the same way.
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,9}")
#: The codecs as a file names them, and as pyarrow's writer does.
_CODECS = {"UNCOMPRESSED": "none", "GZIP": "gzip", "BROTLI": "brotli", "ZSTD": "zstd", "LZ4": "lz4"}


@dataclass(frozen=True, eq=False)
class ParquetStyle:
    """What a Parquet input has beside the columns of its table."""

    schema: pa.Schema
    compression: str
    rows: int
    #: A nameless index of integers. It is no label and no value, so the table does not show it.
    row_ids: pa.ChunkedArray | None
    #: The columns that have no blank cell.
    full_columns: tuple[str, ...]
    #: The partitions that hold integers, which pyarrow reads as categories only from folders.
    integer_partitions: tuple[str, ...]

    def lost_elsewhere(self) -> list[str]:
        """Phrases for what an output in another format lacks."""
        ids = self.row_ids
        has_ids = ids is not None and not np.array_equal(ids.to_numpy(), np.arange(self.rows))
        names = metadata_names(self.schema)
        return ["the index", *names] if has_ids else names

    def restore(self, table: pa.Table, is_reordered: bool) -> pa.Table:
        """`table` with the input's index, types and metadata.

        Its columns and rows start with the input's. It `is_reordered` if added rows will then be
        moved between those.
        """
        arrow, added = require("pyarrow", "io"), len(table) - self.rows
        if self.row_ids is not None:
            at = _row_id_column(self.schema)
            table = table.add_column(at, self.schema.names[at], _continued(self.row_ids, added))
        blanked = [name for name in self.full_columns if table[name].null_count]
        schema = output_schema(self.schema, list(table.schema), blanked, added)
        if is_reordered and (index := index_range(schema)) and not is_plain_range(index):
            fact = "The index is a range, so the rows after an added one get other numbers."
            warn(DataWarning(fact, "To keep them, store it as a column.", code="index-changed"))
        for name in self.integer_partitions:
            fact = f"The partition {name!r} becomes a column of the type int32, not of categories."
            warn(DataWarning(fact, code="type-changed"))
        return arrow.Table.from_arrays(table.columns, schema=schema)


def _continued(ids: pa.ChunkedArray, count: int) -> pa.ChunkedArray:
    """`ids`, and `count` more after the highest. They are blank if the type has no room."""
    arrow, compute = require("pyarrow", "io"), require("pyarrow.compute", "io")
    first = (compute.max(ids).as_py() or 0) + 1
    try:
        more = arrow.array(range(first, first + count), ids.type)
    except (arrow.ArrowInvalid, OverflowError):
        more = arrow.nulls(count, ids.type)
    return arrow.chunked_array([*ids.chunks, more])


def _row_id_column(schema: pa.Schema) -> int | None:
    """The number of the column that holds a nameless index of integers, if there is one."""
    is_integer = require("pyarrow", "io").types.is_integer
    if len(index_columns(schema)) > 1:  # the levels of a MultiIndex are labels
        return None
    found = (n for n, f in enumerate(schema) if f.name in _NAMELESS and is_integer(f.type))
    return next(found, None)


def open_dataset(path: Path) -> tuple[Dataset, pa.Schema]:
    """Open a Parquet file or folder, without reading its rows.

    Parameters
    ----------
    path : Path

    Returns
    -------
    dataset : pyarrow.dataset.Dataset
        With the columns of all of the files, and the metadata of the first.
    partitions : pyarrow.Schema
        The columns that the folders' names hold. They are text, unless integers spell every
        label the same way, as they do 7 and not 007.
    """
    arrow, datasets = require("pyarrow", "io"), require("pyarrow.dataset", "io")
    root = path.resolve()
    files = list(datasets.dataset(os.fspath(root), format="parquet").get_fragments())
    if not files:
        raise FileError(path, "is a folder without Parquet files; give one file")
    schemas = [file.physical_schema for file in files]
    stored = arrow.unify_schemas(schemas, promote_options="permissive")
    labels = _folder_labels([Path(file.path).relative_to(root) for file in files])
    partitions = arrow.schema(
        stored.field(name) if name in stored.names else (name, _label_type(texts))
        for name, texts in labels.items()
    )
    # Writers other than pyarrow put their metadata in the file's footer alone.
    metadata = {**(files[0].metadata.metadata or {}), **(stored.metadata or {})}
    metadata.pop(b"ARROW:schema", None)
    fields = [*stored, *(field for field in partitions if field.name not in stored.names)]
    dataset = datasets.dataset(
        os.fspath(root),
        arrow.schema(fields, metadata or None),
        format="parquet",
        partitioning=datasets.partitioning(partitions, flavor="hive") if labels else None,
    )
    return dataset, partitions


def _folder_labels(files: list[Path]) -> dict[str, set[str]]:
    """For each partition, the labels in the paths of `files`."""
    labels: dict[str, set[str]] = {}
    for file in files:
        for folder in file.parent.parts:
            name, sign, label = folder.partition("=")
            if sign:
                labels.setdefault(unquote(name), set()).add(unquote(label))
    return labels


def _label_type(labels: set[str]) -> str:
    given, highest = labels - {_NO_LABEL}, np.iinfo(np.int32).max
    fit = (_PLAIN_INTEGER.fullmatch(label) and abs(int(label)) <= highest for label in given)
    return "int32" if given and all(fit) else "string"


def compression_of(dataset: Dataset) -> str:
    """The codec of the first column that `dataset` stores, or else pyarrow's default."""
    for file in dataset.get_fragments():
        if file.metadata.num_row_groups and file.metadata.num_columns:
            return _CODECS.get(file.metadata.row_group(0).column(0).compression, "snappy")
    return "snappy"


def read_columns(path: Path) -> tuple[list[str], list[Column], ParquetStyle]:
    """The names and the columns of a file or folder, and the rest of what it has."""
    dataset, partitions = open_dataset(path)
    files = list(dataset.get_fragments())
    rows = sum(file.metadata.num_rows for file in files)
    check_claim(path, _CELL_BYTES * rows * len(dataset.schema), f"a table of {rows:,} rows")
    _check_unpacked(path, files)
    data = dataset.to_table()
    if not len(data):
        raise FileError(path, "has no rows of data")
    in_folders = [f for f in partitions if f.name not in files[0].physical_schema.names]
    for field in in_folders:
        if field.type == "string":  # as categories, which is how pyarrow reads a partition
            at = data.schema.get_field_index(field.name)
            data = data.set_column(at, field.name, data[at].dictionary_encode())
    hidden = _row_id_column(data.schema)
    style = ParquetStyle(
        data.schema,
        compression_of(dataset),
        len(data),
        row_ids=None if hidden is None else data[hidden],
        full_columns=tuple(name for name in data.column_names if not data[name].null_count),
        integer_partitions=tuple(field.name for field in in_folders if field.type != "string"),
    )
    shown = [n for n in range(data.num_columns) if n != hidden]
    return [data.column_names[n] for n in shown], [ArrowColumn(data[n]) for n in shown], style


def _check_unpacked(path: Path, fragments: list[ParquetFileFragment]) -> None:
    """Refuse Parquet files whose few rows hide long texts or lists."""
    parquet, compute = require("pyarrow.parquet", "io"), require("pyarrow.compute", "io")
    needed = 0.0
    for fragment in fragments:
        groups = map(fragment.metadata.row_group, range(fragment.metadata.num_row_groups))
        chunks = [group.column(n) for group in groups for n in range(group.num_columns)]
        needed += sum(max(c.total_uncompressed_size, 8.0 * c.num_values) for c in chunks)
        check_claim(path, needed, "unpacking")
        # A text that recurs is stored once, so only its codes tell what the copies will take.
        coded = {
            c.path_in_schema
            for c in chunks
            if c.physical_type == "BYTE_ARRAY" and c.has_dictionary_page
        }
        names = [
            field.name
            for field in fragment.physical_schema
            if field.name in coded and str(field.type).endswith(("string", "binary"))
        ]
        with parquet.ParquetFile(fragment.path, read_dictionary=names) as file:
            for column in file.read(names).columns:
                for part in column.chunks:
                    lengths = compute.binary_length(part.dictionary).take(part.indices)
                    needed += compute.sum(lengths).as_py() or 0
        check_claim(path, needed, "unpacking its text")
