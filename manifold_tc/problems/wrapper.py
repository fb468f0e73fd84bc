"""The base of problems that are made from another problem, and share its points."""

from __future__ import annotations

from contextlib import AbstractContextManager

import numpy as np

from ..tensors.convert import Model
from ..tensors.factored import FactoredTensor
from .base import D, P, Problem


class Wrapper(Problem[P, D]):
    """A problem with the points, moves and tensors of `base`. A subclass gives the cost."""

    def __init__(self, base: Problem[P, D]) -> None:
        self.base = base
        self.shape = base.shape

    def initial_point(self, seed: int = 0) -> P:
        return self.base.initial_point(seed)

    def step(self, point: P, direction: D, size: float) -> P:
        return self.base.step(point, direction, size)

    def tensor(self, point: P) -> FactoredTensor:
        return self.base.tensor(point)

    def point_from(self, tensor: Model) -> P:
        return self.base.point_from(tensor)

    def _checked_point(self, point: object) -> P:
        return self.base._checked_point(point)

    def _random_direction(self, point: P, rng: np.random.Generator) -> D:
        return self.base._random_direction(point, rng)

    def _threads(self) -> AbstractContextManager[None]:
        return self.base._threads()

    def _has_penalty(self) -> bool:
        return self.base._has_penalty()
