"""Improving the CP factors of a dense array ``X``, which is real or complex.

A *sweep* of alternating least squares solves for each factor ``A_k`` in turn. Its normal equations
are ``A_k Γ_kᵀ = M_k``, where ``Γ_k`` is the entrywise product of the other factors' Gram matrices
``AᴴA``, and the *target* ``M_k`` is ``X`` contracted with their conjugates. A non-negative factor
is solved a column at a time instead (Gillis and Glineur, *Accelerated multiplicative updates and
hierarchical ALS algorithms for nonnegative matrix factorization*).

Sweeps crawl where components are alike. So they get momentum, and a model with few parameters goes
on by damped Gauss–Newton steps (Tomasi and Bro, *A comparison of algorithms for fitting the PARAFAC
model*). A *cost* here is the squared error, ``‖X − model‖²``.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..tensors.cp import CPTensor
from ..tensors.dense import adjoint, row_products
from ..tensors.sizes import even_cut
from .splits import squared_norm

Factors = list[np.ndarray]

#: A relative error that is all rounding, so that no further step can lower it.
EXACT = 2e-15

_CANCELLED = 1e-7  # a cost below this share of its terms is computed again, from the residual
_JITTER = 1e-15  # of the diagonal, for each component: it keeps like components solvable
_COLUMN_PASSES = 5  # over a non-negative factor; they cost little beside its target
_SWEEPS_BEFORE_NEWTON = 30
_MOST_NEWTON_PARAMETERS = 1000  # a step factors a matrix of this order
_MOST_NEWTON_STEPS = 300
_FEWEST_SWEEPS = 20  # whatever they cost
_MOST_SWEEPS = 2000
_NEWTON_ASSEMBLY = 200  # multiply-adds that take as long as building one entry of that matrix
_SWEEP_OVERHEAD = 2e6  # the multiply-adds that BLAS does in the time of a sweep's Python
_FIRST_DAMPING = 1e-3  # these three are shares of the diagonal of the Gauss–Newton matrix
_LEAST_DAMPING = 1e-15
_MOST_DAMPING = 1e4


@dataclass(frozen=True, eq=False)
class Target:
    """An array to approximate.

    Attributes
    ----------
    array : array
        C-contiguous, in double precision, and of moderate scale.
    energy : float
        Its squared norm.
    nonnegative : collection of int
        The modes whose factors may have no negative entry.
    goal : float
        A cost at which to stop.
    """

    array: np.ndarray
    energy: float
    nonnegative: Collection[int] = ()
    goal: float = 0.0

    def is_met(self, cost: float) -> bool:
        """Whether a cost is within the goal, or is all rounding."""
        return cost <= max(self.goal, EXACT**2 * self.energy)

    def sweep_work(self, rank: int) -> float:
        """Roughly the multiply-adds of a sweep."""
        solves = rank**2 * (sum(self.array.shape) + rank)
        return _SWEEP_OVERHEAD + 2.0 * self.array.size * rank + 2.0 * solves

    def residual(self, factors: Factors) -> np.ndarray:
        """Return the array less the model."""
        model = CPTensor(tuple(factors))._expand()
        return np.subtract(self.array, model, out=model)


@dataclass(frozen=True, eq=False)
class Candidate:
    """CP factors, and their squared error."""

    factors: Factors
    cost: float


def refined(target: Target, factors: Factors, stalled: float, work: float) -> Candidate:
    """Lower the error from these factors until it stalls.

    Parameters
    ----------
    target : Target
    factors : list of (n_k, R) arrays
    stalled : float
        A step that lowers the cost by less than this share is the last.
    work : float
        About the most multiply-adds to spend beyond the first few sweeps.
    """
    rank = factors[0].shape[1]
    sweep_work = target.sweep_work(rank)
    parameters = rank * sum(target.array.shape)
    newton_work = 2 * sweep_work + parameters**2 * (parameters / 6 + _NEWTON_ASSEMBLY)
    steps = min(int(work / newton_work), _MOST_NEWTON_STEPS)
    sweeps = _sweeps(target, factors)
    if target.nonnegative or parameters > _MOST_NEWTON_PARAMETERS or steps == 0:
        most = int(np.clip(work / sweep_work, _FEWEST_SWEEPS, _MOST_SWEEPS))
        return _until_stalled(sweeps, target, stalled, most)[0]
    best, converged = _until_stalled(sweeps, target, stalled, _SWEEPS_BEFORE_NEWTON)
    if converged and best.cost > _CANCELLED * target.energy:  # below it, sweeps may stall early
        return best
    return _until_stalled(_newton_steps(target, best), target, stalled, steps + 1)[0]


def _until_stalled(
    candidates: Iterator[Candidate], target: Target, stalled: float, most: int
) -> tuple[Candidate, bool]:
    """Draw up to `most` ever better candidates. Return the last, and whether it has converged."""
    cost = math.inf
    for count, best in enumerate(candidates, 1):
        if target.is_met(best.cost) or cost - best.cost <= stalled * best.cost:
            break
        if count >= most:
            return best, False
        cost = best.cost
    return best, True


def _sweeps(target: Target, factors: Factors) -> Iterator[Candidate]:
    """Yield each sweep that lowers the cost. It starts ahead of the last, along its move."""
    best = previous = _costed_sweep(target, factors)
    yield best
    streak = 0  # sweeps since the momentum was last dropped
    while True:
        momentum = streak / (streak + 3)
        trial = _costed_sweep(target, ahead(best.factors, previous.factors, momentum))
        if trial.cost < best.cost:
            previous, best = best, trial
            streak += 1
            yield best
        elif streak:
            streak = 0
        else:
            return


def ahead(factors: Sequence[np.ndarray], before: Sequence[np.ndarray], share: float) -> Factors:
    """Continue the move from the factors `before` by a `share` of its length."""
    return [new + share * (new - old) for new, old in zip(factors, before, strict=True)]


def _costed_sweep(target: Target, factors: Factors) -> Candidate:
    """Sweep once, and find the cost from the sweep's own products unless they cancel."""
    factors, overlap = sweep(target.array, factors, nonnegative=target.nonnegative)
    terms = math.prod(adjoint(factor) @ factor for factor in factors)
    cost = target.energy - 2 * overlap + float(np.sum(terms).real)
    if cost < _CANCELLED * np.abs(terms).sum():
        cost = squared_norm(target.residual(factors))
    return Candidate(factors, cost)


def sweep(
    array: np.ndarray, factors: Factors, ridge: float = 0.0, nonnegative: Collection[int] = ()
) -> tuple[Factors, float]:
    """Solve once for each factor, to lower ``‖array − model‖² + ridge · Σ ‖factor‖²``.

    Parameters
    ----------
    array : array
        C-contiguous.
    factors : list of (n_k, R) arrays
        They are not changed.
    ridge : float
    nonnegative : collection of int
        The modes whose factors may have no negative entry.

    Returns
    -------
    factors : list of (n_k, R) arrays
        Balanced.
    overlap : float
        The real part of the inner product of the array and the new model.
    """
    factors = list(factors)
    grams = [adjoint(factor) @ factor for factor in factors]
    for mode, target in _targets(array, factors):
        gram = math.prod(gram for other, gram in enumerate(grams) if other != mode)
        gram = gram + ridge * np.eye(target.shape[1])
        if mode in nonnegative:
            factors[mode] = _nonnegative_solution(gram, target, factors[mode])
        else:
            factors[mode] = _solution(gram, target, factors[mode])
        grams[mode] = adjoint(factors[mode]) @ factors[mode]
    return balanced(factors), float(np.vdot(factors[-1], target).real)


def _targets(array: np.ndarray, factors: Factors) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each mode with its (n_k, R) target, from `factors` as they are at that moment.

    The array is contracted once with one half of the modes, and that serves every mode of the
    other half. So a sweep reads the array twice, at any order.
    """
    cut = even_cut(array.shape)
    matrix = array.reshape(math.prod(array.shape[:cut]), -1)
    first, second = range(cut), range(cut, array.ndim)
    ones = np.ones((1, factors[0].shape[1]))

    def conjugate_rows(modes: range) -> np.ndarray:
        return adjoint(row_products([factors[mode] for mode in modes] or [ones]))

    for modes, held, unfolding in ((first, second, matrix.T), (second, first, matrix)):
        reduced = conjugate_rows(held) @ unfolding
        for mode in modes:
            before = conjugate_rows(range(modes.start, mode))
            after = conjugate_rows(range(mode + 1, modes.stop))
            part = before[:, None, :] @ reduced.reshape(*before.shape, -1)
            part = part.reshape(len(part), array.shape[mode], -1) @ after[:, :, None]
            yield mode, part[:, :, 0].T


def _solution(gram: np.ndarray, target: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Solve ``A Γᵀ = M`` as a change of `factor`, so that a singular ``Γ`` leaves the rest be."""
    diagonal = gram.diagonal().real
    scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    unit = scales[:, None] * gram * scales + _JITTER * len(gram) * np.eye(len(gram))
    slope = (target - factor @ gram.T) * scales
    return factor + np.linalg.solve(unit, slope.T).T * scales


def _nonnegative_solution(gram: np.ndarray, target: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Approach the non-negative least-squares solution from `factor`, one column at a time."""
    columns = np.maximum(factor.T, 0.0, order="C")
    for _ in range(_COLUMN_PASSES):
        for r in np.flatnonzero(gram.diagonal() > 0):
            step = (target[:, r] - gram[r] @ columns) / gram[r, r]
            np.maximum(columns[r] + step, 0.0, out=columns[r])
    return columns.T


def balanced(factors: Factors) -> Factors:
    """Give each component's columns one length, which keeps the model and the scales moderate.

    A component with a zero column is left as it is, so that a later sweep can revive it.
    """
    lengths = np.array([np.linalg.norm(factor, axis=0) for factor in factors])
    lengths[:, ~lengths.all(axis=0)] = 1.0
    common = np.prod(lengths ** (1 / len(factors)), axis=0)
    return [factor * (common / length) for factor, length in zip(factors, lengths, strict=True)]


def _newton_steps(target: Target, best: Candidate) -> Iterator[Candidate]:
    """Yield `best`, and then each Levenberg–Marquardt step, until none lowers the cost.

    The gradient comes from the residual itself, so the error falls to rounding although the
    Gauss–Newton matrix squares the condition number.
    """
    yield best
    damping = _FIRST_DAMPING
    residual = target.residual(best.factors)
    ends = np.cumsum(target.array.shape)[:-1]
    while True:
        gradient = np.concatenate([part for _, part in _targets(residual, best.factors)])
        matrix = _gauss_newton_matrix(best.factors)
        diagonal = matrix.diagonal().real
        diagonal = diagonal + _JITTER * diagonal.max()
        while True:
            step = _solved(matrix + np.diag(damping * diagonal), gradient)
            pairs = zip(best.factors, np.split(step, ends), strict=True)
            factors = balanced([factor + change for factor, change in pairs])
            residual = target.residual(factors)
            if squared_norm(residual) < best.cost:
                break
            damping *= 4
            if damping > _MOST_DAMPING:
                return
        damping = max(damping / 5, _LEAST_DAMPING)
        best = Candidate(factors, squared_norm(residual))
        yield best


def _solved(matrix: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Solve a positive definite system for a step of the gradient's shape; zero if it is not."""
    try:
        cholesky = scipy.linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return np.zeros_like(gradient)
    step = scipy.linalg.cho_solve(cholesky, gradient.ravel(), check_finite=False)
    return step.reshape(gradient.shape)


def _gauss_newton_matrix(factors: Factors) -> np.ndarray:
    """Return ``JᴴJ``, for the model's Jacobian ``J`` in the stacked factors' entries."""
    grams = [adjoint(factor) @ factor for factor in factors]
    ones = np.ones_like(grams[0])
    blocks: list[list[np.ndarray]] = [[ones] * len(factors) for _ in factors]
    for j, k in itertools.combinations_with_replacement(range(len(factors)), 2):
        gram = math.prod((grams[m] for m in range(len(factors)) if m not in (j, k)), start=ones)
        if j == k:
            blocks[j][j] = np.kron(np.eye(len(factors[j])), gram)
            continue
        block = np.einsum("rs,as,br->arbs", gram, factors[j], factors[k].conj())
        blocks[j][k] = block.reshape(factors[j].size, factors[k].size)
        blocks[k][j] = adjoint(blocks[j][k])
    return np.block(blocks)
