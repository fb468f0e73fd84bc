"""Folding slices into a low-rank model: their rows of one factor, given the other factors.

With the other factors fixed, an entry's score is linear in its slice's row: ``s = z · row``, for a
*design* vector ``z``. Under Gaussian noise and a `RowPrior`, the row's conditional mean solves

    (Σ w z zᵀ + P) (row − centre) = Σ w z (y − z · centre),

where ``w`` is the noise's precision and ``P`` the prior's. An autoregressive prior couples the rows
into one banded system. Other likelihoods are met by iteratively reweighted least squares (McCullagh
and Nelder, *Generalized linear models*), for a fixed number of passes, so that a slice gets the
same row alone as in a batch. A model may hold several *draws* of its factors, each with its rows.

The cost follows the entries, and nothing here is compiled.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_ndtr

from ....data.observations import Observations
from .prior import RowPrior

#: From (m, K) indices and a slice of the draws to the (m, draws, R) design vectors.
Design = Callable[[np.ndarray, slice], np.ndarray]

#: The slices on each side that an autoregressive prior draws on. Its memory is seldom longer.
MARGIN = 32

# The numbers that one temporary array may hold.
_BLOCK_FLOATS = 2**21
# Added to a Gram matrix as a share of its diagonal, to outweigh its rounding errors.
_SLACK = 1e-13
# Passes of reweighting. Newton's method is then well within the noise of its limit.
_PASSES = 6
# 2.385², the usual width of Cauchy weights for 95% efficiency under Gaussian noise.
_CAUCHY_WIDTH = 5.7
# Brings the Cauchy weight of an ordinary entry back to about 1.
_CAUCHY_GAIN = 1.2
# Beyond this score, a probability is as good as 0 or 1, and its curvature would vanish.
_SATURATED = 12.0
# A rate may exceed its count plus one by this logarithm, which stops a step from overflowing.
_LARGEST_OVERSHOOT = 5.0


def cauchy_weights(squares: np.ndarray) -> np.ndarray:
    """Return the weights of residuals with these `squares`, in units of the noise's variance."""
    return _CAUCHY_GAIN / (1 + squares / _CAUCHY_WIDTH)


# Each function below takes the values, their present scores and their weights. It returns the
# targets and the weights of the least squares that stand for its likelihood near those scores.
_Pair = tuple[np.ndarray, np.ndarray]


def _gaussian(values: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> _Pair:
    return values, weights


def _cauchy(values: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> _Pair:
    return values, weights * cauchy_weights(weights * (values - scores) ** 2)


def _probit(labels: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> _Pair:
    signs = 2 * labels - 1
    margins = (signs * scores).clip(-_SATURATED, _SATURATED)
    hazards = np.exp(-(margins**2) / 2 - log_ndtr(margins)) / math.sqrt(2 * math.pi)
    return signs * (margins + 1 / (hazards + margins)), weights * hazards * (hazards + margins)


def _logistic(labels: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> _Pair:
    scores = scores.clip(-_SATURATED, _SATURATED)
    chances = expit(scores)
    curvatures = chances * (1 - chances)
    return scores + (labels - chances) / curvatures, weights * curvatures


def _poisson(counts: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> _Pair:
    scores = scores.clip(-_SATURATED, np.log1p(counts) + _LARGEST_OVERSHOOT)
    rates = np.exp(scores)
    return scores + counts / rates - 1, weights * rates


@dataclass(frozen=True)
class _Likelihood:
    """One of the functions above, the scores to start from, and the passes that it needs."""

    linearise: Callable[[np.ndarray, np.ndarray, np.ndarray], _Pair]
    first_scores: Callable[[np.ndarray], np.ndarray]
    passes: int = _PASSES


_LIKELIHOODS = {
    "gaussian": _Likelihood(_gaussian, np.asarray, passes=1),
    "cauchy": _Likelihood(_cauchy, np.asarray),
    "probit": _Likelihood(_probit, np.zeros_like),
    "logistic": _Likelihood(_logistic, np.zeros_like),
    "poisson": _Likelihood(_poisson, lambda counts: np.log(counts + 0.5)),
}


def fold_in(
    targets: Observations,
    mode: int,
    design: Design,
    priors: Sequence[RowPrior],
    weights: np.ndarray,
    likelihood: str,
    independent: bool,
) -> np.ndarray:
    """Find each slice's row, in each draw.

    Parameters
    ----------
    targets : Observations
        There may be none. An empty slice gets what the prior expects.
    mode : int
        The mode whose slices are folded in.
    design : callable
    priors : sequence of RowPrior
        One for each draw.
    weights : ndarray of shape (m,)
        Each entry's precision, or its plain weight under a likelihood of labels or counts.
    likelihood : {"gaussian", "cauchy", "probit", "logistic", "poisson"}
    independent : bool
        Whether the slices are separate samples, even if the prior is an autoregression.

    Returns
    -------
    ndarray of shape (slices, draws, R)
    """
    count, rank = targets.shape[mode], len(priors[0].centre)
    equations = _NormalEquations(targets, mode, design, weights, _LIKELIHOODS[likelihood])
    solve = _solve_apart if independent or not priors[0].lags else _solve_in_sequence
    together = max(1, _BLOCK_FLOATS // (rank * max(len(targets), count * rank, 1)))
    rows = np.empty((count, len(priors), rank))
    for first in range(0, len(priors), together):
        draws = slice(first, first + together)
        centres = np.array([prior.centre for prior in priors[draws]])
        latest = None
        for _ in range(equations.likelihood.passes):
            grams, pulls = equations.around(centres, draws, latest)
            latest = centres + solve(grams, pulls, priors[draws])
        rows[:, draws] = latest
    return rows


@dataclass(frozen=True, eq=False)
class _NormalEquations:
    """The entries' part of each slice's equations."""

    targets: Observations
    mode: int
    design: Design
    weights: np.ndarray
    likelihood: _Likelihood

    def around(self, centres: np.ndarray, draws: slice, latest: np.ndarray | None) -> _Pair:
        """Return ``Σ w z zᵀ`` and ``Σ w z (y − z · centre)``, linearised at the `latest` rows.

        Their shapes are (slices, draws, R, R) and (slices, draws, R).
        """
        count, rank = self.targets.shape[self.mode], centres.shape[1]
        grams = np.zeros((count, len(centres), rank, rank))
        pulls = np.zeros((count, len(centres), rank))
        for slices, slots, used in self._batches(centres.size):
            design = self.design(self.targets.indices[slots.ravel()], draws)
            design = design.reshape(*slots.shape, *centres.shape).swapaxes(1, 2)
            values = self.targets.values[slots][:, None]
            if latest is None:
                scores = self.likelihood.first_scores(values)
            else:
                scores = (design @ latest[slices][..., None])[..., 0]
            weights = (self.weights[slots] * used)[:, None]
            working, weights = self.likelihood.linearise(values, scores, weights)
            weighted = (design * weights[..., None]).swapaxes(2, 3)
            grams[slices] = weighted @ design
            pulls[slices] = (weighted @ (working[..., None] - design @ centres[..., None]))[..., 0]
        diagonal = np.arange(rank)
        grams[..., diagonal, diagonal] *= 1 + _SLACK
        return grams, pulls

    def _batches(self, width: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield slices of like length, a padded table of their entries, and its mask of real ones.

        Each entry will take `width` numbers.
        """
        column = self.targets.indices[:, self.mode]
        order = np.argsort(column, kind="stable")
        counts = np.bincount(column)
        starts = np.cumsum(counts) - counts
        octaves = np.frexp(counts)[1]
        for octave in np.unique(octaves[counts > 0]):
            alike = np.flatnonzero(octaves == octave)
            places = np.arange(counts[alike].max())
            step = max(1, _BLOCK_FLOATS // (len(places) * width))
            for slices in np.split(alike, range(step, len(alike), step)):
                used = places < counts[slices, None]
                yield slices, order[starts[slices, None] + places * used], used


def _solve_apart(grams: np.ndarray, pulls: np.ndarray, priors: Sequence[RowPrior]) -> np.ndarray:
    """Return the rows' deviations from the centre, for slices that are independent."""
    grams += np.array([prior.precision_alone for prior in priors])
    return np.linalg.solve(grams, pulls[..., None])[..., 0]


def _solve_in_sequence(
    grams: np.ndarray, pulls: np.ndarray, priors: Sequence[RowPrior]
) -> np.ndarray:
    """Return the rows' deviations from the centre, for slices that follow an autoregression."""
    from scipy.linalg import solveh_banded

    deviations = np.empty(pulls.shape)
    for draw, prior in enumerate(priors):
        bands = _bands(grams[:, draw], prior)
        solution = solveh_banded(bands, pulls[:, draw].ravel(), lower=True, overwrite_ab=True)
        deviations[:, draw] = solution.reshape(len(pulls), -1)
    return deviations


def _bands(grams: np.ndarray, prior: RowPrior) -> np.ndarray:
    """Return the posterior precision of all the rows, in LAPACK's lower banded form."""
    count, rank, _ = grams.shape
    lags, couplings = prior.lags, prior.couplings
    # columns[t, k] is the block that links row t + k to row t. The last is only padding.
    columns = np.zeros((count, lags + 2, rank, rank))
    columns[:, 0] = grams
    columns[:lags, 0] += np.diag(prior.marginal)
    for far in range(lags + 1):
        for near in range(far + 1):
            columns[lags - far : max(count - far, 0), far - near] += couplings[near, far]
    stacked = columns.reshape(count, -1, rank)
    own = np.arange(rank)[:, None]
    bands = stacked[:, own + np.arange((lags + 1) * rank), own]
    return bands.reshape(count * rank, -1).T[: count * rank]
