"""Square roots or logarithms around any member, for data whose noise grows with their level.

The inner member learns and predicts in the warped units of `detect/warps.py`, and is scored in the
original ones.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...tensors.factored import DenseTensor, FactoredTensor
from ..detect.warps import Powers, Warp, choose_warp, corrected_warp, warped_task
from ..protocol import Fitted, Model, Task
from ..shown import Shown
from ..views import Wrapper, WrappingModel

# The standard errors by which a warp must win to replace the unwarped member.
_CLEAR = 1.5


@dataclass(frozen=True, eq=False)
class WarpedModel(WrappingModel):
    """A `model` of the values after a `warp`."""

    model: Model
    warp: Warp

    def predict(self, shown: Shown) -> FactoredTensor:
        warped = self.model.predict(self.warp.view(shown))
        return DenseTensor(self.warp.backward(warped._expand()))


@dataclass(frozen=True, eq=False)
class Warped(Wrapper):
    """Any `member`, fitted to square roots or logarithms.

    Attributes
    ----------
    member : Member
    powers : {"roots", "logarithms", "each"}
    reach : float, optional
        If given, it is tried only where the unwarped member's held-out error is within this
        factor of the best.
    replaces : bool
        Whether it takes the name and place of the unwarped member, if it clearly beats that.
        Otherwise both may have weight.
    warp : Warp, optional
        Chosen by the pilot fit.
    """

    powers: Powers = "roots"
    reach: float | None = None
    replaces: bool = False
    warp: Warp | None = None

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.member.name if self.replaces else f"{self.member.name} of warped values"

    def suits(self, task: Task) -> bool:
        unwarped = task.error_of(self.member.name)
        if self.reach is not None and unwarped > self.reach * task.best_error:
            return False
        return self.member.suits(task) and choose_warp(task, self.powers) is not None

    def cost(self, task: Task) -> float:
        return self.member.cost(task)

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        return tuple(mode for mode in self.member.cut_modes(task) if mode != task.units.mode)

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        warp = self.warp or choose_warp(task, self.powers)
        if warp is None:
            return None
        if task.holdout is not None:
            warp = replace(warp, variance=0 * warp.variance, factor=np.ones_like(warp.factor))
        inner = self.fit_inner(warped_task(task, warp), warm)
        if inner is None:
            return None
        if task.holdout is not None:
            warp = corrected_warp(warp, task.holdout, inner.fill)
        result = replace(self, member=inner.member, warp=warp).result(
            task,
            WarpedModel(inner.model, warp),
            DenseTensor(warp.backward(inner.fill._expand())),
            setting=", ".join(filter(None, [inner.setting, warp.name])),
            rank=inner.rank,
            supersedes=inner.supersedes,
            state=inner,
        )
        unwarped = task.results.get(self.name) if self.warp is None else None
        if unwarped is not None and not task.held.clearly_beats(result, unwarped, _CLEAR):
            return None
        return result
