"""Kriging: the mean of a Gaussian tensor, given some noisy entries."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike
from pymanopt.manifolds import Euclidean

from ...data.observations import Observations
from ...problems.riemannian import RiemannianProblem
from ...tensors.convert import Model, as_factored
from ...tensors.factored import DenseTensor
from .covariance import Covariance, transform


class KrigingProblem(RiemannianProblem[np.ndarray, np.ndarray]):
    """``½ Σ_Ω w (W − y)² + (reg/2) ⟨W − mean, K⁻¹ (W − mean)⟩``.

    A point is the array ``g`` in ``W = mean + U (√λ · g)``, so the penalty is ``(reg/2) ‖g‖²``.
    `patchy` says that whole regions are missing, which only the preconditioner cares about.
    """

    shape: tuple[int, ...]
    default_solver = "conjugate_gradients"

    def __init__(
        self,
        obs: Observations,
        covariance: Covariance,
        reg: float,
        dtype: DTypeLike = np.float64,
        patchy: bool = False,
    ) -> None:
        super().__init__(Euclidean(*obs.shape))
        self.shape, self.mean, self.reg, self.dtype = obs.shape, covariance.mean, reg, dtype
        self.targets = (obs.values - covariance.mean).astype(dtype)
        self.weights = (np.ones(len(obs)) if obs.weights is None else obs.weights).astype(dtype)
        self._flat = np.ravel_multi_index(tuple(obs.indices.T), obs.shape)
        self._bases = [None if u is None else u.astype(dtype) for u in covariance.bases]
        self._inverses = [None if u is None else u.T for u in self._bases]
        self.variances = covariance.variances(dtype)
        self._roots = np.sqrt(self.variances)
        self._density = float(self.weights.sum()) / self.variances.size
        #: The inverse of the Hessian, were the observations spread evenly over all entries.
        #: Inside a hole the density is 0, and assuming the mean would leave it unsolved.
        self.scaling = 1 / (reg + (0.05 if patchy else 1) * self._density * self.variances)
        self.patchy = patchy

    def to_spectrum(self, array: np.ndarray) -> np.ndarray:
        """``Uᵀ array``."""
        return transform(array, self._inverses)

    def from_spectrum(self, array: np.ndarray) -> np.ndarray:
        """``U array``."""
        return transform(array, self._bases, inverse=True)

    def measure(self, point: np.ndarray) -> np.ndarray:
        """``W − mean`` at the observed entries."""
        return self.from_spectrum(self._roots * point).reshape(-1).take(self._flat)

    def pull_back(self, residual: np.ndarray) -> np.ndarray:
        """The adjoint of `measure`, applied to the weighted `residual`."""
        grid = np.zeros(self.shape, self.dtype)
        grid.reshape(-1)[self._flat] = self.weights * residual
        result = self.to_spectrum(grid)
        result *= self._roots
        return result

    def point_near(self, values: np.ndarray) -> np.ndarray:
        """A point whose tensor is `values`, less what the covariance all but rules out."""
        spectrum = self.to_spectrum((values - self.mean).astype(self.dtype))
        return spectrum * self._roots / (self.variances + 0.1 * self.reg / self._density)

    def initial_point(self, seed: int = 0) -> np.ndarray:
        return np.zeros(self.shape, self.dtype)

    def cost(self, point: np.ndarray) -> float:
        return self.cost_at(point, self.measure(point) - self.targets)

    def cost_at(self, point: np.ndarray, residual: np.ndarray) -> float:
        """The objective, where the residual is known."""
        misfit = float(residual @ (self.weights * residual))
        return 0.5 * (misfit + self.reg * float(np.vdot(point, point)))

    def euclidean_gradient(self, point: np.ndarray) -> np.ndarray:
        return self.pull_back(self.measure(point) - self.targets) + self.reg * point

    def euclidean_hessian(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        return self.pull_back(self.measure(tangent)) + self.reg * tangent

    def preconditioner(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        return self.scaling * tangent

    def point_from(self, tensor: Model) -> np.ndarray:
        spectrum = self.to_spectrum(as_factored(tensor, self.shape).to_dense() - self.mean)
        return spectrum * self._roots / (self.variances + 1e-20 * self.variances.max() + 1e-300)

    def tensor(self, point: np.ndarray) -> DenseTensor:
        return DenseTensor(self.from_spectrum(self._roots * point) + self.mean)
