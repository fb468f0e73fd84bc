"""Solving ``problem + term`` on a manifold.

A backend's own solver knows nothing of the term, but finds a good start. So it first solves the
*base* problem roughly, and a general solver goes on from there with the whole sum.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..manifolds.fixed_rank import FixedRank
from ..problems.riemannian import PymanoptProblem
from ..problems.sums import RiemannianSum
from ..tensors.factored import FactoredTensor
from .driver import Control
from .named import RIEMANNIAN
from .registry import register_each, runner_for
from .status import Solution, Status
from .stiff_terms import preconditioner_for


class _Preconditioned(PymanoptProblem):
    """A sum as the general solvers see it, with a preconditioner that knows of the term."""

    def __init__(self, problem: RiemannianSum, start: Any) -> None:
        super().__init__(problem)
        self._precondition = preconditioner_for(problem, start)

    def preconditioner(self, point: Any, tangent: Any) -> Any:
        return self._precondition(point, tangent)

    def tensor(self, point: Any) -> FactoredTensor:
        return self.wrapped.tensor(point)


def _lacks_components(problem: RiemannianSum, point: Any) -> bool:
    """Whether a start had a lower rank. The base's solver finds the rest best."""
    manifold = problem.manifold
    return isinstance(manifold, FixedRank) and not manifold._has_full_rank(point, 1e-6)


def _solve(name: str, problem: RiemannianSum, point: Any, control: Control) -> Solution:
    """Minimise a sum by the general solver `name`, from the base's rough solution if need be."""
    base = problem.base
    if not base.is_fitted_to_data:
        # A user's cost has no solver of its own, and without the term it may have no minimum.
        plain: PymanoptProblem = PymanoptProblem(problem)
        return runner_for(plain, name)(plain, point, control)
    if point is None or _lacks_components(problem, point):
        rough = replace(control.preliminary(0.5), max_iterations=None)
        first = runner_for(base, None)(base, point, rough)
        found = problem._checked_point(first.point)
        point = found if point is None else min(point, found, key=problem.cost)
        if first.status is Status.INTERRUPTED:
            return Solution(point, problem.cost(point), first.status, ())
    general: _Preconditioned = _Preconditioned(problem, point)
    return runner_for(general, name)(general, point, control)


register_each(RiemannianSum, (*RIEMANNIAN, "gradient_descent"), _solve)
