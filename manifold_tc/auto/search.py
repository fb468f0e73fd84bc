"""The automatic method: from the entries, through one or a few trials, to the result."""

from __future__ import annotations

import sys
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..data.land import find_land
from ..data.messages import DataWarning, FitWarning, Note
from ..data.observations import Observations, with_values, within
from ..kernels.runtime import serial_blas
from ..methods.base import Fit, as_method
from ..methods.search import resolve
from ..solvers.driver import Control, Step, Steps, drive
from ..solvers.status import Record, Status
from ..tensors.blend import Reordered
from .complex_choice import resolve_complex
from .coordinates import sort_modes
from .intervals import calibrate
from .method import Auto
from .outcome import Outcome, mean_of_trials, squared_loss
from .start import better_of
from .trial import Trial
from .work import Work

_SEARCH_TIME = 0.9  # of a time limit. Weighing and calibrating, which cannot stop, get the rest
# Small data hold out few holes, so chance sways the weights. More trials average that out.
_MOST_REPEATS, _REPEATED_ENTRIES, _MOST_ENTRIES = 4, 60_000, 30_000
_UNTESTED = 0.1  # of the gaps: about what 90% intervals may miss in all
_TIME_TO_SPARE = 1.5  # times the first trial's, for one more under a time limit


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
        hurried = solution.converged and search.first.hurried
        try:
            fit = search.result(Status.MAX_TIME if hurried else solution.status, solution.history)
        except KeyboardInterrupt:  # the members are fitted, and only a second one discards them
            fit = search.result(Status.INTERRUPTED, solution.history)
    if init is None:
        return fit
    return better_of(fit, init, obs, search.held(), control)


class _Search:
    """One run. It can give a result after any iteration."""

    def __init__(self, method: Auto, obs: Observations, control: Control) -> None:
        obs, self.positions = sort_modes(obs, method._ordered_modes(obs))
        if (land := find_land(obs)) is not None:  # its fill cannot be tested, and must not steer
            obs = within(obs, ~land)
        self.method, self.obs = method, obs
        self.first = Trial(method, obs, control.preliminary(share=_SEARCH_TIME))
        self.repeats: list[Outcome] = []

    def held(self) -> np.ndarray:
        """The mask of the first trial's held-out entries, in the order in which they came."""
        if not self.positions:
            return self.first.held
        pairs = zip(self.obs.indices.T, self.positions, strict=True)
        keys = [column if along is None else np.argsort(along)[column] for column, along in pairs]
        return self.first.held[np.lexsort(keys[::-1])]

    def steps(self) -> Steps:
        """One step for each iteration of any member. Its cost is the least held-out RMSE."""

        def step() -> Step:
            error = self.first.ensemble.best.error
            return Step(None, error * float(self.first.ensemble.units.scale.mean()), error)

        yield step()
        work = self._work()
        try:
            for _ in work:
                yield step()
        finally:
            work.close()
        return None

    def _work(self) -> Work:
        first, began = self.first, time.monotonic()
        yield from first.work()
        spent, ensemble, control = time.monotonic() - began, first.ensemble, first.control
        if ensemble.depths is None or ensemble.settled or len(self.obs) > _MOST_ENTRIES:
            return
        for number in range(min(_MOST_REPEATS, _REPEATED_ENTRIES // len(self.obs))):
            if control.remaining < _TIME_TO_SPARE * spent:
                return
            control.progress.expect(0)  # the last refit's count is over
            seed = int(np.random.default_rng([control.seed, number]).integers(2**31))
            again = Trial(self.method, self.obs, replace(control, seed=seed), first)
            yield from again.work()
            if not again.hurried:
                self.repeats.append(again.outcome())

    def result(self, status: Status, history: tuple[Record, ...]) -> Fit:
        """The blend of the members as they stand, with its report and calibration."""
        obs, outcome = self.obs, self.first.outcome()
        (tensor, calibration), report = mean_of_trials([outcome, *self.repeats]), outcome.report()
        objective = squared_loss(tensor._values_at(obs.indices), obs)
        ranked = [share for share in report.path if share.rank is not None and share.weight]
        rank = max(ranked, key=lambda share: share.weight).rank if ranked else None
        notes: list[Note] = []
        if report.outliers and self.method.loss is None:
            fact = (
                f"{report.outliers:,} of {len(obs):,} entries look like gross errors, and the "
                "model ignores them."
            )
            remedy = 'To trust every entry, pass loss="squared".'
            notes.append(DataWarning(fact, remedy, code="outliers-ignored"))
        if report.too_deep > _UNTESTED:
            fact = (
                f"{report.too_deep:.0%} of the gaps lie deeper in their holes than could be held "
                "out. Expect larger errors there than the printed one and the intervals say."
            )
            notes.append(FitWarning(fact, code="untested-gaps"))
        moved = tuple(mode for mode, along in enumerate(self.positions) if along is not None)
        return Fit(
            self.method._with_options(ordered=self.first.ensemble.ordered),
            Reordered(tensor, self.positions) if moved else tensor,
            objective,
            status,
            history,
            rank=rank,
            report=replace(report, sorted_modes=moved, trials=1 + len(self.repeats)),
            calibration=replace(calibration, positions=self.positions),
            notes=tuple(notes),
        )
