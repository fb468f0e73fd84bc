"""NetCDF files and xarray objects come back whole, by every route, whatever their packing."""

import io
import tempfile
from contextlib import redirect_stderr
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import manifold_tc as mtc
from manifold_tc.cli import main
from tests.io.whole.rule import QUICK, QUICK_FLAGS, Reading, assert_whole, listening

pytestmark = pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")

SLOW = pytest.mark.slow
SIZES = {"time": 7, "y": 4, "x": 3}
FIELD, TURNED, MAP, SERIES = ("time", "y", "x"), ("x", "time", "y"), ("y", "x"), ("time",)
CLASSIC_TYPES = ["i1", "i2", "i4", "f4", "f8"]
ATTRIBUTES = st.dictionaries(
    st.sampled_from(["units", "long_name", "comment", "sensor id"]),
    st.sampled_from(["K", "007", "µg/m³", np.int16(3), np.float32(0.1), np.float64([1.5, 2])]),
    max_size=2,
)


@dataclass
class Drawn:
    """A variable to store: its numbers as the file has them, and its attributes."""

    dims: tuple
    raw: np.ndarray
    attributes: dict


@st.composite
def variables(draw, dims, types):
    """Stored numbers of rank 1, with gaps marked in any of the ways that NetCDF has."""
    own = np.dtype(draw(st.sampled_from(types)))
    attributes, meant = dict(draw(ATTRIBUTES)), own
    if own.kind == "i" and draw(st.booleans()):
        attributes["_Unsigned"], meant = "true", np.dtype(f"u{own.itemsize}")
    if own.kind != "f" and draw(st.booleans()):
        real = draw(st.sampled_from([np.float32, np.float64]))
        attributes["scale_factor"] = real(draw(st.sampled_from([2e-4, 0.02, -0.5])))
        if draw(st.booleans()):
            attributes["add_offset"] = real(273.15)

    def as_stored(numbers):
        return np.asarray(numbers).astype(meant).view(own)[()]

    top = 100.1 if own.kind == "f" else min(0.9 * np.iinfo(meant).max, 4e9)
    ramps = np.meshgrid(*(np.linspace(0.7, 1, SIZES[dim]) for dim in dims), indexing="ij")
    raw = as_stored(top * np.prod(ramps, axis=0))
    marks = ["_FillValue", "missing_value", "both", "valid_range", "valid_min", "none"]
    if own.itemsize > 1 and meant == own:
        marks.append("default")
    mark = draw(st.sampled_from(marks))
    markers = [] if mark == "none" else [as_stored(1), as_stored(2 if mark == "both" else 1)]
    if mark == "default":
        markers = [netCDF4.default_fillvals[own.str[1:]]]
    if mark in ("_FillValue", "both"):
        attributes["_FillValue"] = markers[0]
    if mark in ("missing_value", "both"):
        attributes["missing_value"] = markers[1]
    if mark == "valid_range":
        attributes["valid_range"] = as_stored([5, top * 1.05])
    if mark == "valid_min":
        attributes["valid_min"] = as_stored(5)
    if own.kind == "f" and draw(st.booleans()):
        attributes["least_significant_digit"] = np.int32(1)
    for marker in markers:
        raw.flat[draw(st.integers(0, raw.size - 1))] = marker
    return Drawn(dims, raw, attributes)


@st.composite
def files(draw, layouts, in_groups=False):
    """A format, the variables by name, and the global attributes."""
    format = draw(st.sampled_from(["NETCDF4", "NETCDF4", "NETCDF3_CLASSIC"]))
    types = CLASSIC_TYPES + (["u1", "u2", "u4", "i8"] if format == "NETCDF4" else [])
    names = ["b", "a", "inner/c" if in_groups and format == "NETCDF4" else "c"]
    layout = draw(st.sampled_from(layouts))
    drawn = {name: draw(variables(dims, types)) for name, dims in zip(names, layout, strict=False)}
    return format, drawn, draw(ATTRIBUTES)


def store(path, format, drawn, attributes):
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.setncatts(attributes)
        for dim, size in SIZES.items():
            file.createDimension(dim, None if dim == "time" else size)
        file.createVariable("x", "f4", ("x",))[:] = [0.1, 0.2, 0.4]
        for name, variable in drawn.items():
            own = dict(variable.attributes)
            options = {"fill_value": own.pop("_FillValue", None), "zlib": format == "NETCDF4"}
            made = file.createVariable(name, variable.raw.dtype, variable.dims, **options)
            made.set_auto_maskandscale(False)
            made[...] = variable.raw
            made.setncatts(own)
        ids = file.createVariable("id", "i8" if format == "NETCDF4" else "i4", ("y",))
        ids[:] = np.iinfo(ids.dtype).max - np.arange(4)


def classic_ready(dims):
    """A classic file wants its unlimited dimension first."""
    return dims[0] == "time" or "time" not in dims


def by_netcdf4(path):
    reading = Reading()
    with netCDF4.Dataset(path) as file:
        reading.facts["global", "attributes"] = file.__dict__
        for group in (file, *file.groups.values()):
            for variable in group.variables.values():
                name = variable.name
                reading.cells[name] = np.ma.masked_invalid(variable[...])
                reading.facts[name, "type"] = variable.dtype
                reading.facts[name, "dimensions"] = variable.dimensions
                reading.facts[name, "zlib"] = bool((variable.filters() or {}).get("zlib"))
                reading.facts |= {(name, key): value for key, value in variable.__dict__.items()}
    return reading


def by_xarray(path):
    """xarray's values. The gaps are those of netCDF4, as xarray passes over some."""
    reading, dataset = by_netcdf4(path), xr.load_dataset(path)
    for name in set(reading.cells) & set(dataset.variables):
        gaps = np.ma.getmaskarray(reading.cells[name]) | dataset[name].isnull().values
        reading.cells[name] = np.ma.masked_array(dataset[name].values, gaps)
    return reading


def assert_no_new_attribute(before, after):
    assert {key for key in after.facts if key[0] in before.cells} <= set(before.facts)


@pytest.fixture(scope="module")
def paths():
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, "in.nc"), Path(folder, "out.nc"), Path(folder, "model.npz")


def stored_file(path, file):
    format, drawn, attributes = file
    if not all(classic_ready(variable.dims) for variable in drawn.values()):
        format = "NETCDF4"
    store(path, format, drawn, attributes)


@SLOW
@given(files([[FIELD], [SERIES, SERIES], [FIELD, TURNED, MAP], [MAP, SERIES, FIELD]], True))
def test_the_command(paths, file):
    source, output, _ = paths
    stored_file(source, file)
    with redirect_stderr(io.StringIO()) as said:
        status = main(["complete", str(source), "-o", str(output), *QUICK_FLAGS])
    assert status == 0, said.getvalue()
    for read in (by_netcdf4, by_xarray):
        assert_whole(read(source), read(output))  # with no warning to excuse a change
    assert_no_new_attribute(by_netcdf4(source), by_netcdf4(output))


SHARED = [[FIELD], [FIELD, TURNED], [SERIES, SERIES, SERIES]]


@pytest.mark.slow
@pytest.mark.parametrize(
    "route",
    ["to_netcdf", "write", "raw", *(pytest.param(r, marks=SLOW) for r in ("saved", "lazy"))],
)
@settings(max_examples=12)
@given(file=files(SHARED))
def test_a_dataset(paths, route, file):
    source, output, model = paths
    stored_file(source, file)
    chunks = {"time": 4} if route == "lazy" else None
    dataset = xr.open_dataset(source, mask_and_scale=route != "raw", chunks=chunks)
    with dataset, listening() as said:
        fit = mtc.complete(dataset, **QUICK)
        if route == "saved":
            fit.save(model)
            fit = mtc.load(model)
        if route == "to_netcdf":
            fit.fill().to_netcdf(output)
        else:
            mtc.write(fit, output)
    said = " ".join(said)
    before, after = by_xarray(source), by_xarray(output)
    after.cells = {name: after.cells[name] for name in before.cells}
    assert list(xr.load_dataset(output).variables) == list(xr.load_dataset(source).variables)
    assert_whole(before, after, said)
    if "dropped" not in said and "which rounds them" not in said:  # the stored numbers are kept
        exact = by_netcdf4(output)
        exact.cells = {name: exact.cells[name] for name in before.cells}
        assert_whole(by_netcdf4(source), exact)
        if route != "to_netcdf":  # which adds a _FillValue by itself
            assert_no_new_attribute(before, after)


@pytest.mark.slow
@given(files([[FIELD], [MAP]]))
def test_a_data_array(paths, file):
    source, output, _ = paths
    stored_file(source, file)
    with listening() as said:
        mtc.write(mtc.complete(xr.load_dataset(source).b, **QUICK), output)
    before, after = by_xarray(source), by_xarray(output)
    for reading in (before, after):
        reading.cells = {"b": reading.cells["b"]}
        reading.facts = {key: fact for key, fact in reading.facts.items() if key[0] == "b"}
    assert_whole(before, after, " ".join(said))


@pytest.mark.slow
@given(files(SHARED))
def test_writing_a_dataset_with_no_fit(paths, file):
    source, output, _ = paths
    stored_file(source, file)
    dataset = xr.load_dataset(source)
    with listening() as said:
        mtc.write(dataset, output)
    xr.testing.assert_identical(dataset, xr.load_dataset(source))
    before, after = by_xarray(source), by_xarray(output)
    after.cells = {name: after.cells[name] for name in before.cells}
    assert_whole(before, after, " ".join(said), stay_empty=list(before.cells))


@given(files([[FIELD], [MAP, SERIES]]))
def test_read_and_write_keep_the_values_and_name_the_rest(paths, file):
    source, output, _ = paths
    stored_file(source, file)
    with listening() as said:
        mtc.write(mtc.read(source), output)
    said, (_, drawn, attributes) = " ".join(said), file
    given, written = by_netcdf4(source).cells["b"], by_netcdf4(output).cells["values"]
    assert_whole(Reading({"b": given}), Reading({"b": written}), stay_empty=["b"])
    assert "the name b" in said and "id" in said
    assert ("the global attributes" in said) == bool(attributes)
    assert ("the attributes of b" in said) == bool(drawn["b"].attributes.keys() - {"_FillValue"})
