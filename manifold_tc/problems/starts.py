"""A user's start as a point of a manifold: kept if it is one, else converted or refused.

Off the manifold a cost can be lower than the optimum, and a solver would call that converged.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pymanopt.manifolds as theirs
from pymanopt.manifolds.manifold import Manifold

from ..manifolds import Spectrahedron
from ..manifolds.fixed_rank import FixedRank, is_orthonormal
from ..manifolds.product import PRODUCTS, flatten, group
from ..manifolds.support import draw
from .points import leaves, like
from .tensor_starts import tensor_point

_ROUNDING = 1e-12


def point_on(
    manifold: Manifold,
    start: object,
    cost: Callable[[Any], float],
    own_start: Callable[[], Any] | None = None,
) -> Any:
    """`start` as a point in new arrays.

    A zero tensor says nothing of where to go. It gives way to the leading component of the
    problem's `own_start`, from which the rest can enter by stages, or else to a random core.
    """
    zeros: list[np.ndarray] = []
    point = _converted(manifold, start, zeros)
    if zeros and own_start is not None and isinstance(manifold, FixedRank):
        own = own_start()
        if own[manifold.scale_index].any():
            return manifold.nearest_point(manifold.tensor(own), leading=True)
    if zeros:
        _scale_cores(point, zeros, cost)
    return point


def _scale_cores(point: Any, cores: list[np.ndarray], cost: Callable[[Any], float]) -> None:
    """Give zero cores, in place, the cheapest multiple of random values."""
    rng = np.random.default_rng(0)
    draws = [rng.standard_normal(core.shape) for core in cores]

    def cost_at(size: float) -> float:
        for core, values in zip(cores, draws, strict=True):
            core[...] = size * values
        return float(np.nan_to_num(cost(point), nan=np.inf))

    with np.errstate(all="ignore"):
        cost_at(min((sign * 100.0**k for k in range(-15, 16) for sign in (1, -1)), key=cost_at))


def _converted(manifold: Manifold, start: object, zeros: list) -> Any:
    """The point, whose cores are noted in `zeros` if they make a tensor zero."""
    if isinstance(manifold, PRODUCTS):
        return _on_product(manifold, start, zeros)
    if isinstance(manifold, FixedRank):
        point = tensor_point(manifold, start)
        if not point[manifold.scale_index].any():
            zeros.append(point[manifold.scale_index])
        return point
    template = draw(manifold.random_point, np.random.default_rng(0))
    point = like(template, start)
    if isinstance(manifold, Spectrahedron):
        return _with_unit_norm(point)
    if isinstance(manifold, theirs.FixedRankEmbedded):
        u, values, vt = point
        if not (is_orthonormal(u) and is_orthonormal(vt.T) and values.min() > 0):
            raise ValueError(
                f"A point of the {manifold} is (u, s, vt), with orthonormal u and vt.T and "
                "positive s. Take them from numpy.linalg.svd."
            )
        return type(template)(*point)
    with np.errstate(all="ignore"):
        return _retracted(manifold, _constrained(manifold, point), template)


def _on_product(manifold: Any, start: object, zeros: list) -> list:
    parts = manifold.manifolds
    if not isinstance(start, list | tuple) or len(start) != len(parts):
        raise ValueError(f"A point of this product is a list of {len(parts)} items, one a part.")
    point = []
    for position, (part, item) in enumerate(zip(parts, start, strict=True)):
        try:
            if isinstance(part, PRODUCTS):
                point.append(_on_nested(part, item, zeros))
            else:
                point.append(_converted(part, item, zeros))
        except ValueError as error:
            raise ValueError(f"In part {position}: {error}") from None
    return point


def _on_nested(product: Any, item: Any, zeros: list) -> Any:
    """The item of a product inside another, which is the flat list of its arrays."""
    layout = tuple(product.point_layout)
    if layout == (1,):
        return _on_product(product, [item], zeros)[0]
    if isinstance(item, list | tuple) and len(item) != len(layout):
        item = group(item, layout)
    return flatten(_on_product(product, item, zeros), layout)


def _with_unit_norm(factor: np.ndarray) -> np.ndarray:
    largest = np.abs(factor).max()
    if not largest:
        raise ValueError("A point of the spectrahedron has norm 1, and this one is zero.")
    norm = np.linalg.norm(factor / largest)
    return factor if abs(norm * largest - 1) <= _ROUNDING else factor / largest / norm


def _constrained(manifold: Manifold, point: Any) -> Any:
    """The point, within those constraints of pymanopt's that a retraction does not restore."""
    fault, nearest = None, point
    if isinstance(manifold, theirs.Symmetric | theirs.SkewSymmetric):
        nearest = manifold.projection(point, point)
    elif isinstance(manifold, theirs.sphere._SphereSubspaceIntersectionManifold):
        nearest = manifold._subspace_projector @ point
        fault = None if _size(nearest) > 1e-8 * _size(point) else "lie in its subspace"
    elif isinstance(manifold, theirs.positive_definite._PositiveDefiniteBase):
        nearest = (point + np.swapaxes(point, -1, -2).conj()) / 2
        fault = None if np.linalg.eigvalsh(nearest).min() > 0 else "be positive definite"
    elif isinstance(manifold, theirs.Positive) and not point.min() > 0:
        fault = "be positive"
    elif isinstance(manifold, theirs.PoincareBall) and np.linalg.norm(point, axis=-1).max() >= 1:
        fault = "have a norm below 1"
    elif isinstance(manifold, theirs.SpecialOrthogonalGroup) and np.linalg.det(point).min() <= 0:
        fault = "have a positive determinant"
    elif isinstance(manifold, theirs.psd._PSDFixedRank):
        fault = None if np.linalg.matrix_rank(point) == min(point.shape) else "have full rank"
    if fault:
        raise ValueError(f"A point of the {manifold} must {fault}.")
    return point if _same(nearest, point) else nearest


def _retracted(manifold: Manifold, point: Any, template: Any) -> Any:
    """A retraction of the zero vector keeps a point, and takes most other arrays to one."""

    def retract(at: Any) -> Any:
        return manifold.retraction(at, manifold.zero_vector(at))

    try:
        if not _same(retract(template), template):
            return point  # this manifold rewrites even its own points, so the test says nothing
        moved = retract(point)
        if _same(moved, point):
            return point
        if _same(retract(moved), moved):
            return moved
    except NotImplementedError:
        return point
    except np.linalg.LinAlgError:
        pass
    raise ValueError(f"It does not lie on the {manifold}, and no point there is nearest to it.")


def _size(array: np.ndarray) -> float:
    return float(np.abs(array).max(initial=0.0))


def _same(first: Any, second: Any) -> bool:
    return all(
        _size(a - b) <= _ROUNDING * _size(b) if isinstance(b, np.ndarray) else True
        for a, b in zip(leaves(first), leaves(second), strict=True)
    )
