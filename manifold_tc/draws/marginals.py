"""The distribution of each gap by itself, as a function of a standard normal number u.

    value = prediction + reach · g(u)

The *reach* is half the width of the gap's 90% interval, and g turns u into the matching quantile
of the held-out errors over their reach, so that a draw has their skew and their tails. Gaps are
then tied together through their u alone, as in a Gaussian copula.

A draw that passes a bound is set to it, as rain is to 0, and the distribution is shifted so that
its mean stays the prediction. A tight bound truncates it instead. A category, or a variable with
two values, takes each with the predicted probability.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from ..intervals.held_out import REACH_LEVEL, HeldOut
from ..knowledge.encoding import Coding
from ..knowledge.truncated import quantile
from ..tensors.blend import moved, picked
from ..units.standard import Units
from .target import Target

#: The values of u at which g is tabulated, and the probability of each.
KNOTS = np.linspace(-4.0, 4.0, 81)
MASSES = np.exp(-(KNOTS**2) / 2) / np.exp(-(KNOTS**2) / 2).sum()
#: A normal distribution's reach, in standard deviations.
NORMAL_REACH = float(ndtri((1 + REACH_LEVEL) / 2))

# A variable's own g is shrunk towards the common one, and that towards the normal, as so many
# independent errors would.
_PRIOR_ERRORS = 40
# With fewer entries, a variable may show only two values by chance.
_FEWEST_FOR_LABELS = 10
# More variables than this are not looked at one by one.
_MOST_VARIABLES = 500
_SMALLEST_REACH = 1e-300

Positions = tuple[np.ndarray | None, ...]


@dataclass(frozen=True, eq=False)
class Variables:
    """What the fitted entries show of each of V variables. Data with no such mode are one.

    Attributes
    ----------
    mode : int or None
    curves : ndarray of shape (V, knots)
        The function g, with the mean 0.
    least, most : ndarray of shape (V,)
        The extremes of the entries.
    has_labels : ndarray of bool, shape (V,)
        Whether the entries take no value but those two, which may be one.
    positions : tuple
        Where each slice went when unsorted modes were sorted. Variables are in that order.
    """

    mode: int | None
    curves: np.ndarray
    least: np.ndarray
    most: np.ndarray
    has_labels: np.ndarray
    positions: Positions

    def of(self, indices: np.ndarray) -> np.ndarray:
        """Return the variable of each of the (m, K) indices in sorted positions."""
        if self.mode is None:
            return np.zeros(len(indices), np.int64)
        return indices[:, self.mode].astype(np.int64)

    def shared(self, growing: int) -> Variables:
        """Return what still holds for new slices along the mode `growing`."""
        positions = tuple(None if k == growing else p for k, p in enumerate(self.positions))
        if self.mode != growing:
            return replace(self, positions=positions)
        curve = self.curves.mean(axis=0, keepdims=True)
        ends = self.least.min(keepdims=True), self.most.max(keepdims=True)
        has_labels = np.array([self.has_labels.all() and np.ptp(self.most) == 0])
        return Variables(None, curve, *ends, has_labels, positions)


def describe_variables(
    fitted: Target, held: HeldOut, positions: Positions, unit_mode: int | None
) -> Variables:
    """Tabulate g for each variable of the fitted data, and find those that are labels.

    The slices of `unit_mode`, if there is one, have units of their own.
    """
    mode = held.survey.variables if unit_mode is None else unit_mode
    if not fitted.encoding.is_plain:
        mode = len(fitted.shape) - 1
    if mode is not None and fitted.shape[mode] > _MOST_VARIABLES:
        mode = None
    count = 1 if mode is None else fitted.shape[mode]
    ends = np.full(count, np.inf), np.full(count, -np.inf)
    found = Variables(mode, np.zeros((count, len(KNOTS))), *ends, np.zeros(count, bool), positions)

    values, own = fitted.entries.values, found.of(moved(fitted.entries.indices, positions))
    np.minimum.at(found.least, own, values)
    np.maximum.at(found.most, own, values)
    between = np.bincount(own, (values > found.least[own]) & (values < found.most[own]), count)
    enough = np.bincount(own, minlength=count) >= _FEWEST_FOR_LABELS
    found.has_labels[:] = (between == 0) & enough

    own = found.of(held.indices)
    common = _curve(held.take(~found.has_labels[own]), KNOTS / NORMAL_REACH)
    for variable in range(count):
        found.curves[variable] = _curve(held.take(own == variable), common)
    return found


def _curve(held: HeldOut, prior: np.ndarray) -> np.ndarray:
    """Tabulate the weighted quantiles of some scores, shrunk towards a `prior` curve."""
    if not len(held.scores):
        return prior
    order = np.argsort(held.scores)
    weights = held.weights[order].astype(float)
    shares = (np.cumsum(weights) - weights / 2) / weights.sum()
    own = np.interp(ndtr(KNOTS), shares, held.scores[order])
    count = len(held.scores) ** 2 / np.sum(np.unique(held.groups, return_counts=True)[1] ** 2.0)
    curve = prior + (own - prior) * count / (count + _PRIOR_ERRORS)
    return curve - MASSES @ curve


class Marginals:
    """The distributions of some cells of a target.

    Parameters
    ----------
    target : Target
    variables : Variables
    indices : ndarray of shape (m, K)

    Attributes
    ----------
    sources : ndarray of shape (m, K)
        The cell whose u each takes, in sorted positions. The indicators of a category share one.
    lower, upper, tight : ndarray of shape (m,)
        The bounds on the data's scale, the user's and those that the entries suggest.
    reaches : ndarray of shape (m,)
        In the standard `units`.
    """

    def __init__(self, target: Target, variables: Variables, indices: np.ndarray) -> None:
        self._at = moved(indices, variables.positions)
        self._own = variables.of(self._at)
        self._curves = variables.curves
        self._centres, reaches, self.units = target.intervals(indices)
        self.reaches = np.maximum(reaches, _SMALLEST_REACH)
        self._has_counts = target.fit.method.loss_function._takes_counts
        asked = getattr(target.fit.method, "_asked_loss", None)
        self._has_counts |= asked is not None and asked._takes_counts

        predicted = self.units.from_standard(self._centres, self._at)
        self._set_bounds(target, variables, indices, predicted)
        self._set_labels(target, variables, indices, predicted)

    def _set_bounds(
        self, target: Target, variables: Variables, indices: np.ndarray, predicted: np.ndarray
    ) -> None:
        """Gather the bounds, and shift each centre by what keeps its mean within them."""
        units, at = self.units, self._at
        least, most = variables.least[self._own], variables.most[self._own]
        lower, upper, self.tight = target.bounds(indices)
        suggested = picked(units.lower, at)
        if variables.least.min() >= 0:  # only "auto" notes this in its units
            suggested = np.maximum(suggested, 0.0)
        self.lower = _floor(lower, suggested, least, predicted).clip(max=upper)
        self.upper = -_floor(-upper, -picked(units.upper, at), -most, -predicted)
        self.upper = self.upper.clip(min=self.lower)
        if self._has_counts:
            self.lower = self.lower.clip(min=0.0)

        self._low, self._high = (_standard(units, end, at) for end in (self.lower, self.upper))
        if units.logged is not None:  # the exponential of a far tail would outweigh all else
            top = np.maximum(_standard(units, most, at), np.maximum(self._centres, self._low))
            capped = np.minimum(self._high, top + self.reaches)
            self._high = np.where(picked(units.logged, at), capped, self._high)
        self._shifts = np.zeros(len(at))
        for variable in np.unique(self._own):
            rows = np.flatnonzero((self._own == variable) & ~self.tight)
            curve, centres = self._curves[variable], self._centres[rows]
            with np.errstate(over="ignore"):
                below = (centres - self._low[rows]) / self.reaches[rows]
                above = (self._high[rows] - centres) / self.reaches[rows]
            self._shifts[rows] = _shift(curve, below) - _shift(-curve, above)

    def _set_labels(
        self, target: Target, variables: Variables, indices: np.ndarray, predicted: np.ndarray
    ) -> None:
        """Give each cell with two outcomes the span of probabilities in which it takes the high."""
        self._is_label = variables.has_labels[self._own]
        self._outcomes = np.array([variables.least[self._own], variables.most[self._own]])
        self._span = np.ones((2, len(indices)))
        rows = self._is_label
        chances = predicted[rows]
        asked = getattr(target.fit.method, "_asked_loss", None) or target.fit.method.loss_function
        if not asked._takes_labels:
            low, high = self._outcomes[:, rows]
            chances = (chances - low) / np.where(high > low, high - low, 1.0)
        self._span[0, rows] = 1 - chances

        sources = indices.copy()
        for coding in target.encoding.codings:
            for number, column in enumerate(coding.columns):
                rows = np.flatnonzero(indices[:, -1] == column)
                if not len(rows):
                    continue
                edges = _class_edges(target, coding, indices[rows, :-1])
                own = number + (len(coding.columns) == 1)
                self._span[:, rows] = edges[:, own : own + 2].T
                self._outcomes[:, rows] = [[0.0], [target.encoding.unit]]
                self._is_label[rows] = True
                sources[rows, -1] = coding.columns[0]
        self.sources = moved(sources, variables.positions)

    def values(self, normal: np.ndarray, factor: float | np.ndarray = 1.0) -> np.ndarray:
        """Return the (m,) values for (m,) `normal` numbers, with errors `factor` times as large."""
        place = ((normal - KNOTS[0]) / (KNOTS[1] - KNOTS[0])).clip(0, len(KNOTS) - 1)
        left = np.minimum(place.astype(np.int64), len(KNOTS) - 2)
        start, end = self._curves[self._own, left], self._curves[self._own, left + 1]
        scores = factor * (start + (place - left) * (end - start))
        standard = self._centres + self.reaches * (scores + self._shifts)
        if (rows := self.tight & (self._low < self._high)).any():
            spreads = self.reaches[rows] / NORMAL_REACH
            ends = self._low[rows], self._high[rows]
            standard[rows] = quantile(self._centres[rows], spreads, *ends, ndtr(normal[rows]))
        values = self.units.from_standard(standard.clip(self._low, self._high), self._at)
        if self._has_counts:
            values = np.rint(values)
        values = values.clip(self.lower, self.upper)

        rows = self._is_label
        levels = ndtr(normal[rows])
        is_high = (self._span[0, rows] < levels) & (levels <= self._span[1, rows])
        values[rows] = np.where(is_high, self._outcomes[1, rows], self._outcomes[0, rows])
        return values


def _floor(
    given: np.ndarray, suggested: float | np.ndarray, least: np.ndarray, predicted: np.ndarray
) -> np.ndarray:
    """Combine the user's lower bound with the one that the entries suggest.

    Where the `least` entry stays above the bound, so do the draws: a wage keeps its logarithm.
    """
    bound = np.maximum(given, suggested)
    nearest = np.minimum(least, predicted)
    return np.where(nearest > bound, (bound + nearest) / 2, bound)


def _standard(units: Units, values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Standardise bounds, which may be infinite."""
    with np.errstate(over="ignore"):
        return units.to_standard(values, indices)


def _shift(curve: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Solve ``mean(max(room + shift + g, 0)) = room`` for the shift, in reaches."""
    moves = np.sort(-curve)
    means = np.maximum(moves[:, None] + curve, 0.0) @ MASSES
    return np.interp(room, means, moves - means, right=0.0)


def _class_edges(target: Target, coding: Coding, rows: np.ndarray) -> np.ndarray:
    """Return the (m, classes + 1) cumulative probabilities of a category in (m, K − 1) rows."""
    levels = target.encoding.probabilities(coding, target.fit.predict, rows)
    classes = levels @ (coding.classes[:, None] == np.arange(coding.classes.max() + 1))
    edges = np.cumsum(classes, axis=1)
    return np.column_stack([np.full(len(rows), -1.0), edges / edges[:, -1:]])
