"""The wrong turns of a first use each end in a message that shows the right one."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import manifold_tc as mtc
from manifold_tc.cli import main

FIT = {"method": "cp", "rank": 1, "reg": 1e-9}
HOURS = pd.date_range("2024-03-01", periods=12, freq="h")
TRUTH = pd.DataFrame({"time": HOURS.repeat(3), "sensor": ["attic", "cellar", "hall"] * 12})
TRUTH["temp"] = np.outer(np.linspace(4.1, 9, 12), [1, 2, 3]).ravel()
TRUTH["damp"] = 2 * TRUTH.temp
GAPPY = TRUTH.assign(temp=TRUTH.temp.mask(TRUTH.index == 4))


def field():
    land = xr.DataArray(np.add.outer(range(6), range(7)) < 4, dims=("lat", "lon"))
    values = np.einsum("i,j,k", *(np.linspace(1, 2, size) for size in (5, 6, 7)))
    sst = xr.DataArray(values, dims=("time", "lat", "lon")).where(~land)
    return xr.Dataset({"sst": sst, "land": land.astype("i1")})


def test_a_path_is_told_how_to_get_its_own_form_back():
    with pytest.raises(TypeError, match=r"mtc.read\('a.csv'\).*pandas or xarray"):
        mtc.complete("a.csv")


@pytest.mark.parametrize(
    ("option", "advice"),
    [
        ("every", "Give every= to mtc.read or Observations.from_frame.$"),
        ("missing", "Give missing= to mtc.read.$"),
        ("mask", "given by where=.$"),
        ("other", "Its options are [^.]*.$"),
    ],
)
def test_an_option_of_reading_is_sent_to_the_reader(option, advice):
    with pytest.raises(TypeError, match=advice):
        mtc.complete(GAPPY, **{option: 1})


def test_rows_that_a_frame_lacks_are_counted_at_the_users_line():
    fit = mtc.complete(GAPPY.drop([9, 12]), **FIT)
    with pytest.warns(UserWarning, match="2 combinations of time × sensor have no row") as said:
        assert len(fit.fill()) == len(GAPPY) - 2
    with pytest.warns(UserWarning, match="1 times in 'time' are absent") as more:
        mtc.complete(GAPPY[GAPPY.time != HOURS[5]], **FIT)
    assert {warning.filename for warning in (*said, *more)} == {__file__}


def test_rows_of_several_measurements_are_told_to_name_one():
    fit, rows = mtc.complete(GAPPY, **FIT), GAPPY.loc[[4]]
    with pytest.raises(ValueError, match=r"dict\(rows\) \| \{'column': 'temp'\}"):
        fit.predict(rows)
    assert np.allclose(fit.predict(dict(rows) | {"column": "temp"}), TRUTH.temp[4], rtol=1e-3)


def test_a_land_mask_in_the_wrong_place_is_sent_to_the_right_one(tmp_path, monkeypatch, capsys):
    with pytest.raises(ValueError, match=r'data\["land"\] == 0'):
        mtc.complete(field(), where="land=0")
    monkeypatch.chdir(tmp_path)
    field().to_netcdf("sst.nc")
    assert main(["complete", "sst.nc", "-o", "out.nc", "--mask", "land"]) == 2
    assert "to leave land empty, use --where" in capsys.readouterr().err


def test_a_name_that_contains_the_word_column_is_kept(tmp_path):
    GAPPY.rename(columns={"sensor": "water_column_id"}).to_csv(tmp_path / "a.csv", index=False)
    assert mtc.read(tmp_path / "a.csv").mode_names == ("time", "water_column_id", "column")


def test_the_imputer_gives_no_advice_that_it_cannot_take():
    X = np.outer(np.arange(1.0, 13), np.arange(1.0, 6))
    X[3] = np.nan
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        mtc.TensorImputer("cp", rank=1, reg=1e-3).fit(X)
    (message,) = (str(warning.message) for warning in said)
    assert message.startswith("No observation in mode 0") and message.endswith("of their own.")


def test_an_option_of_another_method_names_that_method():
    with pytest.raises(ValueError, match="Name a method that has it: 'cp'"):
        mtc.complete([[1.0, 2.0], [2.0, float("nan")]], nonnegative=True)
