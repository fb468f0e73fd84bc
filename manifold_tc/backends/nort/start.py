"""Where NORT starts: from a constant, from its own earlier estimates, or from any model."""

from __future__ import annotations

from collections.abc import Mapping

from ...tensors.factored import FactoredTensor
from ...tensors.unfoldings import UnfoldingSum
from .folded import as_parts
from .problem import NortProblem, Point


def point_from(
    problem: NortProblem, tensor: FactoredTensor, regs: Mapping[int, float] | None, seed: int
) -> Point:
    """The nearest point to `tensor`: its very estimates, if NORT fitted it with weights `regs`."""
    if regs and all(regs.values()) and not (isinstance(tensor, UnfoldingSum) and tensor.offsets):
        parts = as_parts(tensor)
        if tuple(part.mode for part in parts) == problem.modes:
            return tuple(
                part.scaled(sum(regs.values()) / regs[part.mode])
                if part.rank
                else part.constant(part.shape, part.mode, 0.0)
                for part in parts
            )
    return problem.point_near(tensor, seed)
