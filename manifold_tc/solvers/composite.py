"""Running a splitting solver on a composite problem, and offering the three to `minimize`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..problems.composite import CompositeProblem
from ..problems.structures import Parts
from ..problems.traits import Trait
from .admm import admm
from .dense_average import dense_average
from .douglas_rachford import douglas_rachford
from .driver import Control, Steps, drive, with_points
from .registry import offer
from .splitting import Memory, Splitting
from .status import Solution

Algorithm = Callable[[Splitting], Steps]
ALGORITHMS: dict[str, Algorithm] = {
    "admm": admm,
    "douglas_rachford": douglas_rachford,
    "proximal_average": dense_average,
}
#: A residual bounds the objective's error only up to a factor, so it is held tighter than a gap.
_GAP_TOL = 1e-5
_RESIDUAL_TOL = 1e-6
_MAX_ITERATIONS = 10_000


def solve_composite(
    algorithm: Algorithm,
    problem: CompositeProblem,
    point: np.ndarray | None,
    control: Control,
    *,
    earlier: Memory | None = None,
    tol: float | None = None,
    max_iterations: int = _MAX_ITERATIONS,
) -> tuple[Solution, Splitting]:
    """Minimise a composite problem by a splitting algorithm.

    Parameters
    ----------
    algorithm : callable
        One of `ALGORITHMS`, or another function from a `Splitting` to its steps.
    problem : CompositeProblem
    point : ndarray or None
        The start. None means the problem's own.
    control : Control
    earlier : Memory, optional
        `Splitting.memory` of a run on arrays of the same shapes, whose multipliers start this one.
    tol, max_iterations : optional
        They apply where `control` has none. `tol` bounds the relative duality gap if the problem
        has a dual, and else the relative residuals.

    Returns
    -------
    solution : Solution
    run : Splitting
        The state at the end.
    """
    tol = tol or (_GAP_TOL if problem.has_dual else _RESIDUAL_TOL)
    # A trial step may overflow or leave the cost's domain. It is then shortened.
    with np.errstate(all="ignore"):
        start = problem.parts(problem.initial_point() if point is None else point)
        run = Splitting(problem, start, earlier, control.max_iterations)
        if point is not None and earlier is None and problem.convex and run.ending is None:
            run.infer_multipliers()
        del point, start  # each is as large as the dense tensor
        steps = _as_points(run, algorithm(run))
        keep_best = not problem.has_dual  # with a dual, the run keeps the best itself
        solution = drive(
            problem, steps, control, tol=tol, max_iterations=max_iterations, keep_best=keep_best
        )
    run.cost = solution.cost  # after Ctrl-C the run can be ahead of what the driver saw
    return replace(solution, gap=run.gap if problem.has_dual else None), run


def _as_points(run: Splitting, steps: Steps) -> Steps:
    """Convert each step's list of parts to the problem's own point, once for each new list."""
    parts: Parts | None = None
    point: np.ndarray | None = None

    def convert(latest: Parts) -> np.ndarray | None:
        nonlocal parts, point
        if latest is not parts:
            point = run.problem.point(latest)
            parts = run.best = run.problem.parts(point)  # one array serves both
        return point

    return with_points(steps, convert)


def _run(
    algorithm: Algorithm, problem: CompositeProblem, point: np.ndarray | None, control: Control
) -> Solution:
    return solve_composite(algorithm, problem, point, control)[0]


_CONVEX = (Trait.COMPOSITE, Trait.CONVEX_PENALTY)
offer("admm", partial(_run, admm), needs=_CONVEX)
offer("douglas_rachford", partial(_run, douglas_rachford), needs=_CONVEX)
offer("proximal_average", partial(_run, dense_average), needs=[Trait.COMPOSITE])
