"""A data term over sums of rank-one tensors."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...data.entries import cached
from ...data.observations import Observations
from ...problems.base import Problem
from ...tensors.components import to_cp
from ...tensors.convert import Model, as_factored, to_tucker
from ...tensors.cp import CPTensor
from ...tensors.factored import FactoredTensor
from ...terms.data import DataTerm, Sampling
from ...terms.losses import Loss
from ...terms.nonsmooth import typical_size
from .atoms import Atoms
from .layout import PairTree
from .rank_one import best_aligned

_BLOCK = 2**15  # entries whose temporaries stay in cache


class _TreeSampling(Sampling):
    """Sampling in the order of a tree."""

    def __init__(self, tree: PairTree) -> None:
        super().__init__(tree.indices, tree.shape)
        self._order = tree.order

    def measure(self, tensor: FactoredTensor | np.ndarray) -> np.ndarray:
        return super().measure(tensor)[self._order]

    def adjoint(self, vector: np.ndarray) -> np.ndarray:
        unsorted = np.empty_like(vector)
        unsorted[self._order] = vector
        return super().adjoint(unsorted)


class PursuitProblem(Problem["Atoms | CPTensor", np.ndarray]):
    """``Σ_Ω loss(W, y)`` over tensors W of CP rank at most `rank`.

    A point is `Atoms` or a `CPTensor`. The cost reads W only on the pattern of `tree`, and the
    solver works on those `entries`; a measurement other than sampling overrides that part.
    """

    shape: tuple[int, ...]
    default_solver, uses_kernels = "pursuit", True
    #: The method's options of these names, for the problem's own solver.
    update, refine = "relaxed", True

    def __init__(self, data: DataTerm, tree: PairTree, rank: int) -> None:
        self.data, self.tree, self.rank, self.shape = data, tree, rank, tree.shape

    @classmethod
    def sampled(cls, obs: Observations, loss: Loss, rank: int) -> PursuitProblem:
        """The problem of completing `obs`."""

        def arrange() -> tuple[PairTree, np.ndarray, np.ndarray | None]:
            tree = PairTree(obs.indices, obs.shape)
            weights = None if obs.weights is None else obs.weights[tree.order]
            return tree, obs.values[tree.order], weights

        tree, values, weights = cached(obs, "pursuit", arrange)
        return cls(DataTerm(loss, _TreeSampling(tree), values, weights), tree, rank)

    def initial_point(self, seed: int = 0) -> Atoms:
        """The zero tensor."""
        return Atoms()

    def cost(self, point: Atoms | CPTensor) -> float:
        return self.moved(self.entries(point))[1]

    def gradient(self, point: Atoms | CPTensor) -> np.ndarray:
        """The gradient in W at each row of ``tree.indices``. Elsewhere it is zero."""
        result = np.empty(len(self.tree.indices))
        result[self.tree.order] = self.moved(self.entries(point))[2]
        return result

    def hessian(self, point: Atoms | CPTensor, direction: np.ndarray) -> np.ndarray:
        curvatures = self.data.curvature(self._measured(self.entries(point)))
        result, order = np.empty(len(direction)), self.tree.order
        result[order] = self.hessian_times(curvatures, direction[order])
        return result

    def smooth_cost_along(
        self, point: Atoms | CPTensor, direction: np.ndarray, size: float
    ) -> float:
        return self.moved(self.entries(point), [size], [direction[self.tree.order]])[1]

    def step(self, point: Atoms | CPTensor, direction: np.ndarray, size: float) -> Atoms:
        """``W + size ⟨D, S⟩ S``, for the unit atom ``S`` best aligned with the direction ``D``.

        Once there are `rank` atoms, their vectors move instead, in the mode where that gains most.
        """
        atoms = Atoms.of(point) if isinstance(point, CPTensor) else point
        if not (size and direction.any()):
            return atoms
        if len(atoms) >= self.rank:
            return self._turned(atoms, size * direction)
        values = np.ascontiguousarray(direction[self.tree.order], float)
        vectors = best_aligned(self.tree, values, np.random.default_rng([0, len(atoms)]))
        weight = size * float(values @ self.tree.atom(vectors))
        return Atoms((*atoms.vectors, vectors), np.append(atoms.weights, weight))

    def _turned(self, atoms: Atoms, change: np.ndarray) -> Atoms:
        """A gradient step on ``⟨change, W⟩`` in one factor, which carries the weights."""
        columns, factors = list(self.tree.indices.T), atoms.factors()
        pulls = [np.empty_like(factor) for factor in factors]
        for number, vectors in enumerate(atoms.vectors):
            rows = [vector[column] for vector, column in zip(vectors, columns, strict=True)]
            for mode, pull in enumerate(pulls):
                others = math.prod(rows[:mode] + rows[mode + 1 :], start=change)
                pull[:, number] = np.bincount(columns[mode], others, len(pull))
        mode = int(np.argmax([np.linalg.norm(pull) for pull in pulls]))
        factors[mode] = factors[mode] * atoms.weights + pulls[mode]
        return Atoms.of(CPTensor(tuple(factors)))

    def point_from(self, tensor: Model) -> Atoms:
        model = as_factored(tensor, self.shape)
        if isinstance(model, CPTensor) and model.rank > self.rank:
            model = to_tucker(model, [self.rank] * len(self.shape))
        return Atoms.of(to_cp(model, self.rank))

    def checked_point(self, point: object) -> Atoms:
        if not isinstance(point, Atoms):
            raise ValueError(f"A point is a sum of atoms; got a {type(point).__name__}.")
        fits = all(tuple(map(len, vectors)) == self.shape for vectors in point.vectors)
        if not fits or len(point) > self.rank:
            raise ValueError(f"A point has at most {self.rank} atoms of shape {self.shape}.")
        return point

    def tensor(self, point: Atoms | CPTensor) -> CPTensor:
        if isinstance(point, CPTensor):
            return point
        if not len(point):
            return CPTensor(tuple(np.zeros((size, 1)) for size in self.tree.shape))
        factors = [np.ascontiguousarray(factor) for factor in point.factors()]
        return CPTensor((factors[0] * point.weights, *factors[1:]))

    def entries(self, point: Atoms | CPTensor) -> np.ndarray:
        """The values of a point on the pattern."""
        if isinstance(point, CPTensor):
            if point.shape != self.tree.shape:
                raise ValueError(f"The point has shape {point.shape}, not {self.tree.shape}.")
            point = Atoms.of(point)
        if not len(point):
            return np.zeros(len(self.tree.indices))
        return self.tree.atoms(point.factors()).combine(point.weights)

    @property
    def quadratic(self) -> bool:
        """Whether one Newton step is exact."""
        return self.data.loss._is_plain_squared

    def moved(
        self, entries: np.ndarray, lengths: Sequence[float] = (), lines: Sequence[np.ndarray] = ()
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """``entries + Σ lengths · lines``, with the cost and the gradient there."""
        data, cost = self.data, 0.0
        result, slope = np.empty_like(entries), np.empty_like(entries)
        for start in range(0, len(entries), _BLOCK):
            block = slice(start, start + _BLOCK)
            result[block] = entries[block]
            for length, line in zip(lengths, lines, strict=True):
                result[block] += length * line[block]
            weights = None if data.weights is None else data.weights[block]
            part = DataTerm(data.loss, data.measurement, data.targets[block], weights)
            cost += part.cost(result[block])
            slope[block] = part.derivative(result[block])
        return result, cost, slope

    def curvatures(self, entries: np.ndarray | None) -> np.ndarray:
        """Positive curvatures of the loss at `entries`, or the bare weights for None."""
        if entries is None or self.quadratic:
            return self._weights
        return self.data.working_weights(self._measured(entries))

    def diagonal(self, curvatures: np.ndarray) -> np.ndarray:
        """The diagonal of the Hessian that has these `curvatures`."""
        return curvatures

    def hessian_times(self, curvatures: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """That Hessian, applied to a direction."""
        if curvatures is self._weights and self.data.weights is None:
            return direction
        return curvatures * direction

    def lipschitz(self, entries: np.ndarray) -> float:
        """A bound on the Hessian; only at `entries`, if the loss states none."""
        bound = self.data.loss.lipschitz
        if bound is None:
            return self._hessian_norm(self.curvatures(entries))
        return bound * self._weighted_norm

    def guide(self, entries: np.ndarray, widen: bool) -> PursuitProblem:
        """This problem, or one with a gentler loss that is better at pointing the way.

        A kink is rounded over the typical residual. With `widen`, a robust loss's scale is raised
        to it too: while most residuals lie far beyond the scale, the signal passes for outliers.
        """
        loss: Loss = self.data.loss
        if loss._is_smooth and not (widen and loss._has_robust_scale):
            return self
        some = slice(None, None, 1 + len(self.data.targets) // 20_000)
        size = typical_size(self._measured(entries)[some] - self.data.targets[some])
        loss = loss._widened(size) if loss._is_smooth else loss._smoothed(2 * size)
        if loss is self.data.loss:
            return self
        gentle = copy.copy(self)
        gentle.data = replace(self.data, loss=loss)
        return gentle

    def _measured(self, entries: np.ndarray) -> np.ndarray:
        return entries

    def _hessian_norm(self, curvatures: np.ndarray) -> float:
        return float(curvatures.max())

    @cached_property
    def _weighted_norm(self) -> float:
        return self._hessian_norm(self._weights)

    @cached_property
    def _weights(self) -> np.ndarray:
        weights = self.data.weights
        # Always a writable array, so that the kernels compile for one type only.
        return np.ones(len(self.data.targets)) if weights is None else weights.copy()
