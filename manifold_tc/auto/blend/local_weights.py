"""Weights that differ from variable to variable, and with the depth into a gap.

Interpolation is best at the edge of a gap and the seasonal mean in its middle. So cells are put in
classes, and each class is weighed on its own held-out errors and, less, on those of similar ones.
Cross-validation says how much less, and whether one set of weights for all does better.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

_FOLDS, _FEWEST, _MOST = 5, 100, 60_000  # held-out entries
# What another class counts for: one step of depth away, and all other variables together.
_NEAR_DEPTH, _OTHER_VARIABLES, _OTHER_KIND = (0.25, 0.6), (0.1, 1.0, np.inf), 0.1
_RIDGE = 0.01  # of each member's own mean square: shares weight among members that agree
_LEAST_WEIGHT = 0.025  # over all held-out entries; a lighter member is not worth its refit
_PRIOR_COUNT = 5  # pseudo-entries that steady a small class's scale
_SHARES = (0.0, 0.5, 0.8, 1.0)  # of these weights in the result, beside the common ones


@dataclass(frozen=True, eq=False)
class LocalWeights:
    """`table[c]` weighs the members in class c. `errors` is what that leaves, out of sample."""

    table: np.ndarray
    errors: np.ndarray


def weigh_locally(
    errors: np.ndarray,
    weights: np.ndarray,
    groups: np.ndarray,
    classes: np.ndarray,
    common: LocalWeights,
    allowed: np.ndarray,
) -> LocalWeights:
    """Improve on the `common` weights, if the held-out `errors` show that classes differ.

    `classes` numbers the cells of a grid of (in a hole, alone, depth, variable), which are the
    first axes of `common.table` and of the mask of `allowed` members.
    """
    grid, count = common.table.shape[:-1], errors.shape[1]
    folds = np.unique(groups, return_inverse=True)[1] % _FOLDS
    if len(errors) < _FEWEST or np.bincount(folds).max() > len(errors) / 2:
        return common
    grams = _grams(errors, weights, classes, folds, np.abs(common.errors), int(np.prod(grid)))
    grams = grams.reshape(_FOLDS, *grid, count, count)
    total, allowed = grams.sum(axis=0), allowed.reshape(-1, count)

    def solved(gram: np.ndarray, nearness: tuple[float, float], rows: np.ndarray) -> np.ndarray:
        return _simplex_minima(
            _smoothed(gram, *nearness).reshape(-1, count, count)[rows], allowed[rows]
        )

    def validated(nearness: tuple[float, float]) -> np.ndarray:
        left = np.empty(len(errors))
        for fold in range(_FOLDS):
            rows, which = np.unique(classes[folds == fold], return_inverse=True)
            shares = solved(total - grams[fold], nearness, rows)[which]
            left[folds == fold] = np.einsum("ij,ij->i", errors[folds == fold], shares)
        return left

    def loss(left: np.ndarray) -> float:
        return float(weights @ left**2)

    choices = itertools.product(
        _NEAR_DEPTH[: 1 + (grid[2] > 1)], _OTHER_VARIABLES[: 3 if grid[3] > 1 else 1]
    )
    nearness = min(choices, key=lambda choice: loss(validated(choice)))
    rows, counts = np.unique(classes, return_counts=True)
    used = counts @ solved(total, nearness, rows) >= min(_LEAST_WEIGHT, 1 / count) * len(errors)
    allowed = np.where((allowed & used).any(axis=1, keepdims=True), allowed & used, allowed)
    left = validated(nearness)
    share = min(_SHARES, key=lambda share: loss(share * left + (1 - share) * common.errors))
    table = solved(total, nearness, np.arange(len(allowed))).reshape(common.table.shape)
    return LocalWeights(
        share * table + (1 - share) * common.table, share * left + (1 - share) * common.errors
    )


def _grams(
    errors: np.ndarray,
    weights: np.ndarray,
    classes: np.ndarray,
    folds: np.ndarray,
    sizes: np.ndarray,
    count: int,
) -> np.ndarray:
    """The errors' products in each fold and class, scaled so that no class drowns the rest."""
    squares = np.bincount(classes, sizes**2, count) + _PRIOR_COUNT * np.mean(sizes**2) + 1e-300
    scales = squares / (np.bincount(classes, minlength=count) + _PRIOR_COUNT)
    step = 1 + len(errors) // _MOST
    scaled = (errors * np.sqrt(weights / scales[classes])[:, None])[::step]
    keys = (folds * count + classes)[::step]
    grams = np.zeros((_FOLDS * count, errors.shape[1], errors.shape[1]))
    order = np.argsort(keys, kind="stable")
    found, firsts = np.unique(keys[order], return_index=True)
    for key, part in zip(found, np.split(scaled[order], firsts[1:]), strict=True):
        grams[key] = part.T @ part
    return grams


def _smoothed(grams: np.ndarray, depth: float, others: float) -> np.ndarray:
    """Each class's products, with a share of those of the classes like it."""
    variables = grams.shape[3]
    for axis, near in enumerate((_OTHER_KIND**0.5, _OTHER_KIND, depth)):
        steps = np.arange(grams.shape[axis])
        kernel = near ** np.abs(steps[:, None] - steps)
        grams = np.moveaxis(np.tensordot(kernel, grams, (1, axis)), 0, axis)
    share = min(others / variables, 1.0)
    return (1 - share) * grams + share * grams.sum(axis=3, keepdims=True)


def _simplex_minima(grams: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """For each matrix, weights of sum 1 with a small ``wᵀ gram w``, by dropping negative ones."""
    eye, active = np.eye(grams.shape[-1]), allowed.copy()
    sizes = np.sqrt(np.einsum("nii->ni", grams)) + 1e-150
    grams = grams / sizes[:, None] / sizes[..., None] + _RIDGE * eye
    relative = sizes.min(axis=1, keepdims=True) / sizes
    shares, rows = np.zeros(active.shape), np.arange(len(grams))
    while len(rows):
        system = np.where(active[rows, None] & active[rows, :, None], grams[rows], eye)
        shares[rows] = np.linalg.solve(system, (active * relative)[rows, :, None])[..., 0]
        rows = rows[shares[rows].min(axis=1) < 0]
        active[rows, shares[rows].argmin(axis=1)] = False
    shares *= relative
    return shares / shares.sum(axis=1, keepdims=True)
