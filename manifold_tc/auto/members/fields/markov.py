"""Markov fields as members: they carry the rim of each cloud inwards (see `surfaces.py`).

They are tried where the gaps form holes and two ordered modes span a *plane*. The tensor is then a
stack of scenes, one for each index of the other modes. A field has next to nothing to learn, and is
the same everywhere, so a large one can be filled in blocks.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ....tensors.factored import DenseTensor, FactoredTensor
from ...protocol import Fitted, Member, Model, Task
from ...shown import Shown
from ..series.interpolation import Interpolation
from .surfaces import even_links, fill_scenes, mean_patterns

# The weight of curvature beside slope: as a rule, for rough scenes and for smooth ones.
_BEND = 3.0
_ROUGH_BEND = 0.3
_STIFF_BEND = 30.0
# A scene is smooth if the rough field errs this many times more than the usual one.
_SMOOTH_SCENE = 1.1
# A shorter mode is one of channels, and spans no plane.
_SHORTEST_SIDE = 8
# With fewer of the gaps in holes, kriging does all that a field can.
_LEAST_HOLE_SHARE = 0.02
# The scenes that it takes for a mean of the others.
_FEWEST_SCENES = 4
# Other links or another bend do not make up for more than this factor of the best error.
_NEAR_BEST = 1.3
# The standard errors by which one member clearly beats another.
_CLEAR = 2.0
# The cells on each side that much affect a hole of ordinary size.
_MARGIN = 16
# The seconds to set up a cell's equation, and to factorise a scene, for each of its gaps^1.5.
_CELL_SECONDS = 1e-6
_FACTORISING_SECONDS = 5e-8


def _plane(task: Task) -> tuple[int, int] | None:
    """Return the two ordered modes that span a scene, if there are any."""
    roles = task.roles
    modes = [k for k in roles.ordered if k != roles.time and task.shape[k] >= _SHORTEST_SIDE]
    return (modes[-2], modes[-1]) if len(modes) >= 2 else None  # times tend to come first


class _Stack:
    """An array of `values` as `scenes` in a `plane`, and the `domain` that they share."""

    def __init__(self, values: np.ndarray, inside: np.ndarray, plane: tuple[int, int]) -> None:
        self._plane = plane
        self._moved_shape = np.moveaxis(values, plane, (-2, -1)).shape
        self.scenes = self.stacked(values)
        self.domain = np.asarray(self.stacked(inside).any(axis=0))

    @classmethod
    def of(cls, shown: Shown, plane: tuple[int, int]) -> _Stack:
        """Stack the entries that are shown."""
        return cls(shown.grid, shown.domain | shown.known, plane)

    def stacked(self, array: np.ndarray) -> np.ndarray:
        """Stack another array of the same shape."""
        return np.moveaxis(array, self._plane, (-2, -1)).reshape(-1, *self._moved_shape[-2:])

    def unstacked(self, scenes: np.ndarray) -> np.ndarray:
        """Undo the stacking."""
        return np.moveaxis(scenes.reshape(self._moved_shape), (-2, -1), self._plane)


@dataclass(frozen=True, eq=False)
class MarkovModel(Model):
    """A field in a `plane`.

    Attributes
    ----------
    plane : (int, int)
    bend : float
    links : ndarray of shape (4,)
    steered : bool
        Whether the links follow each scene's edges instead.
    pattern : ndarray of shape (rows, columns), or None
        A mean scene. The field is then that of the anomalies from it.
    """

    plane: tuple[int, int]
    bend: float
    links: np.ndarray
    steered: bool = False
    pattern: np.ndarray | None = None

    @property
    def margin(self) -> int:
        return _MARGIN

    def predict(self, shown: Shown) -> FactoredTensor:
        values, inside = shown.grid, shown.domain | shown.known
        if shown.start is not None:
            return DenseTensor(self._fill(values, inside))
        # Independent samples must not steer or fill each other.
        growing = shown.roles.growing
        count = shown.shape[growing]
        samples = map(
            self._fill, np.split(values, count, growing), np.split(inside, count, growing)
        )
        return DenseTensor(np.concatenate(list(samples), growing))

    def _fill(self, values: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """Fill an array with NaN in its gaps, within the mask of what is not land."""
        stack = _Stack(values, inside, self.plane)
        pattern = 0.0 if self.pattern is None else self.pattern
        has_edges = self.steered and min(stack.domain.shape) > 1
        links = None if has_edges else self.links
        filled = fill_scenes(stack.scenes - pattern, stack.domain, self.bend, links)
        return stack.unstacked(pattern + filled)


@dataclass(frozen=True)
class MarkovField(Member):
    """The field of the values, with the same links everywhere."""

    bend: float | None = _BEND

    name = "Markov field"
    predicting_share = 0.5
    time_share = 0.4
    steered: ClassVar[bool] = False

    def suits(self, task: Task) -> bool:
        has_holes = task.hole_share > _LEAST_HOLE_SHARE
        return has_holes and task.is_dense and not task.settled and _plane(task) is not None

    def cost(self, task: Task) -> float:
        plane = _plane(task)
        assert plane is not None
        scenes = task.cells / (task.shape[plane[0]] * task.shape[plane[1]])
        gaps = max(float(np.mean(task.shown.domain)) * task.cells - len(task.entries), 0.0)
        return _CELL_SECONDS * task.cells + _FACTORISING_SECONDS * scenes * (gaps / scenes) ** 1.5

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        return tuple(sorted({task.roles.growing, *(_plane(task) or ())}))

    def model(self, task: Task) -> MarkovModel | None:
        """Return the model, with the links of the task's scenes."""
        plane = _plane(task)
        if plane is None:
            return None
        links = even_links(_Stack.of(task.shown, plane).scenes)
        return MarkovModel(plane, self.bend or _BEND, links, self.steered)

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        if (model := self.model(task)) is None:
            return None
        result = self.result(task, model)
        lines = task.results.get(Interpolation.name)
        if task.holdout is None or lines is None:
            return result
        # The streaks of straight lines lengthen in holes deeper than those held out.
        beats_lines = task.holdout.clearly_beats(result, lines, _CLEAR)
        return replace(result, supersedes=(lines.name,)) if beats_lines else result


@dataclass(frozen=True)
class MarkovAnomalies(MarkovField):
    """The field of each scene's anomalies from the mean of the others, if their gaps differ."""

    name = "Markov field of anomalies"

    def suits(self, task: Task) -> bool:
        plane = _plane(task)
        if plane is None or task.roles.growing in plane or MarkovField.name not in task.results:
            return False
        gaps = np.isnan(_Stack.of(task.shown, plane).scenes)
        return len(gaps) >= _FEWEST_SCENES and bool(np.any(gaps != gaps[0]))

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        return (task.roles.growing,)  # the mean scene is tied to its place

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        if (plain := self.model(task)) is None:
            return None
        stack = _Stack.of(task.shown, plain.plane)
        if len(stack.scenes) < 2:
            return None
        first = task.shown.fills.get(MarkovField.name)
        if first is None or first.shape != task.shape:
            first = plain.predict(task.shown)
        of_others, of_all = mean_patterns(stack.scenes, stack.stacked(first._expand()))
        anomalies = stack.scenes - of_others
        links = even_links(anomalies)
        filled = of_others + fill_scenes(anomalies, stack.domain, plain.bend, links)
        model = replace(plain, links=links, pattern=of_all.astype(np.float32))
        return self.result(task, model, DenseTensor(stack.unstacked(filled)))


@dataclass(frozen=True)
class SteeredField(MarkovField):
    """The field whose links follow local edges, if the plain one is near the best member."""

    name = "Markov field along edges"
    steered = True

    def suits(self, task: Task) -> bool:
        error = task.error_of(MarkovField.name)
        # Other scenes may show the edges under a cloud better than its own rim does.
        is_near = error <= min(_NEAR_BEST * task.best_error, task.error_of(MarkovAnomalies.name))
        return is_near and super().suits(task)


@dataclass(frozen=True)
class OtherBend(SteeredField):
    """The steered field for rougher scenes, or for smoother ones. A blend lies between the two.

    Its `bend` is chosen if it is None.
    """

    bend: float | None = None

    name = "Markov field along edges, of another stiffness"

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        if self.bend is not None:
            return super().fit(task)
        usual = task.results.get(SteeredField.name)
        rough = replace(self, bend=_ROUGH_BEND).fit(task)
        if usual is None or rough is None:
            return None
        # A rough field sags to the mean in holes deeper than those held out: it must win clearly.
        if task.held.clearly_beats(rough, usual, _CLEAR):
            return replace(rough, setting="rough")
        if rough.error < _SMOOTH_SCENE * usual.error or task.clock.expired():
            return None
        stiff = replace(self, bend=_STIFF_BEND).fit(task)
        return None if stiff is None else replace(stiff, setting="stiff")
