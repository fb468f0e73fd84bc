"""The observed entries of a tensor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from .axes import Axes
from .entries import Entries
from .indices import check_indices, check_shape, row_keys, run_pointers, sorting_order

T = TypeVar("T")

_DUPLICATES = ("mean", "sum", "last")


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

    Examples
    --------
    >>> obs = Observations([[0, 1], [2, 0]], [4.0, 0.0], (3, 2))
    >>> len(obs), obs.shape
    (2, (3, 2))
    """

    indices: np.ndarray
    values: np.ndarray
    weights: np.ndarray | None

    def __init__(
        self,
        indices: Any,
        values: Any,
        shape: Sequence[int],
        *,
        weights: Any = None,
        duplicates: str | None = None,
    ) -> None:
        if duplicates is not None and duplicates not in _DUPLICATES:
            raise ValueError(f"duplicates must be one of {_DUPLICATES}; got {duplicates!r}.")
        shape = check_shape(shape)
        positions = check_indices(indices, shape)
        if len(positions) == 0:
            raise ValueError("There is no observed entry. At least one value must be known.")
        if np.may_share_memory(positions, indices):
            positions = positions.copy()
        values = _finite(values, positions, "values")
        if weights is not None:
            weights = _finite(weights, positions, "weights")
            if weights.min() < 0 or weights.max() == 0:
                raise ValueError("weights must be non-negative, and not all zero.")
        keys = row_keys(list(positions.T), shape)
        order = sorting_order(keys)
        keys = keys if order is None else keys[order]
        if np.any(keys[1:] == keys[:-1]):
            order = np.arange(len(keys)) if order is None else order
            positions, values, weights = _merge(
                positions, values, weights, order, run_pointers(keys), duplicates
            )
            order = None
        self._hold(positions, values, weights, Axes(shape), order)

    def _hold(
        self,
        indices: np.ndarray,
        values: np.ndarray,
        weights: np.ndarray | None,
        axes: Axes,
        order: np.ndarray | None,
    ) -> None:
        for array in (indices, values, weights):
            if array is not None:
                array.flags.writeable = False  # layouts are cached, and would go stale
        self.indices, self.values, self.weights = indices, values, weights
        self.shape, self._axes = axes.shape, axes
        self._order = order  # sorts the rows; None if they are sorted
        self._cache = {}

    @classmethod
    def from_dense(cls, array: Any, mask: Any = None, *, weights: Any = None) -> Observations:
        """The entries of `array` that are not NaN, not masked, and True in `mask`.

        `weights`, if given, has the array's shape or broadcasts to it.
        """
        data = _real(np.ma.getdata(array), "The array")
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
        return cls(np.argwhere(known), data[known], shape, weights=weights)

    def split(self, fraction: float, seed: int = 0) -> tuple[Observations, Observations]:
        """A random `(train, test)` partition, with `fraction` of the entries in `test`."""
        if not 0 < fraction < 1:
            raise ValueError(f"fraction must lie strictly between 0 and 1; got {fraction!r}.")
        if len(self) < 2:
            raise ValueError("One entry cannot be split. At least 2 are needed.")
        count = min(max(round(fraction * len(self)), 1), len(self) - 1)
        held = np.zeros(len(self), bool)
        held[np.random.default_rng(seed).choice(len(self), count, replace=False)] = True
        rows = np.arange(len(self)) if self._order is None else self._order
        return take(self, rows[~held]), take(self, rows[held])

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Observations({len(self):,} entries of {'×'.join(map(str, self.shape))})"

    def __getstate__(self) -> tuple[Any, ...]:
        return self.indices, self.values, self.weights, self._axes, self._order

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._hold(*state)

    def _total(self, function: Callable[..., T], *args: Any) -> T:
        return function(self, *args)


def trusted(
    indices: np.ndarray, values: np.ndarray, weights: np.ndarray | None, axes: Axes
) -> Observations:
    """Observations from valid, distinct, sorted rows, with no check and no copy."""
    result = Observations.__new__(Observations)
    result._hold(indices, values, weights, axes, None)
    return result


def take(obs: Observations, rows: np.ndarray) -> Observations:
    """The entries that `rows` (a mask or positions) picks, which must come out sorted."""
    rows = np.flatnonzero(rows) if rows.dtype == bool else rows
    weights = None if obs.weights is None else obs.weights[rows]
    return trusted(np.take(obs.indices, rows, axis=0), obs.values[rows], weights, obs._axes)


def with_values(obs: Observations, values: np.ndarray) -> Observations:
    """The same sorted entries with other values."""
    return trusted(obs.indices, values, obs.weights, obs._axes)


def canonical(obs: Observations) -> Observations:
    """What methods fit: rows sorted, so that their order cannot matter, and no zero weight."""
    if obs._order is not None:
        obs = take(obs, obs._order)
    if obs.weights is not None and obs.weights.min() == 0:
        obs = take(obs, obs.weights > 0)
    return obs


def _real(values: Any, name: str) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        kind = {"c": "complex", "U": "text", "S": "text"}.get(array.dtype.kind, str(array.dtype))
        raise ValueError(
            f"{name} must hold real numbers, not {kind} values. Convert them, with NaN for gaps."
        )
    return array


def _finite(values: Any, indices: np.ndarray, name: str) -> np.ndarray:
    array = _real(values, name).astype(np.float64)
    if array.shape != (len(indices),):
        raise ValueError(
            f"{name} must have shape ({len(indices)},), one for each index; got {array.shape}."
        )
    bad = ~np.isfinite(array) | np.ma.getmask(values)
    if bad.any():
        row = int(np.argmax(bad))
        found = "masked" if np.isfinite(array[row]) else array[row]
        raise ValueError(
            f"Observed {name} must be finite, and the one at index {tuple(indices[row].tolist())} "
            f"(row {row}) is {found}. Leave it out, or mark it as a gap."
        )
    return array


def _merge(
    indices: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray | None,
    order: np.ndarray,
    pointers: np.ndarray,
    rule: str | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    starts, counts, last = pointers[:-1], np.diff(pointers), order[pointers[1:] - 1]
    if rule is None:
        first, second = order[starts[np.argmax(counts > 1)] :][:2]
        raise ValueError(
            f"Index {tuple(indices[first].tolist())} is a duplicate: it is in rows {first} and "
            f'{second}. Pass duplicates="mean", "sum" or "last" to merge such rows.'
        )
    if rule == "last":
        return indices[last], values[last], None if weights is None else weights[last]
    merged = np.add.reduceat(values[order], starts)
    summed = None if weights is None else np.add.reduceat(weights[order], starts)
    if rule == "mean":
        merged /= counts
        if weights is not None and summed is not None:
            weighted = np.add.reduceat((values * weights)[order], starts)
            np.divide(weighted, summed, out=merged, where=summed > 0)
    return indices[last], merged, summed
