"""Copies of real holes, laid over observed entries: as long, of the same shape, and in like places.

A hole inside the data moves along the modes in which it is a run, so it stays with its own sensor,
and not far, so it stays in its own season or region.
A hole at the end of a series is a forecast, and is imitated by the last entries before it.
"""

from __future__ import annotations

import numpy as np

from .holes import Holes, unit_numbers
from .observations import Observations

_PIECES = 3  # at least, so that no one place decides; larger holes are cut
_ATTEMPTS = 6  # places tried for each copy, of which the best observed is taken
# Lengths of a hole by which its copy moves at first. A cloud's copy may join it, to be as deep.
_NEAR_RUN, _NEAR_CLOUD = 3, 1
_WELL_OBSERVED = 0.6  # of the usual share: such a place is taken at once
_MOST_COPIES = 4000
_LONGEST_END = 0.25  # of a fibre's known cells, so that most are left to learn from
_END_EXCESS = 2.0  # times its quota: a forecast is not shortened lightly


def copy_holes(
    obs: Observations, holes: Holes, wanted: float, rng: np.random.Generator
) -> np.ndarray:
    """A mask of about `wanted` entries that lie under copies of the `holes`."""
    mask, units = holes.mask, unit_numbers(obs, holes.mask.shape)
    counts = np.bincount(units, minlength=mask.size).reshape(mask.shape)
    chosen, inner = np.zeros(mask.shape, bool), mask
    if len(holes.along) == 1:
        (mode,) = holes.along
        for step in (-1, 1):
            own, weights, marks = (
                np.moveaxis(a, mode, -1)[..., ::step] for a in (mask, counts, chosen)
            )
            ends = _copy_ends(own, weights, marks, wanted / mask.sum(), rng)
            inner = inner & ~np.moveaxis(ends[..., ::step], -1, mode)
    along = holes.along or tuple(mode for mode, size in enumerate(mask.shape) if size > 1)
    if inner.any():
        _copy_pieces(inner, counts, chosen, along, wanted * inner.sum() / mask.sum(), rng)
    return chosen.ravel()[units]


def _copy_ends(
    mask: np.ndarray, counts: np.ndarray, chosen: np.ndarray, rate: float, rng: np.random.Generator
) -> np.ndarray:
    """Mark in `chosen` the cells after the holes that open fibres, and return those holes."""
    ends = np.logical_and.accumulate(mask, axis=-1)
    lengths, known = ends.sum(axis=-1, keepdims=True), counts > 0
    wanted = rate * float(lengths.sum())
    lengths = np.minimum(lengths, _LONGEST_END * known.sum(axis=-1, keepdims=True))
    ranks = np.cumsum(known, axis=-1)
    sizes = np.sum(counts * (ranks <= lengths), axis=-1, keepdims=True)
    if sizes.any():
        order = rng.permutation(np.flatnonzero(sizes))
        total = np.cumsum(sizes.flat[order])
        taken = np.zeros(sizes.shape, bool)
        taken.flat[order[total - sizes.flat[order] * rng.random() / _END_EXCESS <= wanted]] = True
        if len(order) == 1:  # one hole across all series: shorten it, or it would be left out
            taken, lengths = sizes > 0, np.ceil(lengths * min(1.0, _END_EXCESS * wanted / total[0]))
        chosen |= taken & known & (ranks <= lengths)
    return ends


def _copy_pieces(
    mask: np.ndarray,
    counts: np.ndarray,
    chosen: np.ndarray,
    along: tuple[int, ...],
    wanted: float,
    rng: np.random.Generator,
) -> None:
    """Mark in `chosen` moved copies of the connected pieces of `mask`, up to `wanted` entries."""
    from scipy import ndimage

    structure = np.zeros((3,) * mask.ndim, bool)
    for mode in along:
        structure[tuple(slice(None) if k == mode else 1 for k in range(mask.ndim))] = True
    labels = ndimage.label(mask, structure)[0]
    boxes, usual = ndimage.find_objects(labels), float(counts[~mask].mean())
    largest = max(wanted / _PIECES / usual, 1.0)
    # A piece is drawn once for each window that it would fill, so every gap is as likely.
    windows = np.ceil(np.bincount(labels.ravel())[1:] / largest).astype(int)
    draws = np.repeat(np.arange(len(boxes)), windows)
    draws = np.concatenate([rng.permutation(draws) for _ in range(1 + _MOST_COPIES // len(draws))])
    for number in draws[:_MOST_COPIES]:
        box = boxes[number]
        piece, corner = _window(labels[box] == number + 1, largest, rng)
        best, gain = box, 0
        for attempt in range(_ATTEMPTS):
            place = list(box)
            for mode in along:
                size, origin = piece.shape[mode], box[mode].start + corner[mode]
                reach = ((_NEAR_RUN if len(along) == 1 else _NEAR_CLOUD) + attempt) * size
                last = min(origin + reach, mask.shape[mode] - size)
                first = int(rng.integers(max(origin - reach, 0), last + 1))
                place[mode] = slice(first, first + size)
            under = int(counts[tuple(place)][piece & ~chosen[tuple(place)]].sum())
            if under > gain:
                best, gain = tuple(place), under
            if gain >= _WELL_OBSERVED * usual * piece.sum():
                break
        if gain:
            chosen[best] |= piece
            wanted -= gain
        if wanted <= gain / 2:
            return


def _window(
    piece: np.ndarray, largest: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """`piece`, cut down around one of its cells to the `largest` size, and the window's corner."""
    corner = np.zeros(piece.ndim, int)
    centre = np.array(np.unravel_index(rng.choice(np.flatnonzero(piece)), piece.shape))
    while piece.sum() > largest:
        mode = int(np.argmax(piece.shape))
        size = piece.shape[mode] * 3 // 4
        first = int(np.clip(centre[mode] - corner[mode] - size // 2, 0, piece.shape[mode] - size))
        piece = piece.take(np.arange(first, first + size), mode)
        corner[mode] += first
    return piece, corner
