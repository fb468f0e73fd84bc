"""What the pilot fits say of the blend: its weights, the size of its errors, and the report."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..data.observations import Observations, take
from ..intervals.error_model import HeldErrors, learn_errors
from ..intervals.split import Split
from ..units.standard import Units
from .blend.weights import Weighed, disagreement, weigh
from .detect.limits import find_limits
from .detect.order import Positions
from .detect.steadiness import find_steadiness
from .predictor import Blender
from .preparation import Prepared
from .protocol import EXACT, Task
from .report import AutoReport, Share

# Times the best error. The dissent of a worse member says nothing.
_ADVISER_REACH = 2.0
# A map of disagreement is made for a tensor of up to so many cells.
_MOST_ADVISED_CELLS = 5_000_000


@dataclass(frozen=True, eq=False)
class Outcome:
    """The `blender` of some members, their `shares`, and the first pilot's `held` errors."""

    blender: Blender
    shares: dict[str, float]
    held: HeldErrors

    @property
    def names(self) -> tuple[str, ...]:
        """The members whose fills the blender reads."""
        return (*self.blender.weighting.names, *self.blender.advisers)


def conclude(
    prepared: Prepared, pilots: Sequence[Task], names: Sequence[str], positions: Positions
) -> Outcome:
    """Weigh the members of these `names`, and learn the errors of their blend."""
    whole, weighed = prepared.whole, weigh(pilots, names)
    advisers = _advisers(pilots[0], weighed)
    held = []
    for task, errors in zip(pilots, weighed.errors, strict=True):
        assert task.split is not None
        blend = weighed.weighting.blend(task.entries, task.shown.fills)
        advice = [task.shown.fills[name] for name in advisers]
        spread = disagreement(blend, advice) if advice else None
        held.append(HeldErrors(task.split, blend._values_at, errors, spread))
    held[0] = _with_suspects(prepared, held[0])

    ordered = whole.roles.ordered if whole.is_dense else ()
    model = learn_errors(
        held, whole.entries, whole.survey, ordered, whole.units, whole.roles.growing
    )
    limits, steadiness = None, None
    if whole.is_dense and not pilots[0].settled:
        limits, steadiness = find_limits(whole), find_steadiness(whole)
    blender = Blender(weighed.weighting, advisers, model, limits, positions, steadiness)
    return Outcome(blender, weighed.shares, held[0])


def _advisers(task: Task, weighed: Weighed) -> tuple[str, ...]:
    """Choose the members that have weight, and the good plain ones, which cost little to keep."""
    if task.settled or not task.is_dense or task.cells > _MOST_ADVISED_CELLS:
        return ()
    names = tuple(
        name
        for name, share in weighed.shares.items()
        if (share > 0 or task.results[name].member.is_plain)
        and task.error_of(name) < _ADVISER_REACH * task.best_error
    )
    return names if len(names) > 1 else ()


def _with_suspects(prepared: Prepared, found: HeldErrors) -> HeldErrors:
    """Add the held-out entries that were set aside as outliers. New values will have such too."""
    rows = prepared.imitation.held
    if prepared.trusted[rows].all():
        return found
    whole, split, kept = prepared.whole, found.split, prepared.trusted[rows]
    held = whole.units.standardise(take(prepared.obs, rows))
    errors = found.predict(held.indices) - held.values
    weights, in_holes = np.ones(len(held)), np.zeros(len(held), bool)
    groups = np.arange(len(held))
    errors[kept], weights[kept] = found.errors, split.weights
    groups[kept], in_holes[kept] = split.groups, split.in_holes
    classes = whole.survey.classes(split.around, held.indices)
    split = Split(split.train, held, split.around, classes, weights, groups, in_holes)
    return replace(found, split=split, errors=errors)


def final_units(pilot: Task) -> Units:
    """Return the units with the bounds that the answer keeps. An exact fit needs none."""
    units = pilot.units
    if pilot.best_error < EXACT:
        units = replace(units, lower=-math.inf, upper=math.inf)
    if pilot.loss is not None and pilot.loss._takes_counts:
        units = replace(units, lower=np.maximum(units.lower, 0.0))
    return units


def report_of(prepared: Prepared, pilot: Task, outcome: Outcome) -> AutoReport:
    """Say what was tried and chosen, with the errors of the first pilot on the user's scale."""
    units, held = final_units(pilot), take(prepared.obs, prepared.imitation.held)
    at, weights = held.indices, outcome.held.split.weights

    def sizes(predicted: np.ndarray) -> tuple[float, float]:
        """The RMSE on the user's scale, and in standard units if those are more than a factor."""
        raw = root_mean_square(predicted - held.values, weights)
        if units.mode is None and units.logged is None:
            return raw, math.nan
        errors = units.to_standard(predicted, at) - units.to_standard(held.values, at)
        return raw, root_mean_square(errors, weights)

    path = []
    for name, share in outcome.shares.items():
        result = pilot.results[name]
        raw, standard = sizes(units.from_standard(result.fill._values_at(at), at))
        is_plain = result.member.is_plain
        path.append(Share(result.rank, None, raw, name, share, result.setting, is_plain, standard))
    blended = outcome.held.split.held.values + outcome.held.errors
    predicted = units.clip(units.from_standard(blended, at), at)
    error, standard = sizes(predicted)
    logged = None if units.logged is None else tuple(np.flatnonzero(units.logged).tolist())
    bounded = np.isfinite(units.lower) | np.isfinite(units.upper)
    return AutoReport(
        "RMSE",
        error,
        tuple(path),
        baseline=path[0].error,
        held_out=len(held),
        holes=("copies of the gaps",) if prepared.imitation.copies.any() else (),
        binary=units.kind == "binary",
        unit_mode=units.mode,
        outliers=int(np.sum(~prepared.trusted)),
        standard_error=standard,
        variable_errors=_variable_errors(predicted, held, units),
        logged=() if logged is not None and units.mode is None else logged,
        bounded=-1 if np.all(bounded) else int(np.sum(bounded)),
        too_deep=outcome.blender.errors.untested_share(prepared.whole.entries),
        periods=tuple(season.name for season in pilot.seasons),
    )


def _variable_errors(predicted: np.ndarray, held: Observations, units: Units) -> tuple[float, ...]:
    """The RMSE of each variable that has a unit of its own, or NaN if none of it was held out."""
    if units.mode is None:
        return ()
    column, size = held.indices[:, units.mode], held.shape[units.mode]
    scale, counts = units.scale.ravel(), np.bincount(column, minlength=size)
    squares = np.bincount(column, ((predicted - held.values) / scale[column]) ** 2, size)
    return tuple((scale * np.sqrt(squares / np.where(counts, counts, np.nan))).tolist())


def squared_loss(predicted: np.ndarray, obs: Observations) -> float:
    """Return half of the weighted sum of squared errors."""
    size = root_mean_square(predicted - obs.values, obs.weights)
    return 0.5 * size * size * float(len(obs) if obs.weights is None else obs.weights.sum())


def root_mean_square(errors: np.ndarray, weights: np.ndarray | None) -> float:
    """Return the root of the weighted mean square."""
    unit = float(np.abs(errors).max()) or 1.0  # keeps squares of extreme values finite
    return unit * math.sqrt(np.average((errors / unit) ** 2, weights=weights))
