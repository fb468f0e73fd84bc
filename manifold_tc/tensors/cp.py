"""The CP (canonical polyadic) form: a sum of rank-one tensors, called components.

Factor ``k`` has shape ``(n_k, R)``, and column ``r`` of every factor belongs to component ``r``.
Reference: Kolda and Bader, *Tensor decompositions and applications*.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.memory import require_memory
from . import tt_algebra
from .arithmetic import AlgebraicTensor
from .dense import adjoint, as_numbers, frobenius, row_products, times_power_of_two, triangle
from .factored import (
    START_REMEDY,
    Offsets,
    UnfoldingTerm,
    in_blocks,
    require_core,
    summed_offsets,
)
from .sizes import even_cut

_ROUNDING_BYTES = 32.0  # for each entry of a train's cores while it is rounded: four float64 copies
#: A squared norm below this share of its terms' sizes has lost too many digits to cancellation.
_CANCELLING = 1e-3
_BLOCK_FLOATS = 2**22  # of a Khatri–Rao product that `_norm_by_qr` holds at once


@dataclass(frozen=True, eq=False, repr=False)
class CPTensor(AlgebraicTensor):
    """``W[i, j, …] = Σ_r factors[0][i, r] · factors[1][j, r] ⋯``.

    The factors are real or complex. ``a + b``, ``a - b``, ``2 * a`` and ``a / 2`` work on them,
    and build no dense tensor.

    Examples
    --------
    >>> CPTensor((np.array([[1.0], [2.0]]), np.array([[3.0]]))).to_dense().tolist()
    [[3.0], [6.0]]
    """

    factors: tuple[np.ndarray, ...]

    _format = "cp"
    _generality = 0
    _has_factor_matrices = True

    def __post_init__(self) -> None:
        factors = tuple(as_numbers(factor) for factor in self.factors)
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

    def norm(self) -> float:
        """The Frobenius norm, without building the dense tensor."""
        factors, exponent = self._rescaled()
        terms = math.prod(adjoint(factor) @ factor for factor in factors)
        square = np.sum(terms).real
        if square >= _CANCELLING * np.abs(terms).sum():
            return float(np.ldexp(math.sqrt(square), exponent))
        return float(np.ldexp(_norm_by_qr(factors), exponent))

    def _values_at(self, indices: np.ndarray) -> np.ndarray:
        dtype = self._dtype

        def block(rows: np.ndarray) -> np.ndarray:
            product = np.ones((len(rows), self.rank), dtype)
            for factor, column in zip(self.factors, rows.T, strict=True):
                product *= factor.take(column, axis=0)
            return product @ np.ones(self.rank)

        return in_blocks(block, indices, self.rank, dtype)

    def _expand(self) -> np.ndarray:
        # One matrix product of two Khatri–Rao products, each far smaller than the result.
        left, right = self._halves(even_cut(self.shape))
        return (left @ right).reshape(self.shape)

    def _halves(self, cut: int) -> tuple[np.ndarray, np.ndarray]:
        factors = [np.asarray(factor, self._dtype) for factor in self.factors]
        return row_products(factors[:cut]), row_products(factors[cut:]).T

    def _rescaled(self) -> tuple[list[np.ndarray], int]:
        """Return factors whose products stay in range, and ``e``: their tensor is this / 2^e."""
        factors = []
        exponents = np.zeros(self.rank, np.int64)  # of each component's size
        lengths = np.ones(self.rank)  # of the components so far, over the modes so far
        for factor in self.factors:
            factor = np.asarray(factor, self._dtype)
            peaks = np.frexp(np.abs(factor).max(axis=0, initial=0.0))[1]
            factor = times_power_of_two(factor, -peaks)
            lengths, growth = np.frexp(lengths * np.linalg.norm(factor, axis=0))
            factors.append(times_power_of_two(factor, -growth))
            exponents += peaks + growth
        nonzero = lengths > 0
        largest = int(exponents[nonzero].max()) if nonzero.any() else 0
        shifts = np.where(nonzero, exponents - largest, 0).astype(np.int32)
        factors[0] = times_power_of_two(factors[0], shifts) * nonzero
        return factors, largest

    def _converted(self, other: CPTensor) -> CPTensor:
        return other

    def _plus(self, other: CPTensor) -> CPTensor:
        return CPTensor(tuple(map(np.hstack, zip(self.factors, other.factors, strict=True))))

    def _inner(self, other: CPTensor) -> complex:
        ours, our_exponent = self._rescaled()
        theirs, their_exponent = other._rescaled()
        terms = math.prod(adjoint(a) @ b for a, b in zip(ours, theirs, strict=True))
        return times_power_of_two(np.sum(terms), our_exponent + their_exponent).item()

    def _exact_cores(self) -> list[np.ndarray]:
        if self._has_zero_rank:
            return tt_algebra.zeros(self.shape, self._dtype)
        needed = self._dtype.itemsize * self.rank**2 * sum(self.shape[1:-1])
        what = f"Writing a CPTensor of rank {self.rank} as a train"
        require_memory(needed, what, "Keep both tensors in CP form.")
        return tt_algebra.from_cp([np.asarray(factor, self._dtype) for factor in self.factors])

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
        weights = np.ones((len(queries), self.rank), self._dtype)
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
        # The unfolding's Gram matrix is A G Aᴴ, for this mode's factor A and the entrywise
        # product G of the other factors' conjugated Gram matrices.
        grams = [a.T @ a.conj() for other, a in enumerate(self.factors) if other != mode]
        basis, small = np.linalg.qr(self.factors[mode])
        squares, vectors = np.linalg.eigh(small @ np.prod(grams, axis=0) @ adjoint(small))
        return basis @ vectors[:, ::-1], np.sqrt(squares[::-1].clip(0))

    def _core_in(self, bases: Sequence[np.ndarray]) -> np.ndarray:
        require_core(bases)
        small = [adjoint(basis) @ a for basis, a in zip(bases, self.factors, strict=True)]
        return CPTensor(tuple(small)).to_dense()

    def _train_cores(self, rank: Sequence[int]) -> list[np.ndarray]:
        # The train is rounded in the factors' own bases, where no mode is longer than the rank.
        pairs = [np.linalg.qr(factor.astype(self._dtype)) for factor in self.factors]
        bases, triangles = zip(*pairs, strict=True)
        needed = _ROUNDING_BYTES * self.rank**2 * sum(map(len, triangles[1:-1]))
        require_memory(needed, f"Converting a CPTensor of rank {self.rank}", START_REMEDY)
        small = tt_algebra.rounded(tt_algebra.from_cp(triangles), rank)
        return [basis @ core for basis, core in zip(bases, small, strict=True)]


def _norm_by_qr(factors: Sequence[np.ndarray]) -> float:
    """Return the norm of a CP tensor without squares, so that components may cancel.

    The Khatri–Rao product of the factors is replaced, a mode at a time, by the triangle of its QR
    decomposition. The tensor is the sum of that product's columns, whose length this keeps.
    """
    carried = triangle(factors[0])
    for factor in factors[1:-1]:
        small = triangle(factor)
        rows = max(1, _BLOCK_FLOATS // carried.size)
        merged = carried[:0]
        for start in range(0, len(small), rows):
            block = row_products([small[start : start + rows], carried])
            merged = triangle(np.vstack([merged, block]))
        carried = merged
    return frobenius(carried @ triangle(factors[-1]).T)


def constant_tensor(shape: Sequence[int], value: float) -> CPTensor:
    """Return the rank-one tensor of this `shape` with `value` everywhere.

    The first factor carries the value, and the others are ones.
    """
    first = np.full((shape[0], 1), value)
    return CPTensor((first, *(np.ones((size, 1)) for size in shape[1:])))
