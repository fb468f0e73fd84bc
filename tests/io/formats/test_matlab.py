"""Tensors at any depth of a MATLAB file, and the rest of the file in the output."""

import itertools
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import manifold_tc as mtc
from tests.io.formats.test_whole_files import DATA, TRUTH, complete  # noqa: F401

SPARSE = [scipy.sparse.csc_matrix(np.nan_to_num(DATA[..., k])) for k in range(6)]


def cells(*values):
    array = np.empty((1, len(values)), object)
    for n, value in enumerate(values):
        array[0, n] = value
    return array


def structs(**fields):
    array = np.empty((1, len(next(iter(fields.values())))), [(key, object) for key in fields])
    for key, values in fields.items():
        array[key] = cells(*values)
    return array


VARIABLES = {
    "note": "Größe",
    "s": {
        "ids": 2**60 + np.arange(3)[None],
        "a": {"b": {"c": {"d": {"e": {"X": DATA}}}}},
        "runs": structs(name=list("uvwxyz"), S=SPARSE),
        "mixed": cells("text", cells(np.empty((0, 3)), DATA[0]), np.array([[True, False]])),
    },
}


def save_73(path, variables):
    """As MATLAB lays out a file of version 7.3."""
    numbers = itertools.count()

    def references(group, name, values):
        made = [put(file["#refs#"], str(next(numbers)), value).ref for value in values.ravel()]
        return group.create_dataset(name, data=np.array(made, h5py.ref_dtype)[:, None])

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name, track_order=True), "struct"
            for key, part in value.items():
                put(node, key, part)
        elif isinstance(value, str):
            codes = np.frombuffer(value.encode("utf-16-le"), "<u2")
            node, kind = group.create_dataset(name, data=codes[:, None]), "char"
        elif scipy.sparse.issparse(value):
            node, kind = group.create_group(name), "double"
            node["data"], node["ir"], node["jc"] = value.data, value.indices, value.indptr
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        elif value.dtype.names:
            node, kind = group.create_group(name), "struct"
            for key in value.dtype.names:
                references(node, key, value[key])
        elif value.dtype == object:
            node, kind = references(group, name, value), "cell"
        elif not value.size:
            node, kind = group.create_dataset(name, data=np.uint64(value.shape)), "double"
            node.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            kind = {"b": "logical", "f": "double"}.get(value.dtype.kind, value.dtype.name)
            node = group.create_dataset(
                name, data=value.T.view("u1") if kind == "logical" else value.T
            )
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("#refs#")
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_5(path, variables):
    scipy.io.savemat(path, variables, do_compression=True)


PARTS = {
    "s.a.b.c.d.e.X": np.s_[...],
    "s.runs.S": np.s_[...],
    "s.runs(3).S": np.s_[..., 2],
    "s.mixed{2}{2}": np.s_[0],
}


@pytest.mark.parametrize("save", [save_5, save_73])
@pytest.mark.parametrize("name", PARTS)
def test_a_nested_tensor_is_filled_in_its_place(complete, save, name):  # noqa: F811
    save("in.mat", VARIABLES)
    assert "Left out" not in complete("in.mat", "out.mat", "--variable", name, "--interval")
    for other, part in PARTS.items():
        given = mtc.read("in.mat", variable=other).to_dense()
        np.testing.assert_array_equal(given, DATA[part])
        found = mtc.read("out.mat", variable=other).to_dense()
        if other == name:
            np.testing.assert_allclose(found, TRUTH[part], rtol=1e-2)
        elif not (other.startswith("s.runs") and name.startswith("s.runs")):
            np.testing.assert_array_equal(found, given)
    result = scipy.io.loadmat("out.mat", simplify_cells=True)
    assert result["note"] == "Größe" and result["s"]["ids"].tolist() == [
        2**60 + n for n in range(3)
    ]
    assert [run["name"] for run in result["s"]["runs"]] == list("uvwxyz")
    assert scipy.sparse.issparse(result["s"]["runs"][2]["S"])
    assert sum(key.endswith(("_lower", "_upper")) for key in result) == 2


@pytest.mark.parametrize("save", [save_5, save_73])
def test_what_lies_in_cells_is_a_last_resort(tmp_path, save):
    save(path := tmp_path / "a.mat", {"M": DATA[0], "c": cells(DATA, "text")})
    assert mtc.read(path).shape == (6, 6)
    save(path, {"rank": np.ones((1, 1)), "c": cells(DATA, "text")})
    assert mtc.read(path).shape == (6, 6, 6)
    save(path, {"c": cells(DATA[0], DATA)})
    with pytest.raises(ValueError, match=r"\(c\{2\}, c\{1\}\); pass variable="):
        mtc.read(path)


def test_objects_are_copied_or_named(complete):  # noqa: F811
    def element(kind, data):
        return struct.pack("II", kind, len(data)) + data + bytes(-len(data) % 8)

    def array(kind, *parts):
        return element(14, element(6, struct.pack("II", kind, 0)) + b"".join(parts))

    def numbers(data):
        sizes = element(5, struct.pack("ii", 1, len(data)))
        return array(9, sizes, element(1, b""), element(2, data))

    table = array(17, *(element(1, word) for word in (b"T", b"MCOS", b"table")), numbers(b"1"))
    store = numbers(b"the private store")
    save_5("in.mat", {"X": DATA})
    start = Path("in.mat").read_bytes() + table
    Path("in.mat").write_bytes(start[:116] + struct.pack("Q", len(start)) + start[124:] + store)
    complete("in.mat", "out.mat")
    result = Path("out.mat").read_bytes()
    assert result.endswith(table + store)
    assert result[struct.unpack_from("Q", result, 116)[0] :] == store

    save_73("in.mat", {"X": DATA, "T": np.ones((1, 6), "u4"), "c": cells("text")})
    with h5py.File("in.mat", "r+") as file:
        file["T"].attrs["MATLAB_object_decode"] = 3
        file["c"][0, 0] = file["c"].ref  # a cell that holds itself
    assert "Left out of out.mat: T, c{1};" in complete("in.mat", "out.mat")
    np.testing.assert_allclose(scipy.io.loadmat("out.mat")["X"], TRUTH, rtol=1e-3)


def test_a_sparse_matrix_with_bad_pointers_is_refused(tmp_path):
    save_73(path := tmp_path / "a.mat", {"S": SPARSE[0]})
    with h5py.File(path, "r+") as file:
        file["S/jc"][1] = 10**6
    with pytest.raises(ValueError, match="damaged"):
        mtc.read(path)
