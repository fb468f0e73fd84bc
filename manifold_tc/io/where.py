"""`where=`: from the user's mask to booleans that have one axis for each mode, and broadcast."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..data.axes import Axes
from ..data.entries import Entries
from ..data.land import find_land, seen_cells, time_modes
from ..data.observations import Observations, within
from .masks import aligned, booleans, broadcasting, compact
from .sources import Source, adapt, is_a
from .where_frames import frame_mask, labelled_mask, rows_of
from .xarrays import DatasetForm, axes_of

SEEN = "seen"


def adapt_within(data: Any, where: Any) -> Source:
    """The source for `data`, whose gaps count only where `where` is true."""
    source = adapt(data)
    if where is None:
        return source
    return replace(source, observations=limited(source.observations, _mask(where, data, source)))


def limited(obs: Entries, mask: np.ndarray) -> Any:
    """The same entries, with their own copy of a mask that has one axis for each mode."""
    if not mask.any():
        raise ValueError(
            "The mask of where= is false everywhere, so there is nothing to fill. It must be "
            "true at the cells to fill."
        )
    if isinstance(obs, Observations):
        return within(obs, compact(mask))
    result = object.__new__(type(obs))  # copy.copy would detach it from its cluster
    vars(result).update(vars(obs), axes=replace(obs.axes, where=compact(mask)), cache={})
    return result


def seen_mask(obs: Entries, text: str) -> np.ndarray:
    """The cells that are observed at some time. ``seen:MODE`` says which mode is time."""
    word, _, named = text.partition(":")
    if word != SEEN:
        raise ValueError(
            f'where= takes a mask of booleans, or "{SEEN}"; got {text!r}. For a variable or a '
            'column of the data, pass a comparison, such as data["land"] == 0.'
        )
    if not isinstance(obs, Observations):
        raise ValueError(f'where="{SEEN}" needs the entries on one machine. Give a mask.')
    axes = obs.axes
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


def _mask(where: Any, data: Any, source: Source) -> np.ndarray:
    obs = source.observations
    axes = obs.axes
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
    if _variables(source) and mask.ndim < len(axes.shape):  # the user never saw the last mode
        return broadcasting(mask, axes.shape[:-1])[..., None]
    return broadcasting(mask, axes.shape)


def _variables(source: Source) -> list[str]:
    """The names of a Dataset's variables, if they lie along a last mode."""
    if not isinstance(source.form, DatasetForm):
        return []
    names, dims, *_ = source.form.exact.rebuild()
    return names if len(dims) < len(source.observations.shape) else []


def _array_mask(array: Any, axes: Axes) -> np.ndarray:
    return aligned(booleans(array.values), axes_of(array), axes)


def _dataset_mask(dataset: Any, source: Source) -> np.ndarray:
    """A mask for each of the variables that are filled."""
    axes, form = source.observations.axes, source.form
    if not isinstance(form, DatasetForm):
        raise TypeError("where= is a Dataset, and the data are not. Pass one of its variables.")
    names = form.exact.rebuild()[0]
    if absent := [str(name) for name in names if name not in dataset.data_vars]:
        raise ValueError(
            f"The Dataset of where= has no mask for {', '.join(absent)}. Give it one for each "
            "variable, or pass a DataArray for them all."
        )
    masks = [_array_mask(dataset[name], axes) for name in names]
    return np.concatenate(np.broadcast_arrays(*masks), axis=-1)
