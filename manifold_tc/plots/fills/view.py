"""The given values, the fills and their bounds, for the few slices that are drawn.

A figure shows little of a large tensor, so only the gaps that it draws are predicted.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...completion import Completion
from ...data.indices import find_rows, pick
from ...data.observations import Observations
from .._entries import observed_within
from .._labels import has_words, label_text, position_text

#: Dark grey and orange, which differ in any kind of colour vision and in print.
GIVEN = "0.25"
FILLED = "#e66100"
BAND = "#f7c59f"  # a paler orange, for intervals
# A mask of the whole grid costs a byte a cell, which is little up to these sizes.
_MASK_CELLS = 50_000_000
_MASK_CELLS_PER_ENTRY = 100


@dataclass(frozen=True)
class Values:
    """The values in a slice, as arrays of one shape.

    `given` is NaN in the gaps. `filled` and its bounds `lower` and `upper` are NaN outside them.
    """

    given: np.ndarray
    filled: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def part(self, index: slice | np.ndarray) -> Values:
        """Take the values at some positions along the first axis."""
        return Values(*(array[index] for array in vars(self).values()))


class Fills:
    """The gaps of a fit, from which a figure picks slices to draw.

    Parameters
    ----------
    fit : Completion
    level : float or None
        The intervals' level, or None to compute none.
    listed : (m, K) int array, optional
        The gaps that were filled. By default they are all the gaps within the fit's `where`.
    gridded : bool
        Whether the tensor may be drawn as a grid, rather than as a list of entries.

    Attributes
    ----------
    count : int
        The number of gaps.
    mask : bool array or None
        True at the gaps. It is None if the grid is too large, or `gridded` is false.
    """

    def __init__(
        self,
        fit: Completion,
        level: float | None,
        listed: np.ndarray | None = None,
        gridded: bool = True,
    ) -> None:
        obs = fit._fitted_entries()
        obs._require_real("This plot", "Draw the real part or the modulus of fill() instead.")
        if not isinstance(obs, Observations):
            raise ValueError("This plot needs the entries on one machine. Use filled_slice.")
        self.fit = fit
        self.level = level
        self.obs = obs
        self.axes = obs._axes
        cells, where = math.prod(obs.shape), obs._axes.where
        self._where = np.ones((1,) * len(obs.shape), bool) if where is None else where
        self.listed = None if listed is None else listed[pick(self._where, listed)]

        inside = int(self._where.sum()) * (cells // self._where.size)
        self.count = inside - int(pick(self._where, obs.indices).sum())
        if self.listed is not None:
            self.count = len(self.listed)

        self.mask = None
        if gridded and cells <= max(_MASK_CELLS, _MASK_CELLS_PER_ENTRY * len(obs)):
            self.mask = np.full(obs.shape, listed is None)
            if listed is not None:
                self.mask[tuple(listed.T)] = True
            self.mask[tuple(obs.indices.T)] = False
            self.mask &= self._where
            self.count = int(self.mask.sum())

    @property
    def interval_name(self) -> str:
        """What the legend calls the bounds."""
        return "" if self.level is None else f"{100 * self.level:g}% interval"

    def at(self, gaps: np.ndarray) -> Values:
        """Predict the fills and their bounds at (m, K) indices. An infinite bound becomes NaN."""
        values = np.full((4, len(gaps)), np.nan)
        if len(gaps):
            values[1] = self.fit.predict(gaps)
            if self.level is not None:
                values[2:] = self.fit.interval(gaps, self.level)
        return Values(*np.where(np.isfinite(values), values, np.nan))

    def block(self, free: Sequence[int], fixed: Mapping[int, int], step: int = 1) -> Values:
        """Give the slice along the modes `free`, with the others at their `fixed` positions.

        The arrays' axes are in the order of `free`. The first two take every `step`-th position.
        """
        assert self.mask is not None
        spans = []
        for mode, size in enumerate(self.obs.shape):
            if mode in free:
                spans.append(range(0, size, step if mode in free[:2] else 1))
            else:
                position = fixed.get(mode, 0)
                spans.append(range(position, position + 1))
        gaps = self.mask[tuple(slice(span.start, span.stop, span.step) for span in spans)]
        starts, steps = np.array([(span.start, span.step) for span in spans]).T
        values, known = observed_within(self.obs, spans).reshape(2, *gaps.shape)
        arrays = [np.where(known, values, np.nan), *np.full((3, *gaps.shape), np.nan)]
        found = self.at(starts + steps * np.argwhere(gaps))
        for array, part in zip(arrays[1:], (found.filled, found.lower, found.upper), strict=True):
            array[gaps] = part
        shape = [len(spans[mode]) for mode in free]
        return Values(*(np.moveaxis(a, free, range(len(free))).reshape(shape) for a in arrays))

    def series(self, time: Sequence[int], fixed: Mapping[int, int]) -> Values:
        """Give the slice along the modes `time`, laid end to end."""
        return Values(*(array.ravel() for array in vars(self.block(time, fixed)).values()))

    def choose(
        self, free: Sequence[int], count: int, variables: int | None = None, most: int = 0
    ) -> tuple[list[dict[int, int]], int]:
        """Choose slices along the modes `free` to draw.

        The `count` slices range from the one with most gaps to the one with fewest. Each position
        of the mode `variables` gets its own, up to `most` in all.

        Returns the positions of the other modes for each slice, and how many slices have gaps.
        """
        assert self.mask is not None
        rest = [mode for mode in range(self.mask.ndim) if mode not in free]
        gaps = np.asarray(self.mask.sum(axis=tuple(free)))
        seen = np.zeros(gaps.shape, bool)
        seen[tuple(self.obs.indices[:, mode] for mode in rest)] = True
        # A slice with nothing given has nothing to check its fills against.
        eligible = next(part for part in (seen & (gaps > 0), gaps > 0, seen) if part.any())
        ranked = np.flatnonzero(eligible)
        ranked = ranked[np.argsort(-gaps.ravel()[ranked], kind="stable")]
        groups = [ranked]
        if variables in rest:
            which = np.unravel_index(ranked, gaps.shape)[rest.index(variables)]
            first_seen = np.sort(np.unique(which, return_index=True)[1])
            most_gaps_first = which[first_seen]
            shown = np.sort(evenly(most_gaps_first, most))
            groups = [ranked[which == position] for position in shown]
        chosen = np.concatenate([evenly(group, max(1, count // len(groups))) for group in groups])
        places = [map(int, np.unravel_index(number, gaps.shape)) for number in chosen]
        return [dict(zip(rest, place, strict=True)) for place in places], int((gaps > 0).sum())

    def sample(self, most: int) -> np.ndarray:
        """Draw the (m, K) indices of at most `most` gaps, the same ones each time."""
        rng, shape = np.random.default_rng(0), self.obs.shape
        if self.mask is not None:
            flat = np.flatnonzero(self.mask)
            flat = rng.choice(flat, min(most, len(flat)), replace=False)
            return np.column_stack(np.unravel_index(flat, shape))
        if self.listed is not None:
            return rng.choice(self.listed, min(most, len(self.listed)), replace=False)
        # A grid too large for a mask is nearly all gaps, so few random cells are rejected.
        drawn = rng.integers(0, shape, (most, len(shape)))
        return drawn[(find_rows(self.obs.indices, drawn, shape) < 0) & pick(self._where, drawn)]

    def place(self, fixed: Mapping[int, int]) -> str:
        """Name the slice at the `fixed` positions, in the user's words."""
        base = self.axes.index_base or 0
        texts = []
        for mode, position in fixed.items():
            name = self.axes.name(mode)
            if self.obs.shape[mode] == 1 and not name:
                continue
            # The name of a table's column speaks for itself.
            bare = has_words(self.axes, mode) and name in (None, "column")
            describe = label_text if bare else position_text
            texts.append(describe(self.axes, mode, position, base))
        return ", ".join(texts)


def evenly(items: np.ndarray, most: int) -> np.ndarray:
    """Pick at most `most` of the items, evenly spaced from the first to the last."""
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


def selection(shown: int, total: int, things: str) -> str:
    """Write a caption that says how many of the `things` are drawn, unless all are."""
    return f"{shown} of the {total:,} {things} with gaps" if total > shown else ""
