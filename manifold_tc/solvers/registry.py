"""Which solvers suit which problems.

A solver is registered for a class of problems. One for a subclass replaces its namesake, which is
how a backend gives a general algorithm its own start and tolerance.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from ..problems.base import Problem
from .driver import Control, Step, Steps, drive
from .status import Solution, Status

#: Solves a problem from a valid point, or from a start of its own choice if that is None.
Runner = Callable[[Any, Any, Control], Solution]
#: A generator function of a problem and a point.
Solver = Callable[[Any, Any], Iterable[Step]]
R = TypeVar("R", bound=Runner)

_RUNNERS: dict[type, dict[str, Runner]] = {}
_CONDITIONS: dict[Runner, Callable[[Problem], bool]] = {}
_TOL, _MAX_ITERATIONS = 1e-8, 1000  # for a solver that states none


def register(
    kind: type, name: str, only_if: Callable[[Problem], bool] | None = None
) -> Callable[[R], R]:
    """A decorator that offers a runner under a name, for all or some problems of a class."""

    def add(runner: R) -> R:
        _RUNNERS.setdefault(kind, {})[name] = runner
        if only_if is not None:
            _CONDITIONS[runner] = only_if
        return runner

    return add


def register_each(kind: type, names: Iterable[str], run: Callable[..., Solution]) -> None:
    """Offer one runner under several names. It takes the name before its other arguments."""
    for name in names:
        register(kind, name)(partial(run, name))


def solvers_for(problem: Problem) -> dict[str, Runner]:
    """The solvers that suit a problem, by name, with its own first."""
    found: dict[str, Runner] = {}
    for kind in type(problem).__mro__:
        found = _RUNNERS.get(kind, {}) | found
    found = {n: run for n, run in found.items() if _CONDITIONS.get(run, lambda _: True)(problem)}
    names = sorted(found, key=lambda name: (name != problem.default_solver, name))
    return {name: found[name] for name in names if problem.suits(name)}


def runner_for(problem: Problem, solver: str | Solver | None) -> Runner:
    """The runner that a name or a generator function stands for; for None, the problem's own."""
    if callable(solver):
        return _from_generator(solver)
    name, suited = problem.default_solver if solver is None else solver, solvers_for(problem)
    if isinstance(name, str) and name in suited:
        return suited[name] if problem.centred is None else partial(_on_centred, suited[name])
    exists = isinstance(name, str) and any(name in named for named in _RUNNERS.values())
    fault = f"The optimizer {name!r} does not suit this problem" if exists else None
    raise ValueError(
        f"{fault or f'Unknown optimizer {name!r}'}. Use one of {', '.join(map(repr, suited))}, "
        "or a generator function of Steps."
    )


def _on_centred(run: Runner, problem: Problem, point: object, control: Control) -> Solution:
    assert problem.centred is not None
    inner, offsets = problem.centred
    return replace(run(inner, point, control.with_offsets(offsets)), tensor=None)


def _from_generator(solver: Solver) -> Runner:
    def run(problem: Problem, point: object, control: Control) -> Solution:
        start = problem.initial_point(control.seed) if point is None else point
        steps = _checked(solver(problem, start))
        return drive(
            problem, steps, control, tol=_TOL, max_iterations=_MAX_ITERATIONS, keep_best=True
        )

    return run


def _checked(steps: object) -> Steps:
    """A user's steps, with a clear error for what is not one."""
    usage = "A solver is a generator function that yields mtc.Step(point, cost), from its start on"
    if not isinstance(steps, Iterable):
        raise TypeError(f"{usage}; this one returned {type(steps).__name__}.")
    source, started = iter(steps), False
    try:
        while True:
            try:
                step = next(source)
            except StopIteration as finished:
                if not started:
                    raise TypeError(f"{usage}; this one yielded nothing.") from None
                if not isinstance(finished.value, Status | None):
                    raise TypeError(f"{usage}, and returns a Status or nothing.") from None
                return finished.value
            if not isinstance(step, Step):
                raise TypeError(f"{usage}; this one yielded {type(step).__name__}.")
            started = True
            yield step
    finally:
        if isinstance(source, Generator):
            source.close()
