"""Which multilinear ranks a tensor can have.

The multilinear rank lists the rank of the unfolding along each mode. Each is at most the size of
its mode, and at most the product of the other ranks.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from .sizes import positive_integer


def attainable_rank(shape: Iterable[int], rank: Iterable[int]) -> tuple[int, ...]:
    """Return the largest multilinear rank that a tensor of `shape` can have within `rank`."""
    ranks = [min(int(r), int(n)) for r, n in zip(rank, shape, strict=True)]
    # Only the largest can exceed the product of the others.
    return tuple(min(r, math.prod(ranks) // r) for r in ranks)


def checked_rank(shape: Sequence[int], rank: int | Sequence[int]) -> tuple[int, ...]:
    """Return the multilinear rank that a user's `rank` stands for, or say why it cannot be one.

    Parameters
    ----------
    shape : sequence of int
    rank : int or sequence of int
        An integer is cut to what each mode allows. A sequence has a value for each mode, and
        must be attainable.
    """
    if not isinstance(rank, Sequence) and np.ndim(rank) == 0:
        return attainable_rank(shape, [positive_integer(rank, "rank")] * len(shape))
    ranks = tuple(positive_integer(r, "Each rank") for r in rank)  # type: ignore[union-attr]
    if len(ranks) != len(shape):
        raise ValueError(
            f"rank {ranks} has {len(ranks)} values, but the tensor has {len(shape)} modes."
        )
    for mode, (r, n) in enumerate(zip(ranks, shape, strict=True)):
        if r > n:
            raise ValueError(f"rank {r} in mode {mode} is above that mode's size, {n}.")
    for mode, r in enumerate(ranks):
        others = math.prod(ranks) // r
        if r > others:
            raise ValueError(
                f"No tensor has multilinear rank {ranks}: the rank in mode {mode} can be at most "
                f"{others}, the product of the other ranks."
            )
    return ranks
