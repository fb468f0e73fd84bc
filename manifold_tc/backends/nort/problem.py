"""NORT's objective: nonconvex penalties on the singular values of several unfoldings at once.

    Σ_Ω loss(W, y) + Σ_k λ_k Σ_i κ(σ_i(W_k)) + Σ_k tr(W_kᵀ L_k W_k)

``y`` holds the values at the observed entries Ω. ``W_k`` is the unfolding of ``W`` along mode k,
``σ_i`` its singular values, and κ the penalty. ``L_k`` is the Laplacian of a graph on the slices of
mode k, times its weight. The loss and the graph terms are the *smooth* part.

``W`` is never formed. A *point* holds one low-rank *estimate* ``Y_k`` for each penalised mode, and

    W = Σ_k share_k Y_k,      share_k = λ_k / Σλ.

The terms of such a sum are called *parts*. A gradient or direction is a `SparsePlusLowRank`.

Yao, Wang, Han and Kwok, *Low-rank tensor learning with nonconvex overlapped nuclear norm
regularization*.
"""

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

#: `step` takes exact SVDs of a tensor with at most this many cells.
_EXACT_CELLS = 100_000
#: On a larger tensor, `step` lets each rank grow by this much.
_RANK_GROWTH = 4
#: The passes of the power method, in `step` and in `point_near`.
_STEP_PASSES = 4
_START_PASSES = 3
#: The vectors that `steepness` iterates on. The largest converges sooner in a block than alone.
_STEEPNESS_WIDTH = 4
#: The digits of `disagreement`. It is part of a cost by which the solver compares iterates.
_DISAGREEMENT_DIGITS = 9


class NortProblem(Problem[Point, SparsePlusLowRank]):
    """The objective above, on one estimate for each penalised mode.

    Parameters
    ----------
    obs : Observations
    loss : Loss
    penalty : Penalty
        κ. A parameter that was left out is set from the weights.
    regs : mapping of int to float
        ``λ_k``, by mode. A mode of weight 0 gets no estimate, unless all are 0.
    laplacians : mapping of int to sparse array
        ``L_k``, by mode, with the weights included.
    max_rank : int, optional
        A limit on the rank of each estimate. Memory may set a lower one.
    momentum : bool
        Whether the problem's own solver extrapolates.
    objective : {"stated", "relaxed"}, optional
        What that solver ends on, as in `NORT`.

    Attributes
    ----------
    reg : float
        ``Σλ``.
    modes, shares : tuple
        The mode and the share of each estimate.
    curvature : float
        τ, the inverse of the step length: a bound on the smooth part's curvature, if it has one.
    graph_curvature : float
        What the graph terms add to τ.
    """

    shape: tuple[int, ...]
    default_solver = "proximal_average"
    _uses_kernels = True

    def __init__(
        self,
        obs: Observations,
        loss: Loss,
        penalty: Penalty,
        regs: Mapping[int, float],
        laplacians: Mapping[int, sparse.csr_array],
        max_rank: int | None = None,
        momentum: bool = True,
        objective: str | None = None,
    ) -> None:
        self.obs = obs
        self.shape = obs.shape
        self.laplacians = laplacians
        self.momentum = momentum
        self.objective = objective
        self.data = DataTerm.sampled(obs, loss)
        self.reg = sum(regs.values())
        if self.reg:
            self.modes = tuple(mode for mode, reg in regs.items() if reg)
            self.shares = tuple(regs[mode] / self.reg for mode in self.modes)
        else:
            self.modes = tuple(regs)
            self.shares = tuple(1 / len(regs) for _ in regs)
        affordable = affordable_rank(self.shape, self.modes)
        self.max_rank = min(affordable, max_rank or affordable)
        self.rank_is_limited = any(self.max_rank < self.full_rank(mode) for mode in self.modes)
        self.graph_curvature = 2 * sum(map(laplacian_norm_bound, laplacians.values()))
        self.curvature = loss_curvature(obs, loss) + self.graph_curvature
        self.penalty = penalty.resolved(self.reg / self.curvature)

    # Points and tensors

    def initial_point(self, seed: int = 0) -> Point:
        """Return the constant tensor that fits best."""
        level = best_constant(self.data)
        return tuple(Folded.constant(self.shape, mode, level) for mode in self.modes)

    def point_from(self, tensor: Model) -> Point:
        """Return a point whose average is `tensor` if its terms allow that, and else one nearby."""
        model = as_factored(tensor, self.shape)
        if not isinstance(model, UnfoldingSum):
            return self.point_near(model)
        nonzero = [part for part in as_parts(model) if part.rank]
        by_mode = {part.mode: part for part in merged(nonzero)}
        too_large = any(part.rank > self.max_rank for part in by_mode.values())
        if too_large or not set(by_mode) <= set(self.modes):
            return self.point_near(model)
        return tuple(
            by_mode[mode].scaled(1 / share) if mode in by_mode else self._zero(mode)
            for mode, share in zip(self.modes, self.shares, strict=True)
        )

    def point_near(self, tensor: FactoredTensor, seed: int = 0) -> Point:
        """Return the point whose estimates are truncated SVDs of any model's unfoldings."""
        model = self._low_rank(as_parts(tensor))
        rng = np.random.default_rng(seed)
        point = []
        for mode in self.modes:
            width = min(tensor._start_rank(mode), self.max_rank, self.full_rank(mode))
            vectors, sigma = model.leading_svd(self._zero(mode), width, _START_PASSES, rng)
            point.append(replace(vectors, left=vectors.left * sigma))
        return tuple(point)

    def _checked_point(self, point: object) -> Point:
        """Return a user's start as a point, or refuse it."""
        parts = tuple(point) if isinstance(point, tuple | list) else ()
        found = [(part.shape, part.mode) for part in parts if isinstance(part, Folded)]
        if found != [(self.shape, mode) for mode in self.modes]:
            raise ValueError(f"A point holds an SVD for each of the modes {self.modes}.")
        return parts

    def tensor(self, point: Point) -> UnfoldingSum:
        """Return the average ``W``, as a model."""
        return as_tensor(self.parts(point))

    def parts(self, point: Point, factor: float = 1.0) -> list[Folded]:
        """Return the parts whose sum is `factor` times ``W``."""
        return [part.scaled(factor * share) for part, share in zip(point, self.shares, strict=True)]

    def measure(self, point: Point) -> np.ndarray:
        """Return ``W`` at the observed entries."""
        return observed_values(self.obs, self.parts(point))

    def full_rank(self, mode: int) -> int:
        """Return the largest rank that an unfolding can have."""
        return min(self.shape[mode], fibre_count(self.shape, mode))

    def _zero(self, mode: int) -> Folded:
        return Folded.constant(self.shape, mode, 0.0)

    def _low_rank(self, parts: Sequence[Folded]) -> SparsePlusLowRank:
        """Return the sum of `parts` as a direction, whose sparse term is zero."""
        return SparsePlusLowRank(self.obs, np.zeros(len(self.obs)), parts)

    # Costs

    def cost(self, point: Point) -> float:
        """Return the objective at ``W``, whose singular values come from the factors alone."""
        misfit = self.data.cost(self.measure(point))
        return misfit + self._penalty_cost(point) + self.graph_cost(point)

    def smooth_cost(self, point: Point) -> float:
        """Return the loss and the graph terms."""
        return self.data.cost(self.measure(point)) + self.graph_cost(point)

    def _smooth_cost_along(self, point: Point, direction: SparsePlusLowRank, size: float) -> float:
        """Return `smooth_cost` at ``W + size · direction``, with no prox."""
        moved = self._low_rank(self.parts(point)) + size * self._for_graphs(direction)
        return self.data.cost(moved.measured()) + self._graph_cost_of(moved.parts)

    def _penalty_cost(self, point: Point) -> float:
        """Return ``Σ_k λ_k Σ_i κ(σ_i(W_k))``."""
        parts = [part.trimmed() for part in self.parts(point)]
        return self.reg * sum(
            share * float(np.sum(self.penalty.value(singular_values(parts, mode))))
            for mode, share in zip(self.modes, self.shares, strict=True)
        )

    def disagreement(self, point: Point) -> float:
        """Return ``Σ_k share_k ‖Y_k − W‖²``.

        It equals ``Σ_{j<k} share_j share_k ‖Y_j − Y_k‖²``, which takes two estimates at a time.
        """
        pairs = itertools.combinations(zip(point, self.shares, strict=True), 2)
        return sum(
            share * other_share * squared_distance(estimate, [other], _DISAGREEMENT_DIGITS)
            for (estimate, share), (other, other_share) in pairs
        )

    # The graph terms

    def graph_cost(self, point: Point) -> float:
        """Return ``Σ_k tr(W_kᵀ L_k W_k)``."""
        return self._graph_cost_of(self.parts(point))

    def _graph_cost_of(self, parts: Sequence[Folded]) -> float:
        """Return `graph_cost` for the sum ``W`` of any parts, as ``⟨W, Σ_k W ×_k L_k⟩``."""
        if not self.laplacians:
            return 0.0
        images = self.apply_graphs(parts, identity=0.0, graph=1.0)
        return sum(part.inner(image) for image in images for part in parts)

    def _graph_gradient(self, parts: Sequence[Folded]) -> list[Folded]:
        """Return the gradient of the graph terms at the sum of `parts`, as parts."""
        if not self.laplacians:
            return []
        return self.apply_graphs(parts, identity=0.0, graph=2.0)

    def apply_graphs(self, parts: Sequence[Folded], identity: float, graph: float) -> list[Folded]:
        """Return ``identity · W + graph · Σ_k W ×_k L_k`` for the sum ``W`` of `parts`, as parts.

        The Laplacian of a part's own mode changes its left factor, and any other its right one.
        So each part gives at most two, however many graphs there are.
        """
        result = []
        for part in parts:
            left = identity * part.left
            right = None
            for mode, laplacian in self.laplacians.items():
                image = part.transformed(graph * laplacian, mode)
                if mode == part.mode:
                    left = left + image.left
                else:
                    right = image.right if right is None else right + image.right
            if part.mode in self.laplacians or right is None:
                result.append(replace(part, left=left))
            elif identity:  # only `right` changes, so it can carry the identity's term too
                right += identity * part.right
            if right is not None:
                result.append(replace(part, right=right))
        return result

    def _for_graphs(self, direction: SparsePlusLowRank) -> SparsePlusLowRank:
        """Return `direction` in a form whose `parts` are all that the graph terms need.

        A graph spreads a sparse term beyond the observed entries, so under one it is made dense.
        """
        if not (self.laplacians and direction.values.any()):
            return direction
        return self._low_rank(as_parts(DenseTensor(direction.to_dense())))

    # Derivatives of the smooth part, with respect to W

    def gradient(self, point: Point) -> SparsePlusLowRank:
        """Return the gradient of the loss and the graph terms."""
        return self.gradient_from(point, self.data.derivative(self.measure(point)))

    def gradient_from(self, point: Point, slopes: np.ndarray) -> SparsePlusLowRank:
        """Return `gradient`, given the loss's derivative at each observed entry."""
        return SparsePlusLowRank(self.obs, slopes, self._graph_gradient(self.parts(point)))

    def hessian(self, point: Point, direction: SparsePlusLowRank) -> SparsePlusLowRank:
        """Apply the Hessian of the loss and the graph terms to `direction`."""
        values = self.data.curvature(self.measure(point)) * direction.measured()
        parts = self._graph_gradient(self._for_graphs(direction).parts)  # that gradient is linear
        return SparsePlusLowRank(self.obs, values, parts)

    def inner(self, point: Point, first: SparsePlusLowRank, second: SparsePlusLowRank) -> float:
        return first.inner(second)

    def _random_direction(self, point: Point, rng: np.random.Generator) -> SparsePlusLowRank:
        """Return a random part of rank 2 in each penalised mode, for the derivative checks."""
        parts = []
        for estimate in point:
            left = rng.standard_normal((len(estimate.left), 2))
            right = rng.standard_normal((len(estimate.right), 2))
            parts.append(replace(estimate, left=left, right=right))
        return self._low_rank(parts)

    def steepness(self, gradient: SparsePlusLowRank, seed: int, passes: int = 5) -> float:
        """Return about the largest singular value of any penalised unfolding of `gradient`.

        A new component enters the iterate once τ times the prox's threshold falls below this.
        """
        rng = np.random.default_rng(seed)
        largest = []
        for mode in self.modes:
            width = min(_STEEPNESS_WIDTH, self.full_rank(mode))
            _, sigma = gradient.leading_svd(self._zero(mode), width, passes, rng)
            largest.append(float(sigma[0]))
        return max(largest)

    # The proximal step, for a user's own solver

    def step(self, point: Point, direction: SparsePlusLowRank, size: float) -> Point:
        """Return the prox of `size` times the penalty at ``W + size · direction``.

        For several modes it has no closed form. This is the first of three that lowers the
        prox's objective: the proximal average, the modes' proxes in turn, and the point itself.
        """
        rng = np.random.default_rng(0)
        here = self._low_rank(self.parts(point))
        target = here + size * direction
        penalty_here = self._penalty_cost(point)

        def is_better(other: Point) -> bool:
            """Tell whether ``size · penalty + ½‖· − target‖²`` is lower at `other` than here."""
            change = self._low_rank(self.parts(other)) - here
            gain = penalty_here - self._penalty_cost(other) + direction.inner(change)
            return size * gain > 0.5 * change.inner(change)

        weight = size * self.reg
        averaged = tuple(self._mode_prox(target, estimate, weight, rng) for estimate in point)
        if len(point) == 1 or is_better(averaged):
            return averaged
        for estimate, share in zip(point, self.shares, strict=True):
            target = self._low_rank([self._mode_prox(target, estimate, weight * share, rng)])
        # At weight 0 the prox only writes the result as an SVD along each mode.
        in_turn = tuple(self._mode_prox(target, estimate, 0.0, rng) for estimate in point)
        return in_turn if is_better(in_turn) else point

    def _mode_prox(
        self, target: SparsePlusLowRank, start: Folded, weight: float, rng: np.random.Generator
    ) -> Folded:
        """Return the prox at `target` of `weight` times the penalty on the mode of `start`."""
        width = min(self.full_rank(start.mode), self.max_rank)
        if math.prod(self.shape) > _EXACT_CELLS:
            width = min(width, start.rank + _RANK_GROWTH)
        vectors, sigma = target.leading_svd(start, width, _STEP_PASSES, rng)
        return replace(vectors, left=vectors.left * self.penalty.prox(sigma, weight))
