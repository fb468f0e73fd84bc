"""The Riemannian solvers under their names, for any problem on a manifold."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..problems.riemannian import RiemannianProblem
from .conjugate_gradients import conjugate_gradients
from .driver import Control, drive
from .registry import register
from .status import Solution
from .trust_regions import trust_regions

_TOL = 1e-8


@register(RiemannianProblem, "trust_regions")
def _trust_regions(problem: RiemannianProblem, point: Any, control: Control) -> Solution:
    """On differences of gradients, where the problem has no Hessian."""
    point = problem.initial_point(control.seed) if point is None else point
    try:
        problem.riemannian_hessian(point, problem.riemannian_gradient(point))
        hessian = None
    except NotImplementedError:
        hessian = _difference_hessian(problem)
    steps = trust_regions(problem, point, hessian=hessian, deadline=control.deadline)
    return drive(problem, steps, control, tol=_TOL, max_iterations=1000)


@register(RiemannianProblem, "conjugate_gradients")
def _conjugate_gradients(problem: RiemannianProblem, point: Any, control: Control) -> Solution:
    point = problem.initial_point(control.seed) if point is None else point
    steps = conjugate_gradients(problem, point)
    return drive(problem, steps, control, tol=_TOL, max_iterations=10_000)


def _difference_hessian(problem: Any) -> Callable[[Any, Any], Any]:
    manifold = problem.manifold

    def hessian(point: Any, tangent: Any) -> Any:
        size = 1e-6 / float(manifold.norm(point, tangent) or 1.0)
        moved = manifold.retraction(point, size * tangent)
        ahead = manifold.transport(moved, point, problem.riemannian_gradient(moved))
        return (1 / size) * (ahead - problem.riemannian_gradient(point))

    return hessian
