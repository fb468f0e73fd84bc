"""What kind of values the data hold, and how to bring them to unit size."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..tensors.blend import Mapped, pick
from ..tensors.entries import slice_counts
from ..tensors.factored import FactoredTensor
from ..tensors.observations import Observations, with_values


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


def _mixed_units(
    obs: Observations, values: np.ndarray, mode: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """How much the slices of `mode` differ in size or level, with their means and deviations."""
    counts = slice_counts(obs, mode)
    seen = counts > 0
    if seen.sum() < 2 or np.quantile(counts[seen], 0.1) < 8:
        return 0.0, counts, counts
    column = np.ascontiguousarray(obs.indices[:, mode])
    means = np.bincount(column, values, len(counts)) / np.maximum(counts, 1)
    squares = np.bincount(column, (values - means[column]) ** 2, len(counts))
    spreads = np.sqrt(squares / np.maximum(counts - 1, 1))
    varied = (spreads > 1e-14) & (counts >= 4)
    if varied.sum() < 2:
        return 0.0, counts, counts
    logs = np.log(spreads[varied])
    if len(logs) >= 12 and np.mean(np.diff(logs) ** 2) < 0.5 * logs.var():
        return 0.0, counts, counts  # a size that changes smoothly is a signal, not a unit
    low, high = np.quantile(logs, [0.1, 0.9])
    typical = math.exp(np.median(logs))
    contrast = max(math.exp(high - low), float(spreads.max() / typical))
    contrast = max(contrast, 3 * float(means[seen].std()) / typical)
    return contrast, means, np.where(varied, spreads, np.where(counts >= 4, 1e-3, 1.0) * typical)
