"""Square roots and logarithms for a single member, where noise grows with the level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .grids import Filler, known_mean, known_spread
from .units import Units

_SKEWED = 0.8  # skewness below which a variable is left as it is
_ROUNDING = 1e-6  # a zero may come back from standard units this far below 0
_HEADROOM = 1.0  # above the largest logarithm seen, so that no prediction explodes


@dataclass(frozen=True, eq=False)
class Warp:
    """``(value − zero) ** power``, where a power of 0 is the logarithm. The arrays broadcast."""

    zero: np.ndarray
    power: np.ndarray

    @property
    def name(self) -> str:
        """For display."""
        names = {0.5: "square roots", 0.0: "logarithms"}
        return " and ".join(name for power, name in names.items() if np.any(self.power == power))

    @property
    def axes(self) -> tuple[int, ...]:
        """The modes along which the power is the same."""
        return tuple(mode for mode, size in enumerate(self.power.shape) if size == 1)

    def forward(self, values: np.ndarray) -> np.ndarray:
        """The warped values."""
        above = (values - self.zero).clip(1e-300)
        warped = np.where(self.power == 0, np.log(above), np.sqrt(above))
        return np.where(self.power == 1, values, warped)

    def around(self, fill: Filler) -> Filler:
        """`fill` of the warped values. Its residuals turn its median back into a mean."""

        def wrapped(grid: np.ndarray) -> np.ndarray:
            warped = self.forward(grid)
            filled, axes = fill(warped), self.axes
            residuals = warped - filled
            squares = filled.clip(0) ** 2 + known_mean(residuals**2, axes)
            most = np.nan_to_num(warped, nan=-700.0).max(axes, keepdims=True) + _HEADROOM
            logs = np.where(self.power == 0, np.minimum(filled, most), 0.0)
            # The factor that makes the totals agree, which a few large residuals cannot inflate.
            rates = known_mean(np.exp(logs) + 0 * grid, axes)
            factor = known_mean(grid - self.zero, axes) / np.where(rates > 0, rates, 1.0)
            back = self.zero + np.where(self.power == 0, np.exp(logs) * factor, squares)
            return np.where(self.power == 1, filled, back)

        return wrapped


def _skewness(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    standard = (values - known_mean(values, axes)) / known_spread(values, axes)
    return known_mean(standard * standard * standard, axes)


def _least(grid: np.ndarray, units: Units) -> tuple[np.ndarray, tuple[int, ...]]:
    """Each variable's least value above zero, or -1 if it cannot be warped, and the other modes."""
    axes = tuple(mode for mode in range(grid.ndim) if mode != units.mode)
    least = np.nan_to_num(grid - units.zero, nan=np.inf).min(axes, keepdims=True)
    fixed = units.kind == "binary" if units.logged is None else units.logged
    return np.where(fixed, -1.0, least), axes


def nominate_roots(grid: np.ndarray, units: Units) -> Warp | None:
    """Square roots of all variables with no negative value, so that they stay in proportion."""
    least, axes = _least(grid, units)
    suits = least > -_ROUNDING
    skewed = np.any(suits & (_skewness(grid, axes) > _SKEWED))
    return Warp(units.zero, np.where(suits, 0.5, 1.0)) if skewed else None


def nominate_powers(grid: np.ndarray, units: Units) -> Warp | None:
    """For each skewed variable with no negative value, the power that leaves it least skewed."""
    least, axes = _least(grid, units)
    suits = (least > -_ROUNDING) & (_skewness(grid, axes) > _SKEWED)
    if not suits.any():
        return None
    roots, logs = (
        np.abs(_skewness(Warp(units.zero, np.full(suits.shape, power)).forward(grid), axes))
        for power in (0.5, 0.0)
    )
    power = np.where((least > _ROUNDING) & (logs < roots), 0.0, 0.5)
    return Warp(units.zero, np.where(suits, power, 1.0))
