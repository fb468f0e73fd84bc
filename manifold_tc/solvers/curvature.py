"""Hessian products for any problem on a manifold, and the way off a saddle point.

A problem without a Hessian gets ``Hess[v] ≈ (grad(x + t v) − grad(x)) / t``, at a length ``t`` that
is found from the problem's own units.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..problems.riemannian import RiemannianProblem
from .iterates import (
    Iterate,
    Point,
    Tangent,
    gradient_change,
    length,
    movement,
    random_unit,
    try_step,
)
from .linear_cg import LinearCG
from .rounding import ROUNDING, cost_noise

Operator = Callable[[Tangent], Tangent]

#: A finite difference should change the gradient by this share, and move the point by as much.
_DIFFERENCE = 1e-6
#: The attempts to find such a length.
_LENGTH_TRIALS = 8
#: The Hessian products spent on looking for negative curvature.
_MOST_PRODUCTS = 50
#: The way off a saddle starts below any unit of length, and is quadrupled until it is above any.
_SHORTEST_STEP = 1e-30
_QUADRUPLINGS = 100
#: A length will do if the ideal one is a multiple of it between these.
_TOO_LONG = 0.03
_TOO_SHORT = 30
#: The most that one attempt shortens a length by, and lengthens it by.
_LEAST_FACTOR = 1e-6
_MOST_FACTOR = 1e3
#: A gradient that does not change while the point moves by this share is that of a linear cost.
_FAR_MOVE = 1e-3
#: A change of the cost is clear once it is so many times the noise.
_CLEARANCE = 100


class Hessians:
    """The problem's Hessian at each iterate, or differences of gradients if it has none."""

    def __init__(self, problem: RiemannianProblem) -> None:
        self._problem = problem
        self._has_hessian = True  # until it raises NotImplementedError
        self._difference_length = _DIFFERENCE

    def at(self, iterate: Iterate) -> Operator:
        """The Hessian at an iterate. Nothing is computed before its first product."""
        operator: Operator | None = None

        def product(tangent: Tangent) -> Tangent:
            nonlocal operator
            if operator is None and self._has_hessian:
                try:
                    operator = self._problem.hessian_at(iterate.point)
                    return operator(tangent)
                except NotImplementedError:
                    operator = None
                    self._has_hessian = False
            if operator is None:
                operator = self._by_differences(iterate, tangent)
            return operator(tangent)

        return product

    def _by_differences(self, at: Iterate, first: Tangent) -> Operator:
        """Approximate the Hessian at an iterate, with a length tuned on its `first` direction."""
        problem = self._problem
        self._tune_length(at, (1 / (length(problem, at.point, first) or 1.0)) * first)
        difference_length = self._difference_length

        def product(tangent: Tangent) -> Tangent:
            size = difference_length / (length(problem, at.point, tangent) or 1.0)
            return (1 / size) * gradient_change(problem, at, size * tangent)

        return product

    def _tune_length(self, at: Iterate, unit: Tangent) -> None:
        """Adjust the length of a difference to the units of the point and of the gradient."""
        problem, point = self._problem, at.point
        for _ in range(_LENGTH_TRIALS):
            step = self._difference_length * unit
            change = length(problem, point, gradient_change(problem, at, step))
            moved = movement(point, problem.manifold.retraction(point, step))
            factor = max(
                _DIFFERENCE * at.norm / (change or 1e-300), _DIFFERENCE / (moved or 1e-300)
            )
            is_linear = factor > 1 and moved > _FAR_MOVE and not change
            if _TOO_LONG < factor < _TOO_SHORT or is_linear:
                break
            if math.isfinite(change):
                self._difference_length *= min(max(factor, _LEAST_FACTOR), _MOST_FACTOR)
            else:
                self._difference_length *= 1 / _MOST_FACTOR


def off_saddle(problem: RiemannianProblem, at: Iterate, rng: np.random.Generator) -> Point | None:
    """Find a cheaper point near a stationary one, or None if it seems to be a local minimum.

    It walks along the direction of least curvature, in ever longer steps, until the cost rises.
    """
    direction = random_unit(problem, at.point, rng)
    if direction is None:
        return None
    direction = _least_curved(problem, at, direction)
    direction = (_SHORTEST_STEP / length(problem, at.point, direction)) * direction
    noise = max(cost_noise(problem, at, 1e10 * direction), ROUNDING * abs(at.cost))
    clear_change = _CLEARANCE * noise
    for sign in (1.0, -1.0):  # at an inflection, only one way leads down
        best = None
        lowest = at.cost - clear_change
        for power in range(_QUADRUPLINGS):
            point, cost = try_step(problem, at.point, sign * 4.0**power * direction)
            if -math.inf < cost < lowest:
                best, lowest = point, cost
            elif best is not None or not cost <= at.cost + clear_change:
                break
        if best is not None:
            return best
    return None


def _least_curved(problem: RiemannianProblem, at: Iterate, start: Tangent) -> Tangent:
    """Run conjugate gradients on the Hessian from `start`, and give its least curved direction.

    If the Hessian has a direction of negative curvature, one turns up early among them.
    """
    inner = partial(problem.inner, at.point)
    solver = LinearCG(Hessians(problem).at(at), start, inner=inner)
    first_energy = solver.energy
    best, least = start, math.inf
    for _ in range(min(_MOST_PRODUCTS, int(problem.manifold.dim))):
        is_positive = solver.advance()
        quotient = solver.curvature / inner(solver.direction, solver.direction)
        if quotient < least:
            best, least = solver.direction, quotient
        if not (is_positive and 1e-16 * first_energy < solver.energy < math.inf):
            break
    return best
