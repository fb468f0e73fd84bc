"""How a filled tensor goes back into a plain or sparse array."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._optional import require
from ..data.axes import Axes
from ..data.indices import check_shape, find_rows
from ..data.memory import require_dense
from ..data.observations import Observations, canonical, with_gaps
from ..data.values import DuplicateError


@dataclass(frozen=True)
class Filler:
    """The known entries, with a model's values in the gaps. Outside `Axes.where`, they are NaN."""

    observations: Observations
    to_dense: Callable[[], np.ndarray]
    predict: Callable[[np.ndarray], np.ndarray]

    def everywhere(self) -> np.ndarray:
        """The whole filled tensor."""
        filled = self.to_dense()
        if (where := self.observations.axes.where) is not None:
            np.copyto(filled, np.nan, where=~where)
        filled[tuple(self.observations.indices.T)] = self.observations.values
        return filled

    def at(self, indices: np.ndarray) -> np.ndarray:
        """The filled tensor's values at valid `indices`."""
        known = canonical(self.observations)
        rows = find_rows(known.indices, indices, known.shape)
        values = known.values[rows]
        if (rows < 0).any():
            values[rows < 0] = predict_wanted(self.predict, known.axes, indices[rows < 0])
        return values


def predict_wanted(
    predict: Callable[[np.ndarray], np.ndarray], axes: Axes, indices: np.ndarray
) -> np.ndarray:
    """A model's values at `indices`, with NaN outside `axes.where`."""
    if axes.where is None:
        return predict(indices)
    values, wanted = np.full(len(indices), np.nan), axes.wanted(indices)
    if wanted.any():
        values[wanted] = predict(indices[wanted])
    return values


class Form:
    """What a type has beside its entries. Subclasses are dataclasses of plain, savable data."""

    def restore(self, filler: Filler) -> object:
        """The filled tensor, as the type that the data came in."""
        raise NotImplementedError

    def left_out(self) -> list[str]:
        """The names of the parts that a file of the tensor alone would lack, for a warning."""
        return []


def float_type(dtype: DTypeLike) -> str:
    """The type of a filled result: floats keep theirs, and integers could not hold it."""
    return np.dtype(dtype).name if np.dtype(dtype).kind == "f" else "float64"


def is_huge(shape: tuple[int, ...], listed: int) -> bool:
    """Whether a row for every entry would swamp a table that lists so many."""
    return math.prod(shape) > max(2_000_000, 10 * listed)


def unlisted(indices: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Every index of the grid that is not among `indices`, in order."""
    require_dense(shape, 2 * len(shape) + 3, "Listing every entry", "Fill the listed gaps only.")
    absent = np.ones(shape, bool)
    absent[tuple(indices.T)] = False
    return np.argwhere(absent)


@dataclass(frozen=True)
class ArrayForm(Form):
    dtype: str = "float64"
    kind: str = "plain"  # or "masked", or "pyttb"

    def restore(self, filler: Filler) -> object:
        filled = filler.everywhere().astype(self.dtype, copy=False)
        if self.kind == "pyttb":
            return require("pyttb", "interop").tensor(filled)
        return np.ma.masked_array(filled, np.isnan(filled)) if self.kind == "masked" else filled


@dataclass(frozen=True)
class SparseForm(Form):
    """A sparse array, whose stored entries (zeros included) are the observed ones."""

    library: str
    format: str = ""
    dtype: str = "float64"

    def restore(self, filler: Filler) -> object:
        shape = filler.observations.shape
        require_dense(shape, 2 * len(shape) + 3, "fill", "Use predict(indices) instead.")
        values = filler.everywhere().astype(self.dtype, copy=False).ravel()
        indices = np.indices(shape).reshape(len(shape), -1)
        if filler.observations.axes.where is not None:
            indices, values = indices[:, ~np.isnan(values)], values[~np.isnan(values)]
        if self.library == "pyttb":
            return require("pyttb", "interop").sptensor(indices.T, values[:, None], shape)
        if self.library == "sparse":
            sparse = require("sparse", "interop")
            full = sparse.COO(indices, values, shape, has_duplicates=False, sorted=True)
            return full.asformat(self.format)
        import scipy.sparse

        build = scipy.sparse.coo_matrix if self.library == "spmatrix" else scipy.sparse.coo_array
        return build((values, tuple(indices)), shape=shape).asformat(self.format)


def from_sparse(data: Any, library: str) -> tuple[Observations, Form]:
    """The stored entries of a sparse array of "scipy", "sparse" or "pyttb"."""
    shape = check_shape(data.shape)
    if library == "pyttb":
        indices, values, kind = data.subs.reshape(-1, len(shape)), data.vals.ravel(), ""
    elif library == "sparse":
        entries = data.asformat("coo")
        indices, values, kind = entries.coords.T, entries.data, data.format
    else:
        import scipy.sparse

        entries = data.tocoo()
        indices = np.column_stack(getattr(entries, "coords", None) or (entries.row, entries.col))
        values, kind = entries.data, data.format
        library = "spmatrix" if isinstance(data, scipy.sparse.spmatrix) else "sparray"
    try:
        obs = with_gaps(np.array(indices), values, Axes(shape))
    except DuplicateError as error:
        raise DuplicateError(
            f"The sparse array stores index {error.entry} twice. To merge such duplicates, build "
            'Observations(indices, values, shape, duplicates="mean", "sum" or "last").'
        ) from None
    return obs, SparseForm(library, kind, float_type(values.dtype))
