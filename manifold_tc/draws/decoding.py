"""One copy as a tensor in the user's own terms: levels, angles and censored cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.indices import find_rows
from ..knowledge.encoding import Coding, Encoding, in_column
from ..knowledge.limits import Limits
from ..knowledge.truncated import from_scale, quantile, to_scale
from ..tensors.factored import FactoredTensor
from .fields import hashed_uniform
from .residuals import Draw

# Cells that are decoded at once, which bounds the temporary arrays.
_BLOCK = 2**18


@dataclass(frozen=True, eq=False, repr=False)
class DrawnTensor(FactoredTensor):
    """A draw of the encoded tensor, decoded.

    Attributes
    ----------
    draw : callable
        The encoded values at some indices.
    own_shape : tuple of int
        That of the user's tensor.
    encoding : Encoding
    limits : Limits or None
    key : int
        It seeds what is drawn here: the censored cells, and a level among the rare ones that share
        an indicator.
    """

    draw: Draw
    own_shape: tuple[int, ...]
    encoding: Encoding
    limits: Limits | None
    key: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.own_shape

    @property
    def rank(self) -> None:
        return None

    def levels(self, coding: Coding, rows: np.ndarray) -> np.ndarray:
        """Return the drawn level of a category in each of the (m, K − 1) rows, by its number."""
        classes = np.zeros(len(rows), np.int64)
        if coding.columns and len(rows):
            indicators = np.array([self.draw(in_column(rows, c)) for c in coding.columns])
            is_second = indicators[0] > self.encoding.unit / 2
            classes = indicators.argmax(axis=0) if len(indicators) > 1 else is_second * 1
        # Levels are lined up by class, each as long as its count, and a point in the class chooses.
        order = np.argsort(coding.classes, kind="stable")
        sizes = np.bincount(coding.classes.clip(0), coding.counts)
        uniform = hashed_uniform(in_column(rows, max(coding.columns, default=0)), self.key)
        points = (np.cumsum(sizes) - sizes)[classes] + np.floor(uniform * sizes[classes])
        return order[np.searchsorted(np.cumsum(coding.counts[order]), points, side="right")]

    def _values_at(self, indices: np.ndarray) -> np.ndarray:
        if not len(indices):
            return np.zeros(0)
        values = self.encoding.decode(self.draw, indices)
        encoded = self.encoding.indices(indices)
        for coding in self.encoding.codings:
            own = encoded[:, -1] == coding.position
            values[own] = coding.numbers[self.levels(coding, encoded[own, :-1])]
        if self.limits is not None and self.limits.censored is not None:
            self._draw_censored(values, indices, self.limits)
        return values

    def _draw_censored(self, values: np.ndarray, indices: np.ndarray, limits: Limits) -> None:
        """Draw, in place, those of the `values` that are known only to lie beyond a limit."""
        censored = limits.censored
        assert censored is not None
        found = find_rows(censored.indices, indices, self.shape)
        powers = limits.powers[indices[:, -1]]
        for power in np.unique(powers[found >= 0]).tolist():
            rows = np.flatnonzero((found >= 0) & (powers == power))
            lower, upper = limits.at(indices[rows])
            normal = censored.centre[found[rows]], censored.spread[found[rows]]
            ends = to_scale(lower, power), to_scale(upper, power)
            scores = quantile(*normal, *ends, hashed_uniform(indices[rows], self.key))
            values[rows] = from_scale(scores, power).clip(lower, upper)

    def _expand(self) -> np.ndarray:
        values = np.empty(self.shape)
        for start in range(0, values.size, _BLOCK):
            cells = np.arange(start, min(start + _BLOCK, values.size))
            indices = np.column_stack(np.unravel_index(cells, self.shape))
            values.ravel()[start : start + _BLOCK] = self._values_at(indices)
        return values
