"""A small core multiplied by one matrix in each mode."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .dense import mode_product
from .factored import FactoredTensor, in_blocks


@dataclass(frozen=True, eq=False, repr=False)
class TuckerTensor(FactoredTensor):
    """``W = core ×_1 factors[0] ×_2 factors[1] ⋯``.

    Examples
    --------
    >>> TuckerTensor(np.ones((1, 1)), (np.ones((3, 1)), np.ones((2, 1))))
    TuckerTensor(shape=(3, 2), rank=(1, 1))
    """

    core: np.ndarray
    factors: tuple[np.ndarray, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "core", np.asarray(self.core))
        object.__setattr__(self, "factors", tuple(np.asarray(factor) for factor in self.factors))
        if [factor.shape[1:] for factor in self.factors] != [(size,) for size in self.core.shape]:
            raise ValueError(
                f"A core of shape {self.core.shape} needs one matrix for each mode, with that "
                f"many columns; got shapes {[factor.shape for factor in self.factors]}."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor) for factor in self.factors)

    @property
    def rank(self) -> tuple[int, ...]:
        return self.core.shape

    def values_at(self, indices: np.ndarray) -> np.ndarray:
        if self.core.size == 0:
            return np.zeros(len(indices))
        core = np.asarray(self.core, np.float64).reshape(len(self.core), -1)

        def block(rows: np.ndarray) -> np.ndarray:
            partial = self.factors[0][rows[:, 0]] @ core
            for factor, column in zip(self.factors[1:], rows.T[1:], strict=True):
                stacked = partial.reshape(len(rows), factor.shape[1], -1)
                partial = np.einsum("mr,mrs->ms", factor[column], stacked)
            return partial[:, 0]

        return in_blocks(block, indices, core.shape[1] // 8)

    def expand(self) -> np.ndarray:
        result = np.asarray(self.core, np.float64)
        for mode in reversed(range(self.core.ndim)):
            result = mode_product(result, self.factors[mode], mode)
        return np.ascontiguousarray(result)
