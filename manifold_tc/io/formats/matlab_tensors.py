"""Finding the tensors within MATLAB variables, under the names that MATLAB gives them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np

Place = tuple[int, ...]  # as `matlab_elements.replace` takes it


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
        return len(self.shape) if self.kind == "sptensor" else sum(n > 1 for n in self.shape)

    def dense(self) -> np.ndarray:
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
    """The tensors in a value as ``scipy.io.loadmat`` gives it."""
    if kind := _matrix_kind(value):
        yield Tensor(name, kind, value.shape, {place: value}, inner=inner)
    elif not isinstance(value, np.ndarray) or not value.size or _is_code(value):
        return
    elif value.dtype == object:
        places = [(*place, n) for n in range(value.size)]
        yield from _in_cells(name, value, places, name + "{#}", inner)
    elif (keys := value.dtype.names) and value.size > 1:
        for field, key in enumerate(keys):
            places = [(*place, n * len(keys) + field) for n in range(value.size)]
            yield from _in_cells(f"{name}.{key}", value[key], places, f"{name}(#).{key}", True)
    elif keys:
        fields = {key: value.flat[0][key] for key in keys}
        if toolbox := _toolbox_kind(fields):
            shape = tuple(int(n) for n in np.ravel(fields["size"]))
            yield Tensor(name, toolbox, shape, {place: fields}, inner=inner)
            return
        for field, key in enumerate(keys):
            yield from find_tensors(f"{name}.{key}", fields[key], (*place, field), inner)


def _in_cells(
    name: str, cells: np.ndarray, places: list[Place], pattern: str, inner: bool
) -> Iterator[Tensor]:
    """The stack of all cells, if they are alike, and then what each one holds."""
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
    return type(value).__name__ in ("MatlabFunction", "MatlabOpaque")


def _numeric(value: object) -> TypeGuard[np.ndarray]:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biufc"


def _matrix_kind(value: object) -> str | None:
    import scipy.sparse

    return "array" if _numeric(value) else "sparse" if scipy.sparse.issparse(value) else None


def _toolbox_kind(fields: dict[str, Any]) -> str | None:
    size = fields.get("size")
    if not _numeric(size) or not size.size or size.dtype.kind == "c" or not np.isfinite(size).all():
        return None
    if _numeric(fields.get("subs")) and _numeric(fields.get("vals")):
        return "sptensor"
    whole = _numeric(fields.get("data")) and fields["data"].size == math.prod(map(int, size.flat))
    return "tensor" if whole else None
