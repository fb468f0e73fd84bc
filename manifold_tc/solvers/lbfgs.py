"""Riemannian limited-memory BFGS, with the problem's preconditioner as its first inverse Hessian.

The memory holds pairs of a step ``s`` and the gradient's change ``y`` over it; see `two_loop`.
Transporting them all at every iteration would cost more than the gradient on most manifolds. So
they are left as they are while the tangent space has hardly turned, and only the direction is
projected.
"""

from __future__ import annotations

import math
from collections import deque
from functools import partial

from ..problems.riemannian import RiemannianProblem
from .driver import Steps
from .iterates import Iterate, Point, Tangent, length, projected, transported
from .line_search import line_search
from .stopping import ErrorMeasure, Monitor
from .two_loop import Pair, inverse_hessian_times

#: The memory is transported once transports have changed the gradient by this share in all.
_MOST_DRIFT = 0.2
#: The least cosine between s and y for a pair to be kept.
_LEAST_COSINE = 1e-10
#: The share of its curvature that a pair must keep under transport.
_KEPT_CURVATURE = 0.1
# The line search's slack. A quasi-Newton step is kept unless it is far too short, but a step
# without pairs has no natural length.
_SLACK = 3.0
_FIRST_SLACK = 0.1


def lbfgs(
    problem: RiemannianProblem, point: Point, *, error: ErrorMeasure | None = None, memory: int = 10
) -> Steps:
    """Minimise a smooth problem by L-BFGS.

    Parameters
    ----------
    problem : RiemannianProblem
    point : point of its manifold
        The start.
    error : callable, optional
        ``error(point, gradient_norm)`` gives what `tol` bounds. By default, `RelativeError`.
    memory : int
        The number of pairs to keep.

    Returns
    -------
    generator of Step
        For `drive`.
    """
    monitor = Monitor(problem, point, error)
    yield monitor.step
    if monitor.status:
        return monitor.status
    old = monitor.at
    estimate = _InverseHessian(problem, old, memory)
    while monitor.status is None:
        direction = estimate.direction(old)
        slope = problem.inner(old.point, old.gradient, direction)
        slack = _SLACK if estimate.pairs else _FIRST_SLACK
        found = line_search(monitor, direction, slope, 1.0, slack) if slope < 0 else None
        if found is None:
            if not estimate.pairs:  # even steepest descent has failed
                monitor.fail(direction)
            estimate.pairs.clear()
            continue
        size, new = found
        step = transported(problem, old.point, new.point, size * direction)
        estimate.update(old, new, step, size)
        monitor.advance(new, step, -0.5 * slope * size)
        old = new
        yield monitor.step
    return monitor.status


class _InverseHessian:
    """The estimate of the inverse Hessian: a multiple of the preconditioner, and the pairs."""

    def __init__(self, problem: RiemannianProblem, start: Iterate, memory: int) -> None:
        self._problem = problem
        self.pairs: deque[Pair] = deque(maxlen=memory)
        self._drift = 0.0
        # A problem without a preconditioner hands back the very same vector.
        scaled = problem.preconditioner(start.point, start.gradient)
        self._preconditioned = scaled is not start.gradient
        self._scale = 1.0 if self._preconditioned else 1 / start.norm

    def direction(self, at: Iterate) -> Tangent:
        """The quasi-Newton direction: minus the estimate times the gradient."""
        problem, point = self._problem, at.point

        def first_estimate(vector: Tangent) -> Tangent:
            if self._preconditioned:
                vector = problem.preconditioner(point, projected(problem, point, vector))
            return self._scale * vector

        inner = partial(problem.inner, point)
        product = inverse_hessian_times(at.gradient, self.pairs, first_estimate, inner)
        return -1.0 * projected(problem, point, product)

    def update(self, old: Iterate, new: Iterate, step: Tangent, size: float) -> None:
        """Learn from a `step`, given at `new`, that was `size` times the direction."""
        problem = self._problem
        old_gradient = transported(problem, old.point, new.point, old.gradient)
        self._drift += length(problem, new.point, old_gradient - old.gradient) / old.norm
        if not self._drift < _MOST_DRIFT:
            self._drift = 0.0
            self._transport_pairs(old.point, new.point)
        change = new.gradient - old_gradient
        curvature = problem.inner(new.point, step, change)
        change_norm = length(problem, new.point, change)
        if curvature > _LEAST_COSINE * length(problem, new.point, step) * change_norm > 0:
            self.pairs.append(Pair(step, change, curvature))
            # The usual scale of the first estimate, ⟨s, y⟩ / ⟨y, M y⟩ for a preconditioner M.
            energy = problem.inner(new.point, change, problem.preconditioner(new.point, change))
            self._scale = curvature / (energy or math.inf) or self._scale
        elif not self.pairs:
            self._scale *= size

    def _transport_pairs(self, source: Point, target: Point) -> None:
        """Move the pairs to another point, and drop those whose curvature the move spoils."""
        pairs = list(self.pairs)
        self.pairs.clear()
        for pair in pairs:
            step = transported(self._problem, source, target, pair.step)
            change = transported(self._problem, source, target, pair.change)
            curvature = self._problem.inner(target, step, change)
            if curvature > _KEPT_CURVATURE * pair.curvature:
                self.pairs.append(Pair(step, change, curvature))
