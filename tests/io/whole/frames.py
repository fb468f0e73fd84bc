"""Frames to test the rule on, and how pandas, polars and pyarrow show them."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
from hypothesis import strategies as st

from .rule import Reading

ROWS = 12
DAYS = pd.date_range("2024-03-25", periods=ROWS, name="day")  # clocks change within these
INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]


def masked(cells):
    """Python objects as a masked array, in which each kind of missing value is a gap."""
    cells = [cell.tolist() if isinstance(cell, np.ndarray) else cell for cell in cells]
    gaps = [cell is None or cell is pd.NA or cell is pd.NaT or cell != cell for cell in cells]
    return np.ma.masked_array(np.fromiter(cells, object, len(cells)), gaps)


def describe_index(index):
    levels = [index.get_level_values(n) for n in range(index.nlevels)]
    return {
        "class": type(index).__name__,
        "names": list(index.names),
        "types": [level.dtype for level in levels],
        "labels": index.tolist(),
        "levels": [level.tolist() for level in getattr(index, "levels", ())],
        "step": getattr(index, "freq", None),
    }


def read_pandas(frame):
    cells = {name: masked(column.tolist()) for name, column in frame.items()}
    facts = {(name, "type"): column.dtype for name, column in frame.items()}
    facts |= {("index",): describe_index(frame.index), ("attrs",): frame.attrs}
    facts |= {("header",): frame.columns.names}
    return Reading(cells, facts)


def read_polars(frame):
    cells = {column.name: masked(column.to_list()) for column in frame}
    return Reading(cells, {(name, "type"): dtype for name, dtype in frame.schema.items()})


def read_arrow(table):
    cells = {name: masked(table[name].to_pylist()) for name in table.column_names}
    facts = {(field.name, "type"): (field.type, field.nullable) for field in table.schema}
    facts |= {(field.name, "metadata"): field.metadata for field in table.schema}
    metadata = (table.schema.metadata or {}).items()
    facts |= {(key.decode(),): value for key, value in metadata if key != b"pandas"}
    return Reading(cells, facts)


@st.composite
def numbers(draw):
    """An Arrow array of numbers of any type. 64-bit integers may be too long for doubles."""
    kind = draw(st.sampled_from([*INTEGERS, "float32", "float64", "bool", "decimal"]))
    steps = np.random.default_rng(draw(st.integers(0, 99))).permutation(ROWS).tolist()
    if kind == "decimal":
        cells, kind = [Decimal(110 + 7 * step) / 100 for step in steps], pa.decimal128(5, 2)
    elif kind == "bool":
        cells = [step % 2 == 0 for step in steps]
    elif kind in INTEGERS:
        start = draw(st.sampled_from([20, np.iinfo(kind).max - 7 * ROWS]))
        cells = [start + 7 * step for step in steps]
    else:
        cells = [1.1 + step / 7 for step in steps]
    if draw(st.booleans()):
        for row in draw(st.sets(st.integers(0, ROWS - 1), min_size=1, max_size=3)):
            cells[row] = None
    return pa.array(cells, kind)


def as_pandas(array, family):
    """An Arrow array as a pandas Series with a "numpy", "nullable" or "arrow" type."""
    if family == "arrow":
        return pd.Series(array, dtype=pd.ArrowDtype(array.type))
    if pa.types.is_decimal(array.type):
        return pd.Series(array.to_pylist(), dtype=object)
    dtype = np.dtype(array.type.to_pandas_dtype())
    if family == "nullable":
        return pd.Series(array.to_pylist(), dtype=pd.array(np.zeros(1, dtype)).dtype)
    holds_gaps = dtype.kind == "f" or not array.null_count
    return pd.Series(array.to_pylist(), dtype=dtype if holds_gaps else object)


def _two_levels():
    sites = pd.CategoricalIndex(["z", "b"], ["z", "unused", "b"], name="site")
    return pd.MultiIndex.from_product([sites, DAYS[: ROWS // 2]])[::-1]


INDEXES = {
    "range": pd.RangeIndex(ROWS),
    "stepped": pd.RangeIndex(100, 100 + 5 * ROWS, 5, name="run"),
    "ids": pd.Index(2**60 + np.arange(ROWS)[::-1] ** 2),
    "named": pd.Index((np.arange(ROWS) ** 2).astype("int16"), name="key"),
    "duplicates": pd.Index(np.arange(ROWS) // 2),
    "text": pd.Index([f"{n:03}" for n in range(ROWS)][::-1], name="code"),
    "categorical": pd.CategoricalIndex(list("lkjihgfedcba"), list("zabcdefghijkl"), ordered=True),
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/Oslo"),
    "multi": _two_levels(),
}
ATTRS = st.sampled_from([{}, {"unit": "kW"}, {"source": {"ids": [1, 2], "scale": 0.5}}])

#: Columns that are never filled.
OTHERS = {
    "date32": pa.array(DAYS.date, pa.date32()),
    "date64": pa.array(DAYS.date, pa.date64()),
    "nanoseconds": pa.array(DAYS.as_unit("ns") + pd.Timedelta(1)),
    "zoned": pa.array(DAYS.tz_localize("Europe/Oslo").as_unit("ms")),
    "remark": pa.array(["007", "NA", "=1+1", "å"] * (ROWS // 4), pa.large_string()),
    "kind": pa.array(["x", "y", "y"] * (ROWS // 3)).dictionary_encode(),
    "lists": pa.array([[n, n + 1] for n in range(ROWS)]),
    "clock": pa.array([datetime.time(6, 30)] * ROWS),
}


@st.composite
def arrow_tables(draw, others=tuple(OTHERS)):
    """Two series with a gap, more numbers of any type, and other columns, in any order."""
    level = np.linspace(1.5, 2.7, ROWS)
    columns = {
        "flow": pa.array(level, mask=np.arange(ROWS) == 3),
        "load": pa.array(3 * level, mask=np.arange(ROWS) == 7),
    }
    for name in draw(st.sets(st.sampled_from(["rain", "wind", "heat"]), min_size=1).map(sorted)):
        columns[name] = draw(numbers())
    chosen = st.lists(st.sampled_from(others), max_size=2, unique=True)
    columns |= {name: OTHERS[name] for name in draw(chosen)}
    return pa.table({name: columns[name] for name in draw(st.permutations(list(columns)))})


@st.composite
def pandas_frames(draw, **options):
    table = draw(arrow_tables(**options))
    columns = {}
    for name in table.column_names:
        array = table[name].combine_chunks()
        family = draw(st.sampled_from(["numpy", "nullable", "arrow"]))
        is_plain = name in OTHERS and family != "arrow"
        columns[name] = array.to_pandas() if is_plain else as_pandas(array, family)
    frame = pd.DataFrame(columns).set_axis(INDEXES[draw(st.sampled_from(list(INDEXES)))])
    frame.columns.name = draw(st.sampled_from([None, "quantity"]))
    frame.attrs = draw(ATTRS)
    return frame
