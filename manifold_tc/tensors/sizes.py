"""Checks and choices on the sizes of modes and of ranks, which every form of tensor shares."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np


def positive_integer(value: Any, name: str) -> int:
    """Return `value` as an `int` of at least 1, or raise an error that calls it `name`."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}.") from None
    if number < 1:
        raise ValueError(f"{name} must be at least 1, not {number}.")
    return number


def even_cut(shape: Sequence[int]) -> int:
    """Return how many leading modes to take so that `shape` splits into two most equal halves.

    Each half has at least one mode. Products over a half then stay as small as they can.
    """
    log_before = np.cumsum(np.log(shape))
    log_larger_half = np.maximum(log_before, log_before[-1] - log_before)
    return 1 + int(np.argmin(log_larger_half[:-1]))
