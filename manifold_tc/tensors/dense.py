"""Algebra on dense arrays. Columns of an unfolding run over the other modes in C order."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


def unfold(array: np.ndarray, mode: int) -> np.ndarray:
    """The matrix whose columns are the fibres along `mode`."""
    return np.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)


def fold(matrix: np.ndarray, mode: int, shape: Sequence[int]) -> np.ndarray:
    """The inverse of `unfold`, as a view where possible."""
    return np.moveaxis(matrix.reshape(shape[mode], *without(shape, mode)), 0, mode)


def without(shape: Sequence[int], mode: int) -> tuple[int, ...]:
    """The sizes of the other modes."""
    return (*shape[:mode], *shape[mode + 1 :])


def mode_product(array: np.ndarray, matrix: np.ndarray, mode: int) -> np.ndarray:
    """Multiply every fibre along `mode` by `matrix`."""
    return np.moveaxis(np.tensordot(matrix, array, (1, mode)), 0, mode)


def row_products(matrices: Sequence[np.ndarray]) -> np.ndarray:
    """The Khatri–Rao product: one row for each choice of a row from every matrix."""
    result = matrices[0]
    for matrix in matrices[1:]:
        result = (result[:, None] * matrix).reshape(len(result) * len(matrix), matrix.shape[1])
    return result
