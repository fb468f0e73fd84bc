"""The scale on which a tensor has low rank, and the way from it to the standard values.

    value = origin + level · unit · (link(score) + shift)

The *scores* are the cells of the low-rank tensor. Its *targets* are the entries as it is fitted to
them: scores where the link can be inverted, and else labels or counts for a likelihood to read.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....data.indices import pick
from ....data.observations import Observations, with_values
from ....tensors.blend import Mapped
from ....tensors.factored import FactoredTensor
from ...protocol import Task
from ...shown import Shown
from ..levels import Levels

#: An origin further from the mean than this, in standard deviations, drowns the other components.
FARTHEST_ORIGIN = 100
# Labels and counts must come back from standard units free of rounding errors.
_DECIMALS = 9
# Keeps an exponential, and its square, finite.
_LARGEST_EXPONENT = 300.0


@dataclass(frozen=True, eq=False)
class Encoding:
    """The terms of the formula above.

    Attributes
    ----------
    origin, unit : ndarray
        They have an axis for each mode, and broadcast.
    link : str
        One of those of `Mapped`.
    shift : float
        Under the link "square" it is the noise's variance, since the mean of a square is the
        square of the mean plus that. It then has no part in the targets.
    levels : Levels or None
        Without them, every level is 1.
    """

    origin: np.ndarray
    unit: np.ndarray
    link: str = "identity"
    shift: float = 0.0
    levels: Levels | None = None

    @classmethod
    def uniform(
        cls, task: Task, origin: float = 0.0, unit: float = 1.0, link: str = "identity"
    ) -> Encoding:
        """Return the encoding with one origin and one unit for all the cells."""
        ones = np.ones((1,) * len(task.shape))
        return cls(origin * ones, unit * ones, link)

    def _scale(self, shown: Shown) -> np.ndarray:
        return self.unit if self.levels is None else self.unit * self.levels.of(shown)

    def targets(self, shown: Shown, entries: Observations | None = None) -> Observations:
        """Encode the entries that are shown, or other `entries` of the same tensor."""
        entries = shown.entries if entries is None else entries
        scale = self._scale(shown)
        is_plain = self.link == "identity" and not self.shift
        if is_plain and not self.origin.any() and np.all(scale == 1):
            return entries  # with what is cached for them
        values = entries.values - pick(self.origin, entries.indices)
        values /= pick(scale, entries.indices)
        if self.link == "identity":
            values -= self.shift
        elif self.link == "square":
            values = np.sqrt(values.clip(0))
        elif self.link == "log":
            values = np.exp(values.clip(max=_LARGEST_EXPONENT))
        else:
            values = values.round(_DECIMALS).clip(0)
        return with_values(entries, values)

    def decode(self, shown: Shown, scores: FactoredTensor) -> FactoredTensor:
        """Turn a tensor of scores into one of standard values, without writing it out."""
        scale = self._scale(shown)
        centre = self.origin + scale * self.shift
        if self.link == "identity" and not centre.any() and np.all(scale == 1):
            return scores
        return Mapped(scores, centre, scale, self.link)


def label_encoding(task: Task, link: str) -> Encoding:
    """Return the encoding of two-valued data as 0 and 1, under a `link` to probabilities."""
    units = task.units
    low = units.zero + units.lower / units.scale
    high = units.zero + units.upper / units.scale
    return Encoding(low, high - low, link)
