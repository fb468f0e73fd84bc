"""Kriging: the mean of a Gaussian tensor, given some noisy entries.

    minimise  ½ Σ_Ω w (W − y)² + (reg/2) ⟨W − mean, K⁻¹ (W − mean)⟩

``y`` holds the values at the observed entries Ω, and ``w`` their weights. The covariance is
``K = U diag(λ) Uᵀ``, where ``U`` is a Kronecker product of one basis for each mode.

A point is the *whitened* array ``g`` in ``W = mean + U (√λ · g)``, which has the tensor's shape.
The penalty is then ``(reg/2) ‖g‖²``, so that ``K`` is never inverted and may be singular.
"""

from __future__ import annotations

import copy

import numpy as np
from numpy.typing import DTypeLike
from pymanopt.manifolds import Euclidean

from ...data.observations import Observations
from ...problems.riemannian import RiemannianProblem
from ...tensors.convert import Model, as_factored
from ...tensors.factored import DenseTensor
from .covariance import Covariance, transform

#: Where regions are missing, the preconditioner assumes this share of the mean density. Inside a
#: hole the density is 0, and assuming the mean would leave it unsolved.
_PATCHY_DENSITY = 0.05
#: `point_near` damps the components whose variance is below this share of what the data resolve.
_START_DAMPING = 0.1


class KrigingProblem(RiemannianProblem[np.ndarray, np.ndarray]):
    """The objective above, a strictly convex quadratic in the whitened array.

    Parameters
    ----------
    obs : Observations
    covariance : Covariance
        ``K`` and the mean, for the shape of `obs`.
    reg : float
        The variance of the noise, relative to ``K``. It must be positive.
    dtype : dtype
        The precision of points and of all the products.
    patchy : bool
        Whether whole regions are missing. It changes how the problem is solved, not its solution.

    Attributes
    ----------
    targets, weights : (entries,) arrays
        ``y − mean`` and ``w``.
    variances : array
        λ, in the tensor's shape.
    scaling : array
        The preconditioner: the inverse of the Hessian, were the observations spread evenly over
        all the cells. That Hessian is diagonal.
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
        self.shape = obs.shape
        self.mean = covariance.mean
        self.reg = reg
        self.dtype = dtype
        self.patchy = patchy
        self.targets = (obs.values - covariance.mean).astype(dtype)
        self.weights = (np.ones(len(obs)) if obs.weights is None else obs.weights).astype(dtype)
        self._flat = np.ravel_multi_index(tuple(obs.indices.T), obs.shape)
        self._bases = [None if basis is None else basis.astype(dtype) for basis in covariance.bases]
        self._inverses = [None if basis is None else basis.T for basis in self._bases]
        self.variances = covariance.variances(dtype)
        self._deviations = np.sqrt(self.variances)
        self._density = float(self.weights.sum()) / self.variances.size
        self._assumed_density = _PATCHY_DENSITY * self._density if patchy else self._density
        self.scaling = 1 / (reg + self._assumed_density * self.variances)

    def with_reg(self, reg: float) -> KrigingProblem:
        """Return the same problem under other noise. A point stands for the same tensor in both."""
        other = copy.copy(self)
        other.reg = reg
        other.scaling = 1 / (reg + self._assumed_density * self.variances)
        return other

    def to_spectrum(self, array: np.ndarray) -> np.ndarray:
        """Return ``Uᵀ array``: a tensor's coefficients in the covariance's eigenvectors."""
        return transform(array, self._inverses)

    def from_spectrum(self, array: np.ndarray) -> np.ndarray:
        """Return ``U array``, which undoes `to_spectrum`."""
        return transform(array, self._bases, inverse=True)

    def measure(self, point: np.ndarray) -> np.ndarray:
        """Return ``W − mean`` at the observed entries."""
        return self.from_spectrum(self._deviations * point).reshape(-1).take(self._flat)

    def pull_back(self, residual: np.ndarray) -> np.ndarray:
        """Apply the adjoint of `measure` to the weighted `residual`."""
        grid = np.zeros(self.shape, self.dtype)
        grid.reshape(-1)[self._flat] = self.weights * residual
        result = self.to_spectrum(grid)
        result *= self._deviations
        return result

    def point_near(self, values: np.ndarray) -> np.ndarray:
        """Return a start near a tensor, less what the covariance all but rules out.

        Parameters
        ----------
        values : array
            A whole tensor, in the data's units.

        Returns
        -------
        array
            A point. Whitening `values` exactly would give it a huge penalty.
        """
        spectrum = self.to_spectrum((values - self.mean).astype(self.dtype))
        damping = _START_DAMPING * self.reg / self._density
        return spectrum * self._deviations / (self.variances + damping)

    def point_from(self, tensor: Model) -> np.ndarray:
        """Whiten a model exactly, but for any components of no variance, which are dropped."""
        spectrum = self.to_spectrum(as_factored(tensor, self.shape).to_dense() - self.mean)
        never_zero = self.variances + 1e-20 * self.variances.max() + 1e-300
        return spectrum * self._deviations / never_zero

    def tensor(self, point: np.ndarray) -> DenseTensor:
        """Return the model of a point.

        Parameters
        ----------
        point : array
            The whitened array ``g``.

        Returns
        -------
        DenseTensor
            ``W``, in the data's units.
        """
        return DenseTensor(self.from_spectrum(self._deviations * point) + self.mean)

    def initial_point(self, seed: int = 0) -> np.ndarray:
        """Return the point whose tensor is the mean."""
        return np.zeros(self.shape, self.dtype)

    def cost(self, point: np.ndarray) -> float:
        return self.cost_at(point, self.measure(point) - self.targets)

    def cost_at(self, point: np.ndarray, residual: np.ndarray) -> float:
        """Return the objective, given the `residual` ``W − y`` at the observed entries."""
        misfit = float(residual @ (self.weights * residual))
        return 0.5 * (misfit + self.reg * float(np.vdot(point, point)))

    def euclidean_gradient(self, point: np.ndarray) -> np.ndarray:
        return self.pull_back(self.measure(point) - self.targets) + self.reg * point

    def euclidean_hessian(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        return self.pull_back(self.measure(tangent)) + self.reg * tangent

    def preconditioner(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        return self.scaling * tangent
