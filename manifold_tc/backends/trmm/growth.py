"""TR-MM under ``minimize(..., grow_rank=True)``."""

from __future__ import annotations

from collections.abc import Sequence

from ...solvers.lanczos import LowSpectrum
from ...solvers.semidefinite import at_ranks, gradient_spectrum
from .problem import TRMMProblem
from .state import Factors


@at_ranks.register
def _at_ranks(problem: TRMMProblem, ranks: Sequence[int]) -> TRMMProblem:
    resized = problem.varied(ranks)
    resized.guess = problem.guess
    return resized if problem.centred is None else resized.with_offsets(problem.centred[1])


@gradient_spectrum.register
def _spectrum(
    problem: TRMMProblem, point: Factors, part: int, level: float, accuracy: float
) -> LowSpectrum:
    """``G_k = −(μ_k/2) Z_k Z_kᵀ``, with no inner solve."""
    count = max(1, point[part].shape[1] // 4)
    squares, vectors = problem.modes[part].top_eigenpairs(problem.dual(point), count)
    values = -0.5 * problem.mus[part] * squares
    return LowSpectrum(values, vectors, values[0])
