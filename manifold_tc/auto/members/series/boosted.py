"""Boosted trees on a gap's surroundings.

A straight line across a gap errs in ways that can be learnt: a reading far from its series' mean
tends to return, and a partner's jump is shared. A linear regression for each variable, and then one
set of trees for all, predict that error from the features of `gap_features.py`.

The examples to learn from are made by hiding entries under moved copies of the real gaps, so that
they lie as deep in their gaps, and lack the same partners.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ....data.grids import as_series, from_series, known_mean
from ....tensors.factored import DenseTensor, FactoredTensor
from ...detect.profiles import Profiles, fit_profiles
from ...protocol import Fitted, Member, Model, Task
from ...shown import Shown
from .boosting import Trees, boost
from .gap_features import Relations, Surroundings, find_relations
from .interpolation import Interpolation
from .layout import from_panel, to_panel, variable_mode
from .preview import may_reach
from .seasonal import SeasonalInterpolation

# The examples under moved gaps, and those that are single entries left out.
_MOVED_EXAMPLES = 40_000
_SINGLE_EXAMPLES = 15_000
# Each copy of the gaps hides about this share of the entries, and there are at most so many.
_HIDDEN_SHARE = 0.15
_MOST_COPIES = 16
# Pseudo-examples that shrink a variable's regression towards that of all the variables.
_PRIOR_EXAMPLES = 100
_RIDGE = 1e-3
# Trees are added in batches, while each batch cuts the held-out error to this share.
_BATCH = 25
_MOST_TREES = 200
_PROGRESS = 0.998
# Trees gain little on the regression, so it must be within this factor of the best error.
_LINEAR_REACH = 1.1
# The line that they correct must be within this one.
_LINE_REACH = 2.0
# With more variables, their relations are not measured, and each is an entity.
_MOST_VARIABLES = 1024
# Cells whose features are held at one time.
_CHUNK = 50_000
_MARGIN = 200
_SECONDS_PER_CELL = 2.5e-6
_SECONDS_PER_EXAMPLE = 2e-5


@dataclass(frozen=True, eq=False)
class Baseline:
    """The usual values of the series, from which anomalies are measured.

    Attributes
    ----------
    variables : int or None
        The mode of the variables.
    means : ndarray of shape (1, 1, variables)
    profiles : Profiles or None
        The seasonal means, which stand in for those where there are periods.
    """

    variables: int | None
    means: np.ndarray
    profiles: Profiles | None

    def panels(
        self, shown: Shown, seasonal: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the anomalies and the usual values as (entities, times, variables), and the phases.

        `seasonal`, of shape (times, series), replaces the values of the profiles.
        """
        time = shown.roles.growing
        panel = to_panel(shown.grid, time, self.variables)
        usual, phases = np.broadcast_to(self.means, panel.shape), np.zeros(panel.shape[1])
        if self.profiles is not None:
            seasonal = self.profiles.values(shown) if seasonal is None else seasonal
            usual = to_panel(from_series(seasonal, time, shown.shape), time, self.variables)
            phases = self.profiles.seasons[0].turn_and_phase(shown)[1]
        return panel - usual, np.ascontiguousarray(usual), phases


@dataclass(frozen=True, eq=False)
class BoostedModel(Model):
    """The line, plus a regression with (variables, signed features) `slopes`, plus any `trees`."""

    baseline: Baseline
    relations: Relations
    slopes: np.ndarray
    trees: Trees | None

    def predict(self, shown: Shown) -> FactoredTensor:
        return self.fill_from(shown, *self.baseline.panels(shown))

    def fill_from(
        self, shown: Shown, anomalies: np.ndarray, usual: np.ndarray, phases: np.ndarray
    ) -> DenseTensor:
        """Predict from the arrays that `Baseline.panels` gives."""
        surroundings = Surroundings(anomalies, usual, phases, self.relations)
        values = usual.ravel().copy()
        for start in range(0, len(values), _CHUNK):
            cells = np.arange(start, min(start + _CHUNK, len(values)))
            linear, table = self.linear_part(cells, *surroundings.at(cells))
            values[cells] += linear if self.trees is None else linear + self.trees.predict(table)
        panel = values.reshape(usual.shape)
        time = shown.roles.growing
        return DenseTensor(from_panel(panel, time, self.baseline.variables, shown.shape))

    def linear_part(
        self, cells: np.ndarray, line: np.ndarray, signed: np.ndarray, situation: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the anomalies that the regression predicts, and the trees' table of features."""
        correction = np.einsum("cf,fc->c", self.slopes[cells % len(self.slopes)], signed)
        return line + correction, np.vstack([signed, situation, correction.astype(np.float32)])

    @property
    def margin(self) -> int:
        return _MARGIN + self.relations.period


def _moved_gaps(known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Mark entries under a copy of the gaps that is moved in time, and to other entities."""
    entities, times, _ = known.shape
    gaps = ~np.roll(known, rng.integers(1, times), axis=1)[rng.permutation(entities)]
    share = np.sum(gaps & known) / max(known.sum(), 1)
    if share > _HIDDEN_SHARE:
        # Only some runs are kept. Those that start together share their lot, and stay together.
        starts = np.maximum.accumulate(np.where(gaps, 0, np.arange(1, times + 1)[:, None]), axis=1)
        kept = rng.random((entities, times + 1)) < _HIDDEN_SHARE / share
        gaps &= kept[np.arange(entities)[:, None, None], starts]
    return gaps & known


def _example_sets(
    anomalies: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the anomalies with some entries hidden, and the flat cells to learn from in them."""
    known = ~np.isnan(anomalies)
    yield anomalies, rng.permutation(np.flatnonzero(known))[:_SINGLE_EXAMPLES]
    wanted = _MOVED_EXAMPLES
    for _ in range(_MOST_COPIES):
        hidden = _moved_gaps(known, rng)
        cells = rng.permutation(np.flatnonzero(hidden))[:wanted]
        yield np.where(hidden, np.nan, anomalies), cells
        wanted -= len(cells)
        if not wanted:
            return


def _regressions(
    signed: np.ndarray, errors: np.ndarray, variable: np.ndarray, count: int
) -> np.ndarray:
    """Regress the line's `errors` on the `signed` features, for each of `count` variables."""
    signed = signed.astype(np.float64)
    gram = signed @ signed.T
    squares = np.diag(np.diag(gram) + 1e-12)
    pooled = np.linalg.solve(gram + _RIDGE * squares, signed @ errors)
    left = errors - pooled @ signed
    prior = squares * (_PRIOR_EXAMPLES / len(errors))
    order = np.argsort(variable, kind="stable")
    slopes = np.tile(pooled, (count, 1))
    for own, rows in zip(slopes, np.split(order, np.bincount(variable).cumsum()), strict=False):
        part = signed[:, rows]
        own += np.linalg.solve(part @ part.T + prior, part @ left[rows])
    return slopes.astype(np.float32)


@dataclass(frozen=True)
class BoostedGaps(Member):
    """The regression, and so many `trees`."""

    name = "boosted trees on the surroundings"
    predicting_share = 0.5

    trees: int | None = None

    def suits(self, task: Task) -> bool:
        if task.roles.time is None or not task.is_dense or task.settled:
            return False
        line = min(task.error_of(Interpolation.name), task.error_of(SeasonalInterpolation.name))
        return may_reach(task, line, _LINE_REACH * task.best_error)

    def cost(self, task: Task) -> float:
        examples = min(3 * len(task.entries), _MOVED_EXAMPLES + _SINGLE_EXAMPLES)
        return _SECONDS_PER_CELL * task.cells + _SECONDS_PER_EXAMPLE * examples

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        rng = np.random.default_rng([task.control.seed, 11])
        baseline, seasonal = _learn_baseline(task)
        anomalies, usual, phases = panels = baseline.panels(task.shown, seasonal)
        relations = find_relations(anomalies, task.seasons[0].phases if task.seasons else 0)
        examples = [
            (cells, *Surroundings(visible, usual, phases, relations).at(cells))
            for visible, cells in _example_sets(anomalies, rng)
        ]
        cells, line, signed, situation = map(np.hstack, zip(*examples, strict=True))
        targets, count = anomalies.ravel()[cells], anomalies.shape[2]
        slopes = _regressions(signed, targets - line, cells % count, count)
        model = BoostedModel(baseline, relations, slopes, None)

        linear, table = model.linear_part(cells, line, signed, situation)
        supply = boost(table, targets - linear, rng)
        if self.trees is None:
            grown = _grow_while_useful(task, model, panels, supply)
            if grown is None:
                return None
        else:
            grown = [tree for tree in islice(supply, self.trees) if not task.clock.expired()]
        model = replace(model, trees=Trees.joined(grown) if grown else None)
        fill = model.fill_from(task.shown, *panels)
        member = replace(self, trees=len(grown))
        return member.result(task, model, fill, setting=f"{len(grown)} trees")


def _learn_baseline(task: Task) -> tuple[Baseline, np.ndarray | None]:
    """Fit the usual values. With periods, also give them with each entry left out of its own."""
    shown, time, variables = task.shown, task.roles.growing, variable_mode(task)
    if variables is not None and task.shape[variables] > _MOST_VARIABLES:
        variables = None
    means = known_mean(to_panel(shown.grid, time, variables), (0, 1))
    if not task.seasons:
        return Baseline(variables, means, None), None
    profiles, left_out = fit_profiles(as_series(shown.grid, time), shown, task.seasons)
    return Baseline(variables, means, profiles), left_out


def _grow_while_useful(
    task: Task,
    model: BoostedModel,
    panels: tuple[np.ndarray, np.ndarray, np.ndarray],
    supply: Iterator[Trees],
) -> list[Trees] | None:
    """Take trees while they lower the held-out error. None if the regression is too far behind."""
    held, usual = task.held, panels[1]
    numbers = np.arange(usual.size).reshape(usual.shape)
    numbers = from_panel(numbers, task.roles.growing, model.baseline.variables, task.shape)
    cells = numbers[tuple(held.indices.T)]
    linear, table = model.linear_part(cells, *Surroundings(*panels, model.relations).at(cells))
    predicted = usual.ravel()[cells] + linear
    least = held.size(held.back(predicted) - held.values)
    if not may_reach(task, least, _LINEAR_REACH * task.best_error):
        return None
    grown: list[Trees] = []
    while len(grown) < _MOST_TREES and not task.clock.expired():
        batch = list(islice(supply, _BATCH))
        predicted += Trees.joined(batch).predict(table)
        error = held.size(held.back(predicted) - held.values)
        if not error < _PROGRESS * least:
            break
        grown += batch
        least = error
    return grown
