"""Learn how the errors of neighbouring gaps go together, from the held-out ones.

The held-out errors become normal scores u. Their *variogram*, half the mean of (u − u′)² over pairs
at one lag, is linear in the weights of the components of `fields`, once each gap's norm is fixed.
So non-negative least squares finds the weights, in a few rounds that renew the norms. Misfits count
in proportion to the variogram (Cressie, *Fitting variogram models by weighted least squares*),
which gets the short lags right, and with them the roughness of a path.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..intervals.held_out import HeldOut
from .fields import Component, dyadic, loadings

# A lag with fewer pairs is passed over, and of more only so many are used.
_FEWEST_PAIRS = 8
_MOST_PAIRS = 4000
# Errors are taken to be shared along an unordered mode if their correlation is so many standard
# errors above 0.
_SIGNIFICANT = 4.0
# A variable's variogram is shrunk towards the common one as so many pairs would.
_PRIOR_PAIRS = 60
_ROUNDS = 5
_SMALLEST_VARIOGRAM = 1e-3
# The weight of the equation that keeps the variance at 1, beside at most 1 for a lag.
_UNIT_VARIANCE = 10.0
# A component is dropped if it never has this share of a gap's variance.
_NEGLIGIBLE = 1e-4
# Lengths reach to so many times the greatest depth. Beyond, a component is constant over a gap.
_LENGTH_PER_DEPTH = 4
_SHORTEST_RANGE = 16
# With more modes than this, they are tried one by one and all together, not in every subset.
_MOST_COMBINED = 3


@dataclass(frozen=True, eq=False)
class Dependence:
    """C `components`, with their (V, C) `weights` for each variable."""

    components: tuple[Component, ...]
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class _Pairs:
    """The rows of held-out entries that lie one (K,) `lag` apart."""

    lag: np.ndarray
    first: np.ndarray
    second: np.ndarray


def fit_dependence(
    held: HeldOut, shape: tuple[int, ...], own: np.ndarray, count: int, apart: int | None
) -> Dependence:
    """Fit the components' weights to the variogram of the held-out errors.

    Parameters
    ----------
    held : HeldOut
    shape : tuple of int
        That of the fitted tensor.
    own : ndarray of shape (m,)
        The variable of each held-out entry, of `count` variables.
    count : int
    apart : int or None
        A mode along which no component may reach, since its correlations come from elsewhere.

    Returns
    -------
    Dependence
    """
    normal = _normal_scores(held.scores, own)
    finder = _PairFinder(held, shape)
    smooth = [mode for mode in held.ordered if mode != apart and shape[mode] > 1]
    others = [mode for mode in range(len(shape)) if mode not in smooth and mode != apart]
    shared = [mode for mode in others if _is_shared(finder, normal, mode)]
    longest = max(_LENGTH_PER_DEPTH * float(held.depths.max()), _SHORTEST_RANGE)

    components, lags = [Component()], []
    for modes in _subsets(smooth + shared):
        along = tuple(mode for mode in modes if mode in smooth)
        across = tuple(mode for mode in modes if mode in shared)
        for length in dyadic(min(longest, max((shape[mode] for mode in along), default=1))):
            pairs = finder.at(dict.fromkeys(along, length) | dict.fromkeys(across, 1))
            if len(pairs.first) < _FEWEST_PAIRS:
                break
            lags.append(pairs)
            components.append(Component(along, across, float(length) if along else 0.0))
        if along and components[-1].smooth == along and components[-1].shared == across:
            components.append(Component(along, across, 4 * components[-1].length))
    if not lags:
        return Dependence((Component(),), np.ones((count, 1)))

    weights = _fit_weights(tuple(components), lags, held, normal, own, count)
    shares = loadings(tuple(components), weights[own], held.depths) ** 2
    kept = shares.max(axis=0) > _NEGLIGIBLE
    kept[0] = True
    return Dependence(tuple(itertools.compress(components, kept)), weights[:, kept])


def _normal_scores(scores: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Replace each score by the normal quantile of its rank within its variable."""
    counts = np.bincount(own)
    ranks = np.empty(len(own))
    ranks[np.lexsort((scores, own))] = np.arange(len(own))
    return ndtri((ranks - (np.cumsum(counts) - counts)[own] + 0.5) / counts[own])


def _subsets(modes: list[int]) -> Iterator[tuple[int, ...]]:
    sizes = range(1, len(modes) + 1) if len(modes) <= _MOST_COMBINED else (1, len(modes))
    return itertools.chain.from_iterable(itertools.combinations(modes, size) for size in sizes)


class _PairFinder:
    """Finds the held-out entries of one pilot fit that lie a given lag apart."""

    def __init__(self, held: HeldOut, shape: tuple[int, ...]) -> None:
        self._places = np.column_stack([held.indices, held.pilots]).astype(np.int64)
        self._sizes = np.array([*shape, int(held.pilots.max()) + 1])
        keys = np.ravel_multi_index(tuple(self._places.T), tuple(self._sizes))
        self._order = np.argsort(keys)
        self._keys = keys[self._order]

    def at(self, steps: dict[int, int]) -> _Pairs:
        """Return the pairs that are so many `steps` apart along each of some modes."""
        lag = np.array([steps.get(mode, 0) for mode in range(len(self._sizes))])
        first = np.flatnonzero((self._places + lag < self._sizes).all(axis=1))
        keys = np.ravel_multi_index(tuple((self._places[first] + lag).T), tuple(self._sizes))
        found = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        rows = np.flatnonzero(self._keys[found] == keys)
        rows = rows[:: len(rows) // _MOST_PAIRS + 1]
        return _Pairs(lag[:-1], first[rows], self._order[found[rows]])


def _is_shared(finder: _PairFinder, normal: np.ndarray, mode: int) -> bool:
    """Tell whether errors that differ only along an unordered mode are clearly correlated."""
    pairs = finder.at({mode: 1})
    products = normal[pairs.first] * normal[pairs.second]
    return bool(products.sum() > _SIGNIFICANT * math.sqrt(products @ products))


def _fit_weights(
    components: tuple[Component, ...],
    lags: list[_Pairs],
    held: HeldOut,
    normal: np.ndarray,
    own: np.ndarray,
    count: int,
) -> np.ndarray:
    """Return the (V, C) weights that match the variogram of each of `count` variables."""
    from scipy.optimize import nnls

    tapers = np.column_stack([part.taper(held.depths.astype(float)) for part in components])
    measured = np.array([_variogram(pairs, held.reaches, normal, own, count) for pairs in lags])
    groups = np.array([len(np.unique(held.groups[pairs.first])) for pairs in lags])
    trust = np.sqrt(groups / (groups + _PRIOR_PAIRS))
    correlations = [np.array([c.correlation(pairs.lag) for c in components]) for pairs in lags]

    weights = np.ones((count, len(components)))
    for _ in range(_ROUNDS):
        scaled = tapers / np.sqrt(np.sum(weights[own] * tapers**2, axis=1, keepdims=True))
        design = []
        for pairs, correlation in zip(lags, correlations, strict=True):
            first, second = scaled[pairs.first], scaled[pairs.second]
            halves = (first**2 + second**2) / 2 - first * second * correlation
            design.append(_shrunk_means(halves, own[pairs.first], count))
        variances = _shrunk_means(scaled**2, own, count)
        for variable in range(count):
            rows = np.array(design)[:, variable] * (trust / measured[:, variable])[:, None]
            rows = np.vstack([rows, _UNIT_VARIANCE * variances[variable]])
            sizes = np.linalg.norm(rows, axis=0)
            wanted = np.append(trust, _UNIT_VARIANCE)
            weights[variable] = nnls(rows / sizes, wanted, maxiter=50 * len(sizes))[0] / sizes
        weights /= np.sum(weights * variances, axis=1, keepdims=True)
    return weights


def _variogram(
    pairs: _Pairs, reaches: np.ndarray, normal: np.ndarray, own: np.ndarray, count: int
) -> np.ndarray:
    """Measure one less the correlation of some pairs, for each of `count` variables.

    A reach that jitters from cell to cell makes the scores of smooth errors rough, and would do so
    once more in a draw. So the differences are those of the errors, less the jitter's own part.
    """
    first, second = normal[pairs.first], normal[pairs.second]
    tiny = np.finfo(np.float32).tiny
    ratio = ((reaches[pairs.first] + tiny) / (reaches[pairs.second] + tiny)).clip(0.5, 2.0)
    squares = (first - second) ** 2
    corrected = squares + (ratio - 1 / ratio) * (first**2 - second**2) / 2
    columns = np.column_stack([corrected, squares, first**2 + second**2])
    corrected, squares, sizes = _shrunk_means(columns, own[pairs.first], count).T
    differences = corrected.clip(squares / 4, squares)
    return np.maximum(differences / np.maximum(sizes, tiny), _SMALLEST_VARIOGRAM)


def _shrunk_means(values: np.ndarray, own: np.ndarray, count: int) -> np.ndarray:
    """Average the (n, F) `values` of each variable, shrunk towards the mean of all."""
    sums = np.column_stack([np.bincount(own, column, count) for column in values.T])
    sizes = np.bincount(own, minlength=count)[:, None]
    return (sums + _PRIOR_PAIRS * values.mean(axis=0)) / (sizes + _PRIOR_PAIRS)
