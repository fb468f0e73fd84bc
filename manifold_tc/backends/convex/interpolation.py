"""A shortcut for exact completion: from almost low rank to exactly low rank.

Splitting methods match the data or have low rank, and do both only in the limit. They find the rank
long before that, and a few projected gradient steps at that rank then do the rest. The result is
only a feasible candidate: it must lower the objective, and the gap judges it like any other.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ...solvers.driver import Step, Steps
from ...solvers.splitting import Splitting
from ...solvers.status import Status
from ...tensors.spectra import hosvd, mode_ranks
from ...terms.data import DataTerm
from .problem import RANK_SHARE, TraceNormProblem

_MATCH = 1e-12
_LOW_LEVEL, _RELAXATION = 0.01, 1.9
#: Iterations at which the copies' ranks are tried. They thin out, so failures cost little.
_ATTEMPTS = (5, 10, 20, 40, 80, 160)


def with_interpolation(
    problem: TraceNormProblem, run: Splitting, steps: Steps, tol: float
) -> Steps:
    """The steps of a run at ``reg=0``, improved by a tensor of exactly low rank if there is one."""
    ranks_known = len(run.parts) == 1 and len(run.copies) == len(problem.shape)
    found = None
    for iteration, step in enumerate(steps):
        exact = None
        if step.error <= tol and found != run.cost:
            dense = np.sum(run.best, axis=0)
            share = min(max(10 * step.error, 1e-9), RANK_SHARE)
            exact = low_rank_interpolant(problem.data, dense, mode_ranks(dense, share))
        elif ranks_known and iteration in _ATTEMPTS and found is None:
            ranks = [len(copy.thresholder.values) for copy in run.copies]
            exact = low_rank_interpolant(problem.data, run.parts[0], ranks)
        if exact is not None:
            lead = problem.leading_part(run.best)
            alone = [exact * (at == lead) for at in range(len(run.best))]
            run.offer(alone, found := problem.objective(alone))
        yield run.report()
        if exact is not None and ranks_known and found == run.cost:
            yield from _certify(problem, run)
    return Status.STALLED


def _certify(problem: TraceNormProblem, run: Splitting) -> Iterator[Step]:
    """Seek the multipliers that prove the best point optimal, for as long as the gap keeps falling.

    With the point held still, they lie where two convex sets meet: their sum vanishes off Ω, and
    each is a subgradient of its norm. Thresholding at a low level projects onto the second.
    """
    run.parts[0][...] = point = run.best[0]
    weight = sum(copy.norm.weight for copy in run.copies)
    run.rescale(_LOW_LEVEL)
    before = math.inf
    while True:
        for sweep in range(1, 6):
            stray = np.zeros(problem.shape)
            for copy in run.copies:
                stray += copy.rest_parts[0]
            stray.put(problem.sampling.flat, 0.0)
            for copy in run.copies:
                copy.rest_parts[0] += point - (_RELAXATION * copy.norm.weight / weight) * stray
                copy.threshold(run.step, 0.0)
            if sweep == 5:
                bound = problem.lower_bound(run.parts, run.copies, run.step)
                run.lower = max(run.lower, bound)
            yield run.report()
        if run.stalled or not run.gap < 0.6 * before:
            break
        before = run.gap
    run.rescale(1 / _LOW_LEVEL)


def low_rank_interpolant(
    data: DataTerm, dense: np.ndarray, ranks: Sequence[int]
) -> np.ndarray | None:
    """A tensor near `dense` with these ranks that matches the data, or None once progress slows."""
    freedom = math.prod(ranks) + sum(r * (n - r) for r, n in zip(ranks, dense.shape, strict=True))
    if min(ranks) == 0 or not freedom < len(data.targets) < dense.size:
        return None
    sampling, size = data.measurement, np.linalg.norm(data.targets)
    errors: list[float] = []
    point = hosvd(dense, ranks).to_dense()
    length = 1.0
    while len(errors) < 7 or min(errors[-5:]) < 0.5 * min(errors[:-5]):
        residual = data.targets - sampling.measure(point)
        errors.append(float(np.linalg.norm(residual) / size))
        if errors[-1] <= _MATCH:
            return point
        following = hosvd(point + sampling.adjoint(length * residual), ranks).to_dense()
        point -= following
        seen = float(np.linalg.norm(sampling.measure(point)))
        if seen == 0:
            break
        # Barzilai and Borwein's step.
        length, point = (float(np.linalg.norm(point)) / seen) ** 2, following
    return None
