"""The flags for categories, bounds, angles, features and long gaps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from manifold_tc.cli import main

QUICK = "--method cp --rank 2 --reg 0.01 --max-iterations 100 -q"


@pytest.fixture
def fill(tmp_path, monkeypatch):
    """Save a frame, complete it with some flags, and read the result."""
    monkeypatch.chdir(tmp_path)

    def run(frame, flags=""):
        frame.to_csv("in.csv", index=False)
        assert main(f"complete in.csv -o out.csv {QUICK} {flags}".split()) == 0
        return pd.read_csv("out.csv")

    return run


@pytest.fixture
def metals():
    rng = np.random.default_rng(0)
    values = np.exp(rng.normal(size=(400, 1)) + rng.normal(0, 0.4, (400, 3))).round(3)
    return pd.DataFrame(values, columns=["zinc", "lead", "tin"])


@pytest.mark.parametrize(("cell", "flags"), [("<0.5", ""), ("", "--bounds zinc=0:0.5")])
def test_cells_under_a_limit(fill, metals, cell, flags):
    low = metals.zinc < 0.5
    zinc = fill(metals.assign(zinc=metals.zinc.astype(str).mask(low, cell)), flags).zinc[low]
    assert zinc.between(0, 0.5, "neither").all()
    assert zinc.mean() == pytest.approx(metals.zinc[low].mean(), rel=0.15)


def test_named_text_is_filled(fill, metals):
    grade = pd.Series(np.where(metals.zinc > 1, "rich", "poor"))
    given = np.log(metals).assign(grade=grade.mask(grade.index < 60))
    assert np.mean(fill(given, "--categorical grade").grade[:60] == grade[:60]) > 0.7


def test_angles_and_long_gaps(fill):
    wind = (30 * np.sin(np.arange(80) / 5)) % 360
    frame = pd.DataFrame(
        {"time": pd.date_range("2024", periods=80, freq="h"), "a": wind, "b": wind}
    )
    frame.loc[[16, 31, *range(50, 54)], "a"] = np.nan
    filled = fill(frame, "--circular a --circular b=360 --max-gap 3h").a
    assert np.flatnonzero(filled.isna()).tolist() == [50, 51, 52, 53]
    assert np.abs((filled - wind + 180) % 360 - 180).max() < 10


def test_features_from_a_table_and_from_netcdf_coordinates(fill):
    rng = np.random.default_rng(0)
    sites, names = rng.uniform(size=(30, 2)), [f"s{number}" for number in range(30)]
    truth = (sites + 1) @ rng.normal(size=(2, 12))
    coordinates = {"site": names, "time": pd.date_range("2024", periods=12)}
    field = xr.DataArray(truth.copy(), coordinates, ("site", "time"), name="level")
    field[0] = np.nan
    pd.DataFrame({"x": sites[:, 0], "site": names, "y": sites[:, 1]})[::-1].to_csv(
        "p.csv", index=False
    )
    filled = fill(field.to_dataframe().reset_index(), "--features p.csv").level[:12]
    assert filled.to_numpy() == pytest.approx(truth[0], abs=0.15)

    field.assign_coords(x=("site", sites[:, 0]), y=("site", sites[:, 1])).to_netcdf("in.nc")
    assert main(f"complete in.nc -o out.nc {QUICK}".split()) == 0
    assert xr.load_dataarray("out.nc")[0].to_numpy() == pytest.approx(truth[0], abs=0.15)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--bounds zinc=3", "NAME=LOW:HIGH"),
        ("--bounds iron=0:1", "The variables are zinc, lead, tin"),
        ("--circular zinc=north", "NAME=TURN"),
        ("--max-gap soon", "a number of steps"),
        ("--features in.csv", "Say which mode"),
    ],
)
def test_bad_flags_are_explained(fill, metals, capsys, flags, message):
    metals.to_csv("in.csv", index=False)
    assert main(f"complete in.csv -o out.csv {flags}".split()) != 0
    assert message in capsys.readouterr().err
