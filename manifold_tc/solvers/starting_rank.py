"""Where ``grow_rank=True`` starts on Tucker tensors and tensor trains, and how far it may go."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..manifolds import FixedRankTT
from ..manifolds.fixed_rank import FixedRank
from ..problems.resizing import at_tensor_rank
from ..problems.riemannian import RiemannianProblem
from ..tensors import tt_ranks, tucker_ranks
from ..tensors.sizes import positive_integer
from .normal_directions import partials_at


def checked_limits(problem: RiemannianProblem, max_rank: Any) -> tuple[int, ...]:
    """Return the most rank for each mode or bond, from a user's `max_rank`, which may be None."""
    manifold = problem.manifold
    count = len(manifold.rank)
    if max_rank is None:
        max_rank = math.prod(manifold.shape)
    limits = list(max_rank) if np.iterable(max_rank) else [max_rank] * count
    if len(limits) != count:
        raise ValueError(
            f"max_rank has {len(limits)} values, but a rank on the {manifold} has {count}. Give "
            "that many, or one integer for all."
        )
    return _attainable(manifold, [positive_integer(limit, "max_rank") for limit in limits])


def at_starting_rank(
    problem: RiemannianProblem, init: object, limits: Sequence[int], seed: int
) -> RiemannianProblem:
    """Pose the problem at the rank of `init`, or else at its own, within the `limits`.

    Raises ValueError if the cost works at one rank only.
    """
    manifold = problem.manifold
    _check_other_rank(problem, seed)
    rank = _rank_of(manifold, init) or manifold.rank
    rank = _attainable(manifold, list(map(min, rank, limits)))
    return problem if rank == manifold.rank else at_tensor_rank(problem, rank)


def _attainable(manifold: FixedRank, rank: Sequence[int]) -> tuple[int, ...]:
    ranks = tt_ranks if isinstance(manifold, FixedRankTT) else tucker_ranks
    return ranks.attainable_rank(manifold.shape, rank)


def _rank_of(manifold: FixedRank, init: Any) -> tuple[int, ...] | None:
    """Return the rank of a start that is a result, a tensor or a point in the manifold's form."""
    tensor = getattr(init, "tensor", init)
    arrays = getattr(init, "point", getattr(tensor, "_arrays", init))
    if not isinstance(arrays, list | tuple):
        return None
    try:
        tensor = manifold.tensor(arrays)
    except (ValueError, TypeError, IndexError):  # it is converted or refused later
        return None
    rank: tuple[int, ...] = tuple(np.ravel(tensor.rank or 0).tolist())
    return rank if tensor.shape == manifold.shape and all(rank) else None


def _check_other_rank(problem: RiemannianProblem, seed: int) -> None:
    """Refuse a cost that fails on arrays of a higher rank, before any work is spent."""
    manifold = problem.manifold
    rank = [r + 1 for r in manifold.rank]
    wider = at_tensor_rank(problem, _attainable(manifold, rank))
    with np.errstate(all="ignore"):
        problem.cost(manifold.random_point(seed))  # its own errors are not about the rank
        try:
            partials_at(wider, wider.manifold.random_point(seed))
        except (ValueError, TypeError, IndexError, RuntimeError, NotImplementedError) as error:
            raise ValueError(
                "grow_rank needs a cost and a Euclidean gradient that take arrays of any rank. At "
                f"rank {wider.manifold.rank} they failed: {error}"
            ) from error
