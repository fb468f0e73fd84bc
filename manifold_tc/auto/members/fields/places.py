"""Kriging over the features of one mode's slices, such as the places of stations.

The tensor is seen as slices × everything else, completed by the first blend. Each slice's mean and
its anomalies about that mean are kriged apart, since climate and weather vary over other distances.
A slice with no entry gets both from the others. A slice that has entries keeps its mean, and each
of its cells is predicted from the other slices alone, by the leave-one-out formula

    x − (P x)ᵢ / Pᵢᵢ,    where P is the inverse of the kernel's matrix.

The kernel is that of ``backends/kriging/places.py``. Variables with their own units get one each.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ....backends.kriging.places import (
    MOST_LEARNT,
    MOST_POINTS,
    PlaceKernel,
    learn_kernel,
    points_of,
)
from ....data.entries import slice_counts
from ....tensors.factored import DenseTensor
from ...protocol import Fitted, Member, Model, Task
from ...shown import Shown
from ..first_blend import FirstBlend

_FEWEST_SLICES = 3  # with entries, to learn a kernel from
_MOST_KERNELS = 24  # more variables than this share one kernel
_MOST_COLUMNS = 2000  # that a kernel is learnt from
# Slices with this share of the typical slice's entries are full enough to learn from.
_WELL_SEEN = 0.5
_CLEARLY_BETTER = 0.85  # times this member's error
# Learning a kernel takes this long for each cubed point, and predicting for each product.
_SECONDS_PER_CUBE = 1.5e-8
_SECONDS_PER_PRODUCT = 2e-10


def _as_layers(values: np.ndarray, mode: int, variables: int | None) -> np.ndarray:
    """Arrange a tensor as variables × slices of `mode` × everything else."""
    if variables is None:
        return np.moveaxis(values, mode, 0).reshape(1, values.shape[mode], -1)
    moved = np.moveaxis(values, (variables, mode), (0, 1))
    return moved.reshape(*moved.shape[:2], -1)


def _as_tensor(
    layers: np.ndarray, shape: tuple[int, ...], mode: int, variables: int | None
) -> np.ndarray:
    """Undo `_as_layers`."""
    first = (mode,) if variables is None else (variables, mode)
    order = [*first, *(other for other in range(len(shape)) if other not in first)]
    moved = layers.reshape([shape[axis] for axis in order])
    return np.ascontiguousarray(moved.transpose(np.argsort(order)))


def _completed(shown: Shown) -> np.ndarray:
    """The entries, with the first blend in their gaps."""
    return np.where(shown.known, shown.grid, shown.fills[FirstBlend.name]._expand())


def _kriged(
    kernel: PlaceKernel, points: np.ndarray, values: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """Predict each row of (slices, C) `values` from the other rows that are `seen`."""
    mean = values[seen].mean(axis=0)
    known = values[seen] - mean
    result = np.empty(values.shape)
    result[~seen] = mean + kernel.predict(points[seen], known, points[~seen])
    result[seen] = values[seen]
    if len(known) <= MOST_POINTS:
        precision = np.linalg.inv(kernel.among(points[seen]))
        result[seen] -= precision @ known / np.diag(precision)[:, None]
    return result


@dataclass(frozen=True, eq=False)
class PlacesModel(Model):
    """Kernels over the `points` of one `mode`, for each layer along the mode of the `variables`.

    Attributes
    ----------
    levels : ndarray of shape (layers, slices)
        The mean of each slice, which was kriged where it had no entry.
    grows : bool
        Whether `mode` is the growing one. New slices of it have no features.
    """

    mode: int
    variables: int | None
    points: np.ndarray
    levels: np.ndarray
    kernels: tuple[PlaceKernel, ...]
    grows: bool

    @property
    def needs(self) -> tuple[str, ...]:
        return (FirstBlend.name,)

    @property
    def takes_new_slices(self) -> bool:
        return not self.grows

    def predict(self, shown: Shown) -> DenseTensor:
        layers = _as_layers(_completed(shown), self.mode, self.variables)
        known = _as_layers(shown.known, self.mode, self.variables)
        blend = _as_layers(shown.fills[FirstBlend.name]._expand(), self.mode, self.variables)
        result = np.array(blend, np.float64)
        for number, kernel in enumerate(self.kernels):
            seen, level = known[number].any(axis=1), self.levels[number][:, None]
            if np.count_nonzero(seen) > 1:
                kriged = level + _kriged(kernel, self.points, layers[number] - level, seen)
                # Very many slices have no leave-one-out predictions, and keep the blend's.
                rows = ~seen if np.count_nonzero(seen) > MOST_POINTS else slice(None)
                result[number, rows] = kriged[rows]
        return DenseTensor(_as_tensor(result, shown.shape, self.mode, self.variables))


@dataclass(frozen=True)
class PlaceKriging(Member):
    """Kriging over the features of one mode: the first that has any, or the one at `choice`."""

    choice: int = 0

    @property
    def name(self) -> str:  # type: ignore[override]
        return "kriging over features" + (f" ({self.choice + 1})" if self.choice else "")

    def suits(self, task: Task) -> bool:
        features = task.entries._axes.knowledge.features
        if len(features) <= self.choice or FirstBlend.name not in task.results:
            return False
        own = features[self.choice]
        has_slices = np.count_nonzero(slice_counts(task.entries, own.mode)) >= _FEWEST_SLICES
        return bool(has_slices and points_of(own).size)

    def cost(self, task: Task) -> float:
        mode = self._mode(task)
        variables = self._variables(task)
        kernels = 2 * (1 if variables is None else task.shape[variables])
        learning = _SECONDS_PER_CUBE * min(task.shape[mode], MOST_LEARNT) ** 3
        predicting = _SECONDS_PER_PRODUCT * task.cells * min(task.shape[mode], MOST_POINTS)
        return kernels * learning + predicting

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        return ()

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        features = task.entries._axes.knowledge.features[self.choice]
        mode, variables, points = features.mode, self._variables(task), points_of(features)
        layers = _as_layers(_completed(task.shown), mode, variables)
        known = _as_layers(task.shown.known, mode, variables)
        learnt = [
            _learn_layer(points, layer, cells, task.control.seed)
            for layer, cells in zip(layers, known, strict=True)
        ]
        levels, kernels = zip(*learnt, strict=True)
        grows = mode == task.roles.growing
        model = PlacesModel(mode, variables, points, np.array(levels), kernels, grows)
        result = self.result(task, model, setting=task.entries._axes.title(mode))
        if task.holdout is None or _is_beaten(task, result, mode):
            return result
        return replace(result, claims=mode)

    def _mode(self, task: Task) -> int:
        return task.entries._axes.knowledge.features[self.choice].mode

    def _variables(self, task: Task) -> int | None:
        """The mode whose slices get a kernel each, if there is one."""
        mode = task.roles.variables
        if mode is None or mode in (self._mode(task), task.roles.growing):
            return None
        is_one_column = task.cells == task.shape[mode] * task.shape[self._mode(task)]
        return mode if task.shape[mode] <= _MOST_KERNELS or is_one_column else None


def _is_beaten(task: Task, result: Fitted, mode: int) -> bool:
    """Whether another member is clearly better in the held-out slices of `mode`.

    They are few, so chance would often favour one of the many members that know nothing of places.
    """
    slices = task.held.indices[:, mode]
    inside = slice_counts(task.entries, mode)[slices] == 0
    others = [other.errors[inside] for other in task.results.values() if other.member.is_candidate]
    least = min(errors @ errors for errors in others)
    return bool(least < _CLEARLY_BETTER**2 * np.sum(result.errors[inside] ** 2))


def _learn_layer(
    points: np.ndarray, values: np.ndarray, known: np.ndarray, seed: int
) -> tuple[np.ndarray, PlaceKernel]:
    """Find the level of each slice of a (slices, C) layer, and the kernel of its anomalies."""
    counts = known.sum(axis=1)
    seen = counts > 0
    levels = np.zeros(len(values))
    if not seen.any():
        return levels, learn_kernel(points[:1], np.zeros((1, 1)))
    if values.shape[1] > 1:  # with one column, there is nothing to tell a level from an anomaly
        levels = values.mean(axis=1)
    rows = counts >= _WELL_SEEN * np.median(counts[seen])
    anomalies = (values - levels[:, None])[rows, :: 1 + values.shape[1] // _MOST_COLUMNS]
    kernel = learn_kernel(points[rows], anomalies - anomalies.mean(axis=0), seed)
    if levels.any() and not seen.all():
        mean = levels[seen].mean()
        centred = (levels[seen] - mean)[:, None]
        of_levels = learn_kernel(points[seen], centred, seed, like=kernel)
        levels[~seen] = mean + of_levels.predict(points[seen], centred, points[~seen])[:, 0]
    return levels, kernel
