"""Preconditioned Riemannian conjugate gradients (Polak–Ribière, with restarts)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from .driver import Step, Steps
from .status import Status
from .trust_regions import ROUNDING, ErrorMeasure, relative_to


def conjugate_gradients(
    problem: Any,
    point: Any,
    *,
    error: ErrorMeasure | None = None,
    step_size: Callable[[Any, Any], float] | None = None,
) -> Steps:
    """Steps on a pymanopt problem from `point`.

    `step_size(point, direction)` is a good first guess for the line search, where there is one.
    """
    manifold = problem.manifold
    cost, gradient = float(problem.cost(point)), problem.riemannian_gradient(point)
    norm = float(manifold.norm(point, gradient))
    error = error or relative_to(norm)
    scaled = problem.preconditioner(point, gradient)
    direction, steepest, size = -1.0 * scaled, True, None
    yield Step(point, cost, error(point, norm), norm)
    while norm > 0:
        slope = float(manifold.inner_product(point, gradient, direction))
        if size is None:
            size = 1.0 if scaled is not gradient else 1 / norm
        guess = step_size(point, direction) if step_size else size
        found = None
        if slope < 0:
            guess = guess if 0 < guess < math.inf else size
            found = _line_search(problem, point, cost, direction, slope, guess, not step_size)
        if found is None:
            if steepest:
                is_flat = -slope * guess <= 1e3 * ROUNDING * abs(cost)
                return Status.CONVERGED if is_flat else Status.STALLED
            direction, steepest = -1.0 * scaled, True
            continue
        size, new_point, cost = found
        new_gradient = problem.riemannian_gradient(new_point)
        new_scaled = problem.preconditioner(new_point, new_gradient)
        change = new_gradient - manifold.transport(point, new_point, gradient)
        momentum = float(manifold.inner_product(new_point, new_scaled, change)) / float(
            manifold.inner_product(point, scaled, gradient)
        )
        steepest = not momentum > 0
        carried = manifold.transport(point, new_point, direction)
        direction = (0.0 if steepest else momentum) * carried - new_scaled
        point, gradient, scaled = new_point, new_gradient, new_scaled
        norm = float(manifold.norm(point, gradient))
        yield Step(point, cost, error(point, norm), norm)
    return Status.CONVERGED


def _line_search(
    problem: Any, point: Any, cost: float, direction: Any, slope: float, size: float, refine: bool
) -> tuple[float, Any, float] | None:
    """A step with sufficient decrease, near the minimum of a parabola through the costs."""
    best = None
    for _ in range(60):
        candidate = problem.manifold.retraction(point, size * direction)
        value = float(problem.cost(candidate))
        excess = value - cost - slope * size
        factor = -0.5 * slope * size / excess if excess > 0 else math.inf
        if value < (cost + 1e-4 * slope * size if best is None else best[2]):
            best = size, candidate, value
            if not refine or 0.9 < factor < 1.1:
                break
            refine = factor > 10  # one more trial, unless the minimum is still far ahead
            size *= min(factor, 10.0)
        elif best is not None or -slope * size < 1e-16 * abs(cost):
            break
        else:
            size *= min(max(factor, 0.01), 0.5) if math.isfinite(value) else 0.1
    return best
