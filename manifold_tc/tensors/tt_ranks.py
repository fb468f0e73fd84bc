"""Which ranks a tensor train can have.

Bond ``k`` joins modes ``k`` and ``k + 1``. Its rank is at most ``r_{k−1} n_k`` and at most
``n_{k+1} r_{k+1}``, where the ranks beyond the ends are 1.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..data.indices import is_integer
from .sizes import positive_integer


def attainable_rank(shape: Sequence[int], rank: Iterable[int]) -> tuple[int, ...]:
    """Return the largest bond ranks that a tensor of this `shape` can have within `rank`.

    Examples
    --------
    >>> attainable_rank((2, 3, 4, 2), (5, 5, 5))
    (2, 5, 2)
    """
    ranks = [1, *map(int, rank), 1]
    for k in range(1, len(shape)):
        ranks[k] = min(ranks[k], ranks[k - 1] * int(shape[k - 1]))
    for k in reversed(range(1, len(shape))):
        ranks[k] = min(ranks[k], int(shape[k]) * ranks[k + 1])
    return tuple(ranks[1:-1])


def checked_rank(shape: Sequence[int], rank: int | Sequence[int]) -> tuple[int, ...]:
    """Return the rank of each bond that a user's `rank` stands for, or say why it cannot be one.

    Parameters
    ----------
    shape : sequence of int
    rank : int or sequence of int
        An integer is cut to what each bond allows. A sequence has a value for each bond, and
        must be attainable. It may also list the outer ranks of 1, as TensorLy does.
    """
    bonds = len(shape) - 1
    if not isinstance(rank, Sequence) and np.ndim(rank) == 0:
        return attainable_rank(shape, [_positive(rank, "rank")] * bonds)
    ranks = tuple(_positive(r, "Each rank") for r in rank)  # type: ignore[union-attr]
    ranks = without_outer_ranks(ranks, bonds)
    if len(ranks) != bonds:
        raise ValueError(
            f"rank {ranks} has {len(ranks)} values, but a train of {len(shape)} modes has "
            f"{bonds} bonds. Give one rank for each bond, or one integer for all."
        )
    for bond in range(bonds):
        _check_bond(shape, ranks, bond)
    return ranks


def without_outer_ranks(rank: Any, bonds: int) -> Any:
    """Drop the two outer ranks of 1, if a user's `rank` lists them as TensorLy does."""
    if np.ndim(rank) == 1 and len(rank) == bonds + 2 and rank[0] == rank[-1] == 1:
        return rank[1:-1]
    return rank


def _check_bond(shape: Sequence[int], ranks: tuple[int, ...], bond: int) -> None:
    """Refuse a bond's rank if it is above what the core on either side allows."""
    padded = (1, *ranks, 1)
    left_limit = padded[bond] * int(shape[bond])
    right_limit = int(shape[bond + 1]) * padded[bond + 2]
    limit = min(left_limit, right_limit)
    if ranks[bond] <= limit:
        return
    if left_limit <= right_limit:
        mode, next_bond = bond, bond - 1
    else:
        mode, next_bond = bond + 1, bond + 1
    times = f" times the rank of bond {next_bond}" if 0 <= next_bond < len(ranks) else ""
    raise ValueError(
        f"No tensor has tensor-train rank {ranks}: the rank of bond {bond}, between modes "
        f"{bond} and {bond + 1}, can be at most {limit}, the size of mode {mode}{times}. "
        f"The largest rank within it is {attainable_rank(shape, ranks)}."
    )


def core_shapes(shape: Sequence[int], rank: Sequence[int]) -> list[tuple[int, int, int]]:
    """Return ``(r_{k−1}, n_k, r_k)`` for each mode, from the modes' sizes and the bonds' ranks."""
    return list(zip((1, *rank), shape, (*rank, 1), strict=True))


def dimension(shape: Sequence[int], rank: Sequence[int]) -> int:
    """Count the degrees of freedom at an attainable rank: ``Σ r_{k−1} n_k r_k − Σ r_k²``."""
    return sum(a * n * b for a, n, b in core_shapes(shape, rank)) - sum(r * r for r in rank)


def _positive(value: Any, name: str) -> int:
    """Return `value` as a positive `int`, or raise an error that calls it `name`."""
    if not is_integer(value):  # a bool would pass for one
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    return positive_integer(value, name)
