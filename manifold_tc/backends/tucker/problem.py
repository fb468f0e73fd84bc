"""Completion on the manifold of tensors of fixed multilinear rank."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...data.entries import Entries, total
from ...manifolds.support import TangentVector
from ...manifolds.tucker import FixedRankTucker
from ...problems.data_sized import DataSized
from ...problems.points import PointCache
from ...problems.riemannian import RiemannianProblem
from ...tensors.tucker import TuckerTensor
from ...terms.losses import Loss
from . import sums
from .preconditioner import Scaling
from .ranks import as_tensor
from .start import grown

Arrays = Sequence[np.ndarray]


class TuckerProblem(RiemannianProblem[Arrays, Arrays]):
    """``Σ_Ω weight · loss(W, y) + (reg/2)‖W‖²`` over tensors of one multilinear rank.

    A point is ``[core, u1, …, uK]`` with orthonormal factors, so ``‖W‖`` is the core's norm.
    `dtype` is the precision of Hessian products; costs and gradients are always double.
    `model` is the option `hessian` of the method.
    """

    uses_kernels = True

    def __init__(
        self,
        obs: Entries,
        rank: Sequence[int],
        reg: float,
        loss: Loss,
        dtype: str = "float64",
        solver: str = "trust_regions",
        model: str = "auto",
    ) -> None:
        super().__init__(_DataSizedTucker(obs, rank))
        self.obs, self.reg, self.loss, self.dtype = obs, reg, loss, dtype
        self.shape, self.default_solver, self.model = obs.shape, solver, model
        self._at = PointCache(partial(_AtPoint, obs, reg, loss))

    def initial_point(self, seed: int = 0) -> list[np.ndarray]:
        """The leading subspaces of the observed entries, and a core fitted to them."""
        return grown(self.obs, None, self.manifold.rank, self.reg, self.loss, seed)

    def at_rank(self, rank: Sequence[int]) -> TuckerProblem:
        """The same objective over tensors of another rank."""
        return TuckerProblem(
            self.obs, rank, self.reg, self.loss, self.dtype, self.default_solver, self.model
        )

    def tensor(self, point: Arrays) -> TuckerTensor:
        return as_tensor(point)

    def cost(self, point: Arrays) -> float:
        return self._at(point).cost

    def euclidean_gradient(self, point: Arrays) -> list[np.ndarray]:
        return list(self._at(point).partials)

    def euclidean_hessian(self, point: Arrays, tangent: Arrays) -> list[np.ndarray]:
        return self._product(self._at(point), tangent, exact=True)

    def gauss_newton(self, point: Arrays, tangent: Arrays) -> TangentVector:
        """The Hessian without the manifold's curvature, and with the loss's working weights."""
        product = self._product(self._at(point), tangent, exact=False)
        return self.manifold.euclidean_to_riemannian_gradient(point, product)

    def _product(self, at: _AtPoint, tangent: Arrays, exact: bool) -> list[np.ndarray]:
        core, *factors = total(self.obs, sums.hessian, at.model, list(tangent), exact, self.dtype)
        return [core + self.reg * tangent[0], *factors]

    def preconditioner(self, point: Arrays, tangent: Arrays) -> TangentVector:
        """The inverse Hessian that would be expected if the modes were sampled independently."""
        return self._at(point).scaling.solve(self.manifold, tangent)

    def norms(self, point: Arrays) -> tuple[float, float, float]:
        """The norms of the next step, the residual and the model, all on the observed entries."""
        at = self._at(point)
        if at.step is None:
            gradient = self.riemannian_gradient(point)
            scaled = self.preconditioner(point, gradient)
            at.step = math.sqrt(max(self.manifold.inner_product(point, gradient, scaled), 0.0))
        return at.step, math.sqrt(at.derivatives[2]), at.scaling.model_norm


class _DataSizedTucker(DataSized, FixedRankTucker):
    """The manifold, in the data's units."""


class _AtPoint:
    """What is known at one point, each computed when it is first needed."""

    def __init__(self, obs: Entries, reg: float, loss: Loss, point: Arrays) -> None:
        self.obs, self.reg = obs, reg
        self.model = sums.Model([np.array(array, dtype=np.float64) for array in point], loss)
        self.core = self.model.point[0]
        self.step: float | None = None

    @cached_property
    def cost(self) -> float:
        penalty = 0.5 * self.reg * float(np.vdot(self.core, self.core))
        return total(self.obs, sums.cost, self.model) + penalty

    @cached_property
    def derivatives(self) -> Any:
        return total(self.obs, sums.gradient, self.model)

    @cached_property
    def partials(self) -> list[np.ndarray]:
        core, *factors = self.derivatives[0]
        return [core + self.reg * self.core, *factors]

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling(self.model.point, self.derivatives[1], self.reg, len(self.obs))
