"""Simple means: a constant plus a shrunken offset for each slice.

It is always the first member, and the baseline that the others must beat.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...tensors.factored import FactoredTensor
from ...tensors.offsets import fit_offsets, offset_tensor
from ..protocol import Fitted, Member, Model, Task
from ..shown import Shown

_SECONDS_PER_INDEX = 5e-8
# A shrinkage that leaves a slice no offset at all.
_NO_SIGNAL = 1e30


@dataclass(frozen=True, eq=False)
class MeansModel(Model):
    """The `mean`, and the `offsets` of each mode but the growing one, which has an empty array.

    A slice of that mode gets the sum of its residuals over their count plus the `shrinkage`.
    """

    mean: float
    offsets: tuple[np.ndarray, ...]
    shrinkage: float

    def predict(self, shown: Shown) -> FactoredTensor:
        sums, counts = _residual_sums(shown, self.mean, self.offsets)
        offsets = list(self.offsets)
        offsets[shown.roles.growing] = sums / (counts + self.shrinkage)
        return offset_tensor(self.mean, offsets)


def _residual_sums(
    shown: Shown, mean: float, offsets: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Sum and count, in each slice of the growing mode, what the other modes' offsets leave."""
    entries, growing = shown.entries, shown.roles.growing
    residuals = entries.values - mean
    for mode, offset in enumerate(offsets):
        if mode != growing:
            residuals -= offset[entries.indices[:, mode]]
    slices, size = entries.indices[:, growing], shown.shape[growing]
    return np.bincount(slices, residuals, size), np.bincount(slices, minlength=size)


@dataclass(frozen=True)
class Means(Member):
    """The baseline."""

    name = "simple means"
    is_plain = True

    def suits(self, task: Task) -> bool:
        return True

    def cost(self, task: Task) -> float:
        return _SECONDS_PER_INDEX * task.entries.indices.size

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted:
        mean, offsets = fit_offsets(task.entries)
        growing = task.roles.growing
        stored = (*offsets[:growing], np.zeros(0), *offsets[growing + 1 :])
        # Each fitted offset is sum / (count + shrinkage), which gives the shrinkage back.
        sums, counts = _residual_sums(task.shown, mean, stored)
        own = offsets[growing]
        energy = float(own @ own)
        shrinkage = float(own @ (sums - counts * own)) / energy if energy > 0 else _NO_SIGNAL
        model = MeansModel(mean, stored, max(shrinkage, 1 / _NO_SIGNAL))
        return self.result(task, model, offset_tensor(mean, offsets))
