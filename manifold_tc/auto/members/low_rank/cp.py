"""CP with its own search for a rank and a weight, under a squared, logistic or Poisson loss.

Tried on data of moderate size, if no mode is ordered or the rank is clear.
"""

from __future__ import annotations

from ...backends.cp.method import CP
from ..ensemble import Ensemble, Member
from ..kinds import Kind
from ..units import Transform
from ..work import Work
from .named_method import SHARP, named_member, shifts

_FEWEST_ENTRIES, _FEWEST_PER_SLICE = 20, 3  # with fewer, only a prior can help
_MOST_ENTRIES = 500_000  # a search is many fits, and would take most of the time
_TUCKER_RIVALS = 1.1  # a Tucker fit within this factor of the chain's error shows a clear rank


def suits_rank_search(ensemble: Ensemble, sampled: Member) -> bool:
    """Whether a search over ranks is affordable, and the data look low-rank rather than smooth."""
    train, tucker = ensemble.train, ensemble.find(Kind.TUCKER)
    rivals = tucker is not None and tucker.error < _TUCKER_RIVALS * sampled.error
    fewest = max(_FEWEST_ENTRIES, _FEWEST_PER_SLICE * sum(train.shape))
    low_rank = not ensemble.ordered or sampled.error < SHARP or rivals
    return low_rank and fewest <= len(train) <= _MOST_ENTRIES


def cp_members(ensemble: Ensemble, sampled: Member, counts: bool) -> Work:
    """Try CP under the losses that suit the values. `counts` admits the Poisson loss."""
    units, zero, unit = ensemble.units, ensemble.zero, 1 / ensemble.units.scale
    if units.kind == "binary":
        low, high = zero + unit * units.lower, zero + unit * units.upper
        to_labels = Transform(low, high - low, "logistic")
        yield from named_member(ensemble, Kind.LOGISTIC_CP, CP(loss="logistic"), to_labels)
        return
    for shift in shifts(ensemble, sampled):
        if not ensemble.settled or ensemble.best is sampled:
            yield from named_member(ensemble, Kind.CP, CP(center=False), shift)
    if counts:
        to_counts = Transform(zero, unit, "exp")
        yield from named_member(ensemble, Kind.POISSON_CP, CP(loss="poisson"), to_counts)
