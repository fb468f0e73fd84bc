"""Changes of units: from the data's own to the standard ones that models work in, and back.

*Standard* values have a mean of 0 and a variance of 1, in the whole tensor or in each variable.
`scaling.py` chooses the `Units` that give them. A `Transform` is a further change, which one model
makes for itself.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..tensors.blend import Mapped, picked
from ..tensors.factored import FactoredTensor
from .entries import slice_counts
from .indices import pick
from .observations import Observations, with_values

#: The median, and about one Gaussian deviation to each side: a spread that outliers cannot inflate.
BULK = (0.15, 0.5, 0.85)

# Labels and counts must come back from standard units free of rounding errors.
_DECIMALS = 9
# These keep a logarithm and an exponential finite.
_TINY = 1e-300
_LARGEST_LOGARITHM = 300.0
# A zero may come back from standard units this far below 0.
_ROUNDING = 1e-9
# Slices have levels of their own if their means differ by this factor between these quantiles.
_LEVEL_FACTOR = 3
_LEVEL_RANGE = (0.05, 0.95)
# To show that, a mode needs so many slices, and a typical one so many entries.
_LEVEL_SLICES = 3
_LEVEL_ENTRIES = 20


@dataclass(frozen=True, eq=False)
class Transform:
    """A change of units: ``outer value = centre + scale · link(inner value)``."""

    centre: np.ndarray
    scale: np.ndarray
    link: str = "identity"

    def forward(self, obs: Observations) -> Observations:
        """Take the centre and scale out of some entries."""
        values = (obs.values - pick(self.centre, obs.indices)) / pick(self.scale, obs.indices)
        if self.link != "identity":
            values = values.round(_DECIMALS).clip(0)
        return with_values(obs, values)

    def backward(self, tensor: FactoredTensor) -> Mapped:
        """Bring a model of the entries that `forward` gives to the outer units."""
        return Mapped(tensor, self.centre, self.scale, self.link)


@dataclass(frozen=True, eq=False)
class Units:
    """``value = centre + scale · standard value``, or the exponential of that where `logged`.

    Attributes
    ----------
    centre, scale : ndarray
        Like the other arrays, they have an axis for every mode, and broadcast.
    mode : int or None
        The only mode along which `centre`, `scale` and `logged` vary.
    kind : {"binary", "skewed", "real"}
        Skewed values are also non-negative.
    lower, upper : float or ndarray
        Bounds that the entries suggest, on the data's scale.
    logged : ndarray of bool, or None
    """

    centre: np.ndarray
    scale: np.ndarray
    mode: int | None = None
    kind: Literal["binary", "skewed", "real"] = "real"
    lower: float | np.ndarray = -math.inf
    upper: float | np.ndarray = math.inf
    logged: np.ndarray | None = None

    def to_standard(self, values: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """Standardise the (m,) `values` at (m, K) `indices`."""
        if self.logged is not None:
            values = np.where(pick(self.logged, indices), np.log(values.clip(_TINY)), values)
        return (values - pick(self.centre, indices)) / pick(self.scale, indices)

    def standardise(self, obs: Observations) -> Observations:
        """Give the same entries with standard values."""
        return with_values(obs, self.to_standard(obs.values, obs.indices))

    @property
    def zero(self) -> np.ndarray:
        """The standard value of a 0 in the data."""
        return -self.centre / self.scale

    def restore(self, tensor: FactoredTensor, clip: bool = True) -> Mapped:
        """Bring a model of standard values to the data's scale, within the bounds if `clip`."""
        bounds = (self.lower, self.upper) if clip else (-math.inf, math.inf)
        return Mapped(tensor, self.centre, self.scale, "identity", *bounds, self.logged)

    def from_standard(self, values: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """Bring standard `values` at (m, K) `indices` to the data's scale, with no bound."""
        values = pick(self.centre, indices) + pick(self.scale, indices) * values
        if self.logged is None:
            return values
        exponentials = np.exp(values.clip(max=_LARGEST_LOGARITHM))
        return np.where(pick(self.logged, indices), exponentials, values)

    def clip(self, values: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """Bring `values` on the data's scale, at (m, K) `indices`, within the bounds."""
        return values.clip(picked(self.lower, indices), picked(self.upper, indices))


def along(values: np.ndarray, mode: int | None, order: int) -> np.ndarray:
    """Shape values so that they broadcast along one mode.

    Parameters
    ----------
    values : ndarray
        One for each slice of the mode, or a single one if `mode` is None.
    mode : int or None
    order : int
        The number of modes.

    Returns
    -------
    ndarray
        With `order` axes.
    """
    return np.reshape(values, [-1 if other == mode else 1 for other in range(order)])


def relative_levels(obs: Observations, zero: float) -> np.ndarray | None:
    """Find a mode along which the means of non-negative data differ severalfold and abruptly.

    A busy station varies by more than a quiet one, and by a like share of its own level.

    Parameters
    ----------
    obs : Observations
        In standard units that all the slices share.
    zero : float
        The standard value of a 0 in the data.

    Returns
    -------
    ndarray or None
        Each slice's mean over the mean of all, as an array that broadcasts.
    """
    values = obs.values - zero
    if not values.min() >= -_ROUNDING or (mean := float(values.mean())) <= 0:
        return None
    found = None
    widest = math.log(_LEVEL_FACTOR)
    for mode, size in enumerate(obs.shape):
        counts = slice_counts(obs, mode)
        if size < _LEVEL_SLICES or np.median(counts) < _LEVEL_ENTRIES:
            continue
        levels = (np.bincount(obs.indices[:, mode], values / mean, size) + 1) / (counts + 1)
        logs = np.log(levels)
        width = float(np.ptp(np.quantile(logs, _LEVEL_RANGE)))
        if width > widest and not is_smooth(logs):
            found = along(levels, mode, len(obs.shape))
            widest = width
    return found


def is_smooth(series: np.ndarray) -> bool:
    """Whether neighbours are alike, by von Neumann's ratio, which is 2 for independent values."""
    return bool(np.mean(np.diff(series) ** 2) < 0.5 * series.var())
