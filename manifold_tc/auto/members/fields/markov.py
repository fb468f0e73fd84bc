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
from ...member import Fitted, Member, Model
from ...task import Shown, Task
from ..series.interpolation import Interpolation
from .surfaces import even_links, fill_scenes, mean_patterns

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
    """The tensor that is `shown`, as `scenes` in a `plane`, and the `domain` that they share."""

    def __init__(self, shown: Shown, plane: tuple[int, int]) -> None:
        self._plane = plane
        self._moved_shape = np.moveaxis(shown.grid, plane, (-2, -1)).shape
        self.scenes = self.of(shown.grid)
        self.domain = self.of(shown.domain | shown.known).any(axis=0)

    def of(self, array: np.ndarray) -> np.ndarray:
        """Stack an array of the tensor's shape."""
        return np.moveaxis(array, self._plane, (-2, -1)).reshape(-1, *self._moved_shape[-2:])

    def tensor(self, scenes: np.ndarray) -> DenseTensor:
        """Undo the stacking."""
        return DenseTensor(np.moveaxis(scenes.reshape(self._moved_shape), (-2, -1), self._plane))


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
        stack = _Stack(shown, self.plane)
        pattern = 0.0 if self.pattern is None else self.pattern
        scenes = stack.scenes - pattern
        if shown.start is not None:
            return stack.tensor(pattern + self._fill(scenes, stack.domain))
        # Independent samples must not steer or fill each other.
        growing = shown.roles.growing
        anomalies = stack.tensor(scenes).values
        inside = np.broadcast_to(shown.domain, shown.shape) | shown.known
        filled = []
        for number in range(shown.shape[growing]):
            own, domain = (
                np.moveaxis(array.take([number], growing), self.plane, (-2, -1))
                for array in (anomalies, inside)
            )
            sides = own.shape[-2:]
            values = self._fill(own.reshape(-1, *sides), domain.reshape(-1, *sides).any(axis=0))
            filled.append(np.moveaxis(values.reshape(own.shape), (-2, -1), self.plane))
        return stack.tensor(pattern + stack.of(np.concatenate(filled, growing)))

    def _fill(self, scenes: np.ndarray, domain: np.ndarray) -> np.ndarray:
        """Fill a stack of scenes. Those of a single row have no edges to follow."""
        steers = self.steered and min(domain.shape) > 1
        return fill_scenes(scenes, domain, self.bend, None if steers else self.links)


@dataclass(frozen=True)
class MarkovField(Member):
    """The field of the values, with the same links everywhere."""

    name = "Markov field"
    predicting_share = 0.5
    time_share = 0.4
    #: The weight of curvature beside slope.
    bend: ClassVar[float] = 3.0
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
        links = even_links(_Stack(task.shown, plane).scenes)
        return MarkovModel(plane, self.bend, links, self.steered)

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
        gaps = np.isnan(_Stack(task.shown, plane).scenes)
        return len(gaps) >= _FEWEST_SCENES and bool(np.any(gaps != gaps[0]))

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        return (task.roles.growing,)  # the mean scene is tied to its place

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        if (plain := self.model(task)) is None:
            return None
        stack = _Stack(task.shown, plain.plane)
        if len(stack.scenes) < 2:
            return None
        first = task.shown.fills.get(MarkovField.name)
        if first is None or first.shape != task.shape:
            first = plain.predict(task.shown)
        of_others, of_all = mean_patterns(stack.scenes, stack.of(first._expand()))
        anomalies = stack.scenes - of_others
        links = even_links(anomalies)
        filled = of_others + fill_scenes(anomalies, stack.domain, self.bend, links)
        model = replace(plain, links=links, pattern=of_all.astype(np.float32))
        return self.result(task, model, stack.tensor(filled))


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
class RoughSteeredField(SteeredField):
    """The same with less weight on curvature, for rough scenes. A blend lies between the two."""

    name = "rough Markov field along edges"
    bend = 0.3

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        result, stiff = super().fit(task), task.results.get(SteeredField.name)
        if result is None or stiff is None or task.holdout is None:
            return result
        # It sags to the mean in holes deeper than those held out, so it must win clearly.
        return result if task.holdout.clearly_beats(result, stiff, _CLEAR) else None
