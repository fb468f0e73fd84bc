"""The trust-region step: truncated conjugate gradients on the quadratic model.

It minimises ``⟨grad, s⟩ + ½⟨s, Hess s⟩`` over steps ``s`` within a radius, which is measured in the
norm of the inverse preconditioner. Steihaug, *The conjugate gradient method and trust regions in
large scale optimization*.

This is another algorithm than `linear_cg`. It tracks the step's length, stops on the boundary,
follows directions of negative curvature, and projects its residuals as it goes.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from functools import partial

from pymanopt.manifolds.manifold import Manifold

from ..problems.riemannian import RiemannianProblem
from .curvature import Operator
from .iterates import Iterate, Tangent, projected

#: While a projection removes less than this share of the squared residual, it is only done in one
#: iteration of so many.
_NEGLIGIBLE_DRIFT = 1e-22
_PROJECTION_PERIOD = 5


@dataclass(frozen=True)
class Proposal:
    """A step, and what the model says of it."""

    tangent: Tangent
    decrease: float  # that the quadratic model predicts
    length: float  # in the norm of the radius
    interior: bool  # whether it ended before the boundary
    radius: float


@dataclass
class _Lengths:
    """Inner products of the step ``s`` and the direction ``d``, in the norm of the radius.

    Only the preconditioner is at hand, and not its inverse, so they are kept by recurrences.
    """

    ss: float
    sd: float
    dd: float

    def square_after(self, size: float) -> float:
        """The squared length of ``s + size d``."""
        return self.ss + size * (2 * self.sd + size * self.dd)

    def size_to_boundary(self, radius: float) -> float:
        """The positive size at which ``s + size d`` has the length `radius`."""
        room = max(radius * radius - self.ss, 0.0)
        return (math.sqrt(self.sd * self.sd + self.dd * room) - self.sd) / self.dd

    def turn(self, size: float, beta: float, energy: float) -> None:
        """Follow ``d ← β d − M r`` after a step of `size`, where `energy` is ``⟨r, M r⟩``."""
        self.sd = beta * (self.sd + size * self.dd)
        self.dd = energy + beta * beta * self.dd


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
    """Minimise the quadratic model at an iterate within `radius`, or choose one if that is None.

    It ends once the residual has fallen to the share `target`, after `max_inner` Hessian products,
    or at `deadline`. With `project`, residuals are kept in the tangent space, outside which some
    manifolds' Hessians have large false curvatures.
    """
    point = at.point
    inner = partial(problem.inner, point)
    # Curvatures are cubic in the cost's unit, and would overflow. A power of two rounds nothing.
    unit = 2.0 ** math.frexp(at.norm)[1]
    step = 0.0 * at.gradient
    residual = (1 / unit) * at.gradient
    if project:
        residual = projected(problem, point, residual)
    scaled = problem.preconditioner(point, residual)
    energy = first_energy = inner(residual, scaled)
    if not energy > 0:
        return Proposal(step, 0.0, 0.0, True, radius or 1.0)
    direction = -1.0 * scaled
    lengths = _Lengths(ss=0.0, sd=0.0, dd=energy)
    decrease = 0.0
    next_projection = 0
    for count in range(max_inner):
        image = hessian(direction)
        curvature = inner(direction, image)
        if not math.isfinite(curvature):  # go by the gradient alone
            curvature = 0.0
        if radius is None:
            descent = unit * math.sqrt(energy) * (energy / abs(curvature) if curvature else 1.0)
            radius = _first_radius(problem.manifold, descent, scaled is not residual)
        size = energy / curvature if curvature > 0 else math.inf
        bound = radius / unit
        if curvature <= 0 or not lengths.square_after(size) < bound * bound:
            size = lengths.size_to_boundary(bound)
            decrease += size * (energy - 0.5 * size * curvature)
            step = step + size * direction
            return Proposal(unit * step, decrease * unit * unit, radius, False, radius)

        step = step + size * direction
        decrease += 0.5 * size * energy
        lengths.ss = lengths.square_after(size)
        residual = residual + size * image
        if project and count >= next_projection:
            tangent = projected(problem, point, residual)
            drift = residual - tangent
            residual = tangent
            drifts = inner(drift, drift) > _NEGLIGIBLE_DRIFT * energy
            next_projection = count + (1 if drifts else _PROJECTION_PERIOD)

        scaled = problem.preconditioner(point, residual)
        previous, energy = energy, inner(residual, scaled)
        if not energy > target**2 * first_energy or time.monotonic() > deadline:
            break
        beta = energy / previous
        direction = beta * direction - scaled
        lengths.turn(size, beta, energy)
    assert radius is not None
    return Proposal(unit * step, decrease * unit * unit, unit * math.sqrt(lengths.ss), True, radius)


def _first_radius(manifold: Manifold, descent: float, preconditioned: bool) -> float:
    """A radius of a few steepest-descent steps, each of length `descent`."""
    if preconditioned:  # the manifold's size is in another norm
        return 2 * descent
    try:
        return min(4 * descent, manifold.typical_dist / 4)
    except NotImplementedError:
        return descent
