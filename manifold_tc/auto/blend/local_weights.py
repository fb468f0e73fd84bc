"""Weights that differ with a gap's surroundings, and from variable to variable.

Interpolation is best at the edge of a gap, and the seasonal mean in its middle. So gaps are put in
classes by support, depth and variable. Each class is weighed on its own held-out errors and, less,
on those of similar classes. Cross-validation says how much less, and whether common weights for
all do better.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_FOLDS = 5
# Fewer held-out entries cannot show that classes differ, and more would only cost time.
_FEWEST_ENTRIES = 100
_MOST_ENTRIES = 60_000
# What another class may count for: one step of depth or of support away, and all other variables
# together.
_NEAR_DEPTH = (0.25, 0.6)
_NEAR_SUPPORT = 0.2
_OTHER_VARIABLES = (0.1, 1.0, np.inf)
# Of each member's own mean square. It shares weight among members that agree.
_RIDGE = 0.01
# Over all held-out entries. A lighter member is not worth its refit.
_LEAST_WEIGHT = 0.025
# Pseudo-entries that steady a small class's scale.
_PRIOR_COUNT = 5
# The shares of the local weights in the result that are tried, beside the common ones.
_SHARES = (0.0, 0.5, 0.8, 1.0)
# Their gain over the common ones, in standard errors, that counts for nothing, and that is sure.
_SURE_LEAD = (0.0, 2.0)


@dataclass(frozen=True, eq=False)
class ClassWeights:
    """A `table` of weights by (support, depth, variable, member), and out-of-sample `errors`."""

    table: np.ndarray
    errors: np.ndarray


class _Sharing(NamedTuple):
    """What the next class of depth counts for, and all the other variables."""

    depth: float
    variables: float


def weigh_locally(
    errors: np.ndarray,
    weights: np.ndarray,
    groups: np.ndarray,
    classes: np.ndarray,
    common: ClassWeights,
    allowed: np.ndarray,
) -> ClassWeights:
    """Improve on the `common` weights, if the held-out errors show that classes differ.

    Parameters
    ----------
    errors : ndarray of shape (m, members)
    weights, groups : ndarray of shape (m,)
        Those of the held-out entries.
    classes : ndarray of shape (m,)
        Each entry's flat position in the first three axes of the table.
    common : ClassWeights
    allowed : ndarray of bool, of the table's shape
        The members that may have weight in each class.

    Returns
    -------
    ClassWeights
    """
    grid, count = common.table.shape[:-1], errors.shape[1]
    folds = np.unique(groups, return_inverse=True)[1] % _FOLDS
    if len(errors) < _FEWEST_ENTRIES or np.bincount(folds).max() > len(errors) / 2:
        return common
    grams = _grams(errors, weights, classes, folds, np.abs(common.errors), math.prod(grid))
    grams = grams.reshape(_FOLDS, *grid, count, count)
    total, allowed = grams.sum(axis=0), allowed.reshape(-1, count)

    def solved(gram: np.ndarray, sharing: _Sharing, rows: np.ndarray) -> np.ndarray:
        smoothed = _smoothed(gram, sharing).reshape(-1, count, count)
        return _simplex_minima(smoothed[rows], allowed[rows])

    def validated(sharing: _Sharing) -> np.ndarray:
        left = np.empty(len(errors))
        for fold in range(_FOLDS):
            rows, which = np.unique(classes[folds == fold], return_inverse=True)
            shares = solved(total - grams[fold], sharing, rows)[which]
            left[folds == fold] = np.einsum("ij,ij->i", errors[folds == fold], shares)
        return left

    def loss(left: np.ndarray) -> float:
        return float(weights @ left**2)

    depths = _NEAR_DEPTH if grid[1] > 1 else _NEAR_DEPTH[:1]
    variables = _OTHER_VARIABLES if grid[2] > 1 else _OTHER_VARIABLES[:1]
    choices = itertools.starmap(_Sharing, itertools.product(depths, variables))
    sharing = min(choices, key=lambda choice: loss(validated(choice)))

    rows, counts = np.unique(classes, return_counts=True)
    used = counts @ solved(total, sharing, rows) >= min(_LEAST_WEIGHT, 1 / count) * len(errors)
    allowed = np.where((allowed & used).any(axis=1, keepdims=True), allowed & used, allowed)
    left = validated(sharing)
    share = min(_SHARES, key=lambda share: loss(share * left + (1 - share) * common.errors))
    gains = weights * (common.errors**2 - (share * left + (1 - share) * common.errors) ** 2)
    by_group = np.bincount(groups, gains - gains.mean())
    lead = gains.sum() / (math.sqrt(by_group @ by_group) or 1.0)
    share *= float(np.interp(lead, _SURE_LEAD, (0.0, 1.0)))
    table = solved(total, sharing, np.arange(len(allowed))).reshape(common.table.shape)
    return ClassWeights(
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
    step = 1 + len(errors) // _MOST_ENTRIES
    scaled = (errors * np.sqrt(weights / scales[classes])[:, None])[::step]
    keys = (folds * count + classes)[::step]
    grams = np.zeros((_FOLDS * count, errors.shape[1], errors.shape[1]))
    order = np.argsort(keys, kind="stable")
    found, firsts = np.unique(keys[order], return_index=True)
    for key, part in zip(found, np.split(scaled[order], firsts[1:]), strict=True):
        grams[key] = part.T @ part
    return grams


def _smoothed(grams: np.ndarray, sharing: _Sharing) -> np.ndarray:
    """Add to each class's products a share of those of the classes like it."""
    for axis, near in enumerate((_NEAR_SUPPORT, sharing.depth)):
        steps = np.arange(grams.shape[axis])
        kernel = near ** np.abs(steps[:, None] - steps)
        grams = np.moveaxis(np.tensordot(kernel, grams, (1, axis)), 0, axis)
    share = min(sharing.variables / grams.shape[2], 1.0)
    return (1 - share) * grams + share * grams.sum(axis=2, keepdims=True)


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
