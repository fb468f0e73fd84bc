"""What every tensor in factored form offers, and the dense form that each can fall back on.

A *factored tensor* is held as small parts (factors, cores) from which any entry can be computed.
A subclass needs `shape`, `rank` and `_values_at`. Every other member has a default that goes
through the entries or the dense array, which a form overrides where its parts give a shorter way.
Members with an underscore are for this package's folders, which ask them instead of testing a
tensor's class.

Throughout, ``K`` is the number of modes and ``n_k`` the size of mode ``k``. A *fibre* is a vector
of entries along one mode, and the *unfolding* along a mode has those fibres as its columns.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import DTypeLike

from .._former_names import FormerNames
from ..data.indices import check_indices
from ..data.memory import require_dense
from . import tt_algebra
from .dense import (
    adjoint,
    as_numbers,
    exact_spectrum,
    mode_product,
    require_real,
    unfold,
    working_dtype,
)

#: One number, or one for each mode.
Rank = int | tuple[int, ...]
#: One vector for each mode, standing for the tensor ``offsets[0][i] + offsets[1][j] + …``.
Offsets = Sequence[np.ndarray]
#: ``(mode, left, right)``: the tensor whose unfolding along `mode` is ``left @ right.T``.
UnfoldingTerm = tuple[int, np.ndarray, np.ndarray]

#: What a user can do about a start that is too large to convert.
START_REMEDY = "Start from a result of the same method, or leave init out."
#: How many arrays of a tensor's size a decomposition may hold at once.
DECOMPOSITION_COPIES = 5
#: The share of an offset that rounding leaves when it is taken off again.
CANCELLED = 1e-12

_EXPAND_BLOCK = 2**20  # entries whose indices `expand` holds at once
_CACHE_FLOATS = 2**16  # temporary floats that stay in the processor's cache
_LEAST_BLOCK = 16  # entries; fewer would leave all the time to Python's overhead


class FactoredTensor(FormerNames, ABC):
    """A tensor held as small parts. Subclasses are frozen dataclasses of arrays."""

    _former_names = ("expand", "values_at")

    #: The name of the form, if it is one that other libraries have: "cp", "tucker" or "tt".
    _format: ClassVar[str | None] = None
    #: Whether `_arrays` ends with one factor matrix for each mode, as for CP and Tucker.
    _has_factor_matrices: ClassVar[bool] = False
    #: Whether `_arrays` begins with a Tucker core.
    _has_core: ClassVar[bool] = False

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""

    @property
    @abstractmethod
    def rank(self) -> Rank | None:
        """The rank: an integer, one for each mode, or None where the form has none."""

    @abstractmethod
    def _values_at(self, indices: np.ndarray) -> np.ndarray:
        """Return the (m,) values at (m, K) int64 indices, which are not checked."""

    def _expand(self) -> np.ndarray:
        """Return every value as a new array, with no check that it fits in memory."""
        result = np.empty(math.prod(self.shape), self._dtype)
        for start in range(0, len(result), _EXPAND_BLOCK):
            flat = np.arange(start, min(start + _EXPAND_BLOCK, len(result)))
            values = self._values_at(np.column_stack(np.unravel_index(flat, self.shape)))
            if not self._is_complex:
                require_real(values, "A factored tensor")
            result[flat] = values
        return result.reshape(self.shape)

    def entries(self, indices: Any) -> np.ndarray:
        """The values at (m, K) indices, without building the dense tensor."""
        return self._values_at(check_indices(indices, self.shape))

    def to_dense(self) -> np.ndarray:
        """Every value, as a new array."""
        copies = 4 if self._is_complex else 2  # of real arrays
        remedy = "Use predict(indices) for the entries needed."
        require_dense(self.shape, copies, "Writing out", remedy)
        return self._expand()

    def shifted(self, offsets: Offsets, sign: float = 1.0) -> FactoredTensor:
        """This tensor plus ``sign · (offsets[0][i] + offsets[1][j] + …)``.

        Parameters
        ----------
        offsets : sequence of arrays
            One vector for each mode, with a number for each of its slices.
        sign : float
            With -1, the offsets are taken off.

        Returns
        -------
        FactoredTensor
            A CP, Tucker or TT tensor keeps its form, at a slightly higher rank, and so does a sum
            of unfoldings. Any other is written out densely.
        """
        vectors = [as_numbers(offset) for offset in offsets]
        shapes = [vector.shape for vector in vectors]
        if shapes != [(size,) for size in self.shape]:
            raise ValueError(
                f"A tensor of shape {self.shape} needs one vector of offsets for each mode, of "
                f"that mode's size; got shapes {shapes}."
            )
        for vector in vectors:
            if not self._is_complex:
                require_real(vector, "Offsets of a real tensor")
        return self._plus_offsets([float(sign) * vector for vector in vectors], taken_off=sign < 0)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, rank={self.rank})"

    def _plus_offsets(self, offsets: Offsets, taken_off: bool) -> FactoredTensor:
        """Add checked offsets. `taken_off` says that they may cancel offsets added earlier."""
        values = self._dense_start()
        for offset in np.ix_(*offsets):
            values += offset
        return DenseTensor(values)

    # The parts

    @property
    def _dtype(self) -> np.dtype:
        """The type of the values: float64 or complex128."""
        return np.dtype(np.float64)

    @property
    def _is_complex(self) -> bool:
        return self._dtype.kind == "c"

    def _require_real(self, purpose: str, remedy: str) -> None:
        """Refuse a complex tensor. `purpose` is the subject of the error's first sentence."""
        if self._is_complex:
            raise ValueError(f"{purpose} needs a real tensor, and this one is complex. {remedy}")

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        """The parts of a form that has a `_format`, in the order of a manifold's point."""
        return ()

    def _with_arrays(self, arrays: Sequence[np.ndarray]) -> FactoredTensor:
        """Return a tensor of the same form, with these in place of `_arrays`."""
        return self

    @property
    def _cp_factors(self) -> tuple[np.ndarray, ...] | None:
        """The factors, if column ``r`` of each belongs to one component, as in a CP tensor."""
        return None

    @property
    def _has_zero_rank(self) -> bool:
        """Whether some factor has no columns, which makes the tensor zero."""
        return False

    def _check_parts(self) -> None:
        """Raise `ValueError` if parts that were read from a file do not fit together.

        This covers what neither the constructor nor a prediction at the corners would notice,
        in this tensor and in those within it.
        """
        pending = list(vars(self).values())
        while pending:
            part = pending.pop()
            if isinstance(part, tuple):
                pending.extend(part)
            elif isinstance(part, FactoredTensor):
                part._check_parts()

    # Fibres, for ranking

    def _fibres(self, queries: np.ndarray, mode: int) -> np.ndarray:
        """Return the (m, n_mode) fibres through (m, K) indices, whose column `mode` is ignored."""
        size = self.shape[mode]
        indices = np.repeat(queries, size, axis=0)
        indices[:, mode] = np.tile(np.arange(size), len(queries))
        return self._values_at(indices).reshape(len(queries), size)

    @property
    def _fibre_workspace(self) -> int:
        """How many floats `_fibres` holds for each query, besides the fibre itself."""
        return 0

    # Unfoldings

    def _unfolding_terms(self) -> list[UnfoldingTerm]:
        """Return low-rank unfoldings that sum to this tensor.

        The default has no factors to use, so it pairs an identity with the dense tensor.
        """
        mode = int(np.argmin(self.shape))
        return [(mode, np.eye(self.shape[mode]), unfold(self.to_dense(), mode).T)]

    def _split_by_mode(self) -> np.ndarray:
        """Return a dense part for each mode, stacked as ``(K, *shape)``, that sum to this tensor.

        A sum of unfoldings gives each mode its own terms, and any other form equal shares.
        """
        order = len(self.shape)
        return np.stack([self.to_dense() / order] * order)

    def _start_rank(self, mode: int) -> int:
        """Return how many singular vectors of this unfolding a start should look for."""
        return self.shape[mode]

    def _mode_directions(self, mode: int) -> np.ndarray:
        """Return a matrix of ``n_mode`` rows whose leading left singular vectors a plot shows.

        They are those of the unfolding or, for a sum of unfoldings, of the terms in that mode.
        """
        require_dense(self.shape, 4, "Finding factors", 'Plot those of a "cp" or "tucker" fit.')
        return unfold(self.to_dense(), mode)

    # Conversions, which `convert` and `components` put together

    def _dense_start(self) -> np.ndarray:
        """Return every value of a start that has no better way into another form."""
        action = f"Converting a {type(self).__name__}"
        require_dense(self.shape, DECOMPOSITION_COPIES, action, START_REMEDY)
        return self._expand()

    def _spectral_form(self) -> SpectralTensor:
        """Return the same tensor in a form whose unfoldings' spectra can be found."""
        return DenseTensor(self._dense_start())

    def _train_cores(self, rank: Sequence[int]) -> list[np.ndarray]:
        """Return the left-orthogonal cores of the TT-SVD, with bond ranks of at most `rank`."""
        return tt_algebra.from_dense(self._dense_start(), rank)

    def _tucker_rank(self, cutoff: float) -> list[int] | None:
        """Count each mode's singular values above `cutoff` of the largest, or return None.

        Only a form that is usually too large to write out answers.
        """
        return None

    def _cp_without_core(self, rank: int) -> list[np.ndarray] | None:
        """Return CP factors near this tensor, if that is quicker than through a Tucker core."""
        return None


class SpectralTensor(FactoredTensor):
    """A form whose parts give the SVDs of its unfoldings. Get one from `_spectral_form`."""

    @abstractmethod
    def _mode_spectrum(self, mode: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the left singular vectors and singular values of an unfolding, largest first."""

    @abstractmethod
    def _core_in(self, bases: Sequence[np.ndarray]) -> np.ndarray:
        """Return the Tucker core of the projection onto orthonormal (n_k, r_k) `bases`."""


@dataclass(frozen=True, eq=False, repr=False)
class DenseTensor(SpectralTensor):
    """A model with no smaller form than its `values`."""

    values: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def rank(self) -> None:
        return None

    def _values_at(self, indices: np.ndarray) -> np.ndarray:
        return self.values[tuple(indices.T)].astype(self._dtype)

    def _expand(self) -> np.ndarray:
        return self.values.astype(self._dtype)

    @property
    def _dtype(self) -> np.dtype:
        return working_dtype(self.values)

    def _mode_spectrum(self, mode: int) -> tuple[np.ndarray, np.ndarray]:
        return exact_spectrum(unfold(self.values, mode))

    def _core_in(self, bases: Sequence[np.ndarray]) -> np.ndarray:
        core = self.values
        for mode, basis in enumerate(bases):
            core = mode_product(core, adjoint(basis), mode)
        return np.ascontiguousarray(core)


def require_core(bases: Sequence[np.ndarray]) -> None:
    """Refuse to form the Tucker core for these bases if it would not fit in memory."""
    shape = [basis.shape[1] for basis in bases]
    require_dense(shape, DECOMPOSITION_COPIES, "Finding a Tucker core", START_REMEDY)


def summed_offsets(offsets: Offsets, others: Offsets) -> list[np.ndarray]:
    """Add two sets of offsets, mode by mode. A sum that is only rounding error becomes zero."""
    floor = CANCELLED * max(np.abs(offset).max() for offset in offsets)
    sums = []
    for offset, other in zip(offsets, others, strict=True):
        both = offset + other
        sums.append(both if np.abs(both).max() > floor else 0.0 * both)
    return sums


def in_blocks(
    function: Callable[[np.ndarray], np.ndarray],
    indices: np.ndarray,
    width: int,
    dtype: DTypeLike = np.float64,
) -> np.ndarray:
    """Evaluate `function` on a block of indices at a time, so that its arrays stay in cache.

    Parameters
    ----------
    function : callable
        Maps some rows of `indices` to one value each.
    indices : (m, K) array
    width : int
        How many temporary floats `function` holds for each row.
    dtype : dtype
        The type of the values.

    Returns
    -------
    (m,) array
    """
    result = np.empty(len(indices), dtype)
    block = max(_LEAST_BLOCK, _CACHE_FLOATS // max(width, 1))
    for start in range(0, len(indices), block):
        result[start : start + block] = function(indices[start : start + block])
    return result
