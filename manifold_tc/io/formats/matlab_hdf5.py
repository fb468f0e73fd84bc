"""MATLAB 7.3 files, which are HDF5, as the values that SciPy gives for older files.

A struct is an array of records, a cell array has the type ``object``, and an object of an
old-style class is a ``MatlabObject``. Axes are stored in reverse.
"""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._optional import require
from ...io_base.limits import MAX_ORDER, check_claim

if TYPE_CHECKING:
    from h5py import Dataset, Group

MAX_DEPTH = 64  # of structs and cells within each other; far below Python's limit on recursion
_OLD_STYLE_OBJECT = 2  # a value of the attribute MATLAB_object_decode
_BYTES_PER_NUMBER = 16.0  # of a complex double, the largest
_BYTES_PER_FIELD = 8.0  # of a reference to an object


def is_hdf5(path: Path) -> bool:
    """Whether a MAT-file has version 7.3: HDF5 after a header of 512 bytes."""
    with open(path, "rb") as file:
        return file.read(520)[512:516] == b"\x89HDF"


def variable_names(path: Path) -> list[str]:
    """The variables of a version 7.3 file."""
    with require("h5py", "io").File(path, "r") as file:
        return _members(file)


def load_hdf5(path: Path, name: str, unread: list[str]) -> Any:
    """A variable. The parts that only MATLAB can read are empty, and are added to `unread`."""
    with require("h5py", "io").File(path, "r") as file:
        return _Loader(path, unread).value(file[name], name, 0)


def _members(group: Group) -> list[str]:
    """A group's variables or fields, without MATLAB's own (#refs#) and links to other files."""
    hard = require("h5py", "io").HardLink
    own = [key for key in group if isinstance(group.get(key, getlink=True), hard)]
    return [key for key in own if not key.startswith("#")]


def _class_of(node: Group | Dataset) -> str:
    """The MATLAB class of a node, or "" if it has none."""
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


class _Loader:
    """Loads one variable. Each `name` is a node's in MATLAB, and `depth` counts its containers."""

    def __init__(self, path: Path, unread: list[str]) -> None:
        self.path = path
        self.unread = unread
        self.h5py = require("h5py", "io")
        self._containers: set[object] = set()  # references could otherwise go round in a circle

    def value(self, node: Group | Dataset, name: str, depth: int) -> Any:
        """The value of any node, or an empty array if it cannot be read."""
        kind, is_group = _class_of(node), isinstance(node, self.h5py.Group)
        # An object of a newer class is a handle into MATLAB's private store.
        decoding = node.attrs.get("MATLAB_object_decode", _OLD_STYLE_OBJECT)
        opaque = kind == "function_handle" or decoding != _OLD_STYLE_OBJECT
        if opaque or depth > MAX_DEPTH or node.id in self._containers:
            self.unread.append(name)
            return np.empty((0, 0))
        if node.attrs.get("MATLAB_empty"):
            return _empty(node, kind)
        if "MATLAB_sparse" in node.attrs:
            return self._sparse(node, name)
        if is_group:
            self._containers.add(node.id)
            return self._struct(node, name, depth)
        array = self._array(node, name)
        if array.dtype == object:
            return self._cells(node, array, name + "{#}", depth)
        if kind == "char":
            rows = array.astype("<u2").reshape(len(array), -1)
            return np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows])
        return array.astype(bool) if kind == "logical" else array

    def _array(self, node: Dataset, name: str) -> np.ndarray:
        """A dataset in MATLAB's order of axes, if it fits in memory."""
        check_claim(self.path, _BYTES_PER_NUMBER * math.prod(node.shape), f"the variable {name}")
        array = np.asarray(node[()]).T
        complex_parts = array.dtype.names == ("real", "imag")
        return array["real"] + 1j * array["imag"] if complex_parts else array

    def _cells(self, node: Dataset, references: np.ndarray, pattern: str, depth: int) -> np.ndarray:
        """The values that `references` point to. `pattern` names each, with # for its number."""
        if not self.h5py.check_ref_dtype(node.dtype):
            self.unread.append(node.name)
            return np.empty((0, 0))
        self._containers.add(node.id)
        cells = np.empty(references.size, object)
        for n, reference in enumerate(references.ravel("F")):
            cells[n] = self.value(node.file[reference], pattern.replace("#", str(n + 1)), depth + 1)
        return cells.reshape(references.shape, order="F")

    def _struct(self, group: Group, name: str, depth: int) -> Any:
        """A struct, an array of structs or an object, as records with the fields in order."""
        from scipy.io.matlab import MatlabObject

        keys = _members(group)
        if not keys:
            return {}
        listed = [np.asarray(f).tobytes().decode() for f in group.attrs.get("MATLAB_fields", ())]
        keys = listed if sorted(listed) == sorted(keys) else keys
        nodes = {key: group[key] for key in keys}
        # In an array of structs, each field is an array of references that has no class.
        several = all(
            getattr(node, "dtype", float) == np.dtype(object) and not _class_of(node)
            for node in nodes.values()
        )
        shape = nodes[keys[0]].shape[::-1] if several else (1, 1)
        check_claim(
            self.path, _BYTES_PER_FIELD * math.prod(shape) * len(keys), f"the variable {name}"
        )
        records = np.empty(shape, [(key, object) for key in keys])
        for key, node in nodes.items():
            if several:
                references = self._array(node, name)
                records[key] = self._cells(node, references, f"{name}(#).{key}", depth)
            else:
                records[key][0, 0] = self.value(node, f"{name}.{key}", depth + 1)
        kind = _class_of(group)
        return records if kind in ("", "struct") else MatlabObject(records, kind)

    def _sparse(self, group: Group, name: str) -> Any:
        """A sparse matrix, from its values, row indices (ir) and column pointers (jc)."""
        import scipy.sparse

        # A matrix of zeros has only its column pointers.
        parts = [
            self._array(group[key], name).ravel() if key in _members(group) else np.empty(0)
            for key in ("data", "ir", "jc")
        ]
        values = parts[0].astype(bool) if _class_of(group) == "logical" else parts[0]
        rows, pointers = (part.astype(np.int64) for part in parts[1:])
        shape = int(group.attrs["MATLAB_sparse"]), len(pointers) - 1
        return scipy.sparse.csc_matrix((values, rows, pointers), shape)


def _empty(node: Dataset, kind: str) -> np.ndarray:
    """An empty array, of which the file holds the shape."""
    is_shape = 2 <= getattr(node, "size", 0) <= MAX_ORDER
    shape = tuple(map(int, np.ravel(node[()]))) if is_shape else ()
    if kind == "char":
        return np.array([], str)
    return np.empty(shape if 0 in shape else (0, 0), object if kind == "cell" else float)
