"""Warnings about a task that can be given before anything is fitted.

Each names gaps that the data say nothing about, whose fills would look as sure as the others.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .data.entries import Entries, slice_counts
from .data.knowledge import NO_LEVEL
from .data.land import find_land
from .data.messages import DataWarning, FitWarning, Note
from .data.observations import Observations, trusted
from .knowledge.factors import featured_modes
from .methods.base import Method

#: The codes of the notes whose remedy is to leave some gaps empty, by passing `where`.
LEAVE_EMPTY_CODES = ("always-empty-cells", "empty-slice")

_MOST_SLICES_NAMED = 10


def input_notes(obs: Entries, method: Method) -> tuple[Note, ...]:
    """Collect what the user should know about fitting these entries with this method.

    Parameters
    ----------
    obs : Entries
        The observed entries, sorted and of positive weight.
    method : Method
        The method, already fitted to the data's shape by `_for_data`.

    Returns
    -------
    tuple of Note
        The notes, not yet raised as warnings.
    """
    return (*land_notes(obs), *_empty_slice_notes(obs, method), *_parameter_notes(obs, method))


def land_notes(obs: Entries) -> list[Note]:
    """Look for cells that are empty at every time, such as land in a field of the sea.

    Parameters
    ----------
    obs : Entries
        The observed entries. Those on a cluster are not examined.

    Returns
    -------
    list of Note
        One note if such cells would be filled unasked, or if `where` asks for no others.
    """
    if not isinstance(obs, Observations):
        return []
    where = obs._axes.where
    if where is not None:
        obs = trusted(obs.indices, obs.values, None, replace(obs._axes, where=None))
    land = find_land(obs)
    if land is None:
        return []
    if where is None:
        fact = (
            f"{np.count_nonzero(land):,} of the {land.size:,} cells are empty at every time, as "
            "land is in a field of the sea, and count as gaps."
        )
        remedy = 'To leave them empty, pass where="seen" or a mask of the cells to fill.'
        return [DataWarning(fact, remedy, code="always-empty-cells")]
    if not (where & ~land).any():
        fact = (
            "The mask of where= is true only at cells that are empty at every time, so no other "
            "gap is filled."
        )
        remedy = "If it marks the land, give its opposite."
        return [DataWarning(fact, remedy, code="inverted-where")]
    return []


def _empty_slice_notes(obs: Entries, method: Method) -> list[Note]:
    """Name the slices that are to be filled and hold no observation, in one note for each mode."""
    notes: list[Note] = []
    for mode in range(len(obs.shape)):
        empty = _wanted_empty_slices(obs, mode)
        is_described = mode in featured_modes(method, obs)
        if len(empty) == 0 or is_described or _fills_empty_slices(method, obs.shape, mode):
            continue
        named = obs._axes.describe(mode, empty[:_MOST_SLICES_NAMED].tolist())
        if len(empty) > _MOST_SLICES_NAMED:
            named += f" and {len(empty) - _MOST_SLICES_NAMED:,} more"
        fact = (
            f"No observation in {named}. "
            "Predictions in these empty slices rest on no data of their own."
        )
        remedy = "To leave them empty, give where= a mask that is false there."
        notes.append(DataWarning(fact, remedy, code="empty-slice"))
    return notes


def _wanted_empty_slices(obs: Entries, mode: int) -> np.ndarray:
    """Find the positions along `mode` that have no observation, and a cell inside `where`."""
    empty = slice_counts(obs, mode) == 0
    for category in obs._axes.knowledge.categories:  # which is an observation of its row
        if mode < category.codes.ndim:
            others = tuple(other for other in range(category.codes.ndim) if other != mode)
            empty &= (category.codes == NO_LEVEL).all(axis=others)
    if obs._axes.where is not None:
        other_modes = tuple(other for other in range(len(obs.shape)) if other != mode)
        empty &= obs._axes.where.any(axis=other_modes)
    return np.flatnonzero(empty)


def _fills_empty_slices(method: Method, shape: tuple[int, ...], mode: int) -> bool:
    """Whether the method infers an empty slice of `mode` from other knowledge, as was asked.

    A graph on the mode or a fixed factor does that. So does a method that knows of ordered modes
    in a single series, where each gap is a slice.
    """
    single_series = math.prod(shape) == shape[mode]
    graphs = method._option_values.get("graphs") or {}
    fixed = method._option_values.get("fixed")
    has_fixed_factor = isinstance(fixed, Mapping) and mode in fixed
    smooths = method.name == "auto" or mode in (method._option_values.get("ordered") or ())
    return mode in graphs or has_fixed_factor or (single_series and smooths)


def _parameter_notes(obs: Entries, method: Method) -> list[Note]:
    """Warn if a model without regularisation has more parameters than there are observations."""
    if method._option_values.get("reg") != 0 or method._unresolved():
        return []
    count = method._parameter_count(obs.shape)
    if count <= len(obs):
        return []
    fact = (
        f"The model has {count:,} free parameters and only {len(obs):,} observations, so the fit "
        "is not unique at reg=0."
    )
    return [FitWarning(fact, "Lower the rank, or raise reg.", code="underdetermined")]
