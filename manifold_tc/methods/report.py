"""What a search tried, and what it chose."""

from __future__ import annotations

from dataclasses import dataclass

from ..tensors.factored import Rank


@dataclass(frozen=True)
class Candidate:
    """Options that were tried, and their held-out error."""

    rank: Rank | None
    reg: float | None
    error: float


@dataclass(frozen=True)
class Report:
    """How options were chosen: the `path` of candidates, and the chosen one's `error`."""

    metric: str
    error: float
    path: tuple[Candidate, ...]
