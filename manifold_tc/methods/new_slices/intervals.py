"""Prediction intervals on new slices, by split conformal prediction.

A predictor says how uncertain each cell of a window is, up to a factor. `ErrorScales` holds that
factor's distribution, as measured on slices which the model has not seen. Reference: Lei, G'Sell,
Rinaldo, Tibshirani and Wasserman, *Distribution-free predictive inference for regression*.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ...data.indices import pick
from ...data.messages import FitWarning, warn
from ..base import Fit

#: A position's own mean error is shrunk towards the common one as this many errors would.
_PRIOR_ERRORS = 20
#: A slice's own residuals are shrunk towards the expected size as this many entries would.
_PRIOR_RESIDUALS = 6
#: Errors count for at most this many times their mean, so that an outlier sets no width.
_ERROR_CAP = 8.0
#: Keeps rounding from lifting a whole number to the next.
_WHOLE = 1e-9
#: The most errors that are kept, as quantiles, which bounds a saved model's size.
_MOST_SCORES = 20_000


class Uncertainty(ABC):
    """How large the error in each cell of a window is likely to be, up to a factor."""

    @abstractmethod
    def at(self, indices: np.ndarray) -> np.ndarray:
        """Return a positive number for each of the (m, K) indices."""


def shrunk_ratios(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Average squared residuals whose expected value is 1, and draw the mean of few towards 1.

    Parameters
    ----------
    sums, counts : arrays of one shape
        The sum and the number of the squares in each slice.

    Returns
    -------
    array
        Positive numbers.
    """
    return (sums + _PRIOR_RESIDUALS) / (counts + _PRIOR_RESIDUALS)


@dataclass(frozen=True, eq=False)
class ErrorScales:
    """Held-out errors on unseen slices.

    Attributes
    ----------
    factors : tuple of arrays
        For each mode that does not grow, the relative size of the errors at each position, such as
        in each column. They broadcast.
    scores : array
        The errors, divided by their uncertainty and by these factors, in rising order.
    """

    factors: tuple[np.ndarray, ...]
    scores: np.ndarray

    @classmethod
    def of(
        cls, sizes: np.ndarray, indices: np.ndarray, shape: tuple[int, ...], growing: int
    ) -> ErrorScales:
        """Summarise the (m,) `sizes` of errors over uncertainties, found at (m, K) `indices`."""
        factors = []
        for mode, length in enumerate(shape):
            if mode == growing or not sizes.any():
                continue
            positions = indices[:, mode]
            capped = np.minimum(sizes / sizes.mean(), _ERROR_CAP)
            sums = np.bincount(positions, capped / capped.mean(), length) + _PRIOR_ERRORS
            counts = np.bincount(positions, minlength=length) + _PRIOR_ERRORS
            along = [length if other == mode else 1 for other in range(len(shape))]
            factors.append((sums / counts).reshape(along))
            # An error is left out of its own factor, as a new one would be.
            sizes = sizes * (counts[positions] - 1) / (sums[positions] - capped / capped.mean())
        scores = np.sort(sizes)
        if len(scores) > _MOST_SCORES:
            scores = scores[np.linspace(0, len(scores) - 1, _MOST_SCORES).round().astype(np.int64)]
        return cls(tuple(factors), scores)

    def half_widths(self, indices: np.ndarray, level: float) -> np.ndarray:
        """Return half an interval's width at (m, K) indices, for an uncertainty of 1."""
        place = max(math.ceil((len(self.scores) + 1) * level - _WHOLE), 1)
        if place > len(self.scores):
            fact = (
                f"Only {len(self.scores)} entries could be held out, too few to bound a share of "
                f"{level:g}, so the interval is infinite."
            )
            warn(FitWarning(fact, "Ask for a lower level.", code="infinite-interval"))
            return np.full(len(indices), np.inf)
        widths = np.full(len(indices), self.scores[place - 1])
        for factor in self.factors:
            widths *= pick(factor, indices)
        return widths


@dataclass(frozen=True, eq=False)
class WindowIntervals:
    """The calibration of a window's fit. Without `errors` it has only the `uncertainty`."""

    uncertainty: Uncertainty
    errors: ErrorScales | None

    def standard_interval(
        self, fit: Fit, indices: np.ndarray, level: float
    ) -> tuple[np.ndarray, np.ndarray, None]:
        """The intervals' centres and half widths, which have no units but the data's."""
        assert self.errors is not None
        reach = self.errors.half_widths(indices, level) * self.uncertainty.at(indices)
        return fit.predict(indices), reach, None

    def bounds(self, fit: Fit, indices: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds that hold a share `level` of the values at valid `indices`."""
        values, reach, _ = self.standard_interval(fit, indices, level)
        return values - reach, values + reach
