"""The CP objective as a smooth problem in all the factors at once, for Riemannian optimizers.

    minimise  Σ_Ω weight · loss(W, y) + (reg/2) Σ_k ‖A_k‖² + Σ_k tr(W_kᵀ L_k W_k)

``y`` holds the values at the observed entries Ω, ``A_k`` is the factor of mode k, ``W_k`` is the
model's unfolding along that mode, and ``L_k`` is its graph's weighted Laplacian, if it has one. The
manifold is the product of the factors' Euclidean spaces. `blocks` has the same objective as a
function of one factor at a time. Under constraints the problem is no longer on a manifold, and
users get it as a `ConstrainedCPProblem`.
"""

from __future__ import annotations

import math
import uuid
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from pymanopt.manifolds import Euclidean

from ...data.entries import total
from ...manifolds.product import Product
from ...manifolds.support import TangentVector
from ...problems.points import PointCache, moved
from ...problems.riemannian import RiemannianProblem
from ...problems.wrapper import Wrapper
from ...tensors.components import to_cp
from ...tensors.convert import Model, as_factored
from ...tensors.cp import CPTensor
from . import sums
from .blocks import CPBlocks
from .guess import compress, first_guess
from .kernels import Stack
from .penalty import gram_product

Factors = Sequence[np.ndarray]

_SPARE = 1e-12  # the size of a component that only fills a place, beside the others'
_LEAST_CURVATURE = 1e-8  # in the preconditioner, as a share of the mean, so that it has an inverse


class CPProblem(RiemannianProblem[Factors, Factors]):
    """The CP objective. A point, and a tangent vector, lists one (size, rank) array for each mode.

    The Hessian is exact. The preconditioner stands in for its diagonal blocks, one for each row
    of a factor: the Gram matrix of the other factors, scaled by the weight in that row's slice.

    Parameters
    ----------
    blocks : CPBlocks
        The entries, the loss and the penalty.
    rank : int
        The number of components.
    solver : str
        The solver that `minimize` uses unless it is given another.
    dtype : {"float64", "float32"}
        The precision of alternating sweeps. This class's own methods work in float64.
    """

    shape: tuple[int, ...]
    _uses_kernels = True

    def __init__(
        self, blocks: CPBlocks, rank: int, solver: str = "als", dtype: str = "float64"
    ) -> None:
        super().__init__(Product([Euclidean(size, rank) for size in blocks.obs.shape]))
        self.blocks = blocks
        self.rank = rank
        self.shape = blocks.obs.shape
        self.default_solver = solver
        self.dtype = dtype
        # Tells this problem's derivatives from another's, in the cache on each part of the entries.
        self._token = uuid.uuid4().hex

    # Made on first use: each refers back to the problem, and so would keep the entries alive.
    @cached_property
    def _data_gradient(self) -> PointCache[TangentVector]:
        """The gradient of the loss alone, remembered for recent points."""
        return PointCache(lambda point: self._data_derivative(point, None))

    @cached_property
    def _scaling(self) -> PointCache[list[tuple[np.ndarray, np.ndarray]]]:
        """`_row_scaling`, remembered for recent points."""
        return PointCache(self._row_scaling)

    def initial_point(self, seed: int = 0) -> list[np.ndarray]:
        """Factors that mix the leading directions of the data's unfoldings."""
        stack = first_guess(self.blocks, self.rank, np.random.default_rng(seed))
        return list(self.blocks.tensor(stack).factors)

    def point_from(self, tensor: Model) -> list[np.ndarray]:
        """The factors of `tensor` in CP form, compressed or padded to this problem's rank.

        Padding is tiny and random, since a component that is zero has no gradient.
        """
        factors = to_cp(as_factored(tensor, self.shape), self.rank).factors
        point = [np.array(factor, float) for factor in factors]
        missing = self.rank - point[0].shape[1]
        if missing < 0:
            return compress(self.blocks.obs, point, self.rank)
        rng = np.random.default_rng(0)
        share = _SPARE ** (1 / len(point))  # each mode's part in the product
        padded = []
        for factor in point:
            spare = share * np.abs(factor).mean() * rng.standard_normal((len(factor), missing))
            padded.append(np.hstack([factor, spare]))
        return padded

    def tensor(self, point: Factors) -> CPTensor:
        return CPTensor(tuple(np.asarray(factor, np.float64) for factor in point))

    def cost(self, point: Factors) -> float:
        return self.blocks.cost(self._stack(point))

    def euclidean_gradient(self, point: Factors) -> TangentVector:
        return self._data_gradient(point) + self.blocks.penalty.gradient(point)

    def euclidean_hessian(self, point: Factors, tangent: Factors) -> TangentVector:
        data = self._data_derivative(point, self._stack(tangent))
        return data + self.blocks.penalty.hessian(point, tangent)

    def riemannian_hessian(self, point: Factors, tangent: Factors) -> TangentVector:
        return self.euclidean_hessian(point, tangent)  # the manifold is flat

    def preconditioner(self, point: Factors, tangent: Factors) -> TangentVector:
        """Divide each row of `tangent` by its approximate block of the Hessian."""
        pairs = zip(tangent, self._scaling(point), strict=True)
        return TangentVector((part @ basis / scale) @ basis.T for part, (basis, scale) in pairs)

    def relative_gradient(self, point: Factors, _norm: float) -> float:
        """The preconditioned gradient's norm over the data's: a stopping measure with no unit.

        Optimizers pass the plain gradient's norm too, which is not needed.
        """
        gradient = self.euclidean_gradient(point)
        slope = self.manifold.inner_product(point, gradient, self.preconditioner(point, gradient))
        return math.sqrt(max(slope, 0.0) / (self.blocks.energy or 1.0))

    def _stack(self, factors: Factors) -> Stack:
        """Stack the factors for the kernels. Those check no bounds, so check the shapes here."""
        expected = [(size, self.rank) for size in self.blocks.obs.shape]
        found = [np.shape(factor) for factor in factors]
        if found != expected:
            raise ValueError(f"The factors must have the shapes {expected}; got {found}.")
        return Stack.of(factors)

    def _data_derivative(self, point: Factors, direction: Stack | None) -> TangentVector:
        """The gradient of the loss, or with a `direction` its Hessian's product with that."""
        obs, loss, stack = self.blocks.obs, self.blocks.loss, self._stack(point)
        rows = total(obs, sums.data_derivative, stack, loss, direction, self._token)
        return TangentVector(part.dense(size) for part, size in zip(rows, obs.shape, strict=True))

    def _row_scaling(self, point: Factors) -> list[tuple[np.ndarray, np.ndarray]]:
        """Approximate the Hessian's block for row i of each factor by ``Q diag(scale[i]) Qᵀ``.

        Returns ``(Q, scale)`` for each mode, of shapes (rank, rank) and (size, rank). If the modes
        were sampled independently, the rows' blocks would be multiples of one matrix. ``Q`` holds
        its eigenvectors. Of the graphs' terms, only the diagonal in that basis is kept.
        """
        obs, penalty = self.blocks.obs, self.blocks.penalty
        rows = total(obs, sums.slice_weights, self._stack(point), self.blocks.loss)
        weights = [part.dense(size) for part, size in zip(rows, obs.shape, strict=True)]
        shares = [weight[:, None] / (weight.sum() or 1.0) for weight in weights]
        weighted = [np.sqrt(share) * factor for share, factor in zip(shares, point, strict=True)]
        result = []
        for mode, weight in enumerate(weights):
            values, basis = np.linalg.eigh(gram_product(weighted, without={mode}))
            scale = np.outer(weight, np.maximum(values, 0.0)) + penalty.reg
            scale += np.diag(basis.T @ penalty.shared(point, mode) @ basis)
            if mode in penalty.laplacians:
                coupling = np.diag(basis.T @ gram_product(point, without={mode}) @ basis)
                scale += 2 * np.outer(penalty.laplacians[mode].diagonal(), coupling)
            floor = _LEAST_CURVATURE * scale.mean() or 1.0
            result.append((basis, scale + floor))
        return result


class ConstrainedCPProblem(Wrapper[Factors, Factors]):
    """The objective of `base`, over the factors that meet its blocks' constraints.

    The derivatives are those of the objective alone, and `step` ends with a projection. It is no
    pymanopt problem, so the optimizers that would leave the feasible set refuse it.
    """

    base: CPProblem
    default_solver = "als"
    _uses_kernels = True

    def __init__(self, base: CPProblem) -> None:
        super().__init__(base)
        self.constraints = base.blocks.constraints

    def initial_point(self, seed: int = 0) -> list[np.ndarray]:
        """The start of `base`, made feasible by absolute values so that no component is lost."""
        factors = self.constraints.matched(self.base.initial_point(seed))
        return self.constraints.reflected(factors)

    def point_from(self, tensor: Model) -> list[np.ndarray]:
        return self.constraints.feasible(self.base.point_from(tensor))

    def _checked_point(self, point: object) -> list[np.ndarray]:
        return self.constraints.feasible(self.base._checked_point(point))

    def cost(self, point: Factors) -> float:
        return self.base.cost(point)

    def gradient(self, point: Factors) -> TangentVector:
        return self.base.euclidean_gradient(point)

    def hessian(self, point: Factors, direction: Factors) -> TangentVector:
        return self.base.euclidean_hessian(point, direction)

    def step(self, point: Factors, direction: Factors, size: float) -> list[np.ndarray]:
        return self.constraints.projected(moved(point, direction, size))

    def _has_penalty(self) -> bool:
        return True  # the projection is the prox of the constraints
