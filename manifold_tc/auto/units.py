"""What kind of values the data hold, and how to bring them to unit size."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..data.entries import slice_counts
from ..data.indices import pick
from ..data.observations import Observations, with_values
from ..tensors.blend import Mapped
from ..tensors.factored import FactoredTensor


@dataclass(frozen=True, eq=False)
class Units:
    """``value = centre + scale · standard value``. Both broadcast, and vary only along `mode`."""

    centre: np.ndarray
    scale: np.ndarray
    mode: int | None
    kind: str  # "binary", "skewed" (and non-negative) or "real"
    lower: float
    upper: float

    def standardise(self, obs: Observations) -> Observations:
        """The same entries, with standard values."""
        centred = obs.values - pick(self.centre, obs.indices)
        return with_values(obs, centred / pick(self.scale, obs.indices))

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
    if at_least + at_most == len(obs) > 4:
        return Units(mean * ones, unit * spread * ones, None, "binary", least, most)
    # Values that pile up at an end show a limit of the scale, as of ratings or pixels.
    pile = max(10, 0.005 * len(obs))
    skewed = (
        least >= 0 and mean < 3 * unit * spread and (scaled**2) @ scaled > 2 * len(obs) * spread**3
    )
    lower = least if at_least >= pile else 0.0 if skewed else -math.inf
    upper = most if at_most >= pile else math.inf
    mixed = [_mixed_units(obs, scaled, mode) for mode in range(len(obs.shape))]
    mode = int(np.argmax([found[0] for found in mixed]))
    contrast, centres, spreads = mixed[mode]
    if contrast > 30:
        shape = [size if other == mode else 1 for other, size in enumerate(obs.shape)]
        centre, scale = (mean + unit * centres).reshape(shape), (unit * spreads).reshape(shape)
        return Units(centre, scale, mode, "real", lower, upper)
    kind = "skewed" if skewed else "real"
    return Units(mean * ones, unit * spread * ones, None, kind, lower, upper)


def relative_levels(obs: Observations, zero: float) -> np.ndarray | None:
    """The slice means of positive data, along a mode where they differ severalfold and abruptly.

    A busy station varies by more than a quiet one, and by a like share of its own level.
    """
    values = obs.values - zero
    if not values.min() >= -1e-9 or (mean := float(values.mean())) <= 0:
        return None
    found, widest = None, math.log(3)
    for mode, size in enumerate(obs.shape):
        counts = slice_counts(obs, mode)
        if size < 3 or np.median(counts) < 20:
            continue
        levels = (np.bincount(obs.indices[:, mode], values / mean, size) + 1) / (counts + 1)
        logs = np.log(levels)
        width = float(np.ptp(np.quantile(logs, [0.05, 0.95])))
        if width > widest and np.mean(np.diff(logs) ** 2) > 0.5 * logs.var():
            shape = [size if other == mode else 1 for other in range(len(obs.shape))]
            found, widest = levels.reshape(shape), width
    return found


def _mixed_units(
    obs: Observations, values: np.ndarray, mode: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """How much the slices of `mode` differ in size or level, with their centres and spreads."""
    counts = slice_counts(obs, mode)
    alike = 0.0, counts, counts
    if np.count_nonzero(counts) < 2 or np.quantile(counts[counts > 0], 0.1) < 8:
        return alike
    column = obs.indices[:, mode]
    if len(obs) > (enough := max(300_000, 100 * len(counts))):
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
        for share in (0.15, 0.5, 0.85)
    )
    spreads = np.where(high > low, (high - low) / 2, deviations)
    varied = (spreads > 1e-14) & (counts >= 4)
    if varied.sum() < 2:
        return alike
    logs = np.log(spreads[varied])
    if len(logs) >= 12 and np.mean(np.diff(logs) ** 2) < 0.5 * logs.var():
        return alike  # a size that changes smoothly is a signal, not a unit
    typical = math.exp(np.median(logs))
    contrast = max(
        math.exp(np.ptp(np.quantile(logs, [0.1, 0.9]))),
        math.exp(logs.max()) / typical,
        3 * float(middle[counts > 0].std()) / typical,
    )
    scales = np.where(varied, np.minimum(deviations, 2 * spreads), typical)
    return contrast, np.where(counts > 0, middle, 0.0), scales
