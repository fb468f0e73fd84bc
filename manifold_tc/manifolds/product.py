"""Products of manifolds, which nest and take parts of any layout.

Every operation of a product is that of each part on its own item. pymanopt's own product refuses
another product as a part, and cannot be seeded.

A product's *layout* is the number of arrays in each part's item. pymanopt hands a cost all arrays
in one flat list, and groups them again by that layout, one level deep only. So a product that is
itself a part has a flat list as its item, and `_Nested` converts between that and its own groups.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pymanopt.manifolds
from pymanopt.manifolds.manifold import Manifold

from .support import Seed, TangentVector, draw, rotated


class Product(Manifold):
    """The product of manifolds, with the sum of their metrics.

    A point is a list with one item for each part, and so is a tangent vector. The item of a
    part with several arrays (a Tucker manifold, or another product) is the flat sequence of
    those arrays. A cost takes all the arrays in order.

    Parameters
    ----------
    manifolds : sequence of pymanopt manifolds
        The parts: this package's, pymanopt's own, or further products.

    Examples
    --------
    >>> from pymanopt.manifolds import Sphere
    >>> from manifold_tc.manifolds import Spectrahedron
    >>> manifold = Product([Product([Spectrahedron(4, 2), Sphere(3)]), Spectrahedron(5, 1)])
    >>> (u, x), v = manifold.random_point(seed=0)
    >>> u.shape, x.shape, v.shape
    ((4, 2), (3,), (5, 1))
    """

    def __init__(self, manifolds: Iterable[Manifold]) -> None:
        if isinstance(manifolds, Manifold):
            raise TypeError("Product takes a list of manifolds: write Product([a, b]).")
        self.manifolds = tuple(manifolds)
        if not self.manifolds:
            raise ValueError("A product needs at least one manifold.")
        for position, part in enumerate(self.manifolds):
            if not isinstance(part, Manifold):
                raise TypeError(f"Part {position} is not a pymanopt manifold: {part!r}.")
        self._parts: list[Any] = [
            _Nested(part) if isinstance(part, PRODUCTS) else part for part in self.manifolds
        ]
        super().__init__(
            "Product of " + " x ".join(f"({part})" for part in self.manifolds),
            sum(int(part.dim) for part in self.manifolds),
            point_layout=tuple(int(part.num_values) for part in self.manifolds),
        )

    @property
    def num_values(self) -> int:
        """The number of arrays in a point."""
        count = sum(self.point_layout)
        return _ListOfOne(1) if count == 1 else count

    @property
    def typical_dist(self) -> float:
        return np.sqrt(sum(_typical_dist(part) ** 2 for part in self.manifolds))

    def _each(self, method: str, *arguments: Sequence) -> list:
        """Call `method` of each part on its own item of each argument, and list the results."""
        rows = zip(self._parts, *arguments, strict=True)
        return [getattr(part, method)(*values) for part, *values in rows]

    def inner_product(
        self, point: Sequence, tangent_vector_a: Sequence, tangent_vector_b: Sequence
    ) -> float:
        total = 0.0
        for part, x, a, b in zip(
            self._parts, point, tangent_vector_a, tangent_vector_b, strict=True
        ):
            total += part.inner_product(x, a, b)
        return total

    def norm(self, point: Sequence, tangent_vector: Sequence) -> float:
        return np.sqrt(self.inner_product(point, tangent_vector, tangent_vector))

    def dist(self, point_a: Sequence, point_b: Sequence) -> float:
        return np.sqrt(sum(d**2 for d in self._each("dist", point_a, point_b)))

    def projection(self, point: Sequence, vector: Sequence) -> TangentVector:
        return TangentVector(self._each("projection", point, vector))

    def to_tangent_space(self, point: Sequence, vector: Sequence) -> TangentVector:
        return TangentVector(self._each("to_tangent_space", point, vector))

    def embedding(self, point: Sequence, tangent_vector: Sequence) -> TangentVector:
        return TangentVector(self._each("embedding", point, tangent_vector))

    def euclidean_to_riemannian_gradient(
        self, point: Sequence, euclidean_gradient: Sequence
    ) -> TangentVector:
        return TangentVector(
            self._each("euclidean_to_riemannian_gradient", point, euclidean_gradient)
        )

    def euclidean_to_riemannian_hessian(
        self,
        point: Sequence,
        euclidean_gradient: Sequence,
        euclidean_hessian: Sequence,
        tangent_vector: Sequence,
    ) -> TangentVector:
        arguments = point, euclidean_gradient, euclidean_hessian, tangent_vector
        return TangentVector(self._each("euclidean_to_riemannian_hessian", *arguments))

    def retraction(self, point: Sequence, tangent_vector: Sequence) -> list:
        return self._each("retraction", point, tangent_vector)

    def exp(self, point: Sequence, tangent_vector: Sequence) -> list:
        return self._each("exp", point, tangent_vector)

    def log(self, point_a: Sequence, point_b: Sequence) -> TangentVector:
        return TangentVector(self._each("log", point_a, point_b))

    def pair_mean(self, point_a: Sequence, point_b: Sequence) -> list:
        return self._each("pair_mean", point_a, point_b)

    def transport(
        self, point_a: Sequence, point_b: Sequence, tangent_vector_a: Sequence
    ) -> TangentVector:
        return TangentVector(self._each("transport", point_a, point_b, tangent_vector_a))

    def zero_vector(self, point: Sequence) -> TangentVector:
        return TangentVector(self._each("zero_vector", point))

    def random_point(self, seed: Seed = None) -> list:
        """A random point; ``seed`` also governs the parts that are pymanopt's own."""
        rng = np.random.default_rng(seed)
        return [draw(part.random_point, rng) for part in self._parts]

    def random_tangent_vector(self, point: Sequence, seed: Seed = None) -> TangentVector:
        """A random tangent vector of norm 1 (zero if the manifold is a single point)."""
        rng = np.random.default_rng(seed)
        vector = TangentVector()
        for manifold, part, item in zip(self.manifolds, self._parts, point, strict=True):
            if manifold.dim:
                vector.append(draw(part.random_tangent_vector, rng, item))
            else:
                vector.append(part.zero_vector(item))
        return vector / (self.norm(point, vector) or 1.0)

    def _rotated(self, point: Sequence, rng: np.random.Generator) -> list:
        """Return other arrays for the same point, from each part that has any."""
        return [rotated(part, x, rng) for part, x in zip(self._parts, point, strict=True)]


#: Ours and pymanopt's, which serve alike as a part.
PRODUCTS = (Product, pymanopt.manifolds.Product)


class _ListOfOne(int):
    """The count of a product with one array.

    pymanopt's autodiff unwraps the gradient when the count equals 1, and its ``Problem`` then
    refuses the result for not being a list. This count keeps the list.
    """

    def __eq__(self, other: object) -> bool:
        return False

    __hash__ = int.__hash__


class _Nested:
    """A product as a part of another: pymanopt allows a part only a flat sequence of arrays."""

    def __init__(self, product: Any) -> None:
        self._product = product if isinstance(product, Product) else Product(product.manifolds)

    def __getattr__(self, name: str) -> Any:
        """Return the product's method of this name, made to take and return flat items."""
        if name.startswith("_"):
            raise AttributeError(name)
        method = getattr(self._product, name)

        def call(*arguments: Any, seed: Seed = None) -> Any:
            options = {} if seed is None else {"seed": seed}
            result = method(*map(self._grouped, arguments), **options)
            return self._flat(result) if isinstance(result, list) else result

        return call

    def _rotated(self, point: Any, rng: np.random.Generator) -> Any:
        return self._flat(self._product._rotated(self._grouped(point), rng))

    def _flat(self, groups: list) -> Any:
        """Turn the product's point or tangent vector into the outer product's item."""
        layout = self._product.point_layout
        if layout == (1,):
            return groups[0]
        if isinstance(groups, TangentVector):
            return _FlatVector(groups, layout)
        return flatten(groups, layout)

    def _grouped(self, arrays: Any) -> list:
        """Turn the outer product's item into this product's point or tangent vector."""
        layout = self._product.point_layout
        if layout == (1,):
            return [arrays]
        if isinstance(arrays, _FlatVector):
            return arrays.groups
        return group(arrays, layout)


class _FlatVector(list):
    """A nested product's tangent vector. Its parts keep their own types and arithmetic."""

    __array_ufunc__ = None

    def __init__(self, groups: TangentVector, layout: tuple[int, ...]) -> None:
        super().__init__(flatten(groups, layout))
        self.groups = groups
        self._layout = layout

    def __add__(self, other: Any) -> _FlatVector:  # type: ignore[override]
        groups = other.groups if isinstance(other, _FlatVector) else group(other, self._layout)
        return _FlatVector(self.groups + groups, self._layout)

    def __sub__(self, other: Any) -> _FlatVector:
        return -(-self + other)

    def __mul__(self, scalar: Any) -> _FlatVector:
        return _FlatVector(self.groups * scalar, self._layout)

    def __truediv__(self, scalar: Any) -> _FlatVector:
        return _FlatVector(self.groups / scalar, self._layout)

    def __neg__(self) -> _FlatVector:
        return _FlatVector(-self.groups, self._layout)

    __radd__ = __iadd__ = __add__  # type: ignore[assignment]
    __rmul__ = __imul__ = __mul__


def flatten(groups: Sequence, layout: tuple[int, ...]) -> list:
    """List the arrays of a product's point or tangent vector, in order.

    Parameters
    ----------
    groups : sequence
        One item for each part: an array, or a sequence of several.
    layout : tuple of int
        The number of arrays in each item.
    """
    arrays = []
    for item, size in zip(groups, layout, strict=True):
        if size == 1:
            arrays.append(item)
        else:
            arrays.extend(item)
    return arrays


def group(arrays: Sequence, layout: tuple[int, ...]) -> list:
    """Gather a flat list of arrays into one item for each part: the inverse of `flatten`.

    Parameters
    ----------
    arrays : sequence of arrays
    layout : tuple of int
        The number of arrays in each item. An item of one is the array itself, and not a list.
    """
    if len(arrays) != sum(layout):
        raise ValueError(
            f"A nested product's item is the flat list of its {sum(layout)} arrays, "
            f"but this one has {len(arrays)} items."
        )
    groups = []
    rest = iter(arrays)
    for size in layout:
        item = [next(rest) for _ in range(size)]
        groups.append(item[0] if size == 1 else item)
    return groups


def _typical_dist(manifold: Manifold) -> float:
    """Return a part's typical distance, or the root of its dimension if it states none."""
    try:
        return manifold.typical_dist
    except NotImplementedError:
        return np.sqrt(manifold.dim)
