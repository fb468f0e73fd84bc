"""The objective on complex entries, for any model that is linear in each of its arrays.

    minimise  Σ_Ω weight · |W − y|² / 2 + (reg/2) Σ_{k penalised} ‖array_k‖²

CP penalises every factor. A Tucker or train point is in orthogonal form, so its core's norm is
``‖W‖``, and only that is penalised. With ``J`` the derivative of the values in the arrays, and
``r`` the weighted residuals, the data term's gradient is ``Jᴴ r``. Its Hessian is the Gauss–Newton
part ``Jᴴ weight J``, plus the derivative of ``Jᴴ`` applied to ``r``.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ...data.observations import Observations
from ...manifolds.support import TangentVector
from ...problems.points import PointCache
from ...problems.riemannian import RiemannianProblem
from ...tensors.convert import Model, as_factored
from ...tensors.factored import FactoredTensor
from .blocks import Block, slices_of

Arrays = Sequence[np.ndarray]


class ComplexProblem(RiemannianProblem[Any, Any]):
    """The objective at one rank. A subclass in `forms` gives the model.

    Parameters
    ----------
    manifold : pymanopt manifold
        Its points are lists of complex arrays, and its tangent vectors changes of them.
    obs : Observations
        Canonical.
    reg : float
    solver : str
        The solver that `minimize` uses unless it is given another.
    """

    #: The most independent columns that the model's unfolding along each mode can have.
    mode_ranks: Sequence[int]

    def __init__(self, manifold: Manifold, obs: Observations, reg: float, solver: str) -> None:
        super().__init__(manifold)
        self.obs = obs
        self.reg = reg
        self.shape = obs.shape
        self.default_solver = solver
        self.slices = slices_of(obs)
        self.weights = self.slices[0].weights
        self.total_weight = float(self.weights.sum())
        #: The root mean square of the observed values.
        self.signal = self.size_of(obs.values)
        self.at = PointCache(lambda point: AtPoint(self, point))

    # What a form describes

    @abstractmethod
    def blocks(self, arrays: Arrays) -> list[Block]:
        """Return the block of each array."""

    @abstractmethod
    def penalised(self) -> Sequence[int]:
        """Return the positions of the arrays that have the ridge."""

    @abstractmethod
    def sweep(self, point: Arrays, ridge: float) -> tuple[list[np.ndarray], np.ndarray]:
        """Solve for each array in turn under `ridge`. Returns the point and its (m,) values."""

    @abstractmethod
    def point_near(self, tensor: FactoredTensor, rng: np.random.Generator) -> list[np.ndarray]:
        """Return a point near a tensor of any form and rank."""

    @abstractmethod
    def ridge_for(self, residual: float) -> float:
        """Return the ridge that suits noise of this size, were the model's arrays Gaussian."""

    @abstractmethod
    def preconditioner_at(self, at: AtPoint) -> Callable[[Arrays], TangentVector]:
        """Return a cheap stand-in for the inverse of the Gauss–Newton Hessian at a point."""

    # The objective

    def size_of(self, values: np.ndarray) -> float:
        """Return the root mean square of (m,) values, under the entries' weights."""
        return math.sqrt(np.vdot(values, self.weights * values).real / self.total_weight)

    def cost_of(self, point: Arrays, values: np.ndarray) -> float:
        """Return the objective at a point whose values at the entries are known."""
        misfit = self.total_weight * self.size_of(values - self.obs.values) ** 2
        penalty = sum(np.vdot(point[k], point[k]).real for k in self.penalised())
        return float(misfit + self.reg * penalty) / 2

    def cost(self, point: Arrays) -> float:
        return self.cost_of(point, self.at(point).values)

    def euclidean_gradient(self, point: Arrays) -> list[np.ndarray]:
        return self._with_ridge(self.at(point).partials, point)

    def euclidean_hessian(self, point: Arrays, tangent: Arrays) -> list[np.ndarray]:
        """The derivative of the partials along `tangent`, by the product rule."""
        at = self.at(point)
        products = at.gauss_newton(tangent)
        for changed, change in enumerate(tangent):
            blocks = self.blocks([*point[:changed], change, *point[changed + 1 :]])
            for position, block in enumerate(blocks):
                if position != changed:
                    products[position] += block.partial(at.slopes)
        return self._with_ridge(products, tangent)

    def gauss_newton(self, point: Arrays, tangent: Arrays) -> TangentVector:
        """The Hessian without the model's curvature, which is positive and cheaper."""
        products = self.at(point).gauss_newton(tangent)
        product = self.manifold.euclidean_to_riemannian_gradient(point, products)
        return product + self.reg * TangentVector(tangent)

    def _with_ridge(self, partials: Arrays, arrays: Arrays) -> list[np.ndarray]:
        """Add the ridge's derivative at `arrays` to the data term's `partials`."""
        result = list(partials)
        for position in self.penalised():
            result[position] = result[position] + self.reg * arrays[position]
        return result

    def preconditioner(self, point: Arrays, tangent: Arrays) -> TangentVector:
        return self.at(point).preconditioner(tangent)

    def norms(self, point: Arrays) -> tuple[float, float, float]:
        """The sizes of the preconditioned gradient step, the residual and the model."""
        gradient = self.riemannian_gradient(point)
        squared = max(self.inner(point, gradient, self.preconditioner(point, gradient)), 0.0)
        values = self.at(point).values
        step = math.sqrt(squared / self.total_weight)
        return step, self.size_of(values - self.obs.values), self.size_of(values)

    # Starts

    def point_from(self, tensor: Model) -> list[np.ndarray]:
        start = as_factored(tensor, self.obs.shape, allow_complex=True)
        return self.point_near(start, np.random.default_rng(0))


class AtPoint:
    """What is known of the data term at one point, each computed when it is first needed."""

    def __init__(self, problem: ComplexProblem, point: Arrays) -> None:
        self._problem = problem
        self.point = [np.array(array, complex) for array in point]
        self.blocks = problem.blocks(self.point)
        self.values = self.blocks[0].values(self.point[0])

    @cached_property
    def slopes(self) -> np.ndarray:
        """The weighted residuals."""
        return self._problem.weights * (self.values - self._problem.obs.values)

    @cached_property
    def partials(self) -> list[np.ndarray]:
        """The data term's derivative in each array."""
        return [block.partial(self.slopes) for block in self.blocks]

    @cached_property
    def preconditioner(self) -> Callable[[Arrays], TangentVector]:
        return self._problem.preconditioner_at(self)

    def gauss_newton(self, changes: Arrays) -> list[np.ndarray]:
        """Return ``Jᴴ weight J`` times a change of the arrays."""
        pairs = zip(self.blocks, changes, strict=True)
        moves = self._problem.weights * sum(block.values(change) for block, change in pairs)
        return [block.partial(moves) for block in self.blocks]
