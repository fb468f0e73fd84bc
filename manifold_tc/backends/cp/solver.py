"""Running a CP fit: a start, and then alternating least squares or a Riemannian optimizer.

This file sets each solver's tolerance and limit on iterations, and registers them for `minimize`.
A *rough* fit, which a search asks for, stops much sooner.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace

from ...solvers.driver import Control, Steps, drive, with_points
from ...solvers.named import RIEMANNIAN, riemannian_steps
from ...solvers.registry import register, register_each
from ...solvers.status import Solution, Status
from ...tensors.cp import CPTensor
from ...terms.data import total_loss
from .blocks import CPBlocks
from .cheap_start import cheap_steps, is_large_matrix, suits_cheap_start
from .problem import ConstrainedCPProblem, CPProblem, Factors
from .start import starting_factors
from .sweeps import alternating_steps, by_latest_decrease, sweep_work

SOLVERS = ("als", *RIEMANNIAN)

# Tolerances of alternating least squares, on the cost's relative decrease in a sweep. With many
# entries, the last digits of the cost take long and change no prediction, so it grows with them.
_SWEEP_TOL_PER_ENTRY = 1e-12
_TIGHTEST_SWEEP_TOL = {"float64": 1e-9, "float32": 1e-6}
_LOOSEST_SWEEP_TOL = 1e-5
# P parameters take the share P / N off the cost of N entries by fitting their noise alone. A sweep
# that gains a small part of that improves no prediction. The part has its full size from so many
# entries on. Smaller fits, which are quick anyway, go further.
_SHARE_OF_FITTED_NOISE = 5e-4
_LARGE_FIT = 300_000
_MOST_FITTED_NOISE = 0.2
_ROUGH_SWEEP_TOL = 1e-3
_ROUGH_MATRIX_TOL = 3e-3  # a large matrix's sweeps have no plateau to cross
_MOST_SWEEPS = 2000
_MOST_ROUGH_SWEEPS = 100
# Constrained factors are read for their own sake, and have only half as many digits as the cost.
# So by default such a fit goes on to this tolerance, as far as a budget of further sweeps allows.
_POLISHED_SWEEP_TOL = 1e-14
_POLISH_BUDGET = 4e9  # multiply-adds
_MOST_POLISH_SWEEPS = 500
# Tolerances of the Riemannian optimizers, on `CPProblem.relative_gradient`.
_GRADIENT_TOL = 1e-10
_ROUGH_GRADIENT_TOL = 1e-4
_MOST_TRUST_REGION_STEPS = 300
_MOST_LINE_SEARCH_STEPS = 3000


def solve_cp(
    problem: CPProblem, known: CPTensor | None, control: Control, solver: str, keep_zeros: bool
) -> Solution:
    """Minimise a CP problem.

    Parameters
    ----------
    problem : CPProblem
        The objective and the rank.
    known : CPTensor or None
        A model of any rank to start near. Without one, a start is sampled.
    control : Control
        The seed and the limits.
    solver : str
        One of `SOLVERS`. Only "als" keeps constraints.
    keep_zeros : bool
        Whether components of `known` that are zero may stay so, and not be drawn afresh.

    Returns
    -------
    Solution
        Its point lists the factors, and its cost is the objective, both in float64. A rough fit's
        cost has only the digits that its last step found.
    """
    blocks = problem.blocks
    dtype = problem.dtype if solver == "als" else "float64"
    rank = problem.rank
    if solver == "als" and suits_cheap_start(blocks, rank, known):
        sweeps, interrupted = cheap_steps(blocks, rank, control, known, dtype)
    else:
        stack, interrupted = starting_factors(blocks, rank, control, known, keep_zeros, dtype)
        sweeps = alternating_steps(blocks, stack)
    if interrupted:
        control = replace(control, max_iterations=0)
    if solver == "als":
        solution = _alternate(problem, sweeps, control)
    else:
        tol, limit = _optimizer_limits(solver, control.rough)
        point = list(blocks.tensor(stack).factors)
        steps = riemannian_steps(
            solver, problem, point, problem.relative_gradient, control.deadline
        )
        solution = drive(problem, steps, control, tol=tol, max_iterations=limit)
    # The projection only copies, and gives fixed factors back the digits that float32 lacks.
    tensor = CPTensor(tuple(blocks.constraints.projected(solution.point)))
    status = Status.INTERRUPTED if interrupted else solution.status
    cost = solution.cost if control.rough else _float64_cost(problem, tensor)
    return Solution(list(tensor.factors), cost, status, solution.history, tensor)


def _alternate(problem: CPProblem, sweeps: Steps, control: Control) -> Solution:
    """Run the `sweeps` of alternating least squares, and by default polish constrained factors."""
    blocks = problem.blocks
    tol, limit = _sweep_limits(blocks, problem.rank, problem.dtype, control.rough)
    if control.rough and is_large_matrix(blocks.obs):
        sweeps = by_latest_decrease(blocks, sweeps)
    steps = with_points(sweeps, lambda stack: stack.factors)
    is_default = control.tol is None and not control.rough
    if not (blocks.constraints and is_default and problem.dtype == "float64"):
        return drive(problem, steps, control, tol=tol, max_iterations=limit)

    affordable = int(_POLISH_BUDGET / sweep_work(blocks.obs, problem.rank))
    steps = _ended_after(steps, tol, further=min(affordable, _MOST_POLISH_SWEEPS))
    solution = drive(problem, steps, control, tol=_POLISHED_SWEEP_TOL, max_iterations=limit)
    met_limit = solution.status in (Status.MAX_ITERATIONS, Status.MAX_TIME)
    if met_limit and any(record.error <= tol for record in solution.history):
        return replace(solution, status=Status.CONVERGED)  # only the polish was cut short
    return solution


def _sweep_limits(blocks: CPBlocks, rank: int, dtype: str, rough: bool) -> tuple[float, int]:
    """The tolerance and the most iterations of alternating least squares."""
    if rough:
        tol = _ROUGH_MATRIX_TOL if is_large_matrix(blocks.obs) else _ROUGH_SWEEP_TOL
        return tol, _MOST_ROUGH_SWEEPS
    entries = len(blocks.obs)
    tol = max(_SWEEP_TOL_PER_ENTRY * entries, _TIGHTEST_SWEEP_TOL[dtype])
    tol = min(tol, _LOOSEST_SWEEP_TOL)
    if not blocks.constraints:
        fitted_noise = min(rank * sum(blocks.obs.shape) / entries, _MOST_FITTED_NOISE)
        share = _SHARE_OF_FITTED_NOISE * min(entries / _LARGE_FIT, 1.0) ** 2
        tol = max(tol, share * fitted_noise)
    return tol, _MOST_SWEEPS


def _ended_after(steps: Steps, tol: float, further: int) -> Steps:
    """Pass on `steps`, and end as converged `further` steps after the first within `tol`."""
    is_within = False
    with closing(steps):
        while further >= 0:
            try:
                step = next(steps)
            except StopIteration as finished:
                return finished.value
            yield step
            is_within = is_within or step.error <= tol
            if is_within:
                further -= 1
    return Status.CONVERGED


def _optimizer_limits(solver: str, rough: bool) -> tuple[float, int]:
    """The tolerance and the most iterations of a Riemannian optimizer."""
    limit = _MOST_TRUST_REGION_STEPS if solver == "trust_regions" else _MOST_LINE_SEARCH_STEPS
    if rough:
        return _ROUGH_GRADIENT_TOL, limit // 10
    return _GRADIENT_TOL, limit


def _float64_cost(problem: CPProblem, tensor: CPTensor) -> float:
    """The objective in float64. A float32 fit gets it without a second layout of its entries."""
    if problem.dtype == "float64":
        return problem.cost(tensor.factors)
    blocks = problem.blocks
    data = total_loss(blocks.loss, blocks.obs, tensor)
    return data + blocks.penalty.value(tensor.factors)


def _run(solver: str, problem: CPProblem, point: Factors | None, control: Control) -> Solution:
    """`solve_cp` as `minimize` calls it, from a point of the problem or from none."""
    known = None if point is None else problem.tensor(point)
    return solve_cp(problem, known, control, solver, keep_zeros=False)


register_each(CPProblem, SOLVERS, _run)


@register(ConstrainedCPProblem, "als")
def _run_constrained(
    problem: ConstrainedCPProblem, point: Factors | None, control: Control
) -> Solution:
    """Run alternating least squares, which finds the constraints in the inner problem's blocks."""
    return _run("als", problem.base, point, control)
