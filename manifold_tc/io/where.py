"""`where=`: which empty cells are gaps to fill, and which, such as land, stay empty.

The user's mask may be an array, a pandas or xarray object, or the word "seen". Each becomes an
array of booleans with one axis for each mode, of size 1 where it does not vary, which the
observations then keep as `Axes.where`.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.axes import Axes
from ..data.entries import Entries
from ..data.land import find_land, seen_cells, time_modes
from ..data.observations import Observations, within
from .masks import aligned, booleans, broadcasting, compact
from .sources import Source, adapt, is_a, order_of
from .where_frames import frame_mask, labelled_mask, rows_of
from .xarrays import DatasetForm, axes_of

SEEN = "seen"


def adapt_within(data: Any, where: Any, categorical: Sequence[Hashable] = ()) -> Source:
    """Take the user's data apart, as `adapt` does, and limit their gaps to a mask.

    Parameters
    ----------
    data
        Anything that `complete` takes.
    where
        Its argument `where`, or None for no limit.
    categorical : list, optional
        As in `adapt`.

    Returns
    -------
    Source
    """
    source = adapt(data, categorical)
    if where is None:
        return source
    return replace(
        source, observations=limited(source.observations, matched_mask(where, data, source))
    )


def limited(obs: Entries, mask: np.ndarray) -> Any:
    """Limit the gaps of some entries to a mask.

    Parameters
    ----------
    obs : Entries
    mask : ndarray of bool
        It has one axis for each mode, and broadcasts to their shape.

    Returns
    -------
    Entries
        Of the class of `obs`, with the same entries and their own copy of the mask.
    """
    if not mask.any():
        raise ValueError(
            "The mask of where= is false everywhere, so there is nothing to fill. It must be "
            "true at the cells to fill."
        )
    if isinstance(obs, Observations):
        return within(obs, compact(mask))
    result = object.__new__(type(obs))  # copy.copy would detach it from its cluster
    vars(result).update(vars(obs))
    result._axes = replace(obs._axes, where=compact(mask))
    result._cache = {}
    return result


def seen_mask(obs: Entries, text: str) -> np.ndarray:
    """Mark the cells that are observed at some time.

    Parameters
    ----------
    obs : Entries
    text : str
        "seen", or "seen:MODE" with the name or the number of the mode that is time.

    Returns
    -------
    ndarray of bool
        It has one axis for each mode, of size 1 along time.
    """
    word, _, named = text.partition(":")
    if word != SEEN:
        raise ValueError(
            f'where= takes a mask of booleans, or "{SEEN}"; got {text!r}. For a variable or a '
            'column of the data, pass a comparison, such as data["land"] == 0.'
        )
    if not isinstance(obs, Observations):
        raise ValueError(f'where="{SEEN}" needs the entries on one machine. Give a mask.')
    axes = obs._axes
    if named:
        numbers = list(map(str, range(len(obs.shape))))
        for names in (axes.column_names, numbers):
            if named in names:
                return seen_cells(obs, [names.index(named)])
        known = ", ".join(filter(None, axes.names)) or ", ".join(numbers)
        raise ValueError(f'In where="{text}", {named!r} is no mode. The modes are {known}.')
    if times := time_modes(axes):
        return seen_cells(obs, times)
    if (land := find_land(obs)) is None:
        raise ValueError(
            "No label says which mode is time. Add its name or its number, as in "
            f'where="{SEEN}:{axes.name(0) or 0}".'
        )
    return ~land


def matched_mask(where: Any, data: Any, source: Source) -> np.ndarray:
    """Match any kind of mask to the modes: by names and labels if it has them, else by shape.

    Parameters
    ----------
    where
        The user's mask.
    data, source
        The user's data, and what `adapt` made of them.

    Returns
    -------
    ndarray of bool
        It has one axis for each mode, and broadcasts to their shape.
    """
    obs = source.observations
    axes = obs._axes
    if isinstance(where, str):
        return seen_mask(obs, where)
    if is_a(where, "xarray", "Dataset"):
        return _dataset_mask(where, source)
    if is_a(where, "xarray", "DataArray") and any(axes.names):
        return _array_mask(where, axes)
    if (rows := rows_of(data, source)) is not None:
        return frame_mask(where, rows, axes)
    if is_a(where, "pandas", "Series", "DataFrame") and (any(axes.names) or axes.labels):
        return labelled_mask(where, axes)
    mask = booleans(where)
    hides_last_mode = _is_stacked(source) or order_of(data) == 1
    if hides_last_mode and mask.ndim < len(axes.shape):
        return broadcasting(mask, axes.shape[:-1])[..., None]
    return broadcasting(mask, axes.shape)


def _is_stacked(source: Source) -> bool:
    """Whether the data are a Dataset whose variables lie along a last mode."""
    form = source.form
    return isinstance(form, DatasetForm) and len(form.parts().dims) < len(source.observations.shape)


def _array_mask(array: Any, axes: Axes) -> np.ndarray:
    """Match a DataArray to the modes, by the names of its dimensions and by its coordinates."""
    return aligned(booleans(array.values), axes_of(array), axes)


def _dataset_mask(dataset: Any, source: Source) -> np.ndarray:
    """Stack a Dataset's masks, one for each variable that is filled, along the last mode."""
    axes, form = source.observations._axes, source.form
    if not isinstance(form, DatasetForm):
        raise TypeError("where= is a Dataset, and the data are not. Pass one of its variables.")
    names = form.parts().names
    if absent := [str(name) for name in names if name not in dataset.data_vars]:
        raise ValueError(
            f"The Dataset of where= has no mask for {', '.join(absent)}. Give it one for each "
            "variable, or pass a DataArray for them all."
        )
    masks = [_array_mask(dataset[name], axes) for name in names]
    return np.concatenate(np.broadcast_arrays(*masks), axis=-1)
