"""Running a complex fit: sweeps while they are quick, and then the method's optimizer.

Sweeps gain much at first, and then converge only linearly. Trust regions on the Gauss–Newton model
take over from them, unless the method names another Riemannian optimizer. A *rough* fit, which a
search asks for, has sweeps alone unless it is nearly exact. Fits stop by `step_error`.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np

from ...data.entries import moments
from ...solvers.driver import Control, Step, Steps, drive
from ...solvers.named import RIEMANNIAN, riemannian_steps
from ...solvers.registry import register_each
from ...solvers.status import Solution, Status
from ...solvers.trust_regions import trust_regions
from ..base import Fit, Method
from ..step_error import ROUGH_TOLERANCE, TOLERANCE, step_error
from .problem import Arrays, ComplexProblem
from .start import best_start

_SLOW = 0.7  # sweeps give way once one moves this share as far as the one before,
_FEWEST_SWEEPS = 4  # but not before this many
_SHORT = 1e-6  # or at once if one moves less than this share of the residual
#: Below this share of the values, a residual may be mostly that of unfinished sweeps.
_NEARLY_EXACT = 0.02
#: Below this share, it is rounding.
_EXACT = 1e-12
#: No fit ends after a step that has lowered its cost by this share.
_FALL = 1e-3
#: A rough fit stops at a smaller step than a real train's, since a CP model can cross a plateau.
_ROUGH_TOLERANCE = ROUGH_TOLERANCE / 3
_MOST_ROUGH_SWEEPS = 60
_MOST_TRUST_REGION_STEPS = 300
_MOST_OTHER_STEPS = 2000
_MOST_INNER_STEPS = 50  # of truncated conjugate gradients, in one step of trust regions


def fit_complex(
    method: Method, problem: ComplexProblem, control: Control, start: Fit | None
) -> Fit:
    """Do the work of `Method.fit_entries` on complex values.

    Parameters
    ----------
    method : Method
        With every option resolved.
    problem : ComplexProblem
        Its problem on the entries.
    control : Control
    start : Fit or None
        A model of any form and rank. Without one, the data suggest a start.

    Returns
    -------
    Fit
    """
    point = None
    if start is not None and start.tensor._values_at(problem.obs.indices).any():
        point = problem.point_near(start.tensor, np.random.default_rng(control.seed))
    found = _solve(problem.default_solver, problem, point, control)
    return Fit(method, problem.tensor(found.point), found.cost, found.status, found.history)


def _solve(
    solver: str, problem: ComplexProblem, point: Arrays | None, control: Control
) -> Solution:
    """Minimise from a point of the problem, or from the best start if there is none."""
    interrupted = False
    if point is None:
        rng = np.random.default_rng(control.seed)
        point, interrupted = best_start(problem, rng, control.deadline)
    if not problem.signal:  # no error is relative to zeros, and they are their own best model
        zero = list(point)
        for position in problem.penalised():
            zero[position] = np.zeros_like(zero[position])
        return Solution(zero, 0.0, Status.CONVERGED, ())
    if interrupted:
        control = replace(control, max_iterations=0)
    if control.rough:
        tol, limit = _ROUGH_TOLERANCE, _MOST_ROUGH_SWEEPS
    elif solver in ("als", "trust_regions"):
        tol, limit = TOLERANCE, _MOST_TRUST_REGION_STEPS
    else:
        tol, limit = TOLERANCE, _MOST_OTHER_STEPS
    steps = _steps(problem, point, control, solver)
    solution = drive(problem, steps, control, tol=tol, max_iterations=limit)
    return replace(solution, status=Status.INTERRUPTED) if interrupted else solution


register_each(ComplexProblem, ("als", *RIEMANNIAN), _solve)


def _steps(problem: ComplexProblem, point: Arrays, control: Control, solver: str) -> Steps:
    """Yield the start, then sweeps until they slow down, and then the steps of `solver`."""
    error_of = partial(step_error, moments(problem.obs), control.rough)
    # An error just above the default tolerance, so that a looser one still stops the fit.
    unfinished = 2 * (_ROUGH_TOLERANCE if control.rough else TOLERANCE)
    values = problem.at(point).values
    cost = problem.cost(point)
    yield Step(point, cost)
    step = math.inf
    for count in itertools.count(1):
        earlier_values, earlier_step = values, step
        point, values = problem.sweep(point, problem.reg)
        cost = problem.cost_of(point, values)
        step = problem.size_of(values - earlier_values)
        residual = problem.size_of(values - problem.obs.values)
        error = error_of(step, residual, problem.size_of(values))
        if control.rough and residual > _NEARLY_EXACT * problem.signal:
            yield Step(point, cost, error)
            continue
        # Sweeps creep where components are alike, and a short one then says little.
        if residual > _EXACT * problem.signal:
            error = max(error, unfinished)
        yield Step(point, cost, error)
        if count >= _FEWEST_SWEEPS and step > _SLOW * earlier_step:
            break
        if step < _SHORT * residual:
            break

    def error_at(point: Arrays, _gradient_norm: float) -> float:
        nonlocal cost
        earlier_cost, cost = cost, problem.cost(point)
        step, residual, size = problem.norms(point)
        is_falling = cost < (1 - _FALL) * earlier_cost and residual > _EXACT * problem.signal
        return max(error_of(step, residual, size), unfinished if is_falling else 0.0)

    if solver in ("als", "trust_regions"):
        steps = trust_regions(
            problem,
            point,
            hessian=problem.gauss_newton,
            error=error_at,
            max_inner=_MOST_INNER_STEPS,
            deadline=control.deadline,
        )
    else:
        steps = riemannian_steps(solver, problem, point, error_at, control.deadline)
    next(steps)  # their start is the last sweep's point, which has been yielded
    return (yield from steps)
