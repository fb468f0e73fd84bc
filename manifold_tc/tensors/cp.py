"""The CP (canonical polyadic) form: a sum of rank-one tensors, called components.

Factor ``k`` has shape ``(n_k, R)``, and column ``r`` of every factor belongs to component ``r``.
Reference: Kolda and Bader, *Tensor decompositions and applications*.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.memory import require_memory
from . import tt_algebra
from .dense import require_real, row_products
from .factored import (
    START_REMEDY,
    Offsets,
    SpectralTensor,
    UnfoldingTerm,
    in_blocks,
    require_core,
    summed_offsets,
)
from .sizes import even_cut

_ROUNDING_BYTES = 32.0  # for each entry of a train's cores while it is rounded: four float64 copies


@dataclass(frozen=True, eq=False, repr=False)
class CPTensor(SpectralTensor):
    """``W[i, j, …] = Σ_r factors[0][i, r] · factors[1][j, r] ⋯``.

    Examples
    --------
    >>> CPTensor((np.array([[1.0], [2.0]]), np.array([[3.0]]))).to_dense().tolist()
    [[3.0], [6.0]]
    """

    factors: tuple[np.ndarray, ...]

    _format = "cp"
    _has_factor_matrices = True

    def __post_init__(self) -> None:
        factors = tuple(np.asarray(factor) for factor in self.factors)
        if len(factors) < 2 or any(
            factor.ndim != 2 or factor.shape[1] != factors[0].shape[1] for factor in factors
        ):
            raise ValueError("CP factors must be 2 or more matrices with equally many columns.")
        for factor in factors:
            require_real(factor, "A CP tensor's factors")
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
        # One matrix product of two Khatri–Rao products, each far smaller than the result.
        cut = even_cut(self.shape)
        factors = [np.asarray(factor, np.float64) for factor in self.factors]
        return (row_products(factors[:cut]) @ row_products(factors[cut:]).T).reshape(self.shape)

    def _plus_offsets(self, offsets: Offsets, taken_off: bool) -> CPTensor:
        """Add one component for each offset that is not zero, merged with any earlier offset."""
        # An earlier offset is a component whose columns are all ones, except in one mode.
        varies = np.array([(factor != 1).any(axis=0) for factor in self.factors])
        is_offset = varies.sum(axis=0) == 1
        earlier = [
            factor[:, is_offset & varies[mode]].sum(axis=1)
            for mode, factor in enumerate(self.factors)
        ]
        summed = summed_offsets(offsets, earlier)
        offset_modes = [mode for mode, offset in enumerate(summed) if offset.any()]
        if not offset_modes and is_offset.all():
            offset_modes = [0]  # a zero component, so that one is left
        factors = []
        for mode, factor in enumerate(self.factors):
            added = [summed[mode] if own == mode else np.ones(len(factor)) for own in offset_modes]
            factors.append(np.column_stack([factor[:, ~is_offset], *added]))
        return CPTensor(tuple(factors))

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.factors

    def _with_arrays(self, arrays: Sequence[np.ndarray]) -> CPTensor:
        return CPTensor(tuple(arrays))

    @property
    def _cp_factors(self) -> tuple[np.ndarray, ...]:
        return self.factors

    @property
    def _has_zero_rank(self) -> bool:
        return self.rank == 0

    def _fibres(self, queries: np.ndarray, mode: int) -> np.ndarray:
        weights = np.ones((len(queries), self.rank))
        for other, factor in enumerate(self.factors):
            if other != mode:
                weights *= factor[queries[:, other]]
        return weights @ self.factors[mode].T

    @property
    def _fibre_workspace(self) -> int:
        return self.rank

    def _unfolding_terms(self) -> list[UnfoldingTerm]:
        mode = int(np.argmax(self.shape))  # the longest mode has the fewest fibres
        others = [factor for other, factor in enumerate(self.factors) if other != mode]
        return [(mode, self.factors[mode], row_products(others))]

    def _start_rank(self, mode: int) -> int:
        return max(1, self.rank)

    def _spectral_form(self) -> CPTensor:
        return self

    def _mode_spectrum(self, mode: int) -> tuple[np.ndarray, np.ndarray]:
        # The unfolding's Gram matrix is A G Aᵀ, for this mode's factor A and the entrywise
        # product G of the other factors' Gram matrices.
        grams = [factor.T @ factor for other, factor in enumerate(self.factors) if other != mode]
        basis, triangle = np.linalg.qr(self.factors[mode])
        squares, vectors = np.linalg.eigh(triangle @ np.prod(grams, axis=0) @ triangle.T)
        return basis @ vectors[:, ::-1], np.sqrt(squares[::-1].clip(0))

    def _core_in(self, bases: Sequence[np.ndarray]) -> np.ndarray:
        require_core(bases)
        small = [basis.T @ factor for basis, factor in zip(bases, self.factors, strict=True)]
        return CPTensor(tuple(small)).to_dense()

    def _train_cores(self, rank: Sequence[int]) -> list[np.ndarray]:
        # The train is rounded in the factors' own bases, where no mode is longer than the rank.
        pairs = [np.linalg.qr(factor.astype(float)) for factor in self.factors]
        bases, triangles = zip(*pairs, strict=True)
        needed = _ROUNDING_BYTES * self.rank**2 * sum(map(len, triangles[1:-1]))
        require_memory(needed, f"Converting a CPTensor of rank {self.rank}", START_REMEDY)
        small = tt_algebra.rounded(tt_algebra.from_cp(triangles), rank)
        return [basis @ core for basis, core in zip(bases, small, strict=True)]


def constant_tensor(shape: Sequence[int], value: float) -> CPTensor:
    """Return the rank-one tensor of this `shape` with `value` everywhere.

    The first factor carries the value, and the others are ones.
    """
    first = np.full((shape[0], 1), value)
    return CPTensor((first, *(np.ones((size, 1)) for size in shape[1:])))
