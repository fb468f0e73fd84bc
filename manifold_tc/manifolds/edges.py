"""Steps away from the edge of a manifold that is an open part of a flat space.

The Poincaré ball, the positive matrices and the positive definite ones have metrics that blow up
towards their edge. There the Riemannian gradient of a cost with a bounded slope vanishes, though
the cost may still fall along a straight line. A solver that has come too near the edge looks along
such lines before it takes the point for a minimum.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymanopt.manifolds as theirs
from pymanopt.manifolds.manifold import Manifold
from pymanopt.tools.multi import multihconj, multiherm

from .product import PRODUCTS, flatten, group

_DEFINITE = (theirs.SymmetricPositiveDefinite, theirs.HermitianPositiveDefinite)
#: The lengths of the steps, as shares of the point's size. A shorter one would change nothing that
#: matters.
_SHARES = 4.0 ** -np.arange(10)


def has_edge(manifold: Manifold) -> bool:
    """Whether a manifold, or any part of a product, is one of those with such an edge."""
    if isinstance(manifold, PRODUCTS):
        return any(map(has_edge, manifold.manifolds))
    return isinstance(manifold, (theirs.PoincareBall, theirs.Positive, *_DEFINITE))


def straight_steps(manifold: Manifold, point: Any, gradient: Any) -> Iterator[Any]:
    """Yield points downhill that are near in the flat space, and far in the manifold's metric.

    Parameters
    ----------
    manifold : pymanopt manifold
    point : point of that manifold
    gradient : tangent vector
        The Riemannian gradient there.

    Yields
    ------
    point
        The farthest first. There are none on a manifold without such an edge.
    """
    if isinstance(manifold, PRODUCTS):
        yield from _on_product(manifold, point, gradient)
    elif isinstance(manifold, theirs.PoincareBall):
        yield from _in_ball(point, gradient)
    elif isinstance(manifold, theirs.Positive):
        yield from _among_positive(point, gradient)
    elif isinstance(manifold, _DEFINITE):
        yield from _among_definite(point, gradient)


def _on_product(product: Any, point: Any, gradient: Any) -> Iterator[list]:
    """Move one part at a time. The item of a product inside another is a flat list."""
    for index, part in enumerate(product.manifolds):
        if not isinstance(part, PRODUCTS):
            items = straight_steps(part, point[index], gradient[index])
        elif part.point_layout == (1,):
            items = (inner[0] for inner in _on_product(part, [point[index]], [gradient[index]]))
        else:
            layout = part.point_layout
            steps = _on_product(part, group(point[index], layout), group(gradient[index], layout))
            items = (flatten(inner, layout) for inner in steps)
        for item in items:
            yield [*point[:index], item, *point[index + 1 :]]


def _in_ball(point: np.ndarray, gradient: np.ndarray) -> Iterator[np.ndarray]:
    """Move each ball's point that is nearer to the rim than the step is long, but not outwards."""
    radii = np.linalg.norm(point, axis=-1, keepdims=True)
    norms = np.linalg.norm(gradient, axis=-1, keepdims=True)
    for share in _SHARES:
        is_near = (1 - radii < share) & (norms > 0)
        if is_near.any():
            moved = point - share * gradient / norms
            moved *= np.minimum(1.0, radii / np.linalg.norm(moved, axis=-1, keepdims=True))
            yield np.where(is_near, moved, point)


def _among_positive(point: np.ndarray, gradient: np.ndarray) -> Iterator[np.ndarray]:
    """Raise the entries in which the cost falls, if that more than doubles any."""
    rise = np.maximum(-gradient / point / point, 0.0)
    for share in _SHARES:
        step = share * point.max() / rise.max() * rise
        if (step > point).any():
            yield point + step


def _among_definite(point: np.ndarray, gradient: np.ndarray) -> Iterator[np.ndarray]:
    """Raise the matrix in the directions in which the cost falls, if that more than doubles any."""
    inverse = np.linalg.inv(point)
    slopes, vectors = np.linalg.eigh(multiherm(inverse @ gradient @ inverse))
    rise = (vectors * np.maximum(-slopes, 0.0)[..., None, :]) @ multihconj(vectors)
    for share in _SHARES:
        step = share * np.abs(point).max() / np.abs(rise).max() * multiherm(rise)
        if np.trace(inverse @ step, axis1=-2, axis2=-1).real.max() > 1:
            yield point + step
