"""New data that Dask holds are filled lazily, and as they would be in memory."""

from dataclasses import replace

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import manifold_tc as mtc
from manifold_tc.new_data import lazy

from .test_fill import CP, Positions


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def refuse(*_, **__):
    raise AssertionError("Something was computed.")


@pytest.fixture(scope="module")
def series():
    rng = np.random.default_rng(0)
    values = np.sin(np.arange(400)[:, None] / 9 + np.arange(4)) + 0.01 * rng.normal(size=(400, 4))
    values[rng.random(values.shape) < 0.2] = np.nan
    values[298:302] = np.nan  # across the edge of a block
    return pd.DataFrame(values, pd.date_range("2024", periods=400, name="day"), list("abcd"))


@pytest.fixture(scope="module")
def kriging(series):
    return mtc.complete(series[:200], "kriging")


def test_partitions_get_their_margins(series, kriging):
    new = dd.from_pandas(series[200:], npartitions=4)
    with dask.config.set(scheduler=refuse):
        filled = kriging.fill(new)
    assert filled.divisions == new.divisions
    pd.testing.assert_frame_equal(
        filled.compute(), kriging.fill(series[200:]), atol=0.02, check_freq=False
    )


def test_a_large_partition_is_filled_in_windows(series, kriging, monkeypatch):
    monkeypatch.setattr(lazy, "WINDOW_CELLS", 240)
    filled = kriging.fill(dd.from_pandas(series[200:], npartitions=1)).compute()
    assert np.allclose(filled, kriging.fill(series[200:]), atol=0.1)


def test_wrong_columns_are_refused_at_once(series, kriging):
    new = dd.from_pandas(series[200:], npartitions=2)
    with pytest.raises(ValueError, match="lack the columns b"):
        kriging.fill(new.drop(columns="b"))
    with pytest.raises(ValueError, match="never saw the columns z"):
        kriging.fill(new.assign(z=1.0))


def test_blocks_without_labels_count_on_from_the_fitted_times():
    fit = mtc.complete(pd.DataFrame(np.outer(np.arange(1.0, 21), [1, 2]), columns=["a", "b"]), **CP)
    fit._result = replace(fit._result, predictor=Positions([]))
    empty = pd.DataFrame(np.nan, range(10), ["a", "b"])
    restarting = dd.from_delayed([dask.delayed(empty.copy)() for _ in range(3)], meta=empty[:0])
    assert fit.fill(restarting).compute()["a"].tolist() == list(range(20, 50))
    array = xr.DataArray(np.full((60, 2), np.nan)).chunk(dim_0=10)
    assert fit.fill(array)[:, 0].values.tolist() == list(range(20, 80))


def test_a_long_table_must_be_in_order(series):
    long = series.reset_index().melt("day", var_name="site").sort_values(["day", "site"])
    long = long.reset_index(drop=True)
    fit = mtc.complete(long[:800], "cp", rank=2, reg=0.01)
    filled = fit.fill(dd.from_pandas(long[800:], npartitions=7)).compute()
    assert np.allclose(filled["value"], fit.fill(long[800:])["value"])
    by_site = long[800:].sort_values(["site", "day"]).reset_index(drop=True)
    with pytest.raises(ValueError, match="Sort it first"):
        fit.fill(dd.from_pandas(by_site, npartitions=3)).compute()


def test_integers_become_floats_in_every_partition():
    frame = pd.DataFrame(np.outer(np.arange(1, 31), [1, 2, 3]), columns=list("abc")).astype("Int64")
    frame.loc[28, "b"] = None
    fit = mtc.complete(frame[:20], **CP)
    with pytest.warns(mtc.DataWarning):
        filled = fit.fill(dd.from_pandas(frame[20:], npartitions=2))
    assert filled.partitions[0].compute().dtypes.equals(filled.dtypes)
    assert filled.compute().loc[28, "b"] == pytest.approx(58, abs=0.01)


@pytest.mark.parametrize("as_dataset", [False, True])
def test_a_chunked_field_keeps_its_chunks_and_attributes(series, as_dataset):
    field = xr.DataArray(
        series.to_numpy(np.float32).reshape(400, 2, 2),
        {"time": series.index.to_numpy()},
        ("time", "y", "x"),
        attrs={"units": "K"},
    )
    data = xr.Dataset({"a": field, "b": 2 * field.T, "id": ("y", [7, 8])}) if as_dataset else field
    fit = mtc.complete(data.isel(time=slice(200)), "cp", rank=4, reg=0.01)
    new = data.isel(time=slice(200, None))
    with dask.config.set(scheduler=refuse):
        filled = fit.fill(new.chunk(time=50, y=1))
    assert filled.chunks == new.chunk(time=50, y=1).chunks
    xr.testing.assert_allclose(filled.compute(), fit.fill(new), atol=1e-5)
    array = filled["a"] if as_dataset else filled
    assert array.attrs == {"units": "K"} and array.dtype == np.float32
    one = new.isel(time=0)
    xr.testing.assert_allclose(fit.fill(one.chunk()).compute(), fit.fill(one))


def test_fills_stay_within_a_packing(tmp_path):
    values = np.outer(np.arange(1.0, 31), [1, 2, 5])
    fit = mtc.complete(xr.DataArray(values[:20], name="v"), **CP)
    new = xr.DataArray(np.where(values > 127, np.nan, values)[20:], name="v").chunk()
    new.encoding = {"dtype": "int8", "_FillValue": -128}
    with pytest.warns(mtc.DataWarning, match="clipped"):
        fit.fill(new).to_netcdf(tmp_path / "out.nc")
    assert xr.load_dataarray(tmp_path / "out.nc")[-1, -1] == 127
