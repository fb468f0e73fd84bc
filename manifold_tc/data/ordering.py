"""Telling which modes are ordered, as time, space and wavelength are.

A mode is ordered if neighbouring positions along it have similar values, so that a model gains by
smoothing along it. Two tests look for that, and each gives a score in standard errors: one
compares neighbours within fibres, and the other the means of neighbouring slices.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .axes import Axes
from .entries import slice_counts
from .indices import is_integer
from .layouts import group_by_fibres
from .observations import Observations

# The score, in standard errors, above which a mode is ordered.
_SIGNIFICANT = 3.5
# A mode this many times longer than any other ordered one is time. A picture's sides differ less.
_MUCH_LONGER = 8
# The test within fibres uses a sample of about this many entries at most.
_SAMPLE_ENTRIES = 300_000
# It uses the closest pairs of successive entries, up to this quantile of their distances.
_CLOSEST_SHARE = 0.4
# With less than these, a test is not made.
_SHORTEST_MODE = 5
_FEWEST_PAIRS = 10
_FEWEST_SLICES = 4
# In a shorter fibre, the only other entry is the next one.
_SHORTEST_FIBRE = 3


def check_ordered(ordered: int | str | Iterable[int | str] | None) -> tuple[int | str, ...] | None:
    """Check the form of the option `ordered`, before the data are known.

    Parameters
    ----------
    ordered : int, str, iterable or None
        A mode's number or name, several of these, or a boolean for each mode.

    Returns
    -------
    tuple of int or str, or None
        Numbers and names. None stays None, which leaves the modes to be found.
    """
    if ordered is None:
        return None
    modes = [ordered] if isinstance(ordered, str | int) or not np.iterable(ordered) else [*ordered]
    if all(is_integer(mode) or isinstance(mode, str) for mode in modes):
        return tuple(mode if isinstance(mode, str) else int(mode) for mode in modes)
    if len(modes) > 1 and all(isinstance(mode, bool | np.bool_) for mode in modes):
        return tuple(np.flatnonzero(modes).tolist())
    raise ValueError(
        f"ordered takes mode numbers or names, such as (0, 1), or () for none; got {ordered!r}."
    )


def dated_modes(axes: Axes) -> tuple[int, ...]:
    """Find the modes whose labels are, or spell, dates or durations.

    Parameters
    ----------
    axes : Axes

    Returns
    -------
    tuple of int
        In rising order.
    """
    modes = []
    for mode in range(len(axes.shape)):
        labels = axes.typed(mode)
        if labels is not None and labels.dtype.kind in "mM":
            modes.append(mode)
    return tuple(modes)


def time_mode(axes: Axes, ordered: tuple[int, ...]) -> int | None:
    """Pick the ordered mode that runs as time does.

    Parameters
    ----------
    axes : Axes
    ordered : tuple of int
        The ordered modes. Those with only one or two positions are passed over.

    Returns
    -------
    int or None
        The longest of them, among those with dates if there are any. If no mode at all has dates,
        it must be the only one or by far the longest, or else the result is None.
    """
    shape = axes.shape
    dated = dated_modes(axes)
    modes = [mode for mode in dated if mode in ordered] or list(ordered)
    modes = sorted((mode for mode in modes if shape[mode] > 2), key=lambda mode: -shape[mode])
    if not modes:
        return None
    if dated or len(modes) == 1 or shape[modes[0]] >= _MUCH_LONGER * shape[modes[1]]:
        return modes[0]
    return None


def find_ordered(obs: Observations) -> tuple[int, ...]:
    """Find the modes along which neighbours are more alike than chance would make them.

    Parameters
    ----------
    obs : Observations
        With sorted rows.

    Returns
    -------
    tuple of int
        In rising order.
    """
    return tuple(
        mode
        for mode, size in enumerate(obs.shape)
        if size >= _SHORTEST_MODE
        and max(_fibre_score(obs, mode), _means_score(obs, mode)) > _SIGNIFICANT
    )


def _sample_of_fibres(obs: Observations, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices and values of all the entries, or of a sample of whole fibres along `mode`.

    The sample is every n-th slice of the longest other mode, from one that has an entry.
    """
    if len(obs) <= _SAMPLE_ENTRIES:
        return obs.indices, obs.values
    others = [other for other in range(len(obs.shape)) if other != mode]
    slices = obs.indices[:, max(others, key=lambda other: obs.shape[other])]
    stride = len(obs) // _SAMPLE_ENTRIES + 1
    kept = (slices - slices[0]) % stride == 0
    return obs.indices[kept], obs.values[kept]


def _fibre_score(obs: Observations, mode: int) -> float:
    """By how many standard errors an entry's value is nearer to the next than to a random one.

    Both others are taken from the entry's own fibre along `mode`. It is 0 with too few pairs.
    """
    indices, values = _sample_of_fibres(obs, mode)
    fibres = group_by_fibres(indices, obs.shape, mode)
    # For each entry, in the order of the fibres: its position along the mode, its value, and the
    # length and the first entry of its fibre.
    positions = fibres.rows.astype(np.int64)
    values = values[fibres.order]
    lengths = np.repeat(fibres.lengths, fibres.lengths)
    firsts = np.repeat(fibres.pointers[:-1].astype(np.int64), fibres.lengths)

    rows = np.flatnonzero(fibres.same_as_next() & (lengths[1:] >= _SHORTEST_FIBRE))
    if len(rows) < _FEWEST_PAIRS:
        return 0.0
    distances = positions[rows + 1] - positions[rows]
    rows = rows[distances <= np.quantile(distances, _CLOSEST_SHARE)]
    jumps = np.random.default_rng(0).integers(1, lengths[rows])
    random_rows = firsts[rows] + (rows - firsts[rows] + jumps) % lengths[rows]
    gains = np.abs(values[random_rows] - values[rows]) - np.abs(values[rows + 1] - values[rows])
    return _score_by_slice(gains, positions[rows])


def _score_by_slice(gains: np.ndarray, slices: np.ndarray) -> float:
    """By how many standard errors the mean of `gains` exceeds 0, given the slice of each.

    Two slices can be alike by chance, so a slice counts once, however many gains it has.
    """
    counts = np.bincount(slices)
    seen = counts > 0
    by_slice = np.bincount(slices, gains)[seen] / np.sqrt(counts[seen])
    if len(by_slice) < _FEWEST_SLICES or by_slice.std() == 0:
        return 0.0
    t_statistic = by_slice.mean() / by_slice.std(ddof=1) * np.sqrt(len(by_slice))
    return float(t_statistic / (1 + 3 / len(by_slice)))  # Student's t has wider tails


def _means_score(obs: Observations, mode: int) -> float:
    """The t statistic of the correlation between the means of neighbouring slices of `mode`.

    It serves for data too sparse to have pairs in a fibre.
    """
    counts = slice_counts(obs, mode)
    seen = counts > 0
    sums = np.bincount(obs.indices[:, mode], obs.values - obs.values.mean(), len(counts))
    means = sums[seen] / np.sqrt(counts[seen])  # scaled so that chance gives each the same variance
    means -= means.mean()
    energy = float(means @ means)
    correlation = float(means[1:] @ means[:-1]) / energy if energy > 0 else 0.0
    return correlation * (len(means) / (1 - correlation**2)) ** 0.5
