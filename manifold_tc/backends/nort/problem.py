"""Nonconvex penalties on the singular values of several unfoldings at once."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ...data.observations import Observations
from ...problems.base import Problem
from ...tensors.convert import Model, as_factored
from ...tensors.factored import DenseTensor, FactoredTensor
from ...tensors.unfoldings import UnfoldingSum
from ...terms.data import DataTerm
from ...terms.graphs import laplacian_norm_bound
from ...terms.losses import Loss
from ...terms.penalties import Penalty
from .bounds import affordable_rank, loss_curvature
from .folded import (
    Folded,
    Point,
    as_parts,
    as_tensor,
    fibre_count,
    merged,
    singular_values,
    squared_distance,
)
from .start import best_constant
from .structured import SparsePlusLowRank, observed_values

# `step` takes exact SVDs of a tensor this small, and else lets each rank grow by so many.
_SMALL, _GROWTH = 100_000, 4


class NortProblem(Problem[Point, SparsePlusLowRank]):
    """``Σ_Ω loss(W, y) + Σ_k λ_k Σ_i κ(σ_i(W_k)) + Σ_k tr(W_kᵀ L_k W_k)``.

    A point holds one low-rank estimate ``Y_k`` for each penalised mode, and stands for their
    average ``W``, weighted by the `shares` ``λ_k / Σλ``. The Laplacians include their weights.
    """

    shape: tuple[int, ...]
    default_solver, uses_kernels = "proximal_average", True

    def __init__(
        self,
        obs: Observations,
        loss: Loss,
        penalty: Penalty,
        regs: Mapping[int, float],
        laplacians: Mapping[int, sparse.csr_array],
        max_rank: int | None = None,
        momentum: bool = True,
    ) -> None:
        #: Whether its own solver extrapolates.
        self.momentum = momentum
        self.obs, self.shape, self.laplacians = obs, obs.shape, laplacians
        self.data = DataTerm.sampled(obs, loss)
        self.reg = sum(regs.values())
        self.modes = tuple(mode for mode, reg in regs.items() if reg or not self.reg)
        self.shares = tuple(
            regs[mode] / self.reg if self.reg else 1 / len(regs) for mode in self.modes
        )
        self.max_rank = min(affordable_rank(self.shape, self.modes), max_rank or 2**62)
        self.graph_curvature = 2 * sum(map(laplacian_norm_bound, laplacians.values()))
        #: τ, the inverse of the step length.
        self.curvature = loss_curvature(obs, loss) + self.graph_curvature
        self.penalty = penalty.resolved(self.reg / self.curvature)

    def initial_point(self, seed: int = 0) -> Point:
        """The constant tensor that fits best."""
        level = best_constant(self.data)
        return tuple(Folded.constant(self.shape, mode, level) for mode in self.modes)

    def point_from(self, tensor: Model) -> Point:
        model = as_factored(tensor, self.shape)
        if isinstance(model, UnfoldingSum):
            own = {part.mode: part for part in merged([p for p in as_parts(model) if p.rank])}
            if set(own) <= set(self.modes) and all(p.rank <= self.max_rank for p in own.values()):
                return tuple(
                    own[mode].scaled(1 / share) if mode in own else self._zero(mode)
                    for mode, share in zip(self.modes, self.shares, strict=True)
                )
        return self.point_near(model)

    def point_near(self, tensor: FactoredTensor, seed: int = 0) -> Point:
        """Truncated SVDs of any model's unfoldings."""
        parts, rng = as_parts(tensor), np.random.default_rng(seed)
        model, point = self._low_rank(parts), []
        for mode in self.modes:
            width = min(tensor._start_rank(mode), self.max_rank, self.side(mode))
            vectors, sigma = model.leading(self._zero(mode), width, 3, rng)
            point.append(replace(vectors, left=vectors.left * sigma))
        return tuple(point)

    def checked_point(self, point: object) -> Point:
        parts = tuple(point) if isinstance(point, tuple | list) else ()
        found = [(part.shape, part.mode) for part in parts if isinstance(part, Folded)]
        if found != [(self.shape, mode) for mode in self.modes]:
            raise ValueError(f"A point holds an SVD for each of the modes {self.modes}.")
        return parts

    def cost(self, point: Point) -> float:
        """The objective at the average, whose singular values come from the factors alone."""
        misfit = self.data.cost(self.measure(point))
        return misfit + self._penalty_at(point) + self.graph_cost(point)

    def _penalty_at(self, point: Point) -> float:
        parts = [part.trimmed() for part in self.parts(point)]
        return self.reg * sum(
            share * float(np.sum(self.penalty.value(singular_values(parts, mode))))
            for mode, share in zip(self.modes, self.shares, strict=True)
        )

    def smooth_cost(self, point: Point) -> float:
        """The loss and the graph terms."""
        return self.data.cost(self.measure(point)) + self.graph_cost(point)

    def smooth_cost_along(self, point: Point, direction: SparsePlusLowRank, size: float) -> float:
        moved = self._low_rank(self.parts(point)) + size * self._for_graphs(direction)
        return self.data.cost(moved.measured()) + self._roughness(moved.parts)

    def inner(self, point: Point, first: SparsePlusLowRank, second: SparsePlusLowRank) -> float:
        return first.inner(second)

    def hessian(self, point: Point, direction: SparsePlusLowRank) -> SparsePlusLowRank:
        values = self.data.curvature(self.measure(point)) * direction.measured()
        parts = self._for_graphs(direction).parts if self.laplacians else []
        return SparsePlusLowRank(self.obs, values, self.with_graphs(parts, 0.0, 2.0))

    def random_direction(self, point: Point, rng: np.random.Generator) -> SparsePlusLowRank:
        sides = ([rng.standard_normal((len(a), 2)) for a in (p.left, p.right)] for p in point)
        pairs = zip(self.modes, sides, strict=True)
        return self._low_rank([Folded(self.shape, mode, *pair) for mode, pair in pairs])

    def step(self, point: Point, direction: SparsePlusLowRank, size: float) -> Point:
        """The prox of `size` times the penalty at ``W + size · direction``.

        For several modes it has no closed form. This is the first of three that lowers the
        prox's objective: the proximal average, the modes' proxes in turn, and the point itself.
        """
        here, rng = self._low_rank(self.parts(point)), np.random.default_rng(0)
        target, before = here + size * direction, self._penalty_at(point)

        def prox(tensor: SparsePlusLowRank, start: Folded, weight: float) -> Folded:
            width = self.side(start.mode)
            if math.prod(self.shape) > _SMALL:
                width = min(width, start.rank + _GROWTH)
            vectors, sigma = tensor.leading(start, min(width, self.max_rank), 4, rng)
            return replace(vectors, left=vectors.left * self.penalty.prox(sigma, weight))

        def is_better(other: Point) -> bool:
            change = self._low_rank(self.parts(other)) - here
            gain = before - self._penalty_at(other) + direction.inner(change)
            return size * gain > 0.5 * change.inner(change)

        averaged = tuple(prox(target, part, size * self.reg) for part in point)
        if len(point) == 1 or is_better(averaged):
            return averaged
        for part, share in zip(point, self.shares, strict=True):
            target = self._low_rank([prox(target, part, size * self.reg * share)])
        in_turn = tuple(prox(target, part, 0.0) for part in point)
        return in_turn if is_better(in_turn) else point

    def _zero(self, mode: int) -> Folded:
        return Folded.constant(self.shape, mode, 0.0)

    def _low_rank(self, parts: Sequence[Folded]) -> SparsePlusLowRank:
        return SparsePlusLowRank(self.obs, np.zeros(len(self.obs)), parts)

    def _for_graphs(self, direction: SparsePlusLowRank) -> SparsePlusLowRank:
        """A graph spreads a sparse part beyond the entries, so under one it is written out."""
        if not (self.laplacians and direction.values.any()):
            return direction
        return self._low_rank(as_parts(DenseTensor(direction.to_dense())))

    def gradient(self, point: Point) -> SparsePlusLowRank:
        """The gradient of the loss and the graph terms, with respect to the average."""
        return self.gradient_from(point, self.data.derivative(self.measure(point)))

    def gradient_from(self, point: Point, slopes: np.ndarray) -> SparsePlusLowRank:
        """The same, given the loss's derivatives."""
        parts = self.with_graphs(self.parts(point), 0.0, 2.0) if self.laplacians else []
        return SparsePlusLowRank(self.obs, slopes, parts)

    def tensor(self, point: Point) -> UnfoldingSum:
        return as_tensor(self.parts(point))

    def parts(self, point: Point, factor: float = 1.0) -> list[Folded]:
        """The terms whose sum is `factor` times the average."""
        return [part.scaled(factor * share) for part, share in zip(point, self.shares, strict=True)]

    def measure(self, point: Point) -> np.ndarray:
        """The average at the observed entries."""
        return observed_values(self.obs, self.parts(point))

    def side(self, mode: int) -> int:
        """The largest rank that an unfolding can have."""
        return min(self.shape[mode], fibre_count(self.shape, mode))

    def disagreement(self, point: Point) -> float:
        """``Σ_k share_k ‖Y_k − W‖²``."""
        pairs = itertools.combinations(zip(point, self.shares, strict=True), 2)
        return sum(a * b * squared_distance(one, [other], 9) for (one, a), (other, b) in pairs)

    def graph_cost(self, point: Point) -> float:
        return self._roughness(self.parts(point))

    def _roughness(self, parts: Sequence[Folded]) -> float:
        if not self.laplacians:
            return 0.0
        return sum(one.inner(other) for other in self.with_graphs(parts, 0.0, 1.0) for one in parts)

    def with_graphs(self, parts: Sequence[Folded], own: float, graph: float) -> list[Folded]:
        """``own · W + graph · Σ_k W ×_k L_k`` for the sum ``W`` of `parts`, still as parts."""
        result = []
        for part in parts:
            left, right = own * part.left, None
            for mode, laplacian in self.laplacians.items():
                moved = part.transformed(graph * laplacian, mode)
                if mode == part.mode:
                    left = left + moved.left
                else:
                    right = moved.right if right is None else right + moved.right
            if part.mode in self.laplacians or right is None:
                result.append(replace(part, left=left))
            elif own:
                right += own * part.right
            if right is not None:
                result.append(replace(part, right=right))
        return result

    def steepness(self, gradient: SparsePlusLowRank, seed: int, passes: int = 5) -> float:
        """About the largest singular value of any penalised unfolding of a gradient.

        A component enters the iterate once the threshold on ``τ σ`` falls below this.
        """
        rng = np.random.default_rng(seed)
        starts = map(self._zero, self.modes)
        return max(
            float(gradient.leading(start, min(4, self.side(start.mode)), passes, rng)[1][0])
            for start in starts
        )
