"""What TR-MM knows at a point: its inner solution, its curvature and its certificate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

Factors = Sequence[np.ndarray]


@dataclass(frozen=True, eq=False)
class State:
    """What is known at a point once its inner system is solved."""

    dual: np.ndarray  # z
    #: Below the true cost by at most the share `accuracy` squared.
    cost: float
    accuracy: float
    gradient: list[np.ndarray]
    tangent: list[np.ndarray]  # the gradient on the manifold
    #: For each mode, a basis and the curvature of each row along it.
    curvatures: list[tuple[np.ndarray, np.ndarray]]

    @cached_property
    def error(self) -> float:
        """The preconditioned gradient norm, relative to the cost."""
        pairs = zip(self.tangent, self.curvatures, strict=True)
        slope = sum(np.sum((part @ basis) ** 2 / curvature) for part, (basis, curvature) in pairs)
        return math.sqrt(slope / self.cost) if self.cost > 0 else 0.0

    def precondition(self, tangent: Factors) -> list[np.ndarray]:
        pairs = zip(tangent, self.curvatures, strict=True)
        return [(part @ basis / curvature) @ basis.T for part, (basis, curvature) in pairs]


@dataclass(frozen=True)
class Certificate:
    """A tensor's primal `objective`, a bound on its relative excess, and each mode's part."""

    objective: float
    gap: float
    mode_gaps: tuple[float, ...]
