"""`Window`: new slices of a fitted tensor, as a model is shown them.

New data share every mode with the fitted data but one, the *growing mode*: time if there is one,
and otherwise the rows. A *slice* is all the cells at one position along that mode.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .axes import Axes
from .observations import Observations, trusted


@dataclass(frozen=True, eq=False)
class Window:
    """Some consecutive slices along the growing mode, with their known entries.

    Attributes
    ----------
    entries : Observations
        Sorted, in the user's units, and with no weight of zero. Every other mode has the fitted
        size, order and labels. Any slice may be empty, and so may all of them.
    mode : int
        The growing mode.
    start : int or None
        The position of the first slice on the fitted time axis, or None where slices are
        independent samples. It may be negative, or lie past the fitted times. A window of times
        is on the fitted grid, with a slice for every step. Where the new times follow or overlap
        the fitted ones, it begins with fitted slices as context, up to the model's margin.
    """

    entries: Observations
    mode: int
    start: int | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The fitted shape, with the window's length along the growing mode."""
        return self.entries.shape

    @property
    def length(self) -> int:
        """The number of slices."""
        return self.entries.shape[self.mode]


def slices_of(obs: Observations, mode: int, positions: np.ndarray) -> Observations:
    """Copy some slices, and number them from 0.

    Parameters
    ----------
    obs : Observations
        With sorted rows.
    mode : int
    positions : ndarray of int
        Distinct positions along `mode`, in rising order.

    Returns
    -------
    Observations
        Sorted, and perhaps empty. Of the axes, only names and labels are kept.
    """
    numbers = np.full(obs.shape[mode], -1)
    numbers[positions] = np.arange(len(positions))
    rows = np.flatnonzero(numbers[obs.indices[:, mode]] >= 0)
    indices = obs.indices[rows]
    indices[:, mode] = numbers[indices[:, mode]]
    shape, labels = list(obs.shape), list(obs.labels)
    shape[mode] = len(positions)
    if (along := labels[mode]) is not None:
        labels[mode] = along[positions]
    axes = Axes(tuple(shape), obs._axes.names, tuple(labels), obs._axes.date_order)
    weights = None if obs.weights is None else obs.weights[rows]
    return trusted(indices, obs.values[rows], weights, axes)
