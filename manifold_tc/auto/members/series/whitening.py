"""Whitening: the linear map that turns correlated shocks into independent ones of unit variance.

The covariance is shrunk towards its diagonal, as far as chance could explain the rest (Ledoit and
Wolf, "A well-conditioned estimator for large-dimensional covariance matrices"). Between very many
series, only the leading principal components are kept, so that time and memory stay linear.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# Up to so many series the whole covariance is held. Beyond, so many components stand for it.
_MOST_IN_FULL = 600
_COMPONENTS = 150
_POWER_ITERATIONS = 2
# The least variance of a standard shock, and the least share of the diagonal in the covariance.
_FLOOR = 1e-5
_LEAST_SHRINKAGE = 1e-4


@dataclass(frozen=True, eq=False)
class Whitening:
    """A matrix `R` such that ``R Rᵀ`` is the inverse of a covariance.

    It is `left` itself, or with a `diagonal` it is ``diag(diagonal) + left @ right.T``.
    """

    left: np.ndarray
    right: np.ndarray | None = None
    diagonal: np.ndarray | None = None

    def times(self, rows: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Multiply `rows`, with a series in each column, by `R` or by its transpose."""
        if self.right is None or self.diagonal is None:
            return rows @ (self.left.T if transposed else self.left)
        first, second = (self.right, self.left) if transposed else (self.left, self.right)
        return rows * self.diagonal + (rows @ first) @ second.T

    @property
    def precisions(self) -> np.ndarray:
        """The diagonal of ``R Rᵀ``."""
        if self.right is None or self.diagonal is None:
            return np.sum(self.left**2, axis=1)
        mixed = np.sum(self.left * self.right, axis=1)
        squares = np.sum(self.left @ (self.right.T @ self.right) * self.left, axis=1)
        return self.diagonal**2 + 2 * self.diagonal * mixed + squares


def fit_whitening(shocks: np.ndarray) -> Whitening:
    """Learn the whitening of `shocks` of mean 0, with a series in each column."""
    shocks = shocks.astype(np.float64)
    if shocks.shape[1] > _MOST_IN_FULL:
        return _by_components(shocks)
    covariance = shocks.T @ shocks / len(shocks)
    variances = np.diag(covariance)
    target = np.diag(variances + _FLOOR)
    chance = (variances.sum() ** 2 - np.sum(variances**2)) / len(shocks)
    share = np.clip(chance / (np.sum((covariance - target) ** 2) + 1e-300), _LEAST_SHRINKAGE, 1.0)
    root = np.linalg.cholesky((1 - share) * covariance + share * target)
    return Whitening(np.linalg.inv(root).T.astype(np.float32))


def _by_components(shocks: np.ndarray) -> Whitening:
    """Whiten along the leading components of the correlation, and evenly across the rest."""
    count, width = shocks.shape
    deviations = np.sqrt(np.mean(shocks**2, axis=0) + _FLOOR)
    standard = shocks / (deviations * np.sqrt(count))
    basis = np.random.default_rng(0).standard_normal((width, min(_COMPONENTS, count)))
    for _ in range(_POWER_ITERATIONS):
        basis = np.linalg.qr(standard.T @ (standard @ basis))[0]
    _, singular, rotation = np.linalg.svd(standard @ basis, full_matrices=False)
    basis, leading = basis @ rotation.T, singular**2
    others = width - len(leading)
    rest = max(width - leading.sum(), 0.0) / others
    off_diagonal = np.sum((leading - 1) ** 2) + others * (rest - 1) ** 2
    share = np.clip(width**2 / count / (off_diagonal + 1e-300), _LEAST_SHRINKAGE, 1.0)
    along, across = (((1 - share) * value + share) ** -0.5 for value in (leading, rest))
    parts = basis / deviations[:, None], basis * (along - across), across / deviations
    return Whitening(*(part.astype(np.float32) for part in parts))
