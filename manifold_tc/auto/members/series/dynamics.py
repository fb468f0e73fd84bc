"""A vector autoregression with gaps, learnt by stochastic expectation maximisation.

For series ``x[e, t, v]`` of entities `e` and variables `v`,

    x[e, t] = c[e] + Σ_l a_l ⊙ x[e, t − l] + Σ_{l ≤ 2} x[e, t − l] B_l + s[e, t] ⊙ z[e, t],

where the shocks `z` are correlated between variables and between entities. Each round fits this to
the current fill, and draws the gaps again. Their mean solves one sparse least-squares problem, by
conjugate gradients with each series' own short lags as the preconditioner.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..solvers.linear_cg import LinearCG

Array = np.ndarray

# Rounds, the solver's steps in each, and its steps for the mean: to compare settings, and to refit.
_LARGE_EFFORTS, _SMALL_EFFORTS = ((2, 6, 12), (4, 8, 25)), ((4, 20, 25), (8, 20, 40))
_TOLERANCE = 1e-5
_SHORT = 13  # the longest lag that the preconditioner holds in full
_SMALL = 50_000  # cells, below which the rounds can afford closer solves
_POOLING = 2.0  # shrinks a series' own coefficients towards those of all, in shocks' variances
_MOST_ENTITIES = 600  # for a covariance between them
_WINDOW = 4.0  # steps: the deviation of the window in which volatility is measured
_START_PRECISION = 0.05  # of the values before the first time, which are unknowns too
_FLOOR = 1e-5  # of a standard shock's variance


@dataclass(frozen=True)
class Settings:
    """The series' own `lags`, the `ridge` on the others', and how far the shocks' size may vary."""

    lags: tuple[int, ...] = (1, 2, 3)
    ridge: float = 1.5
    volatility: float = 0.0


class Autoregression:
    """The model of standard `series`, (entities, times, variables), from a first full `guess`."""

    def __init__(self, series: Array, guess: Array, settings: Settings, seed: int) -> None:
        self.settings, self.lead, self.times = settings, max(settings.lags), series.shape[1]
        padding = ((0, 0), (self.lead, 0), (0, 0))
        self.gaps = np.pad(np.isnan(series), padding, constant_values=True)
        self.known = ~self.gaps[:, self.lead :]
        filled = np.where(self.known, series, guess).astype(np.float32)
        self.draw = np.ascontiguousarray(np.pad(filled, padding, "reflect"))
        self.cross_lags = () if series.shape[2] == 1 else (1, 2)[: 1 + (series.shape[2] <= 64)]
        self.size: Array = np.ones(self.known.shape, np.float32)  # of each shock
        self.rng = np.random.default_rng([seed, 3])

    def predictions(self, rough: bool = False) -> Array:
        """Learn, and return the gaps' mean. A known cell gets what the rest predict for it."""
        small = self.known.size < _SMALL
        rounds, steps, final = (_SMALL_EFFORTS if small else _LARGE_EFFORTS)[not rough]
        for _ in range(rounds):
            self._learn()
            noise = self.rng.standard_normal(self.known.shape, np.float32)
            self.draw = self._solve(self.draw, steps, noise)
        self._learn()
        mean = self._solve(self.draw, final, None)
        left_out = self._gradient(mean, self.drift, None) / self.diagonal
        return (mean - np.where(self.gaps, 0, left_out))[:, self.lead :].astype(np.float64)

    def _lagged(self, values: Array, lag: int) -> Array:
        return values[:, self.lead - lag : self.lead - lag + self.times]

    def _shocks(self, values: Array) -> Array:
        shocks = self._lagged(values, 0).copy()
        for lag, own in zip(self.settings.lags, self.own, strict=True):
            shocks -= own * self._lagged(values, lag)
        for lag, cross in zip(self.cross_lags, self.cross, strict=True):
            shocks -= self._lagged(values, lag) @ cross
        return shocks

    def _learn(self) -> None:
        lags, width = self.settings.lags, self.draw.shape[2]
        # Calm times say more about the coefficients.
        weights = 1 / np.mean((self.size / self.size.mean(axis=(0, 1))) ** 2, 2, keepdims=True)
        roots = np.sqrt(weights / weights.mean())
        target, *pasts = (
            (self._lagged(self.draw, lag) * roots).reshape(-1, width) for lag in (0, *lags)
        )
        self.own, self.cross = _coefficients(
            target, pasts, len(self.cross_lags), self.settings.ridge
        )
        shocks = self._shocks(self.draw)
        self.drift = _drifts(shocks, self.known)
        shocks -= self.drift
        self.size = _sizes(shocks, self.known, self.settings.volatility)
        shocks /= self.size
        self.between_variables = _precision_root(shocks.reshape(-1, width))
        self.between_entities = None
        if 1 < len(shocks) <= _MOST_ENTITIES:
            white = (shocks @ self.between_variables).reshape(len(shocks), -1)
            self.between_entities = _precision_root(white.T)

    def _mix(self, shocks: Array, transposed: bool) -> Array:
        variables, entities = self.between_variables, self.between_entities
        shocks = shocks @ (variables.T if transposed else variables)
        if entities is None:
            return shocks
        rows = shocks.reshape(len(shocks), -1)
        return ((entities if transposed else entities.T) @ rows).reshape(shocks.shape)

    def _gradient(self, values: Array, drift: Array | float, noise: Array | None) -> Array:
        white = self._mix((self._shocks(values) - drift) / self.size, False)
        pull = self._mix(white if noise is None else white - noise, True) / self.size
        result = np.zeros_like(values)
        self._lagged(result, 0)[...] = pull
        for lag, own in zip(self.settings.lags, self.own, strict=True):
            self._lagged(result, lag)[...] -= own * pull
        for lag, cross in zip(self.cross_lags, self.cross, strict=True):
            self._lagged(result, lag)[...] -= pull @ cross.T
        result[:, : self.lead] += _START_PRECISION * values[:, : self.lead]
        return result

    def _preconditioner(self, cells: Array) -> Array:
        """The banded Cholesky factor of the system of the gaps, which run series by series."""
        from scipy.linalg import cholesky_banded

        weights = np.sum(self.between_variables**2, axis=1) / self.size.astype(np.float64) ** 2
        if self.between_entities is not None:
            weights = weights * np.sum(self.between_entities**2, axis=1)[:, None, None]
        taps = dict(zip((0, *self.settings.lags), (1.0, *(-self.own)), strict=True))
        for lag, cross in zip(self.cross_lags, self.cross, strict=True):
            taps[lag] = taps[lag] - np.diag(cross)
        band = max(lag for lag in taps if lag <= _SHORT)
        bands = np.zeros((band + 1, *self.gaps.shape))
        for lag, tap in taps.items():
            for step in range(band + 1):
                # Long lags add to the diagonal alone, which keeps the band definite.
                if lag - step in taps and (lag <= band or not step):
                    self._lagged(bands[step], lag)[...] += weights * tap * taps[lag - step]
        bands[0, :, : self.lead] += _START_PRECISION
        self.diagonal = bands[0] * (1 + _FLOOR)
        bands[0], width = self.diagonal, self.gaps.shape[2]
        flat, system = bands.reshape(len(bands), -1), np.zeros((len(bands), len(cells)))
        for offset in range(min(len(bands), len(cells))):
            first, second = cells[: len(cells) - offset], cells[offset:]
            steps, other = np.divmod(second - first, width)
            near = (other == 0) & (steps >= 0) & (steps <= band)
            system[offset, : len(first)][near] = flat[steps[near], first[near]]
        try:
            return cholesky_banded(system, lower=True, check_finite=False)
        except np.linalg.LinAlgError:  # rounding, where shocks differ hugely in size
            return np.sqrt(system[:1])

    def _solve(self, start: Array, steps: int, noise: Array | None) -> Array:
        from scipy.linalg import cho_solve_banded

        numbers = np.arange(start.size).reshape(start.shape)
        cells = numbers.transpose(0, 2, 1)[self.gaps.transpose(0, 2, 1)]
        factor, values, spread = self._preconditioner(cells), start.copy(), np.zeros_like(start)
        residual = -self._gradient(values, self.drift, noise).ravel()[cells].astype(np.float64)

        def multiply(direction: Array) -> Array:
            spread.ravel()[cells] = direction
            return self._gradient(spread, 0.0, None).ravel()[cells]

        def precondition(vector: Array) -> Array:
            return cho_solve_banded((factor, True), vector, check_finite=False)

        solver, move = LinearCG(multiply, residual, precondition), np.zeros(len(cells))
        for _ in range(steps):
            if not solver.energy > _TOLERANCE * len(cells) or not solver.advance():
                break
            move += solver.length * solver.direction
        values.ravel()[cells] += move
        return values


def _coefficients(
    target: Array, pasts: list[Array], crossed: int, ridge: float
) -> tuple[Array, Array]:
    """Each column's coefficients on its own `pasts`, and on all columns of the first `crossed`.

    The ridge on the second kind is the same for every column, so one inverse serves them all.
    """
    width, count = target.shape[1], len(pasts)
    own = np.array([*pasts, target], np.float64).transpose(2, 0, 1)  # column, lag, row
    grams = own @ own.transpose(0, 2, 1)
    if crossed:
        others = np.hstack(pasts[:crossed]).astype(np.float64)
        links = (own.reshape(-1, len(target)) @ others).reshape(width, count + 1, -1)
        noise = float(np.mean((target - pasts[0]) ** 2)) + _FLOOR
        inverse = np.linalg.inv(others.T @ others + ridge * width * noise * np.eye(others.shape[1]))
        slopes = links @ inverse
        grams -= slopes @ links.transpose(0, 2, 1)
    total = grams.sum(axis=0) + _FLOOR * np.eye(count + 1)
    pooled = np.linalg.solve(total[:-1, :-1], total[:-1, -1])
    signed = np.append(-pooled, 1.0)
    prior = _POOLING * count * ((grams @ signed @ signed).clip(0) / len(target) + _FLOOR)[:, None]
    system = grams[:, :-1, :-1] + prior[..., None] * np.eye(count)
    taps = np.linalg.solve(system, (grams[:, :-1, -1] + prior * pooled)[..., None])[..., 0]
    cross = np.zeros((0, width))
    if crossed:
        cross = (slopes[:, -1] - np.einsum("vl,vlk->vk", taps, slopes[:, :-1])).T
    return taps.T.astype(np.float32), cross.reshape(crossed, width, width).astype(np.float32)


def _drifts(shocks: Array, known: Array) -> Array:
    """The mean shock of each series, shrunk towards its variable's as far as it could be chance."""
    counts = known.sum(axis=1, keepdims=True).clip(1)
    common, own = shocks.mean(axis=(0, 1), keepdims=True), shocks.mean(axis=1, keepdims=True)
    chance = shocks.var(axis=1, keepdims=True) / counts + _FLOOR**2
    spread = (np.mean((own - common) ** 2 - chance, axis=0, keepdims=True)).clip(0)
    return (common + (own - common) * spread / (spread + chance)).astype(np.float32)


def _sizes(shocks: Array, known: Array, volatility: float) -> Array:
    """The deviation of each shock: its series' own, and to the power `volatility` its time's."""
    from scipy.ndimage import gaussian_filter1d

    squares = shocks**2 + np.float32(_FLOOR**2)
    level = squares.mean(axis=(0, 1), keepdims=True) + np.float32(_FLOOR**1.5)
    if len(shocks) > 1:
        counts = known.sum(axis=1, keepdims=True)
        level = (np.sum(squares * known, axis=1, keepdims=True) + level) / (counts + 1)
    sizes = np.broadcast_to(level, shocks.shape)
    if volatility:
        ratios, seen = squares / level * known, known.astype(np.float32)
        sums, counts = (gaussian_filter1d(part, _WINDOW, axis=1) for part in (ratios, seen))
        shared = (sums.sum(2, keepdims=True) + 0.05) / (counts.sum(2, keepdims=True) + 0.05)
        sizes = sizes * ((sums + 0.3 * shared) / (counts + 0.3) + 0.02) ** volatility
        sizes *= np.mean(squares / sizes, axis=(0, 1))
    return np.sqrt(sizes).astype(np.float32)


def _precision_root(rows: Array) -> Array:
    """R with ``R Rᵀ`` the inverse of the rows' covariance, shrunk as far as chance explains it."""
    rows = rows.astype(np.float64)
    covariance, eye = rows.T @ rows / len(rows), np.eye(rows.shape[1])
    target = np.diag(covariance) * eye + _FLOOR * eye
    chance = (np.trace(covariance) ** 2 - np.sum(np.diag(covariance) ** 2)) / len(rows)
    share = np.clip(chance / (np.sum((covariance - target) ** 2) + 1e-300), 1e-4, 1.0)
    root = np.linalg.cholesky((1 - share) * covariance + share * target)
    return np.linalg.inv(root).T.astype(np.float32)
