"""A shortcut for exact completion (``reg=0``): from almost low rank to exactly low rank.

Splitting methods match the data or have low rank, and do both only in the limit. They find the rank
long before that, and a few projected gradient steps at that rank then give an *interpolant*: a
tensor of that rank which has the values ``y`` at the observed entries Ω. It is only a feasible
candidate. It must lower the objective, and the duality gap judges it like any other point.

A run keeps a *copy* of the tensor for each nuclear norm. Thresholding splits the copy into a
low-rank matrix and its `rest`, which is the step times that norm's multiplier.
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

#: Iterations at which the copies' ranks are tried. They thin out, so failures cost little.
_ATTEMPTS = (5, 10, 20, 40, 80, 160)
#: At the end of a run, a singular value counts if its share of the largest is this many times the
#: gap, and at least the share below.
_ABOVE_GAP = 10
_LEAST_SHARE = 1e-9

#: The relative error on Ω at which a tensor matches the data.
_MATCH = 1e-12
#: An interpolant is given up when this many steps fail to halve the error, after the least number.
_STEPS_TO_HALVE = 5
_LEAST_STEPS = 7

#: The threshold while the multipliers are sought, as a share of the run's own.
_LOW_LEVEL = 0.01
#: Over-relaxation of the alternating projections, which converge for any value below 2.
_RELAXATION = 1.9
#: The projections go on while this many sweeps leave less than this share of the gap.
_SWEEPS = 5
_GAP_LEFT = 0.6


def with_interpolation(
    problem: TraceNormProblem, run: Splitting, steps: Steps, tol: float
) -> Steps:
    """Yield the `steps` of `run`, improved by an interpolant if there is one.

    One is sought when the gap reaches `tol`, and early on if the copies give every mode's rank.
    """
    ranks_known = len(run.parts) == 1 and len(run.copies) == len(problem.shape)
    interpolant_cost = None  # of the latest one. It equals `run.cost` while that is the best point.
    for iteration, step in enumerate(steps):
        interpolant = None
        if step.error <= tol and interpolant_cost != run.cost:
            dense = np.sum(run.best, axis=0)
            share = min(max(_ABOVE_GAP * step.error, _LEAST_SHARE), RANK_SHARE)
            interpolant = low_rank_interpolant(problem.data, dense, mode_ranks(dense, share))
        elif ranks_known and iteration in _ATTEMPTS and interpolant_cost is None:
            ranks = [len(copy.thresholder.values) for copy in run.copies]
            interpolant = low_rank_interpolant(problem.data, run.parts[0], ranks)
        if interpolant is not None:
            parts = [np.zeros_like(interpolant) for _ in run.best]
            parts[problem.leading_part(run.best)] += interpolant
            interpolant_cost = problem.objective(parts)
            run.offer(parts, interpolant_cost)
        yield run.report()
        if interpolant is not None and ranks_known and interpolant_cost == run.cost:
            yield from _certify(problem, run)
    return Status.STALLED


def _certify(problem: TraceNormProblem, run: Splitting) -> Iterator[Step]:
    """Seek the multipliers that prove the best point optimal, for as long as the gap keeps falling.

    With the point held still, they lie where two convex sets meet: their sum vanishes off Ω, and
    each is a subgradient of its norm. Alternating projections look for them there.
    """
    point = run.best[0]
    run.parts[0][...] = point
    run.rescale(_LOW_LEVEL)
    gap_before = math.inf
    while True:
        for sweep in range(1, _SWEEPS + 1):
            _project_multipliers(problem, run, point)
            if sweep == _SWEEPS:
                bound = problem.lower_bound(run.parts, run.copies, run.step)
                run.lower = max(run.lower, bound)
            yield run.report()
        if run.stalled or not run.gap < _GAP_LEFT * gap_before:
            break
        gap_before = run.gap
    run.rescale(1 / _LOW_LEVEL)


def _project_multipliers(problem: TraceNormProblem, run: Splitting, point: np.ndarray) -> None:
    """Remove the multipliers' sum off Ω, and then make each a subgradient of its norm at `point`.

    Thresholding `point` plus a multiplier at a low level does the second.
    """
    total_weight = sum(copy.norm.weight for copy in run.copies)
    excess = np.zeros(problem.shape)
    for copy in run.copies:
        excess += copy.rest_parts[0]
    excess.put(problem.sampling.flat, 0.0)
    for copy in run.copies:
        share = _RELAXATION * copy.norm.weight / total_weight
        copy.rest_parts[0] += point - share * excess
        copy.threshold(run.step, 0.0)


def low_rank_interpolant(
    data: DataTerm, dense: np.ndarray, ranks: Sequence[int]
) -> np.ndarray | None:
    """Return a tensor near `dense` that has these multilinear `ranks` and matches the data.

    Each step moves against the gradient of the squared error, and truncates by a higher-order SVD.
    The result is None if the data are too few to determine such a tensor, or if progress slows.
    """
    pairs = zip(ranks, dense.shape, strict=True)
    degrees_of_freedom = math.prod(ranks) + sum(rank * (size - rank) for rank, size in pairs)
    if min(ranks) == 0 or not degrees_of_freedom < len(data.targets) < dense.size:
        return None
    sampling = data.measurement
    data_norm = np.linalg.norm(data.targets)
    errors: list[float] = []
    point = hosvd(dense, ranks).to_dense()
    length = 1.0
    while _still_falling(errors):
        residual = data.targets - sampling.measure(point)
        errors.append(float(np.linalg.norm(residual) / data_norm))
        if errors[-1] <= _MATCH:
            return point
        following = hosvd(point + sampling.adjoint(length * residual), ranks).to_dense()
        change = np.subtract(point, following, out=point)
        observed_change = float(np.linalg.norm(sampling.measure(change)))
        if observed_change == 0:
            break
        length = (float(np.linalg.norm(change)) / observed_change) ** 2  # Barzilai and Borwein's
        point = following
    return None


def _still_falling(errors: Sequence[float]) -> bool:
    """Tell whether the latest steps have halved the error, or it is too early to say."""
    if len(errors) < _LEAST_STEPS:
        return True
    return min(errors[-_STEPS_TO_HALVE:]) < 0.5 * min(errors[:-_STEPS_TO_HALVE])
