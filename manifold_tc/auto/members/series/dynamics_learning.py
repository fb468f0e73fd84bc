"""Learning the vector autoregression of `dynamics.py` from series with gaps.

The method is stochastic expectation maximisation (Nielsen, "The stochastic EM algorithm: estimation
and asymptotic results"): each round fits the parameters to the series as they are filled, by ridge
regression, and then draws the gaps afresh. Unlike their mean, a draw is as rough as real data.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....data.grids import straight_lines
from ...protocol import Clock
from .dynamics import FLOOR, Dynamics, Gaps, Smoother, lagged, raw_shocks, shock_sizes
from .whitening import fit_whitening

# Shrinks a series' own coefficients towards those of all the series, in shocks' variances.
_POOLING = 2.0
# With more variables, a second lag on all the others costs more than it gains.
_MOST_FOR_SECOND_LAG = 64
# Up to the first number of cells the solves are closest, and from the second they are roughest.
_SMALL_CELLS = 35_000
_LARGE_CELLS = 70_000


@dataclass(frozen=True)
class Settings:
    """The series' own `lags`, the `ridge` on the others', and the `volatility` of `Dynamics`."""

    lags: tuple[int, ...] = (1, 2, 3)
    ridge: float = 1.5
    volatility: float = 0.0


@dataclass(frozen=True)
class Effort:
    """The `rounds` of learning, and the solver's steps for each draw and for the final mean."""

    rounds: int
    draw_steps: int
    mean_steps: int


def effort_for(cells: int, rough: bool) -> Effort:
    """Scale the effort to the data. A `rough` fit is good enough to compare settings."""
    small, large = ((4, 20, 25), (2, 6, 12)) if rough else ((8, 20, 40), (4, 8, 25))
    pairs = zip(small, large, strict=True)
    return Effort(*(round(np.interp(cells, (_SMALL_CELLS, _LARGE_CELLS), p)) for p in pairs))


def first_guess(series: np.ndarray) -> np.ndarray:
    """Fill the gaps of (entities, times, variables) `series` with straight lines."""
    return np.where(np.isnan(series), np.nan_to_num(straight_lines(series, 1)), series)


def learn_dynamics(
    series: np.ndarray, settings: Settings, effort: Effort, seed: int, clock: Clock
) -> tuple[Dynamics, np.ndarray]:
    """Learn from standard (entities, times, variables) `series`, which are NaN in their gaps.

    Returns the parameters, and the predictions of every cell from the other ones.
    """
    rng = np.random.default_rng([seed, 3])
    gaps = Gaps(series, max(settings.lags))
    draw = gaps.padded(first_guess(series))
    dynamics, sizes = _fit_parameters(draw, gaps, np.ones(series.shape, np.float32), settings)
    for _ in range(effort.rounds):
        if clock.expired():
            break
        noise = rng.standard_normal(series.shape, np.float32)
        draw = Smoother(dynamics, gaps, sizes).solve(draw, effort.draw_steps, noise)
        dynamics, sizes = _fit_parameters(draw, gaps, sizes, settings)
    return dynamics, Smoother(dynamics, gaps, sizes).predictions(draw, effort.mean_steps)


def _fit_parameters(
    draw: np.ndarray, gaps: Gaps, sizes: np.ndarray, settings: Settings
) -> tuple[Dynamics, np.ndarray]:
    """Fit the parameters to padded, full series. Give them with the new sizes of the shocks."""
    entities, _, variables = draw.shape
    # Calm times say more about the coefficients.
    weights = 1 / np.mean((sizes / sizes.mean(axis=(0, 1))) ** 2, axis=2, keepdims=True)
    roots = np.sqrt(weights / weights.mean())
    target, *pasts = (
        (lagged(draw, gaps.lead, lag) * roots).reshape(-1, variables) for lag in (0, *settings.lags)
    )
    own, cross = _coefficients(target, pasts, _cross_lags(variables), settings.ridge)

    shocks = raw_shocks(draw, settings.lags, own, cross)
    drift = _drifts(shocks, gaps.known)
    shocks -= drift
    variance = _variances(shocks, gaps.known)
    sizes = shock_sizes(shocks, gaps.known, variance, settings.volatility)
    shocks /= sizes
    between_variables = fit_whitening(shocks.reshape(-1, variables))
    between_entities = None
    if entities > 1:
        between_entities = fit_whitening(between_variables.times(shocks).reshape(entities, -1).T)
    whitenings = between_variables, between_entities
    dynamics = Dynamics(
        settings.lags, own, cross, drift, variance, settings.volatility, *whitenings
    )
    return dynamics, sizes


def _cross_lags(variables: int) -> int:
    """Say at how many lags each variable is regressed on all the others."""
    if variables == 1:
        return 0
    return 2 if variables <= _MOST_FOR_SECOND_LAG else 1


def _coefficients(
    target: np.ndarray, pasts: list[np.ndarray], cross_lags: int, ridge: float
) -> tuple[np.ndarray, np.ndarray]:
    """Regress each column of `target` on its own `pasts`, and on all columns of the first few.

    The ridge on the second kind is the same for every column, so one inverse eliminates them from
    all the normal equations. The own coefficients are then shrunk towards the pooled ones.
    """
    rows, variables = target.shape
    count = len(pasts)
    # For each variable, its pasts and then its target as rows.
    own = np.array([*pasts, target], np.float64).transpose(2, 0, 1)
    grams = own @ own.transpose(0, 2, 1)
    slopes = np.zeros((variables, count + 1, 0))
    if cross_lags:
        others = np.hstack(pasts[:cross_lags]).astype(np.float64)
        products = (own.reshape(-1, rows) @ others).reshape(variables, count + 1, -1)
        noise = float(np.mean((target - pasts[0]) ** 2)) + FLOOR
        penalty = ridge * variables * noise * np.eye(others.shape[1])
        slopes = products @ np.linalg.inv(others.T @ others + penalty)
        grams -= slopes @ products.transpose(0, 2, 1)

    total = grams.sum(axis=0) + FLOOR * np.eye(count + 1)
    pooled = np.linalg.solve(total[:-1, :-1], total[:-1, -1])
    residual = np.append(-pooled, 1.0)
    shock_variances = (grams @ residual @ residual).clip(0) / rows + FLOOR
    prior = _POOLING * count * shock_variances[:, None]
    system = grams[:, :-1, :-1] + prior[..., None] * np.eye(count)
    taps = np.linalg.solve(system, (grams[:, :-1, -1] + prior * pooled)[..., None])[..., 0]
    cross = (slopes[:, -1] - np.einsum("vl,vlk->vk", taps, slopes[:, :-1])).T
    cross = cross.reshape(cross_lags, variables, variables)
    return taps.T.astype(np.float32), cross.astype(np.float32)


def _drifts(shocks: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Give each series' mean shock, shrunk towards its variable's as far as it could be chance."""
    counts = known.sum(axis=1, keepdims=True).clip(1)
    common = shocks.mean(axis=(0, 1), keepdims=True)
    own = shocks.mean(axis=1, keepdims=True)
    chance = shocks.var(axis=1, keepdims=True) / counts + FLOOR**2
    spread = np.mean((own - common) ** 2 - chance, axis=0, keepdims=True).clip(0)
    return (common + (own - common) * spread / (spread + chance)).astype(np.float32)


def _variances(shocks: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Give the variance of each series' shocks, with one pseudo-entry of its variable's."""
    squares = shocks**2 + np.float32(FLOOR**2)
    common = squares.mean(axis=(0, 1), keepdims=True) + np.float32(FLOOR**1.5)
    if len(shocks) == 1:
        return common
    sums = np.sum(squares * known, axis=1, keepdims=True)
    return ((sums + common) / (known.sum(axis=1, keepdims=True) + 1)).astype(np.float32)
