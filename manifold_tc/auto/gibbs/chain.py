"""Bayesian CP by Gibbs sampling, for values of about unit size.

The rows of each factor are Gaussian, with a learnt mean and covariance, so that unneeded components
fade and no weight is left to tune (Salakhutdinov and Mnih, *Bayesian probabilistic matrix
factorization using Markov chain Monte Carlo*). Along an ordered mode each column is an
autoregression. The mean of many draws predicts better than any one fit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ...data.entries import cached, slice_counts
from ...data.indices import without
from ...data.layouts import Grouping, group_by_slices
from ...data.observations import Observations
from ...kernels.runtime import balanced_bounds, even_bounds, run_chunks
from ...tensors.cp import CPTensor
from .kernels import draw_rows, row_grams, table_entries

_LAGS = 2
# These kinds of noise blunt the largest values, so components need more room to start growing.
_EARLY_ROOM = {"probit": 1.0, "outliers": 0.5}
# Components start small and the noise is lowered by degrees, so that the strong structure is
# fitted first. A chain that overfits at once takes very long to recover.
_START_SIZE, _START_PRECISION, _COOLING = 0.1, 30.0, 1.4


def _slices(obs: Observations) -> list[Grouping]:
    """The entries grouped by the slices of each mode."""
    modes = range(len(obs.shape))
    return [group_by_slices(obs.indices, obs.shape, k, without(modes, k)) for k in modes]


def _table_entries(table: np.ndarray, firsts: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The CP model at `indices`, for factors stacked in `table` from the rows `firsts`."""
    out, rows = np.empty(len(indices)), np.ascontiguousarray(indices).view()
    rows.flags.writeable = False  # one type, and so one compilation
    bounds = even_bounds(len(rows), 4.0 * table.shape[1] * rows.shape[1])
    run_chunks(table_entries, bounds, rows, firsts, np.ascontiguousarray(table, np.float32), out)
    return out


@dataclass(frozen=True, eq=False, repr=False)
class MeanOfDraws(CPTensor):
    """The posterior mean as one float32 CP tensor, with the components of every draw."""

    def values_at(self, indices: np.ndarray) -> np.ndarray:
        if len(indices) < sum(self.shape):
            return super().values_at(indices)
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
        noise: str,
        rng: np.random.Generator,
    ) -> None:
        self.ordered, self.noise, self.rng = ordered, noise, rng
        self.firsts = np.concatenate([[0], np.cumsum(obs.shape)])
        self.precision = 1.0 if noise == "probit" else _START_PRECISION
        self.sweeps = 0
        size = _START_SIZE ** (3 / len(obs.shape))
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
        rank = self.table.shape[1]
        self._bounds = [balanced_bounds(p.pointers, rank**2 / 4, rank**2) for p in self._slices]
        seen = [slice_counts(obs, mode) > 0 for mode in range(len(obs.shape))]
        self._votes = [mask / mask.mean() for mask in seen]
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
        """A copy of the table, with conditional means wherever no other row depends on the draw."""
        table = self.table.copy()
        for mode, (factor, means) in enumerate(zip(self.factors(table), self._means, strict=True)):
            free = (slice_counts(self.obs, mode) == 0) | (mode == self._modes[-1])
            factor[free] = means[free]
        return table

    def sweep(self) -> None:
        """Draw every factor, then the noise."""
        rank = self.table.shape[1]
        if self.sweeps < 10 or self.sweeps % 3 == 0:
            self._balance()
            self._priors = [self._prior(mode) for mode in range(len(self._factors))]
        heat = 1.05 if self.sweeps < 27 else 1.0  # guards against overfitting from the start
        for mode in self._modes:
            factor, means, part = self._factors[mode], self._means[mode], self._slices[mode]
            centre, couplings, edge = self._priors[mode]
            grams = np.empty((len(factor), rank + 1, rank + 1), np.float32)
            entries = (part.pointers, part.rows, self._values[mode], self._roots[mode])
            run_chunks(row_grams, self._bounds[mode], *entries, self.table, grams)
            rows = factor - centre
            # Rows that lean on their neighbours are drawn in turn.
            bounds = even_bounds(len(rows), rank**3 / 2, 64 if len(couplings) == 1 else 1)
            noise = heat * self.rng.standard_normal(rows.shape)
            prior = (centre, couplings, edge)
            run_chunks(draw_rows, bounds, grams, self.precision, *prior, noise, rows, means)
            factor[:] = rows + centre
            means += centre
        self.sweeps += 1
        self._update_noise()

    def _prior(self, mode: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The centre, couplings and edge precision of `draw_rows`, from the last draw."""
        rows = self._factors[mode].astype(np.float64)
        count, rank = rows.shape
        # Empty slices only echo the prior, and would slow its learning.
        votes = self._votes[mode]
        centre = votes @ rows / (count + 1)
        rows -= centre
        variances = votes @ rows**2 / count + 1e-12
        # An idle component keeps room to grow to the size of what is still unexplained.
        room = (self._unexplained / rank) ** (1 / len(self._factors))
        room *= _EARLY_ROOM.get(self.noise, 0.06) if self.sweeps < 27 else 0.06
        filters, shocks = np.ones((1, rank)), rows
        if mode in self.ordered and count > 4 * _LAGS and self.sweeps >= 3:
            past = np.stack([rows[_LAGS - lag : -lag].T for lag in range(1, _LAGS + 1)], axis=1)
            normal = past @ past.transpose(0, 2, 1)
            normal += (1e-3 * normal[:, :1, :1] + 1e-12) * np.eye(_LAGS)
            slopes = np.linalg.solve(normal, past @ rows[_LAGS:].T[..., None])[..., 0]
            filters = np.vstack([filters, -slopes.T])
            shocks = rows[_LAGS:] - np.einsum("rl,rln->nr", slopes, past)
        else:
            shocks = rows * np.sqrt(votes)[:, None]
        scatter = shocks.T @ shocks
        typical = scatter.diagonal() / len(shocks)
        lift = typical / variances * np.maximum(room - variances, 0.0)
        typical = typical + 0.005 * typical.mean() + 1e-6 * np.mean(centre**2) + 1e-12
        trust = 0.2 * rank + 2
        covariance = (scatter + trust * np.diag(typical)) / (len(shocks) + trust) + np.diag(lift)
        couplings = filters[:, None, :, None] * np.linalg.inv(covariance) * filters[None, :, None]
        return centre, couplings, 1 / (np.maximum(variances, room) + typical)

    def _balance(self) -> None:
        """Share each component's size evenly between the modes. The model does not change."""
        sizes = [np.einsum("nr,nr->r", f, f, dtype=float) / len(f) for f in self._factors]
        logs = 0.5 * np.log(np.array(sizes) + 1e-16)
        for factor, change in zip(self._factors, logs.mean(axis=0) - logs, strict=True):
            factor *= np.exp(change).astype(np.float32)

    def _update_noise(self) -> None:
        """Estimate the noise from the residuals, or for probit draw the latent values."""
        obs = self.obs
        fitted = self.predict(obs.indices)
        if self.noise == "probit":
            sign = np.where(obs.values > 0, 1.0, -1.0)
            tail = (1 - self.rng.random(len(obs))) * ndtr(np.maximum(sign * fitted, -8.0))
            self._load(fitted - sign * ndtri(np.minimum(tail, 1 - 1e-16)), None)
            return
        fitted -= obs.values
        squares = np.square(fitted, out=fitted)
        if obs.weights is not None:
            squares *= self._given
        variance = float(squares.mean())
        if self.noise == "uneven" and self.sweeps > 10:
            weights = self._uneven_weights(squares)
            variance = float(weights @ squares) / len(obs)
            self._load(None, self._given * weights)
        elif self.noise == "outliers":
            # Cauchy weights around a median scale, which gross errors cannot inflate.
            variance = max(float(np.median(squares[:: len(obs) // 20_000 + 1])) / 0.455, 1e-12)
            self._load(None, self._given * 1.2 / (1 + squares / (5.7 * variance)))
        cap = _START_PRECISION * _COOLING ** min(self.sweeps, 100)
        self._unexplained = variance = max(variance, 1e-8)
        self.precision = min(1 / variance, cap)

    def _uneven_weights(self, squares: np.ndarray) -> np.ndarray:
        """A product of one precision for each slice, shrunk towards equality."""
        columns = list(self.obs.indices.T)
        weights = np.ones(len(squares))
        for column, known in zip(columns, self._slice_weights, strict=True):
            weights *= known[column]
        for mode, (column, known) in enumerate(zip(columns, self._slice_weights, strict=True)):
            weights /= known[column]
            scaled = weights * squares + 1e-30
            sums = np.bincount(column, scaled / (scaled @ known[column] / len(scaled)), len(known))
            known[:] = (slice_counts(self.obs, mode) + 20) / (sums + 20)
            weights *= known[column]
        return weights
