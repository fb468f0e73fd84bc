"""Members that work on a dense array.

Such a member is a function from an array with NaN in its gaps to a full one. At an observed cell it
gives what the other cells predict, so its residuals are as large as its errors.
"""

from __future__ import annotations

from ...tensors.blend import DenseTensor
from ..ensemble import Ensemble, Member
from ..grids import Filler
from ..kinds import Kind
from ..work import Work


def dense_member(
    ensemble: Ensemble, kind: Kind, fill: Filler, setting: str = "", refill: Filler | None = None
) -> Member:
    """`fill` of the training entries, with its held-out errors. `refill` may refit finer."""

    def refit(member: Member) -> Work:
        member.tensor = DenseTensor((refill or fill)(ensemble.grid(ensemble.obs)))
        yield

    tensor = DenseTensor(fill(ensemble.grid(ensemble.train)))
    return ensemble.judge(Member(kind, tensor, refit, setting=setting, quick=True, serial=True))


def add_dense(ensemble: Ensemble, kind: Kind, fill: Filler, setting: str = "") -> Member:
    """Try `fill`. It replaces a worse member of its kind."""
    ensemble.keep(member := dense_member(ensemble, kind, fill, setting))
    return member
