"""Measurements of what rounding does to a cost and its gradient.

A cost's size says little about that: a constant may have been added to it, or taken off. So
each function here probes the problem near a point. They cost evaluations, and are called only when
a step has failed or a run is about to end.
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
    try_step,
)

#: The share of a cost that rounding may have changed, until more is measured.
ROUNDING = 1e-13
#: A relative change far above rounding, and short enough for the gradient to change linearly.
_JITTER = 1e-7
#: The factors of ten by which a probe may lengthen or shorten a step.
_DECADES = 30
#: The share by which `slopes_down` moves the point.
_PROBE_MOVE = 1e-5
#: Its step will do if the ideal one is a multiple of it between these.
_TOO_LONG = 0.03
_TOO_SHORT = 30
#: A gradient so many times another is clearly larger, as is such a multiple of the noise.
_CLEARANCE = 100


def cost_noise(problem: RiemannianProblem, at: Iterate, tangent: Tangent) -> float:
    """Bound the cost's rounding error near a point, along a step that failed there.

    Over the shortest steps that change the cost, its fourth differences hold nothing but noise.
    The result is 0 if no such steps are found.
    """
    size = 1e-3
    for _ in range(_DECADES):
        # Eight evenly spaced costs. The last shows whether the others are worth computing.
        last = try_step(problem, at.point, 7 * size * tangent)[1]
        if not math.isfinite(last):
            break
        if last != at.cost:
            between = [try_step(problem, at.point, k * size * tangent)[1] for k in range(1, 7)]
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
    # Each denominator is a power of two, and ``n & -n`` is the largest one that divides n.
    return min((top & -top) / bottom for top, bottom in ratios)


def backward_error(problem: RiemannianProblem, at: Iterate) -> float:
    """The relative change of the point's entries that would account for the whole gradient.

    It is measured by how much the gradient changes when each entry is changed a little, at random.
    The result is the largest over the point's arrays, and infinite where it cannot be measured.
    """
    try:
        nearby = problem.riemannian_gradient(_jittered(at.point, np.random.default_rng(0)))
    except (LinAlgError, ValueError):  # the cost insists on points that are exactly feasible
        return math.inf
    worst = 0.0
    for part, change in zip(magnitudes(at.gradient), magnitudes(nearby - at.gradient), strict=True):
        if part.any():
            response = norm_of(change) / _JITTER
            worst = max(worst, norm_of(part) / response if 0 < response < math.inf else math.inf)
    return worst or math.inf


def _jittered(point: Point, rng: np.random.Generator) -> Point:
    """Copy a point of any nesting, with each entry changed by a random share near `_JITTER`."""
    if isinstance(point, list | tuple):
        parts = [_jittered(part, rng) for part in point]
        if hasattr(point, "_make"):  # a named tuple
            return point._make(parts)
        return type(point)(parts)
    if not magnitudes(point):  # it is not numeric
        return point
    shape = (2, *np.shape(point))
    real, imaginary = _JITTER * rng.uniform(0.5, 1.5, shape) * rng.choice([-1.0, 1.0], shape)
    if np.iscomplexobj(point):
        return point * (1 + real + 1j * imaginary)
    return point * (1 + real)


def is_rough(problem: RiemannianProblem, at: Iterate, tangent: Tangent) -> bool:
    """Whether the gradient fails to change linearly over small parts of a step, as noise does."""
    for share in (1 / 1024, 1 / 16):
        half = gradient_change(problem, at, share * tangent)
        whole = gradient_change(problem, at, 2 * share * tangent)
        if length(problem, at.point, whole - 2.0 * half) < 0.25 * length(problem, at.point, whole):
            return False
    return True


def is_below_resolution(
    problem: RiemannianProblem, at: Iterate, tangent: Tangent, noise: float
) -> bool:
    """Whether the gradient is far smaller than at points that the cost cannot tell from this.

    That is so at a smooth minimum, and not at a kink, at a wall or for a wrong gradient.
    """

    def same_cost_at(size: float) -> Iterate | None:
        point, cost = try_step(problem, at.point, size * tangent)
        return iterate_at(problem, point, cost) if abs(cost - at.cost) <= noise else None

    def is_much_steeper(other: Iterate) -> bool:
        return other.norm > _CLEARANCE * at.norm

    if same_cost_at(1.0) is None:  # shorten the step until the cost cannot see it
        for decade in range(1, _DECADES):
            found = same_cost_at(10.0**-decade)
            if found is not None:
                return is_much_steeper(found)
        return False
    for decade in range(_DECADES - 1):  # lengthen it for as long as the cost cannot see it
        found = same_cost_at(10.0**decade)
        if found is None:
            return False
        if is_much_steeper(found):
            return True
    return False


def is_bottom_of_bowl(problem: RiemannianProblem, at: Iterate, noise: float) -> bool:
    """Whether the cost along the gradient is a parabola, whose minimum is within `noise` of here.

    It asks nothing of nearby gradients. Those are inaccurate where a low-rank point has singular
    values near rounding, and they change faster there than any step can follow. A kink, a wall or
    a slope that the gradient does not show gives no such parabola.
    """

    def rises(size: float) -> tuple[float, float]:
        """How much the cost rises over a step along the gradient, and over one against it."""
        along = try_step(problem, at.point, size * at.gradient)[1]
        against = try_step(problem, at.point, -size * at.gradient)[1]
        return along - at.cost, against - at.cost

    size = noise / at.norm / at.norm  # over which the slope would just show
    for _ in range(_DECADES):
        along, against = rises(size)
        if not min(along, against) >= -noise:
            return False
        if min(along, against) > _CLEARANCE * noise:
            break
        size *= 4
    else:
        return False
    if not 10 < sum(rises(4 * size)) / (along + against) < 25:  # a parabola's ratio is 16
        return False
    depth = (along - against) ** 2 / (8 * (along + against))
    return depth <= noise


def slopes_down(
    problem: RiemannianProblem, point: Point, cost: float, norm: float, unit: Tangent
) -> bool:
    """Whether the cost falls along or against a unit vector faster than the gradient's `norm`.

    Then the gradient is wrong, and its being small means nothing.
    """
    size = _PROBE_MOVE
    for _ in range(4):  # find a length that suits the units of the point
        moved, ahead = try_step(problem, point, size * unit)
        factor = _PROBE_MOVE / (movement(point, moved) or 1e-16)
        if _TOO_LONG < factor < _TOO_SHORT:
            break
        size *= factor
    else:
        return False
    behind = try_step(problem, point, -size * unit)[1]
    fall = cost - min(ahead, behind)
    if not fall > 10 * (norm * size + ROUNDING * abs(cost)):
        return False
    step = (size if ahead < behind else -size) * unit
    # A fall by curvature or by noise is not in proportion to the step.
    falls = [cost - try_step(problem, point, share * step)[1] for share in (0.3, 0.1)]
    return abs(falls[0] / fall - 0.3) < 0.02 and abs(falls[1] / fall - 0.1) < 0.01


def is_zero(tangent: Tangent) -> bool:
    """Whether every entry is 0. A norm of 0 may only have underflowed."""
    return not any(np.any(leaf) for leaf in leaves(tangent) if magnitudes(leaf))
