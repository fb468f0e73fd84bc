"""Any member, at a fraction of its cost: it learns from one block, and predicts block by block.

Along an ordered mode a block is a stretch. Neighbouring blocks overlap by the model's margin, and
their predictions fade into each other, so that no seam shows. Along the rows of a table, the block
to learn from is a random sample.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...data.entries import slice_counts
from ...data.observations import trusted
from ...tensors.factored import DenseTensor, FactoredTensor
from ..protocol import Fitted, Holdout, Member, Model, Task
from ..shown import Shown

#: For some modes, the rising positions of the slices in a block.
Block = Mapping[int, np.ndarray]

# A shorter side leaves a model nothing to learn.
_SHORTEST_SIDE = 16
# Blocks overlap by the margin on each side, but by this much at least, and at most by a quarter.
_LEAST_OVERLAP = 4
_MOST_OVERLAP = 0.25


def _inside(
    indices: np.ndarray, shape: tuple[int, ...], block: Block
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mask of the (m, K) `indices` that lie in a block, and their indices within it."""
    moved, kept = indices.copy(), np.ones(len(indices), bool)
    for mode, slices in block.items():
        places = np.full(shape[mode], -1)
        places[slices] = np.arange(len(slices))
        moved[:, mode] = places[indices[:, mode]]
        kept &= moved[:, mode] >= 0
    return kept, moved[kept]


def _cut(array: np.ndarray, block: Block) -> np.ndarray:
    """Cut an array that broadcasts over the tensor."""
    for mode, slices in block.items():
        if array.shape[mode] > 1:
            array = array.take(slices, mode)
    return array


def _cut_shown(shown: Shown, block: Block, fills: Mapping[str, np.ndarray]) -> Shown:
    """Return the part of `shown` in a block, with that of some dense `fills`."""
    entries, axes = shown.entries, shown.entries._axes
    shape = tuple(len(block[k]) if k in block else size for k, size in enumerate(shown.shape))
    labels = tuple(
        own[block[mode]] if own is not None and mode in block else own
        for mode, own in enumerate(axes.labels)
    )
    where = None if axes.where is None else _cut(axes.where, block)
    kept, indices = _inside(entries.indices, shown.shape, block)
    weights = None if entries.weights is None else entries.weights[kept]
    axes = replace(axes, shape=shape, labels=labels, where=where)
    start, days, roles = shown.start, shown.days, shown.roles
    if start is not None and roles.growing in block:
        start = start + int(block[roles.growing][0]) if roles.growing in roles.ordered else None
    if days is not None and roles.time is not None and roles.time in block:
        days = days[block[roles.time]]
    parts = {name: DenseTensor(_cut(values, block)) for name, values in fills.items()}
    return Shown(trusted(indices, entries.values[kept], weights, axes), roles, start, days, parts)


def _cut_task(task: Task, block: Block) -> Task | None:
    """Return the task within a block, or None if that has nothing held out."""
    fills = {name: fill._expand() for name, fill in task.shown.fills.items()}
    shown = _cut_shown(task.shown, block, fills)
    if task.holdout is None:
        return replace(task, shown=shown)
    whole = task.holdout
    kept, indices = _inside(whole.indices, task.shape, block)
    if not kept.any():
        return None
    weights = whole.weights[kept] / whole.weights[kept].mean()
    holdout = Holdout(
        indices, whole.values[kept], weights, whole.groups[kept], whole.in_holes[kept]
    )
    results = {}
    for name, result in task.results.items():
        errors = result.errors[kept]
        error = holdout.size(errors)
        results[name] = replace(
            result, fill=shown.fills[name], errors=errors, error=error, state=None
        )
    return replace(task, shown=shown, holdout=holdout, results=results, split=None)


@dataclass(frozen=True, eq=False)
class BlockModel(Model):
    """An `inner` model, which is shown blocks with these `sides`, as (mode, length) pairs."""

    inner: Model
    sides: tuple[tuple[int, int], ...]

    @property
    def needs(self) -> tuple[str, ...]:
        return self.inner.needs

    @property
    def margin(self) -> int:
        return self.inner.margin

    @property
    def takes_new_slices(self) -> bool:
        return self.inner.takes_new_slices

    def predict(self, shown: Shown) -> FactoredTensor:
        fills = {name: shown.fills[name]._expand() for name in self.needs}
        sums, totals = np.zeros(shown.shape, np.float32), np.zeros(shown.shape, np.float32)
        modes = [mode for mode, _ in self.sides]
        for pieces in itertools.product(*(self._stretches(shown, *side) for side in self.sides)):
            block = dict(zip(modes, pieces, strict=True))
            box = [slice(None)] * len(shown.shape)
            fade = np.ones((1,) * len(box), np.float32)
            for mode, slices in block.items():
                box[mode] = slice(slices[0], slices[-1] + 1)
                from_edge = np.minimum(slices - slices[0], slices[-1] - slices) + 1.0
                fade = fade * (from_edge**2).reshape(
                    [-1 if k == mode else 1 for k in range(len(box))]
                )
            sums[tuple(box)] += fade * self.inner.predict(_cut_shown(shown, block, fills))._expand()
            totals[tuple(box)] += fade
        return DenseTensor(sums / totals)

    def _stretches(self, shown: Shown, mode: int, length: int) -> list[np.ndarray]:
        """Cover a mode with stretches of that `length`, evenly spaced."""
        size = shown.shape[mode]
        if size <= length:
            return [np.arange(size)]
        overlap = 0
        if mode in shown.roles.ordered:
            overlap = min(max(2 * self.margin, _LEAST_OVERLAP), int(_MOST_OVERLAP * length))
        count = math.ceil((size - overlap) / (length - overlap))
        starts = np.linspace(0, size - length, count).round().astype(int)
        return [np.arange(start, start + length) for start in starts]


@dataclass(frozen=True)
class InBlocks(Member):
    """A `member` that learns from about this `share` of the cells."""

    member: Member
    share: float

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.member.name

    @property
    def is_plain(self) -> bool:  # type: ignore[override]
        return self.member.is_plain

    def suits(self, task: Task) -> bool:
        return self.member.suits(task)

    def cost(self, task: Task) -> float:
        return self.member.cost(task) * (self.share + self.member.predicting_share)

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        block = self._block(task)
        part = _cut_task(task, block)
        if part is None or not len(part.entries):
            return None
        inner = self.member.fit(part, None if warm is None else warm.state)
        if inner is None:
            return None
        model = BlockModel(inner.model, tuple((mode, len(own)) for mode, own in block.items()))
        learnt_from = f"learnt from {part.cells / task.cells:.0%} of the cells"
        setting = ", ".join(filter(None, [inner.setting, learnt_from]))
        details = {"setting": setting, "rank": inner.rank, "supersedes": inner.supersedes}
        return replace(self, member=inner.member).result(task, model, None, state=inner, **details)

    def _block(self, task: Task) -> Block:
        """Choose the block: the stretches with most entries, or a random sample of the rows."""
        modes = sorted(self.member.cut_modes(task), key=lambda mode: task.shape[mode])
        block, share = {}, self.share
        for done, mode in enumerate(modes):
            size = task.shape[mode]
            length = min(
                max(round(size * share ** (1 / (len(modes) - done))), _SHORTEST_SIDE), size
            )
            share = min(share * size / length, 1.0)
            if mode not in task.roles.ordered:
                rng = np.random.default_rng([task.control.seed, mode])
                block[mode] = np.sort(rng.choice(size, length, replace=False))
                continue
            # The held-out entries count too, so that the pilot and the refit choose alike.
            counts = slice_counts(task.entries, mode).copy()
            if task.holdout is not None:
                counts += np.bincount(task.holdout.indices[:, mode], minlength=size)
            totals = np.append(0, np.cumsum(counts))
            start = int(np.argmax(totals[length:] - totals[:-length]))
            block[mode] = np.arange(start, start + length)
        return block
