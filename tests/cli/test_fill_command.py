"""``manifold-tc fill`` applies a saved model to a new file."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import manifold_tc as mtc
from manifold_tc.cli import main

CP = ["--method", "cp", "--rank", "1", "--reg", "1e-6"]
TRUTH = np.outer(np.random.default_rng(0).uniform(1, 3, 50), np.arange(1.5, 7))
GAPPY = np.where(np.arange(300).reshape(50, 6) % 7 == 0, np.nan, TRUTH)
TABLE = pd.DataFrame(GAPPY, pd.date_range("2024", periods=50, name="day"), list("abcdef"))


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit_file(name):
    assert main(["complete", name, "-o", f"out-{name}", "--save-model", "model.npz", *CP]) == 0


def test_a_table_keeps_its_columns_and_gains_bounds(capsys):
    TABLE[:40].to_csv("old.csv")
    TABLE[40:].iloc[:, ::-1].to_csv("new.csv")
    fit_file("old.csv")
    assert main(["fill", "model.npz", "new.csv", "-o", "out.csv", "--interval", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["filled"] == np.isnan(GAPPY[40:]).sum()
    found = pd.read_csv("out.csv")
    assert list(found)[:7] == ["day", *"fedcba"]
    assert np.allclose(found[list("abcdef")], TRUTH[40:], atol=1e-2)
    assert (found["a_lower"].dropna() <= found["a_upper"].dropna()).all()


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (TABLE, TABLE),
        (TABLE.rename_axis(None), TABLE),
        (TABLE.reset_index(drop=True), TABLE.reset_index(drop=True)),
        (GAPPY, TABLE.reset_index(drop=True)),
    ],
)
def test_a_model_from_python_fills_one_row_of_a_file(fitted, new):
    mtc.complete(fitted[:40], "cp", rank=1, reg=1e-6).save("model.npz")
    new[42:43].to_csv("new.csv", index=new.index.name is not None)
    assert main(["fill", "model.npz", "new.csv", "-o", "out.csv"]) == 0
    assert np.allclose(pd.read_csv("out.csv")[list("abcdef")], TRUTH[42:43], atol=1e-2)


def test_a_long_table_of_a_few_rows():
    long = TABLE.reset_index().melt("day", var_name="site", value_name="flow").sort_values("day")
    long[:240].to_csv("old.csv", index=False)
    long[252:258].to_csv("new.csv", index=False)
    fit_file("old.csv")
    assert main(["fill", "model.npz", "new.csv", "-o", "out.csv"]) == 0
    found = pd.read_csv("out.csv").sort_values("site")
    assert np.allclose(found["flow"], TRUTH[42], atol=1e-2)
    filled = mtc.load("model.npz").fill(long[252:258]).sort_values("site")
    assert np.allclose(filled["flow"], TRUTH[42], atol=1e-2)


def test_netcdf_and_arrays():
    field = xr.DataArray(GAPPY.reshape(50, 2, 3), dims=("time", "y", "x"), name="sst")
    field[:40].to_netcdf("old.nc")
    field[40:].assign_attrs(units="K").to_netcdf("new.nc")
    np.save("new.npy", field[40:].values)
    command = ["complete", "old.nc", "-o", "old-out.nc", "--save-model", "model.npz"]
    assert main([*command, "--method", "cp", "--rank", "2", "--reg", "1e-6"]) == 0
    assert main(["fill", "model.npz", "new.nc", "-o", "out.nc"]) == 0
    assert main(["fill", "model.npz", "new.npy", "-o", "out.npy"]) == 0
    found = xr.load_dataset("out.nc")["sst"]
    assert found.attrs["units"] == "K" and np.allclose(found, np.load("out.npy"))
    assert np.allclose(found.values.reshape(10, 6), TRUTH[40:], atol=0.05)


@pytest.mark.parametrize(
    ("new", "words"),
    [(TABLE.drop(columns="c"), "lacks the columns c"), (TABLE.assign(z=1), "columns z")],
)
def test_wrong_columns_write_nothing(new, words, capsys, tmp_path):
    TABLE[:40].to_csv("old.csv")
    new[40:].to_csv("new.csv")
    fit_file("old.csv")
    assert main(["fill", "model.npz", "new.csv", "-o", "out.csv"]) == 2
    assert words in capsys.readouterr().err and not (tmp_path / "out.csv").exists()
