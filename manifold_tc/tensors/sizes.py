"""The sizes of modes and of ranks."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np


def positive_integer(value: Any, name: str) -> int:
    """Return ``value`` as an ``int``, or say why it cannot be a size."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}.") from None
    if number < 1:
        raise ValueError(f"{name} must be at least 1, not {number}.")
    return number


def even_cut(shape: Sequence[int]) -> int:
    """How many leading modes split a tensor most evenly, which keeps partial products small."""
    before = np.cumsum(np.log(shape))
    return 1 + int(np.argmin(np.maximum(before, before[-1] - before)[:-1]))
