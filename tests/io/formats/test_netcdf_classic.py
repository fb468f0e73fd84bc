"""A classic NetCDF file is refused exactly when some of its data are cut off."""

import netCDF4
import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.io.formats.netcdf_classic import check_classic_length

VALUES = np.arange(1, 22).reshape(7, 3)


@pytest.mark.parametrize("format", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
@pytest.mark.parametrize("types", [["i1"], ["i2"], ["f8"], ["i1", "i2"], ["f4", "i1"]], ids=str)
@pytest.mark.parametrize("records", [7, None])
def test_every_length(tmp_path, format, types, records):
    path = tmp_path / "a.nc"
    with netCDF4.Dataset(path, "w", format=f"NETCDF3_{format}") as file:
        file.setncatts({"title": "Flows", "range": np.int16([1, 2, 3])})
        file.createDimension("time", records)
        file.createDimension("x", 3)
        file.createVariable("crs", "i4")
        for name, dtype in zip("uv", types, strict=False):
            file.createVariable(name, dtype, ("time", "x"))[:] = VALUES
            file[name].units = "m"
    assert mtc.read(path, variable="u").to_dense().tolist() == VALUES.tolist()

    whole = path.read_bytes()
    last = np.array(VALUES[-1, -1], f">{types[-1]}").tobytes()
    end = whole.rindex(last) + len(last)  # padding may follow
    path.write_bytes(whole[:end])
    check_classic_length(path)
    for length in (*range(4, end, 37), end - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut short"):
            mtc.read(path, variable="u")
