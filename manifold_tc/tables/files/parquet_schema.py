"""The schema of a Parquet output: that of the input, with the changes that filling calls for.

pandas describes a frame in the schema's metadata: its index, the type of each column, and that of
its header. That description has to follow each change, or pandas could not read the output. See
"Storing pandas DataFrame objects in Apache Parquet format" in pandas's developer guide.
"""

from __future__ import annotations

import json
import re
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from ..._optional import require
from ...data.messages import DataWarning, listing, warn
from ..frames.filled_columns import warn_of_types

if TYPE_CHECKING:
    import pyarrow as pa

_PANDAS = b"pandas"
#: Spark trusts this copy of the schema over the file's own, so it must not outlive a change.
_SPARK = b"org.apache.spark.sql.parquet.row.metadata"
_TEXT_TYPES = ("unicode", "string", "object", "str")


def pandas_description(schema: pa.Schema) -> dict[str, Any]:
    """What pandas recorded of its frame in `schema`. It is empty if that is absent or damaged."""
    try:
        description = json.loads((schema.metadata or {})[_PANDAS])
        is_whole = all(isinstance(description[key], list) for key in ("index_columns", "columns"))
    except (KeyError, TypeError, ValueError):
        return {}
    return description if is_whole else {}


def index_columns(schema: pa.Schema) -> list[str]:
    """The names of the columns that pandas reads as the index."""
    levels = pandas_description(schema).get("index_columns", [])
    return [level for level in levels if isinstance(level, str)]


def index_range(schema: pa.Schema) -> dict[str, Any] | None:
    """The name, start, stop and step of an index that is stored as a range, and not as a column."""
    levels = pandas_description(schema).get("index_columns", [])
    return next((level for level in levels if isinstance(level, dict)), None)


def is_plain_range(index: dict[str, Any]) -> bool:
    """Whether such an index only numbers the rows from 0."""
    return (index.get("name"), index.get("start"), index.get("step")) == (None, 0, 1)


def metadata_names(schema: pa.Schema) -> list[str]:
    """Phrases for the parts of `schema` that only Parquet can hold."""
    names = []
    if (index := index_range(schema)) and not is_plain_range(index):
        names.append("the index" if index.get("name") is None else f"the index {index['name']!r}")
    keys = [key for key in schema.metadata or () if key not in (_PANDAS, _SPARK)]
    if keys:
        texts = [key.decode(errors="replace").replace("PANDAS_ATTRS", "attrs") for key in keys]
        names.append(f"the metadata ({listing(texts)})")
    return names + [f"the metadata of {field.name!r}" for field in schema if field.metadata]


def output_schema(
    given: pa.Schema, fields: list[pa.Field], blanked: Collection[str] = (), added_rows: int = 0
) -> pa.Schema:
    """The schema of an output, with all that still applies of the input's. Changes are warned of.

    Parameters
    ----------
    given : pyarrow.Schema
        The input's.
    fields : list of pyarrow.Field
        The names and types of the output's columns: first those of the input, then any new ones.
    blanked : collection of str
        The columns that had no blank cell, and have some in the added rows.
    added_rows : int
        How many rows the output gains.

    Returns
    -------
    pyarrow.Schema
    """
    arrow = require("pyarrow", "io")
    pairs = list(zip(given, fields, strict=False))
    warn_of_types((old.name, old.type, new.type) for old, new in pairs)
    retyped = {old.name: new.type for old, new in pairs if old.type != new.type}
    kept = [
        old.with_type(new.type).with_nullable(old.nullable or old.name in blanked)
        for old, new in pairs
    ]
    _warn_of_blanks([field for field in given if field.name in blanked])

    metadata = dict(given.metadata or {})
    if metadata.pop(_SPARK, None):
        fact = f"The metadata {_SPARK.decode()} is left out, since the columns have changed."
        warn(DataWarning(fact, "Spark reads the file without it.", code="left-out"))
    if description := pandas_description(given):
        for column in description["columns"]:
            name = column.get("field_name", column.get("name"))
            if name in retyped:
                column.update(_described_type(retyped[name], str(column.get("numpy_type"))))
            elif name in blanked:
                column["numpy_type"] = _nullable(str(column.get("numpy_type")))
        _describe_new_columns(description, fields[len(given) :])
        for level in description["index_columns"]:
            if isinstance(level, dict):
                level["stop"] += added_rows * level["step"]
        metadata[_PANDAS] = json.dumps(description).encode()
    return arrow.schema([*kept, *fields[len(given) :]], metadata or None)


def _warn_of_blanks(fields: list[pa.Field]) -> None:
    """Warn of those of the columns that gain blanks whose type had no room for one."""
    types = require("pyarrow", "io").types
    names = [
        field.name
        for field in fields
        if not field.nullable or types.is_integer(field.type) or types.is_boolean(field.type)
    ]
    if names:
        fact = (
            f"The added rows are blank in {listing(names, len(names))}, so the type must now "
            "allow for missing values."
        )
        warn(DataWarning(fact, "The given values are the same.", code="type-changed"))


def _nullable(numpy_type: str) -> str:
    """The pandas type that holds the same values and a blank, where floats would round ids."""
    if re.fullmatch(r"u?int\d+", numpy_type):
        return numpy_type.replace("int", "Int").replace("u", "U")
    return "boolean" if numpy_type == "bool" else numpy_type


def _described_type(dtype: pa.DataType, earlier: str = "") -> dict[str, Any]:
    """pandas's description of an Arrow type, for a column that had the pandas type `earlier`."""
    logical, stored = {"double": ("float64", "float64"), "bool": ("bool", "bool")}.get(
        str(dtype), ("object", "object")
    )
    if stored == "float64" and earlier.endswith("[pyarrow]"):
        stored = "double[pyarrow]"
    elif stored == "float64" and earlier.startswith(("Int", "UInt", "boolean")):
        stored = "Float64"
    return {"pandas_type": logical, "numpy_type": stored, "metadata": None}


def _describe_new_columns(description: dict[str, Any], fields: list[pa.Field]) -> None:
    """Add columns to pandas's description of a frame, whose header must then take their names."""
    levels = description.get("column_indexes") or []
    if not fields:
        return
    if levels and levels[0].get("pandas_type") not in _TEXT_TYPES:
        _allow_text_names(description)
    for field in fields:
        # A header of several levels is stored as the text of tuples.
        name = str((field.name, *[""] * (len(levels) - 1))) if len(levels) > 1 else field.name
        entry = {"name": name, "field_name": field.name, **_described_type(field.type)}
        description["columns"].append(entry)
    for level in levels[1:]:
        if level.get("pandas_type") not in _TEXT_TYPES:
            _make_text(level)


def _allow_text_names(description: dict[str, Any]) -> None:
    """Let a header of numbers or dates take names that are text. Integers can stay integers."""
    first, *others = description["column_indexes"]
    if others or not re.fullmatch(r"u?int\d+", str(first.get("pandas_type"))):
        _make_text(first)
        return
    first.update(pandas_type="mixed-integer", numpy_type="object")
    for column in description["columns"]:
        is_label = column.get("field_name") not in description["index_columns"]
        if is_label and re.fullmatch(r"-?\d+", str(column["name"])):
            column["name"] = int(column["name"])


def _make_text(level: dict[str, Any]) -> None:
    """Make a level of the header one of text, with a warning."""
    fact = (
        f"pandas will read the names of the columns as text, and not as the type "
        f"{level.get('pandas_type')}, since the names of the new columns join them."
    )
    warn(DataWarning(fact, code="type-changed"))
    level.update(pandas_type="unicode", numpy_type="object", metadata={"encoding": "UTF-8"})
