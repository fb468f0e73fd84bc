"""Robust losses with a kink at zero, and the smooth losses that approach them.

Each is ``κ(|t|)`` for the residual ``t``, where κ is concave and has slope 1 at zero. Gradient
methods stall at the kink, so they minimise a `Smoothed` loss, and narrow its width as they go.

Reference: section 4.1 of Yao, Wang, Han and Kwok, *Low-rank tensor learning with nonconvex
overlapped nuclear norm regularization*.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from .losses import Loss

__all__ = ["CappedL1Loss", "L1Loss", "LogSumLoss"]

#: A saturating loss's default scale, in median absolute deviations of the data.
_DEFAULT_SCALE = 4
#: The least scale of a smoothed saturating loss, in widths of its rounded kink.
_LEAST_SCALE = 4


def typical_size(residuals: np.ndarray) -> float:
    """Return the median absolute value of an array. If that is 0, return the mean, or else 1."""
    sizes = np.abs(residuals)
    return float(np.median(sizes) or np.mean(sizes) or 1.0)


def spread(values: np.ndarray) -> float:
    """Return the median absolute deviation of an array, made positive as in `typical_size`."""
    return typical_size(values - np.median(values))


class NonsmoothLoss(Loss):
    """``κ(|t|)`` for the residual ``t``, with κ concave and of slope 1 at zero."""

    _is_smooth = False
    _is_robust = True

    @abstractmethod
    def _kappa(self, size: np.ndarray) -> np.ndarray:
        """κ at non-negative sizes."""

    @abstractmethod
    def _slope(self, size: np.ndarray) -> np.ndarray:
        """κ′ there."""

    def _for_values(self, observed: np.ndarray) -> NonsmoothLoss:
        return self

    def _smoothed(self, width: float) -> Smoothed:
        return Smoothed(self, width)

    def _likely_curvature(self, observed: np.ndarray) -> float:
        return 1 / spread(observed)  # that of the loss when smoothed over the data's spread

    def value(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return self._kappa(np.abs(predicted - observed))

    def derivative(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return np.sign(predicted - observed) * self._slope(np.abs(predicted - observed))

    def check(self, observed: np.ndarray) -> None:
        # A method that smooths the loss never asks. Any other would stall at the kink.
        raise ValueError(
            f"The {self.name!r} loss is not smooth, and only 'nort' and 'homp' minimise it. "
            "Use one of those, or a smooth robust loss such as 'huber' or 'cauchy'."
        )

    def _held_out_error(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return np.abs(predicted - observed)


@dataclass(frozen=True)
class Smoothed(Loss):
    """A non-smooth loss with its kink rounded over `width`. Its curvature is at most 1/width."""

    loss: NonsmoothLoss
    width: float

    def value(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        size = np.abs(predicted - observed)
        return self.loss._kappa(size) + np.maximum(self.width - size, 0.0) ** 2 / (2 * self.width)

    def derivative(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        size = np.abs(predicted - observed)
        slope = self.loss._slope(size) - np.maximum(1 - size / self.width, 0.0)
        return np.sign(predicted - observed) * slope


@dataclass(frozen=True)
class L1Loss(NonsmoothLoss):
    """``|t|`` for the residual ``t``.

    Examples
    --------
    >>> L1Loss().value(np.array([1.0, 5.0]), np.array([2.0, 2.0]))
    array([1., 3.])
    """

    name = "l1"

    @property
    def _is_absolute_error(self) -> bool:
        return type(self) is L1Loss  # a subclass may change the value

    def _kappa(self, size: np.ndarray) -> np.ndarray:
        return size

    def _slope(self, size: np.ndarray) -> np.ndarray:
        return np.ones_like(size)


@dataclass(frozen=True)
class _SaturatingLoss(NonsmoothLoss):
    """A loss that flattens out beyond `scale`, so that gross outliers hardly pull."""

    scale: float | None = None

    def __post_init__(self) -> None:
        if self.scale is not None and not 0 < self.scale < math.inf:
            raise ValueError(f"scale must be positive, or left out; got {self.scale!r}.")

    @property
    def _scale_or_one(self) -> float:
        return self.scale or 1.0

    def _for_values(self, observed: np.ndarray) -> NonsmoothLoss:
        return replace(self, scale=self.scale or _DEFAULT_SCALE * spread(observed))

    def _smoothed(self, width: float) -> Smoothed:
        # While the fit is still far off, a narrow scale would take every entry for an outlier.
        scale = max(self._scale_or_one, _LEAST_SCALE * width)
        return Smoothed(replace(self, scale=scale), width)


@dataclass(frozen=True)
class CappedL1Loss(_SaturatingLoss):
    """``min(|t|, scale)``. Left out, `scale` is four median absolute deviations of the data.

    Examples
    --------
    >>> CappedL1Loss(2.0).value(np.array([1.0, 5.0]), np.zeros(2))
    array([1., 2.])
    """

    name = "capped_l1"

    def _kappa(self, size: np.ndarray) -> np.ndarray:
        return np.minimum(size, self._scale_or_one)

    def _slope(self, size: np.ndarray) -> np.ndarray:
        return (size < self._scale_or_one).astype(np.float64)


@dataclass(frozen=True)
class LogSumLoss(_SaturatingLoss):
    """``scale · log(1 + |t| / scale)``, with `scale` as for `CappedL1Loss`.

    Examples
    --------
    >>> LogSumLoss(1.0).value(np.array([np.e]), np.ones(1))
    array([1.])
    """

    name = "log_sum"

    def _kappa(self, size: np.ndarray) -> np.ndarray:
        return self._scale_or_one * np.log1p(size / self._scale_or_one)

    def _slope(self, size: np.ndarray) -> np.ndarray:
        return 1 / (1 + size / self._scale_or_one)
