"""Reading MATLAB files: arrays, sparse matrices and Tensor Toolbox objects, however nested.

Each variable is loaded alone, after its size is checked, and searched for tensors by the module
`matlab_tensors`. SciPy loads versions 4 and 5 of the format, and `matlab_hdf5` version 7.3.
"""

from __future__ import annotations

import io
import math
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...data.messages import some_names
from ...io_base.contents import Contents, Options, check_real, choose_variable, from_coordinates
from ...io_base.limits import FileError, check_claim, check_dense
from ..storage import record_storage
from .matlab_elements import HEADER_SIZE, Element, is_native, list_elements
from .matlab_hdf5 import is_hdf5, load_hdf5, variable_names
from .matlab_tensors import Place, Tensor, find_tensors
from .original import Original

#: The variable that holds the tensor in a new file.
DEFAULT_NAME = "X"
_DESCRIPTIONS = {"array": "an array", "sparse": "a sparse matrix, whose zeros are gaps"}
#: Bytes for each cell of a variable that is loaded: a complex double, or a double and its copy.
_CELL_BYTES = 16.0

#: Loads a variable. `mat_dtype=True` asks for MATLAB's classes in place of the stored types.
Loader = Callable[..., Any]


@dataclass(frozen=True)
class Variable:
    """Where a tensor stood in its file, and as what. The first four fields are its `Tensor`'s."""

    name: str
    kind: str
    places: tuple[Place, ...] = ((),)
    cells: tuple[int, ...] = ()
    original: Original | None = None
    mixed_types: tuple[str, ...] = ()  # those of the slices, if they differ


def root_of(name: str) -> str:
    """The variable that a name such as ``s(2).x`` or ``c{3}`` lies in."""
    return re.split(r"[.({]", name)[0]


def read_matlab(path: Path, options: Options) -> Contents:
    """The tensor that `options.variable` names, or else the file's only one of highest order."""
    loaders = list_variables(path)
    names = list(loaders)
    wanted = root_of(options.variable or "")
    found = {
        tensor.name: tensor
        for name in ([wanted] if wanted in names else names)
        for tensor in find_tensors(name, loaders[name]())
    }
    tensor = found[_choose(path, found, names, options)]
    root = root_of(tensor.name)
    for dtype in tensor.types:
        check_real(path, dtype)
    is_sparse = tensor.kind in ("sparse", "sptensor")
    if not is_sparse:
        check_dense(path, tensor.shape)
    if any(dtype.kind in "iu" for dtype in tensor.types) and not is_hdf5(path):
        tensor = _in_own_class(tensor, loaders[root])

    if is_sparse:
        indices, values = tensor.entries()
        contents = from_coordinates(path, indices, values, options, 1, tensor.shape)
    else:
        contents = Contents.of_array(path, tensor.dense(), [])
    version = "MATLAB 7.3" if is_hdf5(path) else "MATLAB"
    contents.notes.insert(0, f"{version} variable {tensor.name}, {_description(tensor)}")
    contents.others = [name for name in names if name != root]
    if root != tensor.name:
        contents.others.append(f"the rest of {root}")
    types = sorted({dtype.name for dtype in tensor.types})
    contents.style = Variable(
        tensor.name,
        tensor.kind,
        places=tuple(tensor.slices),
        cells=tensor.cells,
        original=Original.of(path, contents.others),
        mixed_types=tuple(types) if len(types) > 1 else (),
    )
    record_storage(contents, "mat", _arrangement(tensor))
    return contents


def _in_own_class(tensor: Tensor, load: Loader) -> Tensor:
    """`tensor` loaded again, in its MATLAB class.

    MATLAB stores whole doubles and logicals as small integers, and SciPy gives those at first.
    """
    with warnings.catch_warnings():
        # Asked for classes, SciPy drops imaginary parts. They can only be in other fields.
        warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
        value = load(mat_dtype=True)
    return next(own for own in find_tensors(root_of(tensor.name), value) if own.name == tensor.name)


def _description(tensor: Tensor) -> str:
    if tensor.cells:
        return "a cell array, stacked along the last mode"
    return _DESCRIPTIONS.get(tensor.kind, f"a Tensor Toolbox {tensor.kind}")


def _arrangement(tensor: Tensor) -> list[str]:
    """What a new file, which holds a plain array under `DEFAULT_NAME`, lacks of `tensor`."""
    lacking = [] if tensor.name == DEFAULT_NAME else [f"the name {tensor.name}"]
    if tensor.cells:
        lacking.append("the class cell")
    if tensor.kind != "array":
        lacking.append(f"the class {tensor.kind}")
    return lacking


def _choose(path: Path, found: dict[str, Tensor], names: list[str], options: Options) -> str:
    """The name of the tensor to read, among those `found` in the variables `names`.

    Unless one is asked for, it is the only one of the highest order outside cells and arrays of
    structs. One within those is taken only if there is no other.
    """
    if options.variable in found:
        return options.variable
    outer = {name: tensor.order for name, tensor in found.items() if not tensor.inner}
    # The largest come first, since a message lists only some.
    by_size = sorted(found.values(), key=lambda tensor: -math.prod(tensor.shape))
    inner = {tensor.name: tensor.order for tensor in by_size if tensor.inner and tensor.order > 1}
    if options.variable is not None:
        return choose_variable(path, outer | inner, options)
    if max(outer.values(), default=0) > 1 or (outer and not inner):
        return choose_variable(path, outer, options)
    if len(inner) == 1:
        return next(iter(inner))
    if inner:
        raise FileError(
            path,
            "holds no array or cell array of equal slices by itself, but several within cells and "
            f"structs ({some_names(list(inner))}); pass variable= to choose one",
        )
    raise FileError(
        path,
        f"holds no array, tensor, sptensor or cell array of equal slices among its variables "
        f"({some_names(names) or 'none'}); in MATLAB, save double(X) or struct(X)",
    )


def list_variables(path: Path) -> dict[str, Loader]:
    """For each variable, a way to load it as ``scipy.io.loadmat`` would, if it fits in memory."""
    import scipy.io

    if is_hdf5(path):
        return {name: partial(load_hdf5, path, name, []) for name in variable_names(path)}
    if is_native(path):
        return {e.name: partial(_load_element, path, e) for e in list_elements(path) if e.name}
    with open(path, "rb") as file:
        listed = [row for row in scipy.io.whosmat(file) if not row[0].startswith("__")]
    return {row[0]: partial(_load_listed, path, *row) for row in listed}


def _load_element(path: Path, element: Element, mat_dtype: bool = False) -> Any:
    """A variable of a native version 5 file, as SciPy loads it from a file of that one alone."""
    import scipy.io

    if element.opaque:
        return None
    growth = 8.0 if mat_dtype else 1.0  # a byte may become a double
    size = element.length + (1 + growth) * element.unpacked
    check_claim(path, size, f"the variable {element.name}")
    with open(path, "rb") as file:
        alone = io.BytesIO(file.read(HEADER_SIZE) + element.read(file))
    return scipy.io.loadmat(alone, mat_dtype=mat_dtype)[element.name]


def _load_listed(
    path: Path, name: str, shape: tuple[int, ...], kind: str, mat_dtype: bool = False
) -> Any:
    """A variable of version 4, or of the other byte order, from what ``whosmat`` says of it."""
    import scipy.io

    cells = shape[-1] if kind == "sparse" else math.prod(shape)  # a pointer for each column
    check_claim(path, _CELL_BYTES * cells, f"the variable {name}")
    with open(path, "rb") as file:
        return scipy.io.loadmat(file, variable_names=[name], mat_dtype=mat_dtype)[name]
