"""Folding time by its periods, around any member.

A table of hours by sensors becomes a tensor of days by hours by sensors, or of weeks by weekdays
by hours by sensors. The inner member then sees the same hour of other days as a neighbour. All the
new modes are ordered, and the first of them, the *turns*, is the one that grows with new data.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...data.axes import Axes
from ...data.observations import trusted
from ...tensors.factored import DenseTensor, FactoredTensor
from ..protocol import Fitted, Model, Task
from ..shown import Roles, Season, Shown
from ..views import Wrapper, WrappingModel, converted_fills, converted_results

# Turns and phases that have no time may multiply the cells by this much.
_MOST_GROWTH = 2.0
# The turns on each side that much affect a prediction.
_MARGIN_TURNS = 2


class _Folding:
    """Where each of the times that are `shown` goes.

    `season` is the shortest period, and `nested` of its turns make up a longer one, or 1.
    """

    def __init__(self, shown: Shown, season: Season, nested: int) -> None:
        self.time = shown.roles.growing
        turn, phase = season.turn_and_phase(shown)
        outer, within = np.divmod(turn, nested)
        self.first_turn = int(outer.min())
        columns = [outer - self.first_turn, phase]
        self.sizes = [int(columns[0].max()) + 1, season.phases]
        if nested > 1:
            columns.insert(1, within)
            self.sizes.insert(1, nested)
        #: A row for each time, with its position along each of the new modes.
        self.places = np.column_stack(columns)
        self._cells = (slice(None),) * self.time + tuple(columns)

    def shape(self, unfolded: tuple[int, ...]) -> tuple[int, ...]:
        """Give the folded shape."""
        return (*unfolded[: self.time], *self.sizes, *unfolded[self.time + 1 :])

    def mode(self, unfolded: int | None) -> int | None:
        """Give the new number of a mode other than time."""
        if unfolded is None or unfolded == self.time:
            return None
        return unfolded + len(self.sizes) - 1 if unfolded > self.time else unfolded

    def indices(self, unfolded: np.ndarray) -> np.ndarray:
        """Fold (m, K) indices."""
        before, times, after = np.split(unfolded, [self.time, self.time + 1], axis=1)
        return np.hstack([before, self.places[times[:, 0]].astype(unfolded.dtype), after])

    def fold(self, array: np.ndarray) -> np.ndarray:
        """Fold an array that broadcasts. Places with no time get 0."""
        if array.shape[self.time] == 1:
            return np.expand_dims(array, tuple(range(self.time, self.time + len(self.sizes) - 1)))
        result = np.zeros(self.shape(array.shape), array.dtype)
        result[self._cells] = array
        return result

    def unfold(self, fill: FactoredTensor) -> DenseTensor:
        """Read a folded fill at the times."""
        return DenseTensor(fill._expand()[self._cells])

    def view(self, shown: Shown) -> Shown:
        """Fold the entries, roles and fills."""
        entries, shape = shown.entries, self.shape(shown.shape)
        indices = self.indices(entries.indices)
        # New times may be finer than the fitted ones. Of those in one place, the first is shown.
        _, rows = np.unique(np.ravel_multi_index(tuple(indices.T), shape), return_index=True)
        weights = None if entries.weights is None else entries.weights[rows]
        where = None if entries._axes.where is None else self.fold(entries._axes.where)
        folded = trusted(indices[rows], entries.values[rows], weights, Axes(shape, where=where))

        others = [self.mode(mode) for mode in shown.roles.ordered]
        ordered = [mode for mode in others if mode is not None]
        ordered += range(self.time, self.time + len(self.sizes))
        roles = Roles(tuple(sorted(ordered)), None, self.mode(shown.roles.variables), self.time)
        return Shown(folded, roles, self.first_turn, None, converted_fills(shown.fills, self.fold))

    def task(self, task: Task) -> Task:
        """Fold a whole task."""
        holdout = task.holdout
        if holdout is not None:
            holdout = replace(holdout, indices=self.indices(holdout.indices))
        arrays: dict[str, Any] = {
            name: self.fold(part)
            for name in ("centre", "scale", "lower", "upper", "logged")
            if np.ndim(part := getattr(task.units, name))
        }
        return replace(
            task,
            shown=self.view(task.shown),
            units=replace(task.units, mode=self.mode(task.units.mode), **arrays),
            holdout=holdout,
            seasons=(),
            results=converted_results(task.results, self.fold),
        )


def _nested_turns(task: Task) -> int:
    """Count the shortest period's turns in the first longer one that it divides, or give 1."""
    shortest = task.seasons[0]
    turn, _ = shortest.turn_and_phase(task.shown)
    for season in task.seasons[1:]:
        nested = round(season.period / shortest.period)
        if season.dated != shortest.dated:
            nested = round(season.phases / shortest.phases)
        if nested > 1 and np.array_equal(turn // nested, season.turn_and_phase(task.shown)[0]):
            return nested
    return 1


@dataclass(frozen=True, eq=False)
class FoldedModel(WrappingModel):
    """A `model` of time folded by a `season`, and again by so many `nested` turns of it."""

    model: Model
    season: Season
    nested: int

    def predict(self, shown: Shown) -> FactoredTensor:
        folding = _Folding(shown, self.season, self.nested)
        return folding.unfold(self.model.predict(folding.view(shown)))

    @property
    def margin(self) -> int:
        return min(self.model.margin, _MARGIN_TURNS) * self.nested * self.season.phases


@dataclass(frozen=True, eq=False)
class Folded(Wrapper):
    """Any `member`, fitted to the tensor with time folded by the task's periods."""

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"{self.member.name} of folded time"

    def suits(self, task: Task) -> bool:
        if not (task.seasons and task.is_dense) or task.units.mode == task.roles.time:
            return False
        folding = _Folding(task.shown, task.seasons[0], _nested_turns(task))
        numbers = np.ravel_multi_index(tuple(folding.places.T), folding.sizes)
        distinct = bool(np.all(np.diff(numbers) > 0))
        compact = math.prod(folding.sizes) <= _MOST_GROWTH * len(numbers)
        return distinct and compact and self.member.suits(folding.task(task))

    def cost(self, task: Task) -> float:
        folding = _Folding(task.shown, task.seasons[0], _nested_turns(task))
        return self.member.cost(folding.task(task))

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        if not task.seasons:
            return None
        season, nested = task.seasons[0], _nested_turns(task)
        folding = _Folding(task.shown, season, nested)
        inner = self.fit_inner(folding.task(task), warm)
        if inner is None:
            return None
        shape = " x ".join(map(str, folding.shape(task.shape)))
        return replace(self, member=inner.member).result(
            task,
            FoldedModel(inner.model, season, nested),
            folding.unfold(inner.fill),
            setting=", ".join(filter(None, [shape, inner.setting])),
            rank=inner.rank,
            supersedes=inner.supersedes,
            state=inner,
        )
