"""Reading the modes, queries and lists of true entries that rankings are asked about."""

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


def check_queries(queries: Lookup, shape: tuple[int, ...], mode: int) -> np.ndarray:
    """Positions in every mode but `mode`, as full indices with 0 there."""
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
    """`check_queries` for positions or labels, and whether they were labels."""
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
    """Positions from indices, labels, the positive values of `Observations`, or a list of these.

    With `fitted` entries, "observed" stands for all of them and "positive" for those above 0.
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
    if isinstance(entries, list | tuple) and any(map(_is_collection, entries[:1])):
        parts = (true_entries(e, axes, skip_unknown=skip_unknown, fitted=fitted) for e in entries)
        return np.concatenate(list(parts))
    return axes.locate(entries)


_WORDS = ("observed", "positive")


def _is_collection(part: Observations | ArrayLike) -> bool:
    if isinstance(part, str):
        return part in _WORDS
    return isinstance(part, Observations) or np.ndim(part) == 2


def _renumbered(obs: Observations, axes: Axes, skip_unknown: bool) -> np.ndarray:
    """Where the positive entries of `obs` lie on `axes`. Each file numbers its own labels."""
    if len(obs.shape) != len(axes.shape):
        raise ValueError(f"The entries have {len(obs.shape)} modes, not {len(axes.shape)}.")
    own, names = obs.axes, axes.column_names
    modes = list(range(len(names)))
    if sorted(own.column_names) == sorted(set(names)):
        modes = [own.column_names.index(name) for name in names]
    indices = obs.indices[obs.values > 0][:, modes]
    for mode, source in enumerate(modes):
        labels, given = axes.along(mode), own.along(source)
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
