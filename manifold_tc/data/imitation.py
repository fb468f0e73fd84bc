"""Moved copies of the real gaps, laid over observed entries.

The entries under a copy are held out, so that the error on them is like that in the real gaps. A
copy keeps which cells go missing *together*: all the channels in an outage, three readings of one
instrument, the pixels under a cloud.

The mask says what belongs together. Gaps *run* along an ordered mode if they follow each other
more often than chance would have it. They are *joint* across a mode if a gap in one of its slices
makes a gap at the same place in another more likely. A *piece* is the gaps around one of them: as
far as its runs reach, and in the slices that share them.

A piece moves along its runs if it can, so that it stays with its own sensor, and not far, so that
it stays in its own season or region. Otherwise it moves to another row, station or scene.

A *forecast* is a run at one end of a series. Its copy must have nothing beyond it either, so the
entries between the two are *withheld*: neither fitted nor scored. Repeated hold-outs start their
forecasts ever earlier (Tashman, "Out-of-sample tests of forecasting accuracy").
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from .grids import nearest_known

#: The most of one series' or column's entries to hold out, so that most are left to learn from.
MOST_OF_A_SERIES = 0.3
#: In place of a copy's number, for an entry that is neither fitted nor scored.
WITHHELD = -1
# A pattern counts if it is this many standard errors from chance, and not faint. For runs that is
# a share of the way from chance to certainty, and for joint gaps a mean correlation.
_SIGNIFICANT = 4.0
_FAINT_RUNS = 0.1
_FAINT_CORRELATION = 0.02
# A shorter mode has no room for runs, and fewer rows leave a pattern nowhere to go.
_SHORTEST_MODE = 8
# A mode of up to so many slices may be the columns of a table, each with its own rate of gaps.
_MOST_COLUMNS = 64
_MANY_COLUMNS = 16
# Pieces are grown from a sample of the gaps, and at most so many are placed one by one.
_SAMPLED_GAPS = 20_000
_MOST_COPIES = 3000
# Larger pieces are cut down so that there are this many copies, and no one place decides.
_FEWEST_COPIES = 3
# A forecast may exceed the quota by this factor, since a shorter one would be an easier one.
_END_EXCESS = 2.0
# The copy of a forecast leaves at least this share of its series to learn from.
_LEFT_BY_FORECAST = 0.5
# A size of piece with this share of the gaps gets a copy even if that exceeds its quota.
_NOTABLE_SHARE = 0.1
# Another slice shares a run if it lacks this much of it.
_SHARED = 0.8
# Places tried for each copy, in each way of moving it.
_ATTEMPTS = 4
# How far a run and a cloud may move at first, in their own lengths. A cloud stays nearer: its copy
# may join it, to be as deep.
_RUN_REACH = 3
_CLOUD_REACH = 1
# A place is good if it has this share of the usual entries under the piece, or of the entries
# that the real gaps have beside them.
_GOOD_PLACE = 0.7
# Made-up outages: their number, and the longest as a share of the series.
_OUTAGES = 30
_LONGEST_OUTAGE = 0.03


def run_modes(gaps: np.ndarray, known: np.ndarray, ordered: tuple[int, ...]) -> tuple[int, ...]:
    """Find the modes along which gaps follow each other more often than by chance.

    Parameters
    ----------
    gaps, known : ndarray of bool
        Of one shape. A cell that is neither, such as land, does not count.
    ordered : tuple of int
        The modes to test.

    Returns
    -------
    tuple of int
    """
    found = []
    for mode in ordered:
        if gaps.shape[mode] < _SHORTEST_MODE:
            continue
        lost, seen = np.moveaxis(gaps, mode, 0), np.moveaxis(known, mode, 0)
        pairs = np.sum(lost[1:] & lost[:-1], axis=0)
        trials = pairs + np.sum(lost[:-1] & seen[1:], axis=0)
        # Chance is each fibre's own share of gaps, as some sensors fail more than others.
        count = lost.sum(axis=0)
        chance = (count - 1).clip(0) / (count + seen.sum(axis=0) - 1).clip(1)
        excess = float(np.sum(pairs - chance * trials))
        deviation = math.sqrt(np.sum(trials * chance * (1 - chance)) + 1)
        room = float(np.sum(trials * (1 - chance)))
        if excess > max(_SIGNIFICANT * deviation, _FAINT_RUNS * room):
            found.append(mode)
    return tuple(found)


def made_up_outages(shape: tuple[int, ...], time: int, rng: np.random.Generator) -> np.ndarray:
    """Make a mask of outages of many lengths along `time`. Every third one stops all series."""
    mask = np.zeros(shape, bool)
    series = np.moveaxis(mask, time, 0)
    longest = max(_LONGEST_OUTAGE * len(series), 2.0)
    count = min(_OUTAGES, len(series) // _SHORTEST_MODE)
    for number, length in enumerate(np.geomspace(1, longest, count).round().astype(int)):
        start = rng.integers(1, max(len(series) - length, 2))
        which = tuple(rng.integers(series.shape[1:])) if number % 3 else ()
        series[(slice(start, start + length), *which)] = True
    return mask


@dataclass(frozen=True, eq=False)
class _Piece:
    """Some gaps: a `mask` of them within a box, and the position of the box's first `corner`.

    The copy of a forecast may have cells that are `withheld` with it.
    """

    mask: np.ndarray
    corner: np.ndarray
    withheld: _Piece | None = None

    @property
    def box(self) -> tuple[slice, ...]:
        return tuple(slice(a, a + n) for a, n in zip(self.corner, self.mask.shape, strict=True))

    def moved_to(self, mode: int, start: int) -> _Piece:
        corner = self.corner.copy()
        corner[mode] = start
        return _Piece(self.mask, corner)

    def cropped(self, mode: int, first: int, length: int) -> _Piece:
        part = self.mask.take(np.arange(first, first + length), mode)
        return _Piece(part, self.corner).moved_to(mode, self.corner[mode] + first)


class GapPattern:
    """What the mask of gaps shows, and copies of it.

    Parameters
    ----------
    gaps, known : ndarray of bool
        Masks of the tensor's shape.
    ordered : tuple of int
        The modes along which gaps may run.
    days : mapping
        The slices in a day, for dated modes. A copy keeps its time of day where it can.
    origin : int, optional
        By how many of its own lengths the copy of a forecast moves further from the end. Left out,
        it adjoins the real one, and no entry is withheld.

    Attributes
    ----------
    runs, joint : tuple of int
        The modes along which gaps run, and across which they are joint.
    columns : int or None
        A short mode whose slices differ in their share of gaps.
    run_share, hole_share : float
        The share of the gaps that lie in runs, and in runs or joint gaps.
    """

    def __init__(
        self,
        gaps: np.ndarray,
        known: np.ndarray,
        ordered: tuple[int, ...],
        days: Mapping[int, int],
        origin: int | None = None,
    ) -> None:
        self.gaps, self.known, self.days, self.origin = gaps, known, days, origin
        self.runs = run_modes(gaps, known, ordered)
        self.columns = self._uneven_columns()
        self.joint = self._joint_modes()
        self.density = known.sum() / (known.sum() + gaps.sum())

        self._lone = gaps.copy()  # the gaps with no other beside them
        for mode in self.runs:
            lost, lone = np.moveaxis(gaps, mode, 0), np.moveaxis(self._lone, mode, 0)
            lone[1:] &= ~lost[:-1]
            lone[:-1] &= ~lost[1:]
        self.run_share = 1 - float(self._lone.sum() / gaps.sum())
        shared = self._lone.sum(self.joint, keepdims=True) > 1
        self.hole_share = self.run_share + float(np.sum(self._lone & shared) / gaps.sum())

    @property
    def has_structure(self) -> bool:
        """Whether scattered entries would be unlike these gaps."""
        return bool(self.runs or self.joint)

    def _others(self, *modes: int | None) -> tuple[int, ...]:
        return tuple(mode for mode in range(self.gaps.ndim) if mode not in modes)

    def column_shares(self) -> np.ndarray:
        """Return each column's share of the gaps."""
        return self.gaps.sum(self._others(self.columns)) / self.gaps.sum()

    def _rates(self, *modes: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The share of gaps for each position in some modes, and the cells behind each share."""
        lost = self.gaps.sum(self._others(*modes), keepdims=True)
        cells = lost + self.known.sum(self._others(*modes), keepdims=True)
        return lost / cells.clip(1), cells

    def _uneven_columns(self) -> int | None:
        """The last short mode, if its slices' rates of gaps differ by a χ² test."""
        shape = self.gaps.shape
        mode = int(np.argmin(shape)) if len(shape) == 2 else len(shape) - 1
        if not 1 < shape[mode] <= _MOST_COLUMNS or mode in self.runs:
            return None
        rates, cells = self._rates(mode)
        mean = np.sum(rates * cells) / cells.sum()
        statistic = np.sum(cells * (rates - mean) ** 2) / max(mean * (1 - mean), 1e-12)
        return mode if statistic > shape[mode] + _SIGNIFICANT * math.sqrt(2 * shape[mode]) else None

    def _correlation_across(self, mode: int) -> float:
        """The mean correlation of the gaps in two slices of `mode`, or 0 if chance explains it.

        It follows from how much more the count of gaps in a fibre varies than independent cells
        would make it.
        """
        rates = self._rates(mode, self.columns)[0].astype(np.float32)
        counted = self.gaps | self.known
        surplus = np.sum(self.gaps - rates * counted, axis=mode)
        deviations = np.sqrt(rates * (1 - rates)) * counted
        independent = np.sum(deviations**2, axis=mode, dtype=np.float64)
        excess = float(np.sum(surplus.astype(np.float64) ** 2) - independent.sum())
        room = float(np.sum(deviations.sum(axis=mode, dtype=np.float64) ** 2) - independent.sum())
        by_chance = math.sqrt(2 * np.sum(independent**2) + 1)
        return excess / room if excess > _SIGNIFICANT * by_chance and room > 0 else 0.0

    def _joint_modes(self) -> tuple[int, ...]:
        """The modes with correlated gaps, strongest first, as long as enough rows are left."""
        modes = [k for k, size in enumerate(self.gaps.shape) if size > 1 and k not in self.runs]
        strengths = {mode: self._correlation_across(mode) for mode in modes}
        joint, rows = [], self.gaps.size
        for mode in sorted(modes, key=lambda mode: -strengths[mode]):
            left = rows // self.gaps.shape[mode]
            if strengths[mode] > _FAINT_CORRELATION and left >= _SHORTEST_MODE:
                joint.append(mode)
                rows = left
        return tuple(sorted(joint))

    def copies(self, wanted: float, rng: np.random.Generator) -> np.ndarray:
        """Lay copies over about `wanted` entries, less the share of the scattered gaps.

        Returns
        -------
        ndarray of int, of the tensor's shape
            The number of the copy that covers each cell, from 1. It is `WITHHELD` between a
            forecast and its copy, and 0 elsewhere.
        """
        numbers = np.zeros(self.gaps.shape, np.int32)
        if self.runs:
            self._copy_runs(numbers, wanted * self.run_share, rng)
        if self.joint and self._lone.any():
            self._copy_rows(numbers, wanted * (1 - self.run_share), rng)
        return numbers

    def _copy_rows(self, numbers: np.ndarray, wanted: float, rng: np.random.Generator) -> None:
        """Copy the gaps that lie in no run from row to row. A row spans the joint modes.

        A row takes a copy only if it has most of what the real row has, so that it ends up like it.
        """
        last = tuple(range(-len(self.joint), 0))
        moved = np.moveaxis(numbers, self.joint, last)
        width = math.prod(moved.shape[-len(self.joint) :])
        lone, known, free = (
            np.moveaxis(mask, self.joint, last).reshape(-1, width)
            for mask in (self._lone, self.known, self.known & (numbers == 0))
        )
        with_gaps = np.flatnonzero(lone.any(axis=1))
        expected = lone[with_gaps].sum(axis=1).mean() * self.density
        count = min(math.ceil(2 * wanted / expected), len(lone))
        donors = rng.choice(with_gaps, count)
        pieces, beside = lone[donors], known[donors]

        places = rng.integers(len(lone), size=(_ATTEMPTS, count))
        hidden = np.array([np.sum(free[rows] & pieces, axis=1) for rows in places])
        kept = np.array([np.sum(free[rows] & beside, axis=1) for rows in places])
        likeness = (kept + 1) / (beside.sum(axis=1) + 1)
        best = np.argmax(hidden * likeness * (likeness >= _GOOD_PLACE), axis=0), np.arange(count)
        good = np.flatnonzero((hidden[best] > 0) & (likeness[best] >= _GOOD_PLACE))
        good = good[np.sort(np.unique(places[best][good], return_index=True)[1])]

        rows = places[best][good]
        taken = free[rows] & pieces[good]
        taken &= np.cumsum(taken, axis=0) <= MOST_OF_A_SERIES * free.sum(axis=0)
        sizes = taken.sum(axis=1)
        taken[np.cumsum(sizes) - sizes / 2 > wanted] = False
        table = np.zeros(lone.shape, np.int32)
        table[rows] = taken * (numbers.max() + 1 + np.arange(len(rows)))[:, None]
        moved += table.reshape(moved.shape)

    def _copy_runs(self, numbers: np.ndarray, wanted: float, rng: np.random.Generator) -> None:
        """Copy pieces of each size, the largest first, over that size's share of the entries."""
        cells = np.flatnonzero(self.gaps & ~self._lone)
        cells = rng.choice(cells, min(len(cells), _SAMPLED_GAPS), replace=False)
        centres = np.column_stack(np.unravel_index(cells, self.gaps.shape))
        firsts, ends = self._reach_of_runs(centres)
        sizes = np.log2(np.prod(ends - firsts, axis=1, dtype=float)) // len(self.runs)
        if len(self.runs) == 1:  # a forecast is a task of its own, whatever its length
            (mode,) = self.runs
            sizes[(firsts[:, mode] == 0) != (ends[:, mode] == self.gaps.shape[mode])] = np.inf

        free = self.known.copy()
        allowance = MOST_OF_A_SERIES * free.sum(self.runs, keepdims=True)
        owed, number = 0.0, 0
        for size in np.unique(sizes)[::-1]:
            members = np.flatnonzero(sizes == size)
            share = len(members) / len(sizes)
            owed += share * wanted
            is_notable = share >= _NOTABLE_SHARE
            failures = 0
            for drawn in rng.choice(members, math.ceil(_MOST_COPIES * share)):
                piece = self._piece(firsts[drawn], ends[drawn])
                is_end = math.isinf(size)
                piece = self._cut_down(piece, wanted, is_end, rng)
                if not is_notable and owed < self.density * piece.mask.sum() / 2:
                    break
                copy = self._best_place(piece, is_end, free, allowance, rng)
                if copy is None:
                    failures += 1
                    if failures > _ATTEMPTS**2:
                        break
                    continue
                covered = free[copy.box] & copy.mask
                number += 1
                numbers[copy.box][covered] = number
                free[copy.box] &= ~covered
                allowance[self._series_of(copy)] -= covered.sum(self.runs, keepdims=True)
                if (beyond := copy.withheld) is not None:
                    numbers[beyond.box][free[beyond.box] & beyond.mask] = WITHHELD
                    free[beyond.box] &= ~beyond.mask
                owed -= covered.sum()
                is_notable, failures = False, 0
            owed = min(owed, wanted / _FEWEST_COPIES)

    def _series_of(self, piece: _Piece) -> tuple[slice, ...]:
        """The piece's box in an array that has one number for each series or scene."""
        return tuple(slice(None) if k in self.runs else side for k, side in enumerate(piece.box))

    def _reach_of_runs(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (m, K) gaps, the first corner and the end of the box that their runs span."""
        firsts, ends = centres.copy(), centres + 1
        for mode in self.runs:
            before, after = nearest_known(np.moveaxis(~self.gaps, mode, -1))
            at = (*np.delete(centres, mode, axis=1).T, centres[:, mode])
            firsts[:, mode], ends[:, mode] = before[at] + 1, after[at]
        return firsts, ends

    def _piece(self, first: np.ndarray, end: np.ndarray) -> _Piece:
        """The gaps in the box from `first` to `end`, and those of the slices that share them."""
        box = [slice(a, b) for a, b in zip(first, end, strict=True)]
        own = self.gaps[tuple(box)]
        corner = first.copy()
        for mode in self.joint:
            box[mode], corner[mode] = slice(None), 0
        mask = self.gaps[tuple(box)] & own
        return _Piece(mask & (mask.sum(self.runs, keepdims=True) >= _SHARED * own.sum()), corner)

    def _cut_down(
        self, piece: _Piece, wanted: float, is_end: bool, rng: np.random.Generator
    ) -> _Piece:
        """Reduce a piece that would use up too much of the `wanted` entries.

        If it spans a minority of the slices, some are dropped. Then its longest side is shortened.
        """
        largest = max(wanted / _FEWEST_COPIES, 1.0)
        if piece.mask.sum() <= largest:
            return piece
        spanned = piece.mask.any(self.runs, keepdims=True)
        if spanned.mean() <= 0.5:
            kept = max(int(spanned.sum() * largest / piece.mask.sum()), 1)
            spanned.flat[rng.permutation(np.flatnonzero(spanned))[kept:]] = False
            piece = _Piece(piece.mask & spanned, piece.corner)
        largest = _END_EXCESS * wanted if is_end else largest
        while piece.mask.sum() > largest:
            mode = max(self.runs, key=lambda mode: piece.mask.shape[mode])
            size = piece.mask.shape[mode]
            if size == 1:
                break
            length = size * 3 // 4
            if is_end:  # it stays at the edge of the known entries
                first = size - length if self._leads(piece) else 0
            else:
                first = int(rng.integers(size - length + 1))
            piece = piece.cropped(mode, first, length)
        return piece

    def _leads(self, piece: _Piece) -> bool:
        """Whether a piece at one end of its series comes before their entries."""
        (mode,) = self.runs
        earlier = list(piece.box)
        earlier[mode] = slice(0, piece.corner[mode])
        spanned = piece.mask.any(mode, keepdims=True)
        return not np.any(self.known[tuple(earlier)] & spanned)

    def _best_place(
        self,
        piece: _Piece,
        is_end: bool,
        free: np.ndarray,
        allowance: np.ndarray,
        rng: np.random.Generator,
    ) -> _Piece | None:
        """Move a piece to the first good place, or else to the one that hides most `free` entries.

        A move along the runs must stay within what is left of each series' `allowance`.
        """
        size = piece.mask.sum()
        best, most = None, 0
        along = self._next_to_end(piece, allowance) if is_end else self._along_runs(piece, rng)
        for moves, is_rationed in ((along, not is_end), (self._across(piece, rng), False)):
            for copy in moves:
                covered = free[copy.box] & copy.mask
                count = int(covered.sum())
                if count > most and is_rationed:
                    left = allowance[self._series_of(copy)] - covered.sum(self.runs, keepdims=True)
                    if np.any((left < 0) & covered.any(self.runs, keepdims=True)):
                        continue
                if count > most:
                    best, most = copy, count
                if most >= _GOOD_PLACE * self.density * size:
                    return best
        return best

    def _next_to_end(self, piece: _Piece, allowance: np.ndarray) -> Iterator[_Piece]:
        """Yield the piece at the end of its series moved inside them, if they can spare it."""
        (mode,) = self.runs
        spanned = piece.mask.any(mode, keepdims=True)
        spare = int(np.median(allowance[self._series_of(piece)][spanned]))
        size, start = piece.mask.shape[mode], int(piece.corner[mode])
        leads = self._leads(piece)
        room = self.gaps.shape[mode] - start - size if leads else start
        length = min(size, spare, room)
        if length <= 0:
            return

        def stretch(distance: int, count: int) -> _Piece:
            """The `count` slices that lie beyond the `distance` nearest to the real gaps."""
            first = start + size + distance if leads else start - distance - count
            return _Piece(np.repeat(spanned, count, mode), piece.corner).moved_to(mode, first)

        if skipped := self._skipped(mode, length, room):
            yield replace(stretch(skipped, length), withheld=stretch(0, skipped))
        yield stretch(0, length)

    def _skipped(self, mode: int, length: int, room: int) -> int:
        """Count the slices between a forecast and its copy, in a series of `room` slices.

        The copy starts at the same time of day. An origin beyond the earliest allowed wraps around.
        """
        day = self.days.get(mode, 1)
        stride = day * math.ceil(length / day)
        places = int((1 - _LEFT_BY_FORECAST) * room) // stride
        if self.origin is None or places == 0:
            return 0
        return stride * (1 + self.origin % places) - length

    def _along_runs(self, piece: _Piece, rng: np.random.Generator) -> Iterator[_Piece]:
        """Yield the piece shifted along its runs, ever further."""
        first_reach = _RUN_REACH if len(self.runs) == 1 else _CLOUD_REACH
        for attempt in range(2 * _ATTEMPTS):
            copy = piece
            for mode in self.runs:
                size, origin = piece.mask.shape[mode], int(piece.corner[mode])
                step = self.days.get(mode, 1) if attempt < _ATTEMPTS // 2 else 1
                reach = (first_reach + attempt**2 // 2) * math.ceil(size / step)
                earliest = -min(reach, origin // step)
                latest = min(reach, (self.gaps.shape[mode] - size - origin) // step)
                copy = copy.moved_to(mode, origin + step * int(rng.integers(earliest, latest + 1)))
            yield copy

    def _across(self, piece: _Piece, rng: np.random.Generator) -> Iterator[_Piece]:
        """Yield the piece at the same times or places in other slices.

        Columns may be different quantities, so a run leaves its own only if it is too long to move
        within it, and there are so many columns that they are likely to be alike.
        """
        shape = self.gaps.shape
        modes = [mode for mode in self._others(*self.runs) if shape[mode] > 1]
        too_long = any(piece.mask.shape[k] > MOST_OF_A_SERIES * shape[k] for k in self.runs)
        if len(modes) != 1 or not too_long or shape[modes[0]] < _MANY_COLUMNS:
            modes = [mode for mode in modes if mode != self.columns]
        for _ in range(_ATTEMPTS if modes else 0):
            mode = modes[rng.integers(len(modes))]
            step = int(rng.integers(1, shape[mode]))
            if mode in self.joint:
                yield _Piece(np.roll(piece.mask, step, mode), piece.corner)
            else:
                yield piece.moved_to(mode, (piece.corner[mode] + step) % shape[mode])
