"""The Riemannian solvers by name, for a backend that brings its own start and measure of error."""

from __future__ import annotations

from typing import Any

from ..problems.riemannian import RiemannianProblem
from .conjugate_gradients import conjugate_gradients
from .driver import Steps
from .lbfgs import lbfgs
from .stopping import ErrorMeasure
from .trust_regions import trust_regions

RIEMANNIAN = ("trust_regions", "conjugate_gradients", "lbfgs")


def riemannian_steps(
    name: str, problem: RiemannianProblem, point: Any, error: ErrorMeasure, deadline: float
) -> Steps:
    """The steps of one of `RIEMANNIAN`."""
    if name == "trust_regions":
        return trust_regions(problem, point, error=error, deadline=deadline)
    return (lbfgs if name == "lbfgs" else conjugate_gradients)(problem, point, error=error)
