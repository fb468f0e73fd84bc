"""Low-rank factors of a small or narrow matrix, by variational Bayes in plain NumPy.

It stands in for Bayesian CP and Tucker, whose compiled loops would take longer to build than such a
matrix takes to fit. Components that the data do not need fade, and exact data are fitted exactly.
"""

from __future__ import annotations

import numpy as np

from ...tensors.cp import CPTensor
from ..ensemble import EXACT, Ensemble, Member
from ..grids import known_mean
from ..kinds import Kind
from ..work import Work
from .named_method import LARGEST_OFFSET

_SMALL_CELLS, _NARROW, _ROWS_PER_COLUMN, _LEAST_OBSERVED = 5000, 64, 4, 0.3
_MOST_RANK, _ROUNDS, _MOST_WORK = 12, 60, 2e7  # fewer rounds where rows · rank³ exceeds the work
_FADED = 1e-4  # of the noise's variance: a weaker component is dropped
_CLEAR, _EXACT_ROUNDS, _PROGRESS = 0.15, 300, 0.99  # an error so low may be that of an exact rank
_NOISY, _AMPLE_ROWS = (
    0.2,
    25,
)  # with such an error and rows for each column, a regression is as good
_TRIED_RANKS, _BLUR = 3, 0.03  # the steepest falls of the singular values, above the errors' share
_FEW_ENTRIES = 400  # too few to tell an exact rank by the error, and cheap to try
_TINY = 1e-24


def is_small_matrix(ensemble: Ensemble) -> bool:
    """Whether the data are a matrix that dense NumPy fits as well as the compiled members do."""
    shape = ensemble.obs.shape
    if len(shape) != 2 or not ensemble.is_dense or ensemble.units.kind == "binary":
        return False
    narrow = min(shape) <= min(_NARROW, max(shape) / _ROWS_PER_COLUMN)
    return ensemble.cells <= _SMALL_CELLS or (
        narrow and len(ensemble.obs) >= _LEAST_OBSERVED * ensemble.cells
    )


def _side(
    values: np.ndarray, known: np.ndarray, other: np.ndarray, moments: np.ndarray, ridge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each row's factor given the `other` side, and its covariance over the noise's."""
    rank = other.shape[1]
    grams = (known @ moments.reshape(len(moments), -1)).reshape(-1, rank, rank)
    inverses = np.linalg.inv(grams + np.diag(ridge))
    return (inverses @ (values @ other)[..., None])[..., 0], inverses


def _outer(factor: np.ndarray) -> np.ndarray:
    return factor[:, :, None] * factor[:, None, :]


def bayesian_factors(matrix: np.ndarray, rank: int, rounds: int) -> tuple[np.ndarray, np.ndarray]:
    """Factors of a centred `matrix` with NaN in its gaps, of at most that `rank`."""
    known, values = ~np.isnan(matrix) * 1.0, np.nan_to_num(matrix)
    _, sizes, right = np.linalg.svd(values / known.mean(), full_matrices=False)
    right = right[:rank].T * sizes[:rank] / np.sqrt(len(matrix))
    moments, total = _outer(right), float(np.sum(values**2))
    noise, variances = 0.02 * total / known.sum() + _TINY, np.mean(right**2, axis=0) + _TINY
    for _ in range(rounds):
        left, inverses = _side(values, known, right, moments, np.full(right.shape[1], noise))
        own = _outer(left) + noise * inverses
        right, inverses = _side(values.T, known.T, left, own, noise / variances)
        moments = _outer(right) + noise * inverses
        fitted = np.sum((known.T @ own.reshape(len(own), -1)) * moments.reshape(len(moments), -1))
        misfit = total - 2 * np.sum((values @ right) * left) + fitted
        noise = max(float(misfit), 1e-12 * total) / known.sum() + _TINY
        # Turning the factors to their principal axes saves most of the rounds.
        root = np.linalg.cholesky(own.mean(axis=0) + _TINY * np.eye(len(variances)))
        variances, turn = np.linalg.eigh(root.T @ moments.mean(axis=0) @ root)
        kept = variances >= min(_FADED * noise, variances[-1])
        change, variances = root @ turn[:, kept], variances[kept].clip(_TINY)
        right, moments = right @ change, change.T @ moments @ change
    return _side(values, known, right, moments, np.full(right.shape[1], noise))[0], right


def exact_factors(matrix: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Alternating least squares with a vanishing ridge, from the `right` factor."""
    known, values = ~np.isnan(matrix) * 1.0, np.nan_to_num(matrix)
    total, misfit = float(np.sum(values**2)) + _TINY, 1e-3
    for _ in range(_EXACT_ROUNDS):
        right, ridge = np.linalg.qr(right)[0], np.full(right.shape[1], 0.1 * misfit + 1e-13)
        left = _side(values, known, right, _outer(right), ridge)[0]
        basis = np.linalg.qr(left)[0]
        right = _side(values.T, known.T, basis, _outer(basis), ridge)[0]
        previous, misfit = misfit, float(np.sum((known * (basis @ right.T) - values) ** 2)) / total
        if _PROGRESS * previous < misfit <= previous or misfit < _TINY:
            break
    right = np.linalg.qr(right)[0]
    return _side(values, known, right, _outer(right), ridge)[0], right


def factor_members(ensemble: Ensemble) -> Work:
    """Add the Bayesian factors, and least-squares ones where the data may have an exact rank."""
    linear, (rows, columns) = ensemble.find(Kind.REGRESSION), sorted(ensemble.obs.shape)[::-1]
    if linear is not None and linear.error > _NOISY and rows > _AMPLE_ROWS * columns:
        return
    flipped = ensemble.obs.shape[0] < ensemble.obs.shape[1]

    def tall(array: np.ndarray) -> np.ndarray:
        return array.T if flipped else array

    def tensor(left: np.ndarray, right: np.ndarray, offset: np.ndarray) -> CPTensor:
        across = offset.shape[0] == 1
        left = np.hstack([left, np.ones((len(left), 1)) * (1.0 if across else offset)])
        right = np.hstack([right, np.ones((len(right), 1)) * (offset.T if across else 1.0)])
        return CPTensor((right, left) if flipped else (left, right))

    def bayesian(grid: np.ndarray) -> CPTensor:
        offset = known_mean(tall(grid), 0)
        return tensor(*bayesian_factors(tall(grid) - offset, rank, rounds), offset)

    def refit(member: Member) -> Work:
        member.tensor = bayesian(ensemble.grid(ensemble.obs))
        yield

    def exact_member(start: np.ndarray) -> Member:
        def fit(grid: np.ndarray) -> CPTensor:
            return tensor(*exact_factors(tall(grid) - zero, start), zero)

        def again(member: Member) -> Work:
            member.tensor = fit(ensemble.grid(ensemble.obs))
            yield

        return Member(Kind.EXACT_FACTORS, fit(train), again, (start.shape[1],) * 2)

    train, rank = ensemble.grid(ensemble.train), min(_MOST_RANK, min(ensemble.obs.shape))
    rounds = int(np.clip(_ROUNDS * _MOST_WORK / (max(train.shape) * rank**3) / 10, 8, _ROUNDS))
    found = bayesian(train)
    member = Member(Kind.FACTORS, found, refit, found.rank - 1)
    ensemble.add(member)
    yield
    if member.error > _CLEAR and len(ensemble.train) > _FEW_ENTRIES:
        return
    # The origin may be where the rank is least. A far one is left out, as it would drown the rest.
    zero = tall(ensemble.zero) * (np.abs(ensemble.zero).max() < LARGEST_OFFSET)
    sizes, directions = np.linalg.svd(tall(found._expand()) - zero, full_matrices=False)[1:]
    sizes = sizes[: found.rank + 1] + member.error * sizes[0] * _BLUR + _TINY
    for count in sorted((1 + np.argsort(sizes[1:] / sizes[:-1])[:_TRIED_RANKS]).tolist()):
        possible = count * (sum(train.shape) - count) < len(ensemble.train)
        if possible and count < min(train.shape) and not ensemble.out_of_time():
            ensemble.add(exact := exact_member(directions[:count].T))
            yield
            if exact.error < EXACT:  # the Bayesian factors may be as close, at a higher rank
                ensemble.members = [other for other in ensemble.members if other is not member]
                return
