"""L-BFGS on TR-MM's cost ``g``, at one inexact inner solve for each step.

Each cost takes a linear solve, whose time grows with its digits. The general L-BFGS needs exact
costs for its line search, and this one asks for only as many digits as the step is expected to
gain. It minimises ``g(U_k / ‖U_k‖)`` over all matrices ``U_k``. That function's gradient is tangent
to the spectrahedra already, so nothing is projected or transported.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...problems.structures import joined, split_like
from ...solvers.driver import Step
from ...solvers.two_loop import Pair, inverse_hessian_times
from .evaluation import Evaluation, Factors
from .problem import TRMMProblem

# The memory keeps as many pairs of vectors as fit its bytes, within these limits.
_MEMORY_BYTES = 2**27
_FEWEST_PAIRS = 5
_MOST_PAIRS = 40
# A cost's error is the square of the inner solve's. So that solve gets `_FORCING` times the root of
# the share of the cost that the step is predicted to remove, and at worst `_COARSEST`.
_FORCING = 0.7
_COARSEST = 0.1
_ARMIJO = 1e-4  # the share of the predicted decrease that a step must achieve
_BACKTRACKS = 6


def quasi_newton(problem: TRMMProblem, point: Factors, tol: float) -> Iterator[Step]:
    """Yield `point`, and then steps from it for as long as a line search finds a lower cost.

    `tol` is the error at which the caller will stop. A point that seems to meet it is evaluated
    more exactly.
    """
    old = _Iterate.at(problem, joined(point), _COARSEST, tol)
    memory = _Memory(len(old.vector))
    while True:
        yield old.as_step()
        new = _line_search(problem, old, memory.direction(old), tol)
        if new is None:
            return
        memory.add(old, new)
        old = new


@dataclass(frozen=True, eq=False)
class _Iterate:
    """A point of the unconstrained problem.

    Attributes
    ----------
    vector, gradient : arrays
        All the ``U_k`` flattened into one vector, and the gradient in that.
    point, norms : lists
        Each ``U_k / ‖U_k‖``, and each ``‖U_k‖``.
    evaluation : Evaluation
        What the problem knows at `point`.
    """

    vector: np.ndarray
    gradient: np.ndarray
    point: list[np.ndarray]
    norms: list[float]
    evaluation: Evaluation

    @classmethod
    def at(cls, problem: TRMMProblem, vector: np.ndarray, accuracy: float, tol: float) -> _Iterate:
        """Evaluate `vector`, with an inner solve as in `TRMMProblem.evaluate`."""
        parts = split_like(vector, problem.sizes)
        norms = [math.sqrt(np.vdot(part, part)) for part in parts]
        point = [part / norm for part, norm in zip(parts, norms, strict=True)]
        evaluation = problem.evaluate(point, accuracy, tol)
        pairs = zip(evaluation.tangent, norms, strict=True)
        gradient = joined([part / norm for part, norm in pairs])
        return cls(vector, gradient, point, norms, evaluation)

    def precondition(self, vector: np.ndarray) -> np.ndarray:
        """Apply the preconditioner at `point`. A factor's curvature falls with its squared norm."""
        sizes = [factor.shape for factor in self.point]
        parts = self.evaluation.precondition(split_like(vector, sizes))
        return joined([part * norm**2 for part, norm in zip(parts, self.norms, strict=True)])

    def as_step(self) -> Step:
        """The iterate as the driver takes it, on the spectrahedra."""
        at = self.evaluation
        gradient_norm = math.sqrt(sum(np.vdot(part, part) for part in at.tangent))
        return Step(self.point, at.cost, at.error, gradient_norm)


class _Memory:
    """The latest steps and changes of the gradient, for vectors of `size` numbers."""

    def __init__(self, size: int) -> None:
        affordable = _MEMORY_BYTES // (2 * 8 * size)
        self._pairs: deque[Pair] = deque(maxlen=min(max(affordable, _FEWEST_PAIRS), _MOST_PAIRS))
        self._scale = 1.0  # of the preconditioner, as the first estimate of the inverse Hessian

    def add(self, old: _Iterate, new: _Iterate) -> None:
        """Remember the step from `old` to `new`, if the cost is convex along it."""
        step = new.vector - old.vector
        change = new.gradient - old.gradient
        curvature = float(step @ change)
        if curvature > 0:
            self._pairs.append(Pair(step, change, curvature))
            self._scale = curvature / float(change @ new.precondition(change))
        else:  # the cost is concave here, as it is near a saddle, so try longer steps
            self._scale *= 2.0

    def direction(self, at: _Iterate) -> np.ndarray:
        """The quasi-Newton step from an iterate."""
        return inverse_hessian_times(
            -at.gradient, self._pairs, lambda vector: self._scale * at.precondition(vector)
        )


def _line_search(
    problem: TRMMProblem, old: _Iterate, direction: np.ndarray, tol: float
) -> _Iterate | None:
    """Backtrack until the cost has fallen, as far as its accuracy can tell. None if it does not."""
    cost = old.evaluation.cost
    slope = float(old.gradient @ direction)
    if not slope < 0 < cost:
        return None
    size = 1.0
    for _ in range(_BACKTRACKS):
        accuracy = min(_COARSEST, _FORCING * math.sqrt(-size * slope / cost))
        new = _Iterate.at(problem, old.vector + size * direction, accuracy, tol)
        rise = new.evaluation.cost - cost
        # A cost is never above the true one, so only the old one's error can fake a rise.
        if rise <= _ARMIJO * size * slope + old.evaluation.accuracy**2 * cost:
            return new
        # Go to the minimum of the parabola through both costs, within a tenth to a half of the way.
        size *= max(0.1, min(0.5, -0.5 * size * slope / (rise - size * slope)))
    return None
