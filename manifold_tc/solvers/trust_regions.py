"""Riemannian trust regions, with truncated conjugate gradients for the step.

Absil, Baker and Gallivan, *Trust-region methods on Riemannian manifolds*. No constant here
has a unit, so rescaling the cost changes nothing.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..problems.points import leaves
from .driver import Step, Steps
from .status import Status

#: Maps a point and its gradient norm to the relative error that `tol` bounds.
ErrorMeasure = Callable[[Any, float], float]

#: The share of a cost that rounding may have changed.
ROUNDING = 1e-13


def relative_to(first_norm: float) -> ErrorMeasure:
    """The gradient norm as a share of the first."""
    return lambda point, norm: norm / first_norm if first_norm > 0 else 0.0


@dataclass(frozen=True)
class _Proposal:
    tangent: Any
    decrease: float  # that the quadratic model predicts
    length: float  # in the preconditioner's norm
    interior: bool
    radius: float


def trust_regions(
    problem: Any,
    point: Any,
    *,
    hessian: Callable[[Any, Any], Any] | None = None,
    error: ErrorMeasure | None = None,
    max_inner: int = 250,
    forcing: float = 0.1,
    deadline: float = math.inf,
) -> Steps:
    """Steps on a pymanopt problem from `point`; `hessian` replaces the problem's own.

    The inner residual falls by `forcing` at least, and by more as the error shrinks, which makes
    convergence superlinear. A long inner loop is cut short at `deadline`.
    """
    manifold = problem.manifold
    hessian = hessian or problem.riemannian_hessian
    cost, gradient = float(problem.cost(point)), problem.riemannian_gradient(point)
    norm = float(manifold.norm(point, gradient))
    error = error or relative_to(norm)
    step = Step(point, cost, error(point, norm), norm)
    max_inner = max(1, min(max_inner, 2 * int(manifold.dim)))
    radius, rejections, was_flat = None, 0, False
    while True:
        yield step
        if norm == 0:
            return Status.CONVERGED
        target = max(min(forcing, step.error**0.75), 1e-8)
        proposal = _truncated_cg(
            problem, hessian, point, gradient, radius, target, max_inner, deadline
        )
        candidate = manifold.retraction(point, proposal.tangent)
        new_cost = float(problem.cost(candidate))
        noise = ROUNDING * abs(cost) + 1e-300
        ratio = (cost - new_cost + noise) / (proposal.decrease + noise)
        # Where the cost cannot show the decrease any more, the gradient is the judge.
        flat = proposal.decrease <= noise
        if rejections == 0:
            was_flat = flat or _is_negligible(manifold, point, proposal)
        accepted = math.isfinite(new_cost) and ratio > 0.1
        if accepted:
            new_gradient = problem.riemannian_gradient(candidate)
            new_norm = float(manifold.norm(candidate, new_gradient))
            accepted = new_norm < 0.9 * norm or not flat
        if accepted:
            point, cost, gradient, norm = candidate, new_cost, new_gradient, new_norm
            step = Step(point, cost, error(point, norm), norm)
        elif was_flat:
            return Status.CONVERGED
        elif flat or rejections > 40:
            return Status.STALLED
        rejections = 0 if accepted else rejections + 1
        radius = proposal.radius
        if not accepted or ratio < 0.25:
            radius = 0.25 * proposal.length
        elif ratio > 0.75 and not proposal.interior:
            radius *= 4.0 if abs(ratio - 1) < 0.05 else 2.0


def _is_negligible(manifold: Any, point: Any, proposal: _Proposal) -> bool:
    """Whether a full Newton step is lost in the rounding of the point itself."""
    size = math.sqrt(sum(float((abs(array) ** 2).sum()) for array in leaves(point)))
    return proposal.interior and manifold.norm(point, proposal.tangent) <= 1e-13 * size


def _first_radius(manifold: Any, slope: float, curvature: float, scaled: bool) -> float:
    """A few steepest-descent steps, within the manifold's size where lengths are its own."""
    length = math.sqrt(slope) * (slope / abs(curvature) if curvature else 1.0)
    if scaled:
        return 2 * length
    try:
        return min(4 * length, manifold.typical_dist / 4)
    except NotImplementedError:
        return length


def _truncated_cg(
    problem: Any,
    hessian: Callable[[Any, Any], Any],
    point: Any,
    gradient: Any,
    radius: float | None,
    target: float,
    max_inner: int,
    deadline: float,
) -> _Proposal:
    """Minimise the quadratic model within `radius`, by the method of Steihaug and Toint."""
    manifold = problem.manifold

    def inner(a: Any, b: Any) -> float:
        return float(manifold.inner_product(point, a, b))

    tangent, residual = manifold.zero_vector(point), gradient
    scaled = problem.preconditioner(point, residual)
    slope = first_slope = inner(residual, scaled)
    direction = -1.0 * scaled
    # Inner products of the step (s) and the direction (d) in the preconditioner's norm.
    ss, sd, dd, decrease = 0.0, 0.0, slope, 0.0
    if not slope > 0:
        return _Proposal(tangent, 0.0, 0.0, True, radius or 1.0)
    for _ in range(max_inner):
        curved = hessian(point, direction)
        curvature = inner(direction, curved)
        if radius is None:
            radius = _first_radius(manifold, slope, curvature, scaled is not residual)
        size = slope / curvature if curvature > 0 else math.inf
        if curvature <= 0 or not ss + size * (2 * sd + size * dd) < radius**2:
            size = (math.sqrt(sd**2 + dd * (radius**2 - ss)) - sd) / dd
            decrease += size * (slope - 0.5 * size * curvature)
            return _Proposal(tangent + size * direction, decrease, radius, False, radius)
        tangent = tangent + size * direction
        decrease += 0.5 * size * slope
        ss += size * (2 * sd + size * dd)
        residual = residual + size * curved
        scaled = problem.preconditioner(point, residual)
        previous, slope = slope, inner(residual, scaled)
        if slope <= target**2 * first_slope or time.monotonic() > deadline:
            break
        momentum = slope / previous
        direction = momentum * direction - scaled
        sd, dd = momentum * (sd + size * dd), slope + momentum**2 * dd
    assert radius is not None
    return _Proposal(tangent, decrease, math.sqrt(ss), True, radius)
