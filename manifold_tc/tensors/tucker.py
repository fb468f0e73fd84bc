"""The Tucker form: a small core, multiplied by one factor matrix in each mode.

The core has shape ``(r_1, …, r_K)``, the multilinear rank, and factor ``k`` has ``(n_k, r_k)``.
Reference: Kolda and Bader, *Tensor decompositions and applications*.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.memory import require_dense
from . import tt_algebra
from .arithmetic import AlgebraicTensor
from .cp import CPTensor
from .dense import (
    adjoint,
    as_numbers,
    exact_spectrum,
    frobenius,
    mode_product,
    triangle,
    unfold,
    working_dtype,
)
from .factored import Offsets, Rank, UnfoldingTerm, in_blocks, require_core
from .truncation import ROUNDING, Budget, checked_tolerance, rank_limits, within_tolerance
from .tucker_algebra import multiply_all, truncated

#: `_values_at` takes blocks this many times as long as those that would stay in cache.
_BLOCK_STRETCH = 8
_SUM_REMEDY = "Round the terms first, or use tensor trains, whose size is linear in the order."


@dataclass(frozen=True, eq=False, repr=False)
class TuckerTensor(AlgebraicTensor):
    """``W = core ×_1 factors[0] ×_2 factors[1] ⋯``.

    The parts are real or complex. ``a + b``, ``a - b``, ``2 * a`` and ``a / 2`` work on them, and
    build no dense tensor.

    Examples
    --------
    >>> TuckerTensor(np.ones((1, 1)), (np.ones((3, 1)), np.ones((2, 1))))
    TuckerTensor(shape=(3, 2), rank=(1, 1))
    """

    core: np.ndarray
    factors: tuple[np.ndarray, ...]

    _format = "tucker"
    _generality = 1
    _has_factor_matrices = True
    _has_core = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "core", as_numbers(self.core))
        object.__setattr__(self, "factors", tuple(as_numbers(factor) for factor in self.factors))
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

    def norm(self) -> float:
        """The Frobenius norm, without building the dense tensor."""
        return 0.0 if self._has_zero_rank else frobenius(self._spectral_form().core)

    def round(self, rank: Rank | None = None, tol: float | None = None) -> TuckerTensor:
        """A tensor of lower rank near this one, by the higher-order SVD of its core.

        Parameters
        ----------
        rank : int or sequence of int, optional
            The most for every mode, or for each.
        tol : float, optional
            A bound on ``‖result − self‖ / ‖self‖``. If `rank` prevents it, a warning says so.
            With neither, only rounding errors are dropped.

        Returns
        -------
        TuckerTensor
            With orthonormal factors.

        Examples
        --------
        >>> ones = TuckerTensor(np.ones((1, 1)), (np.ones((3, 1)), np.ones((2, 1))))
        >>> (ones + ones).rank, (ones + ones).round(tol=1e-12).rank
        ((2, 2), (1, 1))
        """
        limits = rank_limits(rank, self.rank, "mode")
        tol = checked_tolerance(tol)
        if self._has_zero_rank:
            return self
        self._require_finite()
        form = self._spectral_form()
        norm = frobenius(form.core)

        def approximate(tol: float | None) -> tuple[TuckerTensor, float]:
            budget = Budget(tol, norm, len(limits))
            core, bases = truncated(form.core, limits, budget)
            factors = tuple(u @ basis for u, basis in zip(form.factors, bases, strict=True))
            return TuckerTensor(core, factors), budget.error

        if rank is None and not tol:
            return approximate(ROUNDING * len(limits))[0]
        return within_tolerance(approximate, tol, has_rank=rank is not None)

    def _values_at(self, indices: np.ndarray) -> np.ndarray:
        if self.core.size == 0:
            return np.zeros(len(indices), self._dtype)
        core = np.asarray(self.core, self._dtype).reshape(len(self.core), -1)

        def block(rows: np.ndarray) -> np.ndarray:
            # Contract the core with each entry's row of one factor after another.
            partial = self.factors[0][rows[:, 0]] @ core
            for factor, column in zip(self.factors[1:], rows.T[1:], strict=True):
                stacked = partial.reshape(len(rows), factor.shape[1], -1)
                partial = np.einsum("mr,mrs->ms", factor[column], stacked)
            return partial[:, 0]

        return in_blocks(block, indices, core.shape[1] // _BLOCK_STRETCH, core.dtype)

    def _expand(self) -> np.ndarray:
        result = np.asarray(self.core, self._dtype)
        for mode in reversed(range(self.core.ndim)):
            result = mode_product(result, self.factors[mode], mode)
        return np.ascontiguousarray(result)

    def _converted(self, other: Any) -> TuckerTensor:
        factors = other._cp_factors
        if factors is None:
            return other
        shape = (other.rank,) * len(factors)
        require_dense(shape, 1, "Writing a CPTensor's diagonal core", _SUM_REMEDY)
        core = np.zeros(shape)
        np.fill_diagonal(core, 1.0)
        return TuckerTensor(core, factors)

    def _plus(self, other: TuckerTensor) -> TuckerTensor:
        """Put the factors side by side, and the cores on the diagonal of a larger one."""
        rank = [ours + theirs for ours, theirs in zip(self.rank, other.rank, strict=True)]
        require_dense(rank, 2, "Adding Tucker cores", _SUM_REMEDY)
        core = np.zeros(rank, working_dtype(self.core, other.core))
        core[tuple(slice(None, size) for size in self.rank)] = self.core
        core[tuple(slice(size, None) for size in self.rank)] = other.core
        factors = map(np.hstack, zip(self.factors, other.factors, strict=True))
        return TuckerTensor(core, tuple(factors))

    def _inner(self, other: Any) -> complex:
        form = self._spectral_form()
        theirs = other._arrays[-len(self.factors) :]
        small = [adjoint(u) @ factor for u, factor in zip(form.factors, theirs, strict=True)]
        if not other._has_core:
            return np.vdot(form.core, CPTensor(tuple(small))._expand())
        return np.vdot(form.core, multiply_all(other.core, small))

    def _exact_cores(self) -> list[np.ndarray]:
        if self._has_zero_rank:
            return tt_algebra.zeros(self.shape, self._dtype)
        return self._train_cores([self.core.size] * (self.core.ndim - 1))

    def _plus_offsets(self, offsets: Offsets, taken_off: bool) -> TuckerTensor:
        """Give each factor a column of ones and, if its offset varies, a column for that."""
        factors = []
        for factor, offset in zip(self.factors, offsets, strict=True):
            columns = [factor, np.ones(len(offset))]
            if (offset != offset[0]).any():
                columns.append(offset - offset.mean())
            factors.append(np.column_stack(columns))
        added = [new.shape[1] - old for new, old in zip(factors, self.rank, strict=True)]
        core = np.pad(np.asarray(self.core, self._dtype), [(0, count) for count in added])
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
        core = np.moveaxis(np.asarray(self.core, self._dtype), mode, -1)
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
        core = np.asarray(self.core, self._dtype)
        bases = []
        for mode, factor in enumerate(self.factors):
            basis, coefficients = np.linalg.qr(np.asarray(factor, working_dtype(factor)))
            core = mode_product(core, coefficients, mode)
            bases.append(basis)
        return TuckerTensor(core, tuple(bases))

    def _mode_spectrum(self, mode: int) -> tuple[np.ndarray, np.ndarray]:
        """Return an unfolding's spectrum. The factors must be orthonormal: see `_spectral_form`."""
        vectors, values = exact_spectrum(unfold(self.core, mode))
        return self.factors[mode] @ vectors, values

    def _core_in(self, bases: Sequence[np.ndarray]) -> np.ndarray:
        require_core(bases)
        small = [adjoint(basis) @ u for basis, u in zip(bases, self.factors, strict=True)]
        return TuckerTensor(self.core, tuple(small)).to_dense()

    def _train_cores(self, rank: Sequence[int]) -> list[np.ndarray]:
        orthonormal = self._spectral_form()
        small = tt_algebra.from_dense(orthonormal.core, rank)
        return [basis @ core for basis, core in zip(orthonormal.factors, small, strict=True)]
