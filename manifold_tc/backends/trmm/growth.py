"""TR-MM under ``minimize(..., grow_rank=True)``.

The general rank growth needs two things of a cost ``f(U Uᵀ)`` on spectrahedra: the same cost at
other ranks, and the lowest eigenpairs of each part's ``G_k = ∇f``, whose eigenvectors are the
columns to add. TR-MM has both without the general way's extra inner solves.
"""

from __future__ import annotations

from collections.abc import Sequence

from ...solvers.lanczos import LowSpectrum
from ...solvers.semidefinite import at_ranks, gradient_spectrum
from .evaluation import Factors
from .problem import TRMMProblem


@at_ranks.register
def _at_ranks(problem: TRMMProblem, ranks: Sequence[int]) -> TRMMProblem:
    """Copy the problem at other ranks. The last inner solution is still a good first guess."""
    resized = problem.varied(ranks)
    resized.guess = problem.guess
    return resized


@gradient_spectrum.register
def _spectrum(
    problem: TRMMProblem, point: Factors, part: int, level: float, accuracy: float
) -> LowSpectrum:
    """The lowest eigenpairs of ``G_k = −(μ_k/2) Z_k Z_kᵀ``, for the unfolded residual ``Z_k``.

    It gives a quarter as many as the part has columns. They are found in full, so `level` and
    `accuracy`, which let the general way stop early, are not needed.
    """
    count = max(1, point[part].shape[1] // 4)
    squares, vectors = problem.modes[part].top_eigenpairs(problem.dual(point), count)
    values = -0.5 * problem.mus[part] * squares
    return LowSpectrum(values, vectors, values[0])
