"""The manifold of tensors of fixed tensor-train rank.

A point's cores may be in any form, but the formulas are simple only for orthogonal ones. So each
operation finds the point's `Frame` (its orthogonal forms), rewrites its arguments as changes of
the left-orthogonal cores, works there, and rewrites the result for the given cores. ``X`` is a
point's tensor, and ``ξ`` a tangent vector's. The class gives the geometry and its references.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..tensors import tt_algebra, tt_ranks
from ..tensors.convert import to_tt
from ..tensors.dense import adjoint, require_real
from ..tensors.factored import FactoredTensor
from ..tensors.tt import TTTensor
from ..tensors.tt_algebra import Cores, from_left, from_right, tall
from .differentiable import tt_dense
from .fixed_rank import ENTERING, LOST, FixedRank, checked_shape, is_orthonormal
from .support import Recent, Seed, TangentVector, type_checked
from .tt_curvature import Curvature
from .tt_frame import Frame


class FixedRankTT(FixedRank):
    """Tensors of a given shape and tensor-train rank, with the Frobenius metric.

    A point is a list of cores ``G_k`` of shape ``(r_{k−1}, n_k, r_k)``, which stands for
    ``X[i, j, …] = G_1[:, i, :] G_2[:, j, :] ⋯``. A cost takes those arrays. The cores may be in
    any form. In the points that the manifold returns, all but the last are left-orthogonal, so
    ``‖X‖ = ‖G_K‖``. A cost must not change when a bond is rotated, which holds for every function
    of ``X``.

    A tangent vector is a list of changes ``D_k`` of the cores. It stands for the tensor
    ``Σ_k G_1 ⋯ D_k ⋯ G_K``, whose terms are mutually orthogonal. The Hessian is exact at every
    point. No operation builds a full tensor, and each takes ``O(K n r³)`` time.

    Parameters
    ----------
    shape : sequence of int
        The size of each of two or more modes.
    rank : int or sequence of int
        The rank of each of the ``K − 1`` bonds. An integer stands for every bond, cut to what
        the bond allows.
    dtype : {float, complex}
        The type of the values. With complex ones, each transpose is a conjugate transpose, the
        metric is the real part of the Frobenius product, and `dim` counts real numbers. A cost is
        real, and its gradient ``g`` is such that it changes by ``Re ⟨g, change⟩``.

    References
    ----------
    Holtz, Rohwedder and Schneider, *On manifolds of tensors of fixed TT-rank*. Steinlechner,
    *Riemannian optimization for high-dimensional tensor completion*. Psenka and Boumal,
    *Second-order optimization for tensors with fixed tensor-train rank*.

    Examples
    --------
    >>> manifold = FixedRankTT((4, 5, 3, 4), (2, 3, 2))
    >>> manifold.dim
    47
    >>> [core.shape for core in manifold.random_point(seed=0)]
    [(1, 4, 2), (2, 5, 3), (3, 3, 2), (2, 4, 1)]
    """

    _scale_index = -1

    def __init__(
        self, shape: Sequence[int], rank: int | Sequence[int], dtype: DTypeLike = float
    ) -> None:
        self.shape = checked_shape(shape)
        self.rank = tt_ranks.checked_rank(self.shape, rank)
        self._core_shapes = tt_ranks.core_shapes(self.shape, self.rank)
        dimension = tt_ranks.dimension(self.shape, self.rank)
        super().__init__(f"TT rank {self.rank}", dimension, len(self.shape), dtype)
        self._frames = Recent(self._new_frame)
        self._curvatures = Recent(self._new_curvature, size=2)

    def _frame(self, point: Cores) -> Frame:
        """The point's orthogonal forms. Those of the last few points are remembered."""
        return self._frames(*point)

    def _new_frame(self, *cores: np.ndarray) -> Frame:
        """Check the shapes of a point that is not in the cache, and find its orthogonal forms."""
        shapes = [core.shape for core in cores]
        if shapes != self._core_shapes:
            raise ValueError(f"A point's cores have shapes {self._core_shapes}, not {shapes}.")
        if not self._is_complex:
            for core in cores:
                require_real(core, "A point's cores")
        return Frame(*self._in_own_type(cores))

    def _new_curvature(self, *arrays: np.ndarray) -> Curvature:
        """Prepare the Hessian from a point's cores, followed by the cost's partial derivatives."""
        cores, partials = arrays[: len(self.shape)], arrays[len(self.shape) :]
        frame = self._frame(cores)
        return Curvature(frame, frame.partials_in_left(partials))

    @type_checked
    def inner_product(
        self, point: Cores, tangent_vector_a: Cores, tangent_vector_b: Cores
    ) -> float:
        frame = self._frame(point)
        first = frame.changes_of_left(tangent_vector_a)
        same = tangent_vector_b is tangent_vector_a
        second = first if same else frame.changes_of_left(tangent_vector_b)
        total: Any = 0.0
        for root, a, b in zip(frame.roots, first, second, strict=True):
            scaled = tall(a) @ root
            total += np.vdot(scaled, scaled if same else tall(b) @ root)
        return total.real

    @type_checked
    def dist(self, point_a: Cores, point_b: Cores) -> float:
        """The Frobenius distance, which is the geodesic distance to second order."""
        return tt_algebra.norm(tt_algebra.summed(point_a, tt_algebra.scaled(point_b, -1.0)))

    @type_checked
    def projection(self, point: Cores, vector: np.ndarray | TTTensor | Cores) -> TangentVector:
        """Project a dense tensor, a `TTTensor` of any rank, or a change of the point's cores."""
        if not isinstance(vector, np.ndarray | TTTensor):
            return self.to_tangent_space(point, vector)
        if vector.shape != self.shape:
            raise ValueError(f"Expected a tensor of shape {self.shape}, not {vector.shape}.")
        frame = self._frame(point)
        if isinstance(vector, TTTensor):
            if not self._is_complex:
                vector._require_real("A real manifold", "Give the manifold dtype=complex.")
            return _tangent(frame, frame.project_train(vector.cores))
        return _tangent(frame, frame.project_dense(vector))

    @type_checked
    def to_tangent_space(self, point: Cores, vector: Cores) -> TangentVector:
        """Rewrite a change of the cores so that its terms are orthogonal; its tensor is kept."""
        frame = self._frame(point)
        changes = frame.changes_of_left(vector)
        result = []
        # The part of a change that lies inside its own core is handed on to the next core.
        inside = np.zeros((1, 1))
        for mode, (u, change) in enumerate(zip(frame.left, changes, strict=True)):
            change = change + from_left(inside, u)
            inside = adjoint(tall(u)) @ tall(change)
            result.append(frame.horizontal(change, mode))
        return _tangent(frame, result)

    @type_checked
    def euclidean_to_riemannian_gradient(
        self, point: Cores, euclidean_gradient: Cores
    ) -> TangentVector:
        """From the cost's partial derivatives in the cores, or its gradient as a dense tensor."""
        dense = self._as_dense(point, euclidean_gradient, "gradient")
        if dense is not None:
            return self.projection(point, dense)
        frame = self._frame(point)
        return _tangent(frame, frame.gradient(frame.partials_in_left(euclidean_gradient)))

    @type_checked
    def euclidean_to_riemannian_hessian(
        self,
        point: Cores,
        euclidean_gradient: Cores,
        euclidean_hessian: Cores,
        tangent_vector: Cores,
    ) -> TangentVector:
        """From the partial derivatives and their own derivatives along the tangent vector.

        Both may be dense tensors instead.
        """
        euclidean_gradient, euclidean_hessian = self._in_parts(
            point, euclidean_gradient, euclidean_hessian, tangent_vector
        )
        frame = self._frame(point)
        curvature = self._curvatures(*point, *euclidean_gradient)
        products = frame.partials_in_left(euclidean_hessian)
        return _tangent(frame, curvature.hessian(products, frame.changes_of_left(tangent_vector)))

    @type_checked
    def retraction(self, point: Cores, tangent_vector: Cores) -> list[np.ndarray]:
        """``X + ξ`` rounded to the manifold's rank, a retraction of second order.

        The new bonds are rotated to lie nearest the old ones, so the arrays move smoothly.
        """
        frame = self._frame(point)
        moved = frame.train(frame.changes_of_left(tangent_vector), plus_point=True)
        return frame.aligned(tt_algebra.rounded(moved, self.rank))

    @type_checked
    def transport(self, point_a: Cores, point_b: Cores, tangent_vector_a: Cores) -> TangentVector:
        """Project the tangent vector's tensor onto the tangent space at ``point_b``."""
        source, target = self._frame(point_a), self._frame(point_b)
        train = source.train(source.changes_of_left(tangent_vector_a))
        return _tangent(target, target.project_train(train))

    @type_checked
    def log(self, point_a: Cores, point_b: Cores) -> TangentVector:
        """The projection of ``B − A``, which inverts `retraction` to second order."""
        frame = self._frame(point_a)
        changes = frame.project_train(point_b)
        changes[-1] -= frame.left[-1]  # A itself is the change of its last core by that core
        return _tangent(frame, changes)

    @type_checked
    def pair_mean(self, point_a: Cores, point_b: Cores) -> list[np.ndarray]:
        """``(A + B) / 2`` rounded to the manifold's rank."""
        mean = tt_algebra.scaled(tt_algebra.summed(point_a, point_b), 0.5)
        return self._nearest_point(self.tensor(mean))

    def random_point(self, seed: Seed = None) -> list[np.ndarray]:
        """Random left-orthogonal cores and a Gaussian last one; ``seed`` may be a ``Generator``."""
        rng = np.random.default_rng(seed)
        *cores, last = (self._normal(rng, shape) for shape in self._core_shapes)
        return [*(tt_algebra.split_left(core)[0] for core in cores), last]

    @type_checked
    def random_tangent_vector(self, point: Cores, seed: Seed = None) -> TangentVector:
        """A tangent vector of norm 1, uniform in the metric."""
        # A stream of its own: the seed that made the point would draw the point again.
        rng = np.random.default_rng(np.random.default_rng(seed).integers(2**63))
        frame = self._frame(point)
        parts = [self._normal(rng, shape) for shape in self._core_shapes]
        vector = _tangent(frame, frame.from_orthonormal(parts))
        return vector / self.norm(point, vector)

    def tensor(self, point: Cores) -> TTTensor:
        return TTTensor(tuple(point))

    def _nearest_point(self, tensor: FactoredTensor, leading: bool = False) -> list[np.ndarray]:
        rank = (1,) * len(self.rank) if leading else self.rank
        cores = self._in_own_type(to_tt(tensor, rank).cores)
        if self._has_full_rank(cores):
            return cores
        noise = self.random_point(0)
        noise[-1] *= ENTERING * np.abs(cores[-1]).max()
        if not noise[-1].any():  # the tensor is zero
            return noise
        return tt_algebra.rounded(tt_algebra.summed(cores, noise), self.rank)

    @type_checked
    def _has_full_rank(self, point: Cores, lost: float = LOST) -> bool:
        if [core.shape for core in point] != self._core_shapes:
            return False
        return all(values[-1] > lost * values[0] for values in tt_algebra.bond_spectra(point))

    def _dense(self, arrays: Any) -> Any:
        return tt_dense(list(arrays))

    def _holds(self, tensor: FactoredTensor) -> bool:
        if not isinstance(tensor, TTTensor) or not self._has_full_rank(tensor.cores):
            return False
        return all(is_orthonormal(tall(core)) for core in tensor.cores[:-1])

    def _rotated(self, point: Cores, rng: np.random.Generator) -> list[np.ndarray]:
        """Return the same point with each bond rotated at random."""
        cores = list(point)
        for bond, r in enumerate(self.rank):
            rotation = np.linalg.qr(self._normal(rng, (r, r)))[0]
            cores[bond] = from_right(cores[bond], rotation)
            cores[bond + 1] = from_left(adjoint(rotation), cores[bond + 1])
        return cores


def _tangent(frame: Frame, changes: Cores) -> TangentVector:
    """Rewrite changes of the frame's left-orthogonal cores as a tangent vector at its point."""
    return TangentVector(frame.changes_of_given(changes))
