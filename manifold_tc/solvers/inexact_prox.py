"""The smooth term's prox where it has no closed form, by gradient steps within the constraints.

ADMM and Douglas–Rachford need, in each iteration, the solution of the *subproblem*

    minimise  f(x) + Σ_i counts_i (x_i − centre_i)² / (2 step)

where ``x`` holds the problem's `iterated` parts end to end, and ``counts_i`` is the number of
copies of entry ``i``. The errors that are allowed in it are summable, which keeps both convergent.

Step lengths follow Barzilai and Borwein, with backtracking, so no Lipschitz constant is needed.
Where that proves slow, it turns to L-BFGS, whose curvature pairs serve every later call too.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from ..problems.structures import Parts, joined, split_like
from .splitting import Splitting
from .two_loop import Pair, inverse_hessian_times

#: The error of iteration k is below the first one's over k to this power, so the errors are
#: summable.
_DECAY = 1.1
#: Each call lowers its own first error to this share at least.
_REDUCTION = 0.1
#: The error also stays below this share of the copies' disagreement.
_DISAGREEMENT_SHARE = 0.2
#: Extrapolation magnifies errors, so an accelerated run allows this share of them.
_ACCELERATED_SHARE = 0.1
_MOST_STEPS = 200
#: A call that takes this many steps shows an ill-conditioned term.
_SLOW_STEPS = 15
#: A step must beat the worst of this many recent values, since these steps are not monotone.
_RECENT_VALUES = 10
#: Armijo's condition: a step must gain this share of what its slope predicts.
_SUFFICIENT = 1e-4
#: A call is blocked if the edge of the term's domain lets the point move by this share at most.
_BLOCKED_MOVE = 1e-10
#: A run is stuck after so many blocked calls in a row.
_MOST_BLOCKED = 30
#: L-BFGS keeps as many pairs as hold this many numbers, within the two limits.
_PAIR_ENTRIES = 2_000_000
_FEWEST_PAIRS = 5
_MOST_PAIRS = 30


class InexactProx:
    """Solves the subproblems of one run. They are strongly convex, so gradients bound the error."""

    def __init__(self, run: Splitting) -> None:
        self._run = run
        self._iterated = run.problem.iterated
        self._shapes = [run.parts[at].shape for at in self._iterated]
        sizes = [run.parts[at].size for at in self._iterated]
        self._counts = np.repeat([float(run.counts[at]) for at in self._iterated], sizes)
        self._length = run.step  # the multiple of the gradient in a step without pairs
        self._pairs: deque[Pair] = deque(maxlen=0)  # none are kept until a call proves slow
        self._step_of_pairs = run.step
        self._first_error = 0.0
        self._error_cap = math.inf
        self._blocked_calls = 0
        self._last_centre: np.ndarray | None = None

    def current(self) -> Parts:
        """Copy the iterated parts as they are now, for the next `solve` to start from."""
        return [self._run.parts[at].copy() for at in self._iterated]

    def note_disagreement(self) -> None:
        """After `Splitting.disagreement`, ask for an error too far below it to set the pace."""
        views = [c.low_parts.get(at, 0.0) for c in self._run.copies for at in self._iterated]
        self._error_cap = _DISAGREEMENT_SHARE * math.hypot(*map(np.linalg.norm, views))

    def solve(self, start: Parts, iteration: int) -> None:
        """Replace the iterated parts, which hold the centre, by their prox. Search from `start`."""
        if not self._iterated:
            return
        run = self._run
        centre = joined([run.parts[at] for at in self._iterated])
        first = joined(run.problem.project(self._moved_with_centre(start, centre)))
        self._correct_pairs()
        point, met_edge = self._descend(first, centre, iteration)

        if met_edge and np.linalg.norm(point - first) <= _BLOCKED_MOVE * np.linalg.norm(point):
            self._blocked_calls += 1
        else:
            self._blocked_calls = 0
        run.stuck = self._blocked_calls >= _MOST_BLOCKED
        for at, array in zip(self._iterated, split_like(point, self._shapes), strict=True):
            run.parts[at][...] = array

    def _descend(
        self, point: np.ndarray, centre: np.ndarray, iteration: int
    ) -> tuple[np.ndarray, bool]:
        """Minimise the subproblem from `point`. Also say whether a trial left the term's domain."""
        step = self._run.step
        value, gradient = self._evaluate(point, centre)
        rounding = 1e-15 * float(np.linalg.norm(point))
        allowed = self._allowed_error(step * float(np.linalg.norm(gradient)), iteration)
        recent = deque([value], maxlen=_RECENT_VALUES)
        move = None
        met_edge = False
        for count in range(_MOST_STEPS):
            if step * np.linalg.norm(gradient) <= max(allowed, 10 * rounding):
                break
            if count == _SLOW_STEPS and not self._pairs.maxlen:
                kept = min(max(_PAIR_ENTRIES // len(point), _FEWEST_PAIRS), _MOST_PAIRS)
                self._pairs = deque(maxlen=kept)
            if move is None:
                move = self._quasi_newton_move(gradient)
            if np.linalg.norm(move) <= rounding:  # what was learnt has misled, so forget it
                self._length = step
                self._pairs.clear()
                break
            value, new_gradient = self._evaluate(point + move, centre)
            if _is_progress(value, max(recent), gradient @ move, new_gradient @ move):
                self._learn(move, new_gradient - gradient)
                point, gradient = point + move, new_gradient
                move = None
                recent.append(value)
            else:
                move = move / 4
                self._length /= 4
                met_edge = met_edge or not math.isfinite(value)
        return point, met_edge

    def _evaluate(self, point: np.ndarray, centre: np.ndarray) -> tuple[float, np.ndarray]:
        """The subproblem's value, and its gradient along the constraints."""
        value, gradients = self._run.problem.iterated_term(split_like(point, self._shapes))
        pull = self._counts * (point - centre) / self._run.step
        gradient = self._tangent(joined(gradients) + pull)
        return value + 0.5 * float(pull @ (point - centre)), gradient

    def _allowed_error(self, error_at_start: float, iteration: int) -> float:
        """The distance to the subproblem's solution that this call may leave."""
        self._first_error = self._first_error or error_at_start
        summable = self._first_error / iteration**_DECAY
        allowed = min(summable, _REDUCTION * error_at_start, self._error_cap)
        return _ACCELERATED_SHARE * allowed if self._run.accelerated else allowed

    def _moved_with_centre(self, start: Parts, centre: np.ndarray) -> Parts:
        """Move the start as the centre has moved, in the directions that keep the parts' sum.

        A term of the sum is flat there, so gradient steps would be slowest where none is needed.
        """
        if len(start) == 1 or self._run.problem.shape is None:
            return start
        earlier = joined(start) if self._last_centre is None else self._last_centre
        self._last_centre = centre
        change = (centre - earlier).reshape(len(start), *start[0].shape)
        return list(start + change - change.mean(axis=0))

    def _tangent(self, vector: np.ndarray) -> np.ndarray:
        """Project a direction onto those along which the constraints keep holding."""
        if self._run.problem.constraint is None:
            return vector
        return joined(self._run.problem.tangent(split_like(vector, self._shapes)))

    def _learn(self, move: np.ndarray, change: np.ndarray) -> None:
        """Keep a move with the gradient's `change` over it, and take Barzilai–Borwein's length."""
        curvature = float(move @ change)
        if curvature > 0:
            self._length = curvature / float(change @ change)
            self._pairs.append(Pair(move, change, curvature))
        else:
            self._length = self._run.step

    def _correct_pairs(self) -> None:
        """Correct the pairs for a new outer step, which changes the subproblem by a quadratic."""
        added_curvature = 1 / self._run.step - 1 / self._step_of_pairs
        self._step_of_pairs = self._run.step
        if added_curvature and self._pairs:
            pairs = list(self._pairs)
            self._pairs.clear()
            for move, change, _ in pairs:
                self._learn(move, change + added_curvature * self._counts * move)

    def _quasi_newton_move(self, gradient: np.ndarray) -> np.ndarray:
        """The L-BFGS step, which without pairs is a gradient step."""
        move = inverse_hessian_times(-gradient, self._pairs, lambda vector: self._length * vector)
        # Long steps would magnify the rounding errors that lead off the constraints.
        return self._tangent(move)


def _is_progress(value: float, reference: float, slope: float, end_slope: float) -> bool:
    """Whether to keep a move, from the value at its end and the slopes along it at both ends."""
    if not math.isfinite(value + end_slope):
        return False
    # A slope that is still downhill proves a decrease that the value may be too coarse for.
    return value <= reference + 1e-14 * abs(reference) + _SUFFICIENT * slope or end_slope <= 0
