"""Writing MATLAB files, as version 5: the input with its tensor replaced, or else a new file."""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..atomic import atomic_write
from ..contents import Contents
from ..forms import is_huge
from . import matlab_elements as elements
from .matlab import Variable, list_variables, root_of
from .matlab_hdf5 import is_hdf5, load_hdf5
from .matlab_tensors import Place
from .original import warn_left_out


def write_matlab(contents: Contents, path: Path) -> None:
    """As the variable that it came from, or else as an array X; an sptensor if that is huge."""
    variable = contents.style if isinstance(contents.style, Variable) else Variable("X", "array")
    huge = contents.indices is not None and is_huge(contents.axes.shape, len(contents.indices))
    # An sptensor keeps a fill that is 0, but a field or a cell is left the type that it had.
    if variable.places == ((),) and variable.kind == "sparse" or huge and variable.kind == "array":
        variable = replace(variable, kind="sptensor")
    contents = contents.listed() if variable.kind in ("sparse", "sptensor") else contents.dense()
    name = re.sub(r"\W+", "_", variable.name).rstrip("_") or "X"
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


def _slices(variable: Variable, contents: Contents, values: np.ndarray) -> list[Any]:
    """The value for each of the variable's places."""
    import scipy.io
    import scipy.sparse

    shape, indices, count = contents.axes.shape, contents.indices, len(variable.places)
    values = values.astype(np.float32 if values.dtype == np.float32 else np.float64)
    own = shape[: len(shape) - sum(n > 1 for n in variable.cells)]
    if variable.kind == "array":
        return list(np.moveaxis(values.reshape(*own, count), -1, 0))
    if variable.kind == "sparse":
        assert indices is not None
        # Side by side, the slices are one matrix.
        number = np.ravel_multi_index(tuple(indices.T[2:]), shape[2:]) if count > 1 else 0
        where = indices[:, 0], number * own[1] + indices[:, 1]
        wide = scipy.sparse.csc_matrix((values.astype(float), where), (own[0], count * own[1]))
        wide.eliminate_zeros()
        return [wide[:, n * own[1] : (n + 1) * own[1]] for n in range(count)]
    fields = {"data": values}
    if indices is not None:
        fields = {"subs": indices + 1.0, "vals": values[:, None]}
    fields["size"] = np.array([shape], np.float64)
    record = np.empty((1, 1), [(key, object) for key in fields])
    record[0, 0] = tuple(fields.values())
    return [scipy.io.matlab.MatlabObject(record, variable.kind)]


def _whole(variable: Variable, slices: list[Any]) -> Any:
    """The slices as a variable of their own."""
    if not variable.cells:
        return slices[0]
    cells = np.empty(math.prod(variable.cells), object)
    for n, part in enumerate(slices):
        cells[n] = part
    return cells.reshape(variable.cells)


def _add(file: BinaryIO, variables: dict[str, Any]) -> None:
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
    """Copy a version 5 file, with `values` at their places in the variable `root`."""
    listed = elements.list_elements(source)
    with open(source, "rb") as original:
        file.write(original.read(elements.HEADER_SIZE))
        for element in listed:
            if element.name == root:
                file.write(elements.compress(elements.replace(element.read(original), values)))
            elif element.name and element.name not in added:
                file.write(element.read(original))
        _add(file, added)
        for store in (element for element in listed if not element.name):  # which must be last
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
    """The same for a file of another version, whose variables are loaded and saved again."""
    lost: list[str] = []
    file.write(elements.new_header())
    for name, element in _converted(source, root, lost):
        if name == root:
            file.write(elements.compress(elements.replace(element, values)))
        elif name not in added:
            file.write(elements.compress(element))
    _add(file, added)
    warn_left_out(path, lost, "they cannot be carried over to a file of version 5")


def _converted(source: Path, root: str, lost: list[str]) -> Iterator[tuple[str, bytes]]:
    from scipy.io.matlab import MatWriteError

    for name, load in list_variables(source).items():
        try:
            value = load_hdf5(source, name, lost) if is_hdf5(source) else load()
            if name not in lost:
                yield name, elements.encode(name, value)
        except (MatWriteError, MemoryError, OverflowError, TypeError, ValueError):
            if name == root:
                raise
            lost.append(name)
