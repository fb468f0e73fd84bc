"""A sum of rank-one tensors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .dense import row_products
from .factored import FactoredTensor, in_blocks
from .sizes import even_cut


@dataclass(frozen=True, eq=False, repr=False)
class CPTensor(FactoredTensor):
    """``W[i, j, …] = Σ_r factors[0][i, r] · factors[1][j, r] ⋯``.

    Examples
    --------
    >>> CPTensor((np.array([[1.0], [2.0]]), np.array([[3.0]]))).to_dense().tolist()
    [[3.0], [6.0]]
    """

    factors: tuple[np.ndarray, ...]

    def __post_init__(self) -> None:
        factors = tuple(np.asarray(factor) for factor in self.factors)
        if len(factors) < 2 or any(
            factor.ndim != 2 or factor.shape[1] != factors[0].shape[1] for factor in factors
        ):
            raise ValueError("CP factors must be 2 or more matrices with equally many columns.")
        object.__setattr__(self, "factors", factors)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor) for factor in self.factors)

    @property
    def rank(self) -> int:
        return int(self.factors[0].shape[1])

    def values_at(self, indices: np.ndarray) -> np.ndarray:
        def block(rows: np.ndarray) -> np.ndarray:
            product = np.ones((len(rows), self.rank))
            for factor, column in zip(self.factors, rows.T, strict=True):
                product *= factor.take(column, axis=0)
            return product @ np.ones(self.rank)

        return in_blocks(block, indices, self.rank)

    def expand(self) -> np.ndarray:
        cut = even_cut(self.shape)
        factors = [np.asarray(factor, np.float64) for factor in self.factors]
        return (row_products(factors[:cut]) @ row_products(factors[cut:]).T).reshape(self.shape)


def constant_tensor(shape: Sequence[int], value: float) -> CPTensor:
    """The tensor with one value everywhere, which its first factor carries."""
    return CPTensor(tuple(np.full((n, 1), 1.0 if k else value) for k, n in enumerate(shape)))
