"""The size of a fixed-rank manifold, for the Tucker and tensor-train problems."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..data.entries import Entries, moments


class DataSized:
    """A mixin that gives a fixed-rank manifold a `typical_dist` in the data's units.

    pymanopt caps its trust region at `typical_dist`, which is otherwise a constant.

    Parameters
    ----------
    obs : Entries
        They give the shape and the size.
    rank : sequence of int
        It is passed on to the manifold, which must follow this class among the bases.
    """

    def __init__(self, obs: Entries, rank: Sequence[int]) -> None:
        super().__init__(obs.shape, rank)  # type: ignore[call-arg]
        self._obs = obs

    @property
    def typical_dist(self) -> float:
        # The radius is measured in the preconditioner's norm, that of the observed entries.
        return math.sqrt(len(self._obs)) * (moments(self._obs).rms or 1.0)
