"""`minimize` on a problem with constraints: the checks, the start and the choice of algorithm."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..problems.constrained import ConstrainedProblem, plus, without_cost
from .augmented_lagrangian import AugmentedLagrangian, start_of
from .constrained_growth import GrowingLagrangian
from .driver import Control
from .named import RIEMANNIAN
from .rank_growth import at_rank_of, rank_limits
from .registry import Runner, Solver, register, runner_for
from .semidefinite import check_any_rank
from .status import Solution


def constrained_run(
    problem: ConstrainedProblem,
    solver: str | Solver | None,
    init: object,
    seed: int,
    grow_rank: bool,
    max_rank: object,
) -> tuple[ConstrainedProblem, Runner]:
    """Prepare a run under constraints, or raise ValueError if the options do not suit it.

    Parameters
    ----------
    problem : ConstrainedProblem
    solver : str, generator function or None
        It minimises each augmented Lagrangian.
    init : object
        The user's start, or None. A `Solution` gives its multipliers too.
    seed, grow_rank, max_rank
        As the user gave them.

    Returns
    -------
    problem : ConstrainedProblem
        At the rank to start from.
    run : callable
        ``run(problem, point, control)``, which gives a `Solution`.
    """
    constraints = problem.constraints
    combined = constraints.linear_term(np.random.default_rng(0).random(constraints.count))
    if solver is None:
        # Newton steps are poor where an optimum is not isolated, as a semidefinite one seldom is.
        solver = "lbfgs" if grow_rank else problem.default_solver
    runner_for(plus(problem.base, combined), solver)  # refuse a wrong name before any work
    multipliers = init.multipliers if isinstance(init, Solution) else None
    if not grow_rank:
        return problem, partial(_run, solver, multipliers, None)
    base = at_rank_of(problem.base, init, seed)
    alone: Any = plus(without_cost(base), combined)
    check_any_rank(alone, seed, "constraint")
    limits = rank_limits(base, max_rank)
    return ConstrainedProblem(base, constraints), partial(_run, solver, multipliers, limits)


def _run(
    solver: str | Solver,
    multipliers: Any,
    limits: list[int] | None,
    problem: ConstrainedProblem,
    point: Any,
    control: Control,
) -> Solution:
    """Solve at a fixed rank, or at one that grows up to `limits` if they are given."""
    interrupted = False
    with np.errstate(all="ignore"):  # probes and trial steps may leave a function's domain
        if limits is not None:
            point = problem.initial_point(control.seed) if point is None else point
            return GrowingLagrangian(problem, solver, point, multipliers, control, limits).solve()
        if point is None:
            point, interrupted = start_of(problem, control)
        return AugmentedLagrangian(problem, solver, point, multipliers, control).solve(interrupted)


# For callers other than `minimize`. The general runners of these names would ignore constraints.
for _name in (*RIEMANNIAN, "gradient_descent"):
    register(ConstrainedProblem, _name)(partial(_run, _name, None, None))
