"""Smooth losses that give outliers less weight: the M-estimators of robust statistics.

Each is ``scale² · ρ(u)`` for ``u = |t| / scale`` and the residual ``t``. A subclass gives ``ρ``,
its secant ``ρ′(u)/u`` and ``ρ″``. The secant never rises with ``u``, so squares weighted by it lie
above the loss, and reweighted least squares always descends.

Reference: Zhang, *Parameter estimation techniques: a tutorial with application to conic fitting*.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from .losses import Loss

#: The standard deviation of Gaussian noise, over its median absolute value.
DEVIATION_PER_MEDIAN = 1.4826
#: `_widened` changes a scale only if the residuals call for this many times as much.
_WORTH_WIDENING = 1.5


@dataclass(frozen=True)
class RobustLoss(Loss):
    """``scale² · ρ(|t| / scale)``: like ``t²/2`` within the scale, and slower beyond it.

    With `scale` left out, it is estimated from the residuals during the fit.
    """

    scale: float | None = None

    lipschitz = 1.0
    #: The scale in standard deviations that is 95% efficient on Gaussian noise.
    _efficient_scale: ClassVar[float] = 1.345
    _is_majorized = True
    _is_robust = True
    _has_robust_scale = True
    _predicts_mean = True
    _metric_name = "mean absolute error"
    _metric_in_data_units = True

    def __post_init__(self) -> None:
        if self.scale is not None and not 0 < self.scale < math.inf:
            raise ValueError(f"scale must be positive, or None to estimate it; got {self.scale!r}.")

    @abstractmethod
    def _rho(self, size: np.ndarray) -> np.ndarray:
        """ρ at non-negative sizes."""

    @abstractmethod
    def _secant(self, size: np.ndarray) -> np.ndarray:
        """ρ′(size) / size."""

    @abstractmethod
    def _second(self, size: np.ndarray) -> np.ndarray:
        """ρ″(size)."""

    @property
    def _needs_scale(self) -> bool:
        return self.scale is None

    @property
    def _scale_or_one(self) -> float:
        return 1.0 if self.scale is None else self.scale

    def _widened(self, typical_residual: float) -> Loss:
        scale = self._efficient_scale * DEVIATION_PER_MEDIAN * typical_residual
        if scale > _WORTH_WIDENING * self._scale_or_one:
            return replace(self, scale=scale)
        return self

    def value(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return self._scale_or_one**2 * self._rho(np.abs(predicted - observed) / self._scale_or_one)

    def derivative(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return (predicted - observed) * self._working_weight(predicted, observed)

    def curvature(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return self._second(np.abs(predicted - observed) / self._scale_or_one)

    def _working_weight(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return self._secant(np.abs(predicted - observed) / self._scale_or_one)

    def _held_out_error(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return np.abs(predicted - observed)  # comparable between fits of different scale


@dataclass(frozen=True)
class Huber(RobustLoss):
    """``ρ(u) = u²/2`` up to 1, then ``u − 1/2``."""

    name = "huber"

    def _rho(self, size: np.ndarray) -> np.ndarray:
        inner = np.minimum(size, 1.0)
        return inner * (size - 0.5 * inner)

    def _secant(self, size: np.ndarray) -> np.ndarray:
        return 1 / np.maximum(size, 1.0)

    def _second(self, size: np.ndarray) -> np.ndarray:
        return (size <= 1).astype(np.float64)


@dataclass(frozen=True)
class GeneralizedHuber(RobustLoss):
    """``ρ(u) = u²/2`` up to 1, then ``(u^power − 1)/power + 1/2``, for power in (0, 2]."""

    power: float = 0.5

    name = "generalized_huber"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.power <= 2:
            raise ValueError(f"power must lie in (0, 2]; got {self.power!r}.")

    def _rho(self, size: np.ndarray) -> np.ndarray:
        outer = np.maximum(size, 1.0) ** self.power - 1
        return 0.5 * np.minimum(size, 1.0) ** 2 + outer / self.power

    def _secant(self, size: np.ndarray) -> np.ndarray:
        return np.maximum(size, 1.0) ** (self.power - 2)

    def _second(self, size: np.ndarray) -> np.ndarray:
        return np.where(size <= 1, 1.0, (self.power - 1) * self._secant(size))


@dataclass(frozen=True)
class L1L2(RobustLoss):
    """``ρ(u) = 2(√(1 + u²/2) − 1)``."""

    name = "l1_l2"
    _efficient_scale = 0.91

    def _rho(self, size: np.ndarray) -> np.ndarray:
        return size**2 / (1 + np.sqrt(1 + 0.5 * size**2))

    def _secant(self, size: np.ndarray) -> np.ndarray:
        return 1 / np.sqrt(1 + 0.5 * size**2)

    def _second(self, size: np.ndarray) -> np.ndarray:
        return self._secant(size) ** 3


@dataclass(frozen=True)
class Fair(RobustLoss):
    """``ρ(u) = u − log(1 + u)``."""

    name = "fair"
    _efficient_scale = 1.4

    def _rho(self, size: np.ndarray) -> np.ndarray:
        return size - np.log1p(size)

    def _secant(self, size: np.ndarray) -> np.ndarray:
        return 1 / (1 + size)

    def _second(self, size: np.ndarray) -> np.ndarray:
        return self._secant(size) ** 2


@dataclass(frozen=True)
class Cauchy(RobustLoss):
    """``ρ(u) = log(1 + u²)/2``. It is not convex, and all but ignores gross outliers."""

    name = "cauchy"
    _efficient_scale = 2.385

    def _rho(self, size: np.ndarray) -> np.ndarray:
        return 0.5 * np.log1p(size**2)

    def _secant(self, size: np.ndarray) -> np.ndarray:
        return 1 / (1 + size**2)

    def _second(self, size: np.ndarray) -> np.ndarray:
        return (1 - size**2) * self._secant(size) ** 2
