"""Kriging of square roots, whose noise is even where that of the values grows with their level.

Tried where square roots have helped the autoregression, and kriging is near the best.
"""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np

from ...data.indices import pick
from ...data.observations import Observations, with_values
from ...tensors.blend import DenseTensor
from ..ensemble import Ensemble, Member
from ..grids import known_mean, known_spread
from ..kinds import Kind
from ..warps import Warp
from ..work import Work

_CLEAR = 1.5  # standard errors by which the square roots must win


def rooted_member(
    ensemble: Ensemble, roots: Warp, rival: Member, members: Callable[[Ensemble], Work]
) -> Work:
    """Try `members` on the standardised `roots`. The best replaces a `rival` that it beats."""
    grid = roots.forward(ensemble.grid(ensemble.train))
    centre, scale = known_mean(grid, roots.axes), known_spread(grid, roots.axes)

    def forward(obs: Observations) -> Observations:
        zero, power, mean, unit = (
            pick(part, obs.indices) for part in (roots.zero, roots.power, centre, scale)
        )
        return with_values(obs, (Warp(zero, power).forward(obs.values) - mean) / unit)

    def yardstick(member: Member) -> Member:
        tensor = DenseTensor((roots.forward(member.tensor._expand()) - centre) / scale)
        return view.judge(Member(Kind.MEANS, tensor, member.refit))

    def back(inner: Member) -> np.ndarray:
        values = centre + scale * inner.tensor._expand()
        squares = values.clip(0) ** 2 + (scale * inner.error) ** 2  # the mean, not the median
        return np.where(roots.power == 1, values, roots.zero + squares)

    view = copy.copy(ensemble)
    view.obs, view.train, view.held = map(forward, (ensemble.obs, ensemble.train, ensemble.held))
    view.zero = -centre / scale
    view.members = [yardstick(ensemble.baseline), yardstick(ensemble.best)]
    member = yield from ensemble.best_of(view, members(view), back)
    if member is None or not ensemble.clearly_beats(member, rival, _CLEAR):
        ensemble.roots = None
        return
    member.kind = rival.kind
    member.setting = ", ".join(filter(None, [member.setting, roots.name]))
    ensemble.keep(member)
