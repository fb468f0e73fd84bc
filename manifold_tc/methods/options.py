"""Checks on the options that methods share.

Each takes what the user gave, and returns it in one plain form or raises a `ValueError` that says
what to give instead. `name` is the option's name in that message. None passes where an option may
be left out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..data.indices import is_integer


def check_reg(reg: object, name: str = "reg") -> float | None:
    """Return a weight as a finite float from 0, or None. Errors call the option `name`."""
    if reg is None:
        return None
    if isinstance(reg, bool) or not isinstance(reg, Real) or not 0 <= float(reg) < math.inf:
        raise ValueError(f"{name} must be a finite, non-negative number, or left out; got {reg!r}.")
    return float(reg)


def check_count(count: Any, name: str = "rank") -> int | None:
    """Return a count as an int from 1, or None."""
    if count is not None and not (is_integer(count) and count >= 1):
        raise ValueError(f"{name} must be a positive integer, or left out; got {count!r}.")
    return None if count is None else int(count)


def check_ranks(rank: Any, part: str = "mode") -> int | tuple[int, ...] | None:
    """Return an int from 1, a tuple with one for each `part` ("mode" or "bond"), or None."""
    if isinstance(rank, str) or not np.iterable(rank):
        return check_count(rank)
    for k, size in enumerate(rank):
        if not (is_integer(size) and size >= 1):
            raise ValueError(f"The rank of {part} {k} must be an integer from 1; got {size!r}.")
    return tuple(int(size) for size in rank)


def ranks_for(rank: int | tuple[int, ...], shape: Sequence[int]) -> tuple[int, ...]:
    """Return one rank for each mode of `shape`. An integer is cut to fit, and a tuple must fit."""
    if isinstance(rank, int):
        return tuple(min(rank, size) for size in shape)
    if len(rank) != len(shape):
        raise ValueError(
            f"rank {rank} has length {len(rank)}, but the tensor has {len(shape)} modes. "
            "Give one rank for each mode, or one integer for all."
        )
    for mode, (wanted, size) in enumerate(zip(rank, shape, strict=True)):
        if wanted > size:
            raise ValueError(
                f"The rank of mode {mode} is {wanted}, above that mode's size. Use at most {size}."
            )
    return rank


def check_choice(value: object, choices: Sequence[str], name: str) -> str:
    """Return `value`, which must be one of `choices`. Errors call the option `name`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Use one of {', '.join(map(repr, choices))}.")
    return value


def check_dtype(dtype: object) -> str:
    """Return "float64" or "float32", the precisions that kernels have, from a name or a type."""
    if dtype in (np.float32, np.float64, float) or isinstance(dtype, np.dtype):
        dtype = np.dtype(dtype).name
    return check_choice(dtype, ("float64", "float32"), "dtype")
