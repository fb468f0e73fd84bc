"""`Observations`: the known entries of a tensor, as a list of indices and values.

Every input is converted to this one form, whose memory follows the number of entries and not the
size of the tensor. A row is one entry. The user's order of rows is kept, beside the permutation
that sorts them in C order; methods fit the sorted rows, which `canonical` gives.

The class checks what users give it. The functions after it build observations within the package,
and skip the checks and copies that their callers do not need.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from datetime import timedelta
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from ..kernels.sorting import sort_with_order
from .axes import Axes
from .entries import KNOWN_CELLS, Entries, cached
from .indices import check_indices, check_shape, row_keys, run_pointers, sorting_order
from .knowledge import Knowledge
from .masked import as_array, rounding_warning
from .memory import listed_indices, require_dense, require_listing
from .messages import warn
from .values import (
    MERGE_RULES,
    DuplicateError,
    finite_values,
    inexact_positions,
    merge_duplicates,
    values_and_gaps,
)

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

T = TypeVar("T")
E = TypeVar("E", bound=Entries)

# More rows than this get the radix sort. NumPy sorts fewer before the kernel would have loaded.
_RADIX_ABOVE = 500_000
_is_empty_allowed: ContextVar[bool] = ContextVar("is_empty_allowed", default=False)


class Observations(Entries):
    """The known entries of a tensor, as coordinates and values.

    Parameters
    ----------
    indices : (m, K) array of int
        Positions, counted from 0, in any order.
    values : (m,) array
        Finite numbers, none of them masked. They are held as float64, or complex128.
    shape : tuple of int
        The size of each of the K ≥ 2 modes.
    weights : (m,) array, optional
        Non-negative factors on each entry's loss.
    duplicates : {"mean", "sum", "last"}, optional
        How to merge values with the same index. Without it they are refused.
    mode_names : sequence of str, optional
        A name for each mode.
    labels : sequence of sequences, optional
        For each mode, a label for each position (text, numbers or dates), or None.

    Examples
    --------
    >>> obs = Observations([[0, 1], [2, 0]], [4.0, 0.0], (3, 2))
    >>> len(obs), obs.shape
    (2, (3, 2))
    """

    values: np.ndarray
    weights: np.ndarray | None
    #: The permutation that sorts the rows, or None if they are sorted.
    _sort_order: np.ndarray | None
    #: Set only by `from_known`: the mask from which `indices` are listed when they are first read.
    _known: np.ndarray

    def __init__(
        self,
        indices: ArrayLike,
        values: ArrayLike,
        shape: Sequence[int],
        *,
        weights: ArrayLike | None = None,
        duplicates: str | None = None,
        mode_names: Sequence[str | None] | None = None,
        labels: Sequence[Iterable[object] | None] | None = None,
    ) -> None:
        axes = Axes.checked(check_shape(shape), mode_names, labels)
        given = as_array(values)
        self._check_and_hold(as_array(indices), given, axes, weights, duplicates, copy=True)
        rounded = inexact_positions(np.asarray(given))
        if len(rounded):
            warn(rounding_warning(len(rounded)))

    def _check_and_hold(
        self,
        indices: ArrayLike,
        values: ArrayLike,
        axes: Axes,
        weights: ArrayLike | None,
        duplicates: str | None,
        copy: bool,
    ) -> None:
        """Check the rows, merge or refuse duplicates, and keep the result.

        With `copy` false, `indices` itself may be kept, and is then made read-only.
        """
        if duplicates is not None and duplicates not in MERGE_RULES:
            raise ValueError(f"duplicates must be one of {MERGE_RULES}; got {duplicates!r}.")
        positions = check_indices(indices, axes.shape)
        if len(positions) == 0 and needs_entries():
            raise ValueError("There is no observed entry. At least one value must be known.")
        if copy and np.may_share_memory(positions, indices):
            positions = positions.copy()
        values = finite_values(values, positions, axes, "values", allow_complex=True)
        if len(positions) == 0:
            weights = None
        if weights is not None:
            weights = finite_values(weights, positions, axes, "weights")
            if weights.min() < 0 or weights.max() == 0:
                raise ValueError("weights must be non-negative, and not all zero.")
        keys, order = _sorted_keys(positions, axes.shape)
        repeated = keys[1:] == keys[:-1]
        if repeated.any():
            if order is None:
                order = np.arange(len(keys))
            if duplicates is None:
                at = int(np.argmax(repeated))
                first, second = order[at : at + 2].tolist()
                raise DuplicateError.of(axes.entry(positions[first]), first, second)
            positions, values, weights = merge_duplicates(
                positions, values, weights, order, run_pointers(keys), duplicates
            )
            order = None  # merging sorts the rows
        self._hold(positions, values, weights, axes, order)

    def _hold(
        self,
        indices: np.ndarray | None,
        values: np.ndarray,
        weights: np.ndarray | None,
        axes: Axes,
        order: np.ndarray | None,
    ) -> None:
        """Internal: adopt valid, distinct rows, which `order` sorts, with no check and no copy.

        Without `indices`, the caller sets `_known`.
        """
        for array in (indices, values, weights):
            if array is not None:
                array.flags.writeable = False  # layouts are cached, and would go stale
        if indices is not None:
            self.indices = indices
        self.values = values
        self.weights = weights
        self.shape = axes.shape
        self._axes = axes
        self._sort_order = order
        self._cache = {}

    @classmethod
    def from_dense(
        cls, array: ArrayLike, mask: ArrayLike | None = None, *, weights: ArrayLike | None = None
    ) -> Observations:
        """The entries of `array` that are not NaN, not masked, and True in `mask`.

        Parameters
        ----------
        array : array_like
            An array, a masked array, a Dask array, or a list of these.
        mask : array_like of bool, optional
            True where a value is observed, in the shape of `array`. A masked cell is not True.
        weights : array_like, optional
            It has the array's shape or broadcasts to it, and may be masked in the gaps.
        """
        numbers, gaps = values_and_gaps(array, "The array", allow_complex=True)
        shape = check_shape(numbers.shape)
        known = ~gaps
        if mask is not None:
            known &= _observed_cells(mask, shape)
        if weights is not None:
            weights = _weights_at(weights, known)
        return cls(listed_indices(known), numbers[known], shape, weights=weights)

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame | pl.DataFrame,
        modes: Sequence[Hashable] | None = None,
        value: Hashable | list[Hashable] = None,
        *,
        weights: Hashable = None,
        duplicates: str | None = None,
        date_order: str | None = None,
        every: str | timedelta | None = None,
    ) -> Observations:
        """The entries of a table, with the roles of its columns named or worked out.

        Labels are put in their natural order, and a row whose value is missing is a gap.

        Parameters
        ----------
        frame : DataFrame of pandas or polars
        modes : list, optional
            The columns, or index levels, that hold labels. By default, all the others beside one
            `value`, and otherwise the fewest that tell the rows apart.
        value : optional
            The column of values, or a list of them, which makes a last mode.
        weights : optional
            The name of a column of weights.
        duplicates : {"mean", "sum", "last"}, optional
            How to merge rows with the same labels.
        date_order : {"dmy", "mdy"}, optional
            How to read dates held as text, such as 01/02/2024.
        every : str or timedelta, optional
            The step of the times, such as "15min", "1h", "1d" or "1mo". Absent ones are added.

        Examples
        --------
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"city": ["Oslo", "Bern"], "year": [2021, 2020], "t": [6, 9]})
        >>> Observations.from_frame(frame, modes=["city", "year"], value="t").labels[0].tolist()
        ['Bern', 'Oslo']
        """
        from ..tables.frames.entries import frame_entries  # late: `tables` builds on this class

        return frame_entries(frame, modes, value, weights, duplicates, date_order, every)

    @cached_property
    def indices(self) -> np.ndarray:
        """The position of each entry, counted from 0, as a read-only (m, K) array."""
        indices = np.ascontiguousarray(listed_indices(self._known), np.int64)
        indices.flags.writeable = False
        return indices

    @property
    def mode_names(self) -> tuple[str | None, ...]:
        """The name of each mode, or None where it has none."""
        return self._axes.names or (None,) * len(self.shape)

    @property
    def labels(self) -> tuple[np.ndarray | None, ...]:
        """For each mode, the label at each position, or None where it has no labels."""
        return self._axes.labels or (None,) * len(self.shape)

    def to_dense(self) -> np.ndarray:
        """The entries as an array, with NaN in the gaps."""
        require_dense(self.shape, 1, "to_dense", "Use indices and values.")
        array = np.full(self.shape, np.nan, self.values.dtype)
        array[tuple(self.indices.T)] = self.values
        return array

    def split(self, fraction: float, seed: int = 0) -> tuple[Observations, Observations]:
        """A random `(train, test)` partition, with `fraction` of the entries in `test`."""
        if not 0 < fraction < 1:
            raise ValueError(f"fraction must lie strictly between 0 and 1; got {fraction!r}.")
        if len(self) < 2:
            raise ValueError("One entry cannot be split. At least 2 are needed.")
        count = min(max(round(fraction * len(self)), 1), len(self) - 1)
        held = np.zeros(len(self), bool)
        held[np.random.default_rng(seed).choice(len(self), count, replace=False)] = True
        rows = np.arange(len(self)) if self._sort_order is None else self._sort_order
        return take(self, rows[~held]), take(self, rows[held])

    @property
    def _is_complex(self) -> bool:
        return self.values.dtype.kind == "c"

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        names = f": {' × '.join(self._axes.column_names)}" if any(self.mode_names) else ""
        return f"Observations({len(self):,} entries of {'×'.join(map(str, self.shape))}{names})"

    def __getstate__(self) -> tuple[Any, ...]:
        return self.indices, self.values, self.weights, self._axes, self._sort_order

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._hold(*state)

    def _sum_over_parts(self, function: Callable[..., T], *args: object) -> T:
        """Internal: local entries are their own single part."""
        return function(self, *args)


@contextmanager
def empty_allowed() -> Iterator[None]:
    """Within this block, and in this thread alone, data need no known value, like new rows."""
    token = _is_empty_allowed.set(True)
    try:
        yield
    finally:
        _is_empty_allowed.reset(token)


def needs_entries() -> bool:
    """Tell a reader whether to refuse data with no known value. See `empty_allowed`."""
    return not _is_empty_allowed.get()


def _sorted_keys(
    indices: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray | None]:
    """The sorted keys of the rows, and the order that sorts them, or None if they are sorted."""
    keys = row_keys(list(indices.T), shape)
    if len(keys) > _RADIX_ABOVE and np.any(keys[1:] < keys[:-1]):
        return keys, sort_with_order(keys)  # which sorts the keys in place
    order = sorting_order(keys)
    return (keys, None) if order is None else (keys[order], order)


def _observed_cells(mask: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """The user's `mask` as checked booleans, which are false wherever it is itself masked."""
    given = as_array(mask)
    if given.shape != shape:
        raise ValueError(f"mask has shape {given.shape}; it must be the array's, {shape}.")
    flags = np.asarray(np.ma.filled(given, 0))
    if flags.dtype != bool and (np.iscomplexobj(flags) or not np.isin(flags, (0, 1)).all()):
        raise ValueError("mask must hold True (or 1) where observed, False (or 0) in gaps.")
    return flags.astype(bool)


def _weights_at(weights: ArrayLike, known: np.ndarray) -> np.ndarray:
    """Broadcast `weights` and pick those at the `known` cells, still masked if they were."""
    given = as_array(weights)
    picked = np.broadcast_to(given, known.shape)[known]
    if not np.ma.is_masked(given):
        return picked
    return np.ma.masked_array(picked, np.broadcast_to(np.ma.getmask(given), known.shape)[known])


def with_gaps(
    indices: np.ndarray,
    values: np.ndarray,
    axes: Axes,
    weights: np.ndarray | None = None,
    duplicates: str | None = None,
    allow_complex: bool = False,
) -> Observations:
    """Build checked observations from rows among which some are gaps.

    Parameters
    ----------
    indices : ndarray of shape (m, K)
        It may be kept without a copy, and made read-only.
    values : ndarray of shape (m,)
        A row whose value is NaN or masked is left out.
    axes : Axes
    weights : ndarray of shape (m,), optional
    duplicates : {"mean", "sum", "last"}, optional
        Without it, a `DuplicateError` names two rows, counted with the gaps.
    allow_complex : bool
        Without it, complex values are refused.

    Returns
    -------
    Observations
    """
    check_shape(axes.shape)
    values, gaps = values_and_gaps(values, "values", allow_complex)
    known = ~gaps
    if gaps.any():
        indices = np.compress(known, indices, axis=0)
        values = values[known]
        weights = None if weights is None else weights[known]
    result = Observations.__new__(Observations)
    try:
        result._check_and_hold(indices, values, axes, weights, duplicates, copy=False)
    except DuplicateError as error:
        rows = np.flatnonzero(known)[list(error.rows)].tolist()
        raise DuplicateError.of(error.entry, *rows) from None
    return result


def from_array(array: ArrayLike, axes: Axes, allow_complex: bool = False) -> Observations:
    """Build the entries of a dense array that has names or labels.

    Parameters
    ----------
    array : array_like of shape ``axes.shape``
        NaN or masked in its gaps.
    axes : Axes
    allow_complex : bool
        Without it, complex values are refused.

    Returns
    -------
    Observations
        With sorted rows.
    """
    numbers, gaps = values_and_gaps(array, "The array", allow_complex)
    known = ~gaps
    return from_known(known, numbers[known], axes)


def from_known(known: np.ndarray, values: np.ndarray, axes: Axes) -> Observations:
    """Build the entries at the true cells of a mask, whose indices need no check and no sort.

    Parameters
    ----------
    known : ndarray of bool, of shape ``axes.shape``
        It may be kept without a copy.
    values : ndarray of shape (m,)
        The real or complex numbers at those cells, in C order. They too may be kept.
    axes : Axes

    Returns
    -------
    Observations
    """
    check_shape(axes.shape)
    require_listing(known.shape, len(values))
    with np.errstate(over="ignore"):
        floats = values.astype(complex if np.iscomplexobj(values) else float, copy=False)
    if len(floats) == 0 or not np.isfinite(floats).all():
        # The checked route says what is wrong.
        return with_gaps(listed_indices(known), values, axes, allow_complex=True)
    if known.nbytes > floats.nbytes:
        return trusted(np.ascontiguousarray(listed_indices(known), np.int64), floats, None, axes)
    # The mask is small enough to keep, and a fit on the dense array never asks for indices.
    result = Observations.__new__(Observations)
    result._hold(None, floats, None, axes, None)
    result._known = result._cache[KNOWN_CELLS] = np.ascontiguousarray(known)
    return result


def known_cells(obs: Observations) -> np.ndarray:
    """Mark the observed cells of a tensor that fits in memory.

    Parameters
    ----------
    obs : Observations

    Returns
    -------
    ndarray of bool, of shape ``obs.shape``
        It is cached, and must not be changed.
    """

    def build() -> np.ndarray:
        known = np.zeros(obs.shape, bool)
        known.reshape(-1)[obs.indices @ np.array(known.strides)] = True  # a cell is one byte
        return known

    return cached(obs, KNOWN_CELLS, build)


def trusted(
    indices: np.ndarray, values: np.ndarray, weights: np.ndarray | None, axes: Axes
) -> Observations:
    """Wrap arrays as observations with no check and no copy. They become read-only.

    Parameters
    ----------
    indices : ndarray of shape (m, K)
        C-contiguous int64, with valid, distinct and sorted rows.
    values : ndarray of shape (m,)
        Finite float64.
    weights : ndarray of shape (m,), or None
    axes : Axes

    Returns
    -------
    Observations
    """
    result = Observations.__new__(Observations)
    result._hold(indices, values, weights, axes, None)
    return result


def take(obs: Observations, rows: np.ndarray) -> Observations:
    """Copy some of the entries, with their weights.

    Parameters
    ----------
    obs : Observations
    rows : ndarray
        A mask over the rows, or their positions. The rows that it picks must come out sorted.

    Returns
    -------
    Observations
    """
    if rows.dtype == bool:
        rows = np.flatnonzero(rows)
    weights = None if obs.weights is None else obs.weights[rows]
    return trusted(np.take(obs.indices, rows, axis=0), obs.values[rows], weights, obs._axes)


def with_values(obs: Observations, values: np.ndarray) -> Observations:
    """Give the same indices and weights other values, such as residuals.

    Parameters
    ----------
    obs : Observations
        With sorted rows.
    values : ndarray of shape (len(obs),)
        Finite float64. It is not copied, and becomes read-only.

    Returns
    -------
    Observations
    """
    return trusted(obs.indices, values, obs.weights, obs._axes)


def within(obs: Observations, where: np.ndarray) -> Observations:
    """Record which of the empty cells count as gaps.

    Parameters
    ----------
    obs : Observations
    where : ndarray of bool
        It has an axis for each mode and broadcasts. An empty cell is a gap only where it is true.

    Returns
    -------
    Observations
        The same entries, whose ``axes.where`` is the mask.
    """
    return with_axes(obs, replace(obs._axes, where=where))


def with_knowledge(obs: Observations, knowledge: Knowledge) -> Observations:
    """Record what is known beside the entries.

    Parameters
    ----------
    obs : Observations
    knowledge : Knowledge
        It takes the place of the record that `obs` has.

    Returns
    -------
    Observations
        The same entries, whose ``axes.knowledge`` is the record.
    """
    return with_axes(obs, replace(obs._axes, knowledge=knowledge))


def with_axes(obs: Observations, axes: Axes) -> Observations:
    """Give the same entries other axes of the same shape."""
    result = Observations.__new__(Observations)
    result._hold(obs.indices, obs.values, obs.weights, axes, obs._sort_order)
    return result


def in_sorted_order(obs: Observations) -> Observations:
    """Sort the rows by their indices, in C order.

    Parameters
    ----------
    obs : Observations

    Returns
    -------
    Observations
        `obs` itself if it is sorted.
    """
    return obs if obs._sort_order is None else take(obs, obs._sort_order)


def canonical(obs: E) -> E:
    """Prepare entries for a fit: sort the rows, so that their order cannot matter.

    Parameters
    ----------
    obs : Entries
        Those on a cluster are canonical already.

    Returns
    -------
    Entries
        Sorted, and without the rows of weight zero. `obs` itself if nothing changes.
    """
    if not isinstance(obs, Observations):
        return obs
    result = in_sorted_order(obs)
    if result.weights is not None and result.weights.min() == 0:
        result = take(result, result.weights > 0)
    return cast(E, result)
