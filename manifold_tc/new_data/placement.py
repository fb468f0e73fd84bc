"""From new data to the window that a predictor takes, and from its fit back to the new data.

The new data keep the user's order of modes and labels. A window has the fitted order, a slice for
every step of time, and fitted slices before it as context. A `Placement` maps the first to the
second, so that the window's fit can be read at the user's own indices.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.axes import Axes
from ..data.entries import Entries
from ..data.indices import find_rows, row_keys, sorting_order
from ..data.memory import require_memory
from ..data.observations import Observations, canonical, in_sorted_order, trusted
from ..data.window import Window
from ..methods.base import Fit
from ..tensors.factored import FactoredTensor, Rank
from .matching import Match
from .times import TimeAxis

#: The bytes that each slice of a window of times takes at least, for its label and its position.
_SLICE_BYTES = 64


@dataclass(frozen=True, eq=False)
class Placement:
    """Where each cell of the new data lies in a window. Both tuples go by the window's modes.

    Attributes
    ----------
    modes : tuple of int
        The same mode's number in the new data.
    positions : tuple of ndarray
        The window's position of each new slice.
    """

    modes: tuple[int, ...]
    positions: tuple[np.ndarray, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the new data."""
        return tuple(len(self.positions[mode]) for mode in np.argsort(self.modes))

    def indices(self, own: np.ndarray) -> np.ndarray:
        """Return the window's (m, K) indices for (m, K) indices of the new data."""
        pairs = zip(self.modes, self.positions, strict=True)
        return np.column_stack([along[own[:, mode]] for mode, along in pairs])

    def pick(self, array: np.ndarray) -> np.ndarray:
        """Return the new data's cells of an array that broadcasts to the window's shape."""
        for axis, along in enumerate(self.positions):
            if array.shape[axis] > 1 and not np.array_equal(along, np.arange(array.shape[axis])):
                array = array.take(along, axis)
        return array.transpose(np.argsort(self.modes))

    def pick_rows(self, array: np.ndarray) -> np.ndarray:
        """The same for an array over the window's first modes, with one more axis of its own."""
        count = array.ndim - 1
        picked = array[np.ix_(*self.positions[:count])]
        return picked.transpose(*np.argsort(self.modes[:count]), count)


@dataclass(frozen=True, eq=False, repr=False)
class PlacedTensor(FactoredTensor):
    """A window's tensor, read at the indices of the new data."""

    inner: FactoredTensor
    placement: Placement

    @property
    def shape(self) -> tuple[int, ...]:
        return self.placement.shape

    @property
    def rank(self) -> Rank | None:
        return self.inner.rank

    @property
    def _dtype(self) -> np.dtype:
        return self.inner._dtype

    def _values_at(self, indices: np.ndarray) -> np.ndarray:
        return self.inner._values_at(self.placement.indices(indices))

    def _expand(self) -> np.ndarray:
        return self.placement.pick(self.inner.to_dense())

    def _fibres(self, queries: np.ndarray, mode: int) -> np.ndarray:
        inner_mode = self.placement.modes.index(mode)
        fibres = self.inner._fibres(self.placement.indices(queries), inner_mode)
        return fibres[:, self.placement.positions[inner_mode]]

    @property
    def _fibre_workspace(self) -> int:
        return self.inner._fibre_workspace


@dataclass(frozen=True, eq=False)
class Applied:
    """A predictor's answer for a window. It serves as the calibration of the new data's fit."""

    window: Window
    window_fit: Fit
    placement: Placement

    def fit(self) -> Fit:
        """Return the window's fit, as one of the new data."""
        tensor = PlacedTensor(self.window_fit.tensor, self.placement)
        return replace(
            self.window_fit, tensor=tensor, calibration=self, predictor=None, decoded=None
        )

    def bounds(self, fit: Fit, indices: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds that hold a share `level` of the values at valid `indices`."""
        calibration = self.window_fit.calibration
        assert calibration is not None
        return calibration.bounds(self.window_fit, self.placement.indices(indices), level)


def sample_window(fitted: Axes, new: Observations, found: Match) -> tuple[Window, Placement]:
    """Lay out new samples in the fitted order of modes and labels.

    Parameters
    ----------
    fitted : Axes
    new : Observations
    found : Match

    Returns
    -------
    window : Window
    placement : Placement
    """
    placement, own = Placement(found.modes, found.positions), found.modes[found.growing]
    axes = _window_axes(fitted, found.growing, new.shape[own], new._axes.along(own))
    return Window(_joined([_placed(new, placement)], axes), found.growing), placement


def time_window(
    fitted: Entries,
    times: TimeAxis,
    new: Observations,
    found: Match,
    margin: int,
    position: int | None = None,
) -> tuple[Window, Placement]:
    """Lay out new times on the fitted grid, after fitted slices as their context.

    Parameters
    ----------
    fitted : Entries
        Canonical. Those on a cluster give no context.
    times : TimeAxis
    new : Observations
    found : Match
    margin : int
        How far back the context reaches.
    position : int, optional
        That of the first new slice, which the others then follow, whatever their labels.

    Returns
    -------
    window : Window
    placement : Placement
    """
    mode = found.growing
    steps, labels = _time_positions(fitted, times, new, found, position)
    first = start = int(steps.min())
    if isinstance(fitted, Observations) and first > 0 and first - margin < len(times):
        start = max(first - margin, 0)
    length = int(steps.max()) + 1 - start
    what = f"A window of {length:,} steps of time"
    require_memory(_SLICE_BYTES * length, what, "Check the times, or fill each stretch by itself.")

    positions = list(found.positions)
    positions[mode] = steps - start
    placement = Placement(found.modes, tuple(positions))
    parts = [_placed(new, placement)]
    if start < first:
        assert isinstance(fitted, Observations)
        parts.append(_context(fitted, times, mode, start, first))
    if times.times is not None:
        labels = times.labels(np.arange(start, start + length), steps, labels)
    axes = _window_axes(fitted._axes, mode, length, labels)
    return Window(_joined(parts, axes), mode, start), placement


def _time_positions(
    fitted: Entries, times: TimeAxis, new: Observations, found: Match, position: int | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return each new slice's position on the fitted time axis, and its time if that decided."""
    own = found.modes[found.growing]
    counting = np.arange(new.shape[own])
    if position is not None:
        return position + counting, None
    if (labels := times.placing(new._axes, own)) is not None:
        return times.positions(labels), labels
    if repeats_fitted(fitted, new, found):
        return np.append(times.ranks, counting[len(times) :])[: len(counting)], None
    return len(times) + counting, None


def repeats_fitted(fitted: Entries, new: Observations, found: Match) -> bool:
    """Tell whether new data begin with the fitted slices: all the cells known in both agree."""
    if not isinstance(fitted, Observations):
        return False
    indices = Placement(found.modes, found.positions).indices(new.indices)
    inside = indices[:, found.growing] < fitted.shape[found.growing]
    rows = find_rows(fitted.indices, indices[inside], fitted.shape)
    ours, theirs = fitted.values[rows[rows >= 0]], new.values[inside][rows >= 0]
    return len(np.unique(ours)) > 1 and np.array_equal(ours, theirs)


#: Indices in a window, with their values and any weights.
_Rows = tuple[np.ndarray, np.ndarray, "np.ndarray | None"]


def _placed(new: Observations, placement: Placement) -> _Rows:
    """Return the new entries of positive weight, at their indices in the window."""
    new = canonical(new) if len(new) else new
    return placement.indices(new.indices), new.values, new.weights


def _context(fitted: Observations, times: TimeAxis, mode: int, start: int, end: int) -> _Rows:
    """Return the fitted entries at the positions from `start` up to `end`, counted from `start`."""
    rows = np.flatnonzero(((times.ranks >= start) & (times.ranks < end))[fitted.indices[:, mode]])
    indices = fitted.indices[rows]
    indices[:, mode] = times.ranks[indices[:, mode]] - start
    return indices, fitted.values[rows], None if fitted.weights is None else fitted.weights[rows]


def _joined(parts: list[_Rows], axes: Axes) -> Observations:
    """Sort the rows of all parts. Any that lack weights get the mean of those that have some."""
    indices = np.concatenate([part[0] for part in parts])
    values = np.concatenate([part[1] for part in parts])
    given = [part[2] for part in parts if part[2] is not None and len(part[2])]
    weights = None
    if given:
        usual = given[0].mean()
        weights = np.concatenate([np.full(len(v), usual) if w is None else w for _, v, w in parts])
    order = sorting_order(row_keys(list(indices.T), axes.shape)) if len(values) else None
    if order is not None:
        indices, values = indices[order], values[order]
        weights = None if weights is None else weights[order]
    return trusted(np.ascontiguousarray(indices, np.int64), values, weights, axes)


def _window_axes(fitted: Axes, mode: int, length: int, along: np.ndarray | None) -> Axes:
    """Return the fitted axes, with another length and other labels along `mode`."""
    shape = list(fitted.shape)
    labels = [fitted.along(other) for other in range(len(shape))]
    shape[mode], labels[mode] = length, along
    return Axes(
        tuple(shape),
        fitted.names,
        tuple(labels),
        fitted.date_order,
        where=lasting_mask(fitted, mode),
        sample_mode=fitted.sample_mode,
    )


def lasting_mask(fitted: Axes, mode: int) -> np.ndarray | None:
    """Return the fitted mask `where` if it is the same all along `mode`, as land is over time."""
    where = fitted.where
    return where if where is not None and where.shape[mode] == 1 else None


def widened(new: Observations, applied: Applied) -> tuple[Observations, Applied]:
    """Add to new data the fitted labels that they lack, after their own.

    A new user has rated few items, and is asked about the others.

    Parameters
    ----------
    new : Observations
    applied : Applied
        The answer for `new`.

    Returns
    -------
    Observations
        The same entries at the same indices.
    Applied
        The same answer, placed in their shape.
    """
    window, placement = applied.window, applied.placement
    positions, labels, names = list(placement.positions), list(new.labels), list(new.mode_names)
    for mode, own in enumerate(placement.modes):
        names[own] = names[own] or window.entries._axes.name(mode)
        if mode == window.mode:
            continue
        lacking = np.setdiff1d(np.arange(window.shape[mode]), positions[mode], assume_unique=True)
        positions[mode] = np.append(positions[mode], lacking)
        along = window.entries._axes.along(mode)
        if along is not None and (len(lacking) or labels[own] is None):
            labels[own] = along[positions[mode]]
    placement = Placement(placement.modes, tuple(positions))
    axes = Axes(placement.shape, tuple(names), tuple(labels), new._axes.date_order)
    new = in_sorted_order(new)
    return trusted(new.indices, new.values, new.weights, axes), replace(
        applied, placement=placement
    )
