"""Telling which modes are ordered, as time, space and wavelength are."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .axes import Axes
from .entries import slice_counts
from .indices import is_integer
from .layouts import group_by_fibres
from .observations import Observations

_SIGNIFICANT = 3.5  # standard errors
_MUCH_LONGER = 8  # times the next ordered mode; the sides of a picture or map differ less
_ENOUGH = 300_000  # entries


def check_ordered(ordered: int | str | Iterable[int | str] | None) -> tuple[int | str, ...] | None:
    """The `ordered` option as a tuple of mode numbers and names, or None."""
    if ordered is None:
        return None
    modes = [ordered] if isinstance(ordered, str | int) or not np.iterable(ordered) else [*ordered]
    if not all(is_integer(mode) or isinstance(mode, str) for mode in modes):
        flags = len(modes) > 1 and all(isinstance(mode, bool | np.bool_) for mode in modes)
        if not flags:
            raise ValueError(
                f"ordered takes mode numbers or names, such as (0, 1), or () for none; got "
                f"{ordered!r}."
            )
        return tuple(np.flatnonzero(modes).tolist())
    return tuple(mode if isinstance(mode, str) else int(mode) for mode in modes)


def dated_modes(axes: Axes) -> tuple[int, ...]:
    """The modes whose labels are dates or durations."""
    typed = (axes.typed(mode) for mode in range(len(axes.shape)))
    return tuple(k for k, t in enumerate(typed) if t is not None and t.dtype.kind in "mM")


def time_mode(axes: Axes, ordered: tuple[int, ...]) -> int | None:
    """The ordered mode that runs as time does: one with dates, the only one, or a very long one."""
    shape = axes.shape
    modes = [mode for mode in dated_modes(axes) if mode in ordered] or list(ordered)
    modes = sorted((mode for mode in modes if shape[mode] > 2), key=lambda mode: -shape[mode])
    if len(modes) > 1 and not dated_modes(axes):
        return modes[0] if shape[modes[0]] >= _MUCH_LONGER * shape[modes[1]] else None
    return modes[0] if modes else None


def find_ordered(obs: Observations) -> tuple[int, ...]:
    """The modes along which neighbours are more alike than chance would make them."""
    return tuple(
        mode
        for mode, size in enumerate(obs.shape)
        if size >= 5 and max(_fibre_score(obs, mode), _means_score(obs, mode)) > _SIGNIFICANT
    )


def _fibre_score(obs: Observations, mode: int) -> float:
    """By how many standard errors the next entry of a fibre is closer than a random one."""
    indices, values, size = obs.indices, obs.values, obs.shape[mode]
    if len(obs) > _ENOUGH:
        longest = max((k for k in range(len(obs.shape)) if k != mode), key=obs.shape.__getitem__)
        kept = (indices[:, longest] - indices[0, longest]) % (len(obs) // _ENOUGH + 1) == 0
        indices, values = indices[kept], values[kept]
    fibres = group_by_fibres(indices, obs.shape, mode)
    places, values = fibres.rows.astype(np.int64), values[fibres.order]
    lengths = np.repeat(fibres.lengths, fibres.lengths)
    firsts = np.repeat(fibres.pointers[:-1].astype(np.int64), fibres.lengths)
    rows = np.flatnonzero(fibres.same_as_next() & (lengths[1:] >= 3))
    if len(rows) < 10:
        return 0.0
    steps = places[rows + 1] - places[rows]
    rows = rows[steps <= np.quantile(steps, 0.4)]
    jumps = np.random.default_rng(0).integers(1, lengths[rows])
    partners = firsts[rows] + (rows - firsts[rows] + jumps) % lengths[rows]
    gains = np.abs(values[partners] - values[rows]) - np.abs(values[rows + 1] - values[rows])
    # Two slices can be alike by chance, so a slice counts once, however many pairs it has.
    counts = np.bincount(places[rows], minlength=size)
    by_slice = np.bincount(places[rows], gains, size)[counts > 0] / np.sqrt(counts[counts > 0])
    if len(by_slice) < 4 or by_slice.std() == 0:
        return 0.0
    score = by_slice.mean() / by_slice.std(ddof=1) * np.sqrt(len(by_slice))
    return float(score / (1 + 3 / len(by_slice)))  # Student's t has wider tails


def _means_score(obs: Observations, mode: int) -> float:
    """The autocorrelation of the slices' means, for data too sparse to have pairs in a fibre."""
    counts = slice_counts(obs, mode)
    seen = counts > 0
    sums = np.bincount(obs.indices[:, mode], obs.values - obs.values.mean(), len(counts))
    means = sums[seen] / np.sqrt(counts[seen])
    means -= means.mean()
    energy = float(means @ means)
    alike = float(means[1:] @ means[:-1]) / energy if energy > 0 else 0.0
    return alike * (len(means) / (1 - alike**2)) ** 0.5  # Student's t
