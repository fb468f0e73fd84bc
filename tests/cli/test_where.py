"""``--where``: every output leaves the gaps outside the mask empty."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from PIL import Image

import manifold_tc as mtc
from manifold_tc.cli import main
from tests.io.test_where import ARRAY, CLOUDS, FIELD, FILLED, MASK, SEA, TRUTH, close

FIT = ("--method", "cp", "--rank", "1", "--reg", "1e-9")
GAPS = int((CLOUDS & SEA).sum())


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    masks = {"sea": MASK.T.astype("i1"), "land": (~MASK).where(~MASK), "kind": 2 - MASK}
    xr.Dataset({"sst": ARRAY, **masks}).to_netcdf("in.nc")
    xr.Dataset(masks).isel(lat=slice(None, None, -1)).to_netcdf("masks.nc")
    np.save("sea.npy", SEA)
    Image.fromarray(SEA).save("sea.png")

    def run(*words, status=0):
        code, printed = (
            main([*words, *FIT] if words[0] == "complete" else words),
            capsys.readouterr(),
        )
        assert code == status, printed.err
        return printed

    return run


@pytest.mark.parametrize(
    "where",
    ["sea", "land=0", "kind=1,3", "seen", "seen:time", "sea.npy", "sea.png", "masks.nc:kind=1"],
)
def test_ways_to_name_the_sea(run, where):
    facts = json.loads(run("complete", "in.nc", "-o", "out.nc", "--where", where, "--json").out)
    assert facts["filled"] == GAPS and not facts["warnings"]
    close(xr.load_dataset("out.nc").sst, FILLED)


@pytest.mark.slow
def test_the_warning_names_the_flag(run):
    assert '--where "seen"' in run("complete", "in.nc", "-o", "out.nc").err
    assert "warning" not in run("complete", "in.nc", "-o", "out.nc", "--where", "all").err
    close(xr.load_dataset("out.nc").sst, TRUTH)
    assert "warning" not in run("compare", "in.nc", "--methods", "cp", "--where", "sea").err


@pytest.mark.slow
def test_bounds_the_plot_and_a_saved_model(run):
    extras = "--interval", "--plot", "plot.svg", "--save-model", "model.npz"
    run("complete", "in.nc", "-o", "out.nc", "--where", "sea", *extras)
    assert_array_equal(xr.load_dataset("out.nc").sst_upper.isnull(), np.isnan(FILLED))
    with open("plot.svg") as file:
        assert f"{GAPS} gaps filled" in file.read()
    for name in ("out.npy", "out.mat", "out.tns"):
        assert (
            f"filled {GAPS} "
            in run("complete", "in.nc", "-o", name, "--load-model", "model.npz").err
        )
        close(mtc.read(name).to_dense(), FILLED)
    ARRAY.to_dataframe().drop(columns="sst").to_csv("query.csv")
    run("predict", "model.npz", "query.csv", "-o", "out.csv", "--interval")
    table = pd.read_csv("out.csv")
    close(table.prediction, FILLED.ravel())
    assert_array_equal(table.lower.isna(), np.isnan(FILLED).ravel())


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_table_gains_only_the_rows_inside(run, suffix):
    table = ARRAY.to_dataframe().dropna()
    table.to_csv("in.csv")
    run("complete", "in.csv", "-o", f"out.{suffix}", "--where", "masks.nc:sea", "--interval")
    out = getattr(pd, f"read_{suffix}")(f"out.{suffix}").sort_values(["time", "lat", "lon"])
    close(out.sst, FILLED[~np.isnan(FILLED)])
    assert out.filled.sum() == out.lower.count() == GAPS


def test_an_added_row_may_be_filled_in_part(run):
    table = pd.DataFrame({"a": ARRAY.to_series(), "b": (2 * ARRAY.fillna(TRUTH)).to_series()})
    table[~CLOUDS.ravel()].to_csv("in.csv")
    run("complete", "in.csv", "-o", "out.csv", "--where", "seen", "--modes", "time,lat,lon")
    out = pd.read_csv("out.csv").sort_values(["time", "lat", "lon"])
    close(out.a, FILLED.ravel())
    close(out.b, 2 * TRUTH.ravel())


def test_a_column_picks_the_rows(run):
    table = ARRAY.to_dataframe().assign(state=np.where(np.isnan(FILLED), "Dry", "Wet").ravel())
    table.to_csv("in.csv")
    assert (
        f"filled {GAPS} " in run("complete", "in.csv", "-o", "out.csv", "--where", "state=wet").err
    )
    close(pd.read_csv("out.csv").sst, FILLED.ravel())
    error = run("complete", "in.csv", "-o", "out.csv", "--where", "state", status=2).err
    assert "--where state=wet" in error


def test_listed_gaps_outside_the_mask_stay_empty(run):
    np.savetxt("in.tns", np.column_stack([np.argwhere(TRUTH) + 1, FIELD.ravel()]), "%g")
    flags = "--where", "sea.npy", "--gaps", "listed", "--interval"
    assert f"filled {GAPS} " in run("complete", "in.tns", "-o", "out.tns", *flags).err
    close(mtc.read("out.tns").to_dense(), FILLED)


def test_pixels_outside_the_mask_stay_transparent(run):
    pixels = np.dstack([30 * TRUTH[0]] * 3 + [255 * ~np.isnan(FIELD[0])]).astype(np.uint8)
    Image.fromarray(pixels).save("in.png")
    run("complete", "in.png", "-o", "out.png", "--where", "sea.png")
    assert_array_equal(np.asarray(Image.open("out.png"))[..., 3], 255 * SEA)
    error = run("complete", "in.png", "-o", "out.bmp", "--where", "sea.png", status=2).err
    assert "write a .png" in error and "fitting" not in error


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("-o", "out.nc", "--where", "ocean"), "sea, land, kind"),
        (("-o", "out.nc", "--where", "kind"), "--where kind=1"),
        (("-o", "out.nc", "--where", "kind=9"), "false everywhere"),
        (("-o", "out.nc", "--where", "kind=wet"), "give numbers"),
        (("-o", "out.nc", "--where", "masks.nc"), "masks.nc:sea"),
        (("-o", "masks.nc", "--where", "masks.nc:kind=1"), "would be overwritten"),
    ],
)
def test_a_bad_mask_is_refused(run, words, message):
    assert message in run("complete", "in.nc", *words, status=2).err
