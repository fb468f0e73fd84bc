"""Simple means: a constant plus a shrunken offset for each slice.

Always the first member. It is the baseline that the others must beat.
"""

from __future__ import annotations

from ...tensors.offsets import simple_means
from ..ensemble import Ensemble, Member
from ..kinds import Kind
from ..work import Work


def add_simple_means(ensemble: Ensemble) -> None:
    """Add the baseline, which takes no iteration."""

    def refit(member: Member) -> Work:
        member.tensor = simple_means(ensemble.obs)
        yield

    ensemble.add(Member(Kind.MEANS, simple_means(ensemble.train), refit))
