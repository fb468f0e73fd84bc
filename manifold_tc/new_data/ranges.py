"""Noticing new values that are unlike the fitted ones, as after a change of unit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.axes import Axes
from ..data.labels import show
from ..data.messages import DataWarning, warn
from ..data.observations import Observations

#: A value is far outside a range if it lies this many times the range's width beyond it. Skewed
#: data pass their earlier extremes by less.
_WIDTHS = 3.0
#: A column with fewer fitted entries says little of its range, and gets that of all the data.
_FEWEST_ENTRIES = 20


@dataclass(frozen=True, eq=False)
class FittedRange:
    """The least and the greatest fitted value, at each position of the last mode and over all.

    Complex values count by their moduli.
    """

    axes: Axes
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def of(cls, obs: Observations) -> FittedRange:
        """Measure the range of the fitted entries."""
        values, columns, size = _real(obs.values), obs.indices[:, -1], obs.shape[-1]
        lowest, highest = np.full(size, np.inf), np.full(size, -np.inf)
        np.minimum.at(lowest, columns, values)
        np.maximum.at(highest, columns, values)
        is_known = np.bincount(columns, minlength=size) >= _FEWEST_ENTRIES
        lowest, highest = (
            np.append(np.where(is_known, ends, overall), overall)
            for ends, overall in ((lowest, values.min()), (highest, values.max()))
        )
        return cls(obs._axes, lowest, highest)

    def warn_if_far(self, indices: np.ndarray, values: np.ndarray, growing: int) -> None:
        """Warn of the (m,) `values` that are far outside. `indices` are in the fitted order."""
        last = len(self.axes.shape) - 1
        columns = np.full(len(values), -1) if growing == last else indices[:, last]
        values, lowest, highest = _real(values), self.lowest[columns], self.highest[columns]
        widths = np.where(highest > lowest, highest - lowest, np.abs(highest) + 1)
        beyond = np.maximum(lowest - values, values - highest) / widths
        count = np.count_nonzero(beyond > _WIDTHS)
        if not count:
            return
        worst, place = int(np.argmax(beyond)), ""
        if growing != last:
            labels, column = self.axes.along(last), int(columns[worst])
            name = column if labels is None else show(labels[column])
            place = f" in {self.axes.name(last) or 'column'} {name}"
        fact = (
            f"{count:,} of the new values lie far outside the fitted range, such as "
            f"{values[worst]:.6g}{place}, where the fit saw {lowest[worst]:.6g} to "
            f"{highest[worst]:.6g}. Fills beside them may be poor."
        )
        remedy = "Check their units and any markers of gaps, or fit again with them."
        warn(DataWarning(fact, remedy, code="outside-fitted-range"))


def _real(values: np.ndarray) -> np.ndarray:
    return np.abs(values) if values.dtype.kind == "c" else values
