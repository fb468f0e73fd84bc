"""Weighing models by their predictions of held-out entries."""

from __future__ import annotations

import numpy as np

_BAGS, _GROUPS = 32, 40


def stack(
    errors: np.ndarray, weights: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Non-negative weights that sum to 1 for the columns of `errors`, and the errors they leave.

    Column 0 belongs to simple means, which are kept unless the rest are clearly better. The weights
    are a mean over resamples of the `groups` of entries that err together, and each entry's error
    comes from resamples that left it out.
    """
    count, models = errors.shape
    weighted = errors * np.sqrt(weights)[:, None]
    squares = np.mean(weighted**2, axis=0)
    best = int(np.argmin(squares))
    if squares[best] < 1e-12 or (count < 8 and squares[best] < 0.5 * squares[0]):
        return np.eye(models)[best], errors[:, best]
    if models == 1 or count < 8:
        return np.eye(models)[0], errors[:, 0]
    rng = np.random.default_rng(0)
    groups = np.unique(groups, return_inverse=True)[1]
    size = min(_GROUPS, int(groups.max()) + 1)
    groups %= size
    grams = np.array([part.T @ part for part in (weighted[groups == g] for g in range(size))])
    draws = rng.multinomial(size, np.full(size, 1 / size), _BAGS)
    bags = np.array([_simplex_minimum(np.tensordot(draw, grams, 1)) for draw in draws])
    # Where resamples disagree on the errors, members that are about as good share the weight.
    doubt = float(np.std(grams[:, best, best]) / np.mean(grams[:, best, best])) / size**0.5
    peers = squares < squares[best] * (1 + 2 * doubt)
    bags += min(3 * doubt, 0.6) * (peers / peers.sum() - bags)
    left_out = (draws == 0).T + 1e-6
    unseen = left_out @ bags / left_out.sum(axis=1, keepdims=True)
    blended = np.einsum("ij,ij->i", errors, unseen[groups])
    gains = weights * (errors[:, 0] ** 2 - blended**2)
    clear = gains.mean() > 1.5 * gains.std() / np.sqrt(count) or gains.mean() > 0.3 * squares[0]
    if not clear:
        return np.eye(models)[0], errors[:, 0]
    shares = bags.mean(axis=0)
    shares[shares < min(0.04, shares.max())] = 0.0  # not worth a second fit
    return shares / shares.sum(), blended


def _simplex_minimum(gram: np.ndarray) -> np.ndarray:
    """The w ≥ 0 with sum 1 that minimises ``wᵀ gram w``."""
    sizes = np.sqrt(np.diag(gram)) + 1e-150
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    root = np.sqrt(values.clip(0) + 1e-4)[:, None] * vectors.T
    # Minimising ‖root v‖² + (Σ w − 1)² gives a multiple of the answer.
    relative = sizes.min() / sizes
    target = np.eye(len(gram) + 1)[-1]
    from scipy.optimize import nnls  # late, to keep the import quick

    shares = nnls(np.vstack([root, relative]), target, maxiter=100 * len(gram))[0] * relative
    return shares / shares.sum()
