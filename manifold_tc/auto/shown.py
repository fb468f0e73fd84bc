"""What a model may look at when it predicts: entries, the roles of their modes, and periods.

The entries are the fitted ones, or new ones. Values are in standard units (see `units/`).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..data.observations import Observations
from ..tensors.factored import FactoredTensor


@dataclass(frozen=True, eq=False)
class Roles:
    """What each mode of the tensor stands for.

    Attributes
    ----------
    ordered : tuple of int
        The modes along which neighbours are alike: time, space or wavelength.
    time : int or None
        The one among them that runs as time does.
    variables : int or None
        The mode whose slices may be different quantities, as the columns of a table are.
    growing : int
        The mode along which new data may have another length: time, or else the rows.
    """

    ordered: tuple[int, ...] = ()
    time: int | None = None
    variables: int | None = None
    growing: int = 0


@dataclass(frozen=True, eq=False)
class Shown:
    """The entries that a model predicts from. There may be none.

    Attributes
    ----------
    entries : Observations
        Sorted, in standard units.
    roles : Roles
    start : int or None
        The position of the first slice along the growing mode, among the fitted slices: 0 for
        the fitted data, and any integer for other times. None for independent samples, each of
        which must get the same prediction whatever the others are.
    days : ndarray or None
        If the time mode has dates, the days from the first fitted time to each of these.
    fills : mapping
        The predictions that earlier members made from the same entries, by their names. It holds
        at least those that a model lists in its `needs`.
    """

    entries: Observations
    roles: Roles
    start: int | None = 0
    days: np.ndarray | None = None
    fills: Mapping[str, FactoredTensor] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor."""
        return self.entries.shape

    @property
    def cells(self) -> int:
        """The number of its cells."""
        return math.prod(self.shape)

    @cached_property
    def grid(self) -> np.ndarray:
        """The entries as a read-only dense array, with NaN in the gaps."""
        values = np.full(self.shape, np.nan)
        values[tuple(self.entries.indices.T)] = self.entries.values
        values.flags.writeable = False
        return values

    @cached_property
    def known(self) -> np.ndarray:
        """The mask of the cells that have an entry."""
        return ~np.isnan(self.grid)

    @property
    def domain(self) -> np.ndarray:
        """A mask that broadcasts, of where a cell with no entry is a gap and not land."""
        where = self.entries._axes.where
        return np.ones((1,) * len(self.shape), bool) if where is None else where

    @property
    def positions(self) -> np.ndarray:
        """The position of each slice of the growing mode, among the fitted ones."""
        return (self.start or 0) + np.arange(self.shape[self.roles.growing])

    def with_fills(self, fills: Mapping[str, FactoredTensor]) -> Shown:
        """Give the same entries other `fills`, without building their dense forms again."""
        result = replace(self, fills=fills)
        for name in ("grid", "known"):
            if name in vars(self):
                vars(result)[name] = vars(self)[name]
        return result


@dataclass(frozen=True, eq=False)
class Season:
    """A period, which places any times.

    Attributes
    ----------
    name : str
        Such as "day" or "24 steps".
    period : float
        In days if `dated`, and else in steps.
    dated : bool
    slots : int
        The equal parts into which a turn is divided.
    used : ndarray of int, or None
        The slots that had a fitted time, in rising order, if some had none. Each is a phase.
    smoothing : float
        The deviation, in phases, of the window that smooths a profile.
    """

    name: str
    period: float
    dated: bool
    slots: int
    used: np.ndarray | None = None
    smoothing: float = 0.0

    @property
    def phases(self) -> int:
        """The number of phases, which is the lag of one turn where no time is absent."""
        return self.slots if self.used is None else len(self.used)

    def turn_and_phase(self, shown: Shown) -> tuple[np.ndarray, np.ndarray]:
        """Place the times that are shown.

        Parameters
        ----------
        shown : Shown

        Returns
        -------
        turn, phase : ndarray of int, shape (times,)
            The first fitted time has 0 for both. A time in an unused slot gets the nearest phase.
        """
        if not self.dated or shown.days is None:
            return np.divmod(shown.positions, self.phases)
        turn, slot = turn_and_slot(shown.days, self.period, self.slots)
        if self.used is None:
            return turn, slot
        return turn, np.searchsorted((self.used[:-1] + self.used[1:]) / 2, slot)


def turn_and_slot(days: np.ndarray, period: float, slots: int) -> tuple[np.ndarray, np.ndarray]:
    return np.divmod(np.rint(days / period * slots).astype(np.int64), slots)
