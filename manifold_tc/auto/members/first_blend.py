"""The blend of the members so far, as a first fill for those that need a complete table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...tensors.factored import DenseTensor, FactoredTensor
from ..blend.weights import Weighting, candidates, weigh
from ..protocol import Fitted, Member, Model, Task
from ..shown import Shown

_SECONDS_PER_CELL = 3e-7


@dataclass(frozen=True, eq=False)
class BlendModel(Model):
    """A weighted mean of earlier members."""

    weighting: Weighting

    @property
    def needs(self) -> tuple[str, ...]:
        return self.weighting.names

    def predict(self, shown: Shown) -> FactoredTensor:
        return self.weighting.blend(shown.entries, shown.fills)


@dataclass(frozen=True)
class FirstBlend(Member):
    """It has no weight of its own. Later members read its fill."""

    name = "first blend"
    is_candidate = False

    def suits(self, task: Task) -> bool:
        return task.is_dense and not task.settled

    def cost(self, task: Task) -> float:
        return _SECONDS_PER_CELL * task.cells

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        return ()

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted:
        if warm is not None:
            return self.result(task, warm.model)
        weighed = weigh([task], candidates([task]))
        model = BlendModel(weighed.weighting)
        values = model.predict(task.shown)._expand().astype(np.float64)
        # Weights that have seen a held-out entry would pass it on to the later members.
        values[tuple(task.held.indices.T)] = task.held.values + weighed.errors[0]
        return self.result(task, model, DenseTensor(values))
