"""The first members of the plan, and the search for gross errors that their fits allow.

If the errors have heavy tails, a robust fit nominates suspects. The first members are then fitted
again without those, and the suspects stay out only if that predicts the held-out entries better.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..data.grids import known_mean
from ..data.indices import pick
from ..data.observations import Observations, take
from ..units.standard import BULK
from . import plan
from .blend.weights import candidates, weigh
from .budget import timed_fit, try_members
from .detect.outliers import are_isolated, far_from_fit, has_heavy_tails, wins
from .members.low_rank.matrix_factors import is_small_matrix
from .members.low_rank.variants import RobustCP
from .method import Auto
from .preparation import Prepared, prepare
from .protocol import Task

# The largest outliers can hide smaller ones, but each pass starts afresh.
_PASSES = 4
# Fewer entries cannot tell an outlier from signal.
_FEWEST_ENTRIES = 50
# Of the width of the bulk of the values, which a giant cannot inflate as it does their deviation.
_NEARLY_EXACT = 1e-4
# An outlier makes its neighbours look wrong until it is left out, so a plain fit is repeated.
_PLAIN_PASSES = 3
# Times the least error. Outliers bring all errors closer, so a member further behind is no help,
# and a worse plain fit drops out of the later passes.
_MEMBER_REACH = 1.25
_PLAIN_REACH = 1.1
# Of the time left under a limit, for each plain fit.
_PLAIN_TIME = 0.05

State = tuple[Prepared, Task]


@dataclass(frozen=True, eq=False)
class _Suspects:
    """A mask over the trusted entries, and a held-out `giant` that outweighs all others, if any."""

    flagged: np.ndarray
    giant: int | None = None


def screen(method: Auto, prepared: Prepared, pilot: Task) -> Iterator[State]:
    """Fit the first members and set gross errors aside. Yields the state after each fit."""
    for fitted in try_members(pilot, plan.SCREENING):
        pilot = fitted
        yield prepared, pilot
    loss = method._asked_loss
    is_robust = loss is not None and loss._has_robust_scale
    for _ in range(_PASSES if loss is None or is_robust else 0):
        if pilot.units.kind == "binary" or len(pilot.entries) < _FEWEST_ENTRIES:
            return
        low, _, high = np.quantile(pilot.entries.values, BULK)
        if pilot.best_error < _NEARLY_EXACT * (high - low):
            return
        forced = is_robust and bool(prepared.trusted.all())
        best = min(pilot.results.values(), key=lambda result: result.error)
        if not (forced or has_heavy_tails(prepared.whole.entries.values, best.errors)):
            return
        trusting = _blend_errors(prepared, pilot)
        pilot, suspects = _nominate(prepared, pilot, forced)
        yield prepared, pilot
        if suspects is None:
            return

        other, task = _without(method, prepared, suspects)
        for fitted in try_members(task, plan.SCREENING):
            task = fitted
            yield prepared, pilot
        if suspects.giant is None and not forced and not _is_better(other, task, trusting):
            return
        prepared, pilot = other, task
        yield prepared, pilot


def _without(method: Auto, prepared: Prepared, suspects: _Suspects) -> State:
    """Prepare the entries again without the suspects.

    A giant among the held-out entries joins the training ones instead, where its harm can show.
    """
    trusted, imitation = prepared.trusted.copy(), prepared.imitation
    if suspects.giant is None:
        trusted[prepared.trusted] = ~suspects.flagged
    else:
        held = imitation.held.copy()
        held[np.flatnonzero(trusted)[suspects.giant]] = False
        imitation = replace(imitation, held=held)
    whole = prepared.whole
    return prepare(method, prepared.obs, whole.control, whole.clock, trusted, imitation)


def _blend_errors(prepared: Prepared, pilot: Task) -> np.ndarray:
    """The errors of the best blend so far at all the held-out entries, on the user's scale."""
    test = take(prepared.obs, prepared.imitation.held)
    errors = -test.values
    for name, share in weigh([pilot], candidates([pilot]), locally=False).shares.items():
        if share:
            values = pilot.results[name].fill._values_at(test.indices)
            errors = errors + share * pilot.units.from_standard(values, test.indices)
    return errors


def _is_better(prepared: Prepared, pilot: Task, trusting: np.ndarray) -> bool:
    """Whether a pilot without the suspects beats the blend that has the errors `trusting`."""
    held, units = prepared.imitation.held, pilot.units
    test = take(prepared.obs, held)
    scale = pick(units.scale, test.indices) if units.logged is None else test.values
    return wins(_blend_errors(prepared, pilot) / scale, trusting / scale, prepared.trusted[held])


def _nominate(prepared: Prepared, pilot: Task, forced: bool) -> tuple[Task, _Suspects | None]:
    """Find the suspects, if they are worth a trial. The pilot may gain a robust member.

    Unless they are `forced`, they must be isolated, and a robust model must already do better.
    """
    obs, held = prepared.whole.entries, prepared.imitation.held[prepared.trusted]
    has_plain = sum(result.member.is_plain for result in pilot.results.values()) > 1
    plain_will_do = has_plain and is_small_matrix(pilot)
    if plain_will_do or (has_plain and pilot.roles.ordered and pilot.hole_share):
        fitted = _plain_fit(prepared.whole, pilot, held)
        if not (forced or are_isolated(obs, far_from_fit(obs, pilot.units, fitted, held))):
            return pilot, None
    robust, trusting = None, weigh([pilot], candidates([pilot]), locally=False).errors[0]
    if not plain_will_do:
        member = RobustCP()
        pilot.control.progress.describe("looking for outliers")
        if (robust := timed_fit(pilot, member, member.time_share)) is None:
            return pilot, None
        pilot = pilot.with_result(robust)
        fitted = robust.fill._values_at(obs.indices)

    flagged = far_from_fit(obs, pilot.units, fitted, held)
    if not flagged.any() or flagged[held].all() or not (forced or are_isolated(obs, flagged)):
        return pilot, None
    squares = (obs.values - fitted) ** 2
    worst = int(np.argmax(squares * (flagged & held)))
    if not forced and flagged[worst] and held[worst] and squares[worst] > squares[~held].sum():
        return pilot, _Suspects(flagged, worst)
    if forced or robust is None or wins(robust.errors, trusting, ~flagged[held]):
        return pilot, _Suspects(flagged)
    return pilot, None


def _plain_fit(whole: Task, pilot: Task, held: np.ndarray) -> np.ndarray:
    """Fit the entries robustly with no compiled code: by a plain member, without what it flags."""
    obs = whole.entries
    _, *plain = (result for result in pilot.results.values() if result.member.is_plain)
    least = min(result.error for result in plain)
    results = [result for result in plain if result.error <= _MEMBER_REACH * least]
    others = tuple(mode for mode in range(len(obs.shape)) if mode != whole.roles.variables)
    fitted = _medians(whole.shown.grid, others)[tuple(obs.indices.T)]
    for _ in range(_PLAIN_PASSES):
        clean: Observations = take(obs, ~far_from_fit(obs, whole.units, fitted, held))
        shown = replace(whole.shown, entries=clean, fills=pilot.shown.fills)
        task = replace(whole, shown=shown, results=pilot.results)
        refits = (timed_fit(task, warm.member, _PLAIN_TIME, warm) for warm in results)
        results = [result for result in refits if result is not None]
        trials = [result.fill._values_at(obs.indices) for result in results]
        trials.append(pick(known_mean(shown.grid, others), obs.indices))
        errors = np.mean(np.abs(np.array(trials) - obs.values), axis=1)
        fitted = trials[int(np.argmin(errors))]
        near = errors <= _PLAIN_REACH * errors.min()
        results = [result for result, kept in zip(results, near, strict=False) if kept]
    return fitted


def _medians(grid: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The median of the known cells along some axes, or 0 if there is none, at every cell."""
    empty = np.isnan(grid).all(axes, keepdims=True)
    return np.broadcast_to(np.nanmedian(np.where(empty, 0, grid), axes, keepdims=True), grid.shape)
