"""Where TR-MM starts: from an earlier model's subspaces, or from the data's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...data.observations import Observations
from ...methods.base import Fit
from ...tensors.cp import CPTensor
from ...tensors.tucker import TuckerTensor
from ...tensors.unfoldings import UnfoldingSum
from .problem import TRMMProblem
from .solver import extended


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
    tensor = earlier.tensor
    if isinstance(tensor, UnfoldingSum):
        factors = {term.mode: term.left for term in tensor.terms}
    else:
        factors = dict(
            enumerate(tensor.factors if isinstance(tensor, CPTensor | TuckerTensor) else ())
        )
    usable = {mode: np.asarray(part, float) for mode, part in factors.items() if np.any(part)}
    point = (
        problem.initial_point(seed) if len(usable) < len(problem.rank) else list(usable.values())
    )
    for mode, factor in usable.items():
        point[mode] = extended(factor, factor[:, :0], problem.rank[mode])
    return point
