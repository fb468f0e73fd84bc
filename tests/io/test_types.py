"""Every in-memory type goes in, and comes back filled with its labels."""

import dataclasses
import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
import pyttb
import scipy.sparse
import tensorly
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import manifold_tc as mtc
from manifold_tc.data.labels import natural_order
from manifold_tc.io.archive import read_archive, write_archive
from manifold_tc.io.interop import from_pyttb, from_tensorly, to_pyttb, to_tensorly
from manifold_tc.io.sources import adapt

FULL = np.arange(24.0).reshape(2, 3, 4)
KNOWN = FULL % 5 != 1
GAPPY = np.where(KNOWN, FULL, np.nan)
FILLED = np.where(KNOWN, FULL, -FULL)  # the stand-in model predicts -FULL
CITIES, DAYS, HOURS = ["Bern", "NA"], pd.date_range("2024-01-30", periods=3), [6, 9, 12, 15]
INDEX = pd.MultiIndex.from_product([CITIES, DAYS, HOURS], names=["city", "day", "hour"])


@pytest.fixture(params=["live", "pickled", "saved"])
def fill(request, tmp_path):
    def fill(data):
        source = adapt(data)
        source = pickle.loads(pickle.dumps(source)) if request.param == "pickled" else source
        if request.param == "saved":
            write_archive(tmp_path / "form", "form", {"form": source.form})
            source = dataclasses.replace(source, **read_archive(tmp_path / "form", "form"))
        shape = source.observations.shape
        model = -np.arange(np.prod(shape), dtype=float).reshape(shape)
        return source.fill(model.copy, lambda indices: model[tuple(indices.T)])

    return fill


def test_arrays(fill):
    assert fill(GAPPY.astype("float32")).dtype == "float32"
    result = fill(np.ma.masked_array(FULL.astype(int), ~KNOWN))
    assert np.ma.isMaskedArray(result) and not result.mask.any()
    np.testing.assert_array_equal(result, FILLED)


@pytest.mark.parametrize("kind", ["coo_array", "csr_array", "csc_matrix", "dok_array"])
def test_scipy_sparse_keeps_a_stored_zero(fill, kind):
    data = getattr(scipy.sparse, kind)(scipy.sparse.coo_array(([0, 7], ([0, 1], [1, 0]))))
    result = fill(data)
    assert type(result) is type(data)
    assert result.toarray().tolist() == [[0, 0], [7, -3]]


def test_scipy_duplicates_are_not_summed_silently():
    with pytest.raises(ValueError, match=r"\(1, 1\) twice"):
        adapt(scipy.sparse.coo_array(([1, 2], ([1, 1], [1, 1]))))


def test_pydata_sparse(fill):
    import sparse

    result = fill(
        sparse.COO(np.argwhere(KNOWN).T, FULL[KNOWN], FULL.shape, has_duplicates=False, sorted=True)
    )
    assert isinstance(result, sparse.COO)
    np.testing.assert_array_equal(result.todense(), FILLED)


def test_pyttb(fill):
    for data in (
        pyttb.tensor(GAPPY),
        pyttb.sptensor(np.argwhere(KNOWN), FULL[KNOWN][:, None], FULL.shape),
    ):
        result = fill(data)
        assert type(result) is type(data)
        np.testing.assert_array_equal(result.full().data, FILLED)


def test_data_array(fill):
    coords = {"city": CITIES, "day": DAYS, "height": ("city", [540, 1200], {"units": "m"})}
    data = xr.DataArray(GAPPY, coords, ("city", "day", "hour"), "t", {"units": "K"})
    xr.testing.assert_identical(fill(data), data.copy(data=FILLED))
    assert np.isnan(data).sum() == 5


def test_series_gains_its_absent_rows(fill):
    series, expected = (pd.Series(a.ravel(), INDEX, name="t") for a in (GAPPY, FILLED))
    pd.testing.assert_series_equal(fill(series), expected)
    pd.testing.assert_series_equal(fill(series.dropna()), expected)
    pd.testing.assert_series_equal(fill(series[::-1]), expected[::-1])
    pd.testing.assert_series_equal(fill(series.astype("Int64")), expected.astype("Float64"))


def test_series_with_a_huge_grid_fills_its_own_rows_and_says_so():
    index = pd.MultiIndex.from_arrays([np.arange(200)] * 3)
    source = adapt(pd.Series([np.nan] + [1.0] * 199, index))
    with pytest.warns(UserWarning, match="only the rows"):
        result = source.fill(None, lambda indices: np.full(len(indices), 5.0))
    assert result.index.equals(index) and result.tolist() == [5.0] + [1.0] * 199


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["b", "007", "a"], name="id"),
        pd.RangeIndex(3),
        pd.date_range("2024-03-30", periods=3, tz="Europe/Berlin"),
        pd.period_range("2024-01", periods=3, freq="M"),
        pd.to_timedelta([1, 2, 3], "h"),
        pd.CategoricalIndex(["low", "mid", "high"], ["low", "mid", "high", "top"], ordered=True),
        pd.Index([datetime.date(2024, 1, day) for day in (3, 1, 2)]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_wide_frame(fill, index):
    frame = pd.DataFrame({"y": [1.5, None, 3], "x": np.float32([None, 5, 6])}, index)
    expected = pd.DataFrame({"y": [1.5, -2, 3], "x": np.float32([-1, 5, 6])}, index)
    pd.testing.assert_frame_equal(fill(frame), expected)
    assert adapt(frame).observations._axes.locate([(index[2], "x")]).tolist() == [[2, 1]]


def test_each_level_of_a_wide_frame_is_a_mode(fill):
    frame, expected = (pd.Series(a.ravel(), INDEX).unstack("hour") for a in (GAPPY, FILLED))
    assert adapt(frame).observations.mode_names == ("city", "day", "hour")
    pd.testing.assert_frame_equal(fill(frame), expected)


@pytest.fixture
def long():
    return pd.Series(GAPPY.ravel(), INDEX, name="t").reset_index().sample(frac=1, random_state=0)


def test_from_frame(long):
    obs = mtc.Observations.from_frame(long, modes=["city", "day", "hour"], value="t")
    np.testing.assert_array_equal(obs.to_dense(), GAPPY)
    assert obs.mode_names == ("city", "day", "hour") and obs.labels[2].tolist() == HOURS
    assert obs.split(0.5)[1].labels[0].tolist() == CITIES
    indexed = mtc.Observations.from_frame(long.set_index(["city", "day", "hour"]))
    np.testing.assert_array_equal(indexed.to_dense(), GAPPY)


def test_from_frame_refusals(long):
    for frame, value, message in [
        (long, "temp", "no column 'temp'"),
        (long.assign(t="1.5"), "t", "real numbers"),
        (long.assign(city=long.city.where(long.hour != 9)), "t", "'city' is missing in row"),
        (pd.concat([long, long.loc[[0]]]), "t", r"city 'Bern', day 2024-01-30, hour 6\).* 24\."),
    ]:
        with pytest.raises(ValueError, match=message):
            mtc.Observations.from_frame(frame, value=value)
    with pytest.raises(ValueError, match="duplicate.*from_frame"):
        adapt(pd.concat([long, long]))
    with pytest.warns(UserWarning, match="from_frame"):
        adapt(pd.DataFrame({"i": [0, 0, 1, 1], "j": [0, 1, 0, 1], "v": [0.5, 1, 2, 3]}))


def test_labels_are_found_however_they_are_spelt(long):
    axes = mtc.Observations.from_frame(long, value="t").axes
    for asked in (
        [("NA", "2024-02-01", 9)],
        [["NA", datetime.date(2024, 2, 1), "9"]],
        np.array([["NA", DAYS[2], 9.0]], object),
        {"hour": [9], "city": "NA", "day": np.datetime64("2024-02-01")},
        pd.DataFrame({"hour": [9], "other": 0, "day": "01.02.2024", "city": "NA"}),
        INDEX[[21]].swaplevel(),
        np.array([[1, 2, 1]]),
        [[1, 2, 1]],
    ):
        assert axes.locate(asked).tolist() == [[1, 2, 1]]
    with pytest.raises(ValueError, match=r"never saw the label 'Oslo' \(row 1\) in mode 0 \(city"):
        axes.locate([("NA", DAYS[0], 9), ("Oslo", DAYS[0], 9)])
    with pytest.raises(ValueError, match="names city, day, hour"):
        axes.locate(long.rename(columns={"day": "date"}))
    assert axes.describe(1, [0]) == "mode 1 (day), labels 2024-01-30"
    assert axes.coordinates(1).tolist() == [0, 1, 2] and axes.coordinates(0) is None


def test_integer_labels_are_never_taken_for_positions():
    axes = mtc.Observations([[0, 0]], [1], (3, 2), labels=[[1, 2, 50], None]).axes
    assert axes.locate([(1, 1), (50, 0)]).tolist() == [[0, 1], [2, 0]]
    assert axes.locate(np.array([[1, 1]])).tolist() == [[1, 1]]
    with pytest.raises(ValueError, match="never saw the label 0 .* NumPy array"):
        axes.locate([(0, 0)])
    with pytest.raises(ValueError, match="from 0 to 1"):
        axes.locate([(1, -1)])


def test_codes_and_local_times_match_only_themselves():
    hours = pd.date_range("2024-01-01", periods=3, freq="h", tz="Europe/Berlin")
    axes = mtc.Observations([[0, 0]], [1], (2, 3), labels=[["007", "010"], hours]).axes
    assert axes.find(1, ["2024-01-01 01:00", "2024-01-01T01:00Z"]).tolist() == [1, 2]
    with pytest.raises(ValueError, match="never saw"):
        axes.find(0, ["7"])


@pytest.mark.parametrize(
    "labels",
    [
        ["-2", "007", "9", "9.5", "1e2"],
        ["0,5", "2", "10,25"],
        ["s1", "S2", "s10"],
        ["31.12.2023", "01.02.2024", "02.02.2024"],
        ["12/31/2023", "1/2/2024", "2/1/2024"],
        ["2/1/2024", "1/2/2024", "13/2/2024"],
        ["01/01/2024", "01/02/2024", "01/10/2024"],
        ["31 Dec 2023", "Feb 1, 2024", "1-Apr-24"],
        ["2024-01-01T03:00+05:30", "2024-01-01 00:00Z"],
        ["Q4 2023", "Q1 2024"],
        ["12:30 AM", "9:00 AM", "1:00 PM"],
        ["Jan", "Feb", "April"],
        ["Mon", "Tue", "Fri"],
    ],
    ids=lambda labels: labels[0],
)
@given(data=st.data())
def test_natural_order(labels, data):
    shuffled = np.array(data.draw(st.permutations(labels)))
    assert shuffled[natural_order(shuffled)].tolist() == labels


def test_dates_with_two_orders_are_refused():
    labels = np.array(["01/02/2024", "02/01/2024"])
    with pytest.raises(ValueError, match="date_order"):
        natural_order(labels)
    assert natural_order(labels, "dmy").tolist() == [1, 0]
    assert natural_order(labels, "mdy").tolist() == [0, 1]


def test_factored_tensors_convert_both_ways():
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(n, 2)) for n in (3, 4, 5)]
    weights, core = np.array([2.0, -3.0]), rng.normal(size=(2, 2, 2))
    cp = np.einsum("r,ir,jr,kr->ijk", weights, *factors)
    tucker = np.einsum("abc,ia,jb,kc->ijk", core, *factors)
    for ours, dense in [
        (from_tensorly(tensorly.cp_tensor.CPTensor((weights, factors))), cp),
        (from_tensorly(tensorly.tucker_tensor.TuckerTensor((core, factors))), tucker),
        (from_pyttb(pyttb.ktensor(factors, weights)), cp),
        (from_pyttb(pyttb.ttensor(pyttb.tensor(core), factors)), tucker),
    ]:
        np.testing.assert_allclose(ours.to_dense(), dense)
        np.testing.assert_allclose(to_tensorly(ours).to_tensor(), dense)
        np.testing.assert_allclose(to_pyttb(ours).full().data, dense)


def test_a_frame_with_a_column_called_source_is_written_as_data(tmp_path):
    mtc.write(pd.DataFrame({"source": [1.0, 2.0], "sink": [3.0, 4.0]}), tmp_path / "flows.npy")
    assert np.load(tmp_path / "flows.npy").tolist() == [[1, 3], [2, 4]]
