"""Alternating minimisation over the factors of a CP model, with momentum.

Plain sweeps crawl through "swamps", where components are nearly collinear. Each sweep here starts
a little ahead along the last move, and starts again without that if the cost rises (Mitchell, Ye
and De Sterck, *Nesterov acceleration of alternating least squares for canonical tensor
decomposition*).
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace
from functools import partial

import numpy as np

from ...data.entries import total
from ...solvers.driver import Control, Step, Steps, drive, with_points
from ...solvers.named import RIEMANNIAN, riemannian_steps
from ...solvers.registry import register
from ...solvers.status import Solution, Status
from ...tensors.cp import CPTensor
from . import sums
from .blocks import CPBlocks
from .kernels import Stack
from .problem import CPProblem, Factors
from .start import starting_factors

SOLVERS = ("als", *RIEMANNIAN)


def alternating_steps(blocks: CPBlocks, stack: Stack) -> Steps:
    """Sweeps from `stack`. The cost never rises, and the error is its relative decrease."""
    cost, previous, streak = blocks.cost(stack), stack, 0
    # One small decrease, such as the first after a restart, is no sign of convergence.
    decreases: deque[float] = deque(maxlen=3)
    yield Step(stack, cost)
    while True:
        trial = stack.copy()
        if streak > 1:
            np.subtract(stack.array, previous.array, out=trial.array)
            np.multiply(trial.array, (streak - 1) / (streak + 2), out=trial.array)
            np.add(trial.array, stack.array, out=trial.array)
        with np.errstate(over="ignore", invalid="ignore"):
            new_cost = blocks.sweep(trial)
        if new_cost < cost:
            decreases.append((cost - new_cost) / (blocks.excess(new_cost) or 1.0))
            previous, stack, cost, streak = stack, trial, new_cost, streak + 1
            yield Step(stack, cost, max(decreases))
        elif streak > 1:
            streak = 0
        elif math.isfinite(new_cost):
            # A plain sweep cannot raise the cost, except by rounding.
            yield Step(stack, cost, 0.0)
            return Status.CONVERGED
        else:
            return Status.NOT_FINITE


def solve_cp(
    problem: CPProblem, known: CPTensor | None, control: Control, solver: str, settled: bool
) -> Solution:
    """Minimise from near the `known` model, or from a sampled start. See `starting_factors`."""
    blocks, dtype = problem.blocks, problem.dtype if solver == "als" else "float64"
    stack, interrupted = starting_factors(blocks, problem.rank, control, known, settled, dtype)
    if interrupted:
        control = replace(control, max_iterations=0)
    if solver == "als":
        # With many entries, the last digits of the cost take long and change no prediction.
        tol = min(max(1e-12 * len(blocks.obs), 1e-9 if dtype == "float64" else 1e-6), 1e-5)
        tol, limit = (1e-3, 100) if control.rough else (tol, 2000)
        steps = with_points(alternating_steps(blocks, stack), lambda stack: stack.factors)
    else:
        limit = 300 if solver == "trust_regions" else 3000
        tol, limit = (1e-4, limit // 10) if control.rough else (1e-10, limit)
        point = list(blocks.tensor(stack).factors)
        steps = riemannian_steps(
            solver, problem, point, problem.relative_gradient, control.deadline
        )
    solution = drive(problem, steps, control, tol=tol, max_iterations=limit)
    tensor = CPTensor(tuple(np.array(factor, np.float64) for factor in solution.point))
    if problem.dtype == "float64":
        cost = problem.cost(tensor.factors)
    else:
        cost = total(blocks.obs, sums.exact_data_cost, tensor, blocks.loss)
        cost += blocks.penalty.value(tensor.factors)
    status = Status.INTERRUPTED if interrupted else solution.status
    return Solution(list(tensor.factors), cost, status, solution.history, tensor)


def _run(solver: str, problem: CPProblem, point: Factors | None, control: Control) -> Solution:
    known = None if point is None else problem.tensor(point)
    return solve_cp(problem, known, control, solver, settled=False)


for _name in SOLVERS:
    register(CPProblem, _name)(partial(_run, _name))
