"""Pruning the blend of a sample, whose model will fill far more cells than it was fitted to.

Every member that has any weight must predict every new cell, so a light one can take most of the
time and change little. The members are tried for removal in turn, the costliest first. One goes if
the held-out error of the others, weighed anew, rises too little for the time that is saved. Times
are the members' own estimates and no clock is read, so that every worker comes to the same blend.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from .blend.weights import Weighed, weigh
from .protocol import Task
from .refit import takes_new_slices, with_needs

# The share by which the error may rise for each halving of the time, and in all.
_RISE_PER_HALVING = 0.03
_MOST_RISE = 0.04
# The seconds for each cell that no member accounts for: laying out, blending and writing.
_CELL_SECONDS = 7e-7
# The least for each cell that a member takes, unless it is plain. Its own estimate is a share of a
# fit, and too low if it solves for new data from nothing, as an autoregression does.
_LEAST_MEMBER_SECONDS = 1.5e-6

_is_sample: ContextVar[bool] = ContextVar("is_sample", default=False)


@contextmanager
def pruned_blends(is_sample: bool) -> Iterator[None]:
    """Return a context within which the automatic method prunes its blends.

    Parameters
    ----------
    is_sample : bool
        Whether the data to be fitted are only a part of those to be filled. If not, none is pruned.
    """
    token = _is_sample.set(is_sample)
    try:
        yield
    finally:
        _is_sample.reset(token)


def worth_predicting(pilots: Sequence[Task], names: list[str]) -> list[str]:
    """Choose the members to blend: all of them, unless the data are a sample.

    Parameters
    ----------
    pilots : sequence of Task
        One or more hold-outs of the same entries, with the members' results.
    names : list of str
        The candidates, with simple means first.

    Returns
    -------
    list of str
        In the same order. Plain members stay: they cost little, and show when new data drift.
    """
    if not _is_sample.get():
        return names
    task = pilots[0]
    names = [name for name in names if takes_new_slices([name], task.results)]
    whole = weigh(pilots, names)
    fixed = {names[0], *(name for name, _, _ in whole.weighting.claims)}
    fixed.update(name for name in names if task.results[name].member.is_plain)
    kept = [name for name in names if name in fixed or name in whole.weighting.names]
    error = _error(pilots, whole)
    largest_error = (1 + _MOST_RISE) * error

    removable = [name for name in kept if name not in fixed]
    for name in sorted(removable, key=lambda name: _seconds(task, [name]), reverse=True):
        others = [other for other in kept if other != name]
        halvings = math.log2(_seconds(task, kept) / _seconds(task, others))
        without = _error(pilots, weigh(pilots, others))
        if without <= min((1 + _RISE_PER_HALVING * halvings) * error, largest_error):
            kept, error = others, without
    return kept


def _seconds(task: Task, names: Sequence[str]) -> float:
    """Estimate the time to predict a task's cells with some members and those that they need."""
    seconds = _CELL_SECONDS * task.cells
    for name in with_needs(names, task.results):
        member = task.results[name].member
        least = 0.0 if member.is_plain else _LEAST_MEMBER_SECONDS * task.cells
        seconds += max(member.predicting_share * member.cost(task), least)
    return seconds


def _error(pilots: Sequence[Task], weighed: Weighed) -> float:
    """Return a blend's weighted RMSE on the held-out entries of all the pilots."""
    weights = np.concatenate([task.held.weights for task in pilots])
    return math.sqrt(np.average(np.concatenate(weighed.errors) ** 2, weights=weights))
