"""``grow_rank=True``: the choice of algorithm, by the problem's manifold."""

from __future__ import annotations

from functools import partial
from typing import Any

from ..data.messages import FitWarning, warn
from ..manifolds.fixed_rank import FixedRank
from ..problems.base import Problem
from ..problems.riemannian import RiemannianProblem
from .convexity import is_seen_not_convex
from .driver import Control
from .rank_growth import at_rank_of, with_growing_rank
from .registry import Runner, Solver
from .starting_rank import at_starting_rank, checked_limits
from .status import Solution, Status
from .tensor_growth import with_growing_tensor_rank


def growing(
    problem: Problem, solver: str | Solver | None, init: object, seed: int, max_rank: object
) -> tuple[Problem, Runner]:
    """Prepare a run whose rank grows, or raise ValueError if this problem's rank cannot.

    Parameters
    ----------
    problem : Problem
    solver : str, generator function or None
        It runs at each rank.
    init : object
        The user's start, or None.
    seed : int
    max_rank : int, sequence of int or None
        As the user gave it.

    Returns
    -------
    problem : Problem
        The same cost at the rank to start from, which is that of `init` if it has one.
    run : callable
        ``run(problem, point, control)``, which gives a `Solution`.
    """
    if isinstance(problem, RiemannianProblem) and isinstance(problem.manifold, FixedRank):
        limits = checked_limits(problem, max_rank)
        run = partial(with_growing_tensor_rank, solver, limits)
        return at_starting_rank(problem, init, limits, seed), run
    resized = at_rank_of(problem, init, seed)
    if isinstance(problem, RiemannianProblem) and problem.is_fitted_to_data:
        # A backend's cost is known to be convex.
        return resized, partial(with_growing_rank, solver, max_rank=max_rank)
    return resized, partial(_with_convexity_tested, solver, max_rank)


def _with_convexity_tested(
    solver: str | Solver | None,
    max_rank: object,
    problem: RiemannianProblem,
    point: Any,
    control: Control,
) -> Solution:
    """Grow semidefinite factors under a user's cost, and warn if its gap is seen to be no bound."""
    solution = with_growing_rank(solver, problem, point, control, max_rank)
    has_failed = solution.status in (Status.INTERRUPTED, Status.NOT_FINITE)
    if not has_failed and is_seen_not_convex(problem, solution.point):
        fact = "The cost is not convex in U Uᵀ, so the gap bounds nothing."
        remedy = "A small gap then shows only a stationary point. Compare several seeds."
        warn(FitWarning(fact, remedy, code="no-certificate"))
    return solution
