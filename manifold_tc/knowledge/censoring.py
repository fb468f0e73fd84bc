"""Estimate censored cells: gaps that are missing because their value passed a limit.

A reading under a limit of detection is such a gap. A model that saw only the other readings would
be too high, in that column and in all that depend on it. So these cells are estimated first, and
the method then fits them as entries.

A *column* is a position along the last mode. Each censored column gets the power scale of
`truncated`, on which a Tobit regression (Tobin, *Estimation of relationships for limited dependent
variables*) on the other columns is most likely. Stochastic EM (Nielsen, *The stochastic EM
algorithm*) then alternates two steps for each column: regress it on its *partners*, the columns
that resemble it most, and on its own neighbours along the other modes; and draw its unknown cells
from that regression, within their bounds. The estimate is the mean of the later sweeps.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .truncated import PLAIN, expected_value, log_mass, quantile, standard_moments, to_scale

# The powers to try, and their prior probabilities. Concentrations are most often log-normal.
_POWERS = np.array([0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.75, PLAIN])
_POWER_PRIOR = np.array([0.35, 0.07, 0.12, 0.16, 0.08, 0.06, 0.04, 0.12])
_NEARLY_PLAIN = 0.85  # a power above this is taken as 1
_TOBIT_ITERATIONS = 40  # of EM, which converges slowly when most of a column is censored
_SWEEPS = 40
_BURN_IN = 20  # sweeps that do not count in the estimate
_MOST_CORRELATION = 0.99  # of neighbours, so that a series always counts for something
_MOST_PARTNERS = 24
_VALUES_PER_PARTNER = 8  # observed values that a column must have for each of its partners
_MOST_ROWS = 5000  # a regression is fitted on a sample of so many
_SMALLEST_SPREAD = 1e-6  # in standard deviations, so that an exact relation divides by no zero
_FEWEST_VALUES = 3  # a column with fewer distinct values has no spread to estimate
_FLAT = 10.0  # a normal with this many times an interval's width as its spread is flat on it


@dataclass(frozen=True, eq=False)
class Censored:
    """The estimates of the censored cells.

    Attributes
    ----------
    indices : ndarray of shape (m, K)
        Sorted.
    values : ndarray of shape (m,)
        The expected values, in the data's unit.
    centre, spread : ndarray of shape (m,)
        The normal distribution of each cell on its column's scale, before it is truncated.
    """

    indices: np.ndarray
    values: np.ndarray
    centre: np.ndarray
    spread: np.ndarray


@dataclass(eq=False)
class _Column:
    """One column in the sweeps. Its *scores* are ``(to_scale(y, power) − mean) / deviation``."""

    power: float
    mean: float
    deviation: float
    unknown: np.ndarray  # the rows with no value
    low: np.ndarray  # their bounds, as scores
    high: np.ndarray
    partners: np.ndarray


def has_spread(values: np.ndarray) -> bool:
    """Whether a column, with NaN in its gaps, has enough distinct values for a regression."""
    return len(np.unique(values[~np.isnan(values)])) >= _FEWEST_VALUES


def estimate_censored(
    values: np.ndarray, lower: np.ndarray, upper: np.ndarray, censored: np.ndarray, seed: int
) -> tuple[Censored, np.ndarray]:
    """Estimate the censored cells of a dense tensor.

    Parameters
    ----------
    values : ndarray
        NaN in the gaps.
    lower, upper : ndarray
        The bounds of each cell, in the same shape.
    censored : ndarray of bool
        The gaps to estimate. In a column that fails `has_spread` they need both bounds, and are
        taken to be uniform between them.
    seed : int

    Returns
    -------
    estimates : Censored
    powers : ndarray of shape (columns,)
        The scale of each column. It is plain for those with no censored cell.
    """
    rng = np.random.default_rng([seed, 32])  # a stream apart from others with this seed
    grid, width = values.shape[:-1], values.shape[-1]
    values, lower, upper = (part.reshape(-1, width) for part in (values, lower, upper))
    wanted = censored.reshape(-1, width)
    modelled = wanted & np.array([has_spread(column) for column in values.T])
    targets = np.flatnonzero(modelled.any(axis=0)).tolist()

    each_column = zip(values.T, lower.T, upper.T, strict=True)
    scores = np.column_stack([_first_scores(*column) for column in each_column])
    columns = _prepare_columns(values, lower, upper, modelled, scores, grid, rng)
    means, centres, spreads = _run_sweeps(scores, columns, targets, grid, rng)
    uniform = wanted & ~modelled
    means[uniform] = centres[uniform] = (lower[uniform] + upper[uniform]) / 2
    spreads[uniform] += _FLAT * (upper[uniform] - lower[uniform])

    powers = np.full(width, PLAIN)
    powers[targets] = [columns[target].power for target in targets]
    found = (part[wanted] for part in (means.clip(lower, upper), centres, spreads))
    return Censored(np.argwhere(censored), *found), powers


def _prepare_columns(
    values: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    wanted: np.ndarray,
    scores: np.ndarray,
    grid: tuple[int, ...],
    rng: np.random.Generator,
) -> dict[int, _Column]:
    """Set up the censored columns and their partners, and put better starts into `scores`."""
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    columns: dict[int, _Column] = {}
    for target in np.flatnonzero(wanted.any(axis=0)).tolist():
        partners = _partners(scores, target, counts[target])
        own = values[:, target], lower[:, target], upper[:, target], wanted[:, target]
        worth = _independent_share(scores[:, target].reshape(grid))
        columns[target], scores[:, target] = _censored_column(*own, scores, partners, worth, rng)
    helpers = {partner for column in columns.values() for partner in column.partners}
    for helper in sorted(helpers - set(columns)):
        unknown = np.flatnonzero(np.isnan(values[:, helper]))
        if len(unknown):
            unbounded = np.full(len(unknown), np.inf)
            partners = _partners(scores, helper, counts[helper])
            columns[helper] = _Column(PLAIN, 0.0, 1.0, unknown, -unbounded, unbounded, partners)
    return columns


def _first_scores(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Standardise a column, as logarithms if that is less skewed. A gap starts near the median."""
    known = ~np.isnan(values)
    if not known.any():
        return np.zeros(len(values))
    guesses = np.where(known, values, np.clip(np.median(values[known]), lower, upper))
    if np.ptp(guesses) == 0:
        return np.zeros(len(values))
    candidates = [guesses, np.log(guesses)] if guesses.min() > 0 else [guesses]
    standard = [(found - found.mean()) / (found.std() or 1.0) for found in candidates]
    return min(standard, key=lambda found: abs(np.mean(found**3)))


def _independent_share(scores: np.ndarray) -> float:
    """What one of a grid's standard scores is worth, beside an independent one, as to skewness.

    Along a mode where neighbours have the correlation ρ, their cubes have about ρ³.
    """
    share = 1.0
    for mode, size in enumerate(scores.shape):
        if size > 1:
            along = np.moveaxis(scores, mode, 0)
            cubed = np.clip(np.mean(along[1:] * along[:-1]), 0, _MOST_CORRELATION) ** 3
            share *= (1 - cubed) / (1 + cubed)
    return float(share)


def _partners(scores: np.ndarray, column: int, known_count: int) -> np.ndarray:
    """The other columns that correlate most with this one, as many as its values can support."""
    likeness = np.abs(scores[:, column] @ scores)
    likeness[column] = 0
    count = min(_MOST_PARTNERS, known_count // _VALUES_PER_PARTNER, np.count_nonzero(likeness))
    return np.argsort(-likeness)[:count]


def _censored_column(
    values: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    censored: np.ndarray,
    scores: np.ndarray,
    partners: np.ndarray,
    worth: float,
    rng: np.random.Generator,
) -> tuple[_Column, np.ndarray]:
    """Choose a censored column's scale, and give its scores with Tobit estimates in the gaps.

    Each row counts as `worth` independent ones in that choice.
    """
    known = ~np.isnan(values)
    design = np.column_stack([np.ones(len(values)), scores[:, partners]])
    rows = _sample(np.flatnonzero(known | censored), rng)
    if np.count_nonzero(known[rows]) < design.shape[1] + _FEWEST_VALUES:
        rows = np.flatnonzero(known | censored)
    sample = design[rows], values[rows], lower[rows], upper[rows]
    is_positive = values[known].min() > 0 and upper[~known].min() > 0
    power = _likely_power(*sample, worth) if is_positive else PLAIN

    coefficients, spread, _ = _tobit(*sample, power)
    unknown = np.flatnonzero(~known)
    low, high = to_scale(lower[unknown], power), to_scale(upper[unknown], power)
    centre = design[unknown] @ coefficients
    scaled = to_scale(values, power).copy()
    shift, _ = standard_moments((low - centre) / spread, (high - centre) / spread)
    scaled[unknown] = centre + spread * shift

    mean, deviation = scaled.mean(), scaled.std()
    ends = (low - mean) / deviation, (high - mean) / deviation
    return _Column(power, mean, deviation, unknown, *ends, partners), (scaled - mean) / deviation


def _sample(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """At most `_MOST_ROWS` of the rows."""
    return rows if len(rows) <= _MOST_ROWS else rng.choice(rows, _MOST_ROWS, replace=False)


def _likely_power(
    design: np.ndarray, values: np.ndarray, lower: np.ndarray, upper: np.ndarray, worth: float
) -> float:
    """The posterior mean of the power, under Tobit regressions of a positive column."""
    unit = np.nanmedian(values)  # a power does not depend on it, and the digits are safer
    scaled = values / unit, lower / unit, upper / unit
    likelihoods = np.array([_tobit(design, *scaled, power)[2] for power in _POWERS])
    posterior = _POWER_PRIOR * np.exp(worth * (likelihoods - likelihoods.max()))
    power = float(posterior @ _POWERS / posterior.sum())
    return PLAIN if power > _NEARLY_PLAIN else round(power, 2)


def _tobit(
    design: np.ndarray, values: np.ndarray, lower: np.ndarray, upper: np.ndarray, power: float
) -> tuple[np.ndarray, float, float]:
    """Fit a regression by EM, where a NaN among the values lies between its bounds.

    Returns its coefficients and its residual deviation on the power scale, and the log likelihood
    in the data's unit, up to a constant.
    """
    known = ~np.isnan(values)
    low, high = to_scale(lower[~known], power), to_scale(upper[~known], power)
    scaled = to_scale(values, power).copy()
    scaled[~known] = np.clip(np.median(scaled[known]), low, high)
    smallest = _SMALLEST_SPREAD * scaled.std()
    solver = np.linalg.pinv(design)
    variance_within = 0.0  # of the censored cells about their expected values, summed
    for _ in range(_TOBIT_ITERATIONS):
        coefficients = solver @ scaled
        fitted = design @ coefficients
        squares = np.sum((scaled - fitted) ** 2) + variance_within
        spread = max(np.sqrt(squares / len(scaled)), smallest)
        ends = (low - fitted[~known]) / spread, (high - fitted[~known]) / spread
        shift, variance = standard_moments(*ends)
        scaled[~known] = fitted[~known] + spread * shift
        variance_within = spread**2 * variance.sum()
    residuals = (scaled - fitted)[known] / spread
    likelihood = log_mass(*ends).sum() - np.sum(residuals**2 / 2 + np.log(spread))
    if power != PLAIN:
        likelihood += (power - 1) * np.log(values[known]).sum()  # the Jacobian of the scale
    return coefficients, spread, float(likelihood)


def _run_sweeps(
    scores: np.ndarray,
    columns: dict[int, _Column],
    targets: list[int],
    grid: tuple[int, ...],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Run stochastic EM. Return the targets' expected values, and their centres and spreads.

    Each result has the shape of `scores`, and is set at the targets' unknown cells.
    """
    means, centres, squares = (np.zeros(scores.shape) for _ in range(3))
    # Neighbours differ in colour, as on a chessboard, so one colour can be drawn at once.
    colours = np.indices(grid).sum(axis=0).ravel() % 2
    share = 1 / (_SWEEPS - _BURN_IN)
    for sweep in range(_SWEEPS):
        for number, column in columns.items():
            centre, spread = _redraw(scores, number, column, grid, colours, rng)
            if sweep < _BURN_IN or number not in targets:
                continue
            parts = centre, column.low, column.high
            centre, low, high = (column.mean + column.deviation * part for part in parts)
            spread *= column.deviation
            cells = column.unknown, number
            means[cells] += share * expected_value(centre, spread, low, high, column.power)
            centres[cells] += share * centre
            squares[cells] += share * ((centre - column.mean) ** 2 + spread**2)
    for number in targets:
        cells = columns[number].unknown, number
        squares[cells] -= (centres[cells] - columns[number].mean) ** 2
    return means, centres, np.sqrt(np.maximum(squares, np.finfo(float).tiny))


def _redraw(
    scores: np.ndarray,
    number: int,
    column: _Column,
    grid: tuple[int, ...],
    colours: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """Regress one column, and draw its unknown scores anew. Return their centres and spread."""
    rows = _sample(np.arange(len(scores)), rng)
    design = _design(scores, number, column.partners, grid, rows)
    target = scores[rows, number]
    coefficients = np.linalg.lstsq(design, target, rcond=_SMALLEST_SPREAD)[0]
    freedom = max(len(rows) - design.shape[1], 1)
    spread = np.sqrt(np.sum((target - design @ coefficients) ** 2) / freedom)
    spread = max(float(spread), _SMALLEST_SPREAD)
    centres = np.empty(len(column.unknown))
    for colour in (0, 1):
        part = colours[column.unknown] == colour
        rows = column.unknown[part]
        centres[part] = _design(scores, number, column.partners, grid, rows) @ coefficients
        levels = rng.uniform(np.finfo(float).eps, 1, len(rows))
        ends = column.low[part], column.high[part]
        scores[rows, number] = quantile(centres[part], spread, *ends, levels)
    return centres, spread


def _design(
    scores: np.ndarray, number: int, partners: np.ndarray, grid: tuple[int, ...], rows: np.ndarray
) -> np.ndarray:
    """The regressors of some rows: 1, the partners, and the two neighbours' mean in each mode."""
    parts = [np.ones(len(rows)), scores[np.ix_(rows, partners)]]
    stride = 1
    for size in reversed(grid):
        if size >= _VALUES_PER_PARTNER:
            position = rows // stride % size
            before = np.where(position == 0, rows + stride, rows - stride)
            after = np.where(position == size - 1, rows - stride, rows + stride)
            parts.append((scores[before, number] + scores[after, number]) / 2)
        stride *= size
    return np.column_stack(parts)
