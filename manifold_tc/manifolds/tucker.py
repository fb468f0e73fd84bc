"""The manifold of tensors of fixed multilinear rank.

``G`` is the core, ``G_k`` its unfolding along mode ``k``, and ``Γ_k = G_k G_kᵀ``. ``U_k`` is the
orthonormal factor of that mode, and ``V_k`` a change of it. ``X`` is a point's tensor, and ``ξ``
a tangent vector's. The class gives the geometry and its references. For complex
values, read every ``ᵀ`` as the conjugate transpose.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..tensors.convert import to_tucker
from ..tensors.dense import adjoint, triangle, unfold
from ..tensors.factored import FactoredTensor
from ..tensors.tucker import TuckerTensor
from ..tensors.tucker_algebra import multiply, multiply_all, product_rule
from ..tensors.tucker_ranks import checked_rank
from .differentiable import tucker_dense
from .fixed_rank import ENTERING, LOST, Arrays, FixedRank, checked_shape, is_orthonormal, outside
from .support import Recent, Seed, TangentVector, type_checked
from .tucker_metric import CoreMetric


class FixedRankTucker(FixedRank):
    """Tensors of a given shape and multilinear rank, with the Frobenius metric.

    A point is ``[core, u1, …, uK]``, which stands for ``X = G ×_1 U_1 ⋯ ×_K U_K``, with
    orthonormal factors. A cost takes those arrays. It must not change when a factor is rotated
    and the core rotated back, which holds for every function of ``X``.

    A tangent vector is ``[dG, V_1, …, V_K]`` with ``U_kᵀ V_k = 0``. It stands for the tensor
    ``dG ×_k U_k + Σ_k G ×_k V_k ×_{j≠k} U_j``, whose squared norm is
    ``‖dG‖² + Σ_k ‖V_k G_k‖²``. The Hessian is exact at every point. No operation builds a full
    tensor.

    Parameters
    ----------
    shape : sequence of int
        The size of each of two or more modes.
    rank : int or sequence of int
        The multilinear rank. An integer stands for every mode, cut to what the mode allows.
    dtype : {float, complex}
        The type of the values. With complex ones, each transpose is a conjugate transpose, the
        metric is the real part of the Frobenius product, and `dim` counts real numbers. A cost is
        real, and its gradient ``g`` is such that it changes by ``Re ⟨g, change⟩``.

    References
    ----------
    Kressner, Steinlechner and Vandereycken, *Low-rank tensor completion by Riemannian
    optimization*. Heidel and Schulz, *A Riemannian trust-region method for low-rank tensor
    completion*.

    Examples
    --------
    >>> manifold = FixedRankTucker((30, 40, 20), (3, 4, 2))
    >>> manifold.dim
    285
    >>> [array.shape for array in manifold.random_point(seed=0)]
    [(3, 4, 2), (30, 3), (40, 4), (20, 2)]
    """

    _scale_index = 0

    def __init__(
        self, shape: Sequence[int], rank: int | Sequence[int], dtype: DTypeLike = float
    ) -> None:
        self.shape = checked_shape(shape)
        self.rank = checked_rank(self.shape, rank)
        subspaces = sum(r * (n - r) for n, r in zip(self.shape, self.rank, strict=True))
        dimension = math.prod(self.rank) + subspaces
        super().__init__(f"rank {self.rank}", dimension, len(self.shape) + 1, dtype)
        self.core_metric = Recent(CoreMetric)

    @type_checked
    def inner_product(
        self, point: Arrays, tangent_vector_a: Arrays, tangent_vector_b: Arrays
    ) -> float:
        total: Any = np.vdot(tangent_vector_a[0], tangent_vector_b[0])
        roots = self.core_metric(point[0]).roots
        for root, a, b in zip(roots, tangent_vector_a[1:], tangent_vector_b[1:], strict=True):
            scaled = a @ root
            total += np.vdot(scaled, scaled if b is a else b @ root)
        return total.real

    @type_checked
    def dist(self, point_a: Arrays, point_b: Arrays) -> float:
        """The Frobenius distance, which is the geodesic distance to second order."""
        # Project b onto a's subspaces a mode at a time. The pieces that fall away are mutually
        # orthogonal, so no digits are lost to cancellation.
        core = point_b[0]
        squared = 0.0
        for mode, (u, w) in enumerate(zip(point_a[1:], point_b[1:], strict=True)):
            overlap = adjoint(u) @ w
            remainder = triangle(w - u @ overlap)
            squared += np.sum(np.abs(multiply(core, remainder, mode)) ** 2)
            core = multiply(core, overlap, mode)
        return np.sqrt(squared + np.sum(np.abs(core - point_a[0]) ** 2))

    @type_checked
    def projection(self, point: Arrays, vector: np.ndarray | Arrays) -> TangentVector:
        """Project a dense tensor, or a change ``[dG, dU_1, …]`` of the point's arrays."""
        if not isinstance(vector, np.ndarray):
            return self.to_tangent_space(point, vector)
        if vector.shape != self.shape:
            raise ValueError(f"Expected a tensor of shape {self.shape}, not {vector.shape}.")
        # The projection is the Riemannian gradient of the linear function ⟨vector, X⟩.
        transposed = [adjoint(u) for u in point[1:]]
        partials = [multiply_all(vector, transposed)]
        for mode, unfolding in enumerate(self.core_metric(point[0]).unfoldings):
            partials.append(
                unfold(multiply_all(vector, transposed, mode), mode) @ adjoint(unfolding)
            )
        return self._gradient(point, partials)

    @type_checked
    def to_tangent_space(self, point: Arrays, vector: Arrays) -> TangentVector:
        """Rewrite a change of the point's arrays so that ``U_kᵀ V_k = 0``; its tensor is kept."""
        result = TangentVector([vector[0]])
        for mode, (u, change) in enumerate(zip(point[1:], vector[1:], strict=True)):
            inside = adjoint(u) @ change
            result[0] = result[0] + multiply(point[0], inside, mode)
            is_square = len(u) == len(inside)  # then nothing lies outside the factor
            result.append(np.zeros(u.shape, self.dtype) if is_square else change - u @ inside)
        return result

    @type_checked
    def euclidean_to_riemannian_gradient(
        self, point: Arrays, euclidean_gradient: Arrays
    ) -> TangentVector:
        """From the cost's partial derivatives ``[g, E_1, …]``: ``W_k = (I − UUᵀ) E_k Γ_k⁻¹``.

        The gradient in the full tensor may be given instead, as a dense array.
        """
        dense = self._as_dense(point, euclidean_gradient, "gradient")
        if dense is not None:
            return self.projection(point, dense)
        return self._gradient(point, euclidean_gradient)

    def _gradient(self, point: Arrays, partials: Arrays) -> TangentVector:
        """Return the Riemannian gradient of a function with these partial derivatives."""
        metric = self.core_metric(point[0])
        result = TangentVector([partials[0]])
        for mode, (u, partial) in enumerate(zip(point[1:], partials[1:], strict=True)):
            # Γ⁻¹ magnifies what rounding leaves inside the factor, so project again.
            result.append(outside(u, metric.divide(outside(u, partial), mode)))
        return result

    @type_checked
    def euclidean_to_riemannian_hessian(
        self,
        point: Arrays,
        euclidean_gradient: Arrays,
        euclidean_hessian: Arrays,
        tangent_vector: Arrays,
    ) -> TangentVector:
        """From the partial derivatives and their own derivatives along the tangent vector.

        Along a curve ``c``, ``⟨Hess f[c'], c'⟩ = (f∘c)'' − ⟨grad f, c''⟩``. The corrections
        below are that last term for ``c = (G + t dG, U_k + t V_k − t² U_k V_kᵀ V_k / 2)``.
        Both derivatives may be dense tensors instead.
        """
        euclidean_gradient, euclidean_hessian = self._in_parts(
            point, euclidean_gradient, euclidean_hessian, tangent_vector
        )
        core, metric = point[0], self.core_metric(point[0])
        partials = list(euclidean_hessian)
        for mode, unfolding in enumerate(metric.unfoldings):
            u = point[mode + 1]
            v = tangent_vector[mode + 1]
            partial = euclidean_gradient[mode + 1]
            w = metric.divide(outside(u, partial), mode)  # this mode's part of the gradient
            # Zero for a function of the tensor alone, but not for one that relies on
            # orthonormal factors, such as the core's norm.
            through_core = unfold(euclidean_gradient[0], mode) @ adjoint(unfolding)
            stretch = adjoint(u) @ partial - through_core
            partials[0] = partials[0] - multiply(core, adjoint(v) @ w, mode)
            partials[mode + 1] = (
                partials[mode + 1]
                - v @ ((stretch + adjoint(stretch)) / 2)
                - w @ (unfolding @ adjoint(unfold(tangent_vector[0], mode)))
            )
        return self._gradient(point, partials)

    @type_checked
    def retraction(self, point: Arrays, tangent_vector: Arrays) -> list[np.ndarray]:
        """The truncated higher-order SVD of ``X + ξ``, a retraction of second order.

        The new factors are rotated to lie nearest the old ones, so the arrays move smoothly.
        """
        core = point[0]
        moved_core = point[0] + tangent_vector[0]
        # Write each factor and its change in one orthonormal basis, of at most 2 r columns.
        bases, factors, changes = [], [], []
        outer_blocks = []  # for each mode, the core times the change's part outside the factor
        for mode, r in enumerate(self.rank):
            both = np.hstack([point[mode + 1], tangent_vector[mode + 1]])
            basis, coordinates = np.linalg.qr(both)
            bases.append(basis)
            factors.append(coordinates[:, :r])
            changes.append(coordinates[:, r:])
            outer_blocks.append(multiply(core, coordinates[r:, r:], mode))
        # In these bases X + ξ has K + 1 blocks of the core's size, and zeros elsewhere.
        for mode in range(len(self.rank)):
            factor, change = factors[mode], changes[mode]
            blocks = [factor @ unfold(moved_core, mode) + change @ unfold(core, mode)]
            for other, block in enumerate(outer_blocks):
                if other != mode and block.size:
                    blocks.append(factor @ unfold(block, mode))
            kept = _leading_subspace(np.hstack(blocks), near=factor)
            bases[mode] = bases[mode] @ kept
            factors[mode] = adjoint(kept) @ factor
            changes[mode] = adjoint(kept) @ change
        _, new_core = product_rule(core, moved_core, factors, changes)
        return [new_core, *bases]

    @type_checked
    def transport(
        self, point_a: Arrays, point_b: Arrays, tangent_vector_a: Arrays
    ) -> TangentVector:
        """Project the tangent vector's tensor onto the tangent space at ``point_b``."""
        overlaps = [adjoint(w) @ u for w, u in zip(point_b[1:], point_a[1:], strict=True)]
        changes = [adjoint(w) @ v for w, v in zip(point_b[1:], tangent_vector_a[1:], strict=True)]
        # The projection is the Riemannian gradient at B of the linear function ⟨ξ, X⟩.
        parts = point_a[0], tangent_vector_a[0], overlaps, changes
        _, core_partial = product_rule(*parts)
        partials = [core_partial]
        for mode, unfolding in enumerate(self.core_metric(point_b[0]).unfoldings):
            product, derivative = product_rule(*parts, skip=mode)
            along_factor = unfold(derivative, mode) @ adjoint(unfolding)
            along_change = unfold(product, mode) @ adjoint(unfolding)
            partials.append(
                point_a[mode + 1] @ along_factor + tangent_vector_a[mode + 1] @ along_change
            )
        return self._gradient(point_b, partials)

    @type_checked
    def log(self, point_a: Arrays, point_b: Arrays) -> TangentVector:
        """The projection of ``B − A``, which inverts `retraction` to second order."""
        # A tensor is tangent at its own point: it is the change of the core by itself.
        a = TangentVector([point_a[0], *self.zero_vector(point_a)[1:]])
        b = TangentVector([point_b[0], *self.zero_vector(point_b)[1:]])
        return self.transport(point_b, point_a, b) - a

    @type_checked
    def pair_mean(self, point_a: Arrays, point_b: Arrays) -> list[np.ndarray]:
        """The truncated higher-order SVD of ``(A + B) / 2``."""
        # The sum has both sets of factors side by side, and the two cores on its diagonal.
        rank = point_a[0].shape
        first = np.pad(point_a[0], [(0, r) for r in rank])
        second = np.pad(point_b[0], [(r, 0) for r in rank])
        factors = tuple(np.hstack(pair) for pair in zip(point_a[1:], point_b[1:], strict=True))
        return _nearest_point(TuckerTensor((first + second) / 2, factors), rank)

    def random_point(self, seed: Seed = None) -> list[np.ndarray]:
        """A Gaussian core with random orthonormal factors; ``seed`` may be a ``Generator``."""
        rng = np.random.default_rng(seed)
        sizes = zip(self.shape, self.rank, strict=True)
        factors = [np.linalg.qr(self._normal(rng, size))[0] for size in sizes]
        return [self._normal(rng, self.rank), *factors]

    @type_checked
    def random_tangent_vector(self, point: Arrays, seed: Seed = None) -> TangentVector:
        """A tangent vector of norm 1, uniform in the metric."""
        rng = np.random.default_rng(seed)
        vector = TangentVector([self._normal(rng, self.rank)])
        # The seed that made the point draws the point again, and no factor would move.
        if np.allclose(vector[0] * point[0].flat[0], point[0] * vector[0].flat[0], atol=0):
            rng = np.random.default_rng(rng.integers(2**63))
            vector[0] = self._normal(rng, self.rank)
        for u, root in zip(point[1:], self.core_metric(point[0]).inverse_roots, strict=True):
            vector.append(outside(u, self._normal(rng, u.shape)) @ adjoint(root))
        return vector / self.norm(point, vector)

    def tensor(self, point: Arrays) -> TuckerTensor:
        return TuckerTensor(point[0], tuple(point[1:]))

    def _nearest_point(self, tensor: FactoredTensor, leading: bool = False) -> list[np.ndarray]:
        if leading:
            tensor = to_tucker(tensor, (1,) * len(self.rank))
        return self._in_own_type(_nearest_point(tensor, self.rank))

    @type_checked
    def _has_full_rank(self, point: Arrays, lost: float = LOST) -> bool:
        return point[0].shape == self.rank and _has_full_rank(point[0], lost)

    def _dense(self, arrays: Any) -> Any:
        return tucker_dense(arrays[0], arrays[1:])

    def _holds(self, tensor: FactoredTensor) -> bool:
        if not isinstance(tensor, TuckerTensor) or not self._has_full_rank(tensor._arrays):
            return False
        return all(map(is_orthonormal, tensor.factors))

    def _rotated(self, point: Arrays, rng: np.random.Generator) -> list[np.ndarray]:
        """Return the same point with each factor rotated at random, and the core rotated back."""
        rotations = [np.linalg.qr(self._normal(rng, (r, r)))[0] for r in self.rank]
        factors = [u @ adjoint(q) for u, q in zip(point[1:], rotations, strict=True)]
        return [multiply_all(point[0], rotations), *factors]


def _leading_subspace(matrix: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Return as many left singular vectors as `near` has columns, rotated to lie nearest to it."""
    vectors = np.linalg.svd(matrix, full_matrices=False)[0][:, : near.shape[1]]
    left, _, right = np.linalg.svd(adjoint(vectors) @ near)  # the orthogonal Procrustes problem
    return vectors @ (left @ right)


def _has_full_rank(core: np.ndarray, lost: float = LOST) -> bool:
    """Tell whether each unfolding's singular values are all above `lost` times its largest."""
    spectra = (np.linalg.svd(unfold(core, mode), compute_uv=False) for mode in range(core.ndim))
    return all(values[-1] > lost * values[0] for values in spectra)


def _nearest_point(tensor: FactoredTensor, rank: Sequence[int]) -> list[np.ndarray]:
    """Return the truncated higher-order SVD, with tiny random components if its rank falls short.

    The manifold has no tangent space at a lower rank, so a solver could not leave it. A zero
    tensor gives those components no scale, and its core stays zero.
    """
    rng = np.random.default_rng(0)
    if tensor._has_zero_rank:
        core = np.zeros((0,) * len(rank))
        factors = [np.zeros((size, 0)) for size in tensor.shape]
    else:
        core, *factors = to_tucker(tensor, rank)._arrays
    core = np.pad(core, [(0, r - kept) for r, kept in zip(rank, core.shape, strict=True)])
    if not _has_full_rank(core):
        core = core + ENTERING * np.abs(core).max() * rng.standard_normal(core.shape)
    return [core, *(_completed(u, r, rng) for u, r in zip(factors, rank, strict=True))]


def _completed(basis: np.ndarray, rank: int, rng: np.random.Generator) -> np.ndarray:
    """Extend an orthonormal basis to `rank` columns, with random ones."""
    known = basis.shape[1]
    extra = rng.standard_normal((len(basis), rank - known))
    orthonormal, _ = np.linalg.qr(np.hstack([basis, extra]))
    return np.hstack([basis, orthonormal[:, known:]])
