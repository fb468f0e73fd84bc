"""ADMM or Douglas–Rachford on a completion problem."""

from __future__ import annotations

from dataclasses import replace

from ...solvers.driver import Steps
from ...solvers.splitting import Splitting
from ...solvers.status import Status
from .problem import TraceNormProblem


def as_points(problem: TraceNormProblem, run: Splitting, steps: Steps) -> Steps:
    """The solver's steps with the problem's own points."""
    parts, point = None, None
    for step in steps:
        if step.point is not parts:
            point = problem.point(step.point)
            parts = run.best = problem.parts(point)  # one array serves both
        yield replace(step, point=point)
    return Status.STALLED
