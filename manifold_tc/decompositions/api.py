"""`decompose`: from an array with no gap to a CP, Tucker or TT tensor.

This file checks the arguments, brings the array to double precision and a moderate scale, and
warns if a tolerance is missed. `cp` and `orthogonal` have the algorithms.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from ..data.indices import is_integer
from ..data.masked import as_array
from ..data.memory import require_dense, require_memory
from ..tensors import tt_ranks, tucker_ranks
from ..tensors.arithmetic import AlgebraicTensor
from ..tensors.cp import CPTensor
from ..tensors.dense import binary_exponent, times_power_of_two, working_dtype
from ..tensors.factored import FactoredTensor, Rank
from ..tensors.truncation import checked_tolerance, warn_of_tolerance, within_tolerance
from ..tensors.tt import TTTensor
from ..tensors.tucker import TuckerTensor
from .cp import cp_of
from .cp_sweeps import Target
from .orthogonal import relative_error, train_of, tucker_of
from .splits import squared_norm

#: Within this squared norm and its inverse, no product in any algorithm leaves the range of floats.
_LARGEST_ENERGY = 1e60
#: Below this tolerance, the error is measured on the result and not taken from the algorithm.
_MEASURED_BELOW = 1e-7
_COPIES = 3  # arrays of the input's size that an algorithm may hold


@overload
def decompose(array: ArrayLike, form: Literal["cp"], **options: Any) -> CPTensor: ...
@overload
def decompose(array: ArrayLike, form: Literal["tucker"], **options: Any) -> TuckerTensor: ...
@overload
def decompose(array: ArrayLike, form: Literal["tt"], **options: Any) -> TTTensor: ...
@overload
def decompose(
    array: ArrayLike,
    form: str,
    rank: Rank | None = ...,
    *,
    tol: float | None = ...,
    nonnegative: bool | Sequence[int] = ...,
    seed: int = ...,
) -> CPTensor | TuckerTensor | TTTensor: ...


def decompose(  # type: ignore[misc]
    array: ArrayLike,
    form: str,
    rank: Rank | None = None,
    *,
    tol: float | None = None,
    nonnegative: bool | Sequence[int] = False,
    seed: int = 0,
) -> Any:
    """Approximate an array that has no gap by a tensor of low rank.

    Parameters
    ----------
    array : array_like
        Real or complex, with 2 or more modes. The work and the result are in double precision.
    form : {"cp", "tucker", "tt"}
    rank : int or sequence of int, optional
        The number of components for CP. For Tucker, one for each mode, and for a train, one for
        each bond; an integer is cut to what each allows. With `tol`, it is the most to use.
    tol : float, optional
        A bound on ``‖result − array‖ / ‖array‖``, which chooses the rank. If it cannot be met, a
        `FitWarning` gives the error reached.
    nonnegative : bool or sequence of int
        For CP: whether no factor may have a negative entry, or the modes whose factors may not.
    seed : int
        Seeds the starts.

    Returns
    -------
    CPTensor, TuckerTensor or TTTensor
        CP components are sorted by size, which the first factor carries. Tucker factors are
        orthonormal, and a train is left-orthogonal.

    Examples
    --------
    >>> i, j, k = np.ogrid[:20, :30, :40]
    >>> waves = np.sin(0.1 * i + 0.2 * j + 0.3 * k)
    >>> decompose(waves, "tt", tol=1e-10)
    TTTensor(shape=(20, 30, 40), rank=(2, 2))
    >>> decompose(np.exp(1j * (i + j + k)), "cp", tol=1e-10).rank
    1
    """
    if not isinstance(form, str) or form not in ("cp", "tucker", "tt"):
        raise ValueError(f'form must be "cp", "tucker" or "tt"; got {form!r}.')
    tol = checked_tolerance(tol)
    if rank is None and tol is None:
        raise ValueError("Give a rank, or a bound on the relative error such as tol=1e-6.")
    if not is_integer(seed) or seed < 0:
        raise ValueError(f"seed must be a non-negative integer; got {seed!r}.")
    values = _checked_array(array)
    modes = _nonnegative_modes(nonnegative, form, values)
    values, energy, exponent = _at_moderate_scale(values)
    rng = np.random.default_rng(seed)
    tensor: AlgebraicTensor
    if form == "cp":
        tensor = _cp(Target(values, energy, modes), rank, tol, rng)
    elif form == "tucker":
        limits = tucker_ranks.checked_rank(values.shape, values.size if rank is None else rank)
        tensor = _orthogonal(tucker_of, values, energy, limits, tol, rank is not None, rng)
    else:
        limits = tt_ranks.checked_rank(values.shape, values.size if rank is None else rank)
        tensor = _orthogonal(train_of, values, energy, limits, tol, rank is not None, rng)
    return _scaled_back(tensor, exponent)


def _cp(target: Target, rank: Any, tol: float | None, rng: np.random.Generator) -> CPTensor:
    """Check the rank, fit a CP tensor, and warn if it misses `tol`."""
    if rank is not None and not (is_integer(rank) and rank >= 1):
        raise ValueError(
            f"A CP rank is one positive integer, the number of components; got {rank!r}."
        )
    shape = target.array.shape
    if tol is None:
        floats = rank * (target.array.size / max(shape) + sum(shape) + len(shape) * float(rank))
        what = f"CP of rank {rank} on shape {shape}"
        require_memory(_COPIES * target.array.itemsize * floats, what, "Lower the rank.")
    tensor, error = cp_of(target, None if rank is None else int(rank), tol, rng)
    if tol is None:
        return tensor
    if tol < _MEASURED_BELOW:
        error = relative_error(tensor, target.array, math.sqrt(target.energy))
    if error > tol:
        remedy = 'Raise tol, or use "tucker" or "tt".' if rank is None else "Raise rank or tol."
        warn_of_tolerance(error, tol, remedy)
    return tensor


def _orthogonal(
    algorithm: Callable[..., tuple[Any, float]],
    array: np.ndarray,
    energy: float,
    limits: Sequence[int],
    tol: float | None,
    has_rank: bool,
    rng: np.random.Generator,
) -> Any:
    """Run `tucker_of` or `train_of` within the rank's `limits`, and warn if it misses `tol`."""

    def approximate(aim: float | None) -> tuple[Any, float]:
        tensor, error = algorithm(array, math.sqrt(energy), limits, aim, rng)
        if tol is not None and tol < _MEASURED_BELOW:
            error = relative_error(tensor, array, math.sqrt(energy))
        return tensor, error

    return within_tolerance(approximate, tol, has_rank)


def _checked_array(given: Any) -> np.ndarray:
    """Return the user's array as C-contiguous float64 or complex128, or say why it is not one."""
    if isinstance(given, FactoredTensor):
        raise TypeError("decompose takes an array. Use tensor.round(), or pass tensor.to_dense().")
    array = as_array(given)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"decompose takes a dense array of real or complex numbers; got {type(given).__name__} "
            f"of type {array.dtype}. For sparse entries or a table, use complete()."
        )
    if array.ndim < 2 or array.size == 0:
        raise ValueError(
            f"The array needs 2 or more modes, none of them empty; it has shape {array.shape}. "
            "Reshape it."
        )
    if np.ma.is_masked(array):
        raise _gap_error(int(np.ma.count_masked(array)))
    dtype = working_dtype(array)
    require_dense(array.shape, _COPIES * dtype.itemsize / 8, "decompose", "Decompose a part of it.")
    return np.ascontiguousarray(array, dtype)


def _gap_error(count: int) -> ValueError:
    return ValueError(
        f"decompose needs every entry, and the array has gaps (NaN or masked): {count:,} of them. "
        "Use complete(), whose result has the model in .tensor."
    )


def _nonnegative_modes(nonnegative: Any, form: str, array: np.ndarray) -> tuple[int, ...]:
    """Return the modes that the user's `nonnegative` stands for, or say why it cannot hold."""
    order = array.ndim
    if nonnegative is None or isinstance(nonnegative, bool | np.bool_):
        modes = list(range(order)) if nonnegative else []
    else:
        modes = list(nonnegative) if np.iterable(nonnegative) else [nonnegative]
    if not all(is_integer(mode) and -order <= mode < order for mode in modes):
        raise ValueError(
            f"nonnegative must be True, False, or a list of modes from 0 to {order - 1}; "
            f"got {nonnegative!r}."
        )
    if modes and form != "cp":
        raise ValueError(f'A "{form}" decomposition cannot be nonnegative. Use "cp".')
    if modes and np.iscomplexobj(array):
        raise ValueError("nonnegative needs a real array. Leave it out, or pass abs(array).")
    return tuple(sorted({int(mode) % order for mode in modes}))


def _at_moderate_scale(array: np.ndarray) -> tuple[np.ndarray, float, int]:
    """Return ``array / 2^e``, its squared norm, and ``e``. Refuse an array that is not finite."""
    with np.errstate(all="ignore"):
        energy = squared_norm(array)
    if 1 / _LARGEST_ENERGY < energy < _LARGEST_ENERGY:
        return array, energy, 0
    if np.isnan(array).any():
        raise _gap_error(int(np.isnan(array).sum()))
    if np.isinf(array).any():
        raise ValueError("The array has infinite values. Make them NaN, and use complete().")
    exponent = binary_exponent(array)
    array = times_power_of_two(array, -exponent)
    return array, squared_norm(array), exponent


def _scaled_back(tensor: AlgebraicTensor, exponent: int) -> AlgebraicTensor:
    """Return ``tensor · 2^exponent``."""
    if exponent == 0:
        return tensor
    with np.errstate(over="ignore", invalid="ignore"):
        part = times_power_of_two(tensor._scale_carrier(), exponent)
    if not np.isfinite(part).all():
        raise ValueError("The array's norm is beyond the range of float64. Scale it down.")
    return tensor._with_scale_carrier(part)
