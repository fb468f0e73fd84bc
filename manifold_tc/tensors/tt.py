"""The tensor-train (TT) form: a chain of three-way cores, whose size is linear in the order.

`tt_algebra` has the algorithms, on plain lists of cores. Reference: Oseledets, *Tensor-train
decomposition*.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from . import tt_algebra
from .arithmetic import AlgebraicTensor
from .dense import adjoint, as_numbers, exact_spectrum, unfold
from .factored import CANCELLED, Offsets, Rank, in_blocks, require_core
from .sizes import even_cut
from .truncation import ROUNDING, checked_tolerance, rank_limits, within_tolerance
from .tt_components import cp_factors
from .tt_ranks import without_outer_ranks

_LARGEST_CORE = 10**4  # entries; beyond it, a train is quicker to decompose than its Tucker core


@dataclass(frozen=True, eq=False, repr=False)
class TTTensor(AlgebraicTensor):
    """``W[i, j, …] = cores[0][:, i, :] @ cores[1][:, j, :] ⋯``, a tensor train.

    Core ``k`` has shape ``(r_{k−1}, n_k, r_k)``, and the two outer ranks are 1. Bond ``k`` joins
    modes ``k`` and ``k + 1``, and `rank` lists the ranks of the ``K − 1`` bonds.

    The cores are real or complex. ``a + b``, ``a - b``, ``2 * a`` and ``a / 2`` work on them, and
    build no dense tensor.

    Examples
    --------
    >>> train = TTTensor([np.ones((1, 4, 2)), np.ones((2, 3, 3)), np.ones((3, 5, 1))])
    >>> train
    TTTensor(shape=(4, 3, 5), rank=(2, 3))
    >>> train.entries([[0, 2, 4]]).tolist()
    [6.0]
    """

    cores: tuple[np.ndarray, ...]

    _format = "tt"
    _generality = 2
    _scaled_part = -1

    def __post_init__(self) -> None:
        cores = tuple(as_numbers(core) for core in self.cores)
        tt_algebra.check_cores([core.shape for core in cores])
        for mode, core in enumerate(cores):
            if core.dtype.kind not in "biufc":
                raise ValueError(f"Core {mode} must hold numbers; its type is {core.dtype}.")
        object.__setattr__(self, "cores", cores)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(core.shape[1] for core in self.cores)

    @property
    def rank(self) -> tuple[int, ...]:
        return tuple(core.shape[2] for core in self.cores[:-1])

    def norm(self) -> float:
        """The Frobenius norm, without building the dense tensor."""
        return tt_algebra.norm(self.cores)

    def round(self, rank: Rank | None = None, tol: float | None = None) -> TTTensor:
        """A train of lower rank near this one, by a truncated SVD at each bond.

        Parameters
        ----------
        rank : int or sequence of int, optional
            The most for every bond, or for each.
        tol : float, optional
            A bound on ``‖result − self‖ / ‖self‖``. If `rank` prevents it, a warning says so.
            With neither, only rounding errors are dropped.

        Returns
        -------
        TTTensor
            With left-orthogonal cores, unless its norm is beyond the range of floats.

        Examples
        --------
        >>> ones = TTTensor([np.ones((1, 4, 1))] * 3)
        >>> (ones + ones).rank, (ones + ones).round(tol=1e-12).rank
        ((2, 2), (1, 1))
        """
        limits = rank_limits(without_outer_ranks(rank, len(self.rank)), self.rank, "bond")
        tol = checked_tolerance(tol)
        self._require_finite()

        def approximate(tol: float | None) -> tuple[TTTensor, float]:
            cores, error = tt_algebra.rounded_within(self.cores, limits, tol)
            return TTTensor(tuple(cores)), error

        if rank is None and not tol:
            return approximate(ROUNDING * len(self.cores))[0]
        return within_tolerance(approximate, tol, has_rank=rank is not None)

    def _values_at(self, indices: np.ndarray) -> np.ndarray:
        dtype = self._dtype
        slices = [core.transpose(1, 0, 2) for core in self.cores]

        def block(rows: np.ndarray) -> np.ndarray:
            partial = np.asarray(slices[0][rows[:, 0], 0], dtype)
            for matrices, column in zip(slices[1:], rows.T[1:], strict=True):
                partial = np.einsum("mr,mrs->ms", partial, matrices[column])
            return partial[:, 0]

        return in_blocks(block, indices, max(matrices[0].size for matrices in slices), dtype)

    def _expand(self) -> np.ndarray:
        # One matrix product of the two halves of the train, each far smaller than the result.
        left, right = self._halves(even_cut(self.shape))
        return (left @ right).reshape(self.shape)

    def _converted(self, other: AlgebraicTensor) -> TTTensor:
        return TTTensor(tuple(other._exact_cores()))

    def _plus(self, other: TTTensor) -> TTTensor:
        return TTTensor(tuple(tt_algebra.summed(self.cores, other.cores)))

    def _inner(self, other: AlgebraicTensor) -> complex:
        if other._cp_factors is not None:
            return tt_algebra.inner_with_cp(self.cores, other._cp_factors)
        return tt_algebra.inner(self.cores, other._exact_cores())

    def _exact_cores(self) -> list[np.ndarray]:
        return list(self.cores)

    def _plus_offsets(self, offsets: Offsets, taken_off: bool) -> TTTensor:
        """Raise each bond's rank by 1 or 2. If `taken_off`, drop the ranks that then cancel."""
        if not any(map(np.any, offsets)):
            return self
        added = tt_algebra.from_offsets(offsets)
        cores = tt_algebra.summed(self.cores, added)
        # Rounding is relative to the norm, where few entries of a huge tensor count for nothing.
        # That will do for a start, but a fitted model must keep them.
        if taken_off:
            remaining = tt_algebra.norm(cores)
            cancellation = max(1.0, tt_algebra.norm(added) / remaining) if remaining else 1.0
            cores = tt_algebra.rounded(cores, floor=CANCELLED * cancellation)
        return TTTensor(tuple(cores))

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.cores

    def _with_arrays(self, arrays: Sequence[np.ndarray]) -> TTTensor:
        return TTTensor(tuple(arrays))

    def _mode_directions(self, mode: int) -> np.ndarray:
        return unfold(tt_algebra.centre_cores(self.cores)[mode], 1)

    def _spectral_form(self) -> TTTensor:
        return self

    def _mode_spectrum(self, mode: int) -> tuple[np.ndarray, np.ndarray]:
        return exact_spectrum(self._mode_directions(mode))

    def _core_in(self, bases: Sequence[np.ndarray]) -> np.ndarray:
        require_core(bases)
        small = [adjoint(basis) @ core for basis, core in zip(bases, self.cores, strict=True)]
        return TTTensor(tuple(small))._expand()

    def _train_cores(self, rank: Sequence[int]) -> list[np.ndarray]:
        return tt_algebra.rounded(self.cores, rank)

    def _tucker_rank(self, cutoff: float) -> list[int]:
        spectra = [self._mode_spectrum(mode)[1] for mode in range(len(self.cores))]
        return [max(1, int(np.sum(values > cutoff * values[0]))) for values in spectra]

    def _cp_without_core(self, rank: int) -> list[np.ndarray] | None:
        core_size = math.prod(min(size, rank) for size in self.shape)
        return cp_factors(self.cores, rank) if core_size > _LARGEST_CORE else None
