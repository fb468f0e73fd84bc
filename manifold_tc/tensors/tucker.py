"""The Tucker form: a small core, multiplied by one factor matrix in each mode.

The core has shape ``(r_1, …, r_K)``, the multilinear rank, and factor ``k`` has ``(n_k, r_k)``.
Reference: Kolda and Bader, *Tensor decompositions and applications*.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from . import tt_algebra
from .dense import exact_spectrum, mode_product, require_real, triangle, unfold
from .factored import Offsets, SpectralTensor, UnfoldingTerm, in_blocks, require_core

#: `values_at` takes blocks this many times as long as those that would stay in cache.
_BLOCK_STRETCH = 8


@dataclass(frozen=True, eq=False, repr=False)
class TuckerTensor(SpectralTensor):
    """``W = core ×_1 factors[0] ×_2 factors[1] ⋯``.

    Examples
    --------
    >>> TuckerTensor(np.ones((1, 1)), (np.ones((3, 1)), np.ones((2, 1))))
    TuckerTensor(shape=(3, 2), rank=(1, 1))
    """

    core: np.ndarray
    factors: tuple[np.ndarray, ...]

    _format = "tucker"
    _has_factor_matrices = True
    _has_core = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "core", np.asarray(self.core))
        object.__setattr__(self, "factors", tuple(np.asarray(factor) for factor in self.factors))
        if [factor.shape[1:] for factor in self.factors] != [(size,) for size in self.core.shape]:
            raise ValueError(
                f"A core of shape {self.core.shape} needs one matrix for each mode, with that "
                f"many columns; got shapes {[factor.shape for factor in self.factors]}."
            )
        for array in self._arrays:
            require_real(array, "A Tucker tensor's core and factors")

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
            # Contract the core with each entry's row of one factor after another.
            partial = self.factors[0][rows[:, 0]] @ core
            for factor, column in zip(self.factors[1:], rows.T[1:], strict=True):
                stacked = partial.reshape(len(rows), factor.shape[1], -1)
                partial = np.einsum("mr,mrs->ms", factor[column], stacked)
            return partial[:, 0]

        return in_blocks(block, indices, core.shape[1] // _BLOCK_STRETCH)

    def expand(self) -> np.ndarray:
        result = np.asarray(self.core, np.float64)
        for mode in reversed(range(self.core.ndim)):
            result = mode_product(result, self.factors[mode], mode)
        return np.ascontiguousarray(result)

    def _plus_offsets(self, offsets: Offsets, taken_off: bool) -> TuckerTensor:
        """Give each factor a column of ones and, if its offset varies, a column for that."""
        factors = []
        for factor, offset in zip(self.factors, offsets, strict=True):
            columns = [factor, np.ones(len(offset))]
            if np.ptp(offset):
                columns.append(offset - offset.mean())
            factors.append(np.column_stack(columns))
        added = [new.shape[1] - old for new, old in zip(factors, self.rank, strict=True)]
        core = np.pad(np.asarray(self.core, np.float64), [(0, count) for count in added])
        ones = self.rank  # the core's entry that multiplies every column of ones
        core[ones] = sum(offset.mean() for offset in offsets)
        for mode, count in enumerate(added):
            if count == 2:
                position = list(ones)
                position[mode] += 1
                core[tuple(position)] = 1.0
        return TuckerTensor(core, tuple(factors))._spectral_form()

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return (self.core, *self.factors)

    def _with_arrays(self, arrays: Sequence[np.ndarray]) -> TuckerTensor:
        return TuckerTensor(arrays[0], tuple(arrays[1:]))

    @property
    def _has_zero_rank(self) -> bool:
        return self.core.size == 0

    def _fibres(self, queries: np.ndarray, mode: int) -> np.ndarray:
        if self._has_zero_rank:
            return super()._fibres(queries, mode)
        first, *others = (other for other in range(self.core.ndim) if other != mode)
        core = np.moveaxis(np.asarray(self.core, np.float64), mode, -1)
        partial = self.factors[first][queries[:, first]] @ core.reshape(len(core), -1)
        for other in others:
            rows = self.factors[other][queries[:, other]]
            partial = np.einsum("qr,qrs->qs", rows, partial.reshape(*rows.shape, -1))
        return partial @ self.factors[mode].T

    @property
    def _fibre_workspace(self) -> int:
        return self.core.size // max(min(self.core.shape), 1)

    def _unfolding_terms(self) -> list[UnfoldingTerm]:
        mode = int(np.argmax(self.shape))  # the longest mode has the fewest fibres
        rest = self.core
        for other, factor in enumerate(self.factors):
            if other != mode:
                rest = mode_product(rest, factor, other)
        return [(mode, self.factors[mode], unfold(rest, mode).T)]

    def _start_rank(self, mode: int) -> int:
        return self.rank[mode]

    def _mode_directions(self, mode: int) -> np.ndarray:
        if self._has_zero_rank:
            return super()._mode_directions(mode)
        core = self.core
        for other, factor in enumerate(self.factors):
            if other != mode:
                core = mode_product(core, triangle(factor), other)
        return self.factors[mode] @ triangle(unfold(core, mode).T).T

    def _spectral_form(self) -> TuckerTensor:
        """Return the same tensor with orthonormal factors, whose spectra are then the core's."""
        core = np.asarray(self.core, float)
        bases = []
        for mode, factor in enumerate(self.factors):
            basis, coefficients = np.linalg.qr(factor)
            core = mode_product(core, coefficients, mode)
            bases.append(basis)
        return TuckerTensor(core, tuple(bases))

    def _mode_spectrum(self, mode: int) -> tuple[np.ndarray, np.ndarray]:
        """Return an unfolding's spectrum. The factors must be orthonormal: see `_spectral_form`."""
        vectors, values = exact_spectrum(unfold(self.core, mode))
        return self.factors[mode] @ vectors, values

    def _core_in(self, bases: Sequence[np.ndarray]) -> np.ndarray:
        require_core(bases)
        small = [basis.T @ factor for basis, factor in zip(bases, self.factors, strict=True)]
        return TuckerTensor(self.core, tuple(small)).to_dense()

    def _train_cores(self, rank: Sequence[int]) -> list[np.ndarray]:
        orthonormal = self._spectral_form()
        small = tt_algebra.from_dense(orthonormal.core, rank)
        return [basis @ core for basis, core in zip(orthonormal.factors, small, strict=True)]
