"""Measurements of what rounding does to a cost and its gradient.

A cost's size says little about that: a constant may have been added to it, or taken off.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.linalg import LinAlgError

from ..problems.points import leaves
from ..problems.riemannian import RiemannianProblem
from .iterates import (
    Iterate,
    Point,
    Tangent,
    gradient_change,
    iterate_at,
    length,
    magnitudes,
    movement,
    norm_of,
    trial,
)

#: The share of a cost that rounding may have changed, until more is measured.
ROUNDING = 1e-13
_JITTER = 1e-7  # far above rounding, and short enough for the gradient to change linearly
_DECADES = 30  # how far a probe may lengthen a step


def cost_noise(problem: RiemannianProblem, at: Iterate, tangent: Tangent) -> float:
    """A bound on the cost's rounding error near a point, from a step that failed there.

    Over the shortest steps that change the cost, its fourth differences hold nothing but noise.
    """
    size = 1e-3
    for _ in range(_DECADES):
        last = trial(problem, at.point, 7 * size * tangent)[1]
        if not math.isfinite(last):
            break
        if last != at.cost:
            between = [trial(problem, at.point, k * size * tangent)[1] for k in range(1, 7)]
            costs = np.array([at.cost, *between, last]) - at.cost
            if len(set(costs)) > 3:
                noise = 4 * float(np.abs(np.diff(costs, 4)).max())
                # Costs on a coarse grid can fall on a parabola exactly.
                return max(noise, 4 * _grid(costs)) if math.isfinite(noise) else 0.0
        size *= 10
    return 0.0


def _grid(values: np.ndarray) -> float:
    """The largest power of two of which all the values are multiples."""
    ratios = [float(value).as_integer_ratio() for value in values if value]
    return min((top & -top) / bottom for top, bottom in ratios)


def backward_error(problem: RiemannianProblem, at: Iterate) -> float:
    """The relative change of the point's entries that would account for the whole gradient."""
    try:
        shaken = problem.riemannian_gradient(_jittered(at.point, np.random.default_rng(0)))
    except (LinAlgError, ValueError):  # the cost insists on points that are exactly feasible
        return math.inf
    worst = 0.0
    for part, change in zip(magnitudes(at.gradient), magnitudes(shaken - at.gradient), strict=True):
        if part.any():
            response = norm_of(change) / _JITTER
            worst = max(worst, norm_of(part) / response if 0 < response < math.inf else math.inf)
    return worst or math.inf


def _jittered(point: Point, rng: np.random.Generator) -> Point:
    if isinstance(point, list | tuple):
        parts = [_jittered(part, rng) for part in point]
        return point._make(parts) if hasattr(point, "_make") else type(point)(parts)
    if not magnitudes(point):
        return point
    shape = (2, *np.shape(point))
    real, imaginary = _JITTER * rng.uniform(0.5, 1.5, shape) * rng.choice([-1.0, 1.0], shape)
    return point * (1 + real + 1j * imaginary if np.iscomplexobj(point) else 1 + real)


def is_rough(problem: RiemannianProblem, at: Iterate, tangent: Tangent) -> bool:
    """Whether the gradient fails to change linearly over small parts of a step, as noise does."""
    for share in (1 / 1024, 1 / 16):
        half, whole = (gradient_change(problem, at, k * share * tangent) for k in (1, 2))
        if length(problem, at.point, whole - 2.0 * half) < 0.25 * length(problem, at.point, whole):
            return False
    return True


def is_below_resolution(
    problem: RiemannianProblem, at: Iterate, tangent: Tangent, noise: float
) -> bool:
    """Whether the gradient is far smaller than at points that the cost cannot tell from this.

    That is so at a smooth minimum, and not at a kink, at a wall or for a wrong gradient.
    """

    def hidden(size: float) -> Iterate | None:
        point, cost = trial(problem, at.point, size * tangent)
        return iterate_at(problem, point, cost) if abs(cost - at.cost) <= noise else None

    longer = hidden(1.0) is not None
    for decade in range(1, _DECADES):
        found = hidden(10.0 ** (decade - 1 if longer else -decade))
        if found is not None and found.norm > 100 * at.norm:
            return True
        if (found is None) == longer:
            break
    return False


def slopes_down(
    problem: RiemannianProblem, point: Point, cost: float, norm: float, unit: Tangent
) -> bool:
    """Whether the cost falls along or against a unit vector faster than the gradient's `norm`.

    Then the gradient is wrong, and its being small means nothing.
    """
    size = 1e-5
    for _ in range(4):  # find a length that suits the units of the point
        moved, ahead = trial(problem, point, size * unit)
        factor = 1e-5 / (movement(point, moved) or 1e-16)
        if 0.03 < factor < 30:
            break
        size *= factor
    else:
        return False
    behind = trial(problem, point, -size * unit)[1]
    fall = cost - min(ahead, behind)
    if not fall > 10 * (norm * size + ROUNDING * abs(cost)):
        return False
    step = (size if ahead < behind else -size) * unit
    # A fall by curvature or by noise is not in proportion to the step.
    falls = [cost - trial(problem, point, share * step)[1] for share in (0.3, 0.1)]
    return abs(falls[0] / fall - 0.3) < 0.02 and abs(falls[1] / fall - 0.1) < 0.01


def is_zero(tangent: Tangent) -> bool:
    """Whether every entry is 0. A norm of 0 may only have underflowed."""
    return not any(np.any(leaf) for leaf in leaves(tangent) if magnitudes(leaf))
