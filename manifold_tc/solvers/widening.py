"""Adding a certificate's eigenvectors to the factors of a semidefinite problem.

With orthonormal new columns ``V``, the point moves to about ``(1 − t) U Uᵀ + t V Vᵀ``, scaled back
onto its manifold. ``t`` is the *share* of the trace that they get.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..manifolds.support import nested
from ..problems.points import leaves
from ..problems.riemannian import RiemannianProblem
from .rounding import ROUNDING
from .semidefinite import Block, at_ranks, blocks_of

#: The shares at which new columns are tried, down to the level of rounding.
_NEW_SHARES = 0.5 / 4.0 ** np.arange(25)
#: An old direction has collapsed if its trace is below this part of the new columns'.
_COLLAPSED = 1e-4


def widened(problem: RiemannianProblem, point: Any, columns: Sequence[np.ndarray]) -> Any:
    """Append columns, with the largest share at which the cost still falls.

    The slope decides, since it still shows what rounding hides in the cost.

    Parameters
    ----------
    problem : RiemannianProblem
        On spectrahedra or elliptopes.
    point : ndarray or list of ndarray
    columns : sequence of ndarray
        Orthonormal ones for each factor. A factor may have none.

    Returns
    -------
    point or None
        A point at other ranks, or None if the columns lower the cost at no share.
    """
    if not any(new.size for new in columns):
        return None
    blocks = blocks_of(problem.manifold)
    old = list(leaves(point))
    cost = problem.cost(point)
    ceiling = cost + ROUNDING * abs(cost)
    wide_ranks = [u.shape[1] + v.shape[1] for u, v in zip(old, columns, strict=True)]
    wide = at_ranks(problem, wide_ranks)
    for share in _NEW_SHARES:
        factors = [_mixed(*each, share) for each in zip(blocks, old, columns, strict=True)]
        wide_point = nested(point, iter(factors), list)
        if wide.cost(wide_point) <= ceiling and _slope(wide, wide_point, blocks, old) < 0:
            break
    else:
        return None
    # Where an old column had collapsed, the new one takes its place.
    narrow = [
        _compressed(block, factor, before.shape[1], _COLLAPSED * share)
        for block, factor, before in zip(blocks, factors, old, strict=True)
    ]
    narrow_point = nested(point, iter(narrow), list)
    if at_ranks(problem, ranks_of(narrow_point)).cost(narrow_point) <= ceiling:
        return narrow_point
    return wide_point


def ranks_of(point: Any) -> list[int]:
    """The number of columns in each factor of a point."""
    return [factor.shape[1] for factor in leaves(point)]


def _mixed(block: Block, factor: np.ndarray, columns: np.ndarray, share: float) -> np.ndarray:
    """Append orthonormal columns to a factor, with `share` of the trace."""
    if not columns.size:
        return factor
    new = math.sqrt(share * block.trace / columns.shape[1]) * columns
    return block.normalised(np.hstack([math.sqrt(1 - share) * factor, new]))


def _slope(
    problem: RiemannianProblem, point: Any, blocks: list[Block], old: list[np.ndarray]
) -> float:
    """The derivative of the cost on the manifold, as the columns after the `old` ones lengthen."""
    slope = 0.0
    gradients = leaves(problem.euclidean_gradient(point))
    for block, wide, gradient, before in zip(blocks, leaves(point), gradients, old, strict=True):
        tangent = gradient - 2 * block.multipliers(wide, gradient) * wide
        slope += np.sum((wide * tangent)[:, before.shape[1] :])
    return slope


def _compressed(block: Block, factor: np.ndarray, least: int, negligible: float) -> np.ndarray:
    """Drop the directions with a `negligible` share of the trace, but keep `least` columns."""
    basis, values, _ = np.linalg.svd(factor, full_matrices=False)
    rank = max(least, int(np.sum(values**2 > negligible * block.trace)))
    if rank == factor.shape[1]:
        return factor
    kept = (basis * values)[:, :rank]
    return block.normalised(np.pad(kept, ((0, 0), (0, rank - kept.shape[1]))))
