"""L-BFGS on TR-MM's cost, at one inexact inner solve a step.

The general L-BFGS needs exact costs for its line search. This one asks for only as many digits as
the step is expected to gain. It minimises ``g(U_k / ‖U_k‖)`` over all matrices, whose gradient is
horizontal already, so nothing is projected or transported.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...kernels.runtime import kernel
from ...problems.structures import joined, split_like
from ...solvers.driver import Step
from .problem import TRMMProblem
from .state import Factors, State

_MEMORY, _MEMORY_BYTES = 40, 2**27  # pairs: at most, and as many as fit, but 5 at least
_FORCING = 0.7  # the inner accuracy, over the root of the share of the cost that a step predicts
_COARSEST = 0.1
_ARMIJO, _BACKTRACKS = 1e-4, 6


@dataclass(frozen=True, eq=False)
class _Iterate:
    """All the factors as one `vector`, and the `point` that they are multiples of."""

    vector: np.ndarray
    point: list[np.ndarray]
    norms: list[float]
    state: State
    gradient: np.ndarray

    @classmethod
    def at(cls, problem: TRMMProblem, vector: np.ndarray, accuracy: float, tol: float) -> _Iterate:
        parts = split_like(vector, problem.sizes)
        norms = [math.sqrt(np.vdot(part, part)) for part in parts]
        point = [part / norm for part, norm in zip(parts, norms, strict=True)]
        state = problem.state(point, accuracy, tol)
        gradient = joined([part / norm for part, norm in zip(state.tangent, norms, strict=True)])
        return cls(vector, point, norms, state, gradient)

    def precondition(self, problem: TRMMProblem, vector: np.ndarray) -> np.ndarray:
        parts = self.state.precondition(split_like(vector, problem.sizes))
        return joined([part * norm**2 for part, norm in zip(parts, self.norms, strict=True)])

    def step(self) -> Step:
        norm = math.sqrt(sum(np.vdot(part, part) for part in self.state.tangent))
        return Step(self.point, self.state.cost, self.state.error, norm)


@kernel
def _sweep(
    slots: np.ndarray, probes: np.ndarray, moves: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Either loop: ``out += (weight − ⟨probe, out⟩) move``. Minus that factor is the new weight."""
    for slot in slots:
        total = 0.0
        for i in range(len(out)):
            total += probes[slot, i] * out[i]
        weights[slot] -= total
        for i in range(len(out)):
            out[i] += weights[slot] * moves[slot, i]
        weights[slot] = -weights[slot]


class _Memory:
    """The latest steps s and changes y of the gradient, scaled so that ``⟨s, y⟩ = 1``."""

    def __init__(self, size: int) -> None:
        count = min(_MEMORY, max(5, _MEMORY_BYTES // (16 * size)))
        self._steps, self._changes = np.empty((2, count, size))
        self._added, self._scale = 0, 1.0

    def add(self, problem: TRMMProblem, old: _Iterate, new: _Iterate) -> None:
        step, change = new.vector - old.vector, new.gradient - old.gradient
        curvature = float(step @ change)
        if curvature > 0:
            slot, root = self._added % len(self._steps), math.sqrt(curvature)
            self._steps[slot], self._changes[slot] = step / root, change / root
            self._scale = curvature / float(change @ new.precondition(problem, change))
            self._added += 1
        else:  # the cost is concave here, as it is near a saddle: stride out
            self._scale *= 2.0

    def direction(self, problem: TRMMProblem, at: _Iterate) -> np.ndarray:
        """The two-loop recursion, on a multiple of the rows' preconditioner."""
        count = len(self._steps)
        slots = np.arange(max(self._added - count, 0), self._added) % count
        vector, weights = -at.gradient, np.zeros(count)
        _sweep(slots[::-1].copy(), self._steps, self._changes, weights, vector)
        vector = self._scale * at.precondition(problem, vector)
        _sweep(slots, self._changes, self._steps, weights, vector)
        return vector


def quasi_newton(problem: TRMMProblem, point: Factors, tol: float) -> Iterator[Step]:
    """Steps from `point`, for as long as a line search finds a lower cost."""
    old = _Iterate.at(problem, joined(point), _COARSEST, tol)
    memory = _Memory(len(old.vector))
    while True:
        yield old.step()
        if (new := _search(problem, old, memory.direction(problem, old), tol)) is None:
            return
        memory.add(problem, old, new)
        old = new


def _search(
    problem: TRMMProblem, old: _Iterate, direction: np.ndarray, tol: float
) -> _Iterate | None:
    """Backtrack until the cost has fallen, as far as its accuracy can tell."""
    cost, slope, size = old.state.cost, float(old.gradient @ direction), 1.0
    for _ in range(_BACKTRACKS if slope < 0 < cost else 0):
        accuracy = min(_COARSEST, _FORCING * math.sqrt(-size * slope / cost))
        new = _Iterate.at(problem, old.vector + size * direction, accuracy, tol)
        rise = new.state.cost - cost
        # A cost is never above the true one, so only the old one's error can fake a rise.
        if rise <= _ARMIJO * size * slope + old.state.accuracy**2 * cost:
            return new
        size *= max(0.1, min(0.5, -0.5 * size * slope / (rise - size * slope)))
    return None
