"""What surrounds a cell of a series, as numbers that trees can learn from.

The series have shape (entities, times, variables). The *anomalies* are their values less the usual
ones: the seasonal mean, or else the variable's mean. The *line* at a cell runs between the
anomalies on either side of it. A cell's own value never enters its features.

*Signed* features are differences from the line, and so can be weighed by a linear regression. The
others describe the situation, such as the distance to the next entry.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....data.grids import known_mean, nearest_known, straight_lines

# The steps on each side over which the anomalies are averaged, besides the whole series.
_WINDOWS = (3, 12, 48)
# The other variables that a cell sees.
_PARTNERS = 4
# Pseudo-rows that shrink the correlation of variables which are seldom known together.
_PRIOR_ROWS = 30


@dataclass(frozen=True, eq=False)
class Relations:
    """What the features need to know of the variables.

    Attributes
    ----------
    partners : ndarray of int, shape (variables, k)
        The other variables whose anomalies correlate most with each.
    slopes : ndarray of shape (variables, k)
        Of its regression on each of them alone.
    roughness : ndarray of shape (variables,)
        The root mean square by which a variable's entries leave their lines.
    period : int
        The steps in the shortest period, or 0.
    """

    partners: np.ndarray
    slopes: np.ndarray
    roughness: np.ndarray
    period: int


def find_relations(anomalies: np.ndarray, period: int) -> Relations:
    """Measure the variables of some `anomalies`, which are NaN in their gaps."""
    variables = anomalies.shape[2]
    table = anomalies.reshape(-1, variables)
    known = (~np.isnan(table)).astype(np.float32)
    table = np.nan_to_num(table).astype(np.float32)
    squares = (table**2).T @ known  # of the row's variable, where the column's is known too
    squares += _PRIOR_ROWS * (np.diag(squares) / known.sum(axis=0).clip(1))[:, None] + 1e-12
    products = table.T @ table
    strengths = np.abs(products) / np.sqrt(squares * squares.T)
    np.fill_diagonal(strengths, -1.0)
    partners = np.argsort(-strengths, axis=1)[:, : min(_PARTNERS, variables - 1)]
    slopes = np.take_along_axis(products / squares.T, partners, axis=1)
    roughness = np.sqrt(known_mean((anomalies - straight_lines(anomalies, 1)) ** 2, (0, 1)))
    return Relations(partners, slopes, roughness.ravel(), period)


class Surroundings:
    """The features of any cells of some `anomalies`, beside the `usual` values and the `phases`."""

    def __init__(
        self, anomalies: np.ndarray, usual: np.ndarray, phases: np.ndarray, relations: Relations
    ) -> None:
        self._relations, self._usual, self._phases = relations, usual, phases
        self._shape = anomalies.shape
        # From here on, a row is one series, and the rows of an entity follow each other.
        series = anomalies.transpose(0, 2, 1).reshape(-1, anomalies.shape[1])
        self._known = ~np.isnan(series)
        self._values = np.nan_to_num(series)
        self._before, self._after = nearest_known(self._known)
        self._filled = np.where(self._known, series, np.nan_to_num(straight_lines(series, 1)))
        self._sums = np.pad(self._values.cumsum(axis=1), ((0, 0), (1, 0)))
        self._counts = np.pad(self._known.cumsum(axis=1), ((0, 0), (1, 0)))

    def at(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the line, and the signed and other features as rows, at some flat `cells`."""
        entity, time, variable = np.unravel_index(cells, self._shape)
        size = self._shape[1]
        row = entity * self._shape[2] + variable
        before, after = self._before[row, time], self._after[row, time]
        back = np.where(before < 0, 2 * size, time - before)
        ahead = np.where(after == size, 2 * size, after - time)
        alone = (before < 0) & (after == size)
        # With an entry on one side only, the line is level.
        first = np.where(before < 0, after, before).clip(0, size - 1)
        last = np.where(after == size, first, after)
        share = (time - first) / np.where(last > first, last - first, np.inf)

        def line_of(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return ~alone * ((1 - share) * values[rows, first] + share * values[rows, last])

        line = line_of(self._values, row)
        signed = [line, *(~alone * end - line for end in self._ends(row, time, first, last))]
        signed += [self._mean_near(row, time, reach, line) for reach in (*_WINDOWS, size)]
        if self._relations.period:
            signed.append(self._other_turns(row, time, line))
        situation = [back, ahead, np.minimum(back, ahead), variable, self._phases[time]]
        situation += [self._relations.roughness[variable], self._usual.ravel()[cells]]
        for partners, slopes in zip(
            self._relations.partners.T, self._relations.slopes.T, strict=True
        ):
            other = row - variable + partners[variable]
            value = self._filled[other, time]
            signed.append(slopes[variable] * value)
            signed.append(slopes[variable] * (value - line_of(self._filled, other)))
            situation.append(self._known[other, time])
        return line, np.array(signed, np.float32), np.array(situation, np.float32)

    def _ends(
        self, row: np.ndarray, time: np.ndarray, first: np.ndarray, last: np.ndarray
    ) -> list[np.ndarray]:
        """Give the two entries on each side. The inner one stands in for a missing outer one."""
        earlier, later = self._before[row, first], self._after[row, last]
        earlier = np.where((earlier < 0) | (earlier == time), first, earlier)
        later = np.where((later == self._shape[1]) | (later == time), last, later)
        return [self._values[row, side] for side in (earlier, first, last, later)]

    def _mean_near(
        self, row: np.ndarray, time: np.ndarray, reach: int, line: np.ndarray
    ) -> np.ndarray:
        """Average the other entries within `reach` steps, less the line, with one pseudo-entry."""
        start, stop = (time - reach).clip(0), (time + reach + 1).clip(max=self._shape[1])
        total = self._sums[row, stop] - self._sums[row, start] - self._values[row, time]
        count = self._counts[row, stop] - self._counts[row, start] - self._known[row, time]
        return (total - count * line) / (count + 1)

    def _other_turns(self, row: np.ndarray, time: np.ndarray, line: np.ndarray) -> np.ndarray:
        """Average the entries one period before and after, less the line."""
        total, count = np.zeros(len(row)), np.zeros(len(row))
        for other in (time - self._relations.period, time + self._relations.period):
            inside = other.clip(0, self._shape[1] - 1)
            present = (other == inside) & self._known[row, inside]
            total += present * (self._values[row, inside] - line)
            count += present
        return total / count.clip(1)
