"""The entries of a frame whose roles may be named: the work of `Observations.from_frame`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np

from ...data.observations import Observations, with_gaps
from ...data.values import DuplicateError
from ..layout import Layout
from ..roles.assignment import Request
from ..side_information import described_axes
from ..spacing import as_step
from .columns import FrameColumns, frame_layout, warn_of_frame
from .levels import is_plain_long, long_frame_entries, long_frame_roles


def frame_entries(
    frame: Any,
    modes: Sequence[Hashable] | None,
    value: Hashable | list[Hashable],
    weights: Hashable,
    duplicates: str | None,
    date_order: str | None,
    every: str | timedelta | None,
) -> Observations:
    """Read a frame's entries. The parameters are those of `Observations.from_frame`."""
    if isinstance(modes, str):
        modes = [modes]
    named = None if modes is None else list(modes)
    if (
        every is None
        and not isinstance(value, list)
        and is_plain_long(frame, named, value, weights)
    ):
        return _long_entries(frame, named, value, weights, duplicates, date_order)
    step = None if every is None else as_step(every)
    values = value if value is None or isinstance(value, list) else [value]
    request = replace(
        _request(named, values, weights), one_time=bool(step), merging=bool(duplicates)
    )
    table = FrameColumns(frame)
    layout = frame_layout(table, request, date_order, step, duplicates)
    given = None
    if request.weights is not None:
        given = np.repeat(table.numbers(table.find(request.weights)), layout.values.shape[1])
    obs = from_layout(layout, given)
    warn_of_frame(layout.warnings)
    return obs


def _request(
    modes: Sequence[Hashable] | None, values: Sequence[Hashable] | None, weights: Hashable
) -> Request:
    """The request for columns under any labels, which the rules know by their text."""
    return Request(
        modes=list(map(str, modes or ())),
        value=list(map(str, values or ())),
        weights=None if weights is None else str(weights),
    )


def _long_entries(
    frame: Any,
    modes: list[Hashable] | None,
    value: Hashable,
    weights: Hashable,
    duplicates: str | None,
    date_order: str | None,
) -> Observations:
    """Read a pandas frame with one column of values. Its labels keep the types of pandas."""
    modes, value = long_frame_roles(frame, modes, value, weights)
    indices, values, axes, given = long_frame_entries(frame, modes, value, weights, date_order)
    table = FrameColumns(frame)
    # The rules know columns by their text, so they cannot tell 1 from "1".
    if len(set(table.names)) == len(table.names):
        names = dict(zip(table.header or (), table.names, strict=True))
        request = _request([names[mode] for mode in modes], [names[value]], None)
        if weights is not None:
            request = replace(request, weights=names[weights])
        axes = described_axes(axes, table, table.roles(request, date_order), indices)
    return with_gaps(indices, values, axes, given, duplicates)


def from_layout(layout: Layout, weights: np.ndarray | None = None) -> Observations:
    """Build the entries of a table whose columns have been given their roles.

    Parameters
    ----------
    layout : Layout
        The table's values, one column for each measurement, with their indices.
    weights : ndarray, optional
        One for each of ``layout.values.ravel()``.

    Returns
    -------
    Observations
    """
    values = layout.values.ravel()
    try:
        return with_gaps(layout.indices(), values, layout.axes, weights, layout.duplicates)
    except DuplicateError as error:
        values_per_row = layout.values.shape[1]
        first, second = (row // values_per_row for row in error.rows)
        raise DuplicateError(
            f"Index {error.entry} is a duplicate: it is in rows {first} and {second}. Pass "
            'duplicates="mean", "sum" or "last" to Observations.from_frame to merge such rows, or '
            "modes= if a column of labels was left out."
        ) from None
