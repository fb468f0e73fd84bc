"""Fitting the members that have weight to all the entries, with the settings that they chose."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from ..kernels.runtime import run_array_tasks
from .budget import timed_fit
from .protocol import Fitted, Task

# Of the time left under a limit.
_REFIT_TIME = 0.85
# A lighter member changes the blend too little to repay a refit, or even a quick one. That is one
# which costs less than this share of all the pilot fits.
_LEAST_SHARE = 0.08
_LEAST_SHARE_IF_QUICK = 0.02
_QUICK = 0.15
# Refits side by side add up their memory.
_MOST_CELLS_TOGETHER = 2_000_000
# A refit that errs this much more on the entries that it has now seen has diverged.
_SLACK = 1.5
_ROUNDING = 1e-12


def with_needs(names: Iterable[str], results: Mapping[str, Fitted]) -> list[str]:
    """List some members and all whose fills they need, in the order in which they were fitted."""
    wanted = set(names)
    for name in reversed(list(results)):
        if name in wanted:
            wanted.update(results[name].model.needs)
    return [name for name in results if name in wanted]


def takes_new_slices(names: Iterable[str], results: Mapping[str, Fitted]) -> bool:
    """Tell whether some members, and all whose fills they need, can be shown new slices."""
    return all(results[name].model.takes_new_slices for name in with_needs(names, results))


def _worth_refitting(pilot: Task, shares: Mapping[str, float]) -> list[str]:
    """Name the members that are heavy or quick enough, and those that they build on."""
    costs = {name: result.member.cost(pilot) for name, result in pilot.results.items()}
    quick = _QUICK * sum(costs.values())
    wanted = {
        name
        for name, share in shares.items()
        if share >= (_LEAST_SHARE_IF_QUICK if costs[name] <= quick else _LEAST_SHARE)
    }
    for name, result in reversed(list(pilot.results.items())):
        if name in wanted and result.member.is_candidate:
            wanted.update(result.model.needs)
    return [name for name in pilot.results if name in wanted]


def refit_members(
    whole: Task, pilot: Task, shares: Mapping[str, float]
) -> Iterator[dict[str, Fitted]]:
    """Refit the members, and yield all the results after each step.

    Parameters
    ----------
    whole : Task
        All the entries, with no hold-out.
    pilot : Task
        With the pilot results. A member that is not refitted keeps its own.
    shares : mapping
        Each member's weight in the blend.
    """
    results = dict(pilot.results)
    names = _worth_refitting(pilot, shares)
    together = [
        name
        for name in names
        if not (results[name].member.uses_threads or results[name].model.needs)
        and whole.cells <= _MOST_CELLS_TOGETHER
    ]
    steps = [together[::-1]] if together else []  # the costliest were fitted last
    steps += [[name] for name in names if name not in together]

    progress, left = whole.control.progress, len(names)
    progress.describe("refitting on all entries")
    progress.expect(left, "models")
    for step in steps:
        fills = {name: result.fill for name, result in results.items()}
        task = replace(whole, shown=whole.shown.with_fills(fills), results=pilot.results)
        share = _REFIT_TIME * len(step) / left
        jobs = [(task, pilot, name, share) for name in step]
        results |= dict(zip(step, run_array_tasks(_refitted, jobs, whole.cells), strict=True))
        left -= len(step)
        progress.advance(len(step))
        yield dict(results)


def _refitted(task: Task, pilot: Task, name: str, share: float) -> Fitted:
    """Refit one member in a `share` of the time left, but keep its pilot fit if that diverges."""
    warm = pilot.results[name]
    result = timed_fit(task, warm.member, share, warm)
    if result is None:
        return warm
    if not warm.member.is_candidate:  # a blend learns nothing, and weighs a known cell otherwise
        return result
    is_sound = pilot.held.score(result.fill) <= _SLACK * warm.error + _ROUNDING
    return result if is_sound else warm
