"""Bayesian regressions that draw the gaps of one column of a table, given all the others.

Each draws its parameters from their posterior, and then the values (van Buuren, *Flexible
Imputation of Missing Data*). A number has a linear model with a flat prior. Curves and products of
the predictors come on top, under a ridge whose weight is drawn by its evidence, so that they vanish
where the data are linear. Its noise is normal if the residuals look so, and is otherwise taken from
rows with a like prediction and spread, its *donors*. Where values *pile up* at the column's least
or greatest, as dry days do, a gap whose donor is in the pile joins it. A category has a multinomial
logistic model.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

# Ridge weights to choose among, for each row. The last leaves the features out.
_PENALTIES = np.append(np.geomspace(1e-6, 10.0, 22), 1e12)
# The log of the prior odds that nonlinear features have no effect, against each other weight.
_NO_EFFECT = 6.0
# With so many rows for each predictor, the linear terms have a flat prior.
_ROWS_PER_SLOPE = 10
_FLAT = 1e-9
# So many predictors get curves and products, if each feature has so many rows.
_MOST_CURVED = 6
_ROWS_PER_FEATURE = 5
# Residuals are taken as normal while the skew, the kurtosis and two trends of their size have a
# sum of squared z-scores below this, which chance passes once in about 500 times.
_NORMAL = 17.0
_FEWEST_FOR_DONORS = 30
# A gap takes its residual from among so many rows on each side of it.
_DONORS = 5
# Values pile up at an extreme if this share of the rows have it.
_PILE_SHARE = 0.1
# A draw joins a pile only from within so many deviations, so that a close relation stays close.
_PILE_REACH = 2.0
# No row's spread is taken to be under this share of the mean one.
_LEAST_SPREAD = 0.2
_MOST_LEVERAGE = 0.9
# The prior precision of a logistic slope is at least this, and grows with their number.
_LOGISTIC_PRECISION = 0.15
_PRECISION_PER_SLOPE = 0.02
_INTERCEPT_PRECISION = 0.02
_NEWTON_STEPS = 12
_LARGEST_STEP = 2.0
_SMALL_STEP = 0.05


class _Ridge:
    """Ridge regressions on centred (n, F) features, for any weight, by their eigenvectors."""

    def __init__(self, features: np.ndarray, known: np.ndarray) -> None:
        own = features[known]
        values, vectors = np.linalg.eigh(own.T @ own)
        kept = values > _FLAT * len(own)
        self.values = values[kept]
        #: Orthonormal over the known rows, and with a row for every row.
        self.basis = features @ (vectors[:, kept] / np.sqrt(self.values))
        self.known = self.basis[known]

    def shrinkage(
        self, target: np.ndarray, degrees: float, odds: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw a weight by its evidence, and return what is kept of each direction under it.

        The `target` has so many `degrees` of freedom, and no effect has these log prior `odds`.
        """
        kept = self.values / (self.values + len(target) * _PENALTIES[:, None])
        squares = target @ target - kept @ (target @ self.known) ** 2
        logs = np.log1p(-kept).sum(axis=1) - degrees * np.log(np.maximum(squares, _FLAT**2))
        logs[-1] += 2 * odds
        return kept[np.argmax(logs / 2 + rng.gumbel(size=len(logs)))]


@dataclass(frozen=True, eq=False)
class Prediction:
    """One draw for m gaps: their `means` under drawn parameters, the `noise`, and its `spreads`.

    A gap that joins a pile has its value in `piles`, and the others have NaN.
    """

    means: np.ndarray
    noise: np.ndarray
    spreads: np.ndarray
    piles: np.ndarray


def draw_numbers(
    predictors: np.ndarray,
    curved: np.ndarray,
    target: np.ndarray,
    known: np.ndarray,
    rng: np.random.Generator,
) -> Prediction:
    """Draw the gaps of a numeric column.

    Parameters
    ----------
    predictors : ndarray of shape (n, P)
        The other columns, standardised and filled.
    curved : ndarray of shape (n, F)
        Nonlinear features of them.
    target : ndarray of shape (k,)
        The column's values in the rows that the mask `known` marks.
    known : ndarray of bool, shape (n,)
    rng : Generator

    Returns
    -------
    Prediction
        For the other rows.
    """
    count, mean = len(target), target.mean()
    linear = _Ridge(predictors - predictors[known].mean(axis=0), known)
    kept = np.ones(len(linear.values))
    degrees = count - 1 - len(kept)
    basis = linear.basis
    if count < _ROWS_PER_SLOPE * len(kept):
        degrees = count - 1
        kept = linear.shrinkage(target - mean, degrees, 0.0, rng)
    elif curved.shape[1]:
        curved = curved - curved[known].mean(axis=0)
        bends = _Ridge(curved - basis @ (linear.known.T @ curved[known]), known)
        rest = target - mean - linear.known @ (target @ linear.known)
        kept = np.append(kept, bends.shrinkage(rest, degrees, _NO_EFFECT, rng))
        basis = np.hstack([basis, bends.basis])

    own, asked = basis[known], basis[~known]
    projections = (target - mean) @ own
    squares = max(np.sum((target - mean) ** 2) - kept @ projections**2, 0.0)
    deviation = math.sqrt(squares / rng.chisquare(max(degrees, 1)))
    slopes = kept * projections + deviation * np.sqrt(kept) * rng.standard_normal(len(kept))
    means = mean + deviation * rng.standard_normal() / math.sqrt(count) + asked @ slopes

    fitted = mean + own @ (kept * projections)
    leverages = np.minimum(own**2 @ kept + 1 / count, _MOST_LEVERAGE)
    residuals = (target - fitted) / np.sqrt(1 - leverages)
    piles = _piles(target)
    has_piles = residuals.std() > _FLAT and not np.isnan(piles).all()
    if count < _FEWEST_FOR_DONORS or (not has_piles and _look_normal(residuals, own)):
        spreads = np.full(len(means), deviation)
        noise = spreads * rng.standard_normal(len(means))
        return Prediction(means, noise, spreads, np.full(len(means), np.nan))
    spreads = _spreads(residuals, basis, known)
    # Matching by the drawn means lets the share in a pile vary with the parameters.
    places = means if has_piles else mean + asked @ (kept * projections)
    donors = _donors(fitted, spreads[known], places, spreads[~known], rng)
    noise = (residuals / spreads[known])[donors] * spreads[~known]
    deviations = spreads[~known] * math.sqrt(math.pi / 2)
    is_near = np.abs(means + noise - piles[donors]) <= _PILE_REACH * deviation
    return Prediction(means, noise, deviations, np.where(is_near, piles[donors], np.nan))


def _piles(target: np.ndarray) -> np.ndarray:
    """Keep the values that pile up at either extreme, and put NaN for the others."""
    piles = np.full(len(target), np.nan)
    for extreme in (target.min(), target.max()):
        if np.mean(target == extreme) >= _PILE_SHARE:
            piles[target == extreme] = extreme
    return piles


def curved_predictors(table: np.ndarray, column: int) -> np.ndarray:
    """Choose the columns of a standardised `table` whose curves and products may predict one.

    They are those that correlate most with it, directly or through a square of either.
    """
    target, others = table[:, column], np.delete(np.arange(table.shape[1]), column)
    own = table[:, others] - table[:, others].mean(axis=0)
    squares = own**2 - np.mean(own**2, axis=0)
    strengths = np.zeros(len(others))
    for features, outcome in ((own, target), (squares, target), (own, target**2)):
        products = (outcome - outcome.mean()) @ features
        sizes = np.linalg.norm(features, axis=0) * outcome.std() + _FLAT
        strengths = np.maximum(strengths, np.abs(products) / sizes)
    # k predictors give about (k + 2)² / 2 features.
    affordable = int(math.sqrt(2 * len(target) / _ROWS_PER_FEATURE)) - 2
    return others[np.argsort(-strengths)[: max(min(_MOST_CURVED, affordable), 0)]]


def nonlinear_features(predictors: np.ndarray, is_number: np.ndarray) -> np.ndarray:
    """Make (n, F) curves and products of (n, P) standardised predictors.

    Each that `is_number` gets a parabola, a smooth step and a smooth kink. Indicators get none.
    """
    numbers = predictors[:, is_number]
    first, second = np.triu_indices(predictors.shape[1], 1)
    curves = numbers**2 / 2, np.tanh(2 * numbers), np.sqrt(numbers**2 + 0.25)
    return np.hstack([*curves, predictors[:, first] * predictors[:, second]])


def _look_normal(residuals: np.ndarray, basis: np.ndarray) -> bool:
    """Test for skew and tails (Jarque and Bera), and for a spread that varies along the `basis`."""
    if not residuals.std() > _FLAT:
        return True
    scores = (residuals - residuals.mean()) / residuals.std()
    shape = len(scores) * (np.mean(scores**3) ** 2 / 6 + (np.mean(scores**4) - 3) ** 2 / 24)
    sizes = np.abs(scores) - np.abs(scores).mean()
    explained = np.sum((sizes @ basis) ** 2) / max(sizes.var(), _FLAT)
    count = max(basis.shape[1], 1)
    trend = max(explained - count, 0.0) / math.sqrt(2 * count)
    return bool(shape + trend**2 < _NORMAL)


def _spreads(residuals: np.ndarray, basis: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Regress the size of the residuals on the `basis`, for every row. Weak slopes are shrunk."""
    sizes = np.abs(residuals)
    slopes = (sizes - sizes.mean()) @ basis[known]
    slopes *= np.maximum(1 - 2 * sizes.var() / np.maximum(slopes**2, _FLAT**2), 0.0)
    spreads = sizes.mean() + basis @ slopes
    return spreads.clip(_LEAST_SPREAD * sizes.mean(), spreads[known].max())


def _donors(
    fitted: np.ndarray,
    spreads: np.ndarray,
    asked: np.ndarray,
    asked_spreads: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Choose a known row for each gap: in its stratum of predictions, and near it in spread."""
    strata = max(round(math.sqrt(len(fitted) / _DONORS)), 1)
    edges = np.sort(fitted)[np.arange(1, strata) * len(fitted) // strata]
    unit = 2 * max(spreads.max(), asked_spreads.max())

    def keys(predictions: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stratum = np.searchsorted(edges, predictions)
        return stratum, stratum + sizes / unit + _FLAT * rng.random(len(sizes))  # breaks ties

    own, (stratum, wanted) = keys(fitted, spreads)[1], keys(asked, asked_spreads)
    order = np.argsort(own)
    start, middle, end = (
        np.searchsorted(own[order], key) for key in (stratum, wanted, stratum + 1)
    )
    low = np.maximum(np.minimum(middle - _DONORS, end - 2 * _DONORS), start)
    high = np.maximum(np.minimum(low + 2 * _DONORS, end), low + 1)
    return order[rng.integers(low, high).clip(max=len(order) - 1)]


def draw_classes(
    predictors: np.ndarray,
    classes: np.ndarray,
    known: np.ndarray,
    slopes: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the gaps of a category.

    The slopes of each class, given those of the others, are a logistic regression with an offset
    (Holmes and Held, *Bayesian auxiliary variable models for binary and multinomial regression*).
    They are drawn in turn from its normal approximation.

    Parameters
    ----------
    predictors : ndarray of shape (n, P)
    classes : ndarray of int, shape (k,)
        In the rows that the mask `known` marks.
    known : ndarray of bool, shape (n,)
    slopes : ndarray of shape (P + 1, L)
        The last draw, with the intercepts first. It is replaced by the next.
    rng : Generator

    Returns
    -------
    ndarray of int
        The classes of the other rows.
    """
    design = np.column_stack([np.ones(len(predictors)), predictors])
    own = design[known]
    prior = np.full(design.shape[1], max(_LOGISTIC_PRECISION, _PRECISION_PER_SLOPE * len(slopes)))
    prior[0] = _INTERCEPT_PRECISION
    counts = np.bincount(classes, minlength=slopes.shape[1])
    logits = own @ slopes
    for number in np.argsort(-counts, kind="stable")[1:]:  # the commonest class is the reference
        others = np.delete(logits, number, axis=1)
        top = others.max(axis=1)
        offsets = top + np.log(np.exp(others - top[:, None]).sum(axis=1))
        mode, hessian = _logistic_mode(own, classes == number, offsets, prior, slopes[:, number])
        noise = np.linalg.solve(np.linalg.cholesky(hessian).T, rng.standard_normal(len(mode)))
        slopes[:, number] = mode + noise
        logits[:, number] = own @ slopes[:, number]
    logits = np.where(counts > 0, design[~known] @ slopes, -np.inf)
    return np.argmax(logits + rng.gumbel(size=logits.shape), axis=1)


def _logistic_mode(
    design: np.ndarray,
    labels: np.ndarray,
    offsets: np.ndarray,
    prior: np.ndarray,
    start: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Find the posterior mode of a logistic regression by Newton's method, and its Hessian."""
    slopes = start
    for _ in range(_NEWTON_STEPS):
        chances = expit(design @ slopes - offsets)
        hessian = (design.T * (chances * (1 - chances))) @ design + np.diag(prior)
        step = np.linalg.solve(hessian, (labels - chances) @ design - prior * slopes)
        size = np.abs(step).max()
        slopes = slopes + step * _LARGEST_STEP / max(size, _LARGEST_STEP)
        if size < _SMALL_STEP:
            break
    return slopes, hessian
