"""Folding time by its periods, which turns a table of sensors into a tensor of days and hours.

The folded tensor is kriged, so each day learns from the days most like it. Tried where a period
has won on held-out entries.
"""

from __future__ import annotations

import copy
import math

import numpy as np

from ...data.axes import Axes
from ...data.observations import Observations, trusted
from ..cycles import Season
from ..ensemble import Ensemble
from ..kinds import Kind
from ..work import Work
from .kriging import kriging_members, suits_kriging

_MOST_GROWTH = 2.0  # of the cells, by turns and phases that have no time


def fold_places(seasons: tuple[Season, ...]) -> np.ndarray | None:
    """Each time's turn and phase of the shortest period; its week and weekday too, if one nests."""
    inner = seasons[0].cycle
    if not inner.folds:
        return None
    places = np.column_stack([inner.turn, inner.phase])
    for season in seasons[1:]:
        outer, within = season.cycle, round(season.cycle.phases / inner.phases)
        if within > 1 and np.array_equal(inner.turn // within, outer.turn):
            places = np.column_stack([outer.turn, inner.turn % within, inner.phase])
            break
    fits = math.prod(places.max(axis=0) + 1) <= _MOST_GROWTH * len(places)
    return places if fits else None


def folded_ensemble(ensemble: Ensemble, time: int, places: np.ndarray) -> Ensemble:
    """The same entries and hold-out, with mode `time` split as the columns of `places` say."""
    sizes, shape = tuple((places.max(axis=0) + 1).tolist()), ensemble.obs.shape
    axes, added = Axes((*shape[:time], *sizes, *shape[time + 1 :])), len(sizes) - 1

    def fold(obs: Observations) -> Observations:
        before, own, after = np.split(obs.indices, [time, time + 1], axis=1)
        indices = np.hstack([before, places[own[:, 0]].astype(before.dtype), after])
        return trusted(indices, obs.values, obs.weights, axes)

    def spread(array: np.ndarray) -> np.ndarray:
        if array.shape[time] == 1:
            return np.expand_dims(array, tuple(range(time, time + added)))
        result = np.zeros((*array.shape[:time], *sizes, *array.shape[time + 1 :]), array.dtype)
        result[(slice(None),) * time + tuple(places.T)] = array
        return result

    view = copy.copy(ensemble)
    view.obs, view.train, view.held = map(fold, (ensemble.obs, ensemble.train, ensemble.held))
    view.zero, view.holes = spread(ensemble.zero), tuple(map(spread, ensemble.holes))
    view.domain = spread(ensemble.domain)
    view.cells, view.time, view.detects_order = math.prod(axes.shape), None, False
    others = [mode + added * (mode > time) for mode in ensemble.ordered if mode != time]
    view.ordered = tuple(sorted([*others, *range(time, time + added + 1)]))
    # The unfolded members come along for their errors, by which the folded ones are judged.
    view.members = [copy.copy(member) for member in (ensemble.baseline, ensemble.best)]
    view.members[1].kind, view.anchor = Kind.MEANS, None
    return view


def folded_members(ensemble: Ensemble, time: int, levels: np.ndarray | None) -> Work:
    """Add the best kriging of the folded tensor."""
    if (places := fold_places(ensemble.seasons)) is None:
        return
    view, at = folded_ensemble(ensemble, time, places), (slice(None),) * time + tuple(places.T)
    if levels is not None and levels.shape[time] == 1:
        levels = np.expand_dims(levels, tuple(range(time, time + places.shape[1] - 1)))
    else:
        levels = None

    if not suits_kriging(view):
        return
    work = kriging_members(view, levels=levels)
    member = yield from ensemble.best_of(view, work, lambda inner: inner.tensor._expand()[at])
    if member is not None:
        member.kind, member.setting = Kind.FOLDED_KRIGING, " x ".join(map(str, view.obs.shape))
        ensemble.keep(member)
