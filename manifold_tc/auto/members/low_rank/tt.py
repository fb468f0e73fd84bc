"""A tensor train, for orders at which a Tucker core outgrows the data and CP finds no start."""

from __future__ import annotations

import numpy as np

from ...backends.tt.method import MOST_CELLS, TT
from ...data.indices import pick
from ...data.observations import Observations, with_values
from ..ensemble import Ensemble
from ..kinds import Kind
from ..units import Transform
from ..work import Work
from .named_method import named_member, shifts

_LEAST_ORDER = 5  # modes with more than one index
_FEWEST_ENTRIES = 200  # enough to hold some out again, for the train's own search
_WIDEST = 100.0  # of logarithms about their mean, so that the squares of the values stay finite


class _Unlogged(Transform):
    """From standard logarithms back to the values, in units of their geometric mean."""

    def forward(self, obs: Observations) -> Observations:
        return with_values(obs, np.exp(obs.values / pick(self.scale, obs.indices)))


def suits_train(ensemble: Ensemble) -> bool:
    """Whether the order is high."""
    train = ensemble.train
    order = sum(size > 1 for size in train.shape)
    return order >= _LEAST_ORDER and len(train) >= _FEWEST_ENTRIES and ensemble.cells <= MOST_CELLS


def train_member(ensemble: Ensemble) -> Work:
    """Try a train, with its own search for a start, the ranks and the weight."""
    if not suits_train(ensemble):
        return
    for transform in [*_without_logarithms(ensemble), shifts(ensemble, ensemble.baseline)[0]]:
        yield from named_member(ensemble, Kind.TT, TT(center=False), transform)


def _without_logarithms(ensemble: Ensemble) -> list[Transform]:
    """Products of many factors span decades, but a sum of them has a low rank only as it is."""
    units, obs = ensemble.units, ensemble.obs
    if units.logged is None or not units.logged.all():
        return []
    if np.abs(obs.values * pick(units.scale, obs.indices)).max() > _WIDEST:
        return []
    return [_Unlogged(np.zeros_like(units.scale), 1 / units.scale, "log")]
