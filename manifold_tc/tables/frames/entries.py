"""The entries of a frame whose roles may be named: the work of `Observations.from_frame`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from ...data.observations import Observations, with_gaps
from ...data.values import DuplicateError
from ..layout import Layout
from .columns import FrameColumns, frame_layout, warn_of_frame
from .levels import is_plain_long, long_frame_entries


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
        entries = long_frame_entries(frame, named, value, weights, date_order)
        return with_gaps(*entries, duplicates)
    layout, given = frame_layout(
        FrameColumns(frame),
        named,
        value if value is None or isinstance(value, list) else [value],
        weights=weights,
        duplicates=duplicates,
        date_order=date_order,
        every=every,
    )
    obs = from_layout(layout, given)
    warn_of_frame(layout.doubts)
    return obs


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
