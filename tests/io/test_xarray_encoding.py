"""Gaps that xarray leaves as numbers are found, and an encoding is kept whole or dropped whole."""

import warnings
from contextlib import contextmanager

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import manifold_tc as mtc
from manifold_tc.io.packing import DEFAULT_FILLS
from manifold_tc.io.sources import adapt

TRUTH = np.outer(np.arange(10.0, 18), [10, 11, 12, 13, 14])
GAP = 2, 3
DIMS = ("t", "x")
FIT = {"method": "cp", "rank": 1, "reg": 1e-9}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@contextmanager
def warns(*codes):
    """Exactly the warnings with these codes are raised."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mtc.DataWarning)
        yield
    assert [w.message.code for w in caught if w.category is mtc.DataWarning] == list(codes)


def opened(dtype, marker, raw=TRUTH, decode=True, **attributes):
    """The variable of a file that stores `raw`, with `marker` in the gap."""
    raw = raw.astype(dtype)
    raw[GAP] = marker
    with netCDF4.Dataset("in.nc", "w") as file:
        for dim, size in zip(DIMS, raw.shape, strict=True):
            file.createDimension(dim, size)
        fill = attributes.pop("_FillValue", None)
        variable = file.createVariable("v", dtype, DIMS, fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable[...] = raw
        variable.setncatts(attributes)
    return xr.load_dataset("in.nc", mask_and_scale=decode).v


def filled_with(value, data):
    """The fill by a model that predicts `value` everywhere."""
    source = adapt(data)
    return source.fill(lambda: np.full(source.observations.shape, float(value)), None)


def written(array):
    """What netCDF4 reads from the array's file, and the type in which it is stored."""
    array.to_netcdf("out.nc")
    with netCDF4.Dataset("out.nc") as file:
        return file["v"][...], file["v"].dtype


def test_the_default_fills_are_those_of_the_library():
    assert DEFAULT_FILLS.items() <= netCDF4.default_fillvals.items()


def test_a_packing_that_holds_the_fills_is_kept():
    array = opened("i2", -1, _FillValue=-1, scale_factor=0.02, add_offset=5.0)
    with warns():
        filled = mtc.complete(array, "cp", rank=2, reg=1e-9).fill()
    assert filled.encoding == array.encoding
    values, dtype = written(filled)
    assert dtype == "i2" and np.abs(values - (5 + 0.02 * TRUTH)).max() <= 0.02


@pytest.mark.parametrize("as_dataset", [False, True])
def test_writing_a_fit_rounds_its_fills_to_the_packing(as_dataset):
    raw = np.rint(1.37 * TRUTH)
    limits = np.array([0, 999], "i2")
    array = opened("i2", -1, raw, _FillValue=-1, scale_factor=0.02, valid_range=limits)
    fit = mtc.complete(array.to_dataset() if as_dataset else array, **FIT)
    with warns():
        mtc.write(fit, "out.nc")
    with netCDF4.Dataset("out.nc") as file:
        variable = file["v"]
        variable.set_auto_maskandscale(False)
        assert variable.dtype == "i2" and variable.scale_factor == 0.02
        assert np.array_equal(variable.valid_range, limits)
        stored = variable[...]
    assert abs(stored[GAP] - raw[GAP]) <= 2
    stored[GAP] = raw[GAP]
    assert np.array_equal(stored, raw)


def test_an_unsigned_variable_gains_no_fill_value():
    raw = TRUTH.astype("u1").view("i1")
    array = opened("i1", -1, raw, _Unsigned="true", missing_value=np.int8(-1))
    with warns():
        mtc.write(array, "out.nc")
    with netCDF4.Dataset("in.nc") as given, netCDF4.Dataset("out.nc") as file:
        assert file["v"].__dict__ == given["v"].__dict__ and file["v"].dtype == "i1"
        assert file["v"][...].tolist() == given["v"][...].tolist()


@pytest.mark.filterwarnings("ignore:variable 'v' has multiple fill values")
@pytest.mark.parametrize("others", [{}, {"scale_factor": 0.5}, {"_FillValue": -2}])
@pytest.mark.parametrize("dtype", ["i1", "i2"])
def test_the_missing_value_of_an_unsigned_variable_is_a_gap(dtype, others):
    raw = TRUTH.astype(f"u{dtype[1]}").view(dtype)
    array = opened(dtype, -1, raw, _Unsigned="true", missing_value=np.array(-1, dtype), **others)
    with warns():
        mtc.write(mtc.complete(array, **FIT), "out.nc")
    with netCDF4.Dataset("out.nc") as file:
        assert file["v"].dtype == dtype
        assert file["v"][...].tolist() == (TRUTH * others.get("scale_factor", 1)).tolist()


def test_a_packing_that_cannot_hold_a_fill_goes_as_a_whole():
    packing = {"_FillValue": -1, "_Unsigned": "true", "scale_factor": 0.5, "valid_min": np.int8(3)}
    array = opened("i1", -1, TRUTH.astype("u1").view("i1"), units="K", **packing)
    with warns("dropped-packing"):
        filled = filled_with(200.25, array)
    values, dtype = written(filled)
    assert filled.attrs == {"units": "K"} and dtype.kind == "f"
    assert values[GAP] == 200.25 and (values != TRUTH / 2).sum() == 1


def test_a_packing_that_would_round_the_given_values_goes():
    array = xr.DataArray(TRUTH + 0.123, dims=DIMS, name="v")
    array.encoding = {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -1, "zlib": True}
    with warns("dropped-packing"):
        mtc.write(array, "out.nc")
    xr.testing.assert_identical(xr.load_dataarray("out.nc"), array)
    assert xr.load_dataarray("out.nc").encoding["zlib"] and "scale_factor" in array.encoding


@pytest.mark.parametrize("decode", [True, False])
@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_a_fill_is_never_a_marker_and_never_invalid(dtype, decode):
    limits = np.array([0, 300], dtype)
    array = opened(dtype, 7, decode=decode, _FillValue=7, valid_range=limits)
    rounded = ["fills-rounded"] if (dtype, decode) == ("i2", False) else []
    with warns(*rounded):
        values, stored_type = written(filled_with(7, array))
    assert stored_type == dtype and 0 < abs(values[GAP] - 7) <= 1
    with warns("fills-clipped", *rounded):
        assert written(filled_with(1e6, array))[0][GAP] == 300


@pytest.mark.parametrize(
    ("dtype", "marker", "attributes", "codes"),
    [
        ("f4", DEFAULT_FILLS["f4"], {}, ["default-fill"]),
        ("i2", DEFAULT_FILLS["i2"], {}, ["default-fill", "fills-rounded"]),
        ("i2", DEFAULT_FILLS["i2"], {"scale_factor": 0.25}, ["default-fill"]),
        ("f8", -5, {"valid_min": 0.0}, ["invalid-values"]),
        ("i2", 900, {"scale_factor": 0.25, "valid_max": np.int16(500)}, ["invalid-values"]),
    ],
)
def test_gaps_that_xarray_leaves_as_numbers(dtype, marker, attributes, codes):
    array = opened(dtype, marker, **attributes)
    with warns(*codes):
        filled = mtc.complete(array, **FIT).fill()
    assert filled.dtype == array.dtype
    np.testing.assert_allclose(filled, TRUTH * attributes.get("scale_factor", 1), rtol=1e-3)


def test_numbers_that_only_look_like_gaps():
    in_memory = xr.DataArray(TRUTH, dims=DIMS, attrs={"valid_max": 200.0})
    in_real_units = {"scale_factor": 0.5, "valid_range": np.float32([40, 130])}
    for make in (
        lambda: opened("u1", 255),
        lambda: opened("f4", 1, valid_min=np.float32(1000)),
        lambda: opened("i2", 150, **in_real_units),
        lambda: in_memory,
    ):
        with warns():
            assert len(adapt(make()).observations) == TRUTH.size


def test_a_range_that_has_lost_its_packing_goes():
    array = opened("u2", 0, _FillValue=0, scale_factor=0.02, valid_min=np.uint16(90))
    array.encoding = {}  # as after arithmetic
    with warns("dropped-range"):
        assert written(filled_with(3, array))[0].count() == TRUTH.size


def test_raw_gaps_outside_where_keep_their_marker():
    array = opened("i2", -1, decode=False, _FillValue=-1, scale_factor=0.5)
    array[0, 0] = -1
    filled = mtc.complete(array, where=np.arange(5) > 0, **FIT).fill()
    assert filled.dtype == "i2" and filled[0, 0] == -1 and filled[GAP] == TRUTH[GAP]


def test_integers_without_gaps_come_back_exactly():
    array = xr.DataArray(2**60 + np.arange(12).reshape(4, 3), dims=DIMS, name="id")
    for data in (array, array.to_dataset()):
        filled = filled_with(0, data)
        assert (filled if data is array else filled.id).values.tolist() == array.values.tolist()


def test_integers_that_count_days():
    array = opened("i4", -1, _FillValue=-1, units="days")
    if array.dtype.kind == "m":
        pytest.skip("this version of xarray reads them as durations")
    mtc.write(array.to_dataset(), "out.nc")
    with netCDF4.Dataset("out.nc") as file:
        assert file["v"].dtype == "i4" and file["v"][...].count() == TRUTH.size - 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of rounding, where xarray gives integers
        values, dtype = written(mtc.complete(array, **FIT).fill())
    assert dtype == "i4" and values.tolist() == TRUTH.tolist()


def test_ids_that_xarray_has_rounded_are_named():
    ids = 2**60 + np.arange(40).reshape(8, 5)
    with warns("values-rounded"):
        mtc.write(opened("i8", -1, ids, _FillValue=-1).to_dataset(), "out.nc")


def test_masked_chunks_are_gaps():
    import dask.array

    masked = np.ma.masked_equal(np.where(TRUTH[0, 0] == TRUTH, -999, TRUTH), -999)
    array = xr.DataArray(dask.array.from_array(masked, 4, asarray=False), dims=DIMS, name="v")
    assert filled_with(1, array)[0, 0] == filled_with(1, array.to_dataset()).v[0, 0] == 1


def test_complex_values_are_refused_in_a_dataset_and_in_a_file():
    array = xr.DataArray(np.where(TRUTH > 100, TRUTH * 1j, np.nan), dims=DIMS)
    dataset = xr.Dataset({"z": array, "real": array.imag})
    with pytest.raises(ValueError, match="complex"):
        mtc.complete(dataset, **FIT)
    for data in (array, dataset):
        with pytest.raises(ValueError, match="complex"):
            mtc.write(data, "out.nc")


def test_writing_an_array_keeps_or_names_its_description():
    array = xr.DataArray(TRUTH, {"lat": ("x", np.arange(5.0))}, DIMS, "sst", {"units": "K"})
    with warns():
        mtc.write(mtc.complete(array, **FIT), "out.nc")
        xr.testing.assert_identical(xr.load_dataarray("out.nc"), array)
        mtc.write(array.rename(None), "out.nc")
    assert xr.load_dataarray("out.nc").name == "values"
    with pytest.warns(mtc.DataWarning, match="name sst, the coordinate lat, the attributes of sst"):
        mtc.write(array, "out.npz")


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020", periods=8, freq="Q"),
        pd.date_range("2020", periods=8, tz="Europe/Oslo"),
        pd.interval_range(0, 8),
        pd.CategoricalIndex(list("abcdefgh")),
        pd.Index([*"abcdefg", 1]),
        pd.MultiIndex.from_product([["a", "b"], range(4)], names=["site", "day"]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_what_netcdf_cannot_hold_is_changed_with_a_warning(index):
    coords = {"t": index}
    if index.nlevels > 1:
        coords = xr.Coordinates.from_pandas_multiindex(index, "t")
    array = xr.DataArray(TRUTH, coords, DIMS, "m/s", {"checked": True, "by": None, "units": "K"})
    with pytest.warns(mtc.DataWarning, match="the name m/s.*the attribute checked of m_s"):
        mtc.write(array, "out.nc")
    back = xr.load_dataarray("out.nc")
    assert back.attrs == {"checked": "True", "by": "None", "units": "K"} and (back == TRUTH).all()
    assert array.attrs["checked"] is True
