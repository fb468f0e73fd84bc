"""The trust-region step: truncated conjugate gradients on the quadratic model."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from functools import partial

from pymanopt.manifolds.manifold import Manifold

from ..problems.riemannian import RiemannianProblem
from .curvature import Operator
from .iterates import Iterate, Tangent, projected

# While a projection removes less than this share of the squared residual, a few can be skipped.
_STRAY, _UNPROJECTED = 1e-22, 5


@dataclass(frozen=True)
class Proposal:
    """A step, and what the model says of it."""

    tangent: Tangent
    decrease: float  # that the quadratic model predicts
    length: float  # in the preconditioner's norm
    interior: bool
    radius: float


def truncated_cg(
    problem: RiemannianProblem,
    hessian: Operator,
    at: Iterate,
    radius: float | None,
    *,
    target: float,
    max_inner: int,
    deadline: float,
    project: bool,
) -> Proposal:
    """Minimise the quadratic model within `radius`, by the method of Steihaug and Toint.

    It ends once the residual has fallen to the share `target`. With `project`, residuals are kept
    in the tangent space, outside which some manifolds' Hessians have large false curvatures.
    """
    point, inner = at.point, partial(problem.inner, at.point)
    # Curvatures are cubic in the cost's unit, and would overflow. A power of two rounds nothing.
    unit = 2.0 ** math.frexp(at.norm)[1]
    tangent, residual = 0.0 * at.gradient, (1 / unit) * at.gradient
    residual = projected(problem, point, residual) if project else residual
    scaled = problem.preconditioner(point, residual)
    slope = first_slope = inner(residual, scaled)
    direction = -1.0 * scaled
    # Inner products of the step (s) and the direction (d) in the preconditioner's norm.
    ss, sd, dd, decrease = 0.0, 0.0, slope, 0.0
    due = 0
    if not slope > 0:
        return Proposal(tangent, 0.0, 0.0, True, radius or 1.0)
    for count in range(max_inner):
        curved = hessian(direction)
        curvature = inner(direction, curved)
        if not math.isfinite(curvature):  # go by the gradient alone
            curvature = 0.0
        if radius is None:
            length = unit * math.sqrt(slope) * (slope / abs(curvature) if curvature else 1.0)
            radius = 2 * length if scaled is not residual else _capped(problem.manifold, length)
        size, bound = slope / curvature if curvature > 0 else math.inf, radius / unit
        if curvature <= 0 or not ss + size * (2 * sd + size * dd) < bound * bound:
            size = (math.sqrt(sd * sd + dd * max(bound * bound - ss, 0.0)) - sd) / dd
            decrease += size * (slope - 0.5 * size * curvature)
            tangent = tangent + size * direction
            return Proposal(unit * tangent, decrease * unit * unit, radius, False, radius)
        tangent = tangent + size * direction
        decrease += 0.5 * size * slope
        ss += size * (2 * sd + size * dd)
        residual = residual + size * curved
        if project and count >= due:
            raw, residual = residual, projected(problem, point, residual)
            stray = raw - residual
            due = count + (1 if inner(stray, stray) > _STRAY * slope else _UNPROJECTED)
        scaled = problem.preconditioner(point, residual)
        previous, slope = slope, inner(residual, scaled)
        if not slope > target**2 * first_slope or time.monotonic() > deadline:
            break
        momentum = slope / previous
        direction = momentum * direction - scaled
        sd, dd = momentum * (sd + size * dd), slope + momentum * momentum * dd
    assert radius is not None
    return Proposal(unit * tangent, decrease * unit * unit, unit * math.sqrt(ss), True, radius)


def _capped(manifold: Manifold, length: float) -> float:
    """A first radius of a few steepest-descent steps of `length`, within the manifold's size."""
    try:
        return min(4 * length, manifold.typical_dist / 4)
    except NotImplementedError:
        return length
