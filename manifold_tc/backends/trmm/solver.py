"""TR-MM: trust regions on the spectrahedra, guided by the duality certificate."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...solvers.driver import Steps
from ...solvers.status import Status
from ...solvers.trust_regions import trust_regions
from .problem import TRMMProblem

# A column whose share of the trace is below this has collapsed.
_COLLAPSED = 1e-5


def descent_columns(
    problem: TRMMProblem, point: Sequence[np.ndarray], mode: int, count: int, margin: float
) -> np.ndarray:
    """Up to `count` top singular vectors of Z that would each lower the cost as a new column.

    Each must account for more than `margin` of the cost in the duality gap.
    """
    squares, vectors = problem.modes[mode].top_eigenpairs(problem.dual(point), count)
    level = -float(np.vdot(point[mode], problem.euclidean_gradient(point)[mode]))
    return vectors[:, problem.mus[mode] * squares - level > 2 * margin * problem.cost(point)]


def live_columns(factor: np.ndarray) -> np.ndarray:
    """`factor` rotated to orthogonal columns, without the collapsed ones."""
    basis, values, _ = np.linalg.svd(factor, full_matrices=False)
    return (basis * values)[:, values**2 > _COLLAPSED * values[0] ** 2]


def extended(factor: np.ndarray, columns: np.ndarray, rank: int, size: float = 0.5) -> np.ndarray:
    """A point of `rank` columns: the leading ones of `factor`, then `columns`, then zeros.

    New columns enter at `size` times the smallest of the old.
    """
    basis, values, _ = np.linalg.svd(factor, full_matrices=False)
    live = live_columns(factor)
    kept = max(live.shape[1], rank - columns.shape[1])
    new = size * np.linalg.norm(live[:, -1]) * columns
    result = np.hstack([(basis * values)[:, :kept], new])[:, :rank]
    return np.pad(result, ((0, 0), (0, rank - result.shape[1]))) / np.linalg.norm(result)


def _revived(problem: TRMMProblem, point: Sequence[np.ndarray], tol: float) -> list | None:
    """A cheaper point whose collapsed columns follow the certificate, if there is one.

    The gradient vanishes along a zero column, so trust regions alone would not wake it.
    """
    columns = []
    for mode, factor in enumerate(point):
        spare = factor.shape[1] - live_columns(factor).shape[1]
        columns.append(
            descent_columns(problem, point, mode, spare, tol) if spare else factor[:, :0]
        )
    for size in (0.5, 0.1, 0.02) if any(new.size for new in columns) else ():
        cost = problem.cost(point)
        candidate = [
            extended(factor, new, factor.shape[1], size) if new.size else factor
            for factor, new in zip(point, columns, strict=True)
        ]
        if problem.cost(candidate) < cost * (1 - tol**2):
            return candidate
    return None


def trmm_steps(problem: TRMMProblem, point: list, tol: float, deadline: float = math.inf) -> Steps:
    """Trust-region steps that start again wherever a collapsed column can be put to use."""
    point, revivals = _revived(problem, point, tol) or point, 0
    while True:
        steps = trust_regions(problem, point, error=problem.error, max_inner=40, deadline=deadline)
        status: Status | None = None
        try:
            while (step := next(steps)).error > tol:
                yield step
        except StopIteration as finished:
            status = finished.value
        revivals += 1
        revived = _revived(problem, step.point, tol) if revivals <= 10 else None
        if revived is None:
            if status is None:
                yield step
            return status
        point = revived
