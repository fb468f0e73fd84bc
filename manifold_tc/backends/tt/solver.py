"""Running a tensor-train fit: sweeps while they are quick, and then Riemannian steps.

A sweep of alternating least squares gains much at first, and then converges only linearly. So the
chosen optimizer takes over once sweeps slow down. A *rough* fit, which a search asks for, has
sweeps alone and stops much sooner.

Both phases stop by one measure, `step_error`.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from ...data.entries import moments
from ...methods.step_error import ROUGH_TOLERANCE, TOLERANCE, step_error
from ...solvers.driver import Control, Step, Steps, drive
from ...solvers.named import RIEMANNIAN, riemannian_steps
from ...solvers.registry import register_each
from ...solvers.status import Solution, Status
from ...solvers.trust_regions import trust_regions
from ...tensors import tt_algebra
from ...tensors.tt_algebra import Cores
from .problem import TTProblem
from .start import Starter
from .sweeps import State, rank_of, sweeps

SOLVERS = ("als", *RIEMANNIAN)

_SLOW = 0.8  # sweeps give way once one moves this share as far as the one before,
_FEWEST_SWEEPS = 4  # but not before this many
_NEAR = 10.0  # within this many times the tolerance, slow sweeps go on
_MOST_SLOW_SWEEPS = 40  # up to this many

_MOST_ROUGH_SWEEPS = 30
_MOST_TRUST_REGION_STEPS = 200
_MOST_OTHER_STEPS = 2000
_MOST_INNER_STEPS = 50  # of truncated conjugate gradients, in one step of trust regions

_PADDING = 1e-7  # in a given start, a component below this share of the largest only fills a place,
_PADDING_COST = 1e-3  # unless the cost rises by this share without it


def solve_tt(problem: TTProblem, known: Cores | None, control: Control, solver: str) -> Solution:
    """Minimise a tensor-train problem.

    Parameters
    ----------
    problem : TTProblem
        The objective and the rank.
    known : sequence of arrays, or None
        The cores of a train of any rank to start near. Without them, the data suggest a start.
    control : Control
        The seed and the limits.
    solver : str
        One of `SOLVERS`: what takes over from the sweeps.

    Returns
    -------
    Solution
        Its point is a list of cores, of which all but the last are left-orthogonal.
    """
    state, interrupted = _start(problem, known, control)
    if interrupted:
        control = replace(control, max_iterations=0)
    if control.rough:
        solver, tol, limit = "als", ROUGH_TOLERANCE, _MOST_ROUGH_SWEEPS
    elif solver == "trust_regions":
        tol, limit = TOLERANCE, _MOST_TRUST_REGION_STEPS
    else:
        tol, limit = TOLERANCE, _MOST_OTHER_STEPS
    steps = _steps(problem, state, control, solver)
    solution = drive(problem, steps, control, tol=tol, max_iterations=limit)
    return replace(solution, status=Status.INTERRUPTED) if interrupted else solution


def _run(solver: str, problem: TTProblem, point: Cores | None, control: Control) -> Solution:
    """`solve_tt` as `minimize` calls it, from a point of the problem or from none."""
    known = None if point is None else _without_padding(problem, point)
    return solve_tt(problem, known, control, solver)


register_each(TTProblem, SOLVERS, _run)


def _without_padding(problem: TTProblem, point: Cores) -> Cores:
    """Drop components that only fill out the rank, so that the start grows them from the data."""
    kept = tt_algebra.left_orthogonal(tt_algebra.rounded(point, floor=_PADDING))
    cost = problem.cost(point)
    if problem.at_rank(rank_of(kept)).cost(kept) <= cost + _PADDING_COST * abs(cost):
        return kept
    return point


def _start(problem: TTProblem, known: Cores | None, control: Control) -> tuple[State, bool]:
    """Find a train of the problem's rank, near `known` if given. Also says if Ctrl-C came."""
    rank = problem.manifold.rank
    starter = Starter(problem.obs, problem.loss, problem.ridge, control.seed, control.deadline)
    try:
        if known is None or not tt_algebra.norm(known):
            return starter.best(rank), False
        state = starter.cut(starter.constant.at(known), rank)
        starter.latest = state
        if state.rank == rank or control.max_iterations == 0:
            return starter.padded(state.cores, rank), False
        return starter.raised(state, rank), False
    except KeyboardInterrupt:
        return starter.padded(starter.latest.cores, rank), True


def _steps(problem: TTProblem, state: State, control: Control, solver: str) -> Steps:
    """Yield the start, then sweeps until they slow down, and then the steps of `solver`."""
    tol = TOLERANCE if control.tol is None else control.tol
    error_of = partial(step_error, moments(problem.obs), control.rough)
    point = problem.point_of(state.cores)
    yield Step(point, state.cost(problem.ridge))
    for count, new in enumerate(sweeps(state, problem.ridge), 1):
        point = problem.point_of(new.cores)
        error = error_of(new.moved, new.residual, new.norm(new.values))
        yield Step(point, new.cost(problem.ridge), error)
        slow = count >= _FEWEST_SWEEPS and new.moved > _SLOW * state.moved
        if solver != "als" and slow and (error > _NEAR * tol or count >= _MOST_SLOW_SWEEPS):
            break
        state = new

    def error_at(point: Cores, _gradient_norm: float) -> float:
        return error_of(*problem.norms(point))

    if solver == "trust_regions":
        steps = trust_regions(
            problem, point, error=error_at, max_inner=_MOST_INNER_STEPS, deadline=control.deadline
        )
    else:
        steps = riemannian_steps(solver, problem, point, error_at, control.deadline)
    next(steps)  # their start is the last sweep's point, which has been yielded
    return (yield from steps)
