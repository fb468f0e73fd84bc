"""Array files and images, and writing every format."""

import io
import tarfile
import zipfile

import h5py
import numpy as np
import openpyxl
import png
import pytest
import scipy.io
import scipy.sparse
import tifffile
import xarray as xr
from PIL import Image

import manifold_tc as mtc
from manifold_tc import read, write
from tests.helpers import data_file

FULL = np.random.default_rng(0).normal(size=(2, 3, 4))
KNOWN = FULL < 0.6
GAPPY = np.where(KNOWN, FULL, np.nan)
SPTENSOR = {
    "subs": np.argwhere(KNOWN) + 1.0,
    "vals": FULL[KNOWN][:, None],
    "size": np.uint8([FULL.shape]),
}


def same(obs, expected=GAPPY):
    np.testing.assert_array_equal(obs.to_dense(), expected)


def save_mat(path, value, kind=None):
    if kind:
        record = np.empty((1, 1), [(key, object) for key in value])
        record[0, 0] = tuple(value.values())
        value = scipy.io.matlab.MatlabObject(record, kind)
    scipy.io.savemat(path, {"X": value, "note": "text", "rank": 3})


def save_mat_73(path, value, kind=None):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in (
            {f"X/{k}": v for k, v in value.items()}.items() if kind else [("X", value)]
        ):
            file[name] = array.T
        file["note"] = np.ones((4, 2, 2), "uint16")
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("save", [save_mat, save_mat_73])
def test_matlab(tmp_path, save):
    path = tmp_path / "a.mat"
    for value, kind in [
        (GAPPY, None),
        ({"data": GAPPY, "size": np.uint8([GAPPY.shape])}, "tensor"),
        (SPTENSOR, "sptensor"),
    ]:
        save(path, value, kind)
        same(read(path))
    save(path, {**SPTENSOR, "size": np.uint8([[200, 255, 100]])}, "sptensor")
    assert read(path).shape == (200, 255, 100)
    save(path, FULL * 1j)
    with pytest.raises(ValueError, match="complex"):
        read(path)


def test_several_variables(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"T": FULL, "W": KNOWN, "S": scipy.sparse.eye(3, format="csc")})
    with pytest.raises(ValueError, match=r"\(T, W\); pass variable="):
        read(path)
    same(read(path, mask="W"))
    same(read(path, variable="T", mask=~KNOWN, invert_mask=True))
    assert len(read(path, variable="S")) == 3
    with pytest.raises(ValueError, match="no numeric variable 'Z'; it has T, W, S"):
        read(path, variable="Z")


def test_real_files(tmp_path):
    amino = scipy.io.loadmat(path := data_file("amino/aminoacids.mat"))["X"]["data"][0, 0]
    assert amino.shape == (5, 201, 61)
    same(read(path), amino)
    traffic = scipy.io.loadmat(path := data_file("traffic/birmingham.mat"))["tensor"]
    same(read(path, missing=0), np.where(traffic == 0, np.nan, traffic))
    series = scipy.io.loadmat(path := data_file("climate/ccds.mat"))["series"]
    same(read(path), np.stack(series.ravel(), axis=-1))
    with pytest.raises(ValueError, match="equal slices"):
        read(data_file("school/school.mat"))
    with pytest.raises(ValueError, match="tar archive"):
        read(path := data_file("graphs/kinship.tar.gz"))
    with tarfile.open(path) as archive:
        (tmp_path / "train.txt").write_bytes(archive.extractfile("train.txt").read())
    assert read(tmp_path / "train.txt").shape == (104, 104, 25)


def test_numpy_files(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(GAPPY))
    same(read(tmp_path / "a.npy"))
    np.savez_compressed(tmp_path / "a.npz", GAPPY, np.arange(3), meta={"a": 1})
    same(read(tmp_path / "a.npz"))
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.csr_array([[0, 2.0], [3, 0]]))
    same(read(tmp_path / "a.npz"), [[np.nan, 2], [3, np.nan]])
    np.save(tmp_path / "a.npy", np.where(KNOWN, FULL, -999.9).astype("float32"))
    same(read(tmp_path / "a.npy", missing=-999.9), GAPPY.astype("float32"))


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", FULL.astype(object))
    np.savez(tmp_path / "a.npz", FULL.astype(object))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(ValueError, match="never unpickled"):
            read(tmp_path / name)


def test_a_claim_beyond_memory_is_refused(tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**5,) * 3}
    np.lib.format.write_array_header_1_0(header, claim)
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
        archive.filelist[0].file_size = 10**15
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file.create_dataset("X", (10**5,) * 3, "f8", chunks=(1, 1, 9))
    for name in ("a.npy", "a.npz", "a.xlsx", "a.mat"):
        with pytest.raises(ValueError, match=f"{name}.*GB of memory"):
            read(tmp_path / name, format=name[2:])


@pytest.mark.parametrize("engine", ["scipy", "netcdf4"])
def test_netcdf(tmp_path, engine):
    path, values = tmp_path / "a.nc", (GAPPY * 8).round() / 8
    array = xr.DataArray(values, {"site": ["b", "a"]}, ("site", "y", "x"), "t")
    packed = {"t": {"dtype": "int16", "scale_factor": 0.125, "_FillValue": -99}}
    array.to_netcdf(path, engine=engine, encoding=packed)
    same(obs := read(path), values)
    assert obs.mode_names == array.dims and obs.labels[0].tolist() == ["b", "a"]
    unwritten = array.fillna(9.969209968386869e36)
    unwritten.to_netcdf(path, engine=engine, encoding={"t": {"_FillValue": None}})
    same(read(path), values)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="cut short"):
        read(path)


SUFFIXES = ["tns", "tns.gz", "csv", "tsv.xz", "xlsx", "parquet", "mat", "npy", "npz", "nc", "tif"]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_round_trip_and_damage(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    empty_slices = np.pad(GAPPY, [(0, 1), (1, 0), (0, 1)], constant_values=np.nan)
    for array in (FULL, GAPPY[:, :1], empty_slices):
        for data in (array, mtc.Observations.from_dense(array)):
            write(data, path)
            same(read(path), array)
    if suffix != "csv":  # which nothing marks as whole
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
        with pytest.raises(ValueError, match=f"a.{suffix}"):
            read(path)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "npz", "nc"])
def test_labels_survive_and_stay_text(tmp_path, suffix):
    labels = [["007", "=1+1"], np.arange("2024-01-30", 3, dtype="M8[D]"), [2, 4, 8, 16]]
    obs = mtc.Observations(
        np.argwhere(KNOWN), FULL[KNOWN], FULL.shape, mode_names=["=a", "b", "c"], labels=labels
    )
    write(obs, path := tmp_path / f"a.{suffix}")
    same(back := read(path))
    assert back.mode_names == ("_a" if suffix == "nc" else "=a", "b", "c")
    assert back.axes.locate([("=1+1", "2024-02-01", 8)]).tolist() == [[1, 2, 2]]
    if suffix == "xlsx":
        cells = [row[0] for row in openpyxl.load_workbook(path).active]
        assert {(c.value, c.data_type) for c in cells} == {("=a", "s"), ("007", "s"), ("=1+1", "s")}
    if suffix == "csv":
        assert not any(line.startswith("=") for line in path.read_text().splitlines())


def test_a_huge_shape_is_written_as_entries_or_refused(tmp_path):
    obs = mtc.Observations([[0, 5, 7], [9, 9, 9]], [1.0, 2.0], (15000, 15000, 10000))
    for suffix in ("tns", "mat", "npz", "csv"):
        write(obs, tmp_path / f"a.{suffix}")
        back = read(tmp_path / f"a.{suffix}")
        assert (back.shape, back.indices.tolist()) == (obs.shape, obs.indices.tolist())
    with pytest.raises(MemoryError, match=r"\.tns"):
        write(obs, tmp_path / "a.npy")
    with pytest.raises(ValueError, match=r"use one of \.tns"):
        write(obs, tmp_path / "a.docx")


PIXELS = np.random.default_rng(0).integers(0, 256, (5, 6, 3), dtype="uint8")
OPAQUE = np.arange(30).reshape(5, 6) % 4 > 0


def test_gaps_come_from_transparency_or_a_mask(tmp_path):
    expected = np.where(OPAQUE[..., None], PIXELS, np.nan)
    Image.fromarray(np.dstack([PIXELS, OPAQUE * np.uint8(255)])).save(tmp_path / "clear.png")
    Image.fromarray(PIXELS).save(tmp_path / "a.bmp")
    Image.fromarray(OPAQUE).convert("RGB").save(tmp_path / "mask.png")
    same(read(tmp_path / "clear.png"), expected)
    for mask in ("mask.png", "clear.png"):
        same(read(tmp_path / "a.bmp", mask=tmp_path / mask), expected)
    for suffix in ("png", "tif"):
        write(read(tmp_path / "clear.png"), tmp_path / f"b.{suffix}")
        same(read(tmp_path / f"b.{suffix}"), expected)
    with pytest.raises(ValueError, match="cannot mark these gaps"):
        write(expected, tmp_path / "b.bmp")
    with pytest.raises(ValueError, match=r"mask has the shape \(6, 5\)"):
        read(tmp_path / "a.bmp", mask=OPAQUE.T)


def test_a_palette_gives_colours(tmp_path):
    image = Image.new("P", (2, 1))
    image.putpalette([9, 8, 7, 1, 2, 3])
    image.putpixel((1, 0), 1)
    image.save(tmp_path / "a.png", transparency=1)
    same(read(tmp_path / "a.png"), [[[9, 8, 7], [np.nan] * 3]])


def test_images_keep_their_depth_and_are_clipped(tmp_path):
    deep = PIXELS.astype("uint16") * 255 + 1
    png.from_array(deep.reshape(5, -1).tolist(), "RGB;16").save(tmp_path / "a.png")
    same(obs := read(tmp_path / "a.png"), deep)
    write(obs, tmp_path / "a.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), deep, strict=True)
    write(read(tmp_path / "a.tif"), tmp_path / "b.png")
    same(read(tmp_path / "b.png"), deep)
    with pytest.raises(ValueError, match="JPEG cannot hold uint16"):
        write(obs, tmp_path / "a.jpg")
    for scale in (1, 1 / 255):
        write(np.array([[-3.2, 99.6], [200, 260.5]]) * scale, tmp_path / "c.png")
        assert np.array(Image.open(tmp_path / "c.png")).tolist() == [[0, 100], [200, 255]]
