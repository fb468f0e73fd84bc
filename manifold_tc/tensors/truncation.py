"""Choosing how many singular values to keep, so that a rank or a tolerance is met.

Tucker and TT approximations truncate one matrix after another. The parts that they drop are
mutually orthogonal, so the squared errors add up. A `Budget` shares ``(tol · ‖X‖)²`` among the
truncations, and passes on what one leaves unused to those after it.

References: Oseledets, *Tensor-train decomposition*; Vannieuwenhoven, Vandebril and Meerbergen,
*A new truncation strategy for the higher-order singular value decomposition*.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from ..data.messages import FitWarning, warn
from .dense import adjoint, exact_spectrum
from .sizes import positive_integer

T = TypeVar("T")

#: The relative error that rounding alone leaves in a product of orthogonal factors.
ROUNDING = 16 * float(np.finfo(float).eps)


class Budget:
    """The error that a sequence of truncations may make together.

    Parameters
    ----------
    tol : float or None
        The bound on the relative error. With None, only the limits on the rank truncate.
    norm : float
        The norm of the tensor. Squares are taken relative to it, so none overflows.
    steps : int
        How many truncations there will be.
    """

    def __init__(self, tol: float | None, norm: float, steps: int) -> None:
        self.tol = tol
        self.norm = norm or 1.0
        self.steps = steps
        self.spent = 0.0  # the squared relative error so far

    @property
    def error(self) -> float:
        """The relative error of the truncations so far."""
        return math.sqrt(self.spent)

    @property
    def share(self) -> float:
        """The squared relative error that the next truncation may make. It needs a `tol`."""
        assert self.tol is not None
        aim = max(self.tol - ROUNDING, self.tol / 2)  # leave room for rounding errors
        return max(aim**2 - self.spent, 0.0) / self.steps

    def keep(self, values: np.ndarray, limit: int) -> int:
        """Return how many of these falling singular values to keep, and charge for the others."""
        squares = (values / self.norm) ** 2
        dropped = np.append(np.cumsum(squares[::-1])[::-1], 0.0)  # by the number kept
        count = min(limit, len(values))
        if self.tol is not None:
            count = min(count, max(1, int(np.argmax(dropped <= self.share))))
        self.charge(float(dropped[count]))
        return count

    def charge(self, squared_error: float) -> None:
        """Record a truncation with this squared relative error."""
        self.spent += squared_error
        self.steps -= 1


#: Maps a matrix, the most columns and a budget to a basis, and the matrix in that basis.
Split = Callable[[np.ndarray, int, Budget], tuple[np.ndarray, np.ndarray]]


def split_by_svd(matrix: np.ndarray, limit: int, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
    """Truncate a matrix by its SVD. This is a `Split`.

    Returns
    -------
    basis : (m, r) array
        The leading left singular vectors.
    coefficients : (r, n) array
        ``basis @ coefficients`` approximates the matrix.
    """
    vectors, values = exact_spectrum(matrix)
    basis = np.ascontiguousarray(vectors[:, : budget.keep(values, limit)])
    return basis, adjoint(basis) @ matrix


def within_tolerance(
    approximate: Callable[[float | None], tuple[T, float]], tol: float | None, has_rank: bool
) -> T:
    """Approximate to `tol` if the limits on the rank allow it, and else as well as they do.

    Parameters
    ----------
    approximate : callable
        Maps a tolerance, or None for the limits alone, to a result and its relative error.
    tol : float or None
    has_rank : bool
        Whether the user has limited the rank.

    Returns
    -------
    The result. If it misses `tol`, a warning says so.
    """
    result, error = approximate(tol)
    if tol is None or error <= tol:
        return result
    if has_rank:
        # An early truncation may have spent what a later one, held to its limit, then needed.
        result, error = approximate(None)
    if error > tol:
        warn_of_tolerance(error, tol, "Raise rank or tol." if has_rank else "Raise tol.")
    return result


def warn_of_tolerance(error: float, tol: float, remedy: str) -> None:
    """Warn that an approximation has a relative `error` above `tol`."""
    fact = f"The relative error is {error:.3g}, which is above tol={tol:g}."
    warn(FitWarning(fact, remedy, code="tolerance-not-met"))


def checked_tolerance(tol: Any) -> float | None:
    """Return a user's bound on a relative error as a float, or say why it cannot be one."""
    if tol is None:
        return None
    if isinstance(tol, bool) or not isinstance(tol, Real):
        raise TypeError(f"tol must be a number, such as 1e-6; got {tol!r}.")
    if not 0 <= float(tol) < 1:
        raise ValueError(
            f"tol bounds the relative error, so it must be at least 0 and below 1; got {tol!r}."
        )
    return float(tol)


def rank_limits(rank: Any, current: Sequence[int], each: str) -> list[int]:
    """Return a user's `rank` as an upper limit for each of the `current` ranks.

    It is None, one integer, or one for each "mode" or "bond", which `each` names for an error.
    """
    if rank is None:
        return list(current)
    if np.ndim(rank) == 0:
        rank = [rank] * len(current)
    if len(rank) != len(current):
        raise ValueError(
            f"rank has {len(rank)} values, but the tensor has {len(current)} {each}s. Give one "
            f"for each {each}, or one integer for all."
        )
    return [positive_integer(limit, "rank") for limit in rank]
