"""A test of the convexity in ``X = U Uᵀ`` on which a semidefinite problem's gap rests.

A convex cost lies on or below its chords. A few segments between matrices can show that a cost is
not convex, and can never prove that it is.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..manifolds.support import draw, nested
from ..problems.points import leaves
from ..problems.riemannian import RiemannianProblem
from .rounding import ROUNDING
from .semidefinite import at_ranks
from .widening import ranks_of

#: Where along a segment between two matrices a function is tried. Not 1/2, which symmetry may hide.
MIX = 0.3
#: The ranks of the random matrices towards which the segments lead.
_END_RANKS = (1, 1, 2, 8)
#: The share of the way to such a matrix that a chord spans.
_REACH = 0.9
#: A rise above the chord, as a share of the cost's first-order variation, that is not rounding.
_CLEAR_RISE = 1e-6


def mixture(first: Any, second: Any, t: float = MIX) -> Any:
    """The factors of ``(1 − t) U Uᵀ + t V Vᵀ``."""
    pairs = zip(leaves(first), leaves(second), strict=True)
    factors = (np.hstack([math.sqrt(1 - t) * u, math.sqrt(t) * v]) for u, v in pairs)
    return nested(first, factors, list)


def is_seen_not_convex(problem: RiemannianProblem, point: Any) -> bool:
    """Whether the cost rises above a chord from `point` towards one of a few random matrices.

    Each chord stops short of its random matrix, which may be outside the cost's domain.
    """

    def cost(factors: Any) -> float:
        try:
            return float(at_ranks(problem, ranks_of(factors)).cost(factors))
        except (ValueError, ArithmeticError):  # outside the domain, where nothing is learnt
            return math.nan

    gradient = at_ranks(problem, ranks_of(point)).euclidean_gradient(point)
    pairs = zip(leaves(point), leaves(gradient), strict=True)
    variation = sum(np.linalg.norm(factor) * np.linalg.norm(part) for factor, part in pairs)
    here = cost(point)
    for stream, rank in enumerate(_END_RANKS):
        manifold = at_ranks(problem, [rank] * len(ranks_of(point))).manifold
        far = draw(manifold.random_point, np.random.default_rng([stream, 5]))
        with np.errstate(all="ignore"):
            there = cost(mixture(point, far, _REACH))
            between = cost(mixture(point, far, MIX * _REACH))
        allowed = _CLEAR_RISE * (variation + abs(there - here)) + ROUNDING * abs(between)
        if between > (1 - MIX) * here + MIX * there + allowed:
            return True
    return False
