"""Reading the queries, and the lists of true entries, that rankings are asked about.

A ranking orders the positions of one mode, such as items, for each query. A query is an index in
every other mode, such as a user and a day. True entries are those known to hold, such as the items
that a user did choose: a ranking is scored on them, or leaves them out. Users give both as
positions or as labels, and these functions turn them into positions.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .axes import Axes, Lookup, UnknownLabel
from .entries import Entries
from .indices import check_indices, refuse_masked_indices, without
from .lookup import find_labels
from .masked import as_array
from .observations import Observations

#: What `true_entries` takes.
TrueEntries: TypeAlias = "Observations | Lookup | None"

_WORDS = ("observed", "positive")  # which stand for the fitted entries


def check_queries(queries: Lookup, shape: tuple[int, ...], mode: int) -> np.ndarray:
    """Check queries that are given as positions.

    Parameters
    ----------
    queries : array_like of shape (m, K - 1) or (m, K)
        If it has a column for `mode`, that is ignored.
    shape : tuple of int
    mode : int
        The mode that is ranked.

    Returns
    -------
    ndarray of shape (m, K)
        Full indices, with 0 in `mode`.
    """
    array = as_array(queries)
    if array.shape == (0,):
        array = np.empty((0, len(shape)), np.int64)
    if array.ndim != 2 or array.shape[1] not in (len(shape) - 1, len(shape)):
        raise ValueError(
            f"queries must have shape (m, {len(shape) - 1}), with an index in every mode but "
            f"{mode}; got {array.shape}."
        )
    if array.shape[1] == len(shape):
        array = np.delete(array, mode, axis=1)
    refuse_masked_indices(array)
    return check_indices(np.insert(np.asarray(array), mode, 0, axis=1), shape)


def locate_queries(queries: Lookup, axes: Axes, mode: int) -> tuple[np.ndarray, bool]:
    """Find the positions of queries that are given as positions or as labels.

    Parameters
    ----------
    queries : Lookup
        A position or a label in every mode but `mode`.
    axes : Axes
    mode : int
        The mode that is ranked.

    Returns
    -------
    indices : ndarray of shape (m, K)
        Full indices, with 0 in `mode`.
    by_label : bool
        Whether the queries were labels, as the answer should then be.
    """
    others = [other for other in range(len(axes.shape)) if other != mode]
    names = tuple(axes.column_names[other] for other in others) if axes.names else ()
    rest = Axes(without(axes.shape, mode), names, tuple(map(axes.along, others)))
    columns = rest.label_columns(queries)
    if columns is not None:
        found = (axes.find(other, column) for other, column in zip(others, columns, strict=True))
        queries = np.column_stack(list(found))
    return check_queries(queries, axes.shape, mode), columns is not None


def true_entries(
    entries: TrueEntries, axes: Axes, *, skip_unknown: bool = True, fitted: Entries | None = None
) -> np.ndarray:
    """Find the positions of true entries, in any of the ways that users list them.

    Parameters
    ----------
    entries : Observations, Lookup, str, list of these, or None
        Of `Observations`, those with a positive value count. "observed" stands for all the
        `fitted` entries, and "positive" for those above 0.
    axes : Axes
        Those of the model.
    skip_unknown : bool
        Whether to drop entries of `Observations` whose labels `axes` lack, or to raise an error.
    fitted : Entries, optional
        The entries that the model was fitted to.

    Returns
    -------
    ndarray of shape (m, K)
    """
    if entries is None:
        return np.empty((0, len(axes.shape)), np.int64)
    if isinstance(entries, str | bool):
        if entries not in _WORDS or not isinstance(fitted, Observations):
            words = ', "observed" or "positive"' if isinstance(fitted, Observations) else ""
            raise ValueError(f"Give entries as Observations or rows{words}; got {entries!r}.")
        return fitted.indices if entries == "observed" else fitted.indices[fitted.values > 0]
    if isinstance(entries, Observations):
        return _renumbered(entries, axes, skip_unknown)
    if isinstance(entries, list | tuple) and len(entries) > 0 and _is_collection(entries[0]):
        parts = (true_entries(e, axes, skip_unknown=skip_unknown, fitted=fitted) for e in entries)
        return np.concatenate(list(parts))
    return axes.locate(entries)


def _is_collection(part: Observations | ArrayLike) -> bool:
    """Whether an item of a list stands for many entries, and is not the row of a single one."""
    if isinstance(part, str):
        return part in _WORDS
    return isinstance(part, Observations) or np.ndim(part) == 2


def _renumbered(obs: Observations, axes: Axes, skip_unknown: bool) -> np.ndarray:
    """The positions on `axes` of the entries of `obs` that have a positive value.

    Each file numbers its own labels, so positions are matched through the labels. Modes are
    matched by name if both have the same names, and otherwise by their order.
    """
    if len(obs.shape) != len(axes.shape):
        raise ValueError(f"The entries have {len(obs.shape)} modes, not {len(axes.shape)}.")
    own = obs._axes
    names = axes.column_names
    modes = list(range(len(names)))
    if sorted(own.column_names) == sorted(set(names)):
        modes = [own.column_names.index(name) for name in names]
    indices = obs.indices[obs.values > 0][:, modes]
    for mode, source in enumerate(modes):
        labels = axes.along(mode)
        given = own.along(source)
        if labels is None or given is None:
            continue
        found = find_labels(labels, given, axes.date_order)[indices[:, mode]]
        if not skip_unknown and (found < 0).any():
            first = int(indices[np.argmax(found < 0), mode])
            raise UnknownLabel(
                f"The fit never saw {own.describe(source, [first])}. "
                'Pass unknown="skip" to rank only the entries whose labels it knows.'
            )
        indices[:, mode] = found
        indices = indices[found >= 0]
    return check_indices(indices, axes.shape)
