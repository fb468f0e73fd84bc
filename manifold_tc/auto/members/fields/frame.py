"""The part of a tensor that is kriged.

Kriging's cost follows the cells. So margins of land are cut off the ordered modes, and a long
ordered mode is padded with empty slices, up to a length whose cosine transform is quick.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....backends.kriging.mode_covariances import has_matrix
from ....data.axes import Axes
from ....data.observations import Observations, take, trusted
from ...shown import Shown


def quick_length(size: int) -> int:
    """Return the least length from `size` up whose cosine transform is quick."""
    from scipy.fft import next_fast_len

    return int(next_fast_len(size, real=True))


@dataclass(frozen=True)
class Frame:
    """The slices from `starts` to `stops` of a tensor of shape `whole`, padded up to `shape`."""

    whole: tuple[int, ...]
    starts: tuple[int, ...]
    stops: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def around(cls, shown: Shown) -> Frame:
        """Return the frame of all the entries and gaps that are shown."""
        whole, ordered = shown.shape, shown.roles.ordered
        starts, stops = [0] * len(whole), list(whole)
        for mode in ordered:
            others = tuple(other for other in range(len(whole)) if other != mode)
            has_entries = np.bincount(shown.entries.indices[:, mode], minlength=whole[mode]) > 0
            used = np.flatnonzero(shown.domain.any(others) | has_entries)
            if len(used):
                starts[mode], stops[mode] = int(used[0]), int(used[-1]) + 1
        inner = tuple(stop - start for start, stop in zip(starts, stops, strict=True))
        shape = list(inner)
        for mode in ordered:
            if not has_matrix(inner, mode):
                shape[mode] = quick_length(inner[mode])
        return cls(whole, tuple(starts), tuple(stops), tuple(shape))

    def with_length(self, mode: int, size: int, padded: int) -> Frame:
        """Return this frame for all of `size` slices along one mode, `padded` to that length."""

        def changed(values: tuple[int, ...], value: int) -> tuple[int, ...]:
            return (*values[:mode], value, *values[mode + 1 :])

        return Frame(
            changed(self.whole, size),
            changed(self.starts, 0),
            changed(self.stops, size),
            changed(self.shape, padded),
        )

    @property
    def used(self) -> tuple[slice, ...]:
        """The part of the frame that is not padding."""
        return tuple(slice(b - a) for a, b in zip(self.starts, self.stops, strict=True))

    def entries(self, obs: Observations) -> Observations:
        """Return those of the tensor's entries that lie in the frame, at their places in it."""
        indices = obs.indices
        if any(self.starts) or self.stops != self.whole:
            obs = take(obs, np.all((indices >= self.starts) & (indices < self.stops), axis=1))
            indices = obs.indices - np.array(self.starts, indices.dtype)
        return trusted(indices, obs.values, obs.weights, Axes(self.shape))

    def cut(self, values: np.ndarray) -> np.ndarray:
        """Bring an array of the whole tensor into the frame. The padding mirrors it."""
        inner = values[tuple(map(slice, self.starts, self.stops))]
        padding = [(0, size - own) for size, own in zip(self.shape, inner.shape, strict=True)]
        return np.pad(inner, padding, "symmetric")

    def restore(self, values: np.ndarray) -> np.ndarray:
        """Bring an array of the frame back to the whole tensor. Land repeats the nearest slice."""
        margins = np.column_stack([self.starts, np.subtract(self.whole, self.stops)])
        return np.pad(values[self.used], margins, "edge") if margins.any() else values[self.used]
