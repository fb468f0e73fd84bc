"""A point of the pursuit: a weighted sum of rank-one tensors of unit norm."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...tensors.cp import CPTensor


@dataclass(frozen=True, eq=False)
class Atoms:
    """``Σ_r weights[r] · vectors[r][0] ⊗ vectors[r][1] ⊗ ⋯``, which grows without copying."""

    vectors: tuple[Sequence[np.ndarray], ...] = ()
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, tensor: CPTensor) -> Atoms:
        """The components of `tensor` that are not zero."""
        lengths = [np.linalg.norm(factor.astype(float), axis=0) for factor in tensor.factors]
        weights = np.prod(lengths, axis=0)
        kept = np.flatnonzero(weights)
        units = [f[:, kept] / n[kept] for f, n in zip(tensor.factors, lengths, strict=True)]
        rows = (np.ascontiguousarray(factor.T) for factor in units)
        return cls(tuple(zip(*rows, strict=True)), weights[kept])

    def __len__(self) -> int:
        return len(self.weights)

    def factors(self) -> list[np.ndarray]:
        """The vectors of each mode, as columns."""
        return [np.array(columns).T for columns in zip(*self.vectors, strict=True)]
