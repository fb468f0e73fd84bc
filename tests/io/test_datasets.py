"""The variables of an xarray Dataset that share dimensions are filled together."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import manifold_tc as mtc

RNG = np.random.default_rng(0)
FIELD = np.outer(RNG.uniform(1, 2, 8), RNG.uniform(1, 2, 5))
FIT = {"method": "cp", "rank": 1, "reg": 1e-9}


def weather():
    wind, rain = 3 * FIELD, FIELD.T.astype("f4")
    wind[2] = rain[1, 4] = np.nan  # only rain tells of the wind on that day
    dims = ("time", "site")
    dataset = xr.Dataset(
        {
            "id": (dims, 2**60 + np.arange(40).reshape(8, 5)),
            "wind": (dims, wind, {"units": "m/s"}, {"shuffle": True}),
            "quality": (dims, np.where(wind > 6, 1, np.nan), {"flag_values": [1]}),
            "rain": (dims[::-1], rain, {"units": "mm"}, {"zlib": True}),
            "height": ("site", np.arange(5.0)),
            "name": ("site", np.array(list("abcde"), object)),
            "time_bounds": (("time", "side"), np.ones((8, 2))),
            "crs": ((), 0, {"grid_mapping_name": "latitude_longitude"}),
        },
        {"time": pd.date_range("2024", periods=8), "lat": ("site", np.arange(5.0) + 50)},
        {"title": "Weather"},
    )
    dataset.time.attrs["bounds"] = "time_bounds"
    return dataset


@pytest.mark.parametrize("lazy", [False, True])
def test_shared_variables_are_filled_and_the_rest_is_left(tmp_path, lazy):
    dataset = weather().chunk(time=4) if lazy else weather()
    fit = mtc.complete(dataset, **FIT)
    fit.save(tmp_path / "model")
    assert fit.predict({"time": "2024-01-03", "site": 0, "variable": "wind"}) == pytest.approx(
        3 * FIELD[2, 0], rel=1e-3
    )
    for filled in (fit.fill(), mtc.load(tmp_path / "model").fill()):
        np.testing.assert_allclose(filled.wind, 3 * FIELD, rtol=1e-3)
        np.testing.assert_allclose(filled.rain, FIELD.T, rtol=1e-3)
        assert list(filled) == list(dataset)
        assert [a.dtype for a in filled.values()] == [a.dtype for a in dataset.values()]
        assert (filled.wind.encoding, filled.rain.encoding) == ({"shuffle": True}, {"zlib": True})
        for name in ("wind", "rain"):
            filled[name].values[dataset[name].isnull().values] = np.nan
        xr.testing.assert_identical(filled, dataset)
    xr.testing.assert_identical(dataset, weather())


def test_a_fill_shares_nothing_with_the_input():
    fit = mtc.complete(dataset := weather(), **FIT)
    for changed in (dataset, fit.fill()):
        changed.height.values[:] = -1
        changed.wind.attrs["units"] = "knots"
    assert fit.fill().height[4] == 4 and fit.fill().wind.units == "m/s"


def test_gaps_that_stay_are_named():
    dataset = weather().assign(unused=lambda d: d.wind * np.nan)
    dataset.height[0] = np.nan
    with pytest.warns(UserWarning, match="gaps of height, unused stay.* than wind, rain"):
        filled = mtc.complete(dataset, **FIT).fill()
    assert filled.height.isnull()[0] and filled.unused.isnull().all()


def test_the_variables_with_gaps_come_before_larger_ones():
    series = weather()[["wind", "rain"]].isel(site=0, drop=True)
    series["cube"] = (("time", "y", "x"), np.ones((8, 3, 3)))
    np.testing.assert_allclose(mtc.complete(series, **FIT).fill().wind, 3 * FIELD[:, 0], rtol=1e-3)


def test_one_variable_is_fitted_as_its_array():
    dataset = weather()[["rain"]]
    filled = mtc.complete(dataset, **FIT).fill()
    xr.testing.assert_identical(filled.rain, mtc.complete(dataset.rain, **FIT).fill())
    with pytest.raises(ValueError, match="no variable of real numbers.*name, crs"):
        mtc.complete(weather()[["name", "crs"]])


def test_writing_keeps_the_dataset(tmp_path):
    dataset = weather().drop_vars("time_bounds")
    dataset.time.attrs = {}
    fit = mtc.complete(dataset, **FIT)
    for given, expected in ((dataset, dataset), (fit, fit.fill())):
        mtc.write(given, tmp_path / "a.nc")
        xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc"), expected)
    with pytest.warns(UserWarning, match="Left out of .*a.npz: id, quality, height"):
        mtc.write(fit, tmp_path / "a.npz")
