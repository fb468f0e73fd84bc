"""The observed entries of a tensor."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from ..kernels.sorting import sort_with_order
from .axes import Axes
from .entries import Entries
from .frames import is_plain_long, long_frame_entries
from .indices import check_indices, check_shape, row_keys, run_pointers, sorting_order
from .memory import listed_indices, require_dense
from .messages import warn
from .tables.frames import FrameColumns, frame_layout
from .tables.layout import Layout
from .values import MERGE_RULES, DuplicateError, finite_values, merge_duplicates, real_array

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

T = TypeVar("T")
E = TypeVar("E", bound=Entries)

_RADIX_ABOVE = 500_000  # rows; fewer are sorted before the kernel has loaded


class Observations(Entries):
    """The known entries of a tensor, as coordinates and values.

    Parameters
    ----------
    indices : (m, K) array of int
        Positions, counted from 0, in any order.
    values : (m,) array
        Finite real numbers.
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

    indices: np.ndarray
    values: np.ndarray
    weights: np.ndarray | None
    #: Internal: the permutation that sorts the rows, or None if they are sorted.
    sort_order: np.ndarray | None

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
        self._check_and_hold(indices, values, axes, weights, duplicates, copy=True)

    def _check_and_hold(
        self,
        indices: ArrayLike,
        values: ArrayLike,
        axes: Axes,
        weights: ArrayLike | None,
        duplicates: str | None,
        copy: bool,
    ) -> None:
        if duplicates is not None and duplicates not in MERGE_RULES:
            raise ValueError(f"duplicates must be one of {MERGE_RULES}; got {duplicates!r}.")
        shape = axes.shape
        positions = check_indices(indices, shape)
        if len(positions) == 0:
            raise ValueError("There is no observed entry. At least one value must be known.")
        if copy and np.may_share_memory(positions, indices):
            positions = positions.copy()
        values = finite_values(values, positions, axes, "values")
        if weights is not None:
            weights = finite_values(weights, positions, axes, "weights")
            if weights.min() < 0 or weights.max() == 0:
                raise ValueError("weights must be non-negative, and not all zero.")
        keys = row_keys(list(positions.T), shape)
        order: np.ndarray | None
        if len(keys) > _RADIX_ABOVE and np.any(keys[1:] < keys[:-1]):
            order = sort_with_order(keys)
        else:
            order = sorting_order(keys)
            keys = keys if order is None else keys[order]
        if np.any(keys[1:] == keys[:-1]):
            order = np.arange(len(keys)) if order is None else order
            if duplicates is None:
                first, second = order[np.argmax(keys[1:] == keys[:-1]) :][:2].tolist()
                raise DuplicateError.of(axes.entry(positions[first]), first, second)
            positions, values, weights = merge_duplicates(
                positions, values, weights, order, run_pointers(keys), duplicates
            )
            order = None
        self.hold(positions, values, weights, axes, order)

    def hold(
        self,
        indices: np.ndarray,
        values: np.ndarray,
        weights: np.ndarray | None,
        axes: Axes,
        order: np.ndarray | None,
    ) -> None:
        """Internal: adopt valid, distinct rows, which `order` sorts, with no check and no copy."""
        for array in (indices, values, weights):
            if array is not None:
                array.flags.writeable = False  # layouts are cached, and would go stale
        self.indices, self.values, self.weights = indices, values, weights
        self.shape, self.axes = axes.shape, axes
        self.sort_order = order
        self.cache = {}

    @classmethod
    def from_dense(
        cls, array: ArrayLike, mask: ArrayLike | None = None, *, weights: ArrayLike | None = None
    ) -> Observations:
        """The entries of `array` that are not NaN, not masked, and True in `mask`.

        `weights`, if given, has the array's shape or broadcasts to it.
        """
        data = real_array(np.ma.getdata(array), "The array")
        shape = check_shape(data.shape)
        known = ~(np.isnan(data) | np.ma.getmask(array))
        if mask is not None:
            mask = np.asarray(mask)
            if mask.shape != shape:
                raise ValueError(f"mask has shape {mask.shape}; it must be the array's, {shape}.")
            if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
                raise ValueError("mask must hold True (or 1) where observed, False (or 0) in gaps.")
            known &= mask.astype(bool)
        if weights is not None:
            weights = np.broadcast_to(weights, shape)[known]
        return cls(listed_indices(known), data[known], shape, weights=weights)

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
        named: list[Hashable] | None
        named = [modes] if isinstance(modes, str) else None if modes is None else list(modes)
        if (
            every is None
            and not isinstance(value, list)
            and is_plain_long(frame, named, value, weights)
        ):
            entries = long_frame_entries(frame, named, value, weights, date_order)
            return with_gaps(*entries, duplicates)
        layout, given = frame_layout(
            FrameColumns(frame),
            named,
            value if isinstance(value, list) else None if value is None else [value],
            weights=weights,
            duplicates=duplicates,
            date_order=date_order,
            every=every,
        )
        obs = from_layout(layout, given)
        for doubt in layout.doubts:
            warn(f"In the frame, {doubt}.")
        return obs

    @property
    def mode_names(self) -> tuple[str | None, ...]:
        """The name of each mode, or None where it has none."""
        return self.axes.names or (None,) * len(self.shape)

    @property
    def labels(self) -> tuple[np.ndarray | None, ...]:
        """For each mode, the label at each position, or None where it has no labels."""
        return self.axes.labels or (None,) * len(self.shape)

    def to_dense(self) -> np.ndarray:
        """The entries as an array, with NaN in the gaps."""
        require_dense(self.shape, 1, "to_dense", "Use indices and values.")
        array = np.full(self.shape, np.nan)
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
        rows = np.arange(len(self)) if self.sort_order is None else self.sort_order
        return take(self, rows[~held]), take(self, rows[held])

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        names = f": {' × '.join(self.axes.column_names)}" if any(self.mode_names) else ""
        return f"Observations({len(self):,} entries of {'×'.join(map(str, self.shape))}{names})"

    def __getstate__(self) -> tuple[Any, ...]:
        return self.indices, self.values, self.weights, self.axes, self.sort_order

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.hold(*state)

    def sum_over_parts(self, function: Callable[..., T], *args: object) -> T:
        """Internal: local entries are their own single part."""
        return function(self, *args)


def with_gaps(
    indices: np.ndarray,
    values: np.ndarray,
    axes: Axes,
    weights: np.ndarray | None = None,
    duplicates: str | None = None,
) -> Observations:
    """Checked observations from rows in which NaN is a gap. `indices` is not copied."""
    check_shape(axes.shape)
    known = ~np.isnan(real_array(values, "values"))
    if not known.all():
        indices, values = np.compress(known, indices, axis=0), values[known]
        weights = None if weights is None else weights[known]
    result = Observations.__new__(Observations)
    try:
        result._check_and_hold(indices, values, axes, weights, duplicates, copy=False)
    except DuplicateError as error:
        rows = np.flatnonzero(known)[list(error.rows)].tolist()
        raise DuplicateError.of(error.entry, *rows) from None
    return result


def from_layout(layout: Layout, weights: np.ndarray | None = None) -> Observations:
    """The entries of a frame whose columns have their roles."""
    values, width = layout.values.ravel(), layout.values.shape[1]
    try:
        return with_gaps(layout.indices(), values, layout.axes, weights, layout.duplicates)
    except DuplicateError as error:
        first, second = (row // width for row in error.rows)
        raise DuplicateError(
            f"Index {error.entry} is a duplicate: it is in rows {first} and {second}. Pass "
            'duplicates="mean", "sum" or "last" to Observations.from_frame to merge such rows, or '
            "modes= if a column of labels was left out."
        ) from None


def from_array(array: ArrayLike, axes: Axes) -> Observations:
    """The entries of a dense array that has names or labels."""
    array = real_array(array, "The array")
    known = ~np.isnan(array)
    return with_gaps(listed_indices(known), array[known], axes)


def trusted(
    indices: np.ndarray, values: np.ndarray, weights: np.ndarray | None, axes: Axes
) -> Observations:
    """Observations from valid, distinct, sorted rows, with no check and no copy."""
    result = Observations.__new__(Observations)
    result.hold(indices, values, weights, axes, None)
    return result


def take(obs: Observations, rows: np.ndarray) -> Observations:
    """The entries that `rows` (a mask or positions) picks, which must come out sorted."""
    rows = np.flatnonzero(rows) if rows.dtype == bool else rows
    weights = None if obs.weights is None else obs.weights[rows]
    return trusted(np.take(obs.indices, rows, axis=0), obs.values[rows], weights, obs.axes)


def with_values(obs: Observations, values: np.ndarray) -> Observations:
    """The same sorted entries with other values."""
    return trusted(obs.indices, values, obs.weights, obs.axes)


def within(obs: Observations, where: np.ndarray) -> Observations:
    """The same entries, with gaps only where a mask that broadcasts is true."""
    result = Observations.__new__(Observations)
    result.hold(
        obs.indices, obs.values, obs.weights, replace(obs.axes, where=where), obs.sort_order
    )
    return result


def canonical(obs: E) -> E:
    """What methods fit: rows sorted, so that their order cannot matter, and no zero weight.

    Entries on a cluster are canonical already.
    """
    if not isinstance(obs, Observations):
        return obs
    rows = obs if obs.sort_order is None else take(obs, obs.sort_order)
    if rows.weights is not None and rows.weights.min() == 0:
        rows = take(rows, rows.weights > 0)
    return cast(E, rows)
