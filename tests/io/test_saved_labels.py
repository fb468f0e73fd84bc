"""Labels and attributes come back from a saved model with their own types."""

import datetime as dt
import decimal
import enum
import pickle
import uuid
from fractions import Fraction
from pathlib import Path
from zoneinfo import ZoneInfo

import dateutil.tz
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

import manifold_tc as mtc

TRUTH = np.outer(np.arange(1.0, 7), [1, 2, 4, 3])
DATA = np.where(np.eye(6, 4, dtype=bool), np.nan, TRUTH)
HOURS = pd.date_range("2024-10-26 22:00", periods=6, freq="h", tz="UTC")  # the clocks go back
INDEXES = {
    "zone": HOURS.tz_convert("Europe/Berlin"),
    "dateutil": HOURS.tz_convert(dateutil.tz.gettz("Europe/Berlin")),
    "offset": HOURS.tz_convert(dt.timezone(dt.timedelta(hours=-3, minutes=-30))).as_unit("s"),
    "periods": pd.period_range("2020Q1", periods=6, freq="Q-MAR"),
    "durations": pd.timedelta_range(0, periods=6, freq="90min"),
    "intervals": pd.interval_range(0.0, 3.0, 6, closed="left"),
    "intervals of times": pd.IntervalIndex.from_arrays(HOURS, HOURS + pd.Timedelta("1h")),
    "bins": pd.CategoricalIndex(pd.cut(np.arange(6), 8)),
    "range": pd.RangeIndex(2, 14, 2),
    "nullable": pd.Index(2**60 + np.arange(6), dtype="Int64"),
    "text": pd.Index(["007", "NA", "", "é", "b", "c"]),
    "arrow": pd.Index(HOURS.date + np.arange(6) * dt.timedelta(2), pd.ArrowDtype(pa.date32())),
    "mixed": pd.Index(
        [dt.date(2020, 1, 1), dt.time(3), decimal.Decimal("1.10"), b"\xff", uuid.UUID(int=1), 7]
    ),
    "calendar": xr.date_range("2000-02-28", periods=6, calendar="360_day", use_cftime=True),
}


def fits(data, tmp_path):
    fit = mtc.complete(data, "cp", rank=1, reg=1e-9)
    fit.save(tmp_path / "first")
    mtc.load(tmp_path / "first").save(tmp_path / "second")
    return fit, mtc.load(tmp_path / "second"), pickle.loads(pickle.dumps(fit))


@pytest.mark.parametrize("kind", INDEXES)
def test_an_index(tmp_path, kind):
    index = INDEXES[kind].rename("when")
    frame = pd.DataFrame(DATA, index, list("abcd"))
    for fit in fits(frame, tmp_path):
        filled = fit.fill()
        pd.testing.assert_index_equal(filled.index, index, exact=True)
        assert getattr(filled.index, "freq", None) == getattr(index, "freq", None)
        assert list(map(type, filled.index)) == list(map(type, index))
        np.testing.assert_allclose(filled, TRUTH, rtol=1e-3)


@pytest.mark.parametrize("kind", ["zone", "periods", "intervals", "bins", "text", "calendar"])
def test_a_coordinate(tmp_path, kind):
    attrs = {"range": np.float32([0, 30]), "made": dt.date(2020, 1, 1), "more": {"a": [1, None]}}
    coords = {"t": ("t", INDEXES[kind], attrs), "height": ((), np.float32(2), {"units": "m"})}
    array = xr.DataArray(DATA, coords, ("t", "x"), "flow", attrs)
    array = array.assign_coords(issued=("t", INDEXES["calendar"].values))
    array.t.encoding["calendar"] = "360_day"
    for fit in fits(array, tmp_path):
        filled = fit.fill()
        xr.testing.assert_identical(filled.where(array.notnull()), array)
        assert filled.t.dtype == array.t.dtype and filled.t.encoding == array.t.encoding
        assert type(filled.get_index("t")) is type(array.get_index("t"))
        assert filled.attrs["range"].dtype == np.float32


def test_a_stacked_dimension(tmp_path):
    coords = {"a": ["x", "y"], "b": HOURS[:3]}
    array = xr.DataArray(DATA.reshape(2, 3, 4), coords, ("a", "b", "c")).stack(ab=("a", "b"))
    for fit in fits(array, tmp_path):
        xr.testing.assert_identical(fit.fill().where(array.notnull()).unstack(), array.unstack())


def test_an_unknown_type_is_saved_as_text_with_a_warning(tmp_path):
    colours = enum.Enum("Colour", "red green blue grey")
    fit = mtc.complete(pd.DataFrame(DATA, columns=list(colours)), "cp", rank=1, reg=1e-9)
    with pytest.warns(UserWarning, match="type Colour are saved as text"):
        fit.save(tmp_path / "model")
    assert mtc.load(tmp_path / "model").fill().columns[0] == "Colour.red"


def every_label():
    """The Dataset of ``saved_models/dataset_format_2.npz``, with each kind of described value."""
    moment = pd.Timestamp("2024-10-27 02:30", tz="UTC").tz_convert(ZoneInfo("Europe/Berlin"))
    attrs = {
        "indexes": list(INDEXES.values()),
        "levels": pd.MultiIndex.from_product([["a"], [1, 2]], names=["x", None]),
        "times": [moment, moment.to_pydatetime(), dt.timedelta(1, 2), pd.Timedelta(3), pd.NaT],
        "others": [pd.Period("2020-02"), pd.Interval(0, 1), pd.NA, np.int8(1), np.dtype("i2")],
        "python": [1j, Fraction(1, 3), {1}, frozenset({2}), str],
        "array": pd.array([1, 2], "Int8"),
    }
    variables = {"a": (("t", "x"), np.tile(DATA, 3)), "b": (("t", "x"), 2 * np.tile(TRUTH, 3))}
    return xr.Dataset(variables, {"t": INDEXES["calendar"]}, attrs)


def test_a_file_of_format_2_keeps_every_kind_of_label():
    filled = mtc.load(Path(__file__).parents[1] / "saved_models" / "dataset_format_2.npz").fill()
    given = every_label()
    assert filled.t.equals(given.t)
    for found, index in zip(filled.attrs.pop("indexes"), given.attrs.pop("indexes"), strict=True):
        assert found.tolist() == index.tolist() and type(found) is type(index)
    assert repr(filled.attrs) == repr(given.attrs)
