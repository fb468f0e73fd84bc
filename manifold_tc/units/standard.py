"""Changes of units: from the data's own to the standard ones that models work in, and back.

*Standard* values have a mean of 0 and a variance of 1, in the whole tensor or in each variable.
`choice.py` chooses the `Units` that give them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..data.indices import pick
from ..data.observations import Observations, with_values
from ..tensors.blend import Mapped, picked
from ..tensors.factored import FactoredTensor

#: The median, and about one Gaussian deviation to each side: a spread that outliers cannot inflate.
BULK = (0.15, 0.5, 0.85)

# These keep a logarithm and an exponential finite.
_TINY = 1e-300
_LARGEST_LOGARITHM = 300.0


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


def is_smooth(series: np.ndarray) -> bool:
    """Whether neighbours are alike, by von Neumann's ratio, which is 2 for independent values."""
    return bool(np.mean(np.diff(series) ** 2) < 0.5 * series.var())
