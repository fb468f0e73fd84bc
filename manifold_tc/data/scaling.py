"""Choosing units: one scale or one for each variable, logarithms, and bounds.

The values nominate candidates. Simple means are fitted in each, and held-out entries decide, on a
scale where neither a variable nor a giant drowns the rest.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .entries import slice_counts
from .holdout import partition
from .indices import pick
from .observations import Observations, take
from ..tensors.offsets import simple_means
from .units import BULK, Units, along, is_smooth

_FEWEST_BINARY = 5  # entries; fewer can take two values by chance
_SKEWNESS, _NEAR_ZERO = 2, 3  # as skewed as an exponential, with a mean this few deviations above 0
# Bounds.
_PILE, _PILE_SHARE = 10, 0.005  # entries at an extreme value that show a limit of the scale
_FEWEST_SIGNED = 30  # entries of one sign that show a bound at 0
# Nominating units. Scaling slices apart changes what is minimised, so they must differ widely,
# unless they are the few columns of a table, which seldom share a unit.
_UNIT_RATIO, _COLUMN_RATIO, _UNIT_RANGE = 30, 2.5, (0.1, 0.9)
MOST_COLUMNS, _ROWS_PER_COLUMN = 64, 4
_CENTRE_WEIGHT = 3  # centres ten typical spreads apart then count as mixed units too
_SPARSE_SLICES, _UNIT_ENTRIES = 0.1, 8  # all but this share of slices have so many entries
_SPREAD_ENTRIES, _NO_SPREAD = 4, 1e-14  # a slice with fewer entries, or constant, has no own scale
_TREND_SLICES = 12  # fewer can look smooth by chance
_SAMPLE, _SAMPLE_PER_SLICE = 300_000, 100  # entries that are enough for quantiles, and sort quickly
# Nominating logarithms: the ratio of these quantiles, within a variable and over a whole tensor.
_LOG_RANGE, _VARIABLE_RATIO, _TENSOR_RATIO = (0.01, 0.99), 30, 3000
# The most that a candidate may err, over its rival. A tie keeps variables apart, as it is safe.
_TIE, _CLEAR_WIN = 1.05, 0.8
_TINY = 1e-300
_FEWEST_TO_JUDGE = 20  # held-out entries


def choose_units(obs: Observations, held: np.ndarray) -> Units:
    """The units that predict the `held` entries best, with the bounds that all entries respect."""
    values, ones = obs.values, np.ones((1,) * len(obs.shape))
    least, most = float(values.min()), float(values.max())
    if least == most:
        return Units(least * ones, ones)
    # Checkpoints know their entries by these very numbers, so the rounding must stay as it is.
    mean = float(values.mean())
    unit = max(most - mean, mean - least)  # keeps squares of extreme values finite
    scaled = (values - mean) / unit
    units = Units(mean * ones, unit * math.sqrt(scaled @ scaled / len(obs)) * ones)
    if np.sum((values == least) | (values == most)) == len(obs) >= _FEWEST_BINARY:
        return replace(units, kind="binary", lower=least, upper=most)
    standard = units.to_standard(values, obs.indices)
    if least >= 0 and units.centre < _NEAR_ZERO * units.scale and np.mean(standard**3) > _SKEWNESS:
        units = replace(units, kind="skewed")
    sample, hidden = _sample(obs, held)
    judged = _FEWEST_TO_JUDGE <= hidden.sum() < len(sample)
    mode, bar = _nominate_mode(obs)
    if mode is not None:
        apart = standard_units(obs, mode)
        scale = pick(apart.scale, sample.indices[hidden])
        if not judged or _ratio(sample, hidden, apart, units, scale) < bar:
            units = apart
    if judged:
        units = _with_logarithms(obs, sample, hidden, units)
    lower, upper = (_bound(obs, variable_mode(obs, units), sign) for sign in (1.0, -1.0))
    return replace(units, lower=lower, upper=upper)


def variable_mode(obs: Observations, units: Units) -> int | None:
    """The mode whose slices may be different quantities, even where they share a scale."""
    return units.mode if units.mode is not None else _column_mode(obs.shape)


def _column_mode(shape: tuple[int, ...]) -> int | None:
    """The last mode, or the shorter of two, if it is short beside the rest."""
    mode = int(np.argmin(shape)) if len(shape) == 2 else len(shape) - 1
    rows = math.prod(shape) // shape[mode]
    return mode if 1 < shape[mode] <= min(MOST_COLUMNS, rows / _ROWS_PER_COLUMN) else None


def _nominate_mode(obs: Observations) -> tuple[int | None, float]:
    """The mode whose slices may have their own units, and the most that those may err."""
    contrasts = [_contrast(obs, mode) for mode in range(len(obs.shape))]
    columns, wide = _column_mode(obs.shape), math.log(_UNIT_RATIO)
    least = max(math.log(_COLUMN_RATIO), max(contrasts) - math.log(2))
    if columns is not None and contrasts[columns] > least:
        # The slices of any tensor of low rank differ somewhat, so there a tie is not enough.
        return columns, _TIE if len(obs.shape) == 2 or contrasts[columns] > wide else 1 / _TIE
    return int(np.argmax(contrasts)) if max(contrasts) > wide else None, _TIE


def _slices(obs: Observations, mode: int | None) -> tuple[np.ndarray, int]:
    """Each entry's slice of `mode`, and their number. With no mode, all are one slice."""
    if mode is None:
        return np.zeros(len(obs), np.intp), 1
    return obs.indices[:, mode], obs.shape[mode]


def _largest(values: np.ndarray, column: np.ndarray, size: int) -> np.ndarray:
    """The largest absolute value in each slice, or 1 where that is 0."""
    largest = np.zeros(size)
    np.maximum.at(largest, column, np.abs(values))
    return np.where(largest > 0, largest, 1.0)


def standard_units(obs: Observations, mode: int | None, logged: np.ndarray | None = None) -> Units:
    """The mean and deviation of each slice of `mode`."""
    (column, size), values = _slices(obs, mode), obs.values
    if logged is not None:
        values = np.log(values, where=logged[column], out=values.copy())
    counts = np.bincount(column, minlength=size)
    unit = _largest(values, column, size)  # keeps squares of extreme values finite
    values = values / unit[column]
    means = np.bincount(column, values, size) / counts.clip(1)
    sizes = np.abs(values - means[column])
    typical = (np.bincount(column, sizes, size) / counts.clip(1)).clip(np.finfo(float).tiny)
    spreads = typical * np.sqrt(np.bincount(column, (sizes / typical[column]) ** 2, size))
    spreads /= np.sqrt(counts.clip(1))
    varied = (spreads > _NO_SPREAD * np.abs(means)) & (counts >= min(_SPREAD_ENTRIES, counts.max()))
    means, spreads = unit * means, unit * spreads
    spreads[~varied] = np.median(spreads[varied]) if varied.any() else unit.max()
    means[counts == 0] = np.median(means[counts > 0])
    centre, scale = (along(part, mode, len(obs.shape)) for part in (means, spreads))
    mask = None if logged is None else along(logged, mode, len(obs.shape))
    return Units(centre, scale, mode, logged=mask)


def _sample(obs: Observations, held: np.ndarray) -> tuple[Observations, np.ndarray]:
    if len(obs) <= _SAMPLE:
        return obs, held
    rows = np.sort(np.random.default_rng(0).choice(len(obs), _SAMPLE, replace=False))
    return take(obs, rows), held[rows]


def _probe(obs: Observations, held: np.ndarray, units: Units) -> np.ndarray:
    """What simple means in these units predict for the `held` entries."""
    train, test = partition(units.standardise(obs), held)
    return units.from_standard(simple_means(train)._values_at(test.indices), test.indices)


def _ratio(
    obs: Observations, held: np.ndarray, candidate: Units, rival: Units, scale: np.ndarray
) -> float:
    """The held-out error in the `candidate` units over that in the `rival` ones."""
    with np.errstate(over="ignore"):  # one unit for all can err beyond any number
        ours, theirs = (
            np.mean(np.abs(_probe(obs, held, units) - obs.values[held]) / scale)
            for units in (candidate, rival)
        )
    return float(ours / theirs) if theirs > 0 else math.inf


def _is_wide(values: np.ndarray, ratio: float) -> bool:
    low, high = np.quantile(values, _LOG_RANGE)
    return bool(values.min() > 0 and high > ratio * low)


def _with_logarithms(
    obs: Observations, sample: Observations, held: np.ndarray, units: Units
) -> Units:
    """`units` with the logarithm of the whole tensor, or of the variables that gain by it."""
    if obs.values.min() > 0 and _is_wide(sample.values, _TENSOR_RATIO):
        logs = standard_units(obs, None, np.ones(1, bool))
        scale = pick(units.scale, sample.indices[held])
        scale = _probe(sample, held, logs) if units.mode is None else scale
        if _ratio(sample, held, logs, units, scale) < _CLEAR_WIN:
            return logs
    # A variable of a panel has giants and dwarfs of its own. A table's members try logarithms.
    if units.mode is None or len(obs.shape) < 3 or obs.shape[units.mode] > MOST_COLUMNS:
        return units
    logged = np.zeros(obs.shape[units.mode], bool)
    negative = obs.indices[obs.values <= 0, units.mode]
    for variable in np.setdiff1d(np.arange(len(logged)), negative):
        own = sample.indices[:, units.mode] == variable
        part, hidden = take(sample, own), held[own]
        if _FEWEST_TO_JUDGE <= hidden.sum() < len(part) and _is_wide(part.values, _VARIABLE_RATIO):
            logs, plain = (standard_units(part, None, kind) for kind in (np.ones(1, bool), None))
            ratio = _ratio(part, hidden, logs, plain, _probe(part, hidden, logs))
            logged[variable] = ratio < _CLEAR_WIN
    return standard_units(obs, units.mode, logged) if logged.any() else units


def _bound(obs: Observations, mode: int | None, sign: float) -> float | np.ndarray:
    """For each variable, a value at which its entries pile up, or 0 if none passes that.

    A `sign` of 1 gives the lower bound, and −1 the upper.
    """

    def floor(values: np.ndarray, mode: int | None) -> np.ndarray:
        column, size = _slices(obs, mode)
        least = np.full(size, np.inf)
        np.minimum.at(least, column, values)
        counts = np.bincount(column, minlength=size)
        piled = np.bincount(column, values == least[column], size)
        signed = np.where((least >= 0) & (counts >= _FEWEST_SIGNED), 0.0, -np.inf)
        return np.where(piled >= np.maximum(_PILE, _PILE_SHARE * counts), least, signed)

    each = np.maximum(floor(sign * obs.values, None), floor(sign * obs.values, mode))
    same = bool(np.all(each == each[0]))
    return sign * (float(each[0]) if same else along(each, mode, len(obs.shape))) + 0.0


def _contrast(obs: Observations, mode: int) -> float:
    """The logarithm of the factor by which the slices of `mode` differ in spread or centre."""
    counts = slice_counts(obs, mode)
    if (
        np.count_nonzero(counts) < 2
        or np.quantile(counts[counts > 0], _SPARSE_SLICES) < _UNIT_ENTRIES
    ):
        return 0.0
    column, values = obs.indices[:, mode], obs.values
    if len(obs) > (enough := max(_SAMPLE, _SAMPLE_PER_SLICE * len(counts))):
        rows = np.random.default_rng(0).choice(len(obs), enough, replace=False)
        column, values = column[rows], values[rows]
        counts = np.bincount(column, minlength=len(counts))
    unit = _largest(values, column, len(counts))  # its own, or a giant would round the rest to 0
    values = values / unit[column]
    means = np.bincount(column, values, len(counts)) / counts.clip(1)
    squares = np.bincount(column, (values - means[column]) ** 2, len(counts))
    deviations = np.sqrt(squares / (counts - 1).clip(1))
    # Quantiles, so that an outlier does not pass for a unit.
    ranked, firsts = values[np.lexsort((values, column))], np.cumsum(counts) - counts
    low, middle, high = (
        ranked.take(firsts + np.rint(share * (counts - 1)).astype(int), mode="clip")
        for share in BULK
    )
    spreads = np.where(high > low, (high - low) / 2, deviations)
    varied = (spreads > _NO_SPREAD) & (counts >= _SPREAD_ENTRIES)
    if varied.sum() < 2:
        return 0.0
    logs = np.log(spreads[varied]) + np.log(unit[varied])
    if len(logs) >= _TREND_SLICES and is_smooth(logs):
        return 0.0  # a size that changes smoothly is a signal, not a unit
    typical, centres = float(np.median(logs)), (middle * (unit / unit.max()))[counts > 0]
    apart = math.log(_CENTRE_WEIGHT * centres.std() + _TINY) + math.log(unit.max())
    return max(np.ptp(np.quantile(logs, _UNIT_RANGE)), logs.max() - typical, apart - typical)
