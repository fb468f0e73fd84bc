"""Positive semidefinite matrices of unit trace and bounded rank, in factored form.

The factor ``U`` of ``X = U Uᵀ`` lies on a sphere, and its rotations ``U Q`` are the same point.
So a tangent vector ``V`` is one of the sphere's with no part ``U Λ`` along those rotations, where
``Λ`` is skew-symmetric. Finding ``Λ`` is a Lyapunov equation, made diagonal by ``U``'s SVD.
"""

from __future__ import annotations

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ..tensors.sizes import positive_integer
from .support import Recent, Seed, type_checked

_ROUNDING = 1e-14  # singular values below this share of the largest count as zero
_LEAST_DRAW = 1e-3  # a random vector whose projection is shorter than this is drawn again


class Spectrahedron(Manifold):
    """The ``n × n`` matrices ``X = U Uᵀ`` with trace 1 and rank at most ``r``.

    A point is the ``n × r`` array ``U``, with ``‖U‖_F = 1``. ``U`` and ``U Q`` are the same
    point for every orthogonal ``Q``, so a cost must depend on ``U Uᵀ`` alone. A tangent vector
    is an ``n × r`` array ``V`` with ``⟨U, V⟩ = 0`` and ``UᵀV`` symmetric, and the metric is
    the Frobenius inner product. ``U`` may lose rank, and ``r`` may exceed ``n``.

    Parameters
    ----------
    n : int
        The size of the matrix.
    r : int
        The number of columns of the factor.

    References
    ----------
    Journée, Bach, Absil and Sepulchre, *Low-rank optimization on the cone of positive
    semidefinite matrices*.

    Examples
    --------
    >>> manifold = Spectrahedron(5, 2)
    >>> manifold.dim
    8
    >>> u = manifold.random_point(seed=0)
    >>> round(float(np.trace(u @ u.T)), 12)
    1.0
    """

    def __init__(self, n: int, r: int) -> None:
        self.n = positive_integer(n, "n")
        self.r = positive_integer(r, "r")
        rank = min(self.n, self.r)
        dimension = self.n * rank - 1 - rank * (rank - 1) // 2
        super().__init__(f"Spectrahedron of {n}x{n} matrices of rank at most {r}", dimension)
        self._lyapunov = Recent(_diagonalise_lyapunov)

    @property
    def typical_dist(self) -> float:
        return np.pi / 2

    @type_checked
    def inner_product(
        self, point: np.ndarray, tangent_vector_a: np.ndarray, tangent_vector_b: np.ndarray
    ) -> float:
        return np.vdot(tangent_vector_a, tangent_vector_b)

    @type_checked
    def norm(self, point: np.ndarray, tangent_vector: np.ndarray) -> float:
        return np.sqrt(np.vdot(tangent_vector, tangent_vector))

    @type_checked
    def projection(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """``V − ⟨V, U⟩U − UΛ``, where ``UᵀUΛ + ΛUᵀU = UᵀV − VᵀU``."""
        if self.dim == 0:
            return self.zero_vector(point)
        vector = vector - np.vdot(point, vector) * point
        if self.r == 1:  # one column has no rotations
            return vector
        left, right, direct_weights, transposed_weights = self._lyapunov(point)
        block = left.T @ vector @ right.T
        vector -= left @ ((direct_weights * block - transposed_weights * block.T) @ right)
        return vector

    to_tangent_space = projection

    def euclidean_to_riemannian_gradient(
        self, point: np.ndarray, euclidean_gradient: np.ndarray
    ) -> np.ndarray:
        return self.projection(point, euclidean_gradient)

    def euclidean_to_riemannian_hessian(
        self,
        point: np.ndarray,
        euclidean_gradient: np.ndarray,
        euclidean_hessian: np.ndarray,
        tangent_vector: np.ndarray,
    ) -> np.ndarray:
        """The projection of ``ehess − ⟨egrad, U⟩V``."""
        radial = np.vdot(euclidean_gradient, point)
        return self.projection(point, euclidean_hessian - radial * tangent_vector)

    @type_checked
    def retraction(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        """``(U + V) / ‖U + V‖``, a retraction of second order."""
        return _normalised(point + tangent_vector)

    @type_checked
    def exp(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        angle = self.norm(point, tangent_vector)
        return _normalised(np.cos(angle) * point + np.sinc(angle / np.pi) * tangent_vector)

    @type_checked
    def log(self, point_a: np.ndarray, point_b: np.ndarray) -> np.ndarray:
        chord = _aligned(point_b, point_a) - point_a
        return (chord - np.vdot(point_a, chord) * point_a) / np.sinc(_angle(chord) / np.pi)

    @type_checked
    def dist(self, point_a: np.ndarray, point_b: np.ndarray) -> float:
        """The angle between ``point_a`` and the nearest rotation of ``point_b``."""
        return _angle(_aligned(point_b, point_a) - point_a)

    @type_checked
    def pair_mean(self, point_a: np.ndarray, point_b: np.ndarray) -> np.ndarray:
        return _normalised(point_a + _aligned(point_b, point_a))

    @type_checked
    def transport(
        self, point_a: np.ndarray, point_b: np.ndarray, tangent_vector_a: np.ndarray
    ) -> np.ndarray:
        return self.projection(point_b, tangent_vector_a)

    def random_point(self, seed: Seed = None) -> np.ndarray:
        """A uniformly random point; ``seed`` is an integer or a NumPy ``Generator``."""
        return _normalised(np.random.default_rng(seed).standard_normal((self.n, self.r)))

    @type_checked
    def random_tangent_vector(self, point: np.ndarray, seed: Seed = None) -> np.ndarray:
        """A random tangent vector of norm 1 (zero if the manifold is a single point)."""
        if self.dim == 0:
            return self.zero_vector(point)
        rng = np.random.default_rng(seed)
        while True:
            vector = self.projection(point, rng.standard_normal((self.n, self.r)))
            # The seed that made the point draws the point again, which projects to zero.
            if self.norm(point, vector) > _LEAST_DRAW:
                return _normalised(vector)

    def zero_vector(self, point: np.ndarray) -> np.ndarray:
        return np.zeros((self.n, self.r))

    def _rotated(self, point: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the same point with its columns rotated at random."""
        return point @ np.linalg.qr(rng.standard_normal((self.r, self.r)))[0]


def _diagonalise_lyapunov(point: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the singular vectors of ``U``, and the weights that give ``UΛ`` in their basis.

    There ``(UΛ)_ij = (σ_i² V_ij − σ_i σ_j V_ji) / (σ_i² + σ_j²)``. Both weights lie in [0, 1],
    so nothing grows as ``U`` loses rank, although ``Λ`` itself does.
    """
    # With more columns than rows, pad the SVD with zeros to r singular values.
    extra = max(point.shape[1] - point.shape[0], 0)
    left, values, right = np.linalg.svd(point, full_matrices=extra > 0)
    if extra:
        left = np.pad(left, ((0, 0), (0, extra)))
        values = np.pad(values, (0, extra))
    values = np.where(values > _ROUNDING * values[0], values, 0.0)
    squares = values[:, None] ** 2
    sums = squares + squares.T
    sums[sums == 0] = 1.0
    return left, right, squares / sums, np.outer(values, values) / sums


def _normalised(array: np.ndarray) -> np.ndarray:
    """Scale an array to a Frobenius norm of 1."""
    return array / np.sqrt(np.vdot(array, array))


def _aligned(point: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the rotation ``point @ Q`` that is nearest to `target` (orthogonal Procrustes)."""
    left, _, right = np.linalg.svd(point.T @ target)
    return point @ (left @ right)


def _angle(chord: np.ndarray) -> float:
    """Return the angle between two points of the unit sphere, from their difference."""
    # An arccosine would lose half the digits of a small angle.
    return 2 * np.arcsin(np.linalg.norm(chord) / 2)
