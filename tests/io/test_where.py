"""`where=`: only the gaps inside the mask are filled, whatever types the data and the mask have."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import broadcastable_shapes
from numpy.testing import assert_allclose, assert_array_equal

import manifold_tc as mtc
from manifold_tc.data.land import find_land
from manifold_tc.io.sources import adapt
from manifold_tc.methods.base import METHODS

DIMS = ("time", "lat", "lon")
COORDS = {
    "time": pd.date_range("2024-01-01", periods=8),
    "lat": np.arange(9) / 10 + 40,
    "lon": np.arange(10.0),
}
SEA = np.ones((9, 10), bool)
SEA[1:5, 2:7] = False
TRUTH = np.einsum("i,j,k", *(np.linspace(1, 2, n) for n in (8, 9, 10)))
CLOUDS = np.indices(TRUTH.shape).T.dot([1, 2, 3]).T % 5 == 0
FIELD = np.where(CLOUDS | ~SEA, np.nan, TRUTH)
FILLED = np.where(SEA, TRUTH, np.nan)
ARRAY = xr.DataArray(FIELD, COORDS, DIMS, name="sst")
MASK = xr.DataArray(SEA, {name: COORDS[name] for name in DIMS[1:]}, DIMS[1:])
TABLE = np.where(CLOUDS[:, 0, :4], np.nan, TRUTH[:, 0, :4])


def fit(data, where):
    return mtc.complete(data, "cp", rank=1, reg=1e-9, where=where)


def close(found, expected):
    assert_allclose(np.asarray(found, float), expected, rtol=1e-2)


def limited(data, where):
    """The truth of `TABLE` or `FIELD`, less the gaps outside the mask."""
    truth = TRUTH if data.ndim == 3 else TRUTH[:, 0, :4]
    return np.where(np.isnan(data) & ~np.asarray(where), np.nan, truth)


@pytest.mark.filterwarnings("ignore:The mask of where")
@given(broadcastable_shapes(TRUTH.shape, max_dims=3), st.integers(0, 99))
def test_a_mask_broadcasts_and_observed_values_stay(shape, seed):
    where = np.array(np.random.default_rng(seed).random(shape) < 0.5)
    where.flat[0] = True
    filled = fit(FIELD, where).fill()
    close(filled, limited(FIELD, where))
    assert_array_equal(filled[~np.isnan(FIELD)], FIELD[~np.isnan(FIELD)])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", sorted(METHODS))
def test_every_method_leaves_the_land_empty(name):
    wanted = {"rank": 1, "reg": 0.01} if name != "auto" else {}
    options = {key: value for key, value in wanted.items() if key in METHODS[name]()._option_values}
    result = mtc.complete(FIELD, name, where=SEA, max_iterations=3, max_time=1, **options)
    assert_array_equal(np.isnan(result.fill()), np.isnan(FILLED))


def test_values_outside_the_mask_are_fitted():
    data = np.array([[1.0, 2, 4], [2, 4, np.nan], [3, np.nan, 12]])
    filled = fit(data, np.array([False, True, False])[:, None]).fill()
    close(filled, [[1, 2, 4], [2, 4, 8], [3, np.nan, 12]])


def test_masked_and_sparse_arrays():
    filled = fit(np.ma.masked_invalid(FIELD), SEA).fill()
    assert_array_equal(filled.mask, np.isnan(FILLED))
    where = np.arange(4) < 2
    sparse = fit(scipy.sparse.csr_array(np.nan_to_num(TABLE)), where).fill()
    assert sparse.nnz == np.isfinite(limited(TABLE, where)).sum()
    close(sparse.toarray(), np.nan_to_num(limited(TABLE, where)))


@pytest.mark.parametrize(
    "where",
    [
        pytest.param(SEA, id="array"),
        pytest.param("seen", id="seen"),
        pytest.param("seen:0", id="seen along a mode"),
        pytest.param(np.where(SEA, 1, np.nan), id="ones and NaN"),
        pytest.param(MASK.T, id="transposed"),
        pytest.param(MASK[::-1].assign_coords(lat=MASK.lat[::-1].astype("f4")), id="flipped"),
        pytest.param(
            MASK.pad(lon=1, constant_values=0).assign_coords(lon=range(-1, 11)), id="wide"
        ),
        pytest.param(MASK.expand_dims(time=[np.datetime64("1990-01-01")], depth=1), id="one time"),
        pytest.param(MASK.to_series()[::-1], id="series"),
        pytest.param(MASK.to_pandas().T, id="frame"),
    ],
)
def test_masks_for_xarray(where):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        close(fit(ARRAY, where).fill(), FILLED)


def test_masks_for_a_dataset():
    data = xr.Dataset({"sst": ARRAY, "salt": 2 * ARRAY.T})
    for where in (SEA, MASK, "seen"):
        filled = fit(data, where).fill()
        close(filled.sst, FILLED)
        close(filled.salt.T, 2 * FILLED)
    filled = fit(data, xr.Dataset({"salt": MASK, "sst": True})).fill()
    close(filled.sst, TRUTH)
    close(filled.salt.T, 2 * FILLED)


def test_masks_for_a_wide_frame():
    frame = pd.DataFrame(TABLE, COORDS["time"][::-1], list("dcba"))
    rows = pd.Series(np.arange(8) < 5, frame.index)
    columns = pd.Series([True, False, True, False], frame.columns)
    cells = pd.DataFrame(np.outer(rows, columns), frame.index, frame.columns)
    for where, expected in [
        (rows.sort_index(), rows.to_numpy()[:, None]),
        (columns.sort_index(), columns),
        (columns.to_numpy(), columns),
        (cells.sort_index().sort_index(axis=1), cells),
    ]:
        close(fit(frame, where).fill(), limited(TABLE, expected))


def test_masks_follow_the_rows_of_a_shuffled_table():
    order = np.array([3, 0, 7, 5, 1, 6, 2, 4])
    frame = pd.DataFrame(TABLE, columns=list("abcd")).assign(day=COORDS["time"]).iloc[order]
    early = frame.day < "2024-01-05"
    expected = limited(TABLE, (np.arange(8) < 4)[:, None])[order]
    by_day = pd.Series(np.arange(8) < 4, COORDS["time"].rename("day"))
    for where in (early, early.sort_index(), early.to_numpy(), by_day):
        close(fit(frame, where).fill()[list("abcd")], expected)
    polars = pl.from_pandas(frame)
    close(fit(polars, pl.Series(early.to_numpy())).fill().drop("day").to_numpy(), expected)
    cells = polars.select(pl.col("d", "c", "b", "a").is_null() & pl.Series(early.to_numpy()))
    close(fit(polars, cells).fill().drop("day").to_numpy(), expected)


def test_a_series_gains_no_row_outside_the_mask():
    series = ARRAY.to_series()
    for where in (MASK.to_series(), MASK, "seen"):
        filled = fit(series.dropna(), where).fill()
        close(filled, FILLED[~np.isnan(FILLED)])
    close(fit(series, np.isfinite(FILLED).ravel()).fill(), FILLED.ravel())


def test_the_mask_is_copied_saved_and_written(tmp_path):
    where = SEA.copy()
    result = fit(ARRAY, where)
    where[:] = True
    result.save(tmp_path / "model.npz")
    loaded = mtc.load(tmp_path / "model.npz")
    close(loaded.fill(), FILLED)
    for name in ("out.nc", "out.npy", "out.tns", "out.csv"):
        mtc.write(loaded, tmp_path / name)
        close(mtc.read(tmp_path / name).to_dense(), FILLED)


def test_compare_passes_the_mask_on():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = mtc.compare(ARRAY, [mtc.CP(rank=1, reg=1e-9)], where=MASK)
    close(table.best.fit.fill(), FILLED)
    with pytest.warns(UserWarning, match="where=") as caught:
        mtc.compare(ARRAY, [mtc.CP(rank=1, reg=1e-9)] * 2)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("data", "where", "message"),
    [
        pytest.param(FIELD, SEA.T, "does not broadcast", id="shape"),
        pytest.param(FIELD, np.ones(8, bool), r"mask\[\.\.\., None, None\]", id="first axis"),
        pytest.param(FIELD, 2 * SEA, "holds 2.*comparison", id="numbers"),
        pytest.param(FIELD, False, "false everywhere", id="empty"),
        pytest.param(FIELD, "sea", "mask of booleans", id="word"),
        pytest.param(FIELD, np.isnan, "mask of booleans", id="function"),
        pytest.param(TABLE, [1, 0, np.nan, 1], "missing values", id="NaN"),
        pytest.param(TABLE, "seen", "seen:0", id="no time"),
        pytest.param(ARRAY, "seen:hour", "time, lat, lon", id="no such mode"),
        pytest.param(ARRAY, MASK.rename(lat="y"), "varies along 'y'", id="name"),
        pytest.param(ARRAY, MASK[1:], "lacks the label 40", id="label"),
        pytest.param(ARRAY, MASK[:1], "lacks the label 40.1", id="one label"),
        pytest.param(ARRAY.to_dataset(), MASK.to_dataset(name="a"), "no mask for sst", id="set"),
        pytest.param(pd.DataFrame(TABLE[:4]), pd.Series([True] * 4), "both the rows", id="square"),
        pytest.param(pd.DataFrame(TABLE), pd.DataFrame(TABLE[:4]) > 0, "lacks", id="rows"),
    ],
)
def test_a_bad_mask_is_refused(data, where, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(data, where)


def test_empty_slices_warn_only_inside_the_mask():
    data = TABLE.copy()
    data[[2, 6]] = np.nan
    with pytest.warns(UserWarning, match=r"indices 2, 6\..*where="):
        fit(data, None)
    with pytest.warns(UserWarning, match=r"indices 2\."):
        fit(data, (np.arange(8) < 6)[:, None])


def test_land_and_a_mask_of_the_land_are_pointed_out():
    for data in (ARRAY, FIELD, np.moveaxis(FIELD, 0, 2)):
        with pytest.warns(UserWarning, match="20 of the 90 cells.*where="):
            fit(data, None)
    with pytest.warns(UserWarning, match="its opposite"):
        fit(ARRAY, ~MASK)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        close(fit(ARRAY, True).fill(), TRUTH)


def test_pictures_lost_fibres_and_sparse_data_have_no_land():
    rng = np.random.default_rng(0)
    hole = np.zeros((40, 40, 1), bool)
    hole[10:25, 10:25] = True
    rows = np.broadcast_to((np.arange(40) < 9)[:, None, None], (40, 40, 20))
    for gaps in [
        hole | (rng.random((40, 40, 3)) < 0.3),
        hole | np.zeros(30, bool),
        (rng.random((40, 40, 1)) < 0.4) | (rng.random((40, 40, 20)) < 0.2),
        rows | (rng.random(rows.shape) < 0.2),
        rng.random((40, 40, 20)) < 0.98,
    ]:
        data = np.where(gaps, np.nan, 1.0)
        assert find_land(adapt(data).observations) is None
        if gaps.shape[2] == 20:
            assert find_land(adapt(xr.DataArray(data, dims=DIMS[::-1])).observations) is None


def test_plots_leave_the_land_empty():
    import matplotlib.pyplot as plt

    result = fit(ARRAY, MASK)
    assert (
        mtc.plots.overview(result, level=None)
        .texts[0]
        .get_text()
        .startswith(f"{(CLOUDS & SEA).sum()} gaps filled")
    )
    drawn = mtc.plots.filled_slice(result, {0: "2024-01-01"}, level=None)[1].images[0].get_array()
    close(drawn.filled(np.nan), FILLED[0])
    plt.close("all")
