"""Writing MATLAB files: the input with its tensor replaced, or else a new file.

The output has version 5, the newest that SciPy writes. An input of that version is copied byte
for byte around the tensor. Any other is loaded and saved again, one variable at a time.
"""

from __future__ import annotations

import math
import re
import struct
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...data.messages import DataWarning, warn
from ...io_base.atomic import atomic_write
from ...io_base.contents import Contents
from ...io_base.forms import is_huge
from ..storage import in_stored_type, warn_of_rounding, warn_of_type
from . import matlab_elements as elements
from .matlab import DEFAULT_NAME, Loader, Variable, list_variables, root_of
from .matlab_hdf5 import is_hdf5, load_hdf5
from .matlab_tensors import Place
from .original import warn_left_out


def write_matlab(contents: Contents, path: Path) -> None:
    """Write the tensor as the variable that it came from, or else as a new one."""
    variable = _output_variable(contents, path)
    contents = contents.listed() if variable.kind in ("sparse", "sptensor") else contents.dense()
    contents = _in_matlab_class(in_stored_type(contents, path, "mat"), variable, path)
    name = re.sub(r"\W+", "_", variable.name).rstrip("_") or DEFAULT_NAME
    added = {
        f"{name}_{key}": _whole(variable, _slices(variable, contents, values))
        for key, values in contents.extras.items()
    }
    slices = _slices(variable, contents, contents.values)
    with atomic_write(path) as file:
        if variable.original and variable.original.usable_for(path):
            source, root = variable.original.path, root_of(variable.name)
            copy = _copy if elements.is_native(source) else _convert
            copy(source, file, root, dict(zip(variable.places, slices, strict=True)), added, path)
        else:
            file.write(elements.new_header())
            _add(file, {name: _whole(variable, slices), **added})


def _output_variable(contents: Contents, path: Path) -> Variable:
    """As what to write the tensor: as it was read, or as an sptensor where that is needed."""
    variable = Variable(DEFAULT_NAME, "array")
    if isinstance(contents.style, Variable):
        variable = contents.style
    # A sparse matrix would lose a fill of 0. But a field or a cell must keep its class.
    if variable.kind == "sparse" and variable.places == ((),):
        fact = f"In {path}, the sparse matrix {variable.name} becomes of the class sptensor."
        warn(DataWarning(fact, "That keeps a fill of 0.", code="type-changed"))
        return replace(variable, kind="sptensor")
    huge = contents.indices is not None and is_huge(contents.axes.shape, len(contents.indices))
    return replace(variable, kind="sptensor") if huge and variable.kind == "array" else variable


def _in_matlab_class(contents: Contents, variable: Variable, path: Path) -> Contents:
    """`contents` in a type that MATLAB has for such a variable, with a warning if that differs."""
    given = contents.values.dtype
    dtype = given
    if variable.kind == "sparse" and given.kind != "b":
        dtype = np.dtype(np.float64)
    elif given.kind == "f" and given.itemsize not in (4, 8):
        dtype = np.dtype(np.float32 if given.itemsize < 4 else np.float64)
    if dtype != given:
        warn_of_type(path, given.name, dtype.name, "which MATLAB lacks")
        warn_of_rounding(contents.axes.storage, path)
    if variable.mixed_types:
        reason = f"since the cells of {variable.name} are stacked"
        warn_of_type(path, " and ".join(variable.mixed_types), dtype.name, reason)
    return replace(contents, values=contents.values.astype(dtype, copy=False))


def _slices(variable: Variable, contents: Contents, values: np.ndarray) -> list[Any]:
    """The MATLAB value for each of the variable's places. `values` is like `contents.values`."""
    shape, indices, count = contents.axes.shape, contents.indices, len(variable.places)
    if variable.kind == "array":
        stacked_modes = sum(n > 1 for n in variable.cells)
        slice_shape = shape[: len(shape) - stacked_modes]
        return list(np.moveaxis(values.reshape(*slice_shape, count), -1, 0))
    if variable.kind == "sparse":
        assert indices is not None
        return _sparse_slices(indices, values, shape)
    fields = {"data": values}
    if indices is not None:
        fields = {"subs": indices + 1.0, "vals": values[:, None]}
    fields["size"] = np.array([shape], np.float64)
    return [_object(variable.kind, fields)]


def _sparse_slices(indices: np.ndarray, values: np.ndarray, shape: tuple[int, ...]) -> list[Any]:
    """A sparse matrix for each position along the modes after the first two, in C order."""
    import scipy.sparse

    rows, columns, count = shape[0], shape[1], math.prod(shape[2:])
    # Side by side, the slices are one matrix.
    number = np.ravel_multi_index(tuple(indices.T[2:]), shape[2:]) if count > 1 else 0
    where = indices[:, 0], number * columns + indices[:, 1]
    wide = scipy.sparse.csc_matrix((values, where), (rows, count * columns))
    wide.eliminate_zeros()
    return [wide[:, n * columns : (n + 1) * columns] for n in range(count)]


def _object(class_name: str, fields: dict[str, np.ndarray]) -> Any:
    """An object of a MATLAB class, as SciPy saves it."""
    import scipy.io

    record = np.empty((1, 1), [(key, object) for key in fields])
    record[0, 0] = tuple(fields.values())
    return scipy.io.matlab.MatlabObject(record, class_name)


def _whole(variable: Variable, slices: list[Any]) -> Any:
    """The slices as a variable of their own: the only one, or a cell array of them."""
    if not variable.cells:
        return slices[0]
    cells = np.empty(math.prod(variable.cells), object)
    for n, part in enumerate(slices):
        cells[n] = part
    return cells.reshape(variable.cells)


def _add(file: BinaryIO, variables: dict[str, Any]) -> None:
    """Append variables to a file, compressed."""
    for name, value in variables.items():
        file.write(elements.compress(elements.encode(name, value)))


def _copy(
    source: Path,
    file: BinaryIO,
    root: str,
    values: dict[Place, Any],
    added: dict[str, Any],
    path: Path,
) -> None:
    """Copy a version 5 file, with `values` at their places in the variable `root`.

    The variables `added` follow the others. `path` is the name of `file`, for the warning.
    """
    listed = elements.list_elements(source)
    with open(source, "rb") as original:
        file.write(original.read(elements.HEADER_SIZE))
        for element in listed:
            if element.name == root:
                file.write(elements.compress(elements.replace(element.read(original), values)))
            elif element.name and element.name not in added:
                file.write(element.read(original))
        _add(file, added)
        # The nameless store of MATLAB's own objects must come last, and the header points to it.
        for store in (element for element in listed if not element.name):
            start = file.tell()
            file.write(store.read(original))
            file.seek(elements.STORE_OFFSET)
            file.write(struct.pack("Q", start))
            file.seek(start + store.length)
    replaced = [f"the input's {element.name}" for element in listed if element.name in added]
    warn_left_out(path, replaced, "a result takes its name")


def _convert(
    source: Path,
    file: BinaryIO,
    root: str,
    values: dict[Place, Any],
    added: dict[str, Any],
    path: Path,
) -> None:
    """Like `_copy`, for a file of another version, whose variables are loaded and saved again."""
    lost: list[str] = []
    file.write(elements.new_header())
    for name, element in _converted(source, root, lost):
        if name == root:
            file.write(elements.compress(elements.replace(element, values)))
        elif name in added:
            warn_left_out(path, [f"the input's {name}"], "a result takes its name")
        else:
            file.write(elements.compress(element))
    _add(file, added)
    if is_hdf5(source):
        fact = f"{path} has version 5 of the MAT-file format, and the input has version 7.3."
        warn(DataWarning(fact, code="version-changed"))
    warn_left_out(path, lost, "they cannot be carried over to a file of version 5")


def _converted(source: Path, root: str, lost: list[str]) -> Iterator[tuple[str, bytes]]:
    """The name and the version 5 element of each variable. What has none is added to `lost`."""
    from scipy.io.matlab import MatWriteError

    for name, load in list_variables(source).items():
        try:
            value = load_hdf5(source, name, lost) if is_hdf5(source) else _in_own_classes(load)
            if name not in lost:
                yield name, elements.encode(name, value)
        except (MatWriteError, MemoryError, OverflowError, TypeError, ValueError):
            if name == root:
                raise
            lost.append(name)


def _in_own_classes(load: Loader) -> Any:
    """A variable in its MATLAB classes, unless SciPy would drop imaginary parts to give them."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", np.exceptions.ComplexWarning)
        try:
            return load(mat_dtype=True)
        except np.exceptions.ComplexWarning:
            return load()
