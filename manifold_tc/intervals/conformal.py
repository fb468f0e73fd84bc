"""Prediction intervals by split conformal prediction.

Held-out errors are each divided by a local scale. A quantile of these *scores*, times the scale at
a gap, is half the width of its interval (Lei, G'Sell, Rinaldo, Tibshirani and Wasserman,
*Distribution-free predictive inference for regression*). The coverage holds as far as the real
gaps are like the held-out entries.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from ..data.messages import FitWarning, warn
from ..methods.base import Fit
from ..tensors.blend import Mapped, in_holes, moved
from ..units.standard import Units
from .held_out import HeldOut
from .spread import Predict, Spread

# Keeps rounding from lifting a whole number to the next.
_WHOLE = 1e-9


@dataclass(frozen=True, eq=False)
class Calibration:
    """Sorted held-out errors, each divided by its `spread`: outside the `holes`, and inside.

    The errors are in standard `units`, if there are any, and the maps in the sorted `positions`.
    `held` has some of them with their signs and places, for draws.
    """

    spread: Spread
    scores: tuple[np.ndarray, np.ndarray]
    holes: tuple[np.ndarray, ...] = ()
    units: Units | None = None
    positions: tuple[np.ndarray | None, ...] = ()
    held: HeldOut | None = None

    def reach(
        self, predict: Predict, indices: np.ndarray, values: np.ndarray, level: float
    ) -> np.ndarray:
        """Half the intervals' width around standard `values`, at `indices` in sorted positions."""
        inside = in_holes(self.holes, indices).view(np.int8)
        quantiles = np.array([_quantile(scores, level) for scores in self.scores])
        return quantiles[inside] * self.spread.at(predict, indices, values)

    def standard_interval(
        self, fit: Fit, indices: np.ndarray, level: float
    ) -> tuple[np.ndarray, np.ndarray, Units | None]:
        """The intervals' centres and half widths before any bound, and the units of both."""
        back = tuple(along if along is None else np.argsort(along) for along in self.positions)
        predict = in_standard_units(lambda at: fit.predict(moved(at, back)), self.units)
        indices = moved(indices, self.positions)
        values = predict(indices)
        return values, self.reach(predict, indices, values, level), self.units

    def bounds(self, fit: Fit, indices: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds that hold a share `level` of the values at valid `indices`."""
        check_level(level)
        values, reach, _ = self.standard_interval(fit, indices, level)
        if np.isinf(reach).any():
            fact = (
                f"Only {min(map(len, self.scores))} entries could be held out, too few to bound a "
                f"share of {level:g}, so the interval is infinite."
            )
            warn(FitWarning(fact, "Ask for a lower level.", code="infinite-interval"))
        ends = values - reach, values + reach
        if self.units is not None:
            # Rounding on the way back must not leave the prediction outside.
            middle = fit.predict(indices)
            indices = moved(indices, self.positions)
            lower, upper = (self.units.from_standard(end, indices) for end in ends)
            lower, upper = (self.units.clip(end, indices) for end in (lower, upper))
            return np.minimum(lower, middle), np.maximum(upper, middle)
        if isinstance(fit.tensor, Mapped):
            return ends[0].clip(min=fit.tensor.lower), ends[1].clip(max=fit.tensor.upper)
        return ends


def in_standard_units(predict: Predict, units: Units | None) -> Predict:
    """Turn a function that predicts on the data's scale into one of standard values."""
    return predict if units is None else lambda at: units.to_standard(predict(at), at)


def check_level(level: object) -> None:
    """Refuse a level that is not a probability."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.9; got {level!r}.")


def _quantile(scores: np.ndarray, level: float) -> float:
    """The conformal quantile: the ⌈(n + 1) · level⌉-th smallest of n sorted scores."""
    place = math.ceil((len(scores) + 1) * level - _WHOLE)
    return float(scores[max(place, 1) - 1]) if place <= len(scores) else math.inf
