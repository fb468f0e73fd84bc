"""The smooth term's prox where it has no closed form, by gradient steps within the constraints.

The errors that it allows are summable, which keeps ADMM and Douglas–Rachford convergent. Step
lengths follow Barzilai and Borwein, with backtracking, so no Lipschitz constant is needed. Where
that proves slow, it turns to L-BFGS, whose curvature pairs serve every later call too.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from ..problems.structures import Parts, joined, split_like
from .splitting import Splitting

#: The error of iteration k is below the first one's scale over k to this power.
_DECAY = 1.1
_MOST_STEPS = 200
#: Extrapolation magnifies errors, so an accelerated run allows this share of them.
_ACCELERATED_SHARE = 0.1
#: A call that takes this many steps shows an ill-conditioned term.
_SLOW = 15
#: A run is stuck after so many calls in a row in which the edge of the term's domain let the point
#: move by no more than this share.
_MOST_BLOCKED, _STILL = 30, 1e-10
#: L-BFGS keeps as many pairs as hold this many numbers, within these limits.
_PAIR_ENTRIES, _FEWEST_PAIRS, _MOST_PAIRS = 2_000_000, 5, 30


class InexactProx:
    """The subproblem is strongly convex, so its gradient bounds the distance to its solution."""

    def __init__(self, run: Splitting) -> None:
        self.run, self.iterated = run, run.problem.iterated
        self.shapes = [run.parts[at].shape for at in self.iterated]
        sizes = [run.parts[at].size for at in self.iterated]
        self.counts = np.repeat([float(run.counts[at]) for at in self.iterated], sizes)
        self.length = self._step = run.step
        self.scale, self.wanted = 0.0, math.inf
        self._blocked = 0
        self._centre: np.ndarray | None = None
        #: Moves, the gradient's changes along them, and their products.
        self._pairs: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=0)

    def held(self) -> Parts:
        """The iterated parts as they are now, for the next `solve` to start from."""
        return [self.run.parts[at].copy() for at in self.iterated]

    def note_disagreement(self) -> None:
        """Ask for an error well below the outer one, so that it never sets the pace."""
        views = (copy.low_parts.get(at, 0.0) for copy in self.run.copies for at in self.iterated)
        self.wanted = 0.2 * math.hypot(*(np.linalg.norm(view) for view in views))

    def solve(self, start: Parts, iteration: int) -> None:
        """Replace the iterated parts by their prox, searching from `start`."""
        if not self.iterated:
            return
        run, problem = self.run, self.run.problem
        centre = joined([run.parts[at] for at in self.iterated])
        point = joined(problem.project(self._carried(start, centre)))

        def evaluate(vector: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradients = problem.iterated_term(split_like(vector, self.shapes))
            pull = self.counts * (vector - centre) / run.step
            gradient = self._tangent(joined(gradients) + pull)
            return value + 0.5 * float(pull @ (vector - centre)), gradient

        self._follow_step()
        value, gradient = evaluate(point)
        first_error = run.step * float(np.linalg.norm(gradient))
        self.scale = self.scale or first_error
        rounding = 1e-15 * float(np.linalg.norm(point))
        allowed = min(self.scale / iteration**_DECAY, 0.1 * first_error, self.wanted)
        allowed *= _ACCELERATED_SHARE if run.accelerated else 1.0
        recent, move, first, at_edge = deque([value], maxlen=10), None, point, False
        for count in range(_MOST_STEPS):
            if run.step * np.linalg.norm(gradient) <= max(allowed, 10 * rounding):
                break
            if count == _SLOW and not self._pairs.maxlen:
                kept = min(max(_PAIR_ENTRIES // len(point), _FEWEST_PAIRS), _MOST_PAIRS)
                self._pairs = deque(maxlen=kept)
            move = self._move(gradient) if move is None else move
            if np.linalg.norm(move) <= rounding:
                self.length = run.step
                self._pairs.clear()
                break
            value, following = evaluate(point + move)
            slope, later_slope = float(gradient @ move), float(following @ move)
            # A slope that is still downhill proves a decrease that the value may be too coarse for.
            lower = value <= max(recent) + 1e-14 * abs(max(recent)) + 1e-4 * slope
            if not (math.isfinite(value + later_slope) and (lower or later_slope <= 0)):
                move, self.length = move / 4, self.length / 4
                at_edge = at_edge or not math.isfinite(value)
                continue
            self._learn(move, following - gradient)
            point, gradient, move = point + move, following, None
            recent.append(value)
        blocked = at_edge and np.linalg.norm(point - first) <= _STILL * np.linalg.norm(point)
        self._blocked = self._blocked + 1 if blocked else 0
        run.stuck = self._blocked >= _MOST_BLOCKED
        for at, array in zip(self.iterated, split_like(point, self.shapes), strict=True):
            run.parts[at][...] = array

    def _carried(self, start: Parts, centre: np.ndarray) -> Parts:
        """The start, moved with the centre in the directions that leave a sum of parts alone.

        A term of the sum is flat there, so gradient steps would be slowest where none is needed.
        """
        if len(start) == 1 or self.run.problem.shape is None:
            return start
        earlier, self._centre = joined(start) if self._centre is None else self._centre, centre
        change = (centre - earlier).reshape(len(start), *start[0].shape)
        return list(start + change - change.mean(axis=0))

    def _tangent(self, vector: np.ndarray) -> np.ndarray:
        if self.run.problem.constraint is None:
            return vector
        return joined(self.run.problem.tangent(split_like(vector, self.shapes)))

    def _learn(self, move: np.ndarray, change: np.ndarray) -> None:
        bend = float(move @ change)
        self.length = bend / float(change @ change) if bend > 0 else self.run.step
        if bend > 0:
            self._pairs.append((move, change, bend))

    def _follow_step(self) -> None:
        """Correct the pairs for a new outer step, which changes the subproblem by a quadratic."""
        added, self._step = 1 / self.run.step - 1 / self._step, self.run.step
        if added and self._pairs:
            pairs = list(self._pairs)
            self._pairs.clear()
            for move, change, _ in pairs:
                self._learn(move, change + added * self.counts * move)

    def _move(self, gradient: np.ndarray) -> np.ndarray:
        """The two-loop recursion, which without pairs is a gradient step."""
        move, factors = -gradient, []
        for earlier, change, bend in reversed(self._pairs):
            factors.append(earlier @ move / bend)
            move -= factors[-1] * change
        move *= self.length
        for earlier, change, bend in self._pairs:
            move += (factors.pop() - change @ move / bend) * earlier
        # Long steps would magnify the rounding errors that lead off the constraints.
        return self._tangent(move)
