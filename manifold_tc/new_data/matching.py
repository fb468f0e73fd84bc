"""Matching the modes and labels of new data to the fitted ones.

Where both have names or labels, these decide, so the order of columns or dimensions does not
matter. Otherwise they are matched by position, and the sizes must agree.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..data.axes import Axes
from ..data.labels import show
from ..data.lookup import AMBIGUOUS, find_labels
from ..data.messages import listing


class Mismatch(ValueError):
    """New data that differ from the fitted data in a mode which does not grow."""


@dataclass(frozen=True, eq=False)
class Match:
    """How new data correspond to the fitted data. Both tuples go by fitted mode.

    Attributes
    ----------
    growing : int
        The fitted mode that grows.
    modes : tuple of int
        The same mode's number in the new data.
    positions : tuple of ndarray
        The fitted position of each new slice. Along `growing`, they just count.
    """

    growing: int
    modes: tuple[int, ...]
    positions: tuple[np.ndarray, ...]


def match(fitted: Axes, new: Axes, growing: int, partial: Collection[int]) -> Match:
    """Match new axes to the fitted ones, or raise a `Mismatch` that says how they differ.

    Parameters
    ----------
    fitted, new : Axes
    growing : int
        The fitted mode along which any labels are allowed.
    partial : collection of int
        The modes of `new` that may lack some fitted labels, as a list of ratings lacks most items.

    Returns
    -------
    Match
    """
    modes = _match_modes(fitted, new)
    positions = []
    for mode, own in enumerate(modes):
        if mode == growing:
            positions.append(np.arange(new.shape[own]))
            continue
        found, problem = _match_labels(fitted, mode, new, own, may_lack=own in partial)
        if problem:
            rule = f"New data may differ from the fitted data only in {fitted.title(growing)}."
            raise Mismatch(f"{problem} {rule}")
        positions.append(found)
    return Match(growing, modes, tuple(positions))


def _match_modes(fitted: Axes, new: Axes) -> tuple[int, ...]:
    """Find each fitted mode among the new ones: by name, or else by position."""
    order = len(fitted.shape)
    if len(new.shape) != order:
        raise Mismatch(
            f"The new data have {len(new.shape)} modes ({_extent(new)}), and the fitted data had "
            f"{order} ({_extent(fitted)})."
        )
    ours, theirs = ([axes.name(mode) for mode in range(order)] for axes in (fitted, new))
    shared = {name for name in ours if name and ours.count(name) == theirs.count(name) == 1}
    rest = (mode for mode, name in enumerate(theirs) if name not in shared)
    return tuple(theirs.index(name) if name in shared else next(rest) for name in ours)


def _extent(axes: Axes) -> str:
    """Describe a shape, with the names of its modes."""
    sizes = (f"{size} {axes.name(mode) or ''}".rstrip() for mode, size in enumerate(axes.shape))
    return " × ".join(sizes)


def _match_labels(
    fitted: Axes, mode: int, new: Axes, own: int, may_lack: bool
) -> tuple[np.ndarray, str]:
    """Find the fitted position of each slice along one mode, and say what is wrong, if anything."""
    ours, theirs = fitted.along(mode), new.along(own)
    size, count = fitted.shape[mode], new.shape[own]
    is_columns = mode == len(fitted.shape) - 1 and fitted.name(mode) in (None, "column")
    what = "columns" if is_columns else f"labels of {fitted.name(mode) or fitted.title(mode)}"
    if ours is None or theirs is None:
        # A file of indices shows no more of a mode than its largest index.
        is_listed = may_lack and count < size and new.index_base is not None
        if count == size or is_listed:
            return np.arange(count), ""
        what = "columns" if is_columns else f"slices in {fitted.title(mode)}"
        return np.arange(0), f"The new data have {count} {what}, and the fitted data had {size}."
    if ours.dtype.kind == theirs.dtype.kind and np.array_equal(ours, theirs):
        return np.arange(count), ""

    found = find_labels(ours, theirs, fitted.date_order)
    counts = np.bincount(found[found >= 0], minlength=size)
    if (found == AMBIGUOUS).any() or counts.max() > 1:
        repeated = np.append(theirs[found == AMBIGUOUS], theirs[(found >= 0) & (counts[found] > 1)])
        return found, f"The {what} {_shown(np.unique(repeated))} occur more than once."
    problems = []
    if (found < 0).any():
        problems.append(f"The fit never saw the {what} {_shown(theirs[found < 0])}; drop them.")
    if not may_lack and not counts.all():
        absent = _shown(ours[counts == 0])
        problems.append(f"The new data lack the {what} {absent}; add them, empty if need be.")
    return found, " ".join(problems)


def _shown(labels: np.ndarray) -> str:
    """List some labels for a message."""
    most = 8
    return listing([*map(show, labels[:most]), *[""] * (len(labels) - most)], most)
