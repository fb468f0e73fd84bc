"""NumPy's ``.npy`` and ``.npz``. Nothing is ever unpickled."""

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
from ..atomic import atomic_write
from ..contents import Contents, Options, choose_variable, from_coordinates
from ..limits import FileError, check_archive, check_claim, check_dense
from .original import Original, warn_left_out

_PICKLED = "holds Python objects, which are never unpickled; save it as an array of floats"


@dataclass(frozen=True)
class Member:
    name: str
    original: Original
    own: frozenset[str]  # the arrays that make up the tensor, which the output replaces


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    return shape, dtype


def read_npy(path: Path, options: Options) -> Contents:
    with open(path, "rb") as file:
        shape, dtype = _header(file)
        if dtype.hasobject:
            raise FileError(path, _PICKLED)
        check_dense(path, shape)
        if path.stat().st_size - file.tell() < math.prod(shape) * dtype.itemsize:
            raise FileError(path, f"is too short for the shape {shape}; it may have been cut short")
    return Contents.of_array(path, np.load(path, allow_pickle=False), notes=["a NumPy array"])


def read_npz(path: Path, options: Options) -> Contents:
    check_archive(path)
    headers = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as file:
                    headers[name[:-4]] = shape, dtype = _header(file)
                check_claim(path, float(math.prod(shape)) * dtype.itemsize, f"the array {name}")
    if headers.get("manifest", ((), None))[1] == np.uint8:
        raise FileError(path, "is a saved model or a checkpoint, not data; open a model with load")
    plain = {name: shape for name, (shape, dtype) in headers.items() if not dtype.hasobject}
    if headers and not plain:
        raise FileError(path, _PICKLED)
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as arrays:
        contents = _coordinates(path, arrays, plain, options) if not options.variable else None
        name, own = "values", _own_coordinates(plain)
        if contents is None:
            orders = {name: len(shape) for name, shape in plain.items()}
            name = choose_variable(path, orders, options)
            check_dense(path, plain[name])
            notes = [f"the array {name} of a NumPy archive"]
            contents = Contents.of_array(path, arrays[name], notes=notes)
            own = frozenset([name])
        shape = contents.axes.shape
        names = arrays["mode_names"].tolist() if plain.get("mode_names") == (len(shape),) else ()
        labels = [
            arrays[f"labels_{mode}"] if plain.get(f"labels_{mode}") == (size,) else None
            for mode, size in enumerate(shape)
        ]
    axes = Axes.checked(shape, [name or None for name in names] or None, labels)
    contents.axes = replace(contents.axes, names=axes.names, labels=axes.labels)
    labelling = {f"labels_{mode}" for mode, along in enumerate(labels) if along is not None}
    contents.others = [key for key in headers if key not in {*own, *labelling, "mode_names"}]
    contents.style = Member(name, Original.of(path, contents.others), own)
    return contents


def _own_coordinates(plain: dict[str, tuple[int, ...]]) -> frozenset[str]:
    """The names that the kind of archive which `_coordinates` finds has for its entries."""
    if {"indices", "values"} <= set(plain):
        return frozenset({"indices", "values", "shape", "weights"})
    if "coords" in plain:
        return frozenset({"coords", "data", "shape", "fill_value", "format", "_is_array"})
    scipy = {"indices", "indptr", "row", "col", "offsets", "_is_array"}
    return frozenset({"format", "data", "shape", *scipy})


def _coordinates(
    path: Path,
    arrays: Mapping[str, np.ndarray],
    plain: dict[str, tuple[int, ...]],
    options: Options,
) -> Contents | None:
    """The entries of an archive written by us, by pydata sparse or by SciPy."""
    if {"indices", "values"} <= set(plain) and len(plain["indices"]) == 2:
        indices, values = arrays["indices"], arrays["values"]
    elif {"coords", "data", "shape"} <= set(plain):
        indices, values = arrays["coords"].T, arrays["data"]
    elif {"format", "data", "shape"} <= set(plain):
        import scipy.sparse

        entries = scipy.sparse.load_npz(path).tocoo()
        indices, values = np.column_stack([entries.row, entries.col]), entries.data
    else:
        return None
    if {indices.dtype.kind, values.dtype.kind} - set("biuf") or values.shape != indices.shape[:1]:
        raise FileError(path, "needs a row of integer indices for each real value")
    shape = tuple(map(int, arrays["shape"])) if "shape" in plain else None
    contents = from_coordinates(path, indices, values, options, 0, shape)
    contents.notes.insert(0, "coordinates in a NumPy archive")
    if plain.get("weights") == values.shape:
        contents.weights = arrays["weights"]
    return contents


def write_npy(contents: Contents, path: Path) -> None:
    array = contents.dense().values
    with atomic_write(path) as file:
        np.save(file, array, allow_pickle=False)


def write_npz(contents: Contents, path: Path) -> None:
    axes = contents.axes
    name = contents.style.name if isinstance(contents.style, Member) else "values"
    arrays: dict[str, np.ndarray] = {name: contents.values}
    arrays.update({f"{name}_{key}": values for key, values in contents.extras.items()})
    if contents.indices is not None:
        arrays.update(indices=contents.indices, shape=np.array(axes.shape))
        if contents.weights is not None:
            arrays["weights"] = contents.weights
    if any(axes.names):
        arrays["mode_names"] = np.array([name or "" for name in axes.names])
    arrays.update({f"labels_{n}": a for n, a in enumerate(axes.labels) if a is not None})
    # np.savez would take an array named "file" for its own argument.
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        source = contents.style
        if isinstance(source, Member) and source.original.usable_for(path):
            _copy_members(source, archive, arrays)
        for key, array in arrays.items():
            _add(archive, key, array)


def _add(archive: zipfile.ZipFile, name: str, array: np.ndarray) -> None:
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        npy.write_array(member, array, allow_pickle=False)


def _copy_members(source: Member, archive: zipfile.ZipFile, arrays: dict[str, np.ndarray]) -> None:
    """Copy the original's members in order, as bytes. Those among `arrays` are taken from it."""
    with zipfile.ZipFile(source.original.path) as original:
        for item in original.infolist():
            name, archive.compression = item.filename.removesuffix(".npy"), item.compress_type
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
