"""The rule for .npy, .npz, .mat and .tns files, as NumPy and SciPy read them."""

import struct

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import manifold_tc as mtc
from manifold_tc.io.formats import matlab_elements
from tests.io.whole.file_routes import (
    FLOATS,
    INTEGERS,
    ROUTES,
    SEEDS,
    fill,
    folder,
    smooth,
    some_gaps,
)
from tests.io.whole.rule import Reading, assert_whole, listening

SHAPES = st.sampled_from([(5, 6), (4, 5, 3)])


def with_gaps(seed, shape, dtype, has_gaps):
    """An array whose gaps, if any, hold 0."""
    values = smooth(seed, shape, np.dtype(dtype).newbyteorder("=")).astype(dtype)
    values[some_gaps(seed, shape) & has_gaps] = 0
    return values


def cells(array):
    return {"tensor": np.ma.masked_array(array, (array == 0) | np.isnan(array))}


def read_npy(path):
    array = np.load(path)
    facts = {("type", array.dtype.name): array.dtype, ("order",): np.isfortran(array)}
    return Reading(cells(array), facts)


@pytest.mark.slow
@given(
    ROUTES,
    SEEDS,
    SHAPES,
    st.sampled_from([*INTEGERS, *FLOATS, ">f4", ">i8", "longdouble"]),
    st.sampled_from("CF"),
    st.booleans(),
)
def test_npy(route, seed, shape, dtype, order, has_gaps):
    values = np.asarray(with_gaps(seed, shape, dtype, has_gaps), order=order)
    if dtype == "longdouble":
        values /= 3
    with folder() as here:
        np.save(here / "in.npy", values)
        said = fill(route, here / "in.npy", here / "out.npy", missing=0)
        assert_whole(read_npy(here / "in.npy"), read_npy(here / "out.npy"), said)
        if values.dtype.kind == "f" or not has_gaps:
            assert np.load(here / "out.npy").dtype == values.dtype


def read_npz(path):
    with np.load(path) as archive:
        members = {name: archive[name] for name in archive}
    name = "rain" if "rain" in members else "values"
    tensor = members.pop(name)
    facts = {(key,): (array.dtype, array.tolist()) for key, array in members.items()}
    facts |= {("name", name): name, ("type", tensor.dtype.name): tensor.dtype}
    return Reading(cells(tensor), facts)


@pytest.mark.slow
@given(ROUTES, SEEDS, SHAPES, st.sampled_from([*INTEGERS, *FLOATS]), st.booleans(), st.booleans())
def test_npz(route, seed, shape, dtype, has_gaps, compressed):
    save = np.savez_compressed if compressed else np.savez
    with folder() as here:
        save(
            here / "in.npz",
            ids=2**60 + np.arange(3),
            rain=with_gaps(seed, shape, dtype, has_gaps),
            unit=np.array("mm"),
            labels_0=np.arange(shape[0], dtype="i2" if route == "command" else "i8"),
        )
        said = fill(route, here / "in.npz", here / "out.npz", missing=0)
        assert_whole(read_npz(here / "in.npz"), read_npz(here / "out.npz"), said)
        if route == "command":
            assert "Left out" not in said
            with np.load(here / "out.npz") as archive:
                assert list(archive) == ["ids", "rain", "unit", "labels_0"]


def read_mat(path):
    variables = scipy.io.loadmat(path, mat_dtype=True)
    name = "rain" if "rain" in variables else "X"
    tensor = variables.pop(name)
    facts = {(key,): value for key, value in variables.items() if not key.startswith("__")}
    facts |= {("name", name): name, ("type", tensor.dtype.name): tensor.dtype}
    return Reading(cells(tensor), facts)


@pytest.mark.slow
@given(ROUTES, SEEDS, SHAPES, st.sampled_from([*INTEGERS, "f4", "f8"]), st.booleans())
def test_mat(route, seed, shape, dtype, has_gaps):
    values = with_gaps(seed, shape, dtype, has_gaps)
    with folder() as here:
        scipy.io.savemat(here / "in.mat", {"unit": "mm", "rain": values, "wet": [[True, False]]})
        said = fill(route, here / "in.mat", here / "out.mat", missing=0)
        before, after = read_mat(here / "in.mat"), read_mat(here / "out.mat")
        assert_whole(before, after, said)
        if values.dtype.kind == "f" or not has_gaps:
            assert after.cells["tensor"].dtype == values.dtype


def read_tns(path, shape):
    """Integers are read exactly. The order is that of the entries that the input has too."""
    lines = path.read_text().splitlines()
    rows = [line.split() for line in lines if not line.startswith("#")]
    values = np.ma.masked_all(shape, object)
    if rows[0] == ["tensor"]:
        numbers = [row[0] for row in rows[3:]]
        indices = [index[::-1] for index in np.ndindex(shape[::-1])]
    else:
        numbers = [row[-1] for row in rows]
        indices = [tuple(int(word) - 1 for word in row[:-1]) for row in rows]
    for index, word in zip(indices, numbers, strict=True):
        values[index] = int(word) if word.isdecimal() else float(word)
    comments = [line for line in lines if line.startswith("#")]
    return Reading({"tensor": values}, {("comments",): comments}), indices


@pytest.mark.slow
@given(ROUTES, SEEDS, SHAPES, st.sampled_from(["u1", "i8", "u8", "f8"]), st.booleans())
def test_tns(route, seed, shape, dtype, shuffled):
    values, listed = smooth(seed, shape, dtype), np.argwhere(~some_gaps(seed, shape))
    if shuffled:
        np.random.default_rng(seed).shuffle(listed)
    lines = [f"{' '.join(map(str, at + 1))} {values[tuple(at)].item()!r}\n" for at in listed]
    with folder() as here:
        (here / "in.tns").write_text("# rain in mm\n" + "".join(lines))
        said = fill(route, here / "in.tns", here / "out.tns")
        before, given_order = read_tns(here / "in.tns", shape)
        after, order = read_tns(here / "out.tns", shape)
    assert_whole(before, after, said)
    if route == "command":
        assert [index for index in order if index in given_order] == given_order
        assert "Left out" not in said


def test_a_header_keeps_its_words_and_later_comments_are_named(tmp_path):
    entries = "1 1 1\n1 2 2 // late\n2 1 2\n"
    for header in ("sptensor indices-start-at-one\n2\n2 2\n{}\n", "2\n2 2\n{}\n"):
        (tmp_path / "in.tns").write_text(header.format(3) + entries)
        said = fill("command", tmp_path / "in.tns", tmp_path / "out.tns")
        assert (tmp_path / "out.tns").read_text().startswith(header.format(4))
        assert "the comments among the entries" in said


def test_doubles_that_matlab_stores_as_bytes_stay_doubles(tmp_path):
    values = with_gaps(0, (5, 6), "u1", True)
    element = bytearray(matlab_elements.encode("X", values))
    element[16:20] = struct.pack("I", 6 | 0x400)  # the class double, and global
    (tmp_path / "in.mat").write_bytes(matlab_elements.new_header() + element)
    assert scipy.io.loadmat(tmp_path / "in.mat")["X"].dtype == np.uint8
    assert "type" not in fill("command", tmp_path / "in.mat", tmp_path / "out.mat", missing=0)
    result = scipy.io.loadmat(tmp_path / "out.mat", mat_dtype=True)
    assert result["X"].dtype == np.float64 and result["__globals__"] == ["X"]


def test_a_sparse_layout_that_is_given_up_is_named(tmp_path):
    matrix = scipy.sparse.csc_matrix(with_gaps(0, (5, 6), "f8", True))
    scipy.sparse.save_npz(tmp_path / "in.npz", matrix)
    scipy.io.savemat(tmp_path / "in.mat", {"S": matrix})
    for route in ("command", "library"):
        assert "sparse layout" in fill(route, tmp_path / "in.npz", tmp_path / "out.npz")
        assert "sparse" in fill(route, tmp_path / "in.mat", tmp_path / "out.mat")


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "tns", "tif", "csv", "parquet", "nc"])
def test_long_integers_are_exact_or_named_in_any_format(tmp_path, suffix):
    ids = 2**60 + 1 + np.arange(6).reshape(2, 3)
    np.save(tmp_path / "in.npy", ids)
    for data in (ids, mtc.read(tmp_path / "in.npy")):
        with listening() as said:
            mtc.write(data, tmp_path / f"out.{suffix}")
        if suffix in ("csv", "parquet", "nc"):
            assert "round 6 of the given values" in " ".join(said)
        else:
            mtc.write(mtc.read(tmp_path / f"out.{suffix}"), tmp_path / "back.tns")
            text = (tmp_path / "back.tns").read_text()
            assert not said and all(f" {number}\n" in text for number in ids.flat)


def test_complex_values_are_refused_by_every_reader(tmp_path):
    import tifffile

    values = np.ones((2, 2)) + 1j
    np.save(tmp_path / "a.npy", values)
    np.savez(tmp_path / "a.npz", values)
    np.savez(tmp_path / "b.npz", indices=[[0, 0], [1, 1]], values=values[0])
    np.savez(tmp_path / "c.npz", indices=[[0, 0], [1, 1]], values=[1, 2], weights=values[0])
    scipy.sparse.save_npz(tmp_path / "d.npz", scipy.sparse.csr_matrix(values))
    scipy.io.savemat(tmp_path / "a.mat", {"X": values})
    scipy.io.savemat(tmp_path / "b.mat", {"X": scipy.sparse.csc_matrix(values)})
    tifffile.imwrite(tmp_path / "a.tif", values)
    (tmp_path / "a.tns").write_text("1 1 1+2j\n2 2 3-1j\n")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=f"{path.name}.* complex values"):
            mtc.read(path)
