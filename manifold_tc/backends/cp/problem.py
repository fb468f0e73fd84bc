"""Regularised CP completion on the product of its factors' spaces."""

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
from ...problems.points import PointCache
from ...problems.riemannian import RiemannianProblem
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


class CPProblem(RiemannianProblem[Factors, Factors]):
    """``Σ_Ω loss(W, y) + (reg/2) Σ_k ‖A_k‖²``, plus any graph terms. A point lists the ``A_k``.

    The Hessian is exact. The preconditioner stands in for its diagonal blocks, one for each row
    of a factor: the Gram matrix of the other factors, scaled by the weight in that row's slice.
    """

    shape: tuple[int, ...]
    uses_kernels = True

    def __init__(
        self, blocks: CPBlocks, rank: int, solver: str = "als", dtype: str = "float64"
    ) -> None:
        super().__init__(Product([Euclidean(size, rank) for size in blocks.obs.shape]))
        self.blocks, self.rank, self.shape = blocks, rank, blocks.obs.shape
        self.default_solver, self.dtype = solver, dtype
        self._token = uuid.uuid4().hex

    # Made on first use: each refers back to the problem, and so would keep the entries alive.
    @cached_property
    def _gradient(self) -> PointCache[TangentVector]:
        return PointCache(lambda point: self._derivative(point, None))

    @cached_property
    def _scaling(self) -> PointCache[list[tuple[np.ndarray, np.ndarray]]]:
        return PointCache(self._row_scaling)

    def initial_point(self, seed: int = 0) -> list[np.ndarray]:
        stack = first_guess(self.blocks, self.rank, np.random.default_rng(seed))
        return list(self.blocks.tensor(stack).factors)

    def point_from(self, tensor: Model) -> list[np.ndarray]:
        """Missing components are tiny and random, since one that is zero has no gradient."""
        factors = to_cp(as_factored(tensor, self.shape), self.rank).factors
        point = [np.array(factor, float) for factor in factors]
        if (extra := self.rank - point[0].shape[1]) < 0:
            return compress(self.blocks.obs, point, self.rank)
        rng, size = np.random.default_rng(0), _SPARE ** (1 / len(point))
        spare = (size * np.abs(a).mean() * rng.standard_normal((len(a), extra)) for a in point)
        return [np.hstack(pair) for pair in zip(point, spare, strict=True)]

    def tensor(self, point: Factors) -> CPTensor:
        return CPTensor(tuple(np.asarray(factor, np.float64) for factor in point))

    def cost(self, point: Factors) -> float:
        return self.blocks.cost(self._stack(point))

    def euclidean_gradient(self, point: Factors) -> TangentVector:
        return self._gradient(point) + self.blocks.penalty.gradient(point)

    def euclidean_hessian(self, point: Factors, tangent: Factors) -> TangentVector:
        data = self._derivative(point, self._stack(tangent))
        return data + self.blocks.penalty.hessian(point, tangent)

    def riemannian_hessian(self, point: Factors, tangent: Factors) -> TangentVector:
        return self.euclidean_hessian(point, tangent)  # the manifold is flat

    def preconditioner(self, point: Factors, tangent: Factors) -> TangentVector:
        pairs = zip(tangent, self._scaling(point), strict=True)
        return TangentVector((part @ basis / scale) @ basis.T for part, (basis, scale) in pairs)

    def relative_gradient(self, point: Factors, _norm: float) -> float:
        """The preconditioned gradient's norm beside the data's: it has no unit."""
        gradient = self.euclidean_gradient(point)
        slope = self.manifold.inner_product(point, gradient, self.preconditioner(point, gradient))
        return math.sqrt(max(slope, 0.0) / (self.blocks.energy or 1.0))

    def _stack(self, factors: Factors) -> Stack:
        # The kernels check no bounds.
        expected = [(size, self.rank) for size in self.blocks.obs.shape]
        if (found := [np.shape(factor) for factor in factors]) != expected:
            raise ValueError(f"The factors must have the shapes {expected}; got {found}.")
        return Stack.of(factors)

    def _derivative(self, point: Factors, direction: Stack | None) -> TangentVector:
        obs, loss, stack = self.blocks.obs, self.blocks.loss, self._stack(point)
        rows = total(obs, sums.data_derivative, stack, loss, direction, self._token)
        return TangentVector(part.dense(size) for part, size in zip(rows, obs.shape, strict=True))

    def _row_scaling(self, point: Factors) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each mode, the eigenvectors that its rows' blocks share, and their eigenvalues."""
        obs, penalty = self.blocks.obs, self.blocks.penalty
        rows = total(obs, sums.slice_weights, self._stack(point), self.blocks.loss)
        weights = [part.dense(size) for part, size in zip(rows, obs.shape, strict=True)]
        shares = [weight[:, None] / (weight.sum() or 1.0) for weight in weights]
        typical = [np.sqrt(share) * factor for share, factor in zip(shares, point, strict=True)]
        result = []
        for mode, weight in enumerate(weights):
            values, basis = np.linalg.eigh(gram_product(typical, {mode}))
            scale = np.outer(weight, np.maximum(values, 0.0)) + penalty.reg
            scale += np.diag(basis.T @ penalty.shared(point, mode) @ basis)
            if mode in penalty.laplacians:
                coupling = np.diag(basis.T @ gram_product(point, {mode}) @ basis)
                scale += 2 * np.outer(penalty.laplacians[mode].diagonal(), coupling)
            result.append((basis, scale + (1e-8 * scale.mean() or 1.0)))
        return result
