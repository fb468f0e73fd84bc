"""Completing a Dask DataFrame from samples of its rows.

A table of independent rows gets one model, fitted to random rows from all over it. A series is cut
into *stretches* of consecutive partitions, and each gets a model of the rows in its middle. The
partitions are then filled as new data.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from .._optional import require
from ..auto.pruning import pruned_blends
from ..completion import Completion
from ..data.entries import Entries
from ..data.messages import muted
from ..data.observations import Observations, canonical
from ..data.ordering import find_ordered
from ..input_notes import LEAVE_EMPTY_CODES
from ..io.sources import adapt
from ..new_data.lazy_frames import (
    RowBlocks,
    check_grouped,
    joined,
    partition_task,
    with_float_variables,
)
from . import sizes
from .fields import Fitter

#: The rows from which the kind of table is judged.
_GLIMPSE_ROWS = 20_000
#: Random rows are drawn from at most this many partitions.
_MOST_SAMPLED_PARTITIONS = 64
#: A long table with a smaller share of its grid is a list of ratings. A sample of its rows would
#: lack most of its labels.
_LEAST_DENSITY = 0.1


class TooSparse(ValueError):
    """A long table that no sample of rows can stand for."""


@dataclass(frozen=True, eq=False)
class FramePlan:
    """How a Dask DataFrame is completed.

    Attributes
    ----------
    frame : dask.dataframe.DataFrame
    lengths : ndarray of int
        The rows in each partition.
    with_gaps : list
        The columns that have any.
    stretches : list of range
        The partitions that share a model.
    is_series : bool
    sample_rows : int
    seed : int
    fitter : Fitter
    """

    frame: Any
    lengths: np.ndarray
    with_gaps: list[Any]
    stretches: list[range]
    is_series: bool
    sample_rows: int
    seed: int
    fitter: Fitter

    has_whole_slices = True

    @classmethod
    def of(cls, frame: Any, fitter: Fitter, seed: int) -> FramePlan:
        """Read the frame once, to count its rows and gaps, and plan the fits.

        Parameters
        ----------
        frame : dask.dataframe.DataFrame
        fitter : Fitter
        seed : int

        Returns
        -------
        FramePlan

        Raises
        ------
        TooSparse
        """
        dask, parts = require("dask", "dask"), frame.to_delayed()
        surveys = dask.compute(*map(dask.delayed(_survey), parts))
        lengths = np.array([length for length, _ in surveys])
        if not lengths.any():
            raise ValueError("There is no observed entry. At least one value must be known.")
        with_gaps = list(frame.columns[np.any([gaps for _, gaps in surveys], axis=0)])
        is_series = _is_series(_rows(parts, lengths, 0, _GLIMPSE_ROWS).compute())
        sample_rows = max(sizes.SAMPLE_CELLS // len(frame.columns), 1)
        stretches = [range(len(parts))]
        if is_series:
            stretches = _stretches(lengths, sizes.SLICES_PER_SAMPLED * sample_rows)
        return cls(frame, lengths, with_gaps, stretches, is_series, sample_rows, seed, fitter)

    def __len__(self) -> int:
        """The number of fits."""
        return len(self.stretches)

    def with_fitter(self, fitter: Fitter) -> FramePlan:
        """Return the same plan with another way to fit."""
        return replace(self, fitter=fitter)

    def describe(self) -> str:
        """Say in a phrase how the data are cut."""
        rows = int(self.lengths.sum())
        each = f" in each of {len(self):,} stretches" if len(self) > 1 else ""
        fitted = min(self.sample_rows, rows)
        return f"{rows:,} rows in {len(self.lengths):,} partitions, fitted on {fitted:,}{each}"

    def pilot(self, progress: bool | None) -> Completion[Any]:
        """Fit the sample of the last stretch."""
        sample, _ = self._sample(self.frame.to_delayed(), self.stretches[-1])
        with pruned_blends(self.lengths.sum() > self.sample_rows):
            return self.fitter(sample.compute(), progress=progress)

    def _sample(self, parts: list[Any], stretch: range) -> tuple[Any, int]:
        """Return the delayed sample of a stretch and, for a series, the number of its first row."""
        first, rows = int(self.lengths[: stretch.start].sum()), int(self.lengths[stretch].sum())
        if self.is_series or rows <= self.sample_rows:
            start = first + max(rows - self.sample_rows, 0) // 2
            return _rows(parts, self.lengths, start, start + min(rows, self.sample_rows)), start
        delayed = require("dask", "dask").delayed
        numbers = np.flatnonzero(self.lengths)
        numbers = numbers[:: math.ceil(len(numbers) / _MOST_SAMPLED_PARTITIONS)]
        share = min(self.sample_rows / self.lengths[numbers].sum(), 1.0)
        drawn = [delayed(_drawn)(parts[n], share, [self.seed, int(n)]) for n in numbers]
        return delayed(_shuffled)(drawn, self.seed), 0

    def typed(self, pilot: Completion[Any]) -> Any:
        """Return the frame, with floats in place of the integers that have gaps to fill."""
        return with_float_variables(self.frame, pilot._for_new_data, self.with_gaps)

    def tasks(self, frame: Any, pilot: Completion[Any], persist: bool = False) -> Iterator[Any]:
        """Yield each delayed partition of the `typed` frame, filled.

        With `persist`, a stretch's model is computed when its turn comes, and kept until it ends.
        """
        delayed, parts = require("dask", "dask").delayed, frame.to_delayed()
        blocks = RowBlocks.of(pilot._for_new_data, frame._meta)
        firsts = np.cumsum(self.lengths) - self.lengths
        for stretch in self.stretches:
            sample, sample_start = self._sample(parts, stretch)
            fit = delayed(pilot, traverse=False)
            if stretch != self.stretches[-1]:
                fit = delayed(_fit_quietly)(delayed(self.fitter, traverse=False), sample)
            fit = fit.persist() if persist else fit
            for n in stretch:
                start = int(firsts[n]) - sample_start if blocks.needs_positions else None
                yield partition_task(fit, parts, n, blocks, start, self.lengths.tolist())

    def lazy(self, pilot: Completion[Any]) -> Any:
        """Return the filled frame, held by Dask."""
        frame = self.typed(pilot)
        return joined(list(self.tasks(frame, pilot)), frame)

    def lazy_mask(self, pilot: Completion[Any]) -> Any:
        """Return where `lazy` has filled a gap."""
        delayed, frame = require("dask", "dask").delayed, self.typed(pilot)
        pairs = zip(frame.to_delayed(), self.tasks(frame, pilot), strict=True)
        return joined([delayed(_was_filled)(*pair) for pair in pairs], frame.isna())


def _was_filled(given: Any, filled: Any) -> Any:
    return given.isna() & filled.notna().to_numpy()


def lists_entries(frame: Any) -> bool:
    """Tell whether a frame has one column of values beside its labels, as a cluster's fit needs."""
    return "value" in frame.columns or sum(kind.kind == "f" for kind in frame.dtypes) <= 1


def can_be_sampled(frame: Any) -> bool:
    """Tell from its first rows whether a Dask frame can be completed from samples of them."""
    try:
        _is_series(frame.partitions[0].compute()[:_GLIMPSE_ROWS])
    except ValueError:
        return False
    return True


def _survey(part: Any) -> tuple[int, np.ndarray]:
    """Count a partition's rows, and mark the columns that have gaps."""
    return len(part), part.isna().any().to_numpy(bool)


def _is_series(glimpse: Any) -> bool:
    """Tell from a table's first rows whether their order matters, and refuse a sparse long one."""
    with muted("absent-times", "labels-as-values"):
        obs: Entries = canonical(adapt(glimpse).observations)
    schema = obs._axes.schema
    if schema is None or len(schema.mode_names) <= 1:
        has_time = schema is not None and schema.time_mode is not None
        return has_time or 0 in find_ordered(cast(Observations, obs))
    if schema.time_mode is None or len(obs) < _LEAST_DENSITY * math.prod(obs.shape):
        raise TooSparse(
            "The table lists few of its labels' combinations, or has no time, so no sample of its "
            'rows stands for it. Fit it on a cluster with "cp" or "tucker", or load it.'
        )
    if (name := obs._axes.name(schema.time_mode)) in glimpse.columns:
        check_grouped(glimpse[name], is_time=True)
    return True


def _stretches(lengths: np.ndarray, rows: int) -> list[range]:
    """Group consecutive partitions into equal stretches of about so many rows, none empty."""
    count = max(round(lengths.sum() / rows), 1)
    middles = np.cumsum(lengths) - lengths / 2
    used = np.flatnonzero(lengths)
    numbers = (middles[used] * count / lengths.sum()).astype(np.int64)
    edges = [0, *used[1:][np.diff(numbers) > 0].tolist(), len(lengths)]
    return list(map(range, edges[:-1], edges[1:]))


def _rows(parts: list[Any], lengths: np.ndarray, start: int, stop: int) -> Any:
    """Return the delayed rows from `start` up to `stop`, counted through all the partitions."""
    delayed, ends = require("dask", "dask").delayed, np.cumsum(lengths)
    runs = [
        delayed(_run_of)(part, int(max(start - end + length, 0)), int(stop - end + length))
        for part, length, end in zip(parts, lengths, ends, strict=True)
        if length and end > start and end - length < stop
    ]
    return delayed(_concatenated)(runs)


def _run_of(part: Any, start: int, stop: int) -> Any:
    return part.iloc[start:stop].copy()


def _drawn(part: Any, share: float, seed: list[int]) -> Any:
    return part.sample(frac=share, random_state=np.random.default_rng(seed))


def _concatenated(parts: list[Any]) -> Any:
    """Join rows. An index that only counts them, perhaps anew in each partition, is renumbered."""
    rows = require("pandas", "dask").concat(parts)
    is_counted = rows.index.dtype.kind in "iu" and rows.index.name is None
    return rows.reset_index(drop=True) if is_counted else rows


def _shuffled(parts: list[Any], seed: int) -> Any:
    """Join rows in a random order, so that no model takes them for a series."""
    rows = require("pandas", "dask").concat(parts)
    return _concatenated([_drawn(rows, 1.0, [seed])])


def _fit_quietly(fitter: Fitter, sample: Any) -> Completion[Any]:
    with muted(*LEAVE_EMPTY_CODES), pruned_blends(True):
        return fitter(sample)
