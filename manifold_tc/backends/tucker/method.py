"""The ``"tucker"`` method."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...data.entries import Entries, moments
from ...manifolds.cores import checked_rank
from ...manifolds.tucker import FixedRankTucker
from ...methods.base import Fit, Method
from ...methods.options import check_choice, check_count, check_dtype, check_ranks, check_reg
from ...solvers.conjugate_gradients import conjugate_gradients
from ...solvers.driver import Control, Steps, drive
from ...solvers.trust_regions import trust_regions
from ...terms.losses import Loss, as_loss
from .problem import TuckerProblem
from .ranks import Point, padded, trimmed
from .start import next_stage

_TOLERANCE = 1e-10
# A rough fit ends once its next step is this share of its residual.
_ROUGH_TOLERANCE = 0.02
# A stage ends once its next step is this share: the rest of the residual needs a higher rank.
_STAGE_TOLERANCE = 0.3
_STAGE_ITERATIONS = 15
# Gauss–Newton serves while the next step is above this share of the residual.
_NEAR = 0.1


@dataclass(frozen=True)
class Tucker(Method[Entries]):
    """Completion on the manifold of tensors of fixed multilinear rank.

    Minimises ``Σ_Ω weight · loss(W, y) + (reg/2)‖W‖²``, where ``‖W‖`` is the Frobenius norm of
    the whole tensor. It starts from the leading subspaces of the observed entries, and takes in
    weak components after the strong ones.

    Parameters
    ----------
    rank : int or tuple of int, optional
        The multilinear rank. Left out, it is grown and trimmed against held-out entries.
    reg : float, optional
        The weight of the norm. It shrinks the model by about ``reg / (reg + p)``, where ``p`` is
        the observed fraction. Left out, it is chosen on held-out entries, and may be 0.
    loss : str or Loss
    optimizer : {"trust_regions", "conjugate_gradients"}
    hessian : {"auto", "exact", "gauss_newton"}
        The model of the trust regions. ``"auto"`` is Gauss–Newton far from a solution, and
        exact near one.
    dtype : {"float64", "float32"}
        The precision of Hessian products. Sums, costs and gradients are always double.
    folds : int
        Above 1, options are chosen by cross-validation and not on one split.

    Examples
    --------
    >>> import manifold_tc as mtc
    >>> rng = np.random.default_rng(0)
    >>> factors = [rng.normal(size=(n, r)) for n, r in [(15, 2), (12, 3), (10, 2)]]
    >>> truth = mtc.TuckerTensor(rng.normal(size=(2, 3, 2)), factors).to_dense()
    >>> fit = mtc.complete(np.where(rng.random(truth.shape) < 0.5, truth, np.nan), "tucker")
    >>> fit.rank, bool(np.allclose(fit.fill(), truth))
    ((2, 3, 2), True)
    """

    rank: int | tuple[int, ...] | None = None
    reg: float | None = None
    loss: str | Loss = "squared"
    optimizer: str = "trust_regions"
    hessian: str = "auto"
    dtype: str = "float64"
    folds: int = 1

    name = "tucker"
    distributes = True

    def __post_init__(self) -> None:
        as_loss(self.loss)
        check_choice(self.optimizer, ("trust_regions", "conjugate_gradients"), "optimizer")
        check_choice(self.hessian, ("auto", "exact", "gauss_newton"), "hessian")
        self.store_options(
            rank=check_ranks(self.rank),
            reg=check_reg(self.reg),
            dtype=check_dtype(self.dtype),
            folds=check_count(self.folds, "folds") or 1,
        )

    def for_data(self, obs: Entries) -> Tucker:
        super().for_data(obs)
        return (
            self
            if self.rank is None
            else self.with_options(rank=checked_rank(obs.shape, self.rank))
        )

    def parameter_count(self, shape: tuple[int, ...]) -> int:
        assert self.rank is not None
        return FixedRankTucker(shape, self.rank).dim

    def build_problem(self, obs: Entries) -> TuckerProblem:
        assert self.rank is not None and self.reg is not None
        rank = checked_rank(obs.shape, self.rank)
        return TuckerProblem(obs, rank, self.reg, self.loss_function, self.dtype)

    def solve(self, obs: Entries, control: Control, start: Fit | None) -> Fit:
        problem = self.build_problem(obs)
        rank = problem.manifold.rank
        usable = start is not None and _same_link(start.method.loss_function, self.loss_function)
        point = trimmed(obs, start.tensor, rank) if start and usable else None
        limit = 30 if control.rough else 100
        solution = drive(
            problem,
            self._stages(problem, point, control),
            control,
            tol=_ROUGH_TOLERANCE if control.rough else _TOLERANCE,
            max_iterations=limit if self.optimizer == "trust_regions" else 5 * limit,
        )
        tensor = problem.tensor(padded(solution.point, rank, control.seed))
        return Fit(
            self.with_options(rank=rank), tensor, solution.cost, solution.status, solution.history
        )

    def _stages(self, problem: TuckerProblem, point: Point | None, control: Control) -> Steps:
        """Steps at rising ranks up to the problem's. Every one of them is an iteration."""
        obs, rank, first = problem.obs, problem.manifold.rank, True
        while True:
            if point is None or point[0].shape != rank:
                point = next_stage(obs, point, rank, problem.reg, problem.loss, control.seed)
            last = point[0].shape == rank
            stage = problem if last else self.with_options(rank=point[0].shape).build_problem(obs)
            steps = self._steps(stage, point, control, last)
            if last:
                start = next(steps)
                if first:
                    yield start if control.rough else replace(start, error=math.inf)
                # A stage's start is no iteration, but it must be reported if it is also the end.
                try:
                    yield next(steps)
                except StopIteration as finished:
                    if not first:
                        yield start
                    return finished.value
                return (yield from steps)
            for count, step in enumerate(steps):
                point = step.point
                length, residual, _ = stage.norms(point)
                if count or first:
                    # Short of the full rank, a fit has converged only if nothing is left over.
                    yield replace(step, error=_error(stage, point, control, residual))
                if count >= _STAGE_ITERATIONS or (count and length <= _STAGE_TOLERANCE * residual):
                    break
            first = False

    def _steps(self, problem: TuckerProblem, point: Point, control: Control, last: bool) -> Steps:
        def error(point: Point, _: float) -> float:
            return _error(problem, point, control, problem.norms(point)[0])

        def hessian(point: Point, tangent: Point) -> Any:
            length, residual, _ = problem.norms(point)
            near = last and length < _NEAR * residual
            exact = self.hessian == "exact" or (self.hessian == "auto" and near)
            return (problem.riemannian_hessian if exact else problem.gauss_newton)(point, tangent)

        def step_size(point: Point, direction: Point) -> float:
            inner = problem.manifold.inner_product
            curvature = inner(point, direction, problem.gauss_newton(point, direction))
            slope = inner(point, direction, problem.riemannian_gradient(point))
            return -slope / curvature if curvature > 0 else 1.0

        if self.optimizer == "conjugate_gradients":
            return conjugate_gradients(problem, point, error=error, step_size=step_size)
        return trust_regions(
            problem,
            point,
            hessian=hessian,
            error=error,
            max_inner=50 if last and not control.rough else 20,
            deadline=control.deadline,
        )


def _error(problem: TuckerProblem, point: Point, control: Control, length: float) -> float:
    """`length` as a share of the model, or in a rough fit as a share of the residual."""
    _, residual, size = problem.norms(point)
    summary = moments(problem.obs)
    if summary.deviation > 0:
        size *= max(summary.deviation / summary.rms, 1e-3)  # an offset is not signal
    if control.rough:
        size = residual + size * _TOLERANCE / _ROUGH_TOLERANCE
    return length / (size or residual) if length else 0.0


def _same_link(first: Loss, second: Loss) -> bool:
    probe = np.array([0.5])
    return bool(first.mean(probe) == second.mean(probe))
