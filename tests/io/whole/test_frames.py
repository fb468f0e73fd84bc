"""The rule for frames of pandas, polars and Dask, and for Series."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import manifold_tc as mtc

from .frames import (
    ATTRS,
    DAYS,
    INDEXES,
    ROWS,
    arrow_tables,
    as_pandas,
    numbers,
    pandas_frames,
    read_pandas,
    read_polars,
)
from .rule import QUICK, assert_whole, listening


def fills(data, folder, **options):
    """The fill and its warnings, from the fit and from its saved model."""
    with listening():
        fit = mtc.complete(data, **QUICK, **options)
        fit.save(folder / "model.npz")
    for model in (fit, mtc.load(folder / "model.npz")):
        with listening() as said:
            filled = model.fill()
        yield filled, " ".join(said)


def assert_types_stay(before, after):
    """No warning excuses a new type for floats, or for a column that had no gap."""
    for name, cells in before.cells.items():
        dtype = before.facts[name, "type"]
        if not cells.mask.any() or str(dtype).lower().startswith(("float", "double", "decimal")):
            assert repr(after.facts[name, "type"]) == repr(dtype)


def series_with_a_gap():
    frame = pd.DataFrame(np.outer(np.linspace(1, 2, ROWS), [1, 2]), columns=["a", "b"])
    frame.iloc[3, 1] = np.nan
    return frame


@pytest.mark.slow
@given(pandas_frames())
def test_pandas(tmp_path_factory, frame):
    before = read_pandas(frame)
    for filled, said in fills(frame, tmp_path_factory.mktemp("fit")):
        after = read_pandas(filled)
        assert_whole(before, after, said)
        assert_types_stay(before, after)
        pd.testing.assert_index_equal(filled.index, frame.index, exact=True)
        assert filled.attrs == frame.attrs
    assert_whole(before, read_pandas(frame), stay_empty=list(frame))


@pytest.mark.slow
@given(arrow_tables())
def test_polars(tmp_path_factory, table):
    frame = pytest.importorskip("polars").from_arrow(table)
    for filled, said in fills(frame, tmp_path_factory.mktemp("fit")):
        assert_whole(read_polars(frame), read_polars(filled), said)
        assert_types_stay(read_polars(frame), read_polars(filled))


@pytest.mark.slow
@given(numbers(), st.sampled_from(["numpy", "nullable", "arrow"]), ATTRS)
def test_series(tmp_path_factory, array, family, attrs):
    series = as_pandas(array, family).set_axis(INDEXES["multi"]).rename("rain")
    series.attrs = attrs
    for filled, said in fills(series, tmp_path_factory.mktemp("fit")):
        before, after = read_pandas(series.to_frame()), read_pandas(filled.to_frame())
        assert_whole(before, after, said)
        assert_types_stay(before, after)


def test_a_series_of_long_integers_gains_a_rounded_row(tmp_path):
    index = pd.MultiIndex.from_product([range(3), range(4)])
    whole = pd.Series(2**60 + 7 * np.arange(12), index)
    for filled, _ in fills(whole.drop((1, 2)), tmp_path):
        assert filled.dtype == "int64" and filled.index.equals(index)
        assert filled.drop((1, 2)).tolist() == whole.drop((1, 2)).tolist()
        assert filled[1, 2] == pytest.approx(2**60, rel=1e-3)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    settings = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, processes=False, **settings) as cluster,
        distributed.Client(cluster) as connected,
    ):
        yield connected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "first", "gap"),
    [
        ("Float32", 1.1, True),
        ("int8", 20, False),
        ("UInt8", 20, True),
        ("int64[pyarrow]", 2**60 + 1, True),
    ],
)
def test_dask(client, dtype, first, gap):
    cells = [None if gap and n == 5 else first + n for n in range(ROWS)]
    frame = pd.DataFrame({"site": list("abc") * 4, "week": np.arange(ROWS, dtype="uint8") // 3})
    frame = frame.assign(value=pd.array(cells, dtype)).set_axis(INDEXES["ids"])
    frame.attrs["unit"] = "kW"
    dask_frame = pytest.importorskip("dask.dataframe").from_pandas(frame, 3, sort=False)
    with listening() as said:
        filled = mtc.complete(dask_frame, **QUICK, max_iterations=1).fill()
    before, after = read_pandas(dask_frame.compute()), read_pandas(filled.compute())
    assert_whole(before, after, " ".join(said))
    assert_types_stay(before, after)
    assert filled.value.dtype == after.facts["value", "type"]


@pytest.mark.parametrize("labelled", [False, True])
def test_unusual_columns_come_back_from_a_saved_model(tmp_path, labelled):
    frame = series_with_a_gap().assign(
        half=np.linspace(1, 2, ROWS, dtype="float16"),
        sparse=pd.arrays.SparseArray([np.nan, *np.linspace(1, 2, ROWS - 1)]),
        grade=pd.Categorical([1, 2, 3] * 4, [3, 2, 1, 0], ordered=True),
        mixed=pd.Series([1, 1.0, True, Decimal("1.10")] * 3, dtype=object),
    )
    if labelled:
        frame = frame.assign(
            day=DAYS,
            remark=pd.Series(["x", None, np.nan, pd.NA, 1, [2]] * 2, dtype=object),
            text=pd.array(["x", None] * 6, "string[python]"),
            month=pd.Period("2024-01"),
            span=pd.Interval(0, 1),
        )
    frame.flags.allows_duplicate_labels = False
    for filled, _ in fills(frame, tmp_path):
        pd.testing.assert_frame_equal(
            filled.mask(frame.isna(), frame)[["a", "b"]], frame[["a", "b"]]
        )
        assert filled.dtypes.tolist() == frame.dtypes.tolist() and not filled["sparse"].hasnans
        for name in frame.columns.drop(["b", "sparse"]):
            assert repr(filled[name].tolist()) == repr(frame[name].tolist())


@pytest.mark.parametrize("labels", [{}, {"day": DAYS}], ids=["matrix", "table"])
def test_nan_beside_null_is_a_gap_too(tmp_path, labels):
    cells = [np.nan, None, *np.linspace(1, 2, ROWS - 2)]
    frame = series_with_a_gap().assign(
        **labels,
        arrow=pd.arrays.ArrowExtensionArray(pa.array(cells)),
        nullable=pd.arrays.FloatingArray(np.array(cells, float), np.arange(ROWS) == 1),
    )
    for filled, said in fills(frame, tmp_path):
        assert_whole(read_pandas(frame), read_pandas(filled), said)


def test_a_fill_shares_nothing_with_the_fit_or_the_input():
    frame = series_with_a_gap().assign(count=np.arange(ROWS))
    frame.attrs["tags"] = ["raw"]
    fit = mtc.complete(frame, **QUICK)
    for changed in (frame, fit.fill()):
        changed.loc[0, "count"] = -1
        changed.attrs["tags"].append("changed")
    assert fit.fill().loc[0, "count"] == 0 and fit.fill().attrs == {"tags": ["raw"]}


def test_integers_with_gaps_become_floats_with_a_warning():
    frame = pd.DataFrame(np.outer(np.arange(1, 13), [2, 3])).astype("Int16")
    frame.iloc[4, 1] = pd.NA
    with pytest.warns(mtc.DataWarning, match="1 from Int16 to Float64") as caught:
        filled = mtc.complete(frame, **QUICK).fill()
    assert caught[0].message.code == "type-changed"
    assert filled[0].dtype == "Int16" and filled.iloc[4, 1] == pytest.approx(15, rel=1e-2)


def test_gaps_outside_the_mask_leave_the_type_alone():
    frame = series_with_a_gap().assign(count=pd.array([None, *range(11)], "Int8"))
    filled = mtc.complete(frame, **QUICK, where=np.array([True, True, False])).fill()
    assert filled["count"].equals(frame["count"]) and not filled.b.hasnans


def test_ids_among_measurements_get_a_warning():
    with pytest.warns(mtc.DataWarning, match="integers in key are as long as ids"):
        mtc.complete(series_with_a_gap().assign(key=2**60 + 7 * np.arange(ROWS)), **QUICK)


ARROW_TIMES = [pa.date32(), pa.date64(), pa.timestamp("s"), pa.timestamp("ns", "Europe/Oslo")]


@pytest.mark.parametrize("dtype", ARROW_TIMES, ids=str)
@pytest.mark.parametrize("as_index", [False, True])
def test_arrow_dates_are_dates(dtype, as_index):
    days = np.array([0, 1, 3, 4, 9, 10, 12, 17, 18, 20, 25, 31])
    times = pa.array(np.datetime64("2024-01-01", "s") + days * 86_400).cast(dtype)
    frame = series_with_a_gap().assign(day=pd.array(times, pd.ArrowDtype(dtype)))
    with listening():
        fit = mtc.complete(frame.set_index("day") if as_index else frame, **QUICK)
        lower, upper = fit.interval(frame[["day"]].assign(column="b"), level=0.5)
    np.testing.assert_allclose(fit._source.observations._axes.coordinates(0), days)
    assert lower[3] <= fit.fill().b.iloc[3] <= upper[3]


def test_a_csv_file_that_arrow_read_is_filled():
    text = series_with_a_gap().set_axis(DAYS).to_csv()
    frame = pd.read_csv(io.BytesIO(text.encode()), engine="pyarrow", dtype_backend="pyarrow")
    filled = mtc.complete(frame, **QUICK).fill()
    assert filled.day.equals(frame.day) and filled.b[3] == pytest.approx(2 * frame.a[3], rel=1e-2)


@pytest.mark.parametrize("dtype", ["complex64", "complex128", object])
@pytest.mark.parametrize("labels", [{}, {"day": DAYS}], ids=["matrix", "table"])
def test_complex_columns_are_refused(dtype, labels):
    frame = series_with_a_gap().assign(**labels, wave=pd.Series(1j * np.arange(ROWS), dtype=dtype))
    with pytest.raises(ValueError, match="complex numbers in the column 'wave'"):
        mtc.complete(frame, **QUICK)


def test_a_complex_column_is_no_mode_by_default():
    frame = pd.DataFrame({"i": [0, 0, 1], "j": [0, 1, 0], "wave": [1j, 2j, 3j], "value": 1.5})
    with pytest.raises(ValueError, match="complex"):
        mtc.Observations.from_frame(frame, value="value")
    with pytest.raises(ValueError, match="complex"):
        mtc.from_dask(pytest.importorskip("dask.dataframe").from_pandas(frame, 1))
    assert mtc.Observations.from_frame(frame, ["i", "j"], "value").shape == (2, 2)


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".xlsx"])
def test_write_names_what_a_long_table_lacks(tmp_path, suffix):
    frame = series_with_a_gap().assign(day=DAYS, sky="clear", key=2**60 + 7 * np.arange(ROWS))
    frame = frame.set_axis(INDEXES["duplicates"])
    frame.attrs["unit"] = "kW"
    with listening() as said:
        mtc.write(frame, tmp_path / f"long{suffix}")
    for part in ("the index", "'sky'", "attrs (unit)", "last digits of key"):
        assert part in " ".join(said)
    with listening() as said:
        mtc.write(series_with_a_gap().set_axis(DAYS), tmp_path / f"long{suffix}")
    assert not said
