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

import numpy as np

from ...solvers.conjugate_gradients import conjugate_gradients
from ...solvers.driver import Control, Step, Steps, drive
from ...solvers.status import Solution, Status
from ...solvers.trust_regions import trust_regions
from .blocks import CPBlocks
from .kernels import Stack
from .problem import CPProblem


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


def alternate(blocks: CPBlocks, stack: Stack, control: Control) -> Solution:
    """Alternating sweeps from `stack`, in its precision. The solution's point is a `CPTensor`."""
    # With many entries, the last digits of the cost take long and change no prediction.
    tol = min(max(1e-12 * len(blocks.obs), 1e-9 if stack.array.dtype == np.float64 else 1e-6), 1e-5)
    solution = drive(
        blocks,
        alternating_steps(blocks, stack),
        control,
        tol=1e-3 if control.rough else tol,
        max_iterations=100 if control.rough else 2000,
    )
    return replace(solution, point=blocks.tensor(solution.point))


def descend(blocks: CPBlocks, stack: Stack, control: Control, optimizer: str) -> Solution:
    """The same by a Riemannian optimizer, on the product of the factors' spaces."""
    problem, point = CPProblem(blocks, stack.rank), list(blocks.tensor(stack).factors)
    error = problem.relative_gradient
    if optimizer == "trust_regions":
        steps, limit = (
            trust_regions(problem, point, error=error, deadline=control.deadline),
            300,
        )
    else:
        steps, limit = conjugate_gradients(problem, point, error=error), 3000
    tol, limit = (1e-4, limit // 10) if control.rough else (1e-10, limit)
    solution = drive(problem, steps, control, tol=tol, max_iterations=limit)
    return replace(solution, point=problem.tensor(solution.point))
