"""Stacking: weighing models by their predictions of held-out entries.

The weights are non-negative, sum to 1, and minimise the blend's mean square error (Breiman,
*Stacked regressions*). They are averaged over bootstrap resamples, which steadies them.
"""

from __future__ import annotations

import numpy as np

#: Times the best error. Simple means so far behind get no weight in holes: a pull towards them that
#: suits a few held-out holes can be far off in a real one.
MEANS_BEHIND = 1.3
# Bootstrap resamples, and the groups that they draw. More cost time.
_BAGS = 32
_GROUPS = 40
# With fewer held-out entries, one model is picked.
_FEWEST = 8
# A mean square error that no blend can improve on.
_EXACT = 1e-12
# Towards equal weights, for each unit of relative standard error, and at most.
_SHRINKAGE = 3
_MOST_SHRINKAGE = 0.6
# The baseline is beaten by so many standard errors, or by this share of its mean square.
_SIGNIFICANT = 1.5
_LARGE_GAIN = 0.3
# A lighter model is not worth keeping.
_LEAST_WEIGHT = 0.04
# The weight of the resamples that saw a group, in case all did.
_IN_BAG = 1e-6
# These keep the weights determined when models agree, or have no error.
_RIDGE = 1e-4
_TINY = 1e-150
# For each model. It is generous, because SciPy raises an error at the limit.
_NNLS_STEPS = 100
# For each model, the rounds in which a weight is dropped or restored. About one is usual.
_EXCHANGES = 3
# A dropped weight is restored if the error falls faster than this, which is above rounding.
_LEAST_SLOPE = 1e-12


def stack(
    errors: np.ndarray, weights: np.ndarray, groups: np.ndarray, paired: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Non-negative weights that sum to 1 for the columns of `errors`, and the errors they leave.

    Column 0 belongs to simple means, which are kept unless the rest are clearly better. The weights
    are a mean over resamples of the `groups` of entries that err together, and each entry's error
    comes from resamples that left it out. Holes differ far more than models do, so there the models
    are compared `paired`, hole by hole.
    """
    count, models = errors.shape
    weighted = errors * np.sqrt(weights)[:, None]
    squares = np.mean(weighted**2, axis=0)
    best = int(np.argmin(squares))
    if squares[best] < _EXACT or (count < _FEWEST and squares[best] < 0.5 * squares[0]):
        return np.eye(models)[best], errors[:, best]
    if models == 1 or count < _FEWEST:
        return np.eye(models)[0], errors[:, 0]
    rng = np.random.default_rng(0)
    groups = np.unique(groups, return_inverse=True)[1]
    size = min(_GROUPS, int(groups.max()) + 1)
    groups %= size
    grams = np.array([part.T @ part for part in (weighted[groups == g] for g in range(size))])
    draws = rng.multinomial(size, np.full(size, 1 / size), _BAGS)
    first = int(paired and squares[0] > MEANS_BEHIND**2 * squares[best])
    bags = np.zeros((_BAGS, models))
    bags[:, first:] = _simplex_minima(np.tensordot(draws, grams[:, first:, first:], 1))
    # Models within two standard errors of the best share weight, the more the larger that error.
    noise = float(np.std(grams[:, best, best]) / np.mean(grams[:, best, best])) / size**0.5
    peers = squares <= squares[best] * (1 + 2 * noise)
    if paired:
        excess = np.einsum("gii->gi", grams) - grams[:, best, best, None]
        peers &= excess.mean(axis=0) <= excess.std(axis=0) / size**0.5
    bags += min(_SHRINKAGE * noise, _MOST_SHRINKAGE) * (peers / peers.sum() - bags)
    left_out = (draws == 0).T + _IN_BAG
    unseen = left_out @ bags / left_out.sum(axis=1, keepdims=True)
    blended = np.einsum("ij,ij->i", errors, unseen[groups])
    if not _beats(blended, errors[:, 0], weights):
        chosen = best if _beats(errors[:, best], errors[:, 0], weights, models) else 0
        return np.eye(models)[chosen], errors[:, chosen]
    shares = bags.mean(axis=0)
    shares[shares < min(_LEAST_WEIGHT, shares.max())] = 0.0
    return shares / shares.sum(), blended


def _beats(errors: np.ndarray, baseline: np.ndarray, weights: np.ndarray, tries: int = 1) -> bool:
    """Whether `errors`, the best of so many `tries`, are smaller than luck would make them."""
    gains = weights * (baseline**2 - errors**2)
    # The larger the gain, the less sure it need be: luck alone seldom gives a large one.
    margin = _SIGNIFICANT * (1 - gains.mean() / (_LARGE_GAIN * np.mean(weights * baseline**2)))
    margin = max(margin, 0.0) + np.sqrt(2 * np.log(tries))
    return bool(gains.mean() > margin * gains.std() / np.sqrt(len(gains)))


def _simplex_minima(grams: np.ndarray) -> np.ndarray:
    """`_simplex_minimum` of many matrices at once, nearly always without SciPy's slow import.

    Each round solves for the weights that are in use, and then drops the most negative one, or if
    there is none restores the one that would help most. With neither, the weights are optimal.
    """
    count, models, _ = grams.shape
    eye = np.eye(models)
    sizes = np.sqrt(np.einsum("nii->ni", grams)) + _TINY
    scaled = grams / sizes[:, None] / sizes[:, :, None] + _RIDGE * eye
    relative = sizes.min(axis=1, keepdims=True) / sizes
    shares = np.zeros((count, models))
    in_use = np.ones((count, models), bool)
    unsolved = np.arange(count)
    for _ in range(_EXCHANGES * models):
        used, matrices, sides = in_use[unsolved], scaled[unsolved], relative[unsolved]
        systems = np.where(used[:, None] & used[:, :, None], matrices, eye)
        solutions = np.linalg.solve(systems, (used * sides)[:, :, None])[:, :, 0]
        shares[unsolved] = solutions * sides
        slopes = np.where(used, 0.0, sides - np.einsum("nij,nj->ni", matrices, solutions))
        has_negative = solutions.min(axis=1) < 0
        exchanged = np.where(has_negative, solutions.argmin(axis=1), slopes.argmax(axis=1))
        in_use[unsolved, exchanged] = ~has_negative
        unsolved = unsolved[has_negative | (slopes.max(axis=1) > _LEAST_SLOPE)]
        if not len(unsolved):
            break
    for number in unsolved:  # the exchanges went round in a circle
        shares[number] = _simplex_minimum(grams[number])
    return shares / shares.sum(axis=1, keepdims=True)


def _simplex_minimum(gram: np.ndarray) -> np.ndarray:
    """The w ≥ 0 with sum 1 that minimises ``wᵀ gram w``."""
    sizes = np.sqrt(np.diag(gram)) + _TINY
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    root = np.sqrt(values.clip(0) + _RIDGE)[:, None] * vectors.T
    # Minimising ‖root v‖² + (Σ w − 1)² gives a multiple of the answer.
    relative = sizes.min() / sizes
    target = np.eye(len(gram) + 1)[-1]
    from scipy.optimize import nnls  # late, to keep the import quick

    system = np.vstack([root, relative])
    shares = nnls(system, target, maxiter=_NNLS_STEPS * len(gram))[0] * relative
    return shares / shares.sum()
