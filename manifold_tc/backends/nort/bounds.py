"""What bounds NORT's rank and its step: memory, and the loss's curvature."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...data.memory import memory_limit, require_memory
from ...data.observations import Observations
from ...terms.losses import Loss
from .folded import fibre_count

# Three iterates are alive at once, and products and graphs need room for as many again.
_COPIES = 6


def affordable_rank(shape: tuple[int, ...], modes: Sequence[int]) -> int:
    """The largest rank whose factors fit in memory. Refuses a shape that allows next to none."""
    fibres = [fibre_count(shape, mode) for mode in modes]
    column = 8.0 * _COPIES * (sum(fibres) + sum(shape[mode] for mode in modes))
    require_memory(
        8 * column,
        f"NORT, whose factors have a row for each of up to {max(fibres):,} fibres,",
        "Use 'cp' or 'tucker', whose memory follows the observed entries, or penalise only the "
        "longest modes with `modes`.",
    )
    return max(int(0.6 * memory_limit() / column), 1)


def loss_curvature(obs: Observations, loss: Loss) -> float:
    """A bound on the weighted loss's curvature or, where there is none, its likely size."""
    curvature = loss._likely_curvature(obs.values)
    return float(np.max(curvature * (1.0 if obs.weights is None else obs.weights)))
