"""A tensor train, for orders at which a Tucker core outgrows the data and CP finds no start."""

from __future__ import annotations

from ...backends.tt.method import MOST_CELLS, TT
from ..ensemble import Ensemble, Work
from ..kinds import Kind
from .named_method import named_member, shifts

_LEAST_ORDER = 5  # modes with more than one index
_FEWEST_ENTRIES = 200  # enough to hold some out again, for the train's own search


def suits_train(ensemble: Ensemble) -> bool:
    """Whether the order is high."""
    train = ensemble.train
    order = sum(size > 1 for size in train.shape)
    return order >= _LEAST_ORDER and len(train) >= _FEWEST_ENTRIES and ensemble.cells <= MOST_CELLS


def train_member(ensemble: Ensemble) -> Work:
    """Try a train, with its own search for a start, the ranks and the weight."""
    if not suits_train(ensemble):
        return
    shift = shifts(ensemble, ensemble.baseline)[0]
    yield from named_member(ensemble, Kind.TT, TT(center=False), shift)
