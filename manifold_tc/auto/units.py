"""What kind of values the data hold, and how to bring them to unit size."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..data.entries import slice_counts
from ..data.indices import pick
from ..data.observations import Observations, with_values
from ..tensors.blend import Mapped
from ..tensors.factored import FactoredTensor

#: The median, and about one Gaussian deviation to each side: a spread that outliers cannot inflate.
BULK = (0.15, 0.5, 0.85)
_DECIMALS = 9  # labels and counts must come back from standard units free of rounding errors
_FEWEST_BINARY = 5  # entries; fewer can take two values by chance
_PILE, _PILE_SHARE = 10, 0.005  # entries at an extreme value that show a limit of the scale
_SKEWNESS, _NEAR_ZERO = 2, 3  # as skewed as an exponential, with a mean this few deviations above 0
# Relative levels.
_ROUNDING = 1e-9  # a zero may come back from standard units this far below 0
_LEVEL_RATIO, _LEVEL_RANGE = 3, (0.05, 0.95)  # means differ by this factor between these quantiles
_LEVEL_SLICES, _LEVEL_ENTRIES = 3, 20  # slices, and entries in a typical one, to trust their means
# Mixed units.
_UNIT_RATIO, _UNIT_RANGE = 30, (0.1, 0.9)  # high, as scaling slices apart changes what is minimised
_CENTRE_WEIGHT = 3  # centres ten typical spreads apart then count as mixed units too
_SPARSE_SLICES, _UNIT_ENTRIES = 0.1, 8  # all but this share of slices have so many entries
_SPREAD_ENTRIES, _NO_SPREAD = 4, 1e-14  # a slice with fewer entries, or constant, has no own scale
_TREND_SLICES = 12  # fewer can look smooth by chance
_SAMPLE, _SAMPLE_PER_SLICE = 300_000, 100  # entries that are enough for quantiles, and sort quickly


@dataclass(frozen=True, eq=False)
class Transform:
    """A change of units: ``outer value = centre + scale · link(inner value)``."""

    centre: np.ndarray
    scale: np.ndarray
    link: str = "identity"

    def forward(self, obs: Observations) -> Observations:
        """The entries with the centre and scale taken out."""
        values = (obs.values - pick(self.centre, obs.indices)) / pick(self.scale, obs.indices)
        if self.link != "identity":
            values = values.round(_DECIMALS).clip(0)
        return with_values(obs, values)

    def backward(self, tensor: FactoredTensor) -> Mapped:
        """A model of such entries, in the outer units."""
        return Mapped(tensor, self.centre, self.scale, self.link)


@dataclass(frozen=True, eq=False)
class Units:
    """``value = centre + scale · standard value``. Both broadcast, and vary only along `mode`."""

    centre: np.ndarray
    scale: np.ndarray
    mode: int | None
    kind: Literal["binary", "skewed", "real"]  # skewed values are also non-negative
    lower: float
    upper: float

    def standardise(self, obs: Observations) -> Observations:
        """The same entries, with standard values."""
        return Transform(self.centre, self.scale).forward(obs)

    def restore(self, tensor: FactoredTensor, clip: bool = True) -> Mapped:
        """A model of the standard values, on the data's scale."""
        bounds = (self.lower, self.upper) if clip else (-math.inf, math.inf)
        return Mapped(tensor, self.centre, self.scale, "identity", *bounds)


def find_units(obs: Observations) -> Units:
    """One centre and scale, or one for each slice of a mode whose slices differ in units."""
    values = obs.values
    least, most = float(values.min()), float(values.max())
    ones = np.ones((1,) * len(obs.shape))
    if least == most:
        return Units(least * ones, ones, None, "real", -math.inf, math.inf)
    mean = float(values.mean())
    unit = max(most - mean, mean - least)  # keeps squares of extreme values finite
    scaled = (values - mean) / unit
    spread = math.sqrt(scaled @ scaled / len(obs))
    at_least, at_most = int(np.sum(values == least)), int(np.sum(values == most))
    if at_least + at_most == len(obs) >= _FEWEST_BINARY:
        return Units(mean * ones, unit * spread * ones, None, "binary", least, most)
    # Values that pile up at an end show a limit of the scale, as of ratings or pixels.
    pile = max(_PILE, _PILE_SHARE * len(obs))
    near_zero = least >= 0 and mean < _NEAR_ZERO * unit * spread
    skewed = near_zero and (scaled**2) @ scaled > _SKEWNESS * len(obs) * spread**3
    lower = least if at_least >= pile else 0.0 if skewed else -math.inf
    upper = most if at_most >= pile else math.inf
    mixed = [_mixed_units(obs, scaled, mode) for mode in range(len(obs.shape))]
    mode = int(np.argmax([found[0] for found in mixed]))
    contrast, centres, spreads = mixed[mode]
    if contrast > _UNIT_RATIO:
        shape = [size if other == mode else 1 for other, size in enumerate(obs.shape)]
        centre, scale = (mean + unit * centres).reshape(shape), (unit * spreads).reshape(shape)
        return Units(centre, scale, mode, "real", lower, upper)
    centre, scale = mean * ones, unit * spread * ones
    return Units(centre, scale, None, "skewed" if skewed else "real", lower, upper)


def relative_levels(obs: Observations, zero: float) -> np.ndarray | None:
    """The slice means of positive data, along a mode where they differ severalfold and abruptly.

    A busy station varies by more than a quiet one, and by a like share of its own level.
    """
    values = obs.values - zero
    if not values.min() >= -_ROUNDING or (mean := float(values.mean())) <= 0:
        return None
    found, widest = None, math.log(_LEVEL_RATIO)
    for mode, size in enumerate(obs.shape):
        counts = slice_counts(obs, mode)
        if size < _LEVEL_SLICES or np.median(counts) < _LEVEL_ENTRIES:
            continue
        levels = (np.bincount(obs.indices[:, mode], values / mean, size) + 1) / (counts + 1)
        logs = np.log(levels)
        width = float(np.ptp(np.quantile(logs, _LEVEL_RANGE)))
        if width > widest and not _is_smooth(logs):
            shape = [size if other == mode else 1 for other in range(len(obs.shape))]
            found, widest = levels.reshape(shape), width
    return found


def _is_smooth(series: np.ndarray) -> bool:
    """Whether neighbours are alike, by von Neumann's ratio, which is 2 for independent values."""
    return bool(np.mean(np.diff(series) ** 2) < 0.5 * series.var())


def _mixed_units(
    obs: Observations, values: np.ndarray, mode: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """By what factor slices of `mode` differ in spread or centre; their centres and scales."""
    counts = slice_counts(obs, mode)
    alike = 0.0, counts, counts
    if (
        np.count_nonzero(counts) < 2
        or np.quantile(counts[counts > 0], _SPARSE_SLICES) < _UNIT_ENTRIES
    ):
        return alike
    column = obs.indices[:, mode]
    if len(obs) > (enough := max(_SAMPLE, _SAMPLE_PER_SLICE * len(counts))):
        rows = np.random.default_rng(0).choice(len(obs), enough, replace=False)
        column, values = column[rows], values[rows]
        counts = np.bincount(column, minlength=len(counts))
    means = np.bincount(column, values, len(counts)) / counts.clip(1)
    squares = np.bincount(column, (values - means[column]) ** 2, len(counts))
    deviations = np.sqrt(squares / (counts - 1).clip(1))
    # Quantiles, so that an outlier does not pass for a unit.
    ranked, firsts = values[np.lexsort((values, column))], np.cumsum(counts) - counts
    low, middle, high = (
        ranked.take(firsts + np.rint(share * (counts - 1)).astype(int), mode="clip")
        for share in BULK
    )
    spreads = np.where(high > low, (high - low) / 2, deviations)
    varied = (spreads > _NO_SPREAD) & (counts >= _SPREAD_ENTRIES)
    if varied.sum() < 2:
        return alike
    logs = np.log(spreads[varied])
    if len(logs) >= _TREND_SLICES and _is_smooth(logs):
        return alike  # a size that changes smoothly is a signal, not a unit
    typical = math.exp(np.median(logs))
    contrast = max(
        math.exp(np.ptp(np.quantile(logs, _UNIT_RANGE))),
        math.exp(logs.max()) / typical,
        _CENTRE_WEIGHT * float(middle[counts > 0].std()) / typical,
    )
    scales = np.where(varied, np.minimum(deviations, 2 * spreads), typical)
    return contrast, np.where(counts > 0, middle, 0.0), scales
