"""pymanopt's manifolds, with the flaws of its release 2.2.1 put right.

`corrected` gives a copy of a manifold whose class replaces the faulty operations. Its points, its
tangent vectors, its name and its random points are those of the original. Neither pymanopt nor the
user's object is changed. Each correction states the true formula, so it stays right once pymanopt
is mended. Boumal, *An introduction to optimization on smooth manifolds*, derives most of them.
"""

from __future__ import annotations

import copy
from functools import cache
from typing import Any

import numpy as np
import pymanopt.manifolds as theirs
from pymanopt.manifolds.manifold import Manifold
from pymanopt.tools.multi import multihconj, multiherm, multiskewh

from .product import Product
from .support import TangentVector

#: The longest step in a Poincaré ball, in hyperbolic distance. From the centre it reaches the
#: radius 0.76.
_LONGEST_HYPERBOLIC_STEP = 2.0


def corrected(manifold: Manifold) -> Manifold:
    """Return a manifold with the same points, whose operations can be trusted.

    Parameters
    ----------
    manifold : pymanopt manifold
        Any: ours, pymanopt's, a user's subclass of either, or a product of these.

    Returns
    -------
    pymanopt manifold
        The same object if it needs no correction, or has had it. Else a copy, which is still an
        instance of the same class. The methods that a user's subclass overrides are kept.
    """
    result = manifold
    for flawed, correction in _CORRECTIONS.items():
        if isinstance(manifold, flawed) and not isinstance(manifold, correction):
            result = copy.copy(manifold)
            result.__class__ = _with_correction(type(manifold), correction)
    if isinstance(result, Product | theirs.Product):
        return _with_corrected_parts(result)
    return result


@cache
def _with_correction(kind: type, correction: type) -> type:
    """The class that puts a correction between a user's subclass, if any, and pymanopt's class."""
    if issubclass(correction, kind):
        return correction
    return type(kind.__name__, (kind, correction), {})


def _with_corrected_parts(product: Any) -> Manifold:
    """Copy a product, ours or pymanopt's, if any of its parts needs a correction."""
    parts = tuple(map(corrected, product.manifolds))
    if all(new is old for new, old in zip(parts, product.manifolds, strict=True)):
        return product
    result = copy.copy(product)
    if isinstance(result, Product):
        Product.__init__(result, parts)
    else:
        result.manifolds = parts
    return result


class Elliptope(theirs.Elliptope):
    """Matrices with rows of norm 1, as a product of spheres.

    pymanopt's projection should remove a vector's part along the rotations ``Y ↦ Y Q``, and doubles
    it instead. The right one is singular where ``Y`` loses rank, as it does at the optimum of a
    semidefinite program. So rotations are left in: a cost of ``Y Yᵀ`` has no gradient along them.
    """

    @property
    def dim(self) -> int:
        return self._n * (self._k - 1)

    def projection(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return vector - point * np.einsum("ij,ij->i", point, vector)[:, None]

    to_tangent_space = projection

    def euclidean_to_riemannian_hessian(
        self, point: np.ndarray, gradient: np.ndarray, product: np.ndarray, tangent: np.ndarray
    ) -> np.ndarray:
        multipliers = np.einsum("ij,ij->i", point, gradient)[:, None]
        return self.projection(point, product - multipliers * tangent)

    def exp(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        angles = np.linalg.norm(tangent, axis=1, keepdims=True)
        return point * np.cos(angles) + tangent * np.sinc(angles / np.pi)


class _Product(theirs.Product):
    """pymanopt's product does not ask its parts for `embedding`, which a Hessian needs.

    With one array in all, it also refuses its own gradient. `Product.num_values` avoids that.
    """

    num_values = Product.num_values

    def embedding(self, point: Any, tangent: Any) -> TangentVector:
        items = zip(self.manifolds, point, tangent, strict=True)
        return TangentVector(part.embedding(x, vector) for part, x, vector in items)


class _UnitaryGroup(theirs.UnitaryGroup):
    """pymanopt projects on skew-symmetric matrices, and the tangent ones are skew-Hermitian."""

    def projection(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return multiskewh(multihconj(point) @ vector)

    def inner_product(self, point: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
        return float(np.vdot(first, second).real)


class _ComplexCircle(theirs.ComplexCircle):
    """pymanopt's exponential map drops the imaginary part of its result."""

    def exp(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        angles = np.abs(tangent)
        return point * np.cos(angles) + tangent * np.sinc(angles / np.pi)


class _PoincareBall(theirs.PoincareBall):
    """In pymanopt a long step is rounded onto the rim, where every Riemannian gradient vanishes.

    So long steps are cut. It also has no transport, though lengths differ greatly between points.
    """

    def retraction(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        lengths = self.conformal_factor(point) * np.linalg.norm(tangent, axis=-1, keepdims=True)
        moved = self.exp(point, tangent / np.maximum(1.0, lengths / _LONGEST_HYPERBOLIC_STEP))
        is_inside = np.sum(moved * moved, axis=-1, keepdims=True) < 1
        return np.where(is_inside, moved, point)

    def transport(self, source: np.ndarray, target: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        return tangent * (self.conformal_factor(source) / self.conformal_factor(target))


class _SpecialHermitianPositiveDefinite(theirs.SpecialHermitianPositiveDefinite):
    """pymanopt has no Hessian here, and its `to_tangent_space` lets the determinant change.

    The matrices of determinant 1 are totally geodesic among the positive definite ones, so the
    Hessian is the projection of theirs.
    """

    def to_tangent_space(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return self.projection(point, vector)

    def euclidean_to_riemannian_hessian(
        self, point: np.ndarray, gradient: np.ndarray, product: np.ndarray, tangent: np.ndarray
    ) -> np.ndarray:
        ambient = point @ multiherm(product) @ point + tangent @ multiherm(gradient) @ point
        return self.projection(point, ambient)


class _SubspaceSphere(theirs.sphere._SphereSubspaceIntersectionManifold):
    """pymanopt's retraction and `to_tangent_space` let rounding errors lead out of the subspace."""

    def to_tangent_space(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return self.projection(point, vector)

    def retraction(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        moved = self._subspace_projector @ (point + tangent)
        return moved / np.linalg.norm(moved)


#: Each flawed class, and the subclass that corrects it.
_CORRECTIONS: dict[type, type] = {
    correction.__mro__[1]: correction
    for correction in (
        Elliptope,
        _Product,
        _UnitaryGroup,
        _ComplexCircle,
        _PoincareBall,
        _SpecialHermitianPositiveDefinite,
        _SubspaceSphere,
    )
}
