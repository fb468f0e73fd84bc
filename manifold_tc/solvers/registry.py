"""Which solver runs on which problem.

A *runner* solves a problem from start to finish: it chooses the start and the tolerance, and drives
a solver's steps. Runners get their names in two ways.

- `offer` is for a general algorithm. It declares the traits that it needs, and runs on every
  problem that has them. Any other problem is refused, with the need that it does not meet.
- `register` is for a backend's runner, which is written for one class of problems. It replaces a
  general namesake there. That is how a backend gives an algorithm its own start and tolerance.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from ..problems.base import Problem
from ..problems.traits import Trait
from ..tensors.factored import Offsets
from .driver import Control, Step, Steps, drive
from .status import Solution, Status

#: Solves a problem from a valid point, or from a start of its own choice if that is None.
Runner = Callable[[Any, Any, Control], Solution]
#: A generator function of a problem and a point.
Solver = Callable[[Any, Any], Iterable[Step]]
R = TypeVar("R", bound=Runner)

# The limits of a user's solver, which states none.
_TOL = 1e-8
_MAX_ITERATIONS = 1000


@dataclass(frozen=True)
class _Offer:
    """A general runner, and what it needs of a problem."""

    run: Runner
    needs: tuple[Trait, ...]

    def unmet(self, problem: Problem) -> list[Trait]:
        traits = problem._traits()
        return [need for need in self.needs if need not in traits]


_GENERAL: dict[str, _Offer] = {}
_BY_CLASS: dict[type, dict[str, Runner]] = {}


def offer(name: str, run: Runner, *, needs: Iterable[Trait]) -> None:
    """Make a general algorithm available to `minimize`.

    Parameters
    ----------
    name : str
        What a user passes as `optimizer`.
    run : callable
        ``run(problem, point, control)`` gives a `Solution`. `point` may be None.
    needs : iterable of Trait
        What a problem must have, the most basic first. With none, it runs on every problem.
    """
    _GENERAL[name] = _Offer(run, tuple(needs))


def register(kind: type, name: str) -> Callable[[R], R]:
    """Make a backend's own runner available to `minimize`.

    Parameters
    ----------
    kind : type
        The class of problems that it solves, subclasses included.
    name : str
        What a user passes as `optimizer`.

    Returns
    -------
    callable
        A decorator for ``run(problem, point, control)``.
    """

    def add(runner: R) -> R:
        _BY_CLASS.setdefault(kind, {})[name] = runner
        return runner

    return add


def register_each(kind: type, names: Iterable[str], run: Callable[..., Solution]) -> None:
    """`register` one runner under several names.

    Parameters
    ----------
    kind : type
    names : iterable of str
    run : callable
        It is called as ``run(name, problem, point, control)``.
    """
    for name in names:
        register(kind, name)(partial(run, name))


def runner_for(problem: Problem, solver: str | Solver | None) -> Runner:
    """Find the runner that a user's choice of solver stands for.

    Parameters
    ----------
    problem : Problem
    solver : str, generator function or None
        None means the problem's `default_solver`.

    Returns
    -------
    callable
        ``run(problem, point, control)``, which gives a `Solution`.

    Raises
    ------
    ValueError
        If the name is unknown, or the problem lacks something that the solver needs.
    """
    if callable(solver):
        return partial(_run_generator, solver)
    name = problem.default_solver if solver is None else solver
    if (unwrapped := problem._without_offsets()) is not None:
        centred, offsets = unwrapped
        return partial(_run_centred, runner_for(centred, name), centred, offsets)
    suited = _runners(problem)
    if isinstance(name, str) and name in suited:
        return suited[name]
    names = sorted(suited, key=lambda other: (other != problem.default_solver, other))
    raise ValueError(
        f"{_why_refused(problem, name)}. Use one of {', '.join(map(repr, names))}, "
        "or a generator function of Steps."
    )


def _runners(problem: Problem) -> dict[str, Runner]:
    """The runners that suit a problem, by name. The most specific class has the last word."""
    found = {name: each.run for name, each in _GENERAL.items() if not each.unmet(problem)}
    for kind in reversed(type(problem).__mro__):
        found.update(_BY_CLASS.get(kind, {}))
    return found


def _why_refused(problem: Problem, name: object) -> str:
    """Word the reason why a name gives no runner for this problem."""
    unsuited = f"The optimizer {name!r} does not suit this problem"
    if isinstance(name, str):
        if name in _GENERAL:
            return f"{unsuited}: it needs {_GENERAL[name].unmet(problem)[0].value}"
        if any(name in runners for runners in _BY_CLASS.values()):
            return f"{unsuited}: it belongs to another method"
    return f"Unknown optimizer {name!r}"


def _run_centred(
    run: Runner, centred: Problem, offsets: Offsets, _: Problem, point: object, control: Control
) -> Solution:
    """Solve a problem with offsets through the `centred` one that it wraps.

    The solution's tensor would lack the offsets, so it is left for the caller to build.
    """
    solution = run(centred, point, control.with_offsets(offsets))
    return replace(solution, tensor=None)


def _run_generator(solver: Solver, problem: Problem, point: object, control: Control) -> Solution:
    """Drive a user's solver. Its cost may rise, so a run that is stopped gives its best point.

    A solver may report estimates, such as the costs of batches, of which the least is only the
    luckiest. So the problem's own cost decides between that point and the last, and is reported.
    """
    start = problem.initial_point(control.seed) if point is None else point
    last = start

    def observe(observed: Problem, step: Step) -> None:
        nonlocal last
        last = step.point
        if control.observer is not None:
            control.observer(observed, step)

    steps = _checked(solver(problem, start))
    watched = replace(control, observer=observe)
    found = drive(problem, steps, watched, tol=_TOL, max_iterations=_MAX_ITERATIONS, keep_best=True)
    cost = float(problem.cost(found.point))
    if math.isclose(cost, found.cost):
        return found
    last_cost = float(problem.cost(last))
    if last_cost < cost:
        return replace(found, point=last, cost=last_cost, gap=None)
    return replace(found, cost=cost)


def _checked(steps: object) -> Steps:
    """Pass on a user's steps and status, with a clear error for anything else."""
    usage = "A solver is a generator function that yields mtc.Step(point, cost), from its start on"
    if not isinstance(steps, Iterable):
        raise TypeError(f"{usage}; this one returned {type(steps).__name__}.")
    source = iter(steps)
    started = False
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
