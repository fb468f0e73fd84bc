"""The posterior mean of a Bayesian CP model, as a tensor.

The mean of S draws of rank R is a CP tensor of rank S · R, whose factors hold the draws side by
side. The first factor carries the division by S.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .....tensors.cp import CPTensor


@dataclass(frozen=True, eq=False, repr=False)
class MeanOfDraws(CPTensor):
    """The posterior mean as one float32 CP tensor, with the components of every draw."""

    @classmethod
    def of(cls, tables: Sequence[np.ndarray], shape: Sequence[int]) -> MeanOfDraws:
        """Average the draws in `tables`, each of which stacks the factors of all the modes."""
        factors = np.split(np.hstack(tables), np.cumsum(shape)[:-1])
        factors[0] /= len(tables)
        return cls(tuple(factors))

    def _values_at(self, indices: np.ndarray) -> np.ndarray:
        if len(indices) < sum(self.shape):  # too few to repay stacking the factors
            return super()._values_at(indices)
        from .kernels import entries_of_table, padded_table  # compiled, so imported late

        table = padded_table(sum(self.shape), self.rank)
        np.concatenate(self.factors, out=table[:, : self.rank])
        return entries_of_table(table, np.cumsum([0, *self.shape]), indices)
