"""Bayesian CP by Gibbs sampling, for values of about unit size.

The rows of each factor are Gaussian, with a learnt mean and covariance, so that unneeded components
fade and no weight is left to tune (Salakhutdinov and Mnih, *Bayesian probabilistic matrix
factorization using Markov chain Monte Carlo*). Along an ordered mode each column is an
autoregression. The mean of many draws predicts better than any one fit.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtr, ndtri

from ...data.entries import cached, slice_counts
from ...data.indices import without
from ...data.layouts import Grouping, group_by_slices
from ...data.observations import Observations
from ...kernels.runtime import balanced_bounds, even_bounds, run_chunks
from ...tensors.cp import CPTensor
from .kernels import draw_rows, row_grams, table_entries

Noise = Literal["gaussian", "uneven", "outliers", "probit"]

_LAGS = 2  # the lowest order of autoregression that can follow an oscillation
_ROWS_PER_LAG, _LAGS_FROM = 4, 3  # it needs this many rows, and sweeps for them to mean something
_LAG_RIDGE = 1e-3  # keeps its normal equations solvable for a very smooth column
_ROOM = 0.06  # an idle component's prior variance: more finds weak structure, and fits more noise
# These kinds of noise blunt the largest values, so components need more room to start growing.
_EARLY_ROOM = {"probit": 1.0, "outliers": 0.5}
# Components start small and the noise is lowered by degrees, so that the strong structure is
# fitted first. A chain that overfits at once takes very long to recover.
_START_SIZE, _START_PRECISION, _COOLING = 0.1, 30.0, 1.4
_START_ORDER = 3  # the order that `_START_SIZE` is for; others start with products of that size
_COOLING_SWEEPS = 100  # by then the cap on the precision is idle, and its power must stay finite
_EARLY_SWEEPS, _EARLY_HEAT = 27, 1.05  # wider draws in early burn-in also guard against overfitting
_SETTLING, _PRIOR_EVERY = 10, 3  # sweeps of fast change; after them, rarer priors save time
# The covariance is shrunk to its diagonal by pseudo-rows, more of them at a higher rank. Shares of
# the mean variance and of the centre's square keep any component from collapsing.
_PRIOR_ROWS, _PRIOR_ROWS_PER_RANK, _VARIANCE_FLOOR, _CENTRE_FLOOR = 2, 0.2, 0.005, 1e-6
_SLICE_PRIOR = 20  # pseudo-entries that shrink a slice's precision towards the common one
_MEDIAN_SQUARE, _MEDIAN_SAMPLE = 0.455, 20_000  # the median of χ²₁, and entries enough to find it
_CAUCHY_WIDTH = 5.7  # 2.385², the usual constant for 95% efficiency under Gaussian noise
_CAUCHY_GAIN = 1.2  # brings the weight of an ordinary entry back to about 1
_LEAST_NOISE = 1e-8  # a variance below this is lost in single precision
_PROBIT_LIMIT = 8.0  # deviations, beyond which the normal tail nears the rounding error
_TINY, _EPSILON, _NOT_ZERO = 1e-12, 1e-16, 1e-30  # keep inverses, logs and quantiles finite
# For threads: rough costs of reading a number and of one Gram term, and the most tasks to cut.
_READ_COST, _GRAM_COST, _TASKS = 4.0, 0.25, 64


def _slices(obs: Observations) -> list[Grouping]:
    """The entries grouped by the slices of each mode."""
    modes = range(len(obs.shape))
    return [group_by_slices(obs.indices, obs.shape, k, without(modes, k)) for k in modes]


def _table_entries(table: np.ndarray, firsts: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The CP model at `indices`, for factors stacked in `table` from the rows `firsts`."""
    out, rows = np.empty(len(indices)), np.ascontiguousarray(indices).view()
    rows.flags.writeable = False  # one type, and so one compilation
    bounds = even_bounds(len(rows), _READ_COST * table.shape[1] * rows.shape[1])
    run_chunks(table_entries, bounds, rows, firsts, np.ascontiguousarray(table, np.float32), out)
    return out


@dataclass(frozen=True, eq=False, repr=False)
class MeanOfDraws(CPTensor):
    """The posterior mean as one float32 CP tensor, with the components of every draw."""

    def _values_at(self, indices: np.ndarray) -> np.ndarray:
        if len(indices) < sum(self.shape):
            return super()._values_at(indices)
        return _table_entries(np.vstack(self.factors), np.cumsum([0, *self.shape]), indices)


class Chain:
    """The sampler's state.

    `noise` is ``"gaussian"``; ``"uneven"``, with a variance for each slice; ``"outliers"``, where
    some entries are unrelated to the model; or ``"probit"``, for values on either side of 0.
    """

    def __init__(
        self,
        obs: Observations,
        rank: int,
        ordered: tuple[int, ...],
        noise: Noise,
        rng: np.random.Generator,
    ) -> None:
        self.ordered, self.noise, self.rng = ordered, noise, rng
        self.firsts = np.concatenate([[0], np.cumsum(obs.shape)])
        self.precision = 1.0 if noise == "probit" else _START_PRECISION
        self.sweeps = 0
        size = _START_SIZE ** (_START_ORDER / len(obs.shape))
        self.table = (size * rng.standard_normal((self.firsts[-1], rank))).astype(np.float32)
        self.means = self.table.copy()
        self._factors, self._means = self.factors(self.table), self.factors(self.means)
        self._unexplained = 1.0
        for factor in self._factors:
            factor += size * 2 * rng.standard_normal(rank)
        self._slice_weights = [np.ones(size) for size in obs.shape]
        self._modes = np.argsort(obs.shape, kind="stable").tolist()
        self.use(obs)

    def factors(self, table: np.ndarray) -> list[np.ndarray]:
        """Views of each mode's rows."""
        return np.split(table, self.firsts[1:-1])

    def use(self, obs: Observations) -> None:
        """Go on with other entries of the same tensor."""
        self.obs = obs
        self._slices = cached(obs, "gibbs", lambda: _slices(obs))
        size = self.table.shape[1] ** 2
        self._bounds = [balanced_bounds(p.pointers, _GRAM_COST * size, size) for p in self._slices]
        seen = [slice_counts(obs, mode) > 0 for mode in range(len(obs.shape))]
        self._row_weights = [mask / mask.mean() for mask in seen]
        self._given = 1.0 if obs.weights is None else obs.weights / obs.weights.mean()
        self._load(obs.values, self._given)
        if self.sweeps or self.noise == "outliers":  # one unweighted sweep would absorb some
            self._update_noise()

    def release(self) -> None:
        """Drop the copies of the entries, until the next `use`."""
        del self.obs, self._slices, self._values, self._roots, self._given

    def _load(self, values: np.ndarray | None, weights: np.ndarray | float | None) -> None:
        """Copy new targets or weights into each mode's order. None keeps the old ones."""
        if values is not None:
            self._values = [values.astype(np.float32)[part.order] for part in self._slices]
        if isinstance(weights, np.ndarray):
            roots = np.sqrt(weights, dtype=np.float32)
            self._roots = [roots[part.order] for part in self._slices]
        elif weights is not None:
            self._roots = [np.ones(len(self.obs), np.float32)] * len(self._slices)

    def predict(self, indices: np.ndarray) -> np.ndarray:
        """The values of the current draw."""
        return _table_entries(self.table, self.firsts, indices)

    def restore(self, table: np.ndarray, sweeps: int) -> None:
        """Go on from the state that an earlier chain had reached."""
        self.table[:], self.means[:], self.sweeps = table, table, sweeps
        self._update_noise()
        self._priors = [self._prior(mode) for mode in range(len(self._factors))]

    def draw(self) -> np.ndarray:
        """The stacked factors, Rao-Blackwellised: rows that no other depends on are their means."""
        table = self.table.copy()
        for mode, (factor, means) in enumerate(zip(self.factors(table), self._means, strict=True)):
            free = (slice_counts(self.obs, mode) == 0) | (mode == self._modes[-1])
            factor[free] = means[free]
        return table

    def sweep(self) -> None:
        """Draw every factor, then the noise."""
        rank = self.table.shape[1]
        if self.sweeps < _SETTLING or self.sweeps % _PRIOR_EVERY == 0:
            self._balance()
            self._priors = [self._prior(mode) for mode in range(len(self._factors))]
        heat = _EARLY_HEAT if self.sweeps < _EARLY_SWEEPS else 1.0
        for mode in self._modes:
            factor, means, part = self._factors[mode], self._means[mode], self._slices[mode]
            centre, couplings, edge = self._priors[mode]
            grams = np.empty((len(factor), rank + 1, rank + 1), np.float32)
            entries = (part.pointers, part.rows, self._values[mode], self._roots[mode])
            run_chunks(row_grams, self._bounds[mode], entries, self.table, grams)
            rows = factor - centre
            # Under an autoregression, rows depend on their neighbours and are drawn in turn.
            bounds = even_bounds(len(rows), rank**3 / 2, _TASKS if len(couplings) == 1 else 1)
            noise = heat * self.rng.standard_normal(rows.shape)
            prior = (centre, couplings, edge)
            run_chunks(draw_rows, bounds, grams, self.precision, prior, noise, rows, means)
            factor[:] = rows + centre
            means += centre
        self.sweeps += 1
        self._update_noise()

    def _prior(self, mode: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A mode's Gaussian prior, estimated from the last draw, in the form `draw_rows` takes."""
        rows = self._factors[mode].astype(np.float64)
        count, rank = rows.shape
        # Empty slices only echo the prior, and would slow its learning.
        row_weights = self._row_weights[mode]
        centre = row_weights @ rows / (count + 1)
        rows -= centre
        variances = row_weights @ rows**2 / count + _TINY
        # An idle component keeps room to grow to the size of what is still unexplained.
        room = (self._unexplained / rank) ** (1 / len(self._factors))
        room *= _EARLY_ROOM.get(self.noise, _ROOM) if self.sweeps < _EARLY_SWEEPS else _ROOM
        filters, innovations = np.ones((1, rank)), rows
        if mode in self.ordered and count > _ROWS_PER_LAG * _LAGS and self.sweeps >= _LAGS_FROM:
            past = np.stack([rows[_LAGS - lag : -lag].T for lag in range(1, _LAGS + 1)], axis=1)
            normal = past @ past.transpose(0, 2, 1)
            normal += (_LAG_RIDGE * normal[:, :1, :1] + _TINY) * np.eye(_LAGS)
            slopes = np.linalg.solve(normal, past @ rows[_LAGS:].T[..., None])[..., 0]
            filters = np.vstack([filters, -slopes.T])
            innovations = rows[_LAGS:] - np.einsum("rl,rln->nr", slopes, past)
        else:
            innovations = rows * np.sqrt(row_weights)[:, None]
        scatter = innovations.T @ innovations
        typical = scatter.diagonal() / len(innovations)
        lift = typical / variances * np.maximum(room - variances, 0.0)
        typical = typical + _VARIANCE_FLOOR * typical.mean() + _CENTRE_FLOOR * np.mean(centre**2)
        typical += _TINY
        trust = _PRIOR_ROWS_PER_RANK * rank + _PRIOR_ROWS
        covariance = (scatter + trust * np.diag(typical)) / (len(innovations) + trust)
        covariance += np.diag(lift)
        couplings = filters[:, None, :, None] * np.linalg.inv(covariance) * filters[None, :, None]
        return centre, couplings, 1 / (np.maximum(variances, room) + typical)

    def _balance(self) -> None:
        """Share each component's size evenly between the modes. The model does not change."""
        sizes = [np.einsum("nr,nr->r", f, f, dtype=float) / len(f) for f in self._factors]
        logs = 0.5 * np.log(np.array(sizes) + _EPSILON)
        for factor, change in zip(self._factors, logs.mean(axis=0) - logs, strict=True):
            factor *= np.exp(change).astype(np.float32)

    def _update_noise(self) -> None:
        """Estimate the noise from the residuals, or for probit draw the latent values."""
        obs = self.obs
        fitted = self.predict(obs.indices)
        if self.noise == "probit":
            sign = np.where(obs.values > 0, 1.0, -1.0)
            tail = (1 - self.rng.random(len(obs))) * ndtr(np.maximum(sign * fitted, -_PROBIT_LIMIT))
            self._load(fitted - sign * ndtri(np.minimum(tail, 1 - _EPSILON)), None)
            return
        fitted -= obs.values
        squares = np.square(fitted, out=fitted)
        if obs.weights is not None:
            squares *= self._given
        variance = float(squares.mean())
        if self.noise == "uneven" and self.sweeps > _SETTLING:
            weights = self._uneven_weights(squares)
            variance = float(weights @ squares) / len(obs)
            self._load(None, self._given * weights)
        elif self.noise == "outliers":
            # Cauchy weights around a median scale, which gross errors cannot inflate.
            median = float(np.median(squares[:: len(obs) // _MEDIAN_SAMPLE + 1]))
            variance = max(median / _MEDIAN_SQUARE, _TINY)
            inflation = 1 + squares / (_CAUCHY_WIDTH * variance)
            self._load(None, self._given * _CAUCHY_GAIN / inflation)
        cap = _START_PRECISION * _COOLING ** min(self.sweeps, _COOLING_SWEEPS)
        self._unexplained = variance = max(variance, _LEAST_NOISE)
        self.precision = min(1 / variance, cap)

    def _uneven_weights(self, squares: np.ndarray) -> np.ndarray:
        """A product of one precision for each slice, shrunk towards equality."""
        columns = list(self.obs.indices.T)
        weights = np.ones(len(squares))
        for column, known in zip(columns, self._slice_weights, strict=True):
            weights *= known[column]
        for mode, (column, known) in enumerate(zip(columns, self._slice_weights, strict=True)):
            weights /= known[column]
            scaled = weights * squares + _NOT_ZERO
            sums = np.bincount(column, scaled / (scaled @ known[column] / len(scaled)), len(known))
            known[:] = (slice_counts(self.obs, mode) + _SLICE_PRIOR) / (sums + _SLICE_PRIOR)
            weights *= known[column]
        return weights
