"""A normal distribution on a power scale, truncated to an interval.

A skewed positive variable y is close to normal after the transformation of Box and Cox (*An
analysis of transformations*),

    z = (y^λ − 1) / λ,    or log y at λ = 0,

whose *power* λ lies between 0 and 1. At λ = 1 the scale is y itself, and y may have any sign.
Everything is computed from logarithms of probabilities, so it holds far out in a tail.
"""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

#: The power that leaves values as they are.
PLAIN = 1.0

# Gauss–Legendre nodes on (0, 1). Sixteen give a truncated mean to about 0.2% of a deviation.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_LEVELS = (_NODES + 1) / 2
_LARGEST_EXPONENT = 700.0  # keeps an exponential finite
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def to_scale(values: np.ndarray, power: float) -> np.ndarray:
    """Transform values. On any scale but the plain one, a negative value counts as 0."""
    if power == PLAIN:
        return values
    with np.errstate(divide="ignore"):
        logs = np.log(np.maximum(values, 0.0))
    return logs if power == 0 else np.expm1(power * logs) / power


def from_scale(scores: np.ndarray, power: float) -> np.ndarray:
    """Undo `to_scale`."""
    if power == PLAIN:
        return scores
    if power == 0:
        return np.exp(np.minimum(scores, _LARGEST_EXPONENT))
    return np.maximum(1 + power * scores, 0.0) ** (1 / power)


def _in_left_tail(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mirror the intervals that lie mostly above 0, where the normal's log CDF loses its digits."""
    mirrored = low > -high
    return np.where(mirrored, -high, low), np.where(mirrored, -low, high), mirrored


def log_mass(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The log probability that a standard normal lies between `low` and `high`."""
    low, high, _ = _in_left_tail(low, high)
    below_high = log_ndtr(high)
    share_below_low = np.exp(log_ndtr(low) - below_high)
    return below_high + np.log(np.maximum(1 - share_below_low, np.finfo(float).eps))


def standard_moments(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a standard normal that lies between `low` and `high`."""
    mass = log_mass(low, high)
    at_low = np.exp(-(low**2) / 2 - _LOG_ROOT_TWO_PI - mass)
    at_high = np.exp(-(high**2) / 2 - _LOG_ROOT_TWO_PI - mass)
    mean = np.clip(at_low - at_high, low, high)
    finite_low, finite_high = (np.where(np.isinf(end), 0.0, end) for end in (low, high))
    variance = 1 + finite_low * at_low - finite_high * at_high - mean**2
    return mean, np.clip(variance, 0.0, np.minimum(1.0, (high - low) ** 2))


def quantile(
    centre: np.ndarray,
    spread: np.ndarray | float,
    low: np.ndarray,
    high: np.ndarray,
    level: np.ndarray | float,
) -> np.ndarray:
    """The quantile at `level` of a normal with this centre and spread, truncated to the ends."""
    start, end, mirrored = _in_left_tail((low - centre) / spread, (high - centre) / spread)
    level = np.where(mirrored, 1 - level, level)
    with np.errstate(divide="ignore"):
        below = np.logaddexp(np.log1p(-level) + log_ndtr(start), np.log(level) + log_ndtr(end))
    standard = ndtri_exp(np.minimum(below, 0.0))
    return np.clip(centre + spread * np.where(mirrored, -standard, standard), low, high)


def expected_value(
    centre: np.ndarray, spread: np.ndarray | float, low: np.ndarray, high: np.ndarray, power: float
) -> np.ndarray:
    """The mean, in the data's unit, of a normal on a power scale that is truncated to the ends.

    The first four arguments are on that scale. The mean is the integral of the quantile function.
    """
    total = np.zeros(np.shape(centre))
    for level, weight in zip(_LEVELS, _WEIGHTS / 2, strict=True):
        total += weight * from_scale(quantile(centre, spread, low, high, level), power)
    return total
