"""MATLAB files: arrays, cell arrays of slices, and Tensor Toolbox objects."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

from ..._optional import require
from ..atomic import atomic_write
from ..contents import Contents, Options, choose_variable, from_coordinates
from ..forms import is_huge
from ..limits import FileError, check_claim

if TYPE_CHECKING:
    from h5py import Dataset, Group
    from scipy.sparse import sparray


@dataclass(frozen=True)
class Variable:
    name: str
    kind: str  # "array", "cell", "tensor" or "sptensor"
    cells: tuple[int, ...] = ()  # the shape of a cell array


def read_matlab(path: Path, options: Options) -> Contents:
    with open(path, "rb") as file:
        hdf5 = file.read(520)[512:516] == b"\x89HDF"
    wanted = options.variable.partition(".")[0] if options.variable else None
    loaded = _load_hdf5(path, wanted) if hdf5 else _load(path, wanted)
    tensors: dict[str, tuple[Variable, Any]] = {}
    for name, value in loaded.items():
        _collect(name, value, tensors)
    if not tensors and options.variable is None:
        raise FileError(
            path,
            f"holds no array, tensor, sptensor or cell array of equal slices among its variables "
            f"({', '.join(loaded) or 'none'}); in MATLAB, save double(X) or struct(X)",
        )
    orders = {
        name: len(value["size"]) if variable.kind == "sptensor" else sum(n > 1 for n in value.shape)
        for name, (variable, value) in tensors.items()
    }
    variable, value = tensors[choose_variable(path, orders, options)]
    if variable.kind == "sptensor":
        values = value["vals"].ravel()
        if values.dtype.kind not in "biuf":
            raise FileError(path, "holds values that are not real numbers")
        indices = np.array(value["subs"], np.float64).reshape(len(values), len(value["size"]))
        contents = from_coordinates(path, indices, values, options, 1, value["size"])
    else:
        contents = Contents.of_array(path, value, [])
    what = {"array": "an array", "cell": "a cell array, stacked along the last mode"}
    kind = what.get(variable.kind, f"a Tensor Toolbox {variable.kind}")
    contents.notes.insert(0, f"MATLAB{' 7.3' * hdf5} variable {variable.name}, {kind}")
    contents.style = variable
    return contents


def _collect(name: str, value: object, tensors: dict[str, tuple[Variable, Any]]) -> None:
    """Add the tensors in a variable: an array, a dict of fields, or an array of cells."""
    if isinstance(value, dict):
        size = tuple(int(n) for n in np.ravel(value["size"])) if _numeric(value.get("size")) else ()
        if size and _numeric(value.get("subs")) and _numeric(value.get("vals")):
            tensors[name] = Variable(name, "sptensor"), {**value, "size": size}
        elif size and _numeric(value.get("data")) and value["data"].size == math.prod(size):
            tensors[name] = Variable(name, "tensor"), value["data"].reshape(size, order="F")
        else:
            for key, part in value.items():
                _collect(f"{name}.{key}", part, tensors)
    elif _numeric(value):
        tensors[name] = Variable(name, "array"), value
    elif isinstance(value, np.ndarray) and value.dtype == object and value.size:
        cells = list(value.ravel())
        if all(_numeric(cell) and cell.shape == cells[0].shape for cell in cells):
            modes = tuple(n for n in value.shape if n > 1)
            stack = np.stack(cells, axis=-1).reshape(cells[0].shape + modes)
            tensors[name] = Variable(name, "cell", value.shape), stack


def _numeric(value: object) -> TypeGuard[np.ndarray]:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biufc"


def _sparse_fields(matrix: sparray) -> dict[str, np.ndarray]:
    entries = matrix.tocoo()
    subs = np.column_stack([entries.row, entries.col]) + 1
    return {"subs": subs, "vals": entries.data, "size": np.array(entries.shape)}


def _load(path: Path, wanted: str | None) -> dict[str, object]:
    import scipy.io
    import scipy.sparse

    def plain(value: np.ndarray) -> object:
        if scipy.sparse.issparse(value):
            return _sparse_fields(value)
        if value.dtype.names and value.size == 1:
            return {key: plain(value.flat[0][key]) for key in value.dtype.names}
        return value

    with open(path, "rb") as file:
        listed = scipy.io.whosmat(file)
        listed = [entry for entry in listed if entry[0] == wanted] or listed
        for name, shape, kind in listed:
            size = 16.0 * (shape[-1] if kind == "sparse" else math.prod(shape))
            check_claim(path, size, f"the variable {name}")
        loaded = scipy.io.loadmat(file, variable_names=[name for name, _, _ in listed])
    return {
        name: plain(value)
        for name, value in loaded.items()
        if not name.startswith("__")
        and (isinstance(value, np.ndarray) or scipy.sparse.issparse(value))
    }


def _load_hdf5(path: Path, wanted: str | None) -> dict[str, object]:
    h5py = require("h5py", "io")

    def members(group: Group) -> list[str]:
        own = [key for key in group if isinstance(group.get(key, getlink=True), h5py.HardLink)]
        return [key for key in own if not key.startswith("#")]

    def plain(node: Group | Dataset, depth: int = 0) -> Any:
        kind = node.attrs.get("MATLAB_class", b"")
        if depth > 4 or kind in (b"char", "char") or node.attrs.get("MATLAB_empty"):
            return None
        if isinstance(node, h5py.Group):
            fields = {key: plain(node[key], depth + 1) for key in members(node)}
            if "MATLAB_sparse" not in node.attrs or "data" not in fields:
                return fields
            import scipy.sparse

            parts = (fields["data"].ravel(), fields["ir"].ravel(), fields["jc"].ravel())
            shape = int(node.attrs["MATLAB_sparse"]), len(parts[2]) - 1
            return _sparse_fields(scipy.sparse.csc_array(parts, shape))
        if "MATLAB_object_decode" in node.attrs:  # a handle into MATLAB's private store
            return None
        check_claim(path, 16.0 * math.prod(node.shape), f"the variable {node.name[1:]}")
        array = np.asarray(node[()]).T
        if array.dtype.names == ("real", "imag"):
            return array["real"] + 1j * array["imag"]
        if array.dtype == object and h5py.check_ref_dtype(node.dtype):
            for cell in np.ndindex(array.shape):
                array[cell] = plain(node.file[array[cell]], depth + 1)
        return array

    with h5py.File(path, "r") as file:
        names = members(file)
        return {name: plain(file[name]) for name in ([wanted] if wanted in names else names)}


def write_matlab(contents: Contents, path: Path) -> None:
    """As the variable that it came from, or else as an array X; an sptensor if that is huge."""
    import scipy.io

    shape = contents.axes.shape
    variable = contents.style if isinstance(contents.style, Variable) else Variable("X", "array")
    if contents.indices is not None and is_huge(shape, len(contents.indices)):
        variable = Variable(variable.name, "sptensor")
    contents = contents.listed() if variable.kind == "sptensor" else contents.dense()

    def wrap(values: np.ndarray) -> np.ndarray:
        values = values.astype(np.float32 if values.dtype == np.float32 else np.float64)
        if variable.kind == "array":
            return values
        if variable.kind == "cell":
            cells = np.empty(math.prod(variable.cells), object)
            stack = values.reshape(*shape[: len(shape) - sum(n > 1 for n in variable.cells)], -1)
            for n in range(len(cells)):
                cells[n] = stack[..., n]
            return cells.reshape(variable.cells)
        fields = {"data": values}
        if contents.indices is not None:
            fields = {"subs": contents.indices + 1.0, "vals": values[:, None]}
        fields["size"] = np.array([shape], np.float64)
        record = np.empty((1, 1), [(key, object) for key in fields])
        record[0, 0] = tuple(fields.values())
        return scipy.io.matlab.MatlabObject(record, variable.kind)

    name = re.sub(r"\W", "_", variable.name)
    extras = {f"{name}_{key}": wrap(values) for key, values in contents.extras.items()}
    with atomic_write(path) as file:
        scipy.io.savemat(file, {name: wrap(contents.values), **extras}, do_compression=True)
