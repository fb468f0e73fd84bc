"""The automatic method, from the entries to the result.

1. `preparation` chooses units, finds the order and periods, and holds out entries.
2. The members of `plan` are fitted to the rest, each if it suits and the budget allows. After the
   first few, gross errors are looked for.
3. Small data repeat those fits on other hold-outs, since chance sways a single one.
4. `outcome` weighs the members by all the held-out errors, and learns the size of the blend's.
5. The members that have weight are refitted to all the entries, and kept as a `BlendPredictor`.

Each fit is one iteration for a callback or a limit, and there is a result after any of them.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..data.land import find_land
from ..data.messages import DataWarning, FitWarning, Note
from ..data.observations import Observations, with_values, within
from ..intervals.named import calibrate
from ..kernels.runtime import serial_blas
from ..methods.base import Fit, Predictor, as_method
from ..methods.search import resolve
from ..solvers.driver import Control, Step, Steps, drive
from ..solvers.status import Record, Status
from . import plan
from .blend.weights import candidates
from .budget import try_members, with_fit
from .complex_choice import resolve_complex
from .detect.order import sort_modes
from .detect.sorted_rows import has_sorted_rows
from .members.means import Means
from .method import Auto
from .outcome import Outcome, conclude, final_units, report_of, squared_loss
from .predictor import BlendPredictor
from .preparation import prepare
from .protocol import Clock, Fitted, Member, Task
from .pruning import worth_predicting
from .refit import refit_members, takes_new_slices, with_needs
from .report import AutoReport
from .screening import screen
from .start import better_of

# Of a time limit. Weighing and calibrating, which cannot stop, get the rest.
_SEARCH_TIME = 0.9
# Hold-outs are repeated until they have so many independent groups of entries in all, or the
# repeats would cost so many estimated seconds.
_ENOUGH_GROUPS = 300
_MOST_REPEATS = 4
_REPEAT_SECONDS = 3.0
# Times the best error. Another hold-out would hardly favour a member that is further behind.
_REPEAT_REACH = 2.0
# Under a time limit, a repeat needs this many times the first pilot's time to be left.
_TIME_TO_SPARE = 2.0
# Of the gaps: about what 90% intervals may miss in all.
_UNTESTED = 0.1


@resolve.register
def _resolve(method: Auto, obs: Observations, control: Control, init: Fit | None = None) -> Fit:
    if obs._is_complex:
        return resolve_complex(obs, control, init)
    if not method._blends:
        fit = resolve(as_method("cp", {"loss": method.loss}), obs, control, init)
        with suppress(KeyboardInterrupt):  # the fit is finished, and `interval` can calibrate later
            fit = replace(fit, calibration=calibrate(fit, obs, control.seed, control.preliminary()))
            return replace(fit, method=method)
        return fit
    if method._asked_loss is not None and method._asked_loss._takes_labels:
        obs = with_values(obs, (obs.values > 0) * 1.0)
    with serial_blas():
        search = _Search(method, obs, control)
        quiet = replace(control, observer=None, tol=None)
        solution = drive(None, search.steps(), quiet, tol=-1.0, max_iterations=sys.maxsize)
        status = solution.status
        if search.clock.interrupted:
            status = Status.INTERRUPTED
        elif solution.converged and search.clock.cut_short:
            status = Status.MAX_TIME
        try:
            fit = search.result(status, solution.history)
        except KeyboardInterrupt:  # the members are fitted, and only a second one discards them
            fit = search.result(Status.INTERRUPTED, solution.history)
    if init is None:
        return fit
    return better_of(fit, init, obs, search.held(), control)


def predictor_of_samples(fit: Fit, obs: Observations, seed: int) -> Predictor:
    """Fit a table with sorted rows again, as independent samples, which new rows are.

    Parameters
    ----------
    fit : Fit
        Of the automatic method, with `sorted_rows` in its report.
    obs : Observations
        The canonical entries that it was fitted to.
    seed : int

    Returns
    -------
    Predictor
    """
    predictor = resolve(fit.method._with_options(ordered=()), obs, Control(seed)).predictor
    assert predictor is not None
    return predictor


def _worth_repeating(pilot: Task) -> list[Member]:
    """List the members after simple means, less later ones that are far behind and unused."""
    first = {member.name for member in plan.SCREENING}  # the others may build on their results
    near = [
        name
        for name, result in pilot.results.items()
        if name in first or result.error < _REPEAT_REACH * pilot.best_error
    ]
    names = with_needs(near, pilot.results)
    return [pilot.results[name].member for name in names if name != Means.name]


class _Search:
    """One run. It can give a result after any step."""

    def __init__(self, method: Auto, obs: Observations, control: Control) -> None:
        obs, self.positions = sort_modes(obs, method._ordered_modes(obs))
        if (land := find_land(obs)) is not None:  # its fill cannot be tested, and must not steer
            obs = within(obs, ~land)
        self.method, self.clock = method, Clock()
        self.control = control.preliminary(share=_SEARCH_TIME)
        self.prepared, self.pilot = prepare(method, obs, self.control, self.clock)
        self.repeats: list[Task] = []
        self.outcome: Outcome | None = None
        self.refitted: Mapping[str, Fitted] = {}

    def held(self) -> np.ndarray:
        """The mask of the first pilot's held-out entries, in the order in which they came."""
        held = self.prepared.imitation.held
        if not self.positions:
            return held
        pairs = zip(self.prepared.obs.indices.T, self.positions, strict=True)
        keys = [column if along is None else np.argsort(along)[column] for column, along in pairs]
        return held[np.lexsort(keys[::-1])]

    def steps(self) -> Steps:
        """Yield a step for each fit of a member. Its cost is the least held-out RMSE."""

        def step() -> Step:
            error = self.pilot.best_error
            return Step(None, error * float(self.pilot.units.scale.mean()), error)

        yield step()
        for _ in self._work():
            yield step()
        return None

    def _work(self) -> Iterator[None]:
        began = time.monotonic()
        for state in screen(self.method, self.prepared, self.pilot):
            self.prepared, self.pilot = state
            yield
        for task in try_members(self.pilot, plan.PLAN):
            self.pilot = task
            yield
        yield from self._repeat(time.monotonic() - began)

        self.pilot.entries._cache.clear()
        pilots = [self.pilot, *self.repeats]
        self.outcome = self._concluded(worth_predicting(pilots, candidates(pilots)))
        # A member that fills some slices alone is refitted, however few of them were held out.
        sole = {name: 1.0 for name, _, _ in self.outcome.blender.weighting.claims}
        for results in refit_members(self.prepared.whole, self.pilot, self.outcome.shares | sole):
            self.refitted = results
            yield

    def _repeat(self, seconds: float) -> Iterator[None]:
        """Fit the members, as they were set, to more hold-outs. The first took `seconds`."""
        members = _worth_repeating(self.pilot)
        if self.pilot.settled or not members:
            return
        held = self.pilot.held
        shares = np.bincount(held.groups, held.weights) / len(held.groups)
        groups = 1 / np.sum(shares**2)  # as many equal ones would be as steady
        cost = sum(member.cost(self.pilot) for member in members)
        count = min(_MOST_REPEATS, _ENOUGH_GROUPS / groups, _REPEAT_SECONDS / cost)
        for number in range(int(count)):
            if self.control.remaining < _TIME_TO_SPARE * seconds:
                return
            seed = int(np.random.default_rng([self.control.seed, number]).integers(2**31))
            imitation = self.prepared.other_holdout(seed, number + 1)
            trusted = self.prepared.trusted
            if not (imitation.held[trusted].any() and imitation.kept[trusted].any()):
                continue
            task = self.prepared.pilot(imitation)
            for member in members:
                if set(self.pilot.results[member.name].model.needs) <= set(task.results):
                    task = with_fit(task, member)
                    yield
            self.repeats.append(task)

    def _concluded(self, names: list[str]) -> Outcome:
        return conclude(self.prepared, [self.pilot, *self.repeats], names, self.positions)

    def result(self, status: Status, history: tuple[Record, ...]) -> Fit:
        """Blend the members as they stand, and add the report, the intervals and the models."""
        whole, obs = self.prepared.whole, self.prepared.obs
        outcome = self.outcome or self._concluded(candidates([self.pilot, *self.repeats]))
        results = self.refitted or self.pilot.results
        shown = whole.shown.with_fills({name: result.fill for name, result in results.items()})
        answer = outcome.blender.answer(shown, final_units(self.pilot))
        method = self.method._with_options(ordered=whole.roles.ordered)

        moved = tuple(mode for mode, along in enumerate(self.positions) if along is not None)
        tried = dict.fromkeys(candidates([self.pilot, *self.repeats]), 0.0) | outcome.shares
        report = report_of(self.prepared, self.pilot, replace(outcome, shares=tried))
        sorted_rows = self.method.ordered is None and has_sorted_rows(whole)
        trials = 1 + len(self.repeats)
        report = replace(report, sorted_modes=moved, trials=trials, sorted_rows=sorted_rows)
        ranked = [share for share in report.path if share.rank is not None and share.weight]
        fitted = answer.units.restore(answer.blend)._values_at(obs.indices)
        return Fit(
            method,
            answer.tensor,
            squared_loss(fitted, obs),
            status,
            history,
            rank=max(ranked, key=lambda share: share.weight).rank if ranked else None,
            report=report,
            calibration=answer.calibration,
            notes=self._notes(report),
            predictor=None if sorted_rows else self._predictor(method, outcome, results),
        )

    def _predictor(
        self, method: Auto, outcome: Outcome, results: Mapping[str, Fitted]
    ) -> BlendPredictor:
        """Keep the models that the blend needs. If one cannot take new slices, blend the others."""
        if not takes_new_slices(outcome.names, results):
            able = [name for name in outcome.shares if takes_new_slices([name], results)]
            outcome = self._concluded(able)
        models = {name: results[name].model for name in with_needs(outcome.names, results)}
        whole = self.prepared.whole
        axes, growing = whole.entries._axes, whole.roles.growing
        times = None if whole.shown.days is None else axes.typed(growing)
        is_shared = axes.where is not None and axes.where.shape[growing] == 1
        return BlendPredictor(
            method,
            final_units(self.pilot),
            whole.roles,
            models,
            outcome.blender,
            first_time=None if times is None else times[:1].copy(),
            domain=axes.where if is_shared else None,
        )

    def _notes(self, report: AutoReport) -> tuple[Note, ...]:
        notes: list[Note] = []
        if report.outliers and self.method.loss is None:
            fact = (
                f"{report.outliers:,} of {len(self.prepared.obs):,} entries look like gross "
                "errors, and the model ignores them."
            )
            remedy = 'To trust every entry, pass loss="squared".'
            notes.append(DataWarning(fact, remedy, code="outliers-ignored"))
        if report.too_deep > _UNTESTED:
            fact = (
                f"{report.too_deep:.0%} of the gaps lie deeper in their holes than could be held "
                "out. Their intervals are widened, but expect larger errors than the printed one."
            )
            notes.append(FitWarning(fact, code="untested-gaps"))
        return tuple(notes)
