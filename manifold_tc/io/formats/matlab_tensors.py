"""Finding the tensors within MATLAB variables, under the names that MATLAB gives them.

A tensor is an array, a sparse matrix, or a `tensor` or `sptensor` of the Tensor Toolbox, at any
depth of structs and cells. Cells that hold equal matrices are also a tensor together: a *stack*,
whose *slices* they are.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np

#: The way to a value within its variable: a child's number at each level. Cells count with the
#: first index fastest, and in an array of structs the fields count faster still.
Place = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Tensor:
    """A tensor in a variable: one value, or a stack of equal slices along further modes."""

    name: str
    kind: str  # of each slice: "array", "sparse", "tensor" or "sptensor"
    shape: tuple[int, ...]
    slices: dict[Place, Any]  # in C order of the further modes
    cells: tuple[int, ...] = ()  # the shape of the cell array or array of structs, if a stack
    inner: bool = False  # within a cell or an array of structs, so chosen only as a last resort

    @property
    def order(self) -> int:
        """The number of modes. MATLAB gives vectors and scalars two, so size 1 does not count."""
        return len(self.shape) if self.kind == "sptensor" else sum(n > 1 for n in self.shape)

    @property
    def types(self) -> list[np.dtype]:
        """The type of the values of each slice."""
        field = {"tensor": "data", "sptensor": "vals"}.get(self.kind)
        return [(part if field is None else part[field]).dtype for part in self.slices.values()]

    def dense(self) -> np.ndarray:
        """The array of a dense kind."""
        parts = list(self.slices.values())
        if self.kind == "tensor":
            return parts[0]["data"].reshape(self.shape, order="F")
        return np.stack(parts, axis=-1).reshape(self.shape) if self.cells else parts[0]

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices, from 1, and the values of a sparse kind."""
        parts = list(self.slices.values())
        if self.kind == "sptensor":
            values = parts[0]["vals"].ravel()
            indices = np.array(parts[0]["subs"], np.float64)
            return indices.reshape(len(values), len(self.shape)), values
        rows, numbers = [], []
        for position, matrix in zip(np.ndindex(self.shape[2:]), parts, strict=True):
            if matrix.format == "csc":
                matrix.check_format()  # SciPy's compiled code trusts the pointers
                if (np.diff(matrix.indptr) < 0).any():
                    raise ValueError("the columns of a sparse matrix overlap")
            listed = matrix.tocoo()
            further = np.tile(np.array(position, np.int64), (len(listed.data), 1))
            rows.append(np.column_stack([listed.row, listed.col, further]) + 1)
            numbers.append(listed.data)
        return np.vstack(rows), np.concatenate(numbers)


def find_tensors(name: str, value: Any, place: Place = (), inner: bool = False) -> Iterator[Tensor]:
    """The tensors in a `value` as ``scipy.io.loadmat`` gives it.

    `name` and `place` say where the value is, and `inner` whether that is within a cell or an
    array of structs.
    """
    kind = _matrix_kind(value)
    if kind is not None:
        yield Tensor(name, kind, value.shape, {place: value}, inner=inner)
        return
    if not isinstance(value, np.ndarray) or not value.size or _is_code(value):
        return
    keys = value.dtype.names or ()
    if value.dtype == object:  # a cell array
        places = [(*place, n) for n in range(value.size)]
        yield from _in_cells(name, value, places, name + "{#}", inner)
    elif value.size > 1:  # an array of structs, each of whose fields is like a cell array
        for field, key in enumerate(keys):
            places = [(*place, n * len(keys) + field) for n in range(value.size)]
            yield from _in_cells(f"{name}.{key}", value[key], places, f"{name}(#).{key}", True)
    elif keys:  # one struct or object
        fields = {key: value.flat[0][key] for key in keys}
        kind = _toolbox_kind(fields)
        if kind is not None:
            shape = tuple(int(n) for n in np.ravel(fields["size"]))
            yield Tensor(name, kind, shape, {place: fields}, inner=inner)
            return
        for field, key in enumerate(keys):
            yield from find_tensors(f"{name}.{key}", fields[key], (*place, field), inner)


def _in_cells(
    name: str, cells: np.ndarray, places: list[Place], pattern: str, inner: bool
) -> Iterator[Tensor]:
    """The stack of all cells, if they are alike, and then what each one holds.

    `places` has one for each cell. `pattern` is the name of a cell, with # for its number.
    """
    values = list(np.asarray(cells).ravel("F"))
    kind = _matrix_kind(values[0])
    if kind and all(_matrix_kind(v) == kind and v.shape == values[0].shape for v in values):
        numbers = np.arange(len(values)).reshape(cells.shape, order="F").ravel()
        shape = values[0].shape + tuple(n for n in cells.shape if n > 1)
        slices = {places[n]: values[n] for n in numbers}
        yield Tensor(name, kind, shape, slices, cells.shape, inner or kind == "sparse")
    for n, (value, place) in enumerate(zip(values, places, strict=True), 1):
        yield from find_tensors(pattern.replace("#", str(n)), value, place, True)


def _is_code(value: np.ndarray) -> bool:
    """Whether a value is a function handle or an object that only MATLAB can read."""
    return type(value).__name__ in ("MatlabFunction", "MatlabOpaque")


def _numeric(value: object) -> TypeGuard[np.ndarray]:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biufc"


def _matrix_kind(value: object) -> str | None:
    """The `Tensor.kind` of a numeric array or a sparse matrix, and None for anything else."""
    import scipy.sparse

    if _numeric(value):
        return "array"
    return "sparse" if scipy.sparse.issparse(value) else None


def _toolbox_kind(fields: dict[str, Any]) -> str | None:
    """Which Tensor Toolbox object has these fields: "tensor", "sptensor" or None."""
    size = fields.get("size")
    if not _numeric(size) or not size.size or size.dtype.kind == "c" or not np.isfinite(size).all():
        return None
    if _numeric(fields.get("subs")) and _numeric(fields.get("vals")):
        return "sptensor"
    whole = _numeric(fields.get("data")) and fields["data"].size == math.prod(map(int, size.flat))
    return "tensor" if whole else None
