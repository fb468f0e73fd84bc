"""Where TR-MM starts: from an earlier model's subspaces, or from the data's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...data.observations import Observations
from ...methods.base import Fit
from .problem import TRMMProblem


@dataclass(frozen=True, eq=False)
class WarmStart:
    """What the next fit of a search can use: the inner solution, and where the gap lies."""

    obs: Observations
    inner: np.ndarray | None
    mode_gaps: tuple[float, ...]


def starting_point(problem: TRMMProblem, earlier: Fit | None, seed: int) -> list[np.ndarray]:
    """The earlier model's subspaces where it has them, and a spectral start elsewhere."""
    if earlier is None:
        return problem.initial_point(seed)
    if isinstance(earlier.state, WarmStart) and earlier.state.obs is problem.obs:
        problem.guess = earlier.state.inner
    return problem.point_from(earlier.tensor, seed)
