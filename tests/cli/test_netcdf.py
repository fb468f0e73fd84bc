"""The command fills every variable of a NetCDF file that has gaps, or those that are named."""

import json
from types import SimpleNamespace

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import manifold_tc as mtc
from manifold_tc.cli import fitting, groups, main

FIT = ("--method", "cp", "--rank", "1", "--reg", "1e-9")
CUBE = np.einsum("i,j,k", np.linspace(1, 2, 8), np.linspace(1, 3, 5), np.linspace(2, 3, 4))
DIMS = ("time", "y", "x")
TRUTH = xr.Dataset(
    {
        "u": (DIMS, CUBE),
        "v": (DIMS[::-1], 2 * CUBE.T.astype("f4")),
        "depth": (DIMS[1:], CUBE[0]),
        "flow": ("time", CUBE[:, 0, 0]),
        "level": ("time", 3 * CUBE[:, 0, 0]),
    },
    {"time": pd.date_range("2024", periods=8)},
)


def gappy():
    dataset = TRUTH.copy(deep=True)
    dataset.u[2] = np.nan  # only v tells of that day
    dataset.v[0, 1, 5] = dataset.depth[1, 1] = dataset.flow[3] = np.nan
    return dataset


def left():
    """The variables of the output that still have gaps."""
    return [name for name, array in xr.load_dataset("out.nc").items() if array.isnull().any()]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Complete in.nc, which is written from a Dataset if one is given. Gives what --json says."""
    monkeypatch.chdir(tmp_path)

    def run(dataset, *flags, status=0, output="out.nc", fit=FIT):
        if dataset is not None:
            dataset.to_netcdf("in.nc")
        code = main(["complete", "in.nc", "-o", output, "--json", *fit, *flags])
        printed = capsys.readouterr()
        assert code == status, printed.err
        return SimpleNamespace(**json.loads(printed.out or "{}"), said=printed.err)

    return run


def test_every_group_is_filled_and_only_filled_variables_get_bounds(run):
    result = run(gappy(), "--interval")
    out = xr.load_dataset("out.nc")
    xr.testing.assert_allclose(out[list(TRUTH)], TRUTH, rtol=1e-3)
    assert result.filled == 23 and result.shape == [8, 5, 4, 2]
    assert [g["variables"] for g in result.further_groups] == [["depth"], ["flow", "level"]]
    for name in ("u", "v", "depth", "flow"):
        lower, upper = out[f"{name}_lower"], out[f"{name}_upper"]
        assert lower.dims == out[name].dims and lower.dtype == out[name].dtype
        assert (lower <= out[name]).all() and (out[name] <= upper).all()
    assert "level_lower" not in out


def test_a_group_is_filled_as_its_dataset_is(run):
    station = gappy()[["flow", "level"]]
    run(station)
    xr.testing.assert_identical(
        xr.load_dataset("out.nc"), mtc.complete(station, "cp", rank=1, reg=1e-9).fill()
    )
    assert mtc.read("in.nc").mode_names == ("time", "variable")


def test_named_variables(run):
    run(gappy(), "--variable", "flow", "--variable", "v", "--variable", "level", "--variable", "v")
    assert left() == ["u", "depth"]
    assert_allclose(xr.load_dataset("out.nc").flow, TRUTH.flow, rtol=1e-3)
    obs = mtc.read("in.nc", variable=["v", "u"])
    assert obs.shape == (4, 5, 8, 2) and obs.labels[-1].tolist() == ["v", "u"]
    assert_array_equal(obs.to_dense()[..., 1], gappy().u.T)
    with pytest.raises(ValueError, match="u and flow have different dimensions"):
        mtc.read("in.nc", variable=["u", "flow"])
    assert "no numeric variable 'w'" in run(None, "--variable=u", "--variable=w", status=2).said
    np.savez("in.npz", a=CUBE, b=CUBE)
    with pytest.raises(ValueError, match="one name only"):
        mtc.read("in.npz", variable=["a", "b"])


def test_what_is_no_measurement_is_left_by_both_routes(run):
    holed = gappy().depth
    dataset = gappy()[["depth"]].assign(
        quality=holed.assign_attrs(flag_values=[1, 2]),
        land=holed * 0 + 1,
        sea_mask=(holed > 5).where(holed.notnull()),
        area=holed,
        depth_upper=holed,
        id=(holed.dims, 2**40 + np.arange(20).reshape(5, 4), {}, {"_FillValue": -1}),
    )
    dataset.depth.attrs["cell_measures"] = "area: area"
    result = run(dataset)
    assert left() == ["quality", "land", "sea_mask", "area", "depth_upper"]
    assert result.shape == [5, 4] and result.warning_codes == ["unfilled-variables"]
    with pytest.warns(mtc.DataWarning, match="gaps of depth_upper stay"):
        filled = mtc.complete(xr.load_dataset("in.nc"), "cp", rank=1, reg=1e-9).fill()
    xr.testing.assert_identical(filled, xr.load_dataset("out.nc"))


def test_a_field_without_gaps_gives_way_unless_a_model_is_saved(run):
    dataset = gappy()[["flow", "level"]].assign(u=TRUTH.u)
    assert run(dataset).shape == [8, 2] and not left()
    result = run(None, "--save-model", "m.npz")
    assert result.shape == [8, 5, 4] and result.warning_codes == ["primary-group-only"]
    assert run(None, "--load-model", "m.npz").filled == 1 and not left()


def test_flags_of_a_higher_order_give_way(run):
    checks = gappy().u.isel(x=0).round().assign_attrs(flag_masks=[1, 2, 4])
    assert run(gappy()[["flow", "level"]].assign(checks=checks)).filled == 1
    assert left() == ["checks"]


def test_a_flag_that_does_not_suit_a_further_group(run):
    fit = "--method", "tucker", "--rank", "1,1,1", "--reg", "1e-9"
    result = run(gappy()[["v", "depth"]], fit=fit)
    assert left() == ["depth"] and "The gaps of depth stay" in result.warnings[0]
    said = run(None, "--variable=depth", "--variable=v", fit=fit, status=2).said
    assert said.startswith("manifold-tc: error: depth: ") and len(said.splitlines()) == 1


def test_a_lone_series_beside_a_field_is_not_filled_with_zeros(run):
    result = run(gappy()[["v", "flow"]])
    assert (result.method, result.further_groups[0]["method"]) == ("cp", "auto")
    assert_allclose(xr.load_dataset("out.nc").flow, TRUTH.flow, rtol=0.2)


def test_where_applies_to_each_group_that_it_suits(run):
    sea = np.ones((5, 4), bool)
    sea[1, 1] = False
    np.save("sea.npy", sea)
    dataset = gappy().assign(sea=(DIMS[1:], sea.astype("f4")))
    for where in ("sea", "in.nc:sea", "sea.npy"):
        result = run(dataset, "--where", where)
        assert left() == ["u", "depth", "flow"] and result.filled == 20
        assert "The gaps of flow, level stay" in " ".join(result.warnings)
        assert "depth" not in " ".join(result.warnings)


def test_a_mask_and_markers_of_series(run):
    station = TRUTH[["flow", "level"]].astype({"flow": "f4", "level": "f8"}).copy(deep=True)
    station["count"] = "time", np.arange(8)
    station["good"] = "time", np.ones(8, "i1")
    station.flow[3] = station.level[5] = -999.9
    run(station, "--missing", "-999.9", "--missing", "0")
    out = xr.load_dataset("out.nc")
    xr.testing.assert_allclose(out[["flow", "level"]], TRUTH[["flow", "level"]], rtol=1e-3)
    assert out["count"].equals(station["count"])
    station.good[[3, 5]] = 0
    station.to_netcdf("in.nc")
    assert len(mtc.read("in.nc", mask="good")) == 12


def test_another_format_holds_the_primary_group(run):
    result = run(gappy().assign_attrs(title="Flows"), output="out.npz")
    assert "The gaps of depth, flow, level stay" in result.said
    assert "Left out of out.npz: depth, flow, level, the global attributes" in result.said
    assert_allclose(mtc.read("out.npz").to_dense(), np.stack([CUBE, 2 * CUBE], -1), rtol=1e-3)


def test_groups_of_a_file_have_their_own_dimensions(run):
    gappy()[["depth"]].to_netcdf("in.nc", group="a")
    gappy()[["depth"]].isel(y=slice(3)).to_netcdf("in.nc", "a", group="b")
    assert run(None).filled == 2
    assert_allclose(xr.load_dataset("out.nc", group="a").depth, CUBE[0], rtol=1e-3)
    assert_allclose(xr.load_dataset("out.nc", group="b").depth, CUBE[0, :3], rtol=1e-3)


def test_every_fit_is_written_if_the_input_changes_meanwhile(run, monkeypatch):
    def touching(*arguments, **options):
        with open("in.nc", "ab") as file:
            file.write(b"\0")
        return mtc.complete(*arguments, **options)

    monkeypatch.setattr(groups, "complete", touching)
    assert "has changed" in run(gappy().assign(id=("x", np.arange(4)))).said
    out = xr.load_dataset("out.nc")
    xr.testing.assert_allclose(out, TRUTH.transpose(*DIMS), rtol=1e-3)


@pytest.mark.parametrize(
    ("error", "flags", "status"),
    [
        (RuntimeError("no luck"), [], 0),
        (RuntimeError("no luck"), ["--variable=v", "--variable=depth", "--variable=flow"], 2),
        (KeyboardInterrupt(), [], 130),
    ],
)
def test_a_further_fit_that_fails_loses_no_other(run, monkeypatch, error, flags, status):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(groups, "complete", fail)
    result = run(gappy().drop_vars("u"), *flags, status=status)
    assert left() == ["depth", "flow"] and "The gaps of depth stay" in result.said


def test_the_groups_share_the_time(run, monkeypatch):
    """On a clock that each fit moves by all the time that it is given."""
    clock = SimpleNamespace(now=0.0, given=[], monotonic=lambda: clock.now)

    def slowly(*arguments, max_time, **options):
        clock.now += max_time
        clock.given.append(max_time)
        return mtc.complete(*arguments, **options)

    for module in (fitting, groups):
        monkeypatch.setattr(module, "time", clock)
        monkeypatch.setattr(module, "complete", slowly)
    run(gappy(), "--max-time", "60")
    assert len(clock.given) == 3 and sum(clock.given) == pytest.approx(60)
    assert clock.given[0] == max(clock.given) and min(clock.given) > 6


def test_a_quantized_variable_is_not_rounded_again(run):
    with netCDF4.Dataset("in.nc", "w") as file:
        if not netCDF4.__has_quantization_support__:
            pytest.skip("this build of netCDF4 cannot quantize")
        for dim, size in (("y", 4), ("x", 5)):
            file.createDimension(dim, size)
        variable = file.createVariable("v", "f4", ("y", "x"), significant_digits=3)
        for row, values in enumerate(gappy().depth.T.values):  # the rounding alternates in a write
            variable[row] = values
    run(None)
    before, after = xr.load_dataarray("in.nc"), xr.load_dataarray("out.nc")
    xr.testing.assert_identical(after.where(before.notnull()), before)
    assert not left()


@pytest.mark.parametrize(
    "format", ["NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
)
def test_variables_of_every_other_kind_pass_through(run, format):
    holed = np.ma.masked_invalid(gappy().depth.values)
    with netCDF4.Dataset("in.nc", "w", format=format) as file:
        for dim, size in {"none": None, "y": 5, "x": 4, "letters": 2}.items():
            file.createDimension(dim, size)
        endian = "big" if format == "NETCDF4" else "native"
        dtype = ">f4" if format == "NETCDF4" else "f4"
        file.createVariable("v", dtype, ("y", "x"), endian=endian)[:] = holed
        file.createVariable("square", "f8", ("x", "x"))[:] = holed[:4]
        file.createVariable("unwritten", "f4", ("none", "x"))
        file.createVariable("crs", "i4")
        file.createVariable("name", "S1", ("x", "letters"))[:] = "a"
        file.createVariable("issued", "f8", ("y",))[:2] = [3, 4]
        file["issued"].units = "days since 2024-01-01"
        if format == "NETCDF4":
            file.createVariable("note", str, ("x",))[0] = "text"
            sky = file.createEnumType("u1", "sky_type", {"clear": 0, "cloudy": 2, "unknown": 255})
            file.createVariable("sky", sky, ("y", "x"), fill_value=255)[0] = np.uint8([0, 2, 0, 2])
            pair = file.createCompoundType(np.dtype([("r", "f4"), ("i", "f4")]), "pair_type")
            file.createVariable("pair", pair, ("y", "x"))
            file.createVariable("ragged", file.createVLType("i4", "list_type"), ("y", "x"))
    result = run(None)
    assert result.filled == 2 and not result.warnings
    with netCDF4.Dataset("in.nc") as given, netCDF4.Dataset("out.nc") as out:
        assert out.data_model == format and out["v"].dtype == given["v"].dtype
        assert_allclose(out["v"][:].filled(np.nan), CUBE[0], rtol=1e-3)
        assert_allclose(out["square"][:].filled(np.nan), CUBE[0, :4], rtol=1e-3)
        for name in given.variables.keys() - {"v", "square"}:
            assert repr(out[name][...]) == repr(given[name][...])
