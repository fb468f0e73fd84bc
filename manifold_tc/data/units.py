"""Changes of units: from the data's own to the standard ones that members model, and back."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .entries import slice_counts
from .indices import pick
from .observations import Observations, with_values
from ..tensors.blend import Mapped, picked
from ..tensors.factored import FactoredTensor

#: The median, and about one Gaussian deviation to each side: a spread that outliers cannot inflate.
BULK = (0.15, 0.5, 0.85)
_DECIMALS = 9  # labels and counts must come back from standard units free of rounding errors
_TINY = 1e-300  # keeps a logarithm finite
# Relative levels.
_ROUNDING = 1e-9  # a zero may come back from standard units this far below 0
_LEVEL_RATIO, _LEVEL_RANGE = 3, (0.05, 0.95)  # means differ by this factor between these quantiles
_LEVEL_SLICES, _LEVEL_ENTRIES = 3, 20  # slices, and entries in a typical one, to trust their means


@dataclass(frozen=True, eq=False)
class Transform:
    """A change of units: ``outer value = centre + scale · link(inner value)``."""

    centre: np.ndarray
    scale: np.ndarray
    link: str = "identity"

    def forward(self, obs: Observations) -> Observations:
        """The entries with the centre and scale taken out."""
        values = (obs.values - pick(self.centre, obs.indices)) / pick(self.scale, obs.indices)
        if self.link != "identity":
            values = values.round(_DECIMALS).clip(0)
        return with_values(obs, values)

    def backward(self, tensor: FactoredTensor) -> Mapped:
        """A model of such entries, in the outer units."""
        return Mapped(tensor, self.centre, self.scale, self.link)


@dataclass(frozen=True, eq=False)
class Units:
    """``value = centre + scale · standard value``, or the exponential of that where `logged`.

    The arrays broadcast. `centre`, `scale` and `logged` vary only along `mode`.
    """

    centre: np.ndarray
    scale: np.ndarray
    mode: int | None = None
    kind: Literal["binary", "skewed", "real"] = "real"  # skewed values are also non-negative
    lower: float | np.ndarray = -math.inf
    upper: float | np.ndarray = math.inf
    logged: np.ndarray | None = None

    def to_standard(self, values: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """The standard form of the `values` at (m, K) `indices`."""
        if self.logged is not None:
            values = np.where(pick(self.logged, indices), np.log(values.clip(_TINY)), values)
        return (values - pick(self.centre, indices)) / pick(self.scale, indices)

    def standardise(self, obs: Observations) -> Observations:
        """The same entries, with standard values."""
        return with_values(obs, self.to_standard(obs.values, obs.indices))

    @property
    def zero(self) -> np.ndarray:
        """The standard value of a 0 in the data."""
        return -self.centre / self.scale

    def restore(self, tensor: FactoredTensor, clip: bool = True) -> Mapped:
        """A model of the standard values, on the data's scale."""
        bounds = (self.lower, self.upper) if clip else (-math.inf, math.inf)
        return Mapped(tensor, self.centre, self.scale, "identity", *bounds, self.logged)

    def from_standard(self, values: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """Standard `values` at (m, K) `indices` on the data's scale, with no bound."""
        values = pick(self.centre, indices) + pick(self.scale, indices) * values
        if self.logged is None:
            return values
        return np.where(pick(self.logged, indices), np.exp(values.clip(max=300.0)), values)

    def clip(self, values: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """`values` on the data's scale, brought within the bounds."""
        return values.clip(picked(self.lower, indices), picked(self.upper, indices))


def along(values: np.ndarray, mode: int | None, order: int) -> np.ndarray:
    """One value for each slice of `mode`, or one for all, as an array that broadcasts."""
    return np.reshape(values, [-1 if other == mode else 1 for other in range(order)])


def relative_levels(obs: Observations, zero: float) -> np.ndarray | None:
    """The slice means of positive data, along a mode where they differ severalfold and abruptly.

    A busy station varies by more than a quiet one, and by a like share of its own level.
    """
    values = obs.values - zero
    if not values.min() >= -_ROUNDING or (mean := float(values.mean())) <= 0:
        return None
    found, widest = None, math.log(_LEVEL_RATIO)
    for mode, size in enumerate(obs.shape):
        counts = slice_counts(obs, mode)
        if size < _LEVEL_SLICES or np.median(counts) < _LEVEL_ENTRIES:
            continue
        levels = (np.bincount(obs.indices[:, mode], values / mean, size) + 1) / (counts + 1)
        logs = np.log(levels)
        width = float(np.ptp(np.quantile(logs, _LEVEL_RANGE)))
        if width > widest and not is_smooth(logs):
            shape = [size if other == mode else 1 for other in range(len(obs.shape))]
            found, widest = levels.reshape(shape), width
    return found


def is_smooth(series: np.ndarray) -> bool:
    """Whether neighbours are alike, by von Neumann's ratio, which is 2 for independent values."""
    return bool(np.mean(np.diff(series) ** 2) < 0.5 * series.var())
