"""Choosing units: one scale or one for each variable, logarithms, and bounds.

The values nominate candidates (see `variables.py`). Simple means are fitted in each, and held-out
entries decide, by an error in which neither one variable nor one giant drowns the rest. With too
few entries to decide, nominated variables get their own units, and no logarithm is taken.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..data.holdout import partition
from ..data.indices import pick
from ..data.observations import Observations, take
from ..tensors.offsets import simple_means
from .standard import Units, along
from .variables import MOST_COLUMNS, NO_SPREAD, column_mode, largest_in_slices, nominate_modes

__all__ = ["MOST_COLUMNS", "choose_units", "standard_units", "variable_mode"]

# Fewer entries can take only two values by chance.
_FEWEST_BINARY = 5
# Values are "skewed" if they are as skewed as an exponential, and their mean is within so many
# standard deviations of 0.
_SKEWNESS = 2
_NEAR_ZERO = 3
# So many entries at an extreme value, and no fewer than this share, show a limit of the scale.
_PILE = 10
_PILE_SHARE = 0.005
# So many entries of one sign show a bound at 0.
_FEWEST_SIGNED = 30
# The spread of fewer entries may be small by chance.
_SPREAD_ENTRIES = 4
# Entries that are enough to compare units, and the fewest held-out ones that can.
_SAMPLE = 300_000
_FEWEST_TO_JUDGE = 20
# Logarithms are tried if these quantiles differ by a factor: in one variable, or in a whole tensor.
_LOG_RANGE = (0.01, 0.99)
_VARIABLE_FACTOR = 30
_TENSOR_FACTOR = 3000
# Errors within this factor are a tie, and an error under this share of the other is a clear win.
_TIE = 1.05
_CLEAR_WIN = 0.8
# A category that nearly always has one level is scaled as if it varied this much.
_LEAST_CATEGORY_VARIANCE = 0.1


def choose_units(obs: Observations, held: np.ndarray) -> Units:
    """Choose the units that predict held-out entries best, with the bounds that all respect.

    Parameters
    ----------
    obs : Observations
    held : ndarray of bool, shape (len(obs),)
        The entries by which to compare units.

    Returns
    -------
    Units
    """
    units = _common_units(obs)
    if units.kind == "binary" or obs.values.min() == obs.values.max():
        return units
    sample, hidden = _sample(obs, held)
    units = _with_variables(obs, sample, hidden, units)
    if _can_judge(hidden):
        units = _with_logarithms(obs, sample, hidden, units)
    mode = variable_mode(obs, units)
    return replace(units, lower=_bound(obs, mode, 1.0), upper=_bound(obs, mode, -1.0))


def variable_mode(obs: Observations, units: Units) -> int | None:
    """Find the mode whose slices may be different quantities, even where they share a scale.

    Parameters
    ----------
    obs : Observations
    units : Units
        As `choose_units` gives them.

    Returns
    -------
    int or None
    """
    return units.mode if units.mode is not None else column_mode(obs)


def standard_units(obs: Observations, mode: int | None, logged: np.ndarray | None = None) -> Units:
    """Take the mean and standard deviation of each slice of a mode as its unit.

    Parameters
    ----------
    obs : Observations
    mode : int or None
        With None, all the entries are one slice.
    logged : ndarray of bool, optional
        For each slice, whether to take logarithms first.

    Returns
    -------
    Units
        With no bounds.
    """
    slices, size = _slices(obs, mode)
    values = obs.values
    if logged is not None:
        values = np.log(values, where=logged[slices], out=values.copy())
    counts = np.bincount(slices, minlength=size)
    largest = largest_in_slices(values, slices, size)
    values = values / largest[slices]
    means = np.bincount(slices, values, size) / counts.clip(1)
    distances = np.abs(values - means[slices])
    # Dividing by the mean distance keeps the squares of tiny ones from vanishing.
    typical = (np.bincount(slices, distances, size) / counts.clip(1)).clip(np.finfo(float).tiny)
    squares = np.bincount(slices, (distances / typical[slices]) ** 2, size)
    spreads = typical * np.sqrt(squares) / np.sqrt(counts.clip(1))
    is_trusted = spreads > NO_SPREAD * np.abs(means)
    is_trusted &= counts >= min(_SPREAD_ENTRIES, counts.max())
    means = largest * means
    spreads = largest * spreads
    if is_trusted.any():
        spreads = np.where(is_trusted, spreads, _guessed_spreads(means, spreads, is_trusted))
    else:
        spreads = largest
    means[counts == 0] = np.median(means[counts > 0])

    order = len(obs.shape)
    mask = None if logged is None else along(logged, mode, order)
    return Units(along(means, mode, order), along(spreads, mode, order), mode, logged=mask)


def _guessed_spreads(means: np.ndarray, spreads: np.ndarray, is_trusted: np.ndarray) -> np.ndarray:
    """Guess a spread for slices that are constant or nearly empty, from the trusted ones.

    It is the usual spread, but not so large beside the slice's own mean that a height could be
    filled like an income, and never less than what its own entries show.
    """
    usual = float(np.median(spreads[is_trusted]))
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        usual_share = np.median(spreads[is_trusted] / np.abs(means[is_trusted]))
        in_proportion = usual_share * np.abs(means)
    guesses = np.where(in_proportion > 0, np.minimum(usual, in_proportion), usual)
    return np.maximum(guesses, spreads)


def _common_units(obs: Observations) -> Units:
    """Take one mean and deviation for all the entries, and say what kind of values they are."""
    values = obs.values
    ones = np.ones((1,) * len(obs.shape))
    least = float(values.min())
    most = float(values.max())
    if least == most:
        return Units(least * ones, ones)
    # Checkpoints know their entries by these very numbers, so the rounding must stay as it is.
    mean = float(values.mean())
    reach = max(most - mean, mean - least)  # keeps squares of extreme values finite
    scaled = (values - mean) / reach
    deviation = reach * math.sqrt(scaled @ scaled / len(obs))
    units = Units(mean * ones, deviation * ones)
    if len(obs) >= _FEWEST_BINARY and np.all((values == least) | (values == most)):
        return replace(units, kind="binary", lower=least, upper=most)
    is_near_zero = least >= 0 and mean < _NEAR_ZERO * deviation
    if is_near_zero and np.mean(units.to_standard(values, obs.indices) ** 3) > _SKEWNESS:
        return replace(units, kind="skewed")
    return units


def _with_variables(
    obs: Observations, sample: Observations, held: np.ndarray, common: Units
) -> Units:
    """Give the slices of some mode their own units, unless the `common` ones do better."""
    knowledge = obs._axes.knowledge
    if knowledge.indicators or knowledge.angles:  # these share no unit with anything
        return _encoded_units(obs)
    for nomination in nominate_modes(obs):
        own = standard_units(obs, nomination.mode)
        if not _can_judge(held):
            return own
        ratio = _error_ratio(sample, held, own, common, pick(own.scale, sample.indices[held]))
        if ratio < (_TIE if nomination.is_likely else 1 / _TIE):
            return own
    return common


def _encoded_units(obs: Observations) -> Units:
    """Give each column its own unit, but one to all the columns of a category or an angle.

    That is the root of their summed variances, so together they count as one standard variable.
    In a unit of its own, the indicator of a rare level would look like a gross error.
    """
    units = standard_units(obs, len(obs.shape) - 1)
    columns, size = obs.indices[:, -1], obs.shape[-1]
    squares = np.bincount(columns, (obs.values - units.centre.ravel()[columns]) ** 2, size)
    variances = squares / np.bincount(columns, minlength=size).clip(1)
    scale, knowledge = units.scale.copy(), obs._axes.knowledge
    for category in knowledge.indicators:
        variance = variances[list(category.columns)].sum()
        scale[..., category.columns] = np.sqrt(max(variance, _LEAST_CATEGORY_VARIANCE))
    for pair in knowledge.angles:
        scale[..., pair] = np.sqrt(variances[list(pair)].sum()) or 1.0
    return replace(units, scale=scale)


def _with_logarithms(
    obs: Observations, sample: Observations, held: np.ndarray, units: Units
) -> Units:
    """Take the logarithm of the whole tensor, or of the variables, if that is a clear win."""
    if obs.values.min() > 0 and _spans(sample.values, _TENSOR_FACTOR):
        logarithms = standard_units(obs, None, np.ones(1, bool))
        if units.mode is None:
            scale = _predictions(sample, held, logarithms)
        else:
            scale = pick(units.scale, sample.indices[held])
        if _error_ratio(sample, held, logarithms, units, scale) < _CLEAR_WIN:
            return logarithms
    # A variable of a panel has giants and dwarfs of its own. A table's members try logarithms.
    if units.mode is None or len(obs.shape) < 3 or obs.shape[units.mode] > MOST_COLUMNS:
        return units
    logged = np.zeros(obs.shape[units.mode], bool)
    not_positive = obs.indices[obs.values <= 0, units.mode]
    for variable in np.setdiff1d(np.arange(len(logged)), not_positive):
        own = sample.indices[:, units.mode] == variable
        logged[variable] = _gains_by_logarithms(take(sample, own), held[own])
    return standard_units(obs, units.mode, logged) if logged.any() else units


def _gains_by_logarithms(variable: Observations, held: np.ndarray) -> bool:
    """Whether logarithms of one positive variable are a clear win, in relative error."""
    if not (_can_judge(held) and _spans(variable.values, _VARIABLE_FACTOR)):
        return False
    logarithms = standard_units(variable, None, np.ones(1, bool))
    scale = _predictions(variable, held, logarithms)
    plain = standard_units(variable, None)
    return _error_ratio(variable, held, logarithms, plain, scale) < _CLEAR_WIN


def _spans(values: np.ndarray, factor: float) -> bool:
    """Whether values are positive, and range over more than this factor without their extremes."""
    low, high = np.quantile(values, _LOG_RANGE)
    return bool(values.min() > 0 and high > factor * low)


def _can_judge(held: np.ndarray) -> bool:
    """Whether a mask holds out enough entries to compare units, and leaves some to learn from."""
    return bool(_FEWEST_TO_JUDGE <= held.sum() < len(held))


def _sample(obs: Observations, held: np.ndarray) -> tuple[Observations, np.ndarray]:
    """Draw enough entries to compare units, with their part of the mask."""
    if len(obs) <= _SAMPLE:
        return obs, held
    rows = np.sort(np.random.default_rng(0).choice(len(obs), _SAMPLE, replace=False))
    return take(obs, rows), held[rows]


def _predictions(obs: Observations, held: np.ndarray, units: Units) -> np.ndarray:
    """Predict the `held` entries by simple means in these units."""
    train, test = partition(units.standardise(obs), held)
    return units.from_standard(simple_means(train)._values_at(test.indices), test.indices)


def _error_ratio(
    obs: Observations, held: np.ndarray, candidate: Units, other: Units, scale: np.ndarray
) -> float:
    """Divide the held-out error in the `candidate` units by that in the `other` ones.

    The error is the mean absolute one, with each entry's divided by its `scale`.
    """

    def error(units: Units) -> float:
        with np.errstate(over="ignore"):  # one unit for all can err beyond any number
            return float(np.mean(np.abs(_predictions(obs, held, units) - obs.values[held]) / scale))

    other_error = error(other)
    return error(candidate) / other_error if other_error > 0 else math.inf


def _slices(obs: Observations, mode: int | None) -> tuple[np.ndarray, int]:
    """Give each entry's slice of `mode`, and their number. With no mode, all are one slice."""
    if mode is None:
        return np.zeros(len(obs), np.intp), 1
    return obs.indices[:, mode], obs.shape[mode]


def _bound(obs: Observations, mode: int | None, sign: float) -> float | np.ndarray:
    """Find a bound for each slice of `mode`: the lower one if `sign` is 1, the upper if it is −1.

    It is one number if all the slices agree.
    """
    values = sign * obs.values
    floors = np.maximum(_floors(values, *_slices(obs, None)), _floors(values, *_slices(obs, mode)))
    bounds = sign * floors + 0.0  # adding 0 turns −0 into 0
    if np.all(bounds == bounds[0]):
        return float(bounds[0])
    return along(bounds, mode, len(obs.shape))


def _floors(values: np.ndarray, slices: np.ndarray, size: int) -> np.ndarray:
    """Give each slice's least value if entries pile up there, or 0 if none is negative, or −∞."""
    least = np.full(size, np.inf)
    np.minimum.at(least, slices, values)
    counts = np.bincount(slices, minlength=size)
    piled = np.bincount(slices, values == least[slices], size)
    by_sign = np.where((least >= 0) & (counts >= _FEWEST_SIGNED), 0.0, -np.inf)
    return np.where(piled >= np.maximum(_PILE, _PILE_SHARE * counts), least, by_sign)
