"""The automatic method: one run, from the hold-out to the blend and its report."""

from __future__ import annotations

import sys
from dataclasses import replace

import numpy as np

from ..data.holdout import imitate_gaps
from ..data.holes import find_holes
from ..data.indices import pick
from ..data.observations import Observations, take, with_values
from ..data.ordering import find_ordered
from ..kernels.runtime import serial_blas
from ..methods.base import Fit, as_method
from ..methods.search import resolve
from ..solvers.driver import Control, Step, Steps, drive
from ..solvers.status import Record, Status
from ..tensors.blend import Mapped
from ..tensors.factored import FactoredTensor
from ..terms.losses import Logistic, Poisson
from ..terms.robust import RobustLoss
from .ensemble import Ensemble, Work
from .intervals import calibrate, calibration_from
from .kinds import LABELS, Kind
from .members.bayesian_cp import affordable_rank
from .members.means import add_simple_means
from .members.robust import robust_member
from .method import Auto
from .outliers import find_outliers, has_heavy_tails, outliers_mislead
from .plan import first_members, other_members
from .report import AutoReport, Share
from .start import better_of

# Shares of the time left under a limit. Weighing and calibrating, which cannot stop, get the rest.
_SEARCH_TIME, _OUTLIER_TIME, _REFIT_TIME = 0.9, 0.2, 0.85
_OUTLIER_PASSES = 3  # the largest outliers can hide smaller ones, but each pass starts afresh
_FEWEST_FOR_OUTLIERS = 50  # entries; fewer cannot tell an outlier from signal
_REFIT_WEIGHT = 0.08  # a lighter member changes the blend too little to repay a refit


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
    return fit if init is None else better_of(fit, init, obs, search.held, control)


class _Search:
    """One run. It can give a result after any iteration."""

    def __init__(self, method: Auto, obs: Observations, control: Control) -> None:
        self.method, self.obs = method, obs
        self.control = control.preliminary(share=_SEARCH_TIME)
        self.held = self.imitating = np.ones(len(obs), bool)
        if len(obs) > 1:
            self.held, self.imitating = imitate_gaps(obs, control.seed)
        self.trusted = np.ones(len(obs), bool)
        self.holes = find_holes(obs)
        self.hurried = False
        self.ensemble = self._new_ensemble(self.trusted)
        self._chosen: tuple[np.ndarray, FactoredTensor, np.ndarray] | None = None

    def _new_ensemble(self, trusted: np.ndarray) -> Ensemble:
        obs = self.obs if trusted.all() else take(self.obs, trusted)
        masks = tuple(holes.mask for holes in self.holes)
        split = self.held[trusted], self.imitating[trusted]
        ensemble = Ensemble(obs, *split, masks, self.control)
        add_simple_means(ensemble)
        if (given := self.method._ordered_modes(obs)) is not None:
            ensemble.ordered = given
        else:
            ensemble.detects_order = True
            typed = [obs.axes.typed(mode) for mode in range(len(obs.shape))]
            dates = {k for k, t in enumerate(typed) if t is not None and t.dtype.kind in "mM"}
            ensemble.ordered = tuple(sorted(dates.union(find_ordered(ensemble.obs))))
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
        for attempt in range(_OUTLIER_PASSES if loss is None or forced else 0):
            ensemble = self.ensemble
            few = len(ensemble.train) < _FEWEST_FOR_OUTLIERS
            if ensemble.units.kind == "binary" or few or ensemble.settled:
                break
            if (forced and attempt == 0) or has_heavy_tails(ensemble):
                yield from self._set_outliers_aside(forced and attempt == 0)
            if self.ensemble is ensemble:
                break
        ensemble = self.ensemble
        whole = ensemble.units.kind == "skewed" and not np.any(self.obs.values % 1)
        asked = isinstance(loss, Poisson) and ensemble.units.mode is None
        yield from other_members(ensemble, counts=whole or asked)
        weights = self._choose()[0]
        ensemble.train.cache.clear()
        self.control.progress.describe("refitting on all entries")
        heavy = ensemble.mean_weights(weights) >= _REFIT_WEIGHT
        used = [ensemble.members[number] for number in np.flatnonzero(heavy)]
        bases = [base for member in used for base in member.bases]
        used = [member for member in ensemble.members if member in used or member in bases]
        self.control.progress.expect(len(used), "models")
        for done, member in enumerate(used):
            ensemble.allot(_REFIT_TIME / (len(used) - done))
            yield from ensemble.refit(member)
            self.control.progress.advance()

    def _set_outliers_aside(self, forced: bool) -> Work:
        ensemble = self.ensemble
        work = robust_member(ensemble, affordable_rank(ensemble.train))
        yield from ensemble.stage("looking for outliers", _OUTLIER_TIME, work)
        if (robust := ensemble.find(Kind.ROBUST)) is None:
            return
        flagged = find_outliers(ensemble, robust, held := self.held[self.trusted])
        if flagged.any() and (forced or outliers_mislead(ensemble, robust, flagged, held)):
            trusted = self.trusted.copy()
            trusted[trusted] = ~flagged
            self.hurried |= ensemble.hurried
            self.trusted, self.ensemble = trusted, self._new_ensemble(trusted)
            yield from first_members(self.ensemble)

    def _choose(self) -> tuple[np.ndarray, FactoredTensor, np.ndarray]:
        """The weights, the blend before any refit, and its errors on the data's scale."""
        if self._chosen is None:
            ensemble = self.ensemble
            weights, errors = ensemble.weigh()
            pilot = self._restored(ensemble.blend(weights))
            held = take(self.obs, self.held)
            predicted = pilot.values_at(held.indices)
            out_of_sample = self._restored_values(ensemble.held.values + errors)
            predicted[self.trusted[self.held]] = out_of_sample
            self._chosen = weights, pilot, predicted - held.values
        return self._chosen

    def _restored(self, tensor: FactoredTensor) -> Mapped:
        restored = self.ensemble.units.restore(tensor, clip=not self.ensemble.exact)
        if isinstance(self.method._asked_loss, Poisson):
            restored = replace(restored, lower=max(restored.lower, 0.0))
        return restored

    def _restored_values(self, standard: np.ndarray) -> np.ndarray:
        units, indices = self.ensemble.units, self.ensemble.held.indices
        values = pick(units.centre, indices) + pick(units.scale, indices) * standard
        return values if self.ensemble.exact else values.clip(units.lower, units.upper)

    def result(self, status: Status, history: tuple[Record, ...]) -> Fit:
        """The blend of the members as they stand, with its report and calibration."""
        ensemble, obs = self.ensemble, self.obs
        weights, pilot, errors = self._choose()
        tensor = self._restored(ensemble.blend(weights))
        calibration = calibration_from(
            pilot.values_at,
            take(obs, ~self.held & self.trusted) if len(obs) > 1 else obs,
            obs.indices[self.held],
            errors,
            self.imitating[self.held],
            ensemble.holes,
            ensemble.ordered if ensemble.is_dense else (),
        )
        report = self._report(weights, errors[self.trusted[self.held]])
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
        method = self.method.with_options(ordered=ensemble.ordered)
        fit = Fit(method, tensor, objective, status, history, rank=rank)
        return replace(fit, report=report, calibration=calibration, notes=notes)

    def _report(self, weights: np.ndarray, errors: np.ndarray) -> AutoReport:
        ensemble = self.ensemble
        scales = pick(ensemble.units.scale, ensemble.held.indices)
        shares = ensemble.mean_weights(weights).tolist()
        path = tuple(
            Share(m.rank, None, ensemble.size_of(m.errors * scales), LABELS[m.kind], weight)
            for m, weight in zip(ensemble.members, shares, strict=True)
        )
        return AutoReport(
            "RMSE",
            ensemble.size_of(errors),
            path,
            baseline=path[0].error,
            held_out=len(errors),
            holes=tuple(dict.fromkeys(holes.kind for holes in self.holes)),
            binary=ensemble.units.kind == "binary",
            unit_mode=ensemble.units.mode,
            outliers=int(np.sum(~self.trusted)),
        )
