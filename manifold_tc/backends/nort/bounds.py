"""The two bounds that NORT works within: memory limits its rank, and curvature its step.

A factor of mode ``k`` has a row for each *fibre*, that is, for each combination of the other modes'
indices. So memory follows the tensor's shape, however few entries are observed.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...data.memory import memory_limit, require_memory
from ...data.observations import Observations
from ...terms.losses import Loss
from .folded import fibre_count

#: Three iterates are alive at once, and products and graphs need room for as many again.
_COPIES = 6
_FLOAT_BYTES = 8.0
#: A shape is refused if factors of this rank do not fit in memory.
_LEAST_RANK = 8
#: The share of the memory that the factors may fill.
_MEMORY_SHARE = 0.6


def affordable_rank(shape: tuple[int, ...], modes: Sequence[int]) -> int:
    """Return the largest rank whose factors fit in memory, and refuse if that is next to none."""
    fibres = [fibre_count(shape, mode) for mode in modes]
    rows = sum(fibres) + sum(shape[mode] for mode in modes)
    bytes_per_rank = _FLOAT_BYTES * _COPIES * rows
    require_memory(
        _LEAST_RANK * bytes_per_rank,
        f"NORT, whose factors have a row for each of up to {max(fibres):,} fibres,",
        "Use 'cp' or 'tucker', whose memory follows the observed entries, or penalise only the "
        "longest modes with `modes`.",
    )
    return max(int(_MEMORY_SHARE * memory_limit() / bytes_per_rank), 1)


def loss_curvature(obs: Observations, loss: Loss) -> float:
    """Return a bound on the weighted loss's curvature or, where there is none, its likely size."""
    weights = 1.0 if obs.weights is None else obs.weights
    return float(np.max(loss._likely_curvature(obs.values) * weights))
