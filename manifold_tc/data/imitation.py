"""Copies of real holes, laid over observed entries: as long, of the same shape, and in like places.

The entries under the copies are held out, so that the error on them is like that in the holes.

A hole inside the data moves along the modes in which it is a run, so it stays with its own sensor,
and not far, so it stays in its own season or region. A hole at either end of a series is a
forecast, and is imitated by the entries next to it.

All arrays here have the shape of the holes' mask, in which a cell may stand for a whole slice or
fibre. `counts` holds the number of entries in each cell, and `chosen` marks the cells to hold out.
A piece is one connected part of the holes.
"""

from __future__ import annotations

import numpy as np

from .holes import Holes, unit_numbers
from .observations import Observations

# Larger pieces are cut down so that there are this many copies, and no one place decides.
_FEWEST_COPIES = 3
_MOST_COPIES = 4000
# Places tried for each copy, of which the best observed is taken.
_ATTEMPTS = 6
# A place is taken at once if it has this share of the usual number of entries.
_WELL_OBSERVED = 0.6
# How far a copy may move at the first attempt, in lengths of itself. The copy of a cloud, which
# runs along several modes, stays nearer: it may join the cloud, to be as deep.
_RUN_REACH = 3
_CLOUD_REACH = 1
# The most of a fibre's known cells that an end may take, so that most are left to learn from.
_LONGEST_END = 0.25
# An end may exceed its quota by this factor, since a shorter forecast would be an easier one.
_END_EXCESS = 2.0

Box = tuple[slice, ...]


def copy_holes(
    obs: Observations, holes: Holes, wanted: float, rng: np.random.Generator
) -> np.ndarray:
    """Choose entries to hold out, by laying copies of the `holes` over them.

    Parameters
    ----------
    obs : Observations
    holes : Holes
        One kind of the holes of `obs`.
    wanted : float
        About how many entries to choose.
    rng : numpy.random.Generator

    Returns
    -------
    ndarray of bool, of shape (len(obs),)
    """
    mask = holes.mask
    units = unit_numbers(obs, mask.shape)
    counts = np.bincount(units, minlength=mask.size).reshape(mask.shape)
    chosen = np.zeros(mask.shape, bool)
    inner = mask.copy()
    if len(holes.along) == 1:
        (mode,) = holes.along
        for direction in (-1, 1):  # the ends of the series, and then their starts
            ends = _copy_leading_holes(
                _as_series(mask, mode, direction),
                _as_series(counts, mode, direction),
                _as_series(chosen, mode, direction),
                wanted / mask.sum(),
                rng,
            )
            _as_series(inner, mode, direction)[ends] = False
    along = holes.along or tuple(mode for mode, size in enumerate(mask.shape) if size > 1)
    if inner.any():
        _copy_pieces(inner, counts, chosen, along, wanted * inner.sum() / mask.sum(), rng)
    return chosen.ravel()[units]


def _as_series(array: np.ndarray, mode: int, direction: int) -> np.ndarray:
    """A view of `array` with `mode` as its last axis, reversed if `direction` is -1."""
    return np.moveaxis(array, mode, -1)[..., ::direction]


def _copy_leading_holes(
    mask: np.ndarray, counts: np.ndarray, chosen: np.ndarray, rate: float, rng: np.random.Generator
) -> np.ndarray:
    """Imitate the holes with which series begin, along the last axis, and return their mask.

    In some of those series, it marks in `chosen` as many of the first known cells as the hole is
    long. The series are drawn at random, up to about `rate` entries for each cell of such holes.
    """
    leading = np.logical_and.accumulate(mask, axis=-1)
    lengths = leading.sum(axis=-1, keepdims=True)
    wanted = rate * float(lengths.sum())
    known = counts > 0
    lengths = np.minimum(lengths, _LONGEST_END * known.sum(axis=-1, keepdims=True))
    known_so_far = np.cumsum(known, axis=-1)
    sizes = np.sum(counts * (known_so_far <= lengths), axis=-1, keepdims=True)  # of each copy
    if not sizes.any():
        return leading

    order = rng.permutation(np.flatnonzero(sizes))
    running_total = np.cumsum(sizes.flat[order])
    # The copy that crosses the quota is taken if a random part of it would make up the excess.
    allowance = sizes.flat[order] * rng.random() / _END_EXCESS
    taken = np.zeros(sizes.shape, bool)
    taken.flat[order[running_total - allowance <= wanted]] = True
    if len(order) == 1:  # one hole across all series: shorten it, or it would be left out
        taken = sizes > 0
        lengths = np.ceil(lengths * min(1.0, _END_EXCESS * wanted / running_total[0]))
    chosen |= taken & known & (known_so_far <= lengths)
    return leading


def _copy_pieces(
    mask: np.ndarray,
    counts: np.ndarray,
    chosen: np.ndarray,
    along: tuple[int, ...],
    wanted: float,
    rng: np.random.Generator,
) -> None:
    """Mark in `chosen` copies of the pieces of `mask`, until they cover about `wanted` entries.

    Pieces are connected, and their copies are moved, along the modes `along` only.
    """
    from scipy import ndimage

    neighbours = np.zeros((3,) * mask.ndim, bool)
    for mode in along:
        neighbours[tuple(slice(None) if k == mode else 1 for k in range(mask.ndim))] = True
    labels, _ = ndimage.label(mask, neighbours)  # pieces are numbered from 1
    boxes = ndimage.find_objects(labels)
    usual_count = float(counts[~mask].mean())
    largest = max(wanted / _FEWEST_COPIES / usual_count, 1.0)  # cells in one copy
    piece_sizes = np.bincount(labels.ravel())[1:]
    for number in _draw_pieces(piece_sizes, largest, rng):
        box = boxes[number]
        piece, corner = _cut_down(labels[box] == number + 1, largest, rng)
        enough = _WELL_OBSERVED * usual_count * piece.sum()
        place, covered = _find_place(piece, box, corner, along, counts, chosen, enough, rng)
        if covered:
            chosen[place] |= piece
            wanted -= covered
        if wanted <= covered / 2:  # another such copy would overshoot by more than is lacking
            return


def _draw_pieces(sizes: np.ndarray, largest: float, rng: np.random.Generator) -> np.ndarray:
    """The numbers of the pieces to copy, in a random order, with repeats.

    In each round a piece comes once for every `largest` cells that it has, so that every gap is
    about as likely to be copied.
    """
    one_round = np.repeat(np.arange(len(sizes)), np.ceil(sizes / largest).astype(int))
    rounds = 1 + _MOST_COPIES // len(one_round)
    return np.concatenate([rng.permutation(one_round) for _ in range(rounds)])[:_MOST_COPIES]


def _cut_down(
    piece: np.ndarray, largest: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Crop the mask `piece` around a random cell of it, until at most `largest` cells are true.

    Each step takes a quarter off the longest side. Returns the cropped mask, and the position of
    its first corner within `piece`.
    """
    corner = np.zeros(piece.ndim, int)
    centre = np.array(np.unravel_index(rng.choice(np.flatnonzero(piece)), piece.shape))
    while piece.sum() > largest:
        mode = int(np.argmax(piece.shape))
        size = piece.shape[mode] * 3 // 4
        centred = centre[mode] - corner[mode] - size // 2
        first = int(np.clip(centred, 0, piece.shape[mode] - size))
        piece = piece.take(np.arange(first, first + size), mode)
        corner[mode] += first
    return piece, corner


def _find_place(
    piece: np.ndarray,
    box: Box,
    corner: np.ndarray,
    along: tuple[int, ...],
    counts: np.ndarray,
    chosen: np.ndarray,
    enough: float,
    rng: np.random.Generator,
) -> tuple[Box, int]:
    """Try random places for a copy of `piece`, ever further from where it is: `corner` of `box`.

    Returns the place that covers the most entries not yet `chosen`, and their number. It stops at
    the first place that covers `enough`.
    """
    first_reach = _RUN_REACH if len(along) == 1 else _CLOUD_REACH
    best = box
    most_covered = 0
    for attempt in range(_ATTEMPTS):
        sides = list(box)
        for mode in along:
            size = piece.shape[mode]
            origin = box[mode].start + corner[mode]
            reach = (first_reach + attempt) * size
            latest = min(origin + reach, counts.shape[mode] - size)
            start = int(rng.integers(max(origin - reach, 0), latest + 1))
            sides[mode] = slice(start, start + size)
        place = tuple(sides)
        covered = int(counts[place][piece & ~chosen[place]].sum())
        if covered > most_covered:
            best = place
            most_covered = covered
        if most_covered >= enough:
            break
    return best, most_covered
