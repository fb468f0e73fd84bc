"""The same cost on Tucker tensors or tensor trains of another rank.

A cost is a function of a point's arrays, and seldom cares how many columns they have. But a problem
holds a manifold of one rank, and derivatives that were prepared for it. `at_tensor_rank` rebuilds
those, and shares the cost and the data.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import pymanopt

from ..manifolds import FixedRankTT, FixedRankTucker
from ..manifolds.fixed_rank import FixedRank
from .offsets import RiemannianOffsetProblem, with_offsets
from .riemannian import PymanoptProblem, RiemannianProblem
from .shortcuts import on_manifold
from .sums import RiemannianSum


@singledispatch
def at_tensor_rank(problem: RiemannianProblem, rank: Sequence[int]) -> RiemannianProblem:
    """Pose a problem at another rank.

    Parameters
    ----------
    problem : RiemannianProblem
        On `FixedRankTucker` or `FixedRankTT`. It is not changed. If it has a method
        ``at_rank(rank)``, that does the work.
    rank : sequence of int
        An attainable rank, for each mode or bond.

    Returns
    -------
    RiemannianProblem
    """
    if hasattr(problem, "at_rank"):
        return problem.at_rank(rank)
    resized = copy.copy(problem)
    vars(resized)["manifold"] = _manifold_at(problem.manifold, rank)  # pymanopt forbids setting it
    return resized


@at_tensor_rank.register
def _sum_at(problem: RiemannianSum, rank: Sequence[int]) -> RiemannianProblem:
    return RiemannianSum(at_tensor_rank(problem.base, rank), problem.term)


@at_tensor_rank.register
def _offsets_at(problem: RiemannianOffsetProblem, rank: Sequence[int]) -> Any:
    return with_offsets(at_tensor_rank(problem.base, rank), problem.offsets)


@at_tensor_rank.register
def _own_cost_at(problem: PymanoptProblem, rank: Sequence[int]) -> RiemannianProblem:
    """Rebuild a user's problem around the same cost and the same Euclidean derivatives."""
    given = problem.wrapped
    manifold = _manifold_at(given.manifold, rank)
    wrapped = copy.copy(given)
    members = vars(wrapped)  # pymanopt forbids setting some of them twice
    # Riemannian derivatives by hand belong to one rank, so they are derived anew.
    members.update(_riemannian_gradient=None, _riemannian_hessian=None)
    wrapped = on_manifold(wrapped, manifold)
    if _is_users(given.preconditioner):
        vars(wrapped)["preconditioner"] = _OnManifold.of(given.preconditioner, manifold)
    resized = copy.copy(problem)
    del resized.manifold
    PymanoptProblem.__init__(resized, wrapped)
    return resized


def _manifold_at(manifold: FixedRank, rank: Sequence[int]) -> FixedRank:
    kind = FixedRankTT if isinstance(manifold, FixedRankTT) else FixedRankTucker
    return kind(manifold.shape, rank, manifold.dtype)


def _is_users(preconditioner: Callable[..., Any]) -> bool:
    """Tell a user's preconditioner from the identity that pymanopt supplies."""
    return getattr(preconditioner, "__module__", None) != pymanopt.Problem.__module__


@dataclass(frozen=True)
class _OnManifold:
    """A user's preconditioner, which is skipped if it was written for another rank."""

    function: Callable[..., Any]
    manifold: FixedRank

    @classmethod
    def of(cls, function: Callable[..., Any], manifold: FixedRank) -> _OnManifold:
        return cls(function.function if isinstance(function, cls) else function, manifold)

    def __call__(self, point: Any, tangent: Any) -> Any:
        try:
            return self.manifold.projection(point, self.function(point, tangent))
        except (ValueError, IndexError):
            return tangent
