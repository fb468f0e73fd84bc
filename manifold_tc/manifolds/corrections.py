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

from .product import PRODUCTS, Product
from .support import TangentVector

#: In a Poincaré ball, the metric has hardly a digit left beyond this radius.
_LARGEST_RADIUS = 1 - 1e-14
#: Singular values this near each other cost a gradient about half its digits.
_EQUAL_VALUES = 1e-6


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
            result = copy.copy(result)
            kind: type = type(result)
            result.__class__ = _with_correction(kind, correction)
    if isinstance(result, PRODUCTS):
        return _with_corrected_parts(result)
    return result


def uncorrected_flaw(manifold: Manifold, point: Any) -> tuple[str, str] | None:
    """Name a flaw that no correction removes, if it bears on this point.

    Parameters
    ----------
    manifold : pymanopt manifold
    point : point of that manifold

    Returns
    -------
    (str, str) or None
        The flaw and the remedy.
    """
    if isinstance(manifold, PRODUCTS):
        flat_parts = zip(manifold.manifolds, point, strict=True)
        flaws = (
            uncorrected_flaw(*pair) for pair in flat_parts if not isinstance(pair[0], PRODUCTS)
        )
        return next(filter(None, flaws), None)
    if not isinstance(manifold, theirs.FixedRankEmbedded):
        return None
    values = np.sort(point[1])
    if np.any(np.diff(values) <= _EQUAL_VALUES * values[1:]):
        return (
            "pymanopt's FixedRankEmbedded has no accurate gradient where two singular values are "
            "equal, as they are here. The fault is the manifold's, and not the cost's.",
            "Use FixedRankTucker, from manifold_tc.manifolds, with a shape of two modes.",
        )
    return None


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
    """pymanopt steps along geodesics, which all bend to the rim, where every gradient vanishes.

    Here a step is straight, and is pulled in if it would more than halve the distance to the rim.
    pymanopt also has no transport, though lengths differ greatly between points.
    """

    def retraction(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        moved = point + tangent
        radii = np.linalg.norm(point, axis=-1, keepdims=True)
        limits = np.minimum((1 + radii) / 2, np.maximum(radii, _LARGEST_RADIUS))
        return moved * (limits / np.maximum(limits, np.linalg.norm(moved, axis=-1, keepdims=True)))

    def transport(self, source: np.ndarray, target: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        return tangent * (self.conformal_factor(source) / self.conformal_factor(target))


class _PositiveDefinite(theirs.positive_definite._PositiveDefiniteBase):
    """In pymanopt, a vector that rounding has left not quite Hermitian can have the norm NaN."""

    def norm(self, point: np.ndarray, tangent: np.ndarray) -> float:
        return np.sqrt(abs(self.inner_product(point, tangent, tangent)))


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
        _PositiveDefinite,
        _SpecialHermitianPositiveDefinite,
        _SubspaceSphere,
    )
}
