"""Round the fills of a text file to the digits that its given values have.

A fill is an estimate, and fifteen digits of it beside readings such as 12.5 only mislead. Each
column's fills get as many decimals as its readings, and one or two more where those are coarse
beside their spread, as counts and ratings are, so that rounding adds no error to speak of.
"""

from __future__ import annotations

import numpy as np

_MOST_VALUES = 5000  # of a column, which show its decimals
_USUAL = 0.99  # the share of the values whose decimals count; the rest may be computed ones
_STEPS_IN_SPREAD = 30  # then rounding errs by 1% of the spread
_MOST_EXTRA = 2  # decimals beyond those of the given values
_MOST_SIGNIFICANT = 7  # digits, where the given values were never rounded
_SPREAD_DIGITS = 4  # that are kept even so, of values such as 1e9 plus a little
_LIMIT_DIGITS = 3  # significant ones of a fill between zero and a limit
_NOISE = 1e-14  # relative: -1.2000000000000002 has one decimal
_DOUBLE_DIGITS = 17
_EXACT_POWER = 22  # up to this power of ten, a double is exact


def rounded(
    fills: np.ndarray,
    given: np.ndarray,
    lower: np.ndarray | None = None,
    upper: np.ndarray | None = None,
) -> np.ndarray:
    """Round the fills of one variable like its given values.

    Parameters
    ----------
    fills : ndarray of shape (m,)
    given : ndarray of shape (n,)
        NaN is ignored. Without any number, the fills keep seven significant digits.
    lower, upper : ndarray of shape (m,), optional
        Each fill's bounds. It keeps the digits that it takes not to reach them.

    Returns
    -------
    ndarray of shape (m,)
    """
    if not len(fills):
        return fills
    decimals = _decimals(fills, given[~np.isnan(given)])
    limits = [limit for limit in (lower, upper) if limit is not None]
    for limit in limits:
        is_small = (np.abs(fills) < np.abs(limit)) & np.isfinite(limit) & (limit != 0)
        wanted = _LIMIT_DIGITS - 1 - _exponents(np.where(is_small, limit, 1))
        decimals = np.where(is_small, np.maximum(decimals, wanted), decimals)
    result = _round(fills, decimals)
    for limit in limits:
        # A fill may round to a bound of 0, as rain does. A limit of detection is never reached.
        def crosses(limit: np.ndarray = limit) -> np.ndarray:
            moved = np.sign(result - limit) != np.sign(fills - limit)
            return np.flatnonzero(moved & ~np.isnan(fills) & ((result != 0) | (limit != 0)))

        for _ in range(_DOUBLE_DIGITS):
            if not len(rows := crosses()):
                break
            decimals[rows] += 1
            result[rows] = _round(fills[rows], decimals[rows])
        rows = crosses()
        result[rows] = fills[rows]
    return result


def _decimals(fills: np.ndarray, given: np.ndarray) -> np.ndarray:
    """How many decimals each fill gets."""
    most = np.maximum(_MOST_SIGNIFICANT - 1 - _exponents(fills), 0)
    if not len(given):
        return most
    given = given[:: len(given) // _MOST_VALUES + 1]
    own = int(np.quantile(_own_decimals(given), _USUAL, method="higher"))
    # The median distance of distinct values ignores both a mass of zeros and a few giants.
    distinct = np.unique(given) / 2  # halved, so that no difference overflows
    half_spread = float(np.median(np.abs(distinct - np.median(distinct))))
    if half_spread == 0:
        return np.minimum(most, own + _MOST_EXTRA)
    exponent = np.log10(half_spread) + np.log10(2)
    needed = int(np.ceil(np.log10(_STEPS_IN_SPREAD) - exponent))
    most = np.maximum(most, _SPREAD_DIGITS - int(np.floor(exponent)))
    return np.minimum(most, min(max(needed, own), own + _MOST_EXTRA))


def _own_decimals(values: np.ndarray) -> np.ndarray:
    """The fewest decimals that spell each value, but for noise in its last bits."""
    decimals = np.maximum(-_exponents(values), 0)
    for _ in range(_DOUBLE_DIGITS):
        is_off = np.abs(_round(values, decimals) - values) > _NOISE * np.abs(values)
        if not is_off.any():
            break
        decimals += is_off
    return decimals


def _exponents(values: np.ndarray) -> np.ndarray:
    """The power of ten of each value's first digit, and 0 for zero and NaN."""
    sizes = np.where(np.isfinite(values) & (values != 0), np.abs(values), 1)
    return np.floor(np.log10(sizes)).astype(np.int64)


def _round(values: np.ndarray, decimals: np.ndarray) -> np.ndarray:
    """Round each value to its own number of decimals, so that `repr` shows no more."""
    with np.errstate(over="ignore"):
        scale = 10.0 ** np.minimum(decimals, _EXACT_POWER)
        result = np.rint(values * scale) / scale + 0.0  # which turns -0.0 into 0.0
    for row in np.flatnonzero((decimals > _EXACT_POWER) | np.isinf(result)).tolist():
        result[row] = round(float(values[row]), int(decimals[row]))
    return result
