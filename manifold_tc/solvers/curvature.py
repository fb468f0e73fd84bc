"""Hessian products for any problem on a manifold, and the way off a saddle point."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..problems.riemannian import RiemannianProblem
from .iterates import Iterate, Point, Tangent, gradient_change, length, movement, random_unit, trial
from .rounding import ROUNDING, cost_noise

Operator = Callable[[Tangent], Tangent]

_CHANGE = 1e-6  # the share by which a difference should change the gradient
_MOVE = 1e-6  # and the least share by which it should move the point
_PRODUCTS = 50  # spent on looking for negative curvature


class Hessians:
    """The problem's Hessian at each iterate, or differences of gradients if it has none."""

    def __init__(self, problem: RiemannianProblem) -> None:
        self._problem, self._exact, self._reach = problem, True, 1e-6

    def at(self, iterate: Iterate) -> Operator:
        """The Hessian at an iterate. Nothing is computed before its first product."""
        operator: Operator | None = None

        def product(tangent: Tangent) -> Tangent:
            nonlocal operator
            if operator is None and self._exact:
                try:
                    operator = self._problem.hessian_at(iterate.point)
                    return operator(tangent)
                except NotImplementedError:
                    operator, self._exact = None, False
            operator = operator or self._differences(iterate, tangent)
            return operator(tangent)

        return product

    def _differences(self, at: Iterate, first: Tangent) -> Operator:
        problem, point = self._problem, at.point
        unit = (1 / (length(problem, point, first) or 1.0)) * first
        for _ in range(8):  # find a length that suits the units of the point
            change = length(problem, point, gradient_change(problem, at, self._reach * unit))
            moved = movement(point, problem.manifold.retraction(point, self._reach * unit))
            factor = max(_CHANGE * at.norm / (change or 1e-300), _MOVE / (moved or 1e-300))
            if 0.03 < factor < 30 or (factor > 1 and moved > 1e-3 and not change):
                break
            self._reach *= min(max(factor, 1e-6), 1e3) if math.isfinite(change) else 1e-3
        reach = self._reach

        def product(tangent: Tangent) -> Tangent:
            size = reach / (length(problem, point, tangent) or 1.0)
            return (1 / size) * gradient_change(problem, at, size * tangent)

        return product


def off_saddle(problem: RiemannianProblem, at: Iterate, rng: np.random.Generator) -> Point | None:
    """A cheaper point near a stationary one, or None if it seems to be a local minimum."""
    direction = random_unit(problem, at.point, rng)
    if direction is None:
        return None
    direction = _least_curved(problem, at, direction)
    direction = (1e-30 / length(problem, at.point, direction)) * direction
    noise = max(cost_noise(problem, at, 1e10 * direction), ROUNDING * abs(at.cost))
    for sign in (1.0, -1.0):  # at an inflection, only one way leads down
        best, lowest = None, at.cost - 100 * noise
        for power in range(100):
            point, cost = trial(problem, at.point, sign * 4.0**power * direction)
            if -math.inf < cost < lowest:
                best, lowest = point, cost
            elif best is not None or not cost <= at.cost + 100 * noise:
                break
        if best is not None:
            return best
    return None


def _least_curved(problem: RiemannianProblem, at: Iterate, residual: Tangent) -> Tangent:
    """The conjugate direction of least curvature. A negative one turns up early, if it exists."""
    hessian, point = Hessians(problem).at(at), at.point
    best, least, direction = residual, math.inf, residual
    squares = first = problem.inner(point, residual, residual)
    for _ in range(min(_PRODUCTS, int(problem.manifold.dim))):
        curved = hessian(direction)
        curvature = problem.inner(point, direction, curved)
        if (quotient := curvature / problem.inner(point, direction, direction)) < least:
            best, least = direction, quotient
        if not curvature > 0:
            break
        residual = residual - (squares / curvature) * curved
        previous, squares = squares, problem.inner(point, residual, residual)
        if not 1e-16 * first < squares < math.inf:
            break
        direction = residual + (squares / previous) * direction
    return best
