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

#: The relative difference below which two arrays are the same point.
_ROUNDING = 1e-12


def point_on(
    manifold: Manifold,
    start: object,
    cost: Callable[[Any], float],
    own_start: Callable[[], Any] | None = None,
) -> Any:
    """Convert `start` to a point of the manifold, in new arrays, or raise ValueError.

    A zero tensor says nothing of where to go. It gives way to the leading component of the
    problem's `own_start`, from which the rest can enter by stages, or else to a random core.
    """
    zero_cores: list[np.ndarray] = []
    point = _converted(manifold, start, zero_cores)
    if zero_cores and own_start is not None and isinstance(manifold, FixedRank):
        own = own_start()
        if own[manifold._scale_index].any():
            return manifold._nearest_point(manifold.tensor(own), leading=True)
    if zero_cores:
        _scale_cores(point, zero_cores, cost)
    return point


def _scale_cores(point: Any, cores: list[np.ndarray], cost: Callable[[Any], float]) -> None:
    """Give zero cores, in place, the cheapest multiple of random values."""
    rng = np.random.default_rng(0)
    draws = [rng.standard_normal(core.shape) for core in cores]

    def cost_at(size: float) -> float:
        """Set the cores to this multiple, and give the cost."""
        for core, values in zip(cores, draws, strict=True):
            core[...] = size * values
        return float(np.nan_to_num(cost(point), nan=np.inf))

    sizes = [sign * 100.0**power for power in range(-15, 16) for sign in (1, -1)]  # any units
    with np.errstate(all="ignore"):
        best = min(sizes, key=cost_at)
        cost_at(best)


def _converted(manifold: Manifold, start: object, zero_cores: list) -> Any:
    """Convert a start on any manifold. A core that makes a tensor zero goes into `zero_cores`."""
    if isinstance(manifold, PRODUCTS):
        return _on_product(manifold, start, zero_cores)
    if isinstance(manifold, FixedRank):
        point = tensor_point(manifold, start)
        if not point[manifold._scale_index].any():
            zero_cores.append(point[manifold._scale_index])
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


def _on_product(manifold: Any, start: object, zero_cores: list) -> list:
    """Convert each item of a start on a product, and say in an error which one is at fault."""
    parts = manifold.manifolds
    if not isinstance(start, list | tuple) or len(start) != len(parts):
        raise ValueError(f"A point of this product is a list of {len(parts)} items, one a part.")
    point = []
    for position, (part, item) in enumerate(zip(parts, start, strict=True)):
        try:
            if isinstance(part, PRODUCTS):
                point.append(_on_nested(part, item, zero_cores))
            else:
                point.append(_converted(part, item, zero_cores))
        except ValueError as error:
            raise ValueError(f"In part {position}: {error}") from None
    return point


def _on_nested(product: Any, item: Any, zero_cores: list) -> Any:
    """Convert the item of a product inside another. It is the flat list of its arrays."""
    layout = tuple(product.point_layout)
    if layout == (1,):
        return _on_product(product, [item], zero_cores)[0]
    if isinstance(item, list | tuple) and len(item) != len(layout):
        item = group(item, layout)
    return flatten(_on_product(product, item, zero_cores), layout)


def _with_unit_norm(factor: np.ndarray) -> np.ndarray:
    """Scale a factor onto the spectrahedron. Dividing by its largest entry avoids overflow."""
    largest = np.abs(factor).max()
    if not largest:
        raise ValueError("A point of the spectrahedron has norm 1, and this one is zero.")
    norm = np.linalg.norm(factor / largest)
    return factor if abs(norm * largest - 1) <= _ROUNDING else factor / largest / norm


def _constrained(manifold: Manifold, point: Any) -> Any:
    """Enforce those constraints of pymanopt's manifolds that a retraction does not restore.

    Symmetry and subspaces are restored by projection. A point that breaks another is refused.
    """

    def require(holds: object, condition: str) -> None:
        if not holds:
            raise ValueError(f"A point of the {manifold} must {condition}.")

    nearest = point
    if isinstance(manifold, theirs.Symmetric | theirs.SkewSymmetric):
        nearest = manifold.projection(point, point)
    elif isinstance(manifold, theirs.sphere._SphereSubspaceIntersectionManifold):
        nearest = manifold._subspace_projector @ point
        require(_largest(nearest) > 1e-8 * _largest(point), "lie in its subspace")
    elif isinstance(manifold, theirs.positive_definite._PositiveDefiniteBase):
        nearest = (point + np.swapaxes(point, -1, -2).conj()) / 2
        require(np.linalg.eigvalsh(nearest).min() > 0, "be positive definite")
    elif isinstance(manifold, theirs.Positive):
        require(point.min() > 0, "be positive")
    elif isinstance(manifold, theirs.PoincareBall):
        require(np.linalg.norm(point, axis=-1).max() < 1, "have a norm below 1")
    elif isinstance(manifold, theirs.SpecialOrthogonalGroup):
        require(np.linalg.det(point).min() > 0, "have a positive determinant")
    elif isinstance(manifold, theirs.psd._PSDFixedRank):
        require(np.linalg.matrix_rank(point) == min(point.shape), "have full rank")
    return point if _same(nearest, point) else nearest


def _retracted(manifold: Manifold, point: Any, template: Any) -> Any:
    """Move arrays onto the manifold by retracting the zero vector, or raise ValueError.

    That keeps a point, and takes most other arrays to one. `template` is a true point.
    """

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


def _largest(array: np.ndarray) -> float:
    return float(np.abs(array).max(initial=0.0))


def _same(first: Any, second: Any) -> bool:
    """Whether the arrays of two points agree to rounding."""
    pairs = zip(leaves(first), leaves(second), strict=True)
    return all(
        _largest(a - b) <= _ROUNDING * _largest(b) for a, b in pairs if isinstance(b, np.ndarray)
    )
