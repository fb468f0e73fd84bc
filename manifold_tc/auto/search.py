"""The automatic method: one run, from the hold-out to the blend and its report."""

from __future__ import annotations

import sys
from dataclasses import replace

import numpy as np

from ..data.holdout import imitate_gaps
from ..data.holes import find_holes
from ..data.indices import pick
from ..data.land import find_land
from ..data.observations import Observations, take, with_values, within
from ..data.ordering import dated_modes, find_ordered
from ..kernels.runtime import serial_blas
from ..methods.base import Fit, as_method
from ..methods.search import resolve
from ..solvers.driver import Control, Step, Steps, drive
from ..solvers.status import Record, Status
from ..tensors.blend import Reordered
from ..terms.losses import Logistic, Poisson
from ..terms.robust import RobustLoss
from .coordinates import Positions, sort_modes
from .ensemble import Ensemble, Work
from .intervals import calibrate
from .members.means import add_simple_means
from .method import Auto
from .outcome import Outcome, held_predictions
from .outliers import has_heavy_tails, nominate, wins
from .plan import first_members, other_members
from .start import better_of

# Shares of the time left under a limit. Weighing and calibrating, which cannot stop, get the rest.
_SEARCH_TIME, _REFIT_TIME = 0.9, 0.85
_OUTLIER_PASSES = 4  # the largest outliers can hide smaller ones, but each pass starts afresh
_FEWEST_FOR_OUTLIERS = 50  # entries; fewer cannot tell an outlier from signal
# A lighter member changes the blend too little to repay a refit, or even a quick one.
_REFIT_WEIGHT, _QUICK_REFIT_WEIGHT = 0.08, 0.02


@resolve.register
def _resolve(method: Auto, obs: Observations, control: Control, init: Fit | None = None) -> Fit:
    if not method._blends:
        fit = resolve(as_method("cp", {"loss": method.loss}), obs, control, init)
        return replace(fit, method=method, calibration=calibrate(fit, obs, control.seed))
    if isinstance(method._asked_loss, Logistic):
        obs = with_values(obs, (obs.values > 0) * 1.0)
    with serial_blas():
        search = _Search(method, obs, control)
        quiet = replace(control, observer=None, tol=None)
        solution = drive(None, search.steps(), quiet, tol=-1.0, max_iterations=sys.maxsize)
        hurried = solution.converged and search.hurried
        fit = search.result(Status.MAX_TIME if hurried else solution.status, solution.history)
    if init is None:
        return fit
    return better_of(fit, init, obs, search.given_order(search.held), control)


class _Search:
    """One run. It can give a result after any iteration."""

    def __init__(self, method: Auto, obs: Observations, control: Control) -> None:
        self.positions: Positions
        obs, self.positions = sort_modes(obs, method._ordered_modes(obs))
        if (land := find_land(obs)) is not None:  # its fill cannot be tested, and must not steer
            obs = within(obs, ~land)
        self.method, self.obs = method, obs
        self.control = control.preliminary(share=_SEARCH_TIME)
        self.held = self.imitating = np.ones(len(obs), bool)
        if len(obs) > 1:
            self.held, self.imitating = imitate_gaps(obs, control.seed)
        self.trusted = np.ones(len(obs), bool)
        self.hurried = False
        self.ensemble = self._new_ensemble(self.trusted, self.held)
        self._outcome: Outcome | None = None

    def given_order(self, mask: np.ndarray) -> np.ndarray:
        """A mask over the sorted entries, for the entries as they came."""
        if not self.positions:
            return mask
        pairs = zip(self.obs.indices.T, self.positions, strict=True)
        keys = [column if along is None else np.argsort(along)[column] for column, along in pairs]
        return mask[np.lexsort(keys[::-1])]

    def _new_ensemble(self, trusted: np.ndarray, held: np.ndarray) -> Ensemble:
        obs = self.obs if trusted.all() else take(self.obs, trusted)
        split = held[trusted], self.imitating[trusted]
        ensemble = Ensemble(obs, *split, find_holes(self.obs), self.control)
        if (ordered := self.method._ordered_modes(obs)) is None:
            ensemble.detects_order = True
            ordered = tuple(sorted({*dated_modes(obs.axes), *find_ordered(ensemble.obs)}))
        ensemble.set_order(ordered)
        add_simple_means(ensemble)
        return ensemble

    def steps(self) -> Steps:
        """One step for each iteration of any member. Its cost is the least held-out RMSE."""

        def step() -> Step:
            error = self.ensemble.best.error
            return Step(None, error * float(self.ensemble.units.scale.mean()), error)

        yield step()
        work = self._work()
        try:
            for _ in work:
                yield step()
        finally:
            work.close()
            self.hurried |= self.ensemble.hurried
        return None

    def _work(self) -> Work:
        loss = self.method._asked_loss
        yield from first_members(self.ensemble)
        forced = isinstance(loss, RobustLoss)
        for _ in range(_OUTLIER_PASSES if loss is None or forced else 0):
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
        asked = isinstance(loss, Poisson) and ensemble.units.mode is None
        yield from other_members(
            ensemble, counts=whole or (asked and ensemble.units.logged is None)
        )
        shares = self.outcome().mixture.shares
        ensemble.train.cache.clear()
        self.control.progress.describe("refitting on all entries")
        pairs = zip(ensemble.members, shares, strict=True)
        used = [m for m, w in pairs if w >= (_QUICK_REFIT_WEIGHT if m.quick else _REFIT_WEIGHT)]
        bases = [base for member in used for base in member.bases]
        used = [member for member in ensemble.members if member in used or member in bases]
        self.control.progress.expect(len(used), "models")
        for done, member in enumerate(used):
            ensemble.allot(_REFIT_TIME / (len(used) - done))
            yield from ensemble.refit(member)
            self.control.progress.advance()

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
        self.hurried |= self.ensemble.hurried
        self.ensemble, self.trusted = ensemble, trusted

    def outcome(self) -> Outcome:
        """The weights and held-out errors, which are fixed before any refit."""
        if self._outcome is None:
            masks, rates = (
                (self.held, self.imitating, self.trusted),
                isinstance(self.method._asked_loss, Poisson),
            )
            self._outcome = Outcome(self.ensemble, self.obs, *masks, rates)
        return self._outcome

    def result(self, status: Status, history: tuple[Record, ...]) -> Fit:
        """The blend of the members as they stand, with its report and calibration."""
        obs, outcome = self.obs, self.outcome()
        tensor, report = outcome.tensor(), outcome.report()
        misfit = (tensor.values_at(obs.indices) - obs.values) ** 2
        objective = 0.5 * float(misfit.sum() if obs.weights is None else misfit @ obs.weights)
        ranked = [share for share in report.path if share.rank is not None and share.weight]
        rank = max(ranked, key=lambda share: share.weight).rank if ranked else None
        notes: tuple[str, ...] = ()
        if report.outliers and self.method.loss is None:
            notes = (
                f"{report.outliers:,} of {len(obs):,} entries look like gross errors, and the "
                'model ignores them. To trust every entry, pass loss="squared".',
            )
        moved = tuple(mode for mode, along in enumerate(self.positions) if along is not None)
        return Fit(
            self.method.with_options(ordered=self.ensemble.ordered),
            Reordered(tensor, self.positions) if moved else tensor,
            objective,
            status,
            history,
            rank=rank,
            report=replace(report, sorted_modes=moved),
            calibration=replace(outcome.calibration(), positions=self.positions),
            notes=notes,
        )


def _blend_errors(ensemble: Ensemble, test: Observations) -> np.ndarray:
    """The errors of the members' best blend so far, on the data's scale."""
    return (
        held_predictions(ensemble, test) @ ensemble.mean_weights(ensemble.weigh()[0]) - test.values
    )
