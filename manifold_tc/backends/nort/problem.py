"""Nonconvex penalties on the singular values of several unfoldings at once."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ...data.memory import memory_limit, require_memory
from ...data.observations import Observations
from ...problems.base import Problem
from ...tensors.factored import FactoredTensor
from ...tensors.unfoldings import UnfoldingSum
from ...terms.data import DataTerm
from ...terms.graphs import laplacian_norm_bound
from ...terms.losses import Loss, Poisson, has_link
from ...terms.nonsmooth import NonsmoothLoss, spread
from ...terms.penalties import Penalty
from .folded import Folded, as_parts, as_tensor, fibre_count, singular_values, squared_distance
from .structured import SparsePlusLowRank, observed_values

#: One estimate of the tensor for each penalised mode, held as an SVD along that mode with the
#: singular values in `left`.
Point = tuple[Folded, ...]

# Three iterates are alive at once, and products and graphs need room for as many again.
_COPIES = 6


def affordable_rank(shape: tuple[int, ...], modes: Sequence[int]) -> int:
    """The largest rank whose factors fit in memory. Refuses a shape that allows next to none."""
    fibres = [fibre_count(shape, mode) for mode in modes]
    column = 8.0 * _COPIES * (sum(fibres) + sum(shape[mode] for mode in modes))
    require_memory(
        8 * column,
        f"NORT, whose factors have a row for each of up to {max(fibres):,} fibres,",
        "Use 'cp' or 'tucker', whose memory follows the observed entries, or penalise only the "
        "longest modes with `modes`.",
    )
    return max(int(0.6 * memory_limit() / column), 1)


def loss_curvature(obs: Observations, loss: Loss) -> float:
    """A bound on the weighted loss's curvature or, where there is none, its likely size."""
    values = obs.values
    curvature: Any = loss.lipschitz
    if isinstance(loss, NonsmoothLoss):
        curvature = 1 / spread(values)
    elif isinstance(loss, Poisson):
        curvature = np.maximum(values, values.mean() or 1.0)
    elif curvature is None:
        zeros = np.zeros(len(obs))
        curvature = loss.working_weight(zeros if has_link(loss) else values, values)
    return float(np.max(curvature * (1.0 if obs.weights is None else obs.weights)))


class NortProblem(Problem):
    """``Σ_Ω loss(W, y) + Σ_k λ_k Σ_i κ(σ_i(W_k)) + Σ_k tr(W_kᵀ L_k W_k)``.

    A point holds one low-rank estimate ``Y_k`` for each penalised mode, and stands for their
    average ``W``, weighted by the `shares` ``λ_k / Σλ``. The Laplacians include their weights.
    """

    def __init__(
        self,
        obs: Observations,
        loss: Loss,
        penalty: Penalty,
        regs: Mapping[int, float],
        laplacians: Mapping[int, sparse.csr_array],
        max_rank: int | None = None,
    ) -> None:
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
        level = self._best_constant()
        return tuple(Folded.constant(self.shape, mode, level) for mode in self.modes)

    def point_near(self, tensor: FactoredTensor, seed: int = 0) -> Point:
        """Truncated SVDs of any model's unfoldings."""
        parts, rng = as_parts(tensor), np.random.default_rng(seed)
        model = SparsePlusLowRank(self.obs, np.zeros(len(self.obs)), parts)
        width = min(max(1, sum(part.rank for part in parts)), self.max_rank)
        point = []
        for mode in self.modes:
            start = Folded.constant(self.shape, mode, 0.0)
            vectors, sigma = model.leading(start, min(width, self.side(mode)), 3, rng)
            point.append(replace(vectors, left=vectors.left * sigma))
        return tuple(point)

    def cost(self, point: Point) -> float:
        """The objective at the average, whose singular values come from the factors alone."""
        parts = [part.trimmed() for part in self.parts(point)]
        spectral = sum(
            share * float(np.sum(self.penalty.value(singular_values(parts, mode))))
            for mode, share in zip(self.modes, self.shares, strict=True)
        )
        return self.data.cost(self.measure(point)) + self.reg * spectral + self.graph_cost(point)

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
        if not self.laplacians:
            return 0.0
        parts = self.parts(point)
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
        starts = (Folded.constant(self.shape, mode, 0.0) for mode in self.modes)
        return max(
            float(gradient.leading(start, min(4, self.side(start.mode)), passes, rng)[1][0])
            for start in starts
        )

    def _best_constant(self) -> float:
        from scipy.optimize import brentq

        def slope(level: float) -> float:
            return float(self.data.derivative(np.full(len(values), level)).sum())

        values, loss = self.obs.values, self.data.loss
        if not has_link(loss):
            # The median leaves a robust loss nothing to be misled by, and is near enough.
            return float(np.median(values))
        low, high = -15.0, 30.0
        if slope(low) * slope(high) < 0:
            return float(brentq(slope, low, high, xtol=1e-3))
        return math.copysign(low, -slope(0.0))
