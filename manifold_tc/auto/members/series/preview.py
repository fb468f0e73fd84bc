"""A preview of a costly member: its error on a few series, beside that of the best member so far.

Members that fill one series at a time suit only some data. A preview finds that out for a small
share of the cost.
"""

from __future__ import annotations

import numpy as np

from ...protocol import Task


def may_reach(task: Task, error: float, goal: float) -> bool:
    """Whether a held-out `error` is at most the `goal`, but for chance.

    An error that rests on few groups of entries, such as a few long gaps, gets more leeway.
    """
    shares = np.bincount(task.held.groups, task.held.weights) / len(task.held.groups)
    chance = float(np.sqrt(shares @ shares))  # 1 / sqrt(the number of groups), if they are equal
    return error <= (1 + chance) * goal


class Preview:
    """The series that have the most held-out entries, in a stretch of time around these.

    Parameters
    ----------
    task : Task
        With a hold-out.
    count, length : int
        The most series, and the most times.

    Attributes
    ----------
    columns : ndarray of int
        The series, as columns of `as_series`.
    times : slice
    """

    def __init__(self, task: Task, count: int, length: int) -> None:
        held, time = task.held, task.roles.growing
        others = task.shape[:time] + task.shape[time + 1 :]
        times = held.indices[:, time]
        columns = np.ravel_multi_index(tuple(np.delete(held.indices, time, axis=1).T), others)
        counts = np.bincount(columns)
        self.columns = np.sort(np.argsort(-counts, kind="stable")[:count])
        self.columns = self.columns[counts[self.columns] > 0]
        chosen = np.isin(columns, self.columns)
        middle = int(np.sort(times[chosen])[chosen.sum() // 2])
        start = max(min(middle - length // 2, task.shape[time] - length), 0)
        self.times = slice(start, start + length)

        self._task = task
        self._rows = np.flatnonzero(chosen & (times >= start) & (times < start + length))
        self._cells = times[self._rows] - start, np.searchsorted(self.columns, columns[self._rows])

    def relative_error(self, fill: np.ndarray) -> float:
        """Divide the error of a `fill` of shape (times, columns) by the best member's there."""
        held = self._task.held
        predicted = np.zeros(len(held.values))
        predicted[self._rows] = fill[self._cells]
        results = [result for result in self._task.results.values() if result.member.is_candidate]
        best = min(results, key=lambda result: result.error)
        own, other = (
            float(held.weights[self._rows] @ errors[self._rows] ** 2)
            for errors in (held.back(predicted) - held.values, best.errors)
        )
        return float(np.sqrt(own / max(other, 1e-300)))
