"""Kriging from the nearest entries only, for a field with far more cells than entries.

Its cost follows the entries and the cells that are asked for, so the grid may be of any size. The
covariance of two cells is a constant plus a Matérn kernel of their distance, with a length for each
ordered mode. Cells that differ along an unordered mode lie in unrelated *scenes*.

Each entry has a *patch*: the kriging of its nearest neighbours. A cell's value is a mean of the
patches of its nearest entries, with weights that make it continuous. The kernel is chosen by the
likelihood of predicting sampled entries from their neighbours.

References: Vecchia, *Estimation and model identification for continuous spatial processes*; Franke
and Nielson, *Smooth interpolation of large sets of scattered data*.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ....data.indices import row_keys
from ....data.observations import Observations
from ....tensors.factored import FactoredTensor, in_blocks
from ...protocol import Fitted, Member, Model, Task
from ...shown import Shown

# The entries in a patch, and the patches that a cell's value is a mean of.
_PATCH_ENTRIES = 32
_PATCHES = 2
# Different scenes are this far apart, in lengths. Any nearer cell is in the same scene.
_SCENE_SPACING = 1e9
_SAME_SCENE = _SCENE_SPACING / 2
# A bend in the coordinates that is too slight to matter, except to break ties between neighbours.
_TIE_BREAK = 1e-5
# The variance of a scene's local mean, beside the kernel's 1.
_MEAN_VARIANCE = 1.0

# The kernel is learnt from so many entries, each with so many neighbours.
_SAMPLED_ENTRIES = 400
_SAMPLED_NEIGHBOURS = 20
# The search starts with lengths of so many typical spacings of the entries, and with this noise.
_FIRST_LENGTH = 4.0
_FIRST_NOISE = 0.02
# Less noise would leave the patches' equations ill-conditioned.
_LEAST_NOISE = 1e-7
# Its steps in the logarithms. Neighbours are found anew for each, as the lengths change.
_STEPS = (1.2, 0.6, 0.3)
# The most moves of one step along one coordinate, and the least gain of one, in nats.
_MOST_MOVES = 4
_LEAST_GAIN = 0.5
# Matérn kernels that are 0, 1 and 2 times differentiable are exp(−d) times these polynomials in d.
_POLYNOMIALS = ((1.0,), (1.0, 1.0), (1 / 3, 1.0, 1.0))

# Below this share of observed cells, conjugate gradients on the whole grid converge slowly.
_SPARSE_SHARE = 0.03
# The typical entry must have so many in its scene.
_FEWEST_IN_SCENE = 4
# The seconds of learning, and those of the patches and predictions for each entry.
_LEARNING_SECONDS = 0.5
_ENTRY_SECONDS = 1.5e-5
# Keeps logarithms and quotients finite.
_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class LocalKernel:
    """The covariance of the cells.

    Attributes
    ----------
    scales : ndarray of shape (K,)
        The distance from one index to the next along each mode, in lengths.
    smoothness : int
        How often the field is differentiable: 0, 1 or 2.
    noise : float
        The variance of an entry's noise.
    """

    scales: np.ndarray
    smoothness: int
    noise: float

    def points(self, indices: np.ndarray) -> np.ndarray:
        """Return the coordinates of (m, K) indices."""
        return (indices + _TIE_BREAK * np.sqrt(indices + np.arange(len(self.scales)))) * self.scales

    def between(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return the covariances of coordinates that broadcast, with the modes on the last axis."""
        squares = sum((points[..., k] - others[..., k]) ** 2 for k in range(len(self.scales)))
        distances = np.sqrt(squares)
        matern = np.polyval(_POLYNOMIALS[self.smoothness], distances) * np.exp(-distances)
        return matern + _MEAN_VARIANCE * (distances < _SAME_SCENE)

    def among(self, patches: np.ndarray) -> np.ndarray:
        """Return the (m, n, n) covariances of noisy entries at (m, n, K) coordinates."""
        covariances = self.between(patches[:, :, None], patches[:, None])
        return covariances + self.noise * np.eye(patches.shape[1])


class _Neighbourhoods:
    """Entries at `points`, and a search for the nearest ones within a scene.

    A neighbour that a scene lacks has the number of a last, made-up entry, of value 0 and far off.
    """

    def __init__(self, points: np.ndarray, values: np.ndarray) -> None:
        from scipy.spatial import cKDTree

        self._tree: Any = cKDTree(points)
        self.points = np.vstack([points, np.full(points.shape[1], -_SCENE_SPACING)])
        self.values = np.append(values, 0.0)

    def nearest(self, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the (m, count) distances and numbers of the nearest entries, nearest first."""
        return self._tree.query(points, range(1, count + 1), distance_upper_bound=_SAME_SCENE)


@dataclass(frozen=True, eq=False, repr=False)
class LocalField(FactoredTensor):
    """The field of `sizes` through entries at `indices`, whose `anomalies` are from the `mean`."""

    sizes: tuple[int, ...]
    indices: np.ndarray
    anomalies: np.ndarray
    mean: float
    kernel: LocalKernel

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sizes

    @property
    def rank(self) -> None:
        return None

    @cached_property
    def _entries(self) -> _Neighbourhoods:
        return _Neighbourhoods(self.kernel.points(self.indices), self.anomalies)

    def _values_at(self, indices: np.ndarray) -> np.ndarray:
        if not len(self.indices) or not len(indices):
            return np.full(len(indices), self.mean)
        entries, points = self._entries, self.kernel.points(indices)
        distances, nearest = entries.nearest(points, _PATCHES + 1)
        # A patch's weight falls to 0 just as another entry becomes nearer than its own.
        closeness = 1 / (distances + _TINY)
        weights = closeness[:, :-1] - closeness[:, -1:] + _TINY
        weights /= weights.sum(axis=1, keepdims=True)
        centres, patch_of = np.unique(nearest[:, :-1], return_inverse=True)
        patch_of = patch_of.reshape(weights.shape)
        members, coefficients = self._patches(centres)

        def block(cells: np.ndarray) -> np.ndarray:
            own = patch_of[cells]
            covariances = self.kernel.between(
                points[cells, None, None], entries.points[members[own]]
            )
            return np.einsum("cpn,cpn,cp->c", covariances, coefficients[own], weights[cells])

        return self.mean + in_blocks(block, np.arange(len(points)), _PATCHES * _PATCH_ENTRIES)

    def _patches(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the entries in the patches around `centres`, and their kriging coefficients."""
        entries = self._entries
        members = entries.nearest(entries.points[centres], _PATCH_ENTRIES)[1]
        coefficients = np.empty(members.shape)
        for part in np.array_split(np.arange(len(centres)), len(centres) // _PATCH_ENTRIES + 1):
            covariances = self.kernel.among(entries.points[members[part]])
            values = entries.values[members[part], None]
            coefficients[part] = np.linalg.solve(covariances, values)[..., 0]
        return members, coefficients


@dataclass(frozen=True, eq=False)
class LocalKrigingModel(Model):
    """The `kernel`, and the `mean` that a cell far from any entry gets."""

    kernel: LocalKernel
    mean: float

    @property
    def margin(self) -> int:
        return math.ceil(min(1 / self.kernel.scales.min(), _PATCH_ENTRIES))

    def predict(self, shown: Shown) -> FactoredTensor:
        kernel, entries = self.kernel, shown.entries
        if shown.start is None:
            scales = kernel.scales.copy()
            scales[shown.roles.growing] = _SCENE_SPACING
            kernel = replace(kernel, scales=scales)
        indices = entries.indices.astype(np.min_scalar_type(-max(shown.shape)))
        anomalies = (entries.values - self.mean).astype(np.float32)
        return LocalField(shown.shape, indices, anomalies, self.mean, kernel)


@dataclass(frozen=True, eq=False)
class LocalKriging(Member):
    """Kriging from the nearest entries, with a `kernel` that is learnt if it is left out."""

    kernel: LocalKernel | None = None

    name = "kriging from the nearest entries"
    predicting_share = 0.9

    def suits(self, task: Task) -> bool:
        ordered = task.roles.ordered
        is_sparse_field = len(ordered) > 1 and len(task.entries) < _SPARSE_SHARE * task.cells
        if task.settled or not (is_sparse_field or (ordered and not task.is_dense)):
            return False
        return _entries_in_scene(task) >= _FEWEST_IN_SCENE

    def cost(self, task: Task) -> float:
        return _LEARNING_SECONDS + _ENTRY_SECONDS * len(task.entries)

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        return ()  # it learns from a sample anyway

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted:
        mean = float(task.entries.values.mean())
        kernel = self.kernel or _learn_kernel(task, mean)
        return replace(self, kernel=kernel).result(task, LocalKrigingModel(kernel, mean))


def _entries_in_scene(task: Task) -> float:
    """Return how many entries the median entry's scene has."""
    others = [mode for mode in range(len(task.shape)) if mode not in task.roles.ordered]
    if not others:
        return len(task.entries)
    columns = [task.entries.indices[:, mode] for mode in others]
    keys = row_keys(columns, [task.shape[mode] for mode in others])
    counts = np.unique(keys, return_counts=True)[1]
    return float(np.median(np.repeat(counts, counts)))


def _learn_kernel(task: Task, mean: float) -> LocalKernel:
    """Search the lengths, the noise and the smoothness, one at a time."""
    entries, ordered = task.entries, list(task.roles.ordered)
    rng = np.random.default_rng(task.control.seed)
    sample = rng.choice(len(entries), min(_SAMPLED_ENTRIES, len(entries)), replace=False)
    scene_cells = math.prod(task.shape[mode] for mode in ordered)
    spacing = (scene_cells / _entries_in_scene(task)) ** (1 / len(ordered))
    scales = np.full(len(task.shape), _SCENE_SPACING)
    scales[ordered] = 1 / (_FIRST_LENGTH * spacing)
    kernel = LocalKernel(scales, 1, _FIRST_NOISE)

    for step in _STEPS:
        surprise = _surprise_among_neighbours(entries, mean, sample, kernel)
        kernel = min(
            (replace(kernel, smoothness=k) for k in range(len(_POLYNOMIALS))), key=surprise
        )
        kernel = _descend(kernel, surprise, _stretcher(ordered), step)
        kernel = _descend(kernel, surprise, _with_more_noise, step)
        for mode in ordered if len(ordered) > 1 else []:
            kernel = _descend(kernel, surprise, _stretcher([mode]), step)
        if task.clock.expired():
            break
    return kernel


#: From a kernel and a logarithmic step to a changed kernel.
_Move = Callable[[LocalKernel, float], LocalKernel]


def _stretcher(modes: list[int]) -> _Move:
    """Return the move that lengthens the kernel along these modes."""

    def stretch(kernel: LocalKernel, step: float) -> LocalKernel:
        scales = kernel.scales.copy()
        scales[modes] /= math.exp(step)
        return replace(kernel, scales=scales)

    return stretch


def _with_more_noise(kernel: LocalKernel, step: float) -> LocalKernel:
    return replace(kernel, noise=max(kernel.noise * math.exp(2 * step), _LEAST_NOISE))


def _descend(
    kernel: LocalKernel, surprise: Callable[[LocalKernel], float], move: _Move, step: float
) -> LocalKernel:
    """Repeat a move, forwards or else backwards, while it lowers the `surprise`."""
    start, least = kernel, surprise(kernel)
    for signed in (step, -step):
        for _ in range(_MOST_MOVES):
            moved = move(kernel, signed)
            if not (found := surprise(moved)) < least - _LEAST_GAIN:
                break
            kernel, least = moved, found
        if kernel is not start:
            break
    return kernel


def _surprise_among_neighbours(
    entries: Observations, mean: float, sample: np.ndarray, metric: LocalKernel
) -> Callable[[LocalKernel], float]:
    """Return the negative log-likelihood of the sampled entries, as a function of the kernel.

    Each is predicted from its nearest neighbours under the `metric`. The common factor on all the
    variances is the one that fits best.
    """
    search = _Neighbourhoods(metric.points(entries.indices), entries.values - mean)
    members = search.nearest(search.points[sample], _SAMPLED_NEIGHBOURS + 1)[1]  # itself first
    places, values = search.points[members] / metric.scales, search.values[members]
    first = np.broadcast_to(np.eye(members.shape[1], 1), (*members.shape, 1))

    def surprise(kernel: LocalKernel) -> float:
        # The first column of a precision matrix gives the first entry's conditional distribution.
        column = np.linalg.solve(kernel.among(places * kernel.scales), first)[..., 0]
        precisions = column[:, 0].clip(_TINY)
        squares = np.sum(column * values, axis=1) ** 2 / precisions
        return len(sample) / 2 * float(np.log(squares.mean() + _TINY) - np.log(precisions).mean())

    return surprise
