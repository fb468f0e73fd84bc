"""`minimize`: any problem, by any solver that suits it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pymanopt

from ..data.values import as_real
from ..problems.base import D, P, Problem, model_at
from ..problems.constrained import ConstrainedProblem
from ..problems.riemannian import as_problem
from ..tensors.convert import HoldsTensor
from ..tensors.factored import FactoredTensor
from . import composite, gradient_descent, mini_batch, named, sums  # noqa: F401  (they register solvers)
from .constrained import constrained_run
from .driver import Control, deadline_after
from .growing import growing
from .progress import open_progress
from .registry import Solver, runner_for
from .status import Record, Solution


def minimize(
    problem: Problem | pymanopt.Problem,
    optimizer: str | Solver | None = None,
    *,
    seed: int = 0,
    init: object = None,
    grow_rank: bool = False,
    tol: float | None = None,
    max_iterations: int | None = None,
    max_time: float | None = None,
    callback: Callable[[Record], object] | None = None,
    progress: bool | None = None,
    max_rank: int | Sequence[int] | None = None,
) -> Solution:
    """Solve a method's problem, a `composite`, or any pymanopt problem.

    Parameters
    ----------
    problem : Problem or pymanopt.Problem
    optimizer : str or generator function, optional
        By default the problem's own solver, which for a pymanopt problem is "trust_regions". A
        smooth problem also takes "conjugate_gradients" and "lbfgs"; one under spectral penalties,
        "admm", "douglas_rachford" and "proximal_average"; a `stochastic` one, "sgd" and "adam";
        and any, "gradient_descent".
        A function is called as ``optimizer(problem, point)``, and yields `Step` objects.
    seed : int
        Seeds the start. NumPy's global generator is left as it was.
    init : point, result, factored tensor or array, optional
        Where to start. It is converted to a point of the problem, or refused.
    grow_rank : bool
        On spectrahedra and elliptopes, for a cost that is convex in ``U Uᵀ``, and any constraints
        that are linear in it: add columns to ``U`` until the optimum over all ranks is proved.
        `Solution.gap` then bounds the cost's excess over it.
        On `FixedRankTucker` and `FixedRankTT`: raise and trim the rank of each mode or bond, until
        more would gain nothing, or would only fit noise.
    tol : float, optional
        The relative tolerance. Each solver has its own default. A point that rounding lets no
        step improve has converged too.
    max_iterations, max_time, callback, progress
        As in `complete`.
    max_rank : int or sequence of int, optional
        The most that `grow_rank` may reach: for every mode or bond, or for each.

    Returns
    -------
    Solution

    Examples
    --------
    >>> sphere = pymanopt.manifolds.Sphere(3)
    >>> @pymanopt.function.autograd(sphere)
    ... def cost(x):
    ...     return x @ np.diag([3.0, 2.0, 5.0]) @ x
    >>> solution = minimize(pymanopt.Problem(sphere, cost))
    >>> round(solution.cost, 9), solution.converged
    (2.0, True)
    """
    problem = as_problem(problem)
    control = Control(seed, tol, max_iterations, deadline_after(max_time), callback)
    if max_rank is not None and not grow_rank:
        raise ValueError("max_rank limits grow_rank=True. Pass that too, or leave max_rank out.")
    if isinstance(problem, ConstrainedProblem):
        problem, run = constrained_run(problem, optimizer, init, seed, grow_rank, max_rank)
    else:
        run = runner_for(problem, optimizer)
        if grow_rank:
            problem, run = growing(problem, optimizer, init, seed, max_rank)
    with open_progress(progress, control.deadline) as bar, problem._threads():
        solution = run(problem, _start_from(problem, init), replace(control, progress=bar))
        return with_model(problem, solution)


def with_model(problem: Problem, solution: Solution) -> Solution:
    """Complete a solver's result.

    Parameters
    ----------
    problem : Problem
    solution : Solution
        What a runner gave for that problem.

    Returns
    -------
    Solution
        It has the problem's tensor and duality gap, where the solver had not given them.
    """
    tensor = solution.tensor or model_at(problem, solution.point)
    gap = problem._duality_gap(solution.point) if solution.gap is None else solution.gap
    return replace(solution, tensor=tensor, gap=gap)


def _start_from(problem: Problem[P, D], init: object) -> P | None:
    """Convert a user's `init` to a point: as a point if it is one, and else as a tensor."""
    if init is None:
        return None
    if isinstance(init, FactoredTensor | HoldsTensor) and not isinstance(init, Solution):
        return problem.point_from(init)
    try:
        return problem._checked_point(init.point if isinstance(init, Solution) else init)
    except ValueError as error:
        # Another problem's solution, or a dense array, may still serve as a tensor.
        tensor = init.tensor if isinstance(init, Solution) else init
        if isinstance(tensor, FactoredTensor | np.ndarray) and tensor.shape == problem.shape:
            if isinstance(tensor, np.ndarray):
                tensor = as_real(tensor, "init")
            return problem.point_from(tensor)
        also = f" A tensor must have the shape {problem.shape}." if problem.shape else ""
        raise ValueError(f"init is no point of this problem. {error}{also}") from None
