"""What members that work on a dense array share: trying settings, and square roots and logarithms.

Such a member is a function from an array with NaN in its gaps to a full one. At an observed cell it
gives what the other cells predict, so its residuals are as large as its errors.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...tensors.blend import DenseTensor
from ..ensemble import Ensemble, Member, Work
from ..grids import Filler, known_mean, known_spread
from ..kinds import Kind

_SKEWED = 0.8  # skewness below which a variable is left as it is
_ROUNDING = 1e-6  # a zero may come back from standard units this far below 0
_HEADROOM = 1.0  # above the largest logarithm seen, so that no prediction explodes


def dense_member(
    ensemble: Ensemble, kind: Kind, fill: Filler, setting: str = "", refill: Filler | None = None
) -> Member:
    """`fill` of the training entries, with its held-out errors. `refill` may refit finer."""

    def refit(member: Member) -> Work:
        member.tensor = DenseTensor((refill or fill)(ensemble.grid(ensemble.obs)))
        yield

    tensor = DenseTensor(fill(ensemble.grid(ensemble.train)))
    return ensemble.judge(Member(kind, tensor, refit, setting=setting, quick=True, serial=True))


def add_dense(ensemble: Ensemble, kind: Kind, fill: Filler, setting: str = "") -> Member:
    """Try `fill`. It replaces a worse member of its kind."""
    ensemble.add(member := dense_member(ensemble, kind, fill, setting))
    return member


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

    def forward(self, values: np.ndarray) -> np.ndarray:
        """The warped values."""
        above = (values - self.zero).clip(1e-300)
        warped = np.where(self.power == 0, np.log(above), np.sqrt(above))
        return np.where(self.power == 1, values, warped)

    def around(self, fill: Filler) -> Filler:
        """`fill` of the warped values. Its residuals turn its median back into a mean."""

        def wrapped(grid: np.ndarray) -> np.ndarray:
            warped = self.forward(grid)
            filled = fill(warped)
            axes = tuple(mode for mode, size in enumerate(self.power.shape) if size == 1)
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


def nominate_warp(ensemble: Ensemble, logarithms: bool) -> Warp | None:
    """For each skewed variable with no negative value, the power that leaves it least skewed."""
    if ensemble.units.kind == "binary":
        return None
    grid = ensemble.grid(ensemble.obs)
    axes = tuple(mode for mode in range(grid.ndim) if mode != ensemble.units.mode)

    def skewness(values: np.ndarray) -> np.ndarray:
        standard = (values - known_mean(values, axes)) / known_spread(values, axes)
        return known_mean(standard * standard * standard, axes)

    least = np.nan_to_num(grid - ensemble.zero, nan=np.inf).min(axes, keepdims=True)
    suits = (least > -_ROUNDING) & (skewness(grid) > _SKEWED)
    if ensemble.units.logged is not None:
        suits &= ~ensemble.units.logged
    power = np.where(suits, 0.5, 1.0)
    if logarithms:
        roots, logs = (
            np.abs(skewness(Warp(ensemble.zero, 0 * power + p).forward(grid))) for p in (0.5, 0)
        )
        power[suits & (least > _ROUNDING) & (logs < roots)] = 0.0
    return Warp(ensemble.zero, power) if suits.any() else None
