"""Running a list of members on a task, within one budget of work."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence

import numpy as np

from ..data.memory import memory_limit
from .members.blocks import InBlocks
from .protocol import EXACT, Fitted, Member, Task

# The budget, in the seconds that members estimate: so much in any case, and so much for an entry.
_BASE_SECONDS = 40.0
_SECONDS_PER_ENTRY = 5e-5
# No member may take more than this share of what is left.
_LARGEST_SHARE = 0.5
# A smaller share of the cells is too little to learn from.
_SMALLEST_BLOCK = 0.002
# Blocks are predicted into arrays of all the cells, of which a blend holds about so many bytes.
_BYTES_PER_CELL = 100
# Under a time limit, a member runs in blocks if its estimate is this many times its share of time.
_ESTIMATE_SLACK = 2.0
# Times the error of simple means. Even a tiny weight on such a member would spoil the blend.
_DIVERGED = 100


def budget_for(task: Task) -> float:
    """Return the estimated seconds that all the pilot fits of a task may take."""
    return _BASE_SECONDS + _SECONDS_PER_ENTRY * len(task.entries)


def affordable(member: Member, task: Task, left: float) -> Member | None:
    """Return the member, or the same in blocks if it would cost too much, or else None.

    Parameters
    ----------
    member : Member
    task : Task
    left : float
        What is left of the budget.
    """
    cost = member.cost(task)
    allowed = _LARGEST_SHARE * left
    wished = min(allowed, _ESTIMATE_SLACK * member.time_share * task.control.remaining)
    if cost <= wished:
        return member
    can_be_cut = member.cut_modes(task) and _BYTES_PER_CELL * task.cells < memory_limit()
    if can_be_cut and cost * member.predicting_share < left:
        share = max(wished / cost - member.predicting_share, wished / cost / 4, _SMALLEST_BLOCK)
        return InBlocks(member, share)
    return member if cost <= allowed else None


def try_members(task: Task, members: Sequence[Member]) -> Iterator[Task]:
    """Fit the members that suit, in turn, and yield the task with the results after each."""
    left = budget_for(task) - sum(result.member.cost(task) for result in task.results.values())
    for listed in members:
        if task.best_error < EXACT:
            return
        if not listed.suits(task) or (member := affordable(listed, task, left)) is None:
            continue
        left -= member.cost(task)
        task = with_fit(task, member)
        yield task


def with_fit(task: Task, member: Member) -> Task:
    """Fit one member in its share of the time left, and keep its result if that is of any use."""
    task.control.progress.describe(member.name)
    result = timed_fit(task, member, member.time_share)
    return task.with_result(result) if result is not None and _is_kept(result, task) else task


def timed_fit(
    task: Task, member: Member, share: float, warm: Fitted | None = None
) -> Fitted | None:
    """Fit a member in a `share` of the time left. One whose algebra breaks down has no result."""
    if task.clock.interrupted:
        raise KeyboardInterrupt
    task.clock.deadline = time.monotonic() + share * task.control.remaining
    try:
        return member.fit(task, warm)
    except np.linalg.LinAlgError:
        return None


def _is_kept(result: Fitted, task: Task) -> bool:
    """Whether a result has not diverged, and may replace any earlier one of its name."""
    if not task.results:
        return True
    if any(result.name in other.model.needs for other in task.results.values()):
        return False
    diverged = result.error > _DIVERGED * task.baseline_error
    return result.error < task.error_of(result.name) and not diverged
