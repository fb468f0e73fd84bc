"""The given values, the fills and their bounds, for the few slices that are drawn."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...completion import Completion
from ...data.indices import find_rows, pick
from ...data.observations import Observations
from .._entries import observed_within
from .._labels import has_words, position_text

#: Dark grey and orange, which differ in any kind of colour vision and in print.
GIVEN, FILLED = "0.25", "#e66100"
BAND = "#f7c59f"
# A mask of the whole grid costs a byte a cell, which is little up to these sizes.
_MASK_CELLS, _MASK_CELLS_PER_ENTRY = 50_000_000, 100


@dataclass(frozen=True)
class Values:
    """Arrays of one shape. Each is NaN where it has nothing to say."""

    given: np.ndarray
    filled: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def part(self, index: slice | np.ndarray) -> Values:
        """The same at some positions along the first axis."""
        return Values(*(array[index] for array in vars(self).values()))


class Fills:
    """The gaps of a fit: those `listed` as (m, K) indices, or else all within its `where`.

    `mask` marks them on the grid. It is None if the grid is too large, or `gridded` is false.
    """

    def __init__(
        self,
        fit: Completion,
        level: float | None,
        listed: np.ndarray | None = None,
        gridded: bool = True,
    ) -> None:
        obs = fit.fitted_entries()
        if not isinstance(obs, Observations):
            raise ValueError("This plot needs the entries on one machine. Use filled_slice.")
        self.fit, self.level, self.obs, self.axes = fit, level, obs, obs.axes
        cells, where = math.prod(obs.shape), obs.axes.where
        self._where = np.ones((1,) * len(obs.shape), bool) if where is None else where
        self.listed = None if listed is None else listed[pick(self._where, listed)]
        self.mask = None
        inside = int(self._where.sum()) * (cells // self._where.size)
        self.count = inside - int(pick(self._where, obs.indices).sum())
        if self.listed is not None:
            self.count = len(self.listed)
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
        """The fills at (m, K) indices. An infinite bound is left out."""
        values = np.full((4, len(gaps)), np.nan)
        if len(gaps):
            values[1] = self.fit.predict(gaps)
            if self.level is not None:
                values[2:] = self.fit.interval(gaps, self.level)
        return Values(*np.where(np.isfinite(values), values, np.nan))

    def block(self, free: Sequence[int], fixed: Mapping[int, int], step: int = 1) -> Values:
        """The slice along the modes `free`, at every `step`-th position of the first two."""
        assert self.mask is not None
        spans = [
            range(0, size, step if mode in free[:2] else 1)
            if mode in free
            else range(fixed.get(mode, 0), fixed.get(mode, 0) + 1)
            for mode, size in enumerate(self.obs.shape)
        ]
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
        """The slice along the modes `time`, laid end to end."""
        return Values(*(array.ravel() for array in vars(self.block(time, fixed)).values()))

    def choose(
        self, free: Sequence[int], count: int, variables: int | None = None, most: int = 0
    ) -> tuple[list[dict[int, int]], int]:
        """Where to fix the other modes, and how many such slices have gaps.

        The `count` slices range from the one with most gaps to the one with fewest. Each position
        of the mode `variables` gets its own, up to `most` in all.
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
            shown = np.sort(evenly(which[np.sort(np.unique(which, return_index=True)[1])], most))
            groups = [ranked[which == position] for position in shown]
        chosen = np.concatenate([evenly(group, max(1, count // len(groups))) for group in groups])
        places = [map(int, np.unravel_index(number, gaps.shape)) for number in chosen]
        return [dict(zip(rest, place, strict=True)) for place in places], int((gaps > 0).sum())

    def sample(self, most: int) -> np.ndarray:
        """The indices of the gaps, or of `most` random ones."""
        rng, shape = np.random.default_rng(0), self.obs.shape
        if self.mask is not None:
            flat = np.flatnonzero(self.mask)
            flat = rng.choice(flat, min(most, len(flat)), replace=False)
            return np.column_stack(np.unravel_index(flat, shape))
        if self.listed is not None:
            return rng.choice(self.listed, min(most, len(self.listed)), replace=False)
        drawn = rng.integers(0, shape, (most, len(shape)))
        return drawn[(find_rows(self.obs.indices, drawn, shape) < 0) & pick(self._where, drawn)]

    def place(self, fixed: Mapping[int, int]) -> str:
        """A slice's name, in the user's words."""
        modes = [mode for mode in fixed if self.obs.shape[mode] > 1 or self.axes.name(mode)]
        base = self.axes.index_base or 0
        texts = {mode: position_text(self.axes, mode, fixed[mode], base) for mode in modes}
        for mode in modes:  # the name of a table's column speaks for itself
            if has_words(self.axes, mode) and self.axes.name(mode) in (None, "column"):
                texts[mode] = texts[mode].partition(": ")[2]
        return ", ".join(texts.values())


def evenly(items: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of the items, evenly spaced from the first to the last."""
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


def selection(shown: int, total: int, things: str) -> str:
    """A caption that says how much is not drawn."""
    return f"{shown} of the {total:,} {things} with gaps" if total > shown else ""
