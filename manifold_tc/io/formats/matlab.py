"""Reading MATLAB files: arrays, sparse matrices and Tensor Toolbox objects, however nested."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ...data.messages import some_names
from ..contents import Contents, Options, choose_variable, from_coordinates
from ..limits import FileError, check_claim, check_dense
from .matlab_elements import HEADER_SIZE, Element, is_native, list_elements
from .matlab_hdf5 import is_hdf5, load_hdf5, variable_names
from .matlab_tensors import Place, Tensor, find_tensors
from .original import Original

_KINDS = {"array": "an array", "sparse": "a sparse matrix, whose zeros are gaps"}


@dataclass(frozen=True)
class Variable:
    """Where a tensor stood in its file, and as what."""

    name: str
    kind: str
    places: tuple[Place, ...] = ((),)
    cells: tuple[int, ...] = ()
    original: Original | None = None


def root_of(name: str) -> str:
    """The variable that a name such as ``s(2).x`` or ``c{3}`` lies in."""
    return re.split(r"[.({]", name)[0]


def read_matlab(path: Path, options: Options) -> Contents:
    hdf5 = is_hdf5(path)
    loaders = list_variables(path)
    names = list(loaders)
    wanted = root_of(options.variable or "")
    found = {
        tensor.name: tensor
        for name in ([wanted] if wanted in names else names)
        for tensor in find_tensors(name, loaders[name]())
    }
    tensor = found[_choose(path, found, names, options)]
    if tensor.kind in ("sparse", "sptensor"):
        indices, values = tensor.entries()
        if values.dtype.kind not in "biuf":
            raise FileError(path, "holds values that are not real numbers")
        contents = from_coordinates(path, indices, values, options, 1, tensor.shape)
    else:
        check_dense(path, tensor.shape)
        contents = Contents.of_array(path, tensor.dense(), [])
    kind = _KINDS.get(tensor.kind, f"a Tensor Toolbox {tensor.kind}")
    kind = "a cell array, stacked along the last mode" if tensor.cells else kind
    contents.notes.insert(0, f"MATLAB{' 7.3' * hdf5} variable {tensor.name}, {kind}")
    root = root_of(tensor.name)
    contents.others = [name for name in names if name != root]
    contents.others += [f"the rest of {root}"] * (root != tensor.name)
    original = Original.of(path, contents.others)
    places = tuple(tensor.slices)
    contents.style = Variable(tensor.name, tensor.kind, places, tensor.cells, original)
    return contents


def _choose(path: Path, found: dict[str, Tensor], names: list[str], options: Options) -> str:
    """The tensor asked for, or the only one of the highest order outside cells, or within them."""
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


def list_variables(path: Path) -> dict[str, Callable[[], Any]]:
    """For each variable, a way to load it as ``scipy.io.loadmat`` would, if it fits in memory."""
    import scipy.io

    if is_hdf5(path):
        return {name: partial(load_hdf5, path, name, []) for name in variable_names(path)}
    if is_native(path):
        return {e.name: partial(_load_element, path, e) for e in list_elements(path) if e.name}
    with open(path, "rb") as file:
        listed = [row for row in scipy.io.whosmat(file) if not row[0].startswith("__")]
    return {row[0]: partial(_load_listed, path, *row) for row in listed}


def _load_element(path: Path, element: Element) -> Any:
    import scipy.io

    if element.opaque:
        return None
    check_claim(path, element.length + 2.0 * element.unpacked, f"the variable {element.name}")
    with open(path, "rb") as file:
        alone = io.BytesIO(file.read(HEADER_SIZE) + element.read(file))
    return scipy.io.loadmat(alone)[element.name]


def _load_listed(path: Path, name: str, shape: tuple[int, ...], kind: str) -> Any:
    import scipy.io

    size = 16.0 * (shape[-1] if kind == "sparse" else math.prod(shape))
    check_claim(path, size, f"the variable {name}")
    with open(path, "rb") as file:
        return scipy.io.loadmat(file, variable_names=[name])[name]
