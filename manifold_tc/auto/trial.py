"""One trial of the automatic method: a hold-out, the members tried on it, and their refit."""

from __future__ import annotations

import numpy as np

from ..data.axes import Axes
from ..data.holdout import imitate_gaps
from ..data.holes import find_holes
from ..data.indices import pick
from ..data.land import time_modes
from ..data.observations import Observations, take
from ..data.ordering import dated_modes, find_ordered
from ..solvers.driver import Control
from .ensemble import Ensemble
from .members.means import add_simple_means
from .method import Auto
from .outcome import Outcome, held_predictions
from .outliers import has_heavy_tails, nominate, wins
from .plan import first_members, other_members
from .work import Work

_REFIT_TIME = 0.85  # of the time left under a limit
_OUTLIER_PASSES = 4  # the largest outliers can hide smaller ones, but each pass starts afresh
_FEWEST_FOR_OUTLIERS = 50  # entries; fewer cannot tell an outlier from signal
# A lighter member changes the blend too little to repay a refit, or even a quick one.
_REFIT_WEIGHT, _QUICK_REFIT_WEIGHT = 0.08, 0.02
_MOST_CELLS_TOGETHER = 2_000_000  # refits side by side add up their memory


class Trial:
    """It has an outcome after any iteration, and keeps an `earlier` one's outliers and units."""

    def __init__(
        self, method: Auto, obs: Observations, control: Control, earlier: Trial | None = None
    ) -> None:
        self.method, self.obs, self.control = method, obs, control
        self.held = self.imitating = np.ones(len(obs), bool)
        if len(obs) > 1:
            self.held, self.imitating = imitate_gaps(obs, control.seed)
        self.trusted: np.ndarray = np.ones(len(obs), bool) if earlier is None else earlier.trusted
        self._earlier = None if earlier is None else earlier.ensemble
        self._passes, self._hurried = _OUTLIER_PASSES * (earlier is None), False
        self.ensemble: Ensemble = self._new_ensemble(self.trusted, self.held)
        self._outcome: Outcome | None = None

    @property
    def hurried(self) -> bool:
        """Whether a time limit has cut some work short."""
        return self._hurried or self.ensemble.hurried

    def _new_ensemble(self, trusted: np.ndarray, held: np.ndarray) -> Ensemble:
        obs = self.obs if trusted.all() else take(self.obs, trusted)
        split = held[trusted], self.imitating[trusted]
        ensemble = Ensemble(obs, *split, find_holes(self.obs), self.control, self._earlier)
        if (ordered := self.method._ordered_modes(obs)) is None:
            ensemble.detects_order = True
            ordered = tuple(sorted({*dated_modes(obs._axes), *find_ordered(ensemble.obs)}))
            ordered = ordered or _counted_times(obs._axes)
        ensemble.set_order(ordered)
        add_simple_means(ensemble)
        return ensemble

    def work(self) -> Work:
        """Try the members, weigh them, and refit those that have weight."""
        loss = self.method._asked_loss
        yield from first_members(self.ensemble)
        forced = loss is not None and loss._has_robust_scale
        for _ in range(self._passes if loss is None or forced else 0):
            ensemble = self.ensemble
            few = len(ensemble.train) < _FEWEST_FOR_OUTLIERS
            if ensemble.units.kind == "binary" or few or ensemble.settled:
                break
            first = bool(self.trusted.all())
            if (forced and first) or has_heavy_tails(ensemble):
                yield from self._try_without_outliers(forced and first)
            if self.ensemble is ensemble:
                break
        ensemble = self.ensemble
        whole = ensemble.units.kind == "skewed" and not np.any(self.obs.values % 1)
        asked = loss is not None and loss._takes_counts and ensemble.units.mode is None
        yield from other_members(
            ensemble, counts=whole or (asked and ensemble.units.logged is None)
        )
        yield from self._refit()

    def _refit(self) -> Work:
        """Fit the members that have weight to all the entries, after those that they build on."""
        ensemble, shares = self.ensemble, self.outcome().mixture.shares
        ensemble.train._cache.clear()
        self.control.progress.describe("refitting on all entries")
        pairs = zip(ensemble.members, shares, strict=True)
        used = [m for m, w in pairs if w >= (_QUICK_REFIT_WEIGHT if m.quick else _REFIT_WEIGHT)]
        bases = [base for member in used for base in member.bases]
        used = [member for member in ensemble.members if member in used or member in bases]
        small = ensemble.cells <= _MOST_CELLS_TOGETHER
        together = [m for m in used if small and m.serial and not (m.bases or m.follows)]
        groups = [together, *([member] for member in used if member not in together)]
        self.control.progress.expect(left := len(used), "models")
        for group in filter(None, groups):
            ensemble.allot(_REFIT_TIME * len(group) / left)
            yield from ensemble.refit_together(group[::-1])  # the costliest were added last
            left -= len(group)
            self.control.progress.advance(len(group))

    def _try_without_outliers(self, forced: bool) -> Work:
        """Nominate outliers, fit the first members without them, and keep that if it wins."""
        ensemble, held = self.ensemble, self.held[self.trusted]
        test = take(self.obs, self.held)
        trusting = _blend_errors(ensemble, test)
        if (nominated := (yield from nominate(ensemble, held, forced))) is None:
            return
        flagged, untested = nominated
        if untested is not None:  # it joins the training entries, where its harm can show
            self.held = self.held.copy()
            self.held[np.flatnonzero(self.trusted)[untested]] = False
            self._adopt(self._new_ensemble(self.trusted, self.held), self.trusted)
            yield from first_members(self.ensemble)
            return
        trusted = self.trusted.copy()
        trusted[self.trusted] = ~flagged
        rival = self._new_ensemble(trusted, self.held)
        yield from first_members(rival)
        scale = pick(rival.units.scale, test.indices) if rival.units.logged is None else test.values
        if forced or wins(_blend_errors(rival, test) / scale, trusting / scale, trusted[self.held]):
            self._adopt(rival, trusted)

    def _adopt(self, ensemble: Ensemble, trusted: np.ndarray) -> None:
        self._hurried |= self.ensemble.hurried
        self.ensemble, self.trusted = ensemble, trusted

    def outcome(self) -> Outcome:
        """The weights and held-out errors, which are fixed before any refit."""
        if self._outcome is None:
            masks = self.held, self.imitating, self.trusted
            rates = self.method._asked_loss is not None and self.method._asked_loss._takes_counts
            self._outcome = Outcome(self.ensemble, self.obs, *masks, rates)
        return self._outcome


def _counted_times(axes: Axes) -> tuple[int, ...]:
    """The modes named as times that count up, such as years. A few values cannot show an order."""
    lines = {mode: axes.coordinates(mode) for mode in time_modes(axes)}
    return tuple(k for k, line in lines.items() if line is not None and np.all(np.diff(line) > 0))


def _blend_errors(ensemble: Ensemble, test: Observations) -> np.ndarray:
    """The errors of the members' best blend so far, on the data's scale."""
    return (
        held_predictions(ensemble, test) @ ensemble.mean_weights(ensemble.weigh()[0]) - test.values
    )
