"""The inexact Douglas–Rachford method, for a smooth term plus spectral penalties.

After Signoretto, Tran Dinh, De Lathauwer and Suykens, *Learning with tensors: a framework based on
convex optimization and spectral regularization*. With step ``τ``, an iteration is

    y ≈ argmin fit(y) + ‖y − w‖² / 2τ   among points whose copies agree
    r = the penalties' prox at 2y − w,      w += relaxation · (r − y)

The errors allowed in the first line are summable, which keeps convergence.
"""

from __future__ import annotations

import itertools
import math
from collections import deque

import numpy as np

from ..problems.split import Parts
from .driver import Steps
from .splitting import RELAXATION, Splitting
from .status import Status

#: The error of iteration k is below the first one's scale over k to this power.
_DECAY = 1.1
_INNER_ITERATIONS = 200


def douglas_rachford(run: Splitting) -> Steps:
    """Iterate on any `SplitProblem`."""
    yield run.report()
    problem, inner = run.problem, _InexactProx(run)
    for iteration in itertools.count(1):
        # Each `rest` holds y − w, so the mean of a part's w needs no array of its own.
        before = [run.parts[at].copy() for at in problem.iterated]
        for copy in run.copies:
            for at, view in copy.rest_parts.items():
                np.multiply(view, 1 / run.counts[at], out=copy.low_parts[at])
                view -= run.parts[at]
        for copy in run.copies:
            for at, view in copy.low_parts.items():
                run.parts[at] -= view
        problem.fit_prox(run.parts, [run.step / count for count in run.counts])
        inner.solve(before, iteration)
        for copy in run.copies:
            for at, view in copy.rest_parts.items():
                view += run.parts[at]
                view += run.parts[at]
        run.threshold()
        run.review(iteration)
        yield run.report()
        if run.stalled:
            break
        run.disagreement()
        inner.note_disagreement()
        for copy in run.copies:
            copy.low *= RELAXATION - 1
            copy.rest -= copy.low
    return Status.STALLED


class _InexactProx:
    """The data term's prox in the parts that have no closed one, by gradient steps.

    Step lengths follow Barzilai and Borwein, with backtracking, so no Lipschitz constant is
    needed. The subproblem is strongly convex, so its gradient bounds the distance to its solution.
    """

    def __init__(self, run: Splitting) -> None:
        self.run, self.iterated = run, run.problem.iterated
        sizes = [run.parts[at].size for at in self.iterated]
        self.cuts = np.cumsum(sizes)[:-1]
        self.counts = np.repeat([float(run.counts[at]) for at in self.iterated], sizes)
        self.length = run.step
        self.scale, self.wanted = 0.0, math.inf

    def note_disagreement(self) -> None:
        """Ask for an error well below the outer one, so that it never sets the pace."""
        views = (copy.low_parts.get(at, 0.0) for copy in self.run.copies for at in self.iterated)
        self.wanted = 0.2 * math.hypot(*(np.linalg.norm(view) for view in views))

    def solve(self, start: Parts, iteration: int) -> None:
        """Replace the iterated parts by their prox, searching from `start`."""
        if not self.iterated:
            return
        run = self.run
        centre, point = _join([run.parts[at] for at in self.iterated]), _join(start)

        def evaluate(vector: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradients = run.problem.smooth(self._split(vector))
            pull = self.counts * (vector - centre) / run.step
            return value + 0.5 * float(pull @ (vector - centre)), _join(gradients) + pull

        value, gradient = evaluate(point)
        first_error = run.step * float(np.linalg.norm(gradient))
        self.scale = self.scale or first_error
        allowed = min(self.scale / iteration**_DECAY, 0.1 * first_error)
        allowed = max(min(allowed, self.wanted), 1e-14 * float(np.linalg.norm(point)))
        recent = deque([value], maxlen=10)
        for _ in range(_INNER_ITERATIONS):
            square = float(gradient @ gradient)
            if run.step * math.sqrt(square) <= allowed:
                break
            trial = point - self.length * gradient
            value, following = evaluate(trial)
            if value > max(recent) * (1 + 1e-14) - 1e-4 * self.length * square:
                self.length /= 4
                continue
            change = following - gradient
            bend = -self.length * float(gradient @ change)
            self.length = bend / float(change @ change) if bend > 0 else run.step
            point, gradient = trial, following
            recent.append(value)
        for at, array in zip(self.iterated, self._split(point), strict=True):
            run.parts[at][...] = array

    def _split(self, vector: np.ndarray) -> Parts:
        pieces = zip(np.split(vector, self.cuts), self.iterated, strict=True)
        return [piece.reshape(self.run.parts[at].shape) for piece, at in pieces]


def _join(arrays: Parts) -> np.ndarray:
    return np.concatenate([array.ravel() for array in arrays])
