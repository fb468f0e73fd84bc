"""How a filled tensor goes back into the container that the data came in.

A fit sees only `Observations`, in float64. A `Form` records the rest of the container, such as
its class and its type of number, and is saved with the model. Given a `Filler`, which supplies
the filled values, it builds the container again. This file has the forms of dense and sparse
arrays; those of labelled containers are beside their readers.

Everything but the gaps comes back equal, and a warning names what cannot. So the type of number
is kept, with one exception: integers and booleans whose gaps were filled become float64, since
fills are fractions. If that would round a given integer, the fills are rounded instead.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from .._optional import require
from ..data.axes import Axes
from ..data.indices import check_shape, find_rows
from ..data.masked import as_array
from ..data.memory import require_dense
from ..data.messages import DataWarning, warn
from ..data.observations import Observations, from_known, in_sorted_order, with_gaps
from ..data.values import DuplicateError, in_double, inexact_positions, values_and_gaps

#: The given values that float64 would round: their (n, K) indices, and the n values in their own
#: type. None if there are none.
ExactValues: TypeAlias = "tuple[np.ndarray, np.ndarray] | None"

# A grid is too large to list in full if it exceeds both this many cells...
_HUGE_CELLS = 2_000_000
# ...and this many cells for each entry that was listed.
_HUGE_CELLS_PER_ENTRY = 10


@dataclass(frozen=True)
class Filler:
    """The known entries, with a model's values in the gaps. Outside `Axes.where`, they are NaN.

    Attributes
    ----------
    observations : Observations
        The known entries.
    to_dense : callable
        Gives the model's values everywhere, as a new array.
    predict : callable
        Maps (m, K) indices to the model's m values there.
    """

    observations: Observations
    to_dense: Callable[[], np.ndarray]
    predict: Callable[[np.ndarray], np.ndarray]

    def everywhere(self) -> np.ndarray:
        """The whole filled tensor, as a new array of float64 or complex128."""
        filled = in_double(self.to_dense())
        where = self.observations._axes.where
        if where is not None:
            np.copyto(filled, np.nan, where=~where)
        filled[tuple(self.observations.indices.T)] = self.observations.values
        return filled

    def at(self, indices: np.ndarray) -> np.ndarray:
        """The filled tensor's m values at valid (m, K) `indices`, without the dense tensor."""
        known = in_sorted_order(self.observations)
        rows = find_rows(known.indices, indices, known.shape)
        gaps = rows < 0
        values = np.empty(len(rows), known.values.dtype)
        values[~gaps] = known.values[rows[~gaps]]
        if gaps.any():
            values[gaps] = predict_wanted(self.predict, known._axes, indices[gaps])
        return values


def predict_wanted(
    predict: Callable[[np.ndarray], np.ndarray], axes: Axes, indices: np.ndarray
) -> np.ndarray:
    """Predict at those of `indices` that the user wants filled.

    Parameters
    ----------
    predict : callable
        Maps (m, K) indices to a model's m values there.
    axes : Axes
        Its mask `where`, if any, says which cells are wanted.
    indices : ndarray of shape (m, K)

    Returns
    -------
    ndarray of shape (m,)
        NaN outside `axes.where`.
    """
    if axes.where is None:
        return predict(indices)
    values = np.full(len(indices), np.nan)
    wanted = axes.wanted(indices)
    if wanted.any():
        values[wanted] = predict(indices[wanted])
    return values


class Form:
    """What a container has beside its entries. Subclasses are dataclasses of savable data."""

    def restore(self, filler: Filler) -> object:
        """The filled tensor that `filler` supplies, in the container that the data came in."""
        raise NotImplementedError

    def filled_values(self, filler: Filler) -> np.ndarray:
        """The filled tensor as a plain array for a file, with NaN in any cell that stays empty.

        A form that knows the data's own type of number uses it; the default is float64.
        """
        return filler.everywhere()

    def given_values(self, obs: Observations) -> np.ndarray:
        """The values of `obs`, which were read with this form, in their own type if known."""
        return obs.values

    def row_positions(self) -> np.ndarray | None:
        """The positions of a table's rows along its modes of labels, or None for a full grid."""
        return None

    def left_out(self) -> list[str]:
        """The names of the parts that a file of the tensor alone would lack, for a warning."""
        return []


def float_type(dtype: DTypeLike) -> str:
    """The type of float that holds the fills of data of the type `dtype`.

    Parameters
    ----------
    dtype : dtype

    Returns
    -------
    str
        The name of `dtype` if it is a float or complex, and otherwise "float64".
    """
    return np.dtype(dtype).name if np.dtype(dtype).kind in "fc" else "float64"


def is_huge(shape: tuple[int, ...], listed: int) -> bool:
    """Whether a row for every cell would swamp a table that lists only some of them.

    Parameters
    ----------
    shape : tuple of int
        The size of the grid.
    listed : int
        The number of cells that the table has.

    Returns
    -------
    bool
    """
    return math.prod(shape) > max(_HUGE_CELLS, _HUGE_CELLS_PER_ENTRY * listed)


def unlisted(indices: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """List the cells of a grid that are not among `indices`, if they fit in memory.

    Parameters
    ----------
    indices : ndarray of shape (m, K)
    shape : tuple of int

    Returns
    -------
    ndarray of shape (n, K)
        Sorted indices.
    """
    _require_full_list(shape, "Listing every entry", "Fill the listed gaps only.")
    absent = np.ones(shape, bool)
    absent[tuple(indices.T)] = False
    return np.argwhere(absent)


def _require_full_list(shape: tuple[int, ...], what: str, remedy: str) -> None:
    """Refuse `what` unless each cell has room for two copies of its index and three numbers."""
    require_dense(shape, 2 * len(shape) + 3, what, remedy)


class _NumbersForm(Form):
    """A form whose values all have one NumPy type, named by `dtype`."""

    dtype: str
    exact: ExactValues

    def filled_values(self, filler: Filler) -> np.ndarray:
        values, empty = self._cast(filler)
        if values.dtype.kind in "fc" or not empty.any():
            return values
        if self.exact is not None:
            fact = f"The type {self.dtype} becomes float64 to mark the gaps, which rounds values."
            warn(DataWarning(fact, "fill() gives them unchanged.", code="values-rounded"))
        else:
            fact = f"The type {self.dtype} becomes float64 to mark the gaps."
            warn(DataWarning(fact, code="type-changed"))
        return np.where(empty, np.nan, values)

    def given_values(self, obs: Observations) -> np.ndarray:
        values = _nearest(obs.values, np.dtype(self.dtype))
        if self.exact is not None:
            indices, exact = self.exact
            rows = find_rows(in_sorted_order(obs).indices, indices, obs.shape)
            values = values.copy()
            values[rows if obs._sort_order is None else obs._sort_order[rows]] = exact
        return values

    def _cast(self, filler: Filler) -> tuple[np.ndarray, np.ndarray]:
        """The filled tensor in the type that the module's rule gives, and a mask of empty cells.

        Empty cells hold NaN, or 0 in a type that has none.
        """
        filled = filler.everywhere()
        dtype = np.dtype(self.dtype)
        empty = np.isnan(filled)
        has_fills = filled.size - np.count_nonzero(empty) > len(filler.observations)
        if has_fills and dtype.kind not in "fc":
            if self.exact is None:
                fact = f"The type {dtype} becomes float64, as the fills need not be whole numbers."
                remedy = "Round and convert the result if you need the old type."
                warn(DataWarning(fact, remedy, code="type-changed"))
                return filled, empty
            fact = f"The fills are rounded to {dtype}, as floats cannot hold the given values."
            warn(DataWarning(fact, code="fills-rounded"))
        if has_fills and dtype != np.float64 and dtype.kind != "c":
            _warn_of_clipping(filled, dtype)
        values = _nearest(filled, dtype)
        if self.exact is not None:
            indices, exact = self.exact
            values[tuple(indices.T)] = exact
        return values, empty


def _range(dtype: np.dtype) -> tuple[float, float]:
    """The least and the greatest number of a type, as the nearest float64."""
    if dtype.kind == "b":
        return 0.0, 1.0
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max) if dtype.itemsize < 8 else math.inf
        return -largest, largest
    return float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)


def _nearest(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The numbers of `dtype` that are nearest to float64 `values`. NaN becomes 0 if it must."""
    if dtype == np.float64:
        return values
    if dtype.kind == "c":
        return values.astype(dtype, copy=False)
    least, greatest = _range(dtype)
    if dtype.kind == "f":
        return np.clip(values, least, greatest).astype(dtype)
    if dtype.itemsize == 8:  # the greatest integer was rounded up, out of the type's range
        greatest = math.nextafter(greatest, 0)
    return np.clip(np.rint(np.nan_to_num(values)), least, greatest).astype(dtype)


def _warn_of_clipping(filled: np.ndarray, dtype: np.dtype) -> None:
    """Warn if some of `filled` lie outside the range of `dtype`."""
    least, greatest = _range(dtype)
    count = np.count_nonzero((filled < least) | (filled > greatest))
    if count:
        fact = f"{count:,} of the fills lie outside the range of {dtype}, and are clipped to it."
        warn(DataWarning(fact, "predict gives them in full.", code="fills-clipped"))


def _exact_values(obs: Observations, values: np.ndarray) -> ExactValues:
    """Those of the entries whose values float64 would round."""
    rows = inexact_positions(values)
    return (obs.indices[rows], values[rows]) if len(rows) else None


def _type_name(dtype: np.dtype) -> str:
    """A name from which NumPy builds `dtype` again, with its byte order."""
    return dtype.name if dtype.isnative else dtype.str


def _kept_fill_value(fill_value: np.ndarray, dtype: np.dtype) -> Any:
    """A container's `fill_value` in the type of the result, with a warning if that rounds it."""
    kept = fill_value.astype(dtype)[()]
    if fill_value.dtype.kind not in "fc" and kept.item() != fill_value.item():
        fact = f"The fill_value {fill_value} becomes {kept}, the nearest {dtype}."
        warn(DataWarning(fact, code="fill-value-changed"))
    return kept


@dataclass(frozen=True, eq=False)
class ArrayForm(_NumbersForm):
    """A dense array.

    Attributes
    ----------
    dtype : str
        The type of the given values.
    kind : {"plain", "masked", "pyttb"}
        The class of the result.
    exact : ExactValues
    order : {"C", "F"}
        The order in memory.
    fill_value : ndarray of shape (), or None
        That of a masked array.
    hard_mask : bool
        Whether a masked array's mask is hard.
    lost_class : str
        The name of the given class, if it is one that the result cannot have.
    """

    dtype: str = "float64"
    kind: str = "plain"
    exact: ExactValues = None
    order: str = "C"
    fill_value: np.ndarray | None = None
    hard_mask: bool = False
    lost_class: str = ""

    def restore(self, filler: Filler) -> object:
        if self.lost_class:
            fact = f"The {self.lost_class} comes back as a NumPy array, which has its values only."
            warn(DataWarning(fact, "Convert the result if you need to.", code="class-changed"))
        values, empty = self._cast(filler)
        if self.kind == "pyttb":
            return require("pyttb", "interop").tensor(values)
        arrange = np.asfortranarray if self.order == "F" else np.ascontiguousarray
        if self.kind != "masked":
            return arrange(values)
        result = np.ma.masked_array(arrange(values), arrange(empty), hard_mask=self.hard_mask)
        # NumPy's default may lie outside the type's range, and then cannot be assigned.
        if self.fill_value is not None and self.fill_value.item() != result.fill_value.item():
            result.fill_value = _kept_fill_value(self.fill_value, result.dtype)
        return result

    def left_out(self) -> list[str]:
        default = np.ma.default_fill_value(np.dtype(self.dtype))
        # Slicing or copying a masked array may convert its default to the array's own type.
        with np.errstate(over="ignore"):
            defaults = (default, np.asarray(default).astype(self.dtype))
        if self.fill_value is None or self.fill_value in defaults:
            return []
        return [f"the fill_value {self.fill_value}"]


def from_dense(data: Any) -> tuple[Observations, ArrayForm]:
    """Read a dense array, whose gaps are NaN or masked.

    Parameters
    ----------
    data : array_like
        Anything that `as_array` takes.

    Returns
    -------
    observations : Observations
    form : ArrayForm
    """
    array = as_array(data)
    if array.ndim == 0 and array.dtype == object:
        raise TypeError(
            f"A {type(data).__name__} is not a tensor with gaps. Give an array with NaN, "
            "Observations, a sparse array, or a pandas, xarray or pyttb object."
        )
    numbers, gaps = values_and_gaps(array, "The array", allow_complex=True)
    axes = Axes(check_shape(numbers.shape))
    known = ~gaps
    values = numbers[known]
    obs = from_known(known, values, axes)
    form = ArrayForm(
        _type_name(numbers.dtype),
        exact=_exact_values(obs, values),
        order="F" if np.isfortran(numbers) else "C",
        lost_class=_lost_class(data),
    )
    if isinstance(array, np.ma.MaskedArray):
        fill_value = np.array(array.fill_value)
        form = replace(form, kind="masked", fill_value=fill_value, hard_mask=bool(array.hardmask))
    return obs, form


def _lost_class(data: object) -> str:
    """The name of the class of `data`, if it has more to it than a NumPy array can give back."""
    kind = type(data)
    if kind in (np.ndarray, np.memmap, np.ma.MaskedArray) or isinstance(data, list | tuple):
        return ""
    library = kind.__module__.partition(".")[0]
    return f"{library} {kind.__name__}"


@dataclass(frozen=True, eq=False)
class SparseForm(_NumbersForm):
    """A sparse array, whose stored entries (zeros included) are the observed ones.

    Attributes
    ----------
    library : {"spmatrix", "sparray", "sparse", "pyttb"}
        SciPy's matrices or arrays, pydata's ``sparse``, or pyttb.
    format : str
        The library's name of the format, such as "csr".
    dtype : str
        The type of the given values.
    exact : ExactValues
    index_type : str
        The type of SciPy's indices, which is kept if it can count every cell.
    format_options : dict or None
        Arguments of the format: SciPy's ``blocksize``, or pydata's ``compressed_axes``.
    fill_value : ndarray of shape (), or None
        What pydata's unstored cells read as.
    """

    library: str
    format: str = ""
    dtype: str = "float64"
    exact: ExactValues = None
    index_type: str = "int64"
    format_options: dict[str, tuple[int, ...]] | None = None
    fill_value: np.ndarray | None = None

    def restore(self, filler: Filler) -> object:
        shape = filler.observations.shape
        _require_full_list(shape, "fill", "Use predict(indices) instead.")
        dense, empty = self._cast(filler)
        coordinates = np.nonzero(~empty)
        values = dense[~empty]
        if self.library == "pyttb":
            subscripts = np.column_stack(coordinates)
            return require("pyttb", "interop").sptensor(subscripts, values[:, None], shape)
        if self.library == "sparse":
            return self._as_pydata(coordinates, values, shape)
        return self._as_scipy(coordinates, values, shape)

    def _as_pydata(
        self, coordinates: tuple[np.ndarray, ...], values: np.ndarray, shape: tuple[int, ...]
    ) -> object:
        """The sorted entries as an array of pydata's ``sparse``, in the given format."""
        fill_value = None
        if self.fill_value is not None:
            fill_value = _kept_fill_value(self.fill_value, values.dtype)
        entries = require("sparse", "interop").COO(
            np.stack(coordinates),
            values,
            shape,
            has_duplicates=False,
            sorted=True,
            fill_value=fill_value,
        )
        return entries.asformat(self.format, **(self.format_options or {}))

    def _as_scipy(
        self, coordinates: tuple[np.ndarray, ...], values: np.ndarray, shape: tuple[int, ...]
    ) -> object:
        """The entries as a SciPy matrix or array, in the given format."""
        import scipy.sparse

        if math.prod(shape) <= np.iinfo(self.index_type).max:
            coordinates = tuple(along.astype(self.index_type) for along in coordinates)
        build = scipy.sparse.coo_matrix if self.library == "spmatrix" else scipy.sparse.coo_array
        entries = build((values, coordinates), shape=shape)
        if self.format != "bsr":
            return entries.asformat(self.format)
        blocks = entries.tobsr(**(self.format_options or {}))
        if self.index_type == "int64":  # this conversion alone narrows the indices
            blocks.indices = blocks.indices.astype(np.int64)
            blocks.indptr = blocks.indptr.astype(np.int64)
        return blocks

    def left_out(self) -> list[str]:
        if self.fill_value is None or self.fill_value == 0 or np.isnan(self.fill_value):
            return []
        return [f"the fill_value {self.fill_value}"]


def from_scipy(data: Any) -> tuple[Observations, SparseForm]:
    """The stored entries of a SciPy sparse matrix or array, and its form."""
    import scipy.sparse

    check_shape(data.shape)
    entries = data.tocoo()
    own_indices = getattr(data, "indices", entries.coords[0])  # compressed formats have their own
    form = SparseForm(
        "spmatrix" if isinstance(data, scipy.sparse.spmatrix) else "sparray",
        data.format,
        index_type=own_indices.dtype.name,
    )
    if data.format == "bsr":
        form = replace(form, format_options={"blocksize": tuple(data.blocksize)})
    return _stored_entries(np.column_stack(entries.coords), entries.data, data.shape, form)


def from_pydata(data: Any) -> tuple[Observations, SparseForm]:
    """The stored entries of an array of pydata's ``sparse``, and its form."""
    check_shape(data.shape)
    entries = data.asformat("coo")
    form = SparseForm("sparse", data.format, fill_value=np.array(data.fill_value))
    if data.format == "gcxs":
        form = replace(form, format_options={"compressed_axes": tuple(data.compressed_axes)})
    return _stored_entries(entries.coords.T, entries.data, data.shape, form)


def from_sptensor(data: Any) -> tuple[Observations, SparseForm]:
    """The stored entries of pyttb's ``sptensor``, and its form."""
    indices = data.subs.reshape(-1, len(check_shape(data.shape)))
    return _stored_entries(indices, data.vals.ravel(), data.shape, SparseForm("pyttb"))


def _stored_entries(
    indices: np.ndarray, values: np.ndarray, shape: tuple[int, ...], form: SparseForm
) -> tuple[Observations, SparseForm]:
    """Check a sparse array's entries, and add their type and exact values to its `form`."""
    try:
        obs = with_gaps(np.array(indices), values, Axes(check_shape(shape)), allow_complex=True)
    except DuplicateError as error:
        raise DuplicateError(
            f"The sparse array stores index {error.entry} twice. To merge such duplicates, build "
            'Observations(indices, values, shape, duplicates="mean", "sum" or "last").'
        ) from None
    numbers, gaps = values_and_gaps(values, "values", allow_complex=True)
    exact = _exact_values(obs, numbers[~gaps])
    return obs, replace(form, dtype=_type_name(numbers.dtype), exact=exact)
