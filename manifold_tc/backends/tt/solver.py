"""Minimising the tensor-train objective: sweeps while they are quick, then Riemannian steps."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from ...data.entries import Moments, moments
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

_TOLERANCE = 1e-6
_ROUGH_TOLERANCE = 0.1  # a rough fit ends once its step is this share of its residual
_SETTLED = 0.25  # no fit ends while its step is above this share of its residual
_EXACT, _ROUGH_EXACT = 1e-12, 1e-9  # unless it is below this share of the model
_SLOW = 0.8  # sweeps give way once one moves this share as far as the one before
_FIRST_SWEEPS, _MOST_SWEEPS = 4, 40  # but not before the first count
_FAR = 10.0  # and before the second, only with an error this many times the tolerance
_FILLING = 1e-7  # in a given start, a component below this share of the largest only fills a place
_UNMISSED = 1e-3  # unless the cost rises by this share without it


def solve_tt(problem: TTProblem, known: Cores | None, control: Control, solver: str) -> Solution:
    """Minimise from a `known` train of any rank, or from a start that the data suggest."""
    state, interrupted = _start(problem, known, control)
    if interrupted:
        control = replace(control, max_iterations=0)
    steps = _steps(problem, state, control, "als" if control.rough else solver)
    limit = 30 if control.rough else 200 if solver == "trust_regions" else 2000
    tol = _ROUGH_TOLERANCE if control.rough else _TOLERANCE
    solution = drive(problem, steps, control, tol=tol, max_iterations=limit)
    return replace(solution, status=Status.INTERRUPTED) if interrupted else solution


def _run(solver: str, problem: TTProblem, point: Cores | None, control: Control) -> Solution:
    if point is not None:  # components that only fill a place come back by steps, from the data
        kept = tt_algebra.left_orthogonal(tt_algebra.rounded(point, floor=_FILLING))
        cost = problem.cost(point)
        if problem.at_rank(rank_of(kept)).cost(kept) <= cost + _UNMISSED * abs(cost):
            point = kept
    return solve_tt(problem, point, control, solver)


register_each(TTProblem, SOLVERS, _run)


def _start(problem: TTProblem, known: Cores | None, control: Control) -> tuple[State, bool]:
    """A train of the problem's rank, and whether the search for it was interrupted."""
    rank = problem.manifold.rank
    starter = Starter(problem.obs, problem.loss, problem.ridge, control.seed, control.deadline)
    try:
        if known is None or not tt_algebra.norm(known):
            return starter.best(rank), False
        starter.latest = state = starter.cut(starter.constant.at(known), rank)
        if state.rank == rank or control.max_iterations == 0:
            return starter.padded(state.cores, rank), False
        return starter.raised(state, rank), False
    except KeyboardInterrupt:
        return starter.padded(starter.latest.cores, rank), True


def _error(data: Moments, rough: bool, step: float, residual: float, size: float) -> float:
    """A step as a share of the model, or in a rough fit as a share of the residual."""
    if not step:
        return 0.0
    if data.deviation > 0:
        size *= max(data.deviation / data.rms, 1e-2)  # an offset is not signal
    if rough:
        return step / (residual + _ROUGH_EXACT * size / _ROUGH_TOLERANCE)
    unsettled = step / (residual + _EXACT * size / _SETTLED)
    # A step that removes much of the residual is not small: the fit may be about to be exact.
    return max(step / max(size, residual, step), min(unsettled / _SETTLED, 2.0) * _TOLERANCE)


def _steps(problem: TTProblem, state: State, control: Control, solver: str) -> Steps:
    tol = _TOLERANCE if control.tol is None else control.tol
    error = partial(_error, moments(problem.obs), control.rough)
    point = problem.point_of(state.cores)
    yield Step(point, state.cost(problem.ridge))
    for count, new in enumerate(sweeps(state, problem.ridge), 1):
        point, size = problem.point_of(new.cores), new.norm(new.values)
        yield (step := Step(point, new.cost(problem.ridge), error(new.moved, new.residual, size)))
        slow = count >= _FIRST_SWEEPS and new.moved > _SLOW * state.moved
        if solver != "als" and slow and (step.error > _FAR * tol or count >= _MOST_SWEEPS):
            break
        state = new

    def measure(point: Cores, _: float) -> float:
        return error(*problem.norms(point))

    if solver == "trust_regions":
        steps = trust_regions(
            problem, point, error=measure, max_inner=50, deadline=control.deadline
        )
    else:
        steps = riemannian_steps(solver, problem, point, measure, control.deadline)
    next(steps)  # the point of the last sweep
    return (yield from steps)
