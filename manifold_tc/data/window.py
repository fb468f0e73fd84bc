"""`Window`: new slices of a fitted tensor, as a model is shown them.

New data share every mode with the fitted data but one, the *growing mode*: time if there is one,
and otherwise the rows. A *slice* is all the cells at one position along that mode.
"""

from __future__ import annotations

from dataclasses import dataclass

from .observations import Observations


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
