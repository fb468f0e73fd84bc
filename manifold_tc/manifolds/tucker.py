"""The manifold of tensors of fixed multilinear rank."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..tensors.convert import to_tucker
from ..tensors.dense import unfold
from ..tensors.factored import FactoredTensor
from ..tensors.tucker import TuckerTensor
from ..tensors.tucker_algebra import multiply, multiply_all, product_rule
from ..tensors.tucker_ranks import checked_rank
from . import tucker_points
from .fixed_rank import LOST, Arrays, FixedRank, checked_shape, is_orthonormal, outside
from .support import Recent, Seed, TangentVector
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

    scale_index = 0

    def __init__(self, shape: Sequence[int], rank: int | Sequence[int]) -> None:
        self.shape = checked_shape(shape)
        self.rank = checked_rank(self.shape, rank)
        free = sum(r * (n - r) for n, r in zip(self.shape, self.rank, strict=True))
        name = f"Manifold of {'x'.join(map(str, self.shape))} tensors of rank {self.rank}"
        super().__init__(name, math.prod(self.rank) + free, point_layout=len(self.shape) + 1)
        self.core_metric = Recent(CoreMetric)

    def inner_product(
        self, point: Arrays, tangent_vector_a: Arrays, tangent_vector_b: Arrays
    ) -> float:
        total: Any = np.vdot(tangent_vector_a[0], tangent_vector_b[0])
        roots = self.core_metric(point[0]).roots
        for root, a, b in zip(roots, tangent_vector_a[1:], tangent_vector_b[1:], strict=True):
            scaled = a @ root
            total += np.vdot(scaled, scaled if b is a else b @ root)
        return total

    def dist(self, point_a: Arrays, point_b: Arrays) -> float:
        """The Frobenius distance, which is the geodesic distance to second order."""
        # Project b onto a's subspaces a mode at a time. The pieces that fall away are mutually
        # orthogonal, so no digits are lost to cancellation.
        core, squared = point_b[0], 0.0
        for mode, (u, w) in enumerate(zip(point_a[1:], point_b[1:], strict=True)):
            overlap = u.T @ w
            outside: Any = np.linalg.qr(w - u @ overlap, mode="r")
            squared += np.sum(multiply(core, outside, mode) ** 2)
            core = multiply(core, overlap, mode)
        return np.sqrt(squared + np.sum((core - point_a[0]) ** 2))

    def projection(self, point: Arrays, vector: np.ndarray | Arrays) -> TangentVector:
        """Project a dense tensor, or a change ``[dG, dU_1, …]`` of the point's arrays."""
        if not isinstance(vector, np.ndarray):
            return self.to_tangent_space(point, vector)
        if vector.shape != self.shape:
            raise ValueError(f"Expected a tensor of shape {self.shape}, not {vector.shape}.")
        transposed = [u.T for u in point[1:]]
        partials = [multiply_all(vector, transposed)]
        for mode, unfolding in enumerate(self.core_metric(point[0]).unfoldings):
            partials.append(unfold(multiply_all(vector, transposed, mode), mode) @ unfolding.T)
        return self.euclidean_to_riemannian_gradient(point, partials)

    def to_tangent_space(self, point: Arrays, vector: Arrays) -> TangentVector:
        """Rewrite a change of the point's arrays so that ``U_kᵀ V_k = 0``; its tensor is kept."""
        result = TangentVector([vector[0]])
        for mode, (u, change) in enumerate(zip(point[1:], vector[1:], strict=True)):
            inside = u.T @ change
            result[0] = result[0] + multiply(point[0], inside, mode)
            result.append(change - u @ inside if len(u) > len(inside) else np.zeros(u.shape))
        return result

    def euclidean_to_riemannian_gradient(
        self, point: Arrays, euclidean_gradient: Arrays
    ) -> TangentVector:
        """From the cost's partial derivatives ``[g, E_1, …]``: ``W_k = (I − UUᵀ) E_k Γ_k⁻¹``."""
        metric = self.core_metric(point[0])
        result = TangentVector([euclidean_gradient[0]])
        for mode, (u, partial) in enumerate(zip(point[1:], euclidean_gradient[1:], strict=True)):
            result.append(outside(u, metric.divide(outside(u, partial), mode)))
        return result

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
        """
        core, metric = point[0], self.core_metric(point[0])
        partials = list(euclidean_hessian)
        for mode, unfolding in enumerate(metric.unfoldings):
            u, v, partial = point[mode + 1], tangent_vector[mode + 1], euclidean_gradient[mode + 1]
            w = metric.divide(outside(u, partial), mode)
            # Zero for a function of the tensor alone, but not for one that relies on
            # orthonormal factors, such as the core's norm.
            stretch = u.T @ partial - unfold(euclidean_gradient[0], mode) @ unfolding.T
            partials[0] = partials[0] - multiply(core, v.T @ w, mode)
            partials[mode + 1] = (
                partials[mode + 1]
                - v @ ((stretch + stretch.T) / 2)
                - w @ (unfolding @ unfold(tangent_vector[0], mode).T)
            )
        return self.euclidean_to_riemannian_gradient(point, partials)

    def retraction(self, point: Arrays, tangent_vector: Arrays) -> list[np.ndarray]:
        """The truncated higher-order SVD of ``X + ξ``, a retraction of second order.

        The new factors are rotated to lie nearest the old ones, so the arrays move smoothly.
        """
        core, moved = point[0], point[0] + tangent_vector[0]
        bases, olds, changes, leaks = [], [], [], []
        for mode, r in enumerate(self.rank):
            basis, triangle = np.linalg.qr(np.hstack([point[mode + 1], tangent_vector[mode + 1]]))
            bases.append(basis)
            olds.append(triangle[:, :r])
            changes.append(triangle[:, r:])
            leaks.append(multiply(core, triangle[r:, r:], mode))
        # In these bases X + ξ has K + 1 blocks of the core's size, and zeros elsewhere.
        for mode, r in enumerate(self.rank):
            blocks = [olds[mode] @ unfold(moved, mode) + changes[mode] @ unfold(core, mode)]
            for other, leak in enumerate(leaks):
                if other != mode and leak.size:
                    blocks.append(olds[mode] @ unfold(leak, mode))
            kept = np.linalg.svd(np.hstack(blocks), full_matrices=False)[0][:, :r]
            left, _, right = np.linalg.svd(kept.T @ olds[mode])
            kept = kept @ (left @ right)
            bases[mode] = bases[mode] @ kept
            olds[mode], changes[mode] = kept.T @ olds[mode], kept.T @ changes[mode]
        return [product_rule(core, moved, olds, changes)[1], *bases]

    def transport(
        self, point_a: Arrays, point_b: Arrays, tangent_vector_a: Arrays
    ) -> TangentVector:
        """Project the tangent vector's tensor onto the tangent space at ``point_b``."""
        overlaps = [w.T @ u for w, u in zip(point_b[1:], point_a[1:], strict=True)]
        changes = [w.T @ v for w, v in zip(point_b[1:], tangent_vector_a[1:], strict=True)]
        parts = point_a[0], tangent_vector_a[0], overlaps, changes
        partials = [product_rule(*parts)[1]]
        for mode, unfolding in enumerate(self.core_metric(point_b[0]).unfoldings):
            plain, varied = (unfold(c, mode) @ unfolding.T for c in product_rule(*parts, mode))
            partials.append(point_a[mode + 1] @ varied + tangent_vector_a[mode + 1] @ plain)
        return self.euclidean_to_riemannian_gradient(point_b, partials)

    def log(self, point_a: Arrays, point_b: Arrays) -> TangentVector:
        """The projection of ``B − A``, which inverts `retraction` to second order."""
        a, b = (TangentVector([x[0], *self.zero_vector(x)[1:]]) for x in (point_a, point_b))
        return self.transport(point_b, point_a, b) - a

    def pair_mean(self, point_a: Arrays, point_b: Arrays) -> list[np.ndarray]:
        """The truncated higher-order SVD of ``(A + B) / 2``."""
        return tucker_points.midpoint(point_a, point_b)

    def random_point(self, seed: Seed = None) -> list[np.ndarray]:
        """A Gaussian core with random orthonormal factors; ``seed`` may be a ``Generator``."""
        rng = np.random.default_rng(seed)
        sizes = zip(self.shape, self.rank, strict=True)
        factors = [np.linalg.qr(rng.standard_normal(size))[0] for size in sizes]
        return [rng.standard_normal(self.rank), *factors]

    def random_tangent_vector(self, point: Arrays, seed: Seed = None) -> TangentVector:
        """A tangent vector of norm 1, uniform in the metric."""
        rng = np.random.default_rng(seed)
        vector = TangentVector([rng.standard_normal(self.rank)])
        # The seed that made the point draws the point again, and no factor would move.
        if np.allclose(vector[0] * point[0].flat[0], point[0] * vector[0].flat[0], atol=0):
            rng = np.random.default_rng(rng.integers(2**63))
            vector[0] = rng.standard_normal(self.rank)
        for u, root in zip(point[1:], self.core_metric(point[0]).inverse_roots, strict=True):
            vector.append(outside(u, rng.standard_normal(u.shape)) @ root.T)
        return vector / self.norm(point, vector)

    def tensor(self, point: Arrays) -> TuckerTensor:
        return TuckerTensor(point[0], tuple(point[1:]))

    def nearest_point(self, tensor: FactoredTensor, leading: bool = False) -> list[np.ndarray]:
        if leading:
            tensor = to_tucker(tensor, (1,) * len(self.rank))
        return tucker_points.nearest_point(tensor, self.rank)

    def has_full_rank(self, point: Arrays, lost: float = LOST) -> bool:
        return point[0].shape == self.rank and tucker_points.has_full_rank(point[0], lost)

    def _holds(self, tensor: FactoredTensor) -> bool:
        if not isinstance(tensor, TuckerTensor) or not self.has_full_rank(tensor._arrays):
            return False
        return all(map(is_orthonormal, tensor.factors))

    def _rotated(self, point: Arrays, rng: np.random.Generator) -> list[np.ndarray]:
        """Other arrays for the same point."""
        rotations = [np.linalg.qr(rng.standard_normal((r, r)))[0] for r in self.rank]
        factors = [u @ q.T for u, q in zip(point[1:], rotations, strict=True)]
        return [multiply_all(point[0], rotations), *factors]
