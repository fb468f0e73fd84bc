"""What every tensor in factored form offers."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ..data.indices import check_indices
from ..data.memory import require_dense

#: One number, or one for each mode.
Rank = int | tuple[int, ...]


class FactoredTensor(ABC):
    """A tensor held as small parts. Subclasses are frozen dataclasses of arrays."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""

    @property
    @abstractmethod
    def rank(self) -> Rank | None:
        """The rank: an integer, one for each mode, or None where the form has none."""

    @abstractmethod
    def values_at(self, indices: np.ndarray) -> np.ndarray:
        """The values at valid (m, K) int64 indices."""

    def expand(self) -> np.ndarray:
        """Every value, as a new array, with no check that it fits in memory."""
        result = np.empty(math.prod(self.shape))
        for start in range(0, len(result), 2**20):
            flat = np.arange(start, min(start + 2**20, len(result)))
            result[flat] = self.values_at(np.column_stack(np.unravel_index(flat, self.shape)))
        return result.reshape(self.shape)

    def entries(self, indices: Any) -> np.ndarray:
        """The values at (m, K) indices, without building the dense tensor."""
        return self.values_at(check_indices(indices, self.shape))

    def to_dense(self) -> np.ndarray:
        """Every value, as a new array."""
        require_dense(self.shape, 2, "Writing out", "Use predict(indices) for the entries needed.")
        return self.expand()

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, rank={self.rank})"


def in_blocks(
    function: Callable[[np.ndarray], np.ndarray], indices: np.ndarray, width: int
) -> np.ndarray:
    """`function(indices)` in blocks, so that `width` floats an entry stay in cache."""
    result = np.empty(len(indices))
    block = max(16, 2**16 // max(width, 1))
    for start in range(0, len(indices), block):
        result[start : start + block] = function(indices[start : start + block])
    return result
