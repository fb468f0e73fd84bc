"""`Target`: the data whose gaps are drawn, as the method saw them.

Samplers work on the *encoded* tensor, in which a category is indicator columns and an angle is a
cosine and a sine. It is the fitted data, or a window of new data.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from ..data.observations import Observations, known_cells
from ..intervals.held_out import REACH_LEVEL
from ..knowledge.decoded import decoded_of
from ..knowledge.encoding import Encoding
from ..knowledge.fitting import as_fitted
from ..knowledge.limits import Limits
from ..methods.base import Fit
from ..units.standard import Units

# Every gap is listed if the tensor is small, or in proportion to its entries.
_SMALL_CELLS = 500_000
_CELLS_PER_ENTRY = 30
# The reach of normal errors, over their median size.
_REACH_PER_MEDIAN = 2.44


@dataclass(frozen=True, eq=False)
class Target:
    """Encoded `entries` and their calibrated `fit`, with the `encoding` and the user's `limits`."""

    fit: Fit
    entries: Observations
    encoding: Encoding
    limits: Limits | None

    @classmethod
    def of(cls, fit: Fit, obs: Observations) -> Target:
        """Encode a fit of the user's tensor, and its canonical entries."""
        inner, entries = as_fitted(fit, obs)
        entries, decoded = cast(Observations, entries), decoded_of(fit)
        if decoded is None:
            return cls(inner, entries, Encoding(False, obs.shape[-1], obs.shape[-1]), None)
        return cls(inner, entries, decoded.encoding, decoded.limits)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the encoded tensor."""
        return self.entries.shape

    @property
    def is_dense(self) -> bool:
        """Whether an array of all the cells is affordable."""
        return math.prod(self.shape) <= max(_SMALL_CELLS, _CELLS_PER_ENTRY * len(self.entries))

    @cached_property
    def grid(self) -> np.ndarray:
        """The entries as a dense array, with NaN in the gaps."""
        grid = np.full(self.shape, np.nan)
        grid[tuple(self.entries.indices.T)] = self.entries.values
        return grid

    @cached_property
    def gaps(self) -> np.ndarray:
        """The sorted (n, K) indices of all the gaps."""
        return np.argwhere(~known_cells(self.entries))

    def intervals(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray, Units]:
        """Return the prediction and the reach at (m, K) indices, and the units of both."""
        calibration: Any = self.fit.calibration
        centres, reaches, units = calibration.standard_interval(self.fit, indices, REACH_LEVEL)
        if not np.isfinite(reaches).all():  # a few held-out errors still have a median
            reaches = calibration.standard_interval(self.fit, indices, 0.5)[1] * _REACH_PER_MEDIAN
        if not np.isfinite(reaches).all():
            raise ValueError(
                "Too few entries could be held out to tell how far a draw should vary. Fit more "
                "data, or use fill()."
            )
        ones = np.ones((1,) * len(self.shape))
        return centres, reaches, units or Units(0 * ones, ones)

    def bounds(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the user's lower and upper bounds at (m, K) indices, and which are tight.

        A tight bound rules out many values that its variable takes elsewhere.
        """
        lower, upper = np.full(len(indices), -np.inf), np.full(len(indices), np.inf)
        tight = np.zeros(len(indices), bool)
        if self.limits is not None:
            columns = indices[:, -1]
            own = (columns < self.encoding.variables) & ~np.isin(columns, self.encoding.replaced)
            if self.encoding.is_plain:
                own[:] = True
            at = indices[own, :-1] if self.encoding.adds_mode else indices[own]
            lower[own], upper[own] = self.limits.at(at)
            tight[own] = self.limits.is_tight(at)
        return lower, upper, tight
