"""Products of the small cores of Tucker tensors with matrices."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np


def multiply(core: np.ndarray, matrix: np.ndarray, mode: int) -> np.ndarray:
    """``core ×_mode matrix``, with little overhead on tiny arrays."""
    shape = core.shape
    if mode == len(shape) - 1:
        product = core.reshape(-1, shape[mode]) @ matrix.T
    else:
        product = matrix @ core.reshape(math.prod(shape[:mode]), shape[mode], -1)
    return product.reshape(*shape[:mode], len(matrix), *shape[mode + 1 :])


def multiply_all(
    core: np.ndarray, matrices: Sequence[np.ndarray], skip: int | None = None
) -> np.ndarray:
    """The core times a matrix in each mode but `skip`."""
    for mode, matrix in enumerate(matrices):
        if mode != skip:
            core = multiply(core, matrix, mode)
    return core


def product_rule(
    core: np.ndarray,
    core_change: np.ndarray,
    matrices: Sequence[np.ndarray],
    changes: Sequence[np.ndarray],
    skip: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """``multiply_all(core, matrices, skip)`` and its derivative along the changes."""
    for mode, (matrix, change) in enumerate(zip(matrices, changes, strict=True)):
        if mode != skip:
            core_change = multiply(core_change, matrix, mode) + multiply(core, change, mode)
            core = multiply(core, matrix, mode)
    return core, core_change
