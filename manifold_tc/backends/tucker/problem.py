"""Completion on the manifold of tensors of fixed multilinear rank, as a Riemannian problem.

The tensor is ``W = core ×_1 U_1 ⋯ ×_K U_K``. This module adds the ridge to the sums over entries
in `sums`, and keeps what is known at a point, since a solver asks for cost, gradient and many
Hessian products at each.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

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


class Norms(NamedTuple):
    """The sizes by which a solver judges its progress, all measured on the observed entries."""

    #: Of the preconditioned gradient step from a point.
    step: float
    residual: float
    model: float


class TuckerProblem(RiemannianProblem[Arrays, Arrays]):
    """``Σ_Ω weight · loss(W, y) + (reg/2)‖W‖²`` over tensors of one multilinear rank.

    A point is ``[core, u1, …, uK]`` with orthonormal factors, so ``‖W‖`` is the core's norm.

    Parameters
    ----------
    obs : Entries
    rank : sequence of int
        One for each mode.
    reg : float
    loss : Loss
    dtype : {"float64", "float32"}
        The precision of Hessian products. Costs and gradients are always double.
    solver, model : str
        The method's options `optimizer` and `hessian`.
    """

    _uses_kernels = True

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
        self.obs = obs
        self.shape = obs.shape
        self.reg = reg
        self.loss = loss
        self.dtype = dtype
        self.default_solver = solver
        self.model = model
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
        """Apply the Euclidean Hessian, or its Gauss–Newton part, with the ridge's own."""
        core, *factors = total(self.obs, sums.hessian, at.model, list(tangent), exact, self.dtype)
        return [core + self.reg * tangent[0], *factors]

    def preconditioner(self, point: Arrays, tangent: Arrays) -> TangentVector:
        """The inverse Hessian that would be expected if the modes were sampled independently."""
        return self._at(point).scaling.solve(self.manifold, tangent)

    def norms(self, point: Arrays) -> Norms:
        """Return the norms of the next step, the residual and the model at `point`."""
        at = self._at(point)
        if at.step is None:
            gradient = self.riemannian_gradient(point)
            scaled = self.preconditioner(point, gradient)
            at.step = math.sqrt(max(self.manifold.inner_product(point, gradient, scaled), 0.0))
        return Norms(at.step, math.sqrt(at.misfit), at.scaling.model_norm)


class _DataSizedTucker(DataSized, FixedRankTucker):
    """The manifold, with a trust radius that suits the size of the data."""


class _AtPoint:
    """What is known at one point, each computed when it is first needed."""

    def __init__(self, obs: Entries, reg: float, loss: Loss, point: Arrays) -> None:
        self.obs = obs
        self.reg = reg
        self.model = sums.Model([np.array(array, dtype=np.float64) for array in point], loss)
        self.core = self.model.point[0]
        self.step: float | None = None

    @cached_property
    def cost(self) -> float:
        penalty = 0.5 * self.reg * float(np.vdot(self.core, self.core))
        return total(self.obs, sums.cost, self.model) + penalty

    @cached_property
    def _gradient_sums(self) -> tuple[list[np.ndarray], list[np.ndarray], float]:
        return total(self.obs, sums.gradient, self.model)

    @property
    def misfit(self) -> float:
        """The squared norm of the residual, under the loss's working weights."""
        _, _, misfit = self._gradient_sums
        return misfit

    @cached_property
    def partials(self) -> list[np.ndarray]:
        """The Euclidean gradient in the core and in each factor."""
        (core, *factors), _, _ = self._gradient_sums
        return [core + self.reg * self.core, *factors]

    @cached_property
    def scaling(self) -> Scaling:
        """The preconditioner."""
        _, by_slice, _ = self._gradient_sums
        return Scaling(self.model.point, by_slice, self.reg, len(self.obs))
