"""Bayesian CP by Gibbs sampling, for values of about unit size.

The rows of each factor are Gaussian, with a mean and a covariance that are estimated from the last
draw (see `prior.py`), so that unneeded components fade and no weight is left to tune. Given the
other factors, each row's posterior is Gaussian too. A *sweep* draws every row from it, and then
updates the noise. The mean of many draws predicts better than any one fit.

The factors of all the modes are stacked in one float32 *table*. The noise is one of:

- ``"gaussian"``, with one variance.
- ``"uneven"``, whose precision is a product of one weight for each slice.
- ``"cauchy"``, where gross errors get next to no weight.
- ``"probit"``, for labels 0 and 1, which are the signs of latent Gaussian values.

References: Salakhutdinov and Mnih, *Bayesian probabilistic matrix factorization using Markov chain
Monte Carlo*; Albert and Chib, *Bayesian analysis of binary and polychotomous response data*.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from .....data.entries import cached, slice_counts
from .....data.indices import without
from .....data.layouts import Grouping, group_by_slices
from .....data.observations import Observations
from .....kernels.runtime import balanced_bounds, even_bounds, run_chunks
from .....kernels.small import is_small
from ..fold_in import cauchy_weights
from ..prior import RowPrior, estimate_prior
from . import small
from .kernels import draw_rows, entries_of_table, padded_table, row_grams

# Components start small and the noise is lowered by degrees, so that the strong structure is
# fitted first. A chain that overfits at once takes very long to recover.
_START_SIZE = 0.1
_START_PRECISION = 30.0
_PRECISION_GROWTH = 1.4
# The order that `_START_SIZE` is for. Other orders start with products of the same size.
_START_ORDER = 3
# By this sweep the cap on the precision is idle, and its power must stay finite.
_CAPPED_SWEEPS = 100
# In the early sweeps, slightly wider draws also guard against overfitting.
_EARLY_SWEEPS = 27
_EARLY_WIDENING = 1.05
# The factors change fast for this many sweeps. After them, rarer updates of the priors save time.
_SETTLING_SWEEPS = 10
_SWEEPS_PER_PRIOR = 3
# Before this sweep, the rows are too random to fit an autoregression to.
_FIRST_ORDERED_SWEEP = 3

# An idle component's prior variance, as a share of what could explain the residuals. More finds
# weak structure, and fits more noise.
_IDLE_VARIANCE = 0.06
# These kinds of noise blunt the largest values, so components need more to start growing.
_EARLY_IDLE_VARIANCE = {"probit": 1.0, "cauchy": 0.5}

# Pseudo-entries that shrink a slice's precision towards the common one.
_SLICE_PSEUDO_ENTRIES = 20
# The median of χ² with one degree of freedom, and entries enough to find a median from.
_MEDIAN_SQUARE = 0.455
_MEDIAN_SAMPLE = 20_000
# Entries enough to estimate a variance to a fraction of a percent.
_VARIANCE_SAMPLE = 150_000
# A variance below this is lost in single precision.
_LEAST_NOISE = 1e-8
# Standard deviations beyond which the normal tail nears the rounding error.
_PROBIT_LIMIT = 8.0
# Keeps logarithms, quotients and quantiles finite.
_EPSILON = 1e-16

# For sharing out work among threads: the rough cost of one Gram term, and the most tasks.
_GRAM_COST = 0.1
_MOST_TASKS = 64


def _group_by_each_mode(obs: Observations) -> list[Grouping]:
    """Group the entries by the slices of each mode."""
    modes = range(len(obs.shape))
    return [group_by_slices(obs.indices, obs.shape, k, without(modes, k)) for k in modes]


class Chain:
    """The sampler's state.

    Parameters
    ----------
    obs : Observations
    rank : int
    ordered : tuple of int
        The modes whose rows have an autoregressive prior.
    noise : {"gaussian", "uneven", "cauchy", "probit"}
    rng : Generator

    Attributes
    ----------
    rank : int
    priors : list of RowPrior
        For each mode, the prior that its rows were last drawn under.
    precision : float
        That of the noise, for an entry of weight 1.
    slice_weights : list of (n_k,) ndarray
        The factors on that precision under uneven noise, and otherwise ones.
    sweeps : int
        The number made so far.
    """

    def __init__(
        self,
        obs: Observations,
        rank: int,
        ordered: tuple[int, ...],
        noise: str,
        rng: np.random.Generator,
    ) -> None:
        self.shape = obs.shape
        self.rank = rank
        self.noise = noise
        self.precision = 1.0 if noise == "probit" else _START_PRECISION
        self.slice_weights = [np.ones(size) for size in obs.shape]
        self.priors: list[RowPrior] = []
        self.sweeps = 0
        self._ordered = ordered
        self._rng = rng
        self._first_rows = np.concatenate([[0], np.cumsum(obs.shape)])
        # The longest mode is drawn last, so that `draw` can average its rows exactly.
        self._sweep_order = np.argsort(obs.shape, kind="stable").tolist()
        self._residual_variance = 1.0

        size = _START_SIZE ** (_START_ORDER / len(obs.shape))
        self._padded = padded_table(sum(obs.shape), rank)
        self.table[:] = size * rng.standard_normal(self.table.shape)
        self._conditional_means = self.table.copy()
        for factor in self.factors(self.table):
            factor += size * 2 * rng.standard_normal(rank)
        self.use(obs)

    @property
    def table(self) -> np.ndarray:
        """A view of the present draw, of shape (Σ n_k, rank)."""
        return self._padded[:, : self.rank]

    def factors(self, table: np.ndarray) -> list[np.ndarray]:
        """Return views of each mode's rows of a table."""
        return np.split(table, self._first_rows[1:-1])

    def use(self, obs: Observations) -> None:
        """Go on with other entries of the same tensor."""
        self.obs = obs
        self._slices = cached(obs, "gibbs", lambda: _group_by_each_mode(obs))
        terms = self.rank**2
        self._bounds = [
            balanced_bounds(grouping.pointers, _GRAM_COST * terms, terms)
            for grouping in self._slices
        ]
        width = self._padded.shape[1]
        self._grams = np.empty((max(self.shape), width, width), np.float32)
        self._seen = [slice_counts(obs, mode) > 0 for mode in range(len(obs.shape))]
        self._given_weights = None if obs.weights is None else obs.weights / obs.weights.mean()
        self._set_targets(obs.values)
        self._set_weights(None)
        if self.sweeps or self.noise == "cauchy":  # one unweighted sweep would absorb outliers
            self._update_noise()

    def release(self) -> None:
        """Drop the copies of the entries, until the next `use`."""
        del self.obs, self._slices, self._targets, self._root_weights, self._given_weights
        del self._grams

    def _set_targets(self, values: np.ndarray) -> None:
        """Copy the values to fit into each mode's order."""
        single = values.astype(np.float32)
        self._targets = [single[grouping.order] for grouping in self._slices]

    def _set_weights(self, weights: np.ndarray | None) -> None:
        """Copy the roots of these weights, times the given ones, into each mode's order."""
        if self._given_weights is not None:
            weights = self._given_weights if weights is None else weights * self._given_weights
        if weights is None:
            self._root_weights = [np.ones(len(self.obs), np.float32)] * len(self.shape)
        else:
            roots = np.sqrt(weights, dtype=np.float32)
            self._root_weights = [roots[grouping.order] for grouping in self._slices]

    def predict(self, indices: np.ndarray) -> np.ndarray:
        """Return the values of the present draw at (m, K) indices."""
        return entries_of_table(self._padded, self._first_rows, indices)

    def restore(self, table: np.ndarray, sweeps: int) -> None:
        """Go on from the state that an earlier chain had reached."""
        self.table[:] = table
        self._conditional_means = self.table.copy()
        self.sweeps = sweeps
        self._update_noise()
        self._update_priors()

    def draw(self) -> np.ndarray:
        """Return a copy of the table, Rao-Blackwellised.

        Rows that no other row depends on are replaced by their conditional means: those of empty
        slices, and those of the mode that was drawn last.
        """
        table = self.table.copy()
        pairs = zip(self.factors(table), self.factors(self._conditional_means), strict=True)
        for mode, (factor, means) in enumerate(pairs):
            is_free = ~self._seen[mode] | (mode == self._sweep_order[-1])
            factor[is_free] = means[is_free]
        return table

    def sweep(self) -> None:
        """Draw every factor, then update the noise."""
        if self.sweeps < _SETTLING_SWEEPS or self.sweeps % _SWEEPS_PER_PRIOR == 0:
            self._balance()
            self._update_priors()
        for mode in self._sweep_order:
            self._draw_factor(mode)
        self.sweeps += 1
        self._update_noise()

    def _draw_factor(self, mode: int) -> None:
        """Draw the rows of one mode, given the other factors."""
        rank, grouping, prior = self.rank, self._slices[mode], self.priors[mode]
        own = slice(*self._first_rows[mode : mode + 2])
        factor, means = self.table[own], self._conditional_means[own]

        entries = (grouping.pointers, grouping.rows, self._targets[mode], self._root_weights[mode])
        deviations = factor - prior.centre
        normals = self._rng.standard_normal(deviations.shape)
        if self.sweeps < _EARLY_SWEEPS:
            normals *= _EARLY_WIDENING
        terms = (prior.centre, prior.filters, prior.precision, prior.row_precisions)
        if is_small(self.shape):
            equations = small.row_equations(entries, self.factors(self.table), mode)
            small.draw_rows(equations, self.precision, terms, normals, deviations, means)
        else:
            grams = self._grams[: len(factor)]
            run_chunks(row_grams, self._bounds[mode], entries, self._padded, rank, grams)
            # Under an autoregression, rows depend on their neighbours and must be drawn in turn.
            bounds = even_bounds(len(factor), rank**3 / 4, 1 if prior.lags else _MOST_TASKS)
            run_chunks(draw_rows, bounds, grams, self.precision, terms, normals, deviations, means)
        factor[:] = deviations + prior.centre
        means += prior.centre

    def _update_priors(self) -> None:
        """Estimate each mode's prior from the present draw."""
        share = _IDLE_VARIANCE
        if self.sweeps < _EARLY_SWEEPS:
            share = _EARLY_IDLE_VARIANCE.get(self.noise, share)
        least_variance = share * (self._residual_variance / self.rank) ** (1 / len(self.shape))
        ordered = self._ordered if self.sweeps >= _FIRST_ORDERED_SWEEP else ()
        self.priors = [
            estimate_prior(factor, self._seen[mode], mode in ordered, least_variance)
            for mode, factor in enumerate(self.factors(self.table.astype(np.float64)))
        ]

    def _balance(self) -> None:
        """Share each component's size evenly between the modes. The model does not change."""
        factors = self.factors(self.table)
        squares = [np.einsum("nr,nr->r", f, f, dtype=float) / len(f) for f in factors]
        logs = 0.5 * np.log(np.array(squares) + _EPSILON)
        for factor, change in zip(factors, logs.mean(axis=0) - logs, strict=True):
            factor *= np.exp(change).astype(np.float32)

    def _update_noise(self) -> None:
        """Estimate the noise from the residuals, or under a probit link draw the latent values."""
        if self.noise == "probit":
            self._draw_latent_values(self.predict(self.obs.indices))
            return
        # One variance needs only some of the entries, and other ones in each sweep.
        step = len(self.obs) // _VARIANCE_SAMPLE + 1 if self.noise == "gaussian" else 1
        sample = slice(self.sweeps % step, None, step)
        squares = (self.predict(self.obs.indices[sample]) - self.obs.values[sample]) ** 2
        if self._given_weights is not None:
            squares *= self._given_weights[sample]
        if self.noise == "cauchy":
            # Gross errors cannot inflate a median.
            median = float(np.median(squares[:: len(squares) // _MEDIAN_SAMPLE + 1]))
            variance = max(median / _MEDIAN_SQUARE, _EPSILON)
            self._set_weights(cauchy_weights(squares / variance))
        elif self.noise == "uneven" and self.sweeps > _SETTLING_SWEEPS:
            weights = self._update_slice_weights(squares)
            variance = float(weights @ squares) / len(squares)
            self._set_weights(weights)
        else:
            variance = float(squares.mean())
        self._residual_variance = max(variance, _LEAST_NOISE)
        cap = _START_PRECISION * _PRECISION_GROWTH ** min(self.sweeps, _CAPPED_SWEEPS)
        self.precision = min(1 / self._residual_variance, cap)

    def _draw_latent_values(self, scores: np.ndarray) -> None:
        """Draw a unit Gaussian about each score, truncated to the side that its label gives."""
        signs = np.where(self.obs.values > 0.5, 1.0, -1.0)
        chances = ndtr(np.maximum(signs * scores, -_PROBIT_LIMIT))
        tails = (1 - self._rng.random(len(scores))) * chances
        self._set_targets(scores - signs * ndtri(np.minimum(tails, 1 - _EPSILON)))

    def _update_slice_weights(self, squares: np.ndarray) -> np.ndarray:
        """Refit the slices' weights to the squared residuals. Return each entry's product."""
        columns = list(self.obs.indices.T)
        weights = np.ones(len(squares))
        for column, own in zip(columns, self.slice_weights, strict=True):
            weights *= own[column]
        for mode, (column, own) in enumerate(zip(columns, self.slice_weights, strict=True)):
            weights /= own[column]
            scaled = weights * squares + _EPSILON**2
            scaled /= scaled @ own[column] / len(scaled)
            sums = np.bincount(column, scaled, len(own))
            counts = slice_counts(self.obs, mode)
            own[:] = (counts + _SLICE_PSEUDO_ENTRIES) / (sums + _SLICE_PSEUDO_ENTRIES)
            weights *= own[column]
        return weights
