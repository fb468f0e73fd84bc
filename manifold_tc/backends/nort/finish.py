"""Finishing a NORT fit on the stated objective, where the dense tensor is affordable.

The proximal average minimises a *relaxed* objective, in which each mode has an estimate of its own.
With several modes its limit can lie some per cent above the optimum of the *stated* one,

    Σ_Ω loss(W, y) + Σ_k λ_k Σ_i κ(σ_i(W_k)) + Σ_k tr(W_kᵀ L_k W_k).

Closing that distance takes a multiplier for each mode, which is as large as the dense tensor. So
the stated objective is posed here as a composite problem, and a splitting solver goes on from the
relaxed solution.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from ...problems.composite import CompositeProblem
from ...problems.custom import require_room
from ...problems.structures import OverlappedStructure, Parts
from ...solvers.composite import ALGORITHMS
from ...solvers.driver import Step, Steps
from ...solvers.splitting import Splitting
from ...tensors.dense import unfold
from ...terms.entrywise import L1Distance
from .folded import Folded, Point
from .problem import NortProblem

#: A dense iteration takes some milliseconds up to this many cells, and a finish a few hundred.
_AFFORDABLE_CELLS = 250_000
#: The splitting solvers' residuals bound the objective's error only up to a factor, so they are
#: held to this share of the tolerance.
_RESIDUAL_SHARE = 0.1
#: Under a nonconvex penalty the residuals can take thousands of iterations over the last 0.1% of
#: the cost. So a run also ends on what it has gained in this many, counted from its first gain.
_WINDOW = 25
#: Singular values below this share of the largest are what is left of the solver's error.
_NEGLIGIBLE = 1e-9


def needs_finish(problem: NortProblem) -> bool:
    """Tell whether the relaxed objective differs from the stated one."""
    return len(problem.modes) > 1 and problem.reg > 0


def obstacle(problem: NortProblem) -> str | None:
    """Return why no dense solver can take the problem, or None if one can."""
    loss = problem.data.loss
    if not (loss._is_smooth or loss._is_absolute_error):
        return f"the {loss.name!r} loss has a kink and is not convex"
    if problem.rank_is_limited:
        return "max_rank limits each mode's estimate, and not the tensor"
    return None


def is_affordable(problem: NortProblem) -> bool:
    """Tell whether a finish is cheap enough to run unasked."""
    return math.prod(problem.shape) <= _AFFORDABLE_CELLS


def check_room(problem: NortProblem) -> None:
    """Refuse a finish that was asked for, and would not fit in memory."""
    require_room(problem.shape, 1, len(problem.modes) + 1, 'Use objective="relaxed".')


class _StatedProblem(CompositeProblem):
    """The stated objective of a `NortProblem` on the dense tensor, which starts at `start`."""

    def __init__(self, problem: NortProblem, start: np.ndarray) -> None:
        shares = zip(problem.modes, problem.shares, strict=True)
        levels = {mode: share * problem.reg for mode, share in shares}
        self._by_prox = problem.data.loss._is_absolute_error
        terms = [L1Distance.to_entries(problem.obs)] if self._by_prox else []
        super().__init__(OverlappedStructure(problem.shape, levels, problem.penalty), None, terms)
        self._data = problem.data
        self._cells = np.ravel_multi_index(tuple(problem.obs.indices.T), problem.shape)
        self._laplacians = problem.laplacians
        self._start = start

    def initial_point(self, seed: int = 0) -> np.ndarray:
        return self._start.copy()

    def smooth(self, parts: Parts) -> tuple[float, Parts]:
        """Return the loss, unless it goes by its prox, and the graph terms, with their gradient."""
        (tensor,) = parts
        cost = 0.0
        gradient = np.zeros(tensor.shape)
        if not self._by_prox:
            measured = tensor.ravel()[self._cells]
            cost += self._data.cost(measured)
            gradient.ravel()[self._cells] = self._data.derivative(measured)
        for mode, laplacian in self._laplacians.items():
            slices = np.moveaxis(tensor, mode, 0)
            image = (laplacian @ slices.reshape(len(slices), -1)).reshape(slices.shape)
            cost += float(np.vdot(slices, image))
            gradient += 2 * np.moveaxis(image, 0, mode)
        return cost, [gradient]


def _as_estimates(problem: NortProblem, tensor: np.ndarray) -> Point:
    """Return the point whose estimates all equal a dense tensor, each as an SVD in its mode."""
    point = []
    for mode in problem.modes:
        left, sigma, right = np.linalg.svd(unfold(tensor, mode), full_matrices=False)
        rank = max(1, np.count_nonzero(sigma > _NEGLIGIBLE * sigma[0]))
        factors = left[:, :rank] * sigma[:rank], np.ascontiguousarray(right[:rank].T)
        point.append(Folded(problem.shape, mode, *factors))
    return tuple(point)


def finishing_steps(problem: NortProblem, point: Point) -> Steps:
    """Minimise the stated objective from a solution of the relaxed one.

    Parameters
    ----------
    problem : NortProblem
        One that has no `obstacle`.
    point : tuple of Folded
        The estimates to go on from.

    Returns
    -------
    generator of Step
        Each has the cheapest point so far, with its stated cost. The error is the solver's
        residual or, under a nonconvex penalty and if that is less, the cost's recent decrease.
    """
    start = problem.tensor(point).to_dense()
    stated = _StatedProblem(problem, start)
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then shortened
        run = Splitting(stated, [start])
        if stated.convex:
            run.infer_multipliers()
        steps = ALGORITHMS[stated.default_solver](run)
    first = least = run.cost
    recent: deque[float] = deque(maxlen=_WINDOW)
    while True:
        try:
            with np.errstate(all="ignore"):
                step = next(steps)
        except StopIteration as finished:
            return finished.value
        if step.cost < least:
            point, least = _as_estimates(problem, step.point[0]), step.cost
        error = step.error
        if not stated.convex and least < first:
            if len(recent) == _WINDOW:
                error = min(error, (recent[0] - least) / (abs(least) or 1.0))
            recent.append(least)
        yield Step(point, least, min(error / _RESIDUAL_SHARE, 1.0))
