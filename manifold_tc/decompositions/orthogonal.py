"""Tucker and tensor-train approximations of a dense array, whose factors are orthonormal.

A tolerance is met by truncating one unfolding after another (the sequential higher-order SVD, and
the TT-SVD). At a given rank those are only near the best, so *sweeps* follow: each factor in turn
becomes the best one for the others. Every model here is an orthogonal projection of the array
``X``, so its squared error is ``‖X‖² − ‖model‖²``.

References: De Lathauwer, De Moor and Vandewalle, *On the best rank-1 and rank-(R1, …, RN)
approximation of higher-order tensors*; Holtz, Rohwedder and Schneider, *The alternating linear
scheme for tensor optimization in the tensor train format*.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from ..tensors import tt_algebra, tucker_algebra
from ..tensors.dense import adjoint, unfold
from ..tensors.factored import FactoredTensor
from ..tensors.sizes import even_cut
from ..tensors.truncation import Budget
from ..tensors.tt import TTTensor
from ..tensors.tucker import TuckerTensor
from .splits import leading_basis, split_by_gram, split_roughly, squared_norm

T = TypeVar("T")

_STALLED = 1e-6  # sweeps end when one lowers the squared error by less than this share,
_ROUNDING = 1e-14  # or by this share of the squared norm, which a difference of squares cannot see
_MOST_SWEEPS = 100


def tucker_of(
    array: np.ndarray, norm: float, rank: Sequence[int], tol: float | None, rng: np.random.Generator
) -> tuple[TuckerTensor, float]:
    """Approximate an array by a Tucker tensor.

    Parameters
    ----------
    array : array
        C-contiguous, in double precision, and of moderate scale.
    norm : float
        Its norm.
    rank : sequence of int
        An attainable rank. With `tol`, it is only a limit.
    tol : float or None
        The relative error to aim for.
    rng : Generator

    Returns
    -------
    tensor : TuckerTensor
    error : float
        The relative error. Without `tol`, one below 1e-7 is not resolved.
    """
    if tol is None:
        start = tucker_start(array, rank, rng)
        return _converged(_tucker_half_sweeps(array, start), norm, 2 * _MOST_SWEEPS)
    budget = Budget(tol, norm, array.ndim)
    core, factors = tucker_algebra.truncated(array, rank, budget, split_by_gram)
    return TuckerTensor(core, tuple(factors)), budget.error


def train_of(
    array: np.ndarray, norm: float, rank: Sequence[int], tol: float | None, rng: np.random.Generator
) -> tuple[TTTensor, float]:
    """Approximate an array by a left-orthogonal tensor train. The rest is as for `tucker_of`."""
    if tol is None:
        return _converged(_train_sweeps(array, train_start(array, rank, rng)), norm, _MOST_SWEEPS)
    budget = Budget(tol, norm, array.ndim - 1)
    train = TTTensor(tuple(tt_algebra.truncated(array, rank, budget, split_by_gram)))
    return _tightened(array, norm, train, budget.error, tol)


def _tightened(
    array: np.ndarray, norm: float, train: TTTensor, error: float, tol: float
) -> tuple[TTTensor, float]:
    """Spend what a train's `error` leaves of `tol` on lower ranks. Return the new pair.

    An equal share for each bond keeps too much noise in the first ones. Rounding proposes the
    ranks, but its error is not orthogonal to the earlier one, so the sum is measured.
    """
    while error < tol:
        cores, _ = tt_algebra.rounded_within(train.cores, train.rank, math.sqrt(tol**2 - error**2))
        smaller = TTTensor(tuple(cores))
        if smaller.rank == train.rank:
            break
        smaller = train_sweep(array, smaller)
        new_error = relative_error(smaller, array, norm)
        if new_error > tol:
            break
        train, error = smaller, new_error
    return train, error


def relative_error(tensor: FactoredTensor, array: np.ndarray, norm: float) -> float:
    """Return the distance from `tensor` to `array` over the array's `norm`, to full precision."""
    difference = tensor._expand()
    difference -= array
    return math.sqrt(squared_norm(difference)) / (norm or 1.0)


def _converged(models: Iterator[tuple[T, float]], norm: float, most: int) -> tuple[T, float]:
    """Draw models with their squared norms until those stall. Return the last, and its error."""
    model, kept = next(models)
    for count, (model, new_kept) in enumerate(models, 1):  # noqa: B007
        gain, kept = new_kept - kept, new_kept
        stalled = gain <= _STALLED * (norm**2 - kept) + _ROUNDING * norm**2
        if count >= most or (stalled and count > 1):
            break
    return model, float(np.sqrt(max(norm**2 - kept, 0.0))) / (norm or 1.0)


def tucker_start(array: np.ndarray, rank: Sequence[int], rng: np.random.Generator) -> TuckerTensor:
    """Return a quick higher-order SVD of `array` at an attainable `rank`."""
    unused = Budget(None, 1.0, array.ndim)
    core, factors = tucker_algebra.truncated(array, rank, unused, partial(split_roughly, rng))
    return TuckerTensor(core, tuple(factors))


def tucker_sweep(array: np.ndarray, model: TuckerTensor) -> TuckerTensor:
    """Update each orthonormal factor of `model` once, and return the projection of `array`."""
    _, _, (swept, _) = itertools.islice(_tucker_half_sweeps(array, model), 3)
    return swept


def _tucker_half_sweeps(
    array: np.ndarray, model: TuckerTensor
) -> Iterator[tuple[TuckerTensor, float]]:
    """Yield `model`, and then update each half of the modes in turn, for ever.

    The array is projected once on the other half's factors, and that serves every mode of this
    half. So a whole sweep reads the array twice, at any order. Each model has its squared norm.
    """
    yield model, squared_norm(model.core)
    factors = list(model.factors)
    cut = even_cut(array.shape)
    first, second = range(cut), range(cut, array.ndim)
    for updated, held in itertools.cycle([(first, second), (second, first)]):
        reduced = _projected(array, factors, held)
        for mode in updated:
            rest = _projected(reduced, factors, [other for other in updated if other != mode])
            factors[mode] = leading_basis(unfold(rest, mode), model.rank[mode])[0]
        core = _projected(rest, factors, [mode])
        yield TuckerTensor(core, tuple(factors)), squared_norm(core)


def _projected(array: np.ndarray, bases: Sequence[np.ndarray], modes: Sequence[int]) -> np.ndarray:
    """Express `array` in the `bases` of some modes, first in those that shrink it most."""
    for mode in sorted(modes, key=lambda mode: bases[mode].shape[1] / len(bases[mode])):
        array = tucker_algebra.multiply(array, adjoint(bases[mode]), mode)
    return array


def train_start(array: np.ndarray, rank: Sequence[int], rng: np.random.Generator) -> TTTensor:
    """Return a quick TT-SVD of `array` at an attainable `rank`."""
    unused = Budget(None, 1.0, array.ndim - 1)
    return TTTensor(tuple(tt_algebra.truncated(array, rank, unused, partial(split_roughly, rng))))


def train_sweep(array: np.ndarray, model: TTTensor) -> TTTensor:
    """Update each core of `model` once, from the first. The result is left-orthogonal."""
    # For each bond, the orthonormal rows that the cores after it span.
    spans = [np.ones((1, 1))]
    for core in reversed(tt_algebra.right_orthogonal(model.cores)[1:]):
        spans.append(tt_algebra.wide(tt_algebra.from_right(core, spans[-1])))
    cores = []
    rest = array.reshape(1, -1)  # the array in the basis of the cores so far
    for size in array.shape[:-1]:
        matrix = rest.reshape(len(rest) * size, -1)
        basis = np.linalg.qr(matrix @ adjoint(spans.pop()))[0]
        rest = adjoint(basis) @ matrix
        cores.append(basis.reshape(-1, size, len(rest)))
    return TTTensor((*cores, rest[:, :, None]))


def _train_sweeps(array: np.ndarray, model: TTTensor) -> Iterator[tuple[TTTensor, float]]:
    """Yield a left-orthogonal `model` and then each sweep's, with their squared norms."""
    while True:
        yield model, squared_norm(model.cores[-1])
        model = train_sweep(array, model)
