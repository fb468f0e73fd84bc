"""NumPy's ``.npy`` and ``.npz``. Nothing is ever unpickled.

A ``.npz`` file is a ZIP archive of arrays, its *members*. The tensor is one dense member, or a
list of entries as we, pydata sparse or SciPy save it. The members ``mode_names`` and ``labels_0``,
``labels_1``, … label it. The command copies all other members to its output as they are.
"""

from __future__ import annotations

import math
import shutil
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ...data.axes import Axes
from ...io_base.atomic import atomic_write
from ...io_base.contents import Contents, Options, check_real, choose_variable, from_coordinates
from ...io_base.limits import FileError, check_archive, check_claim, check_dense
from ..storage import in_stored_type, record_storage
from .original import Original, warn_left_out

_PICKLED = "holds Python objects, which are never unpickled; save it as an array of floats"
#: The member that holds the values in an archive that we write.
_VALUES = "values"
#: The members that make up a list of entries, by who saved it.
_ENTRY_MEMBERS = {
    "ours": frozenset({"indices", "values", "shape", "weights"}),
    "pydata": frozenset({"coords", "data", "shape", "fill_value", "format", "_is_array"}),
    "SciPy": frozenset(
        {"format", "data", "shape", "indices", "indptr", "row", "col", "offsets", "_is_array"}
    ),
}

Shapes = dict[str, tuple[int, ...]]  # of an archive's members, by name


@dataclass(frozen=True)
class Member:
    """Where a tensor stood in its archive."""

    name: str
    original: Original
    own: frozenset[str]  # the members that make up the tensor, which the output replaces
    saver: str | None = None  # a key of `_ENTRY_MEMBERS`, for a list of entries


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and the type at the start of a ``.npy`` file."""
    if npy.read_magic(file) == (1, 0):
        shape, _, dtype = npy.read_array_header_1_0(file)
    else:
        shape, _, dtype = npy.read_array_header_2_0(file)
    return shape, dtype


def read_npy(path: Path, options: Options) -> Contents:
    """The array in a ``.npy`` file, whose header is checked before anything is loaded."""
    with open(path, "rb") as file:
        shape, dtype = _header(file)
        if dtype.hasobject:
            raise FileError(path, _PICKLED)
        check_dense(path, shape)
        if path.stat().st_size - file.tell() < math.prod(shape) * dtype.itemsize:
            raise FileError(path, f"is too short for the shape {shape}; it may have been cut short")
    contents = Contents.of_array(path, np.load(path, allow_pickle=False), notes=["a NumPy array"])
    record_storage(contents, "npy")
    return contents


def read_npz(path: Path, options: Options) -> Contents:
    """The list of entries in a ``.npz`` file, or else one of its dense arrays."""
    members, shapes = _list_members(path)
    saver = None if options.variable else _saver_of_entries(shapes)
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as arrays:
        if saver is not None:
            name, own = _VALUES, _ENTRY_MEMBERS[saver]
            contents = _read_entries(path, arrays, shapes, saver, options)
        else:
            name = choose_variable(
                path, {key: len(shape) for key, shape in shapes.items()}, options
            )
            own = frozenset([name])
            check_dense(path, shapes[name])
            notes = [f"the array {name} of a NumPy archive"]
            contents = Contents.of_array(path, arrays[name], notes=notes)
        contents.axes, labelling = _labelled(contents.axes, arrays, shapes)
    contents.others = [key for key in members if key not in own | labelling]
    contents.style = Member(name, Original.of(path, contents.others), own, saver)
    arrangement = [] if name == _VALUES else [f"the name {name}"]
    if saver not in (None, "ours"):
        arrangement.append(f"the sparse layout of {saver}")
    record_storage(contents, "npz", arrangement)
    return contents


def _list_members(path: Path) -> tuple[list[str], Shapes]:
    """The names of all members, and the shapes of the arrays that need no unpickling."""
    check_archive(path)
    headers = {}
    with zipfile.ZipFile(path) as archive:
        members = [name.removesuffix(".npy") for name in archive.namelist()]
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as file:
                    shape, dtype = _header(file)
                check_claim(path, float(math.prod(shape)) * dtype.itemsize, f"the array {name}")
                headers[name.removesuffix(".npy")] = shape, dtype
    if "manifest" in headers and headers["manifest"][1] == np.uint8:
        raise FileError(path, "is a saved model or a checkpoint, not data; open a model with load")
    shapes = {name: shape for name, (shape, dtype) in headers.items() if not dtype.hasobject}
    if headers and not shapes:
        raise FileError(path, _PICKLED)
    return members, shapes


def _saver_of_entries(shapes: Shapes) -> str | None:
    """Who saved the archive's list of entries, as a key of `_ENTRY_MEMBERS`, if it has one."""
    if {"indices", "values"} <= set(shapes) and len(shapes["indices"]) == 2:
        return "ours"
    if {"format", "data", "shape"} <= set(shapes) and "coords" not in shapes:
        return "SciPy"
    return "pydata" if {"coords", "data", "shape"} <= set(shapes) else None


def _read_entries(
    path: Path, arrays: Mapping[str, np.ndarray], shapes: Shapes, saver: str, options: Options
) -> Contents:
    """The list of entries that `saver` wrote, with any weights."""
    if saver == "ours":
        indices, values = arrays["indices"], arrays["values"]
    elif saver == "pydata":
        indices, values = arrays["coords"].T, arrays["data"]
    else:
        import scipy.sparse

        entries = scipy.sparse.load_npz(path).tocoo()
        indices, values = np.column_stack([entries.row, entries.col]), entries.data
    check_real(path, values.dtype)
    if indices.dtype.kind not in "biuf" or values.shape != indices.shape[:1]:
        raise FileError(path, "needs a row of integer indices for each real value")
    shape = tuple(map(int, arrays["shape"])) if "shape" in shapes else None
    contents = from_coordinates(path, indices, values, options, 0, shape)
    contents.notes.insert(0, "coordinates in a NumPy archive")
    if shapes.get("weights") == values.shape:
        contents.weights = arrays["weights"]
        check_real(path, contents.weights.dtype)
    return contents


def _labelled(
    axes: Axes, arrays: Mapping[str, np.ndarray], shapes: Shapes
) -> tuple[Axes, set[str]]:
    """`axes` with the names and labels that the archive has for them, and the members used."""
    used, names = set(), None
    if shapes.get("mode_names") == (len(axes.shape),):
        used.add("mode_names")
        names = [name or None for name in arrays["mode_names"].tolist()]
    labels: list[np.ndarray | None] = []
    for mode, size in enumerate(axes.shape):
        member = f"labels_{mode}"
        if shapes.get(member) == (size,):
            used.add(member)
        labels.append(arrays[member] if member in used else None)
    checked = Axes.checked(axes.shape, names, labels)
    return replace(axes, names=checked.names, labels=checked.labels), used


def write_npy(contents: Contents, path: Path) -> None:
    """Write the dense array, with NaN in its gaps."""
    array = in_stored_type(contents.dense(), path, "npy").values
    with atomic_write(path) as file:
        np.save(file, array, allow_pickle=False)


def write_npz(contents: Contents, path: Path) -> None:
    """Write the tensor and its labels, among the other members of the archive that it came from."""
    source = contents.style if isinstance(contents.style, Member) else None
    if source is not None and not source.original.usable_for(path):
        name, source = source.name, None
    else:
        name = _VALUES if source is None else source.name
    arrays = _tensor_members(in_stored_type(contents, path, "npz"), name)
    if source is None:  # otherwise they are copied, in their own types
        arrays.update(_label_members(contents.axes))
    elif source.saver is not None and (source.saver != "ours" or contents.indices is None):
        replaced = sorted(source.own & set(_list_members(source.original.path)[0]) - set(arrays))
        warn_left_out(path, replaced, f"the sparse layout gives way to the array {name}")
    # np.savez would take an array named "file" for its own argument.
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        if source is not None:
            _copy_members(source, archive, arrays)
        for key, array in arrays.items():
            _add(archive, key, array)


def _tensor_members(contents: Contents, name: str) -> dict[str, np.ndarray]:
    """The values under `name`, with their extras, and their indices if they are listed."""
    arrays = {name: contents.values}
    arrays.update({f"{name}_{key}": values for key, values in contents.extras.items()})
    if contents.indices is not None:
        arrays.update(indices=contents.indices, shape=np.array(contents.axes.shape))
        if contents.weights is not None:
            arrays["weights"] = contents.weights
    return arrays


def _label_members(axes: Axes) -> dict[str, np.ndarray]:
    """The members that `_labelled` reads."""
    arrays = {}
    if any(axes.names):
        arrays["mode_names"] = np.array([name or "" for name in axes.names])
    for mode, labels in enumerate(axes.labels):
        if labels is not None:
            arrays[f"labels_{mode}"] = labels
    return arrays


def _add(archive: zipfile.ZipFile, name: str, array: np.ndarray) -> None:
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        npy.write_array(member, array, allow_pickle=False)


def _copy_members(source: Member, archive: zipfile.ZipFile, arrays: dict[str, np.ndarray]) -> None:
    """Copy the original's members in order, as bytes. Those among `arrays` are taken out of it."""
    with zipfile.ZipFile(source.original.path) as original:
        archive.comment = original.comment
        for item in original.infolist():
            name = item.filename.removesuffix(".npy")
            archive.compression = item.compress_type
            if name in arrays:
                if name in source.original.others:
                    warn_left_out("the output", [f"the input's {name}"], "a result takes its name")
                _add(archive, name, arrays.pop(name))
            elif name not in source.own:
                with (
                    original.open(item) as member,
                    archive.open(item.filename, "w", force_zip64=True) as copy,
                ):
                    shutil.copyfileobj(member, copy)
