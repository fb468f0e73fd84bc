"""A point of the pursuit: a weighted sum of *atoms*, which are rank-one tensors of unit norm.

It is a CP tensor, held atom by atom rather than mode by mode, so that adding one copies nothing.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...tensors.cp import CPTensor


@dataclass(frozen=True, eq=False)
class Atoms:
    """``Σ_r weights[r] · vectors[r][0] ⊗ vectors[r][1] ⊗ ⋯``. By default, the zero tensor.

    Parameters
    ----------
    vectors : tuple of sequences of arrays
        For each atom, a unit vector for each mode.
    weights : (atoms,) array
    """

    vectors: tuple[Sequence[np.ndarray], ...] = ()
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, tensor: CPTensor) -> Atoms:
        """Return the components of `tensor` that are not zero, in their order."""
        lengths = [np.linalg.norm(factor.astype(float), axis=0) for factor in tensor.factors]
        weights = np.prod(lengths, axis=0)
        kept = np.flatnonzero(weights)
        by_mode = [
            np.ascontiguousarray((factor[:, kept] / length[kept]).T)
            for factor, length in zip(tensor.factors, lengths, strict=True)
        ]
        return cls(tuple(zip(*by_mode, strict=True)), weights[kept])

    def __len__(self) -> int:
        return len(self.weights)

    def factors(self) -> list[np.ndarray]:
        """Return a matrix for each mode, with a column for each atom and without the weights."""
        return [np.array(columns).T for columns in zip(*self.vectors, strict=True)]
