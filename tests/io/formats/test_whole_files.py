"""NetCDF, NumPy and workbook files come back whole, or a warning says what is left out."""

import os
import zipfile
from dataclasses import replace

import h5py
import netCDF4
import numpy as np
import openpyxl
import pytest

import manifold_tc as mtc
from manifold_tc.cli import main
from manifold_tc.io.reading import open_document
from manifold_tc.io.writing import write_contents
from manifold_tc.io_base.contents import Options

TRUTH = np.einsum("i,j,k->ijk", *np.random.default_rng(0).uniform(1, 2, (3, 6)))
GAPS = np.random.default_rng(1).random(TRUTH.shape) < 0.3
DATA = np.where(GAPS, np.nan, TRUTH)
DIMS = ("a", "b", "c")


@pytest.fixture
def complete(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(source, output, *flags):
        fit = ["--method", "cp", "--rank", "1", "--reg", "1e-8"]
        status, said = main(["complete", source, "-o", output, *fit, *flags]), capsys.readouterr()
        assert status == 0, said.err
        return said.err

    return run


def new_file(path="in.nc", format="NETCDF4"):
    file = netCDF4.Dataset(path, "w", format=format)
    for name in DIMS:
        file.createDimension(name, None if name == "a" else 6)
    return file


def add(group, name, dtype, raw, dims=DIMS, options=None, **attributes):
    variable = group.createVariable(name, dtype, dims, **(options or {}))
    variable.set_auto_maskandscale(False)
    variable[...] = raw
    variable.setncatts(attributes)


def dump(group):
    """Everything in a file, as stored."""
    group.set_auto_maskandscale(False)
    found = {"": (group.data_model, repr(group.__dict__), repr(group.dimensions))}
    for name, v in group.variables.items():
        attributes = repr(sorted(v.__dict__.items()))
        found[name] = (repr(v[...].tolist()), v.dtype, v.dimensions, v.filters(), attributes)
    return found | {name: dump(inner) for name, inner in group.groups.items()}


PACKINGS = {
    "floats": ("f4", TRUTH, 1e20, {"missing_value": np.float32(1e20)}),
    "a marker of another type": ("f4", TRUTH, -999.9, {"missing_value": -999.9}),
    "default fill": ("f8", TRUTH, netCDF4.default_fillvals["f8"], {}),
    "valid_min": ("f8", TRUTH, -5, {"valid_min": 0.0}),
    "rounding": ("f8", TRUTH, np.nan, {"least_significant_digit": np.int32(1)}),
    "packed": (
        "i2",
        np.rint((TRUTH - 4) / -0.001),
        32000,
        {"scale_factor": -0.001, "add_offset": 4.0, "valid_range": np.int16([-9000, 9000])},
    ),
    "unsigned": (
        "i2",
        np.rint(TRUTH / 0.000125).astype("u2").view("i2"),
        -2,
        {"scale_factor": 0.000125, "_Unsigned": "true", "valid_range": np.int16([0, -3])},
    ),
}


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("packing", PACKINGS)
def test_only_the_gaps_of_a_netcdf_file_change(complete, packing, format):
    dtype, raw, marker, attributes = PACKINGS[packing]
    with new_file(format=format) as file:
        file.title = "Flows"
        options = {"zlib": format == "NETCDF4"}
        add(file, "v", dtype, np.where(GAPS, marker, raw), options=options, **attributes)
        add(file, "a", "f8", np.arange(6), ("a",), units="days since 2000-02-28", calendar="noleap")
        add(file, "two", "f4", -9, ("b",), {"fill_value": 1e20}, missing_value=np.float32(-9))
        file.createVariable("height", "f4", ("b",))[:3] = [2, 3, 4]
        if format == "NETCDF4":
            add(file.createGroup("qc"), "id", "i8", 2**60 + np.arange(6), ("b",))
    obs = mtc.read("in.nc") if "valid" not in str(attributes) else None
    if obs is None:
        with pytest.warns(UserWarning, match=f"{GAPS.sum()} of the 216 values of v are outside"):
            obs = mtc.read("in.nc")
    np.testing.assert_allclose(obs.to_dense(), DATA, atol=1e-3)
    assert obs.labels[0][1].startswith("2000-03-01")

    said = complete("in.nc", "out.nc", "--interval")
    assert "The gaps of two stay" in said
    with netCDF4.Dataset("in.nc") as given, netCDF4.Dataset("out.nc") as result:
        if "another type" in packing:
            result.set_auto_mask(False)
        filled, lower, upper = (result[name][...] for name in ("v", "v_lower", "v_upper"))
        before, after = dump(given), dump(result)
        assert result["height"][:3].tolist() == [2, 3, 4] and (result["height"][:] < 10).all()
        assert (result["v"][...] == given["v"][...])[~GAPS].all()
    assert not np.ma.is_masked(filled)
    np.testing.assert_allclose(filled, TRUTH, atol=0.01)
    assert (lower <= filled + 1e-6).all() and (filled <= upper + 1e-6).all()
    for name in ("v", "height"):
        assert after.pop(name)[1:] == before.pop(name)[1:]
    assert {name: after[name] for name in before} == before


def test_fills_are_valid_and_never_a_marker(complete):
    raw = np.rint(TRUTH * 100)
    marker, top = np.sort(raw[GAPS])[[10, -10]]
    gaps = GAPS | (raw == marker) | (raw > top)
    with new_file() as file:
        options = {"fill_value": marker}
        add(file, "v", "i2", np.where(gaps, marker, raw), options=options, valid_max=np.int16(top))
    said = complete("in.nc", "out.nc")
    assert "are clipped" in said and "are rounded" in said
    with netCDF4.Dataset("out.nc") as file:
        assert file["v"][...].count() == TRUTH.size
        np.testing.assert_allclose(file["v"][...], np.minimum(raw, top), atol=2)


def test_a_variable_in_a_group_and_a_plain_hdf5_file(complete):
    with new_file() as file:
        add(file, "b", "i4", np.arange(6) * 10, ("b",))
        add(file.createGroup("ocean"), "sst", "f8", DATA)
    assert mtc.read("in.nc").labels[1].tolist() == [0, 10, 20, 30, 40, 50]
    complete("in.nc", "out.nc")
    filled = mtc.read("out.nc", variable="ocean/sst").to_dense()
    np.testing.assert_allclose(filled, TRUTH, rtol=1e-3)
    with h5py.File("plain.nc", "w") as file:
        file["x"], file["ids"] = DATA, np.arange(4)
    complete("plain.nc", "out.nc")
    with h5py.File("out.nc") as file:
        np.testing.assert_allclose(file["x"], TRUTH, rtol=1e-3)
        assert file["ids"][...].tolist() == [0, 1, 2, 3]


def test_an_input_that_is_gone_does_not_lose_the_fill(tmp_path):
    with new_file(tmp_path / "in.nc") as file:
        add(file, "v", "f8", DATA)
        add(file, "height", "f8", 1, ("b",))
    contents = open_document(tmp_path / "in.nc", None, Options()).contents
    os.remove(tmp_path / "in.nc")
    with pytest.warns(UserWarning, match="Left out of .*out.nc: height; .* has changed"):
        write_contents(replace(contents, values=TRUTH), tmp_path / "out.nc", "netcdf")
    np.testing.assert_array_equal(mtc.read(tmp_path / "out.nc", variable="v").to_dense(), TRUTH)


def test_the_other_arrays_of_an_archive_are_copied(complete):
    np.savez_compressed("in.npz", ids=2**60 + np.arange(3), X=DATA, meta={"never": "unpickled"})
    assert "Left out" not in complete("in.npz", "out.npz")
    with zipfile.ZipFile("in.npz") as given, zipfile.ZipFile("out.npz") as result:
        assert result.namelist() == given.namelist()
        assert all(result.read(name) == given.read(name) for name in ("ids.npy", "meta.npy"))
        assert result.getinfo("X.npy").compress_type == zipfile.ZIP_DEFLATED
    np.testing.assert_allclose(mtc.read("out.npz").to_dense(), TRUTH, rtol=1e-3)
    assert "Left out of out.npy: ids, meta;" in complete("in.npz", "out.npy")

    np.savez("in.npz", indices=np.argwhere(~GAPS), values=TRUTH[~GAPS], note=np.array("kept"))
    complete("in.npz", "out.npz")
    with np.load("out.npz") as result:
        assert set(result) == {"values", "note"} and result["note"] == "kept"
        np.testing.assert_allclose(result["values"], TRUTH, rtol=1e-3)


def test_the_other_sheets_of_a_workbook(complete):
    mtc.write(DATA, "in.xlsx")
    assert "Left out" not in complete("in.xlsx", "out.xlsx")
    book = openpyxl.load_workbook("in.xlsx")
    book.create_sheet("Notes")["A1"] = "Measured by hand"
    book.save("in.xlsx")
    assert "Left out of out.xlsx: the sheet 'Notes'" in complete("in.xlsx", "out.xlsx")


@pytest.mark.parametrize("kind", ["virtual", "link", "storage"])
def test_the_files_that_an_input_points_to_are_never_changed(complete, tmp_path, kind):
    DATA.tofile("part.bin")
    with h5py.File("part.h5", "w") as file:
        file["x"] = DATA
    with h5py.File("in.nc", "w") as file:
        group, file["ids"] = file.create_group("g"), np.arange(4)
        if kind == "virtual":
            layout = h5py.VirtualLayout(DATA.shape, "f8")
            layout[:] = h5py.VirtualSource("part.h5", "x", DATA.shape)
            group.create_virtual_dataset("v", layout)
        elif kind == "link":
            group["v"] = h5py.ExternalLink("part.h5", "x")
        else:
            group.create_dataset("v", DATA.shape, "f8", external=[("part.bin", 0, DATA.nbytes)])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    part = "part.bin" if kind == "storage" else "part.h5"
    assert main(["complete", "in.nc", "-o", "out.nc", "--save-model", part]) == 2
    os.link(part, "alias.nc")
    assert main(["complete", "in.nc", "-o", "alias.nc"]) == 2
    assert "Left out of out.nc: the attributes, ids;" in complete("in.nc", "out.nc")
    assert {path: path.read_bytes() for path in before} == before
    np.testing.assert_allclose(mtc.read("out.nc").to_dense(), TRUTH, rtol=1e-3)


def test_a_bound_replaces_no_variable_of_the_input(complete):
    with new_file() as file:
        add(file, "v", "f8", DATA)
        add(file, "v_lower", "i2", 7, ("b",), scale_factor=0.5)
    assert "are v_lower_ and v_upper_" in complete("in.nc", "out.nc", "--interval")
    with netCDF4.Dataset("out.nc") as file:
        assert file["v_lower"][...].tolist() == [3.5] * 6
        for name in ("v_lower_", "v_upper_"):
            np.testing.assert_allclose(file[name][...], TRUTH, rtol=0.05)


def test_weights_that_a_filled_archive_lacks_are_named(complete):
    known = TRUTH[~GAPS]
    np.savez("in.npz", indices=np.argwhere(~GAPS), values=known, weights=np.ones_like(known))
    assert "Left out of out.npz: the weights;" in complete("in.npz", "out.npz")
