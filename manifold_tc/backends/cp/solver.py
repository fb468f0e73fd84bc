"""Minimising the CP objective from a good start, by sweeps or by a Riemannian optimizer."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...data.entries import total
from ...solvers.driver import Control, drive, with_points
from ...solvers.named import RIEMANNIAN, riemannian_steps
from ...solvers.registry import register_each
from ...solvers.status import Solution, Status
from ...tensors.cp import CPTensor
from . import sums
from .problem import CPProblem, Factors
from .start import starting_factors
from .sweeps import alternating_steps

SOLVERS = ("als", *RIEMANNIAN)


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


register_each(CPProblem, SOLVERS, _run)
