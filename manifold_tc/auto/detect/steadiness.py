"""How far each series ever strays from a straight line, which a fill of an outage must respect.

The blend's weights serve the series that err the most. Where every channel fails at once, they can
throw a slow, smooth one far off its course, with a jump at each end. Nothing was measured then, so
no event can justify that.

A *departure* is the distance of a value from the straight line between two entries that lie a
*span* apart, on either side of it. If the mean squared departure `d²` of an outage's fill exceeds
the largest square `q` that the series shows at that span, the fill's departures are multiplied by
``(q / d²)²``, which starts from 1 and soon leaves little but the line.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...data.grids import as_series, from_series, nearest_known, straight_lines
from ...tensors.factored import DenseTensor, FactoredTensor
from ..protocol import Task
from ..shown import Shown

# The quantile that stands for the largest departure, and that a few gross errors cannot move.
_LARGEST = 0.99
# A span is measured if it fits so many times into the series, on at least so many departures.
_SPANS_PER_SERIES = 10
_FEWEST_DEPARTURES = 100
# The starting times that are sampled for each span, and the values over all the series.
_SAMPLED_TIMES = 2000
_SAMPLED_VALUES = 500_000


@dataclass(frozen=True, eq=False)
class Steadiness:
    """The `largest` squared departures, of shape (spans, series), at the spans 2, 4, 8, …

    They never fall as the span grows, and are infinite where too few were seen.
    """

    largest: np.ndarray

    def steadied(self, shown: Shown, fill: FactoredTensor) -> FactoredTensor:
        """Draw a fill towards straight lines, in the outages where it strays too far.

        Parameters
        ----------
        shown : Shown
        fill : FactoredTensor
            In standard units.

        Returns
        -------
        FactoredTensor
        """
        time = shown.roles.growing
        series = as_series(shown.grid, time)
        known = ~np.isnan(series)
        outage = ~known.any(axis=1)
        if not outage.any():
            return fill
        before, after = (side.T for side in nearest_known(known.T))
        times, columns = cells = np.nonzero(outage[:, None] & (before >= 0) & (after < len(series)))
        values = np.array(as_series(fill._expand(), time))
        departures = values[cells] - straight_lines(series, 0)[cells]

        run = np.unique(columns * len(series) + before[cells], return_inverse=True)[1]
        squares = (np.bincount(run, departures**2) / np.bincount(run))[run]
        allowed = self._largest_at(after[cells] - before[cells], columns)
        kept = (allowed / np.maximum(squares, allowed)) ** 2
        values[times, columns] -= departures * (1 - kept)
        return DenseTensor(from_series(values, time, shown.shape))

    def _largest_at(self, spans: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Interpolate geometrically between the measured spans. Beyond them there is no bound."""
        unbounded = 1e100
        table = np.vstack([self.largest, np.full((2, self.largest.shape[1]), np.inf)])
        table = table.astype(np.float64).clip(1 / unbounded, unbounded)
        place = (np.log2(spans) - 1).clip(max=len(self.largest))
        below, share = place.astype(np.intp), place % 1
        return table[below, columns] ** (1 - share) * table[below + 1, columns] ** share


def _largest_squares(series: np.ndarray, span: int) -> np.ndarray:
    """Measure each series' largest squared departure at one span.

    It is taken both halfway and a third of the way, as a period may bring one back to the line.
    """
    count = min(_SAMPLED_TIMES, max(_SAMPLED_VALUES // series.shape[1], _FEWEST_DEPARTURES))
    starts = np.unique(np.linspace(0, len(series) - span - 1, count).astype(np.intp))
    first, last = series[starts], series[starts + span]
    squares = [
        (series[starts + step] - first - (last - first) * (step / span)) ** 2
        for step in {span // 2, max(span // 3, 1)}
    ]
    ordered = np.sort(np.vstack(squares), axis=0)  # with NaN last
    counts = np.sum(~np.isnan(ordered), axis=0)
    largest = np.take_along_axis(ordered, (_LARGEST * counts).astype(np.intp)[None], axis=0)[0]
    return np.where(counts >= _FEWEST_DEPARTURES, largest, np.inf)


def find_steadiness(task: Task) -> Steadiness | None:
    """Measure how far each series strays from straight lines.

    Parameters
    ----------
    task : Task
        With no hold-out, and dense.

    Returns
    -------
    Steadiness or None
        None if no mode is time, or if there is one series, whose weights are its own already.
    """
    time = task.roles.time
    if time is None or not _FEWEST_DEPARTURES < task.shape[time] < task.cells:
        return None
    series = as_series(task.shown.grid, time)
    spans = 2 ** np.arange(1, int(np.log2(len(series) / _SPANS_PER_SERIES)) + 1)
    largest = np.maximum.accumulate([_largest_squares(series, int(span)) for span in spans])
    return Steadiness(largest.astype(np.float32))
