"""The members' weights, as a function of a gap's surroundings.

First come common weights, outside holes and inside. Where the data are dense, they are refined for
each class of gap (`local_weights`). Categories have weights of their own (`categories`).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...data.entries import slice_counts
from ...data.observations import Observations
from ...intervals.chance import independent_count, lead
from ...intervals.surroundings import BARE, DEPTH_EDGES, Survey
from ...tensors.blend import Blend
from ...tensors.factored import DenseTensor, FactoredTensor
from ...units.standard import along
from ..protocol import EXACT, LINES, Task
from .categories import Mixture, weigh_categories
from .local_weights import ClassWeights, weigh_locally
from .stacking import MEANS_BEHIND, stack

# Held-out entries for common weights of their own, inside or outside holes.
_FEWEST_TO_WEIGH = 100
# With fewer held-out numbers, the indicators of categories help to weigh them.
_FEWEST_NUMBERS = 20
# A class of depth counts as in holes if this share of the scattered entries lie shallower.
_SHALLOW = 0.8
# Where no gap could be copied, as in a series that is read once a day, holes begin at this class.
_DEEP_CLASS = 3
# In standard errors: a lead over a plain member that counts for nothing, and one that is sure.
_SURE_LEAD = (0.5, 2.5)
# Times the best error: the members within it show how hard a hole is.
_GOOD_MEMBER = 1.5
# A hole's mean square, over the usual one, is steadied by so many pseudo-entries and this floor.
_PRIOR_COUNT = 3
_LEAST_SQUARE = 0.1


@dataclass(frozen=True, eq=False)
class Weighting:
    """The weights of the members that have any.

    Attributes
    ----------
    names : tuple of str
    table : ndarray of shape (supports, depths, variables, members)
    survey : Survey
        How a cell's class is found.
    is_dense : bool
        Whether the blend is written out. If not, only the support matters.
    mixtures : tuple of Mixture
        For the columns of categories, the weights that take the table's place.
    claims : tuple of (str, int, ndarray)
        A member, a mode, and a mask of its slices. The member alone fills those that are empty.
    """

    names: tuple[str, ...]
    table: np.ndarray
    survey: Survey
    is_dense: bool
    mixtures: tuple[Mixture, ...] = ()
    claims: tuple[tuple[str, int, np.ndarray], ...] = ()

    def including(self, names: Sequence[str]) -> Weighting:
        """Return the same weights, with more members at a weight of 0."""
        added = tuple(name for name in names if name not in self.names)

        def padded(weights: np.ndarray) -> np.ndarray:
            return np.concatenate([weights, np.zeros((*weights.shape[:-1], len(added)))], axis=-1)

        mixtures = tuple(replace(one, weights=padded(one.weights)) for one in self.mixtures)
        return replace(self, names=self.names + added, table=padded(self.table), mixtures=mixtures)

    def blend(self, entries: Observations, fills: Mapping[str, FactoredTensor]) -> FactoredTensor:
        """Return the weighted mean of the `fills` that members made from some `entries`."""
        parts = tuple(fills[name] for name in self.names)
        if len(parts) == 1 and not self.mixtures:
            return parts[0]
        if not self.is_dense:
            return Blend(parts, self.table[[0, BARE], 0, 0], self.survey.empty_units(entries))
        around = self.survey.around(entries)
        depth = around.depth_class.clip(max=self.table.shape[1] - 1)
        variable = along(np.arange(self.table.shape[2]), self.survey.variables, depth.ndim)
        classes = np.ravel_multi_index((around.support, depth, variable), self.table.shape[:-1])
        values = np.zeros(entries.shape)
        indicators: list[list[np.ndarray]] = [[] for _ in self.mixtures]
        for part, column in zip(parts, self.table.reshape(-1, len(parts)).T, strict=True):
            fill = part._expand()
            values += column[classes] * fill
            for mixture, found in zip(self.mixtures, indicators, strict=True):
                found.append(fill[..., mixture.levels.columns])
        for mixture, found in zip(self.mixtures, indicators, strict=True):
            values[..., mixture.levels.columns] = mixture.blend(found)
        for name, mode, slices in self.claims:
            cells = (slice(None),) * mode + (slices & (slice_counts(entries, mode) == 0),)
            values[cells] = fills[name]._expand()[cells]
        return DenseTensor(values)


@dataclass(frozen=True, eq=False)
class Weighed:
    """A `weighting`, each member's mean `shares`, and the blend's `errors` in each pilot.

    An entry's error comes from weights that were chosen without it.
    """

    weighting: Weighting
    shares: dict[str, float]
    errors: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class _Evidence:
    """The held-out entries of all the pilots, joined: a row for each, and a column for a member."""

    errors: np.ndarray
    weights: np.ndarray
    groups: np.ndarray
    indices: np.ndarray
    classes: np.ndarray
    in_holes: np.ndarray

    def rows(self, mask: np.ndarray) -> _Evidence:
        """The evidence of some of the entries."""
        return self if mask.all() else _Evidence(*(part[mask] for part in vars(self).values()))


def _pooled(pilots: Sequence[Task], names: Sequence[str]) -> _Evidence:
    splits = [task.split for task in pilots if task.split is not None]
    errors = [np.column_stack([task.results[name].errors for name in names]) for task in pilots]
    offsets = np.cumsum([0, *(split.groups.max() + 1 for split in splits)])
    return _Evidence(
        np.vstack(errors),
        np.concatenate([split.weights for split in splits]),
        np.concatenate(
            [split.groups + first for split, first in zip(splits, offsets, strict=False)]
        ),
        np.vstack([split.held.indices for split in splits]),
        np.vstack([split.classes for split in splits]),
        np.concatenate([split.in_holes for split in splits]),
    )


def candidates(pilots: Sequence[Task]) -> list[str]:
    """Name the members that may have weight and have a result in every pilot, means first."""
    return [
        name
        for name, result in pilots[0].results.items()
        if result.member.is_candidate and all(name in task.results for task in pilots)
    ]


def weigh(pilots: Sequence[Task], names: Sequence[str], locally: bool = True) -> Weighed:
    """Weigh members by their held-out errors.

    Parameters
    ----------
    pilots : sequence of Task
        One or more hold-outs of the same entries, with the members' results.
    names : sequence of str
        The members to weigh, with simple means first.
    locally : bool
        Whether to go beyond the common weights.

    Returns
    -------
    Weighed
    """
    task, evidence = pilots[0], _pooled(pilots, names)
    by_category = []
    if task.is_dense and task.entries._axes.knowledge.indicators:
        values = np.concatenate([pilot.held.values for pilot in pilots])
        by_category = weigh_categories(task, evidence.indices, values, evidence.errors)
    claims = _claims(task, names)
    claimed = [_in_empty_slices(pilots, mode) for _, mode, _ in claims]
    is_number = ~np.any([np.zeros(len(evidence.errors), bool), *claimed], axis=0)
    for _, places, _ in by_category:
        is_number[places] = False
    if np.count_nonzero(is_number) < _FEWEST_NUMBERS:
        is_number[:] = True
    found, classes = _weigh_numbers(task, evidence.rows(is_number), names, locally)

    table = found.table.reshape(-1, len(names))
    by_entry, errors = np.zeros(evidence.errors.shape), np.zeros(len(is_number))
    by_entry[is_number], errors[is_number] = table[classes], found.errors
    counts = evidence.weights.copy()  # in which a category counts as one column
    for mixture, places, left in by_category:
        by_entry[places], errors[places] = mixture.weights, left
        counts[places] /= places.shape[1]
    for (name, _, _), rows in zip(claims, claimed, strict=True):
        by_entry[rows] = np.isin(names, name)
        errors[rows] = evidence.errors[rows, names.index(name)]
    shares = np.average(by_entry, axis=0, weights=counts)

    used = np.vstack([table, *(mixture.weights for mixture, _, _ in by_category)]).any(axis=0)
    used |= np.isin(names, [name for name, _, _ in claims])
    kept = tuple(name for name, is_used in zip(names, used, strict=True) if is_used)
    mixtures = tuple(replace(one, weights=one.weights[used]) for one, _, _ in by_category)
    table = found.table[..., used]
    weighting = Weighting(kept, table, task.survey, task.is_dense, mixtures, claims)
    ends = np.cumsum([len(pilot.held.values) for pilot in pilots])
    by_name = dict(zip(names, shares.tolist(), strict=True))
    return Weighed(weighting, by_name, np.split(errors, ends[:-1]))


def _claims(task: Task, names: Sequence[str]) -> tuple[tuple[str, int, np.ndarray], ...]:
    """List the members that claim a mode, each with that mode's empty slices if it has any."""
    modes = [(name, task.results[name].claims) for name in names]
    found = [
        (name, mode, slice_counts(task.entries, mode) == 0)
        for name, mode in modes
        if mode is not None
    ]
    return tuple(claim for claim in found if claim[2].any())


def _in_empty_slices(pilots: Sequence[Task], mode: int) -> np.ndarray:
    """Mark the held-out entries of all the pilots that lie in a slice with no training entry."""
    counts = [slice_counts(task.entries, mode)[task.held.indices[:, mode]] for task in pilots]
    return np.concatenate(counts) == 0


def _weigh_numbers(
    task: Task, evidence: _Evidence, names: Sequence[str], locally: bool
) -> tuple[ClassWeights, np.ndarray]:
    """Weigh members by squared errors. Also give each entry's flat place among the classes."""
    evidence = _steadied(evidence)
    superseded = {name for result in task.results.values() for name in result.supersedes}
    fills_holes = np.array([name not in superseded for name in names])
    is_hole = _hole_classes(task, evidence)
    found = _common_weights(task, evidence, is_hole, fills_holes)

    grid = found.table.shape[:-1]
    classes = np.ravel_multi_index(tuple(evidence.classes.T), grid, mode="clip")
    informed = found.table[..., 0].min() < 1 and not task.settled
    if locally and informed and task.is_dense and len(np.unique(classes)) > 1:
        allowed = np.ones(found.table.shape, bool)
        allowed[is_hole] = fills_holes
        allowed[is_hole, :, 0] = task.baseline_error <= MEANS_BEHIND * task.best_error
        allowed[..., 0] |= ~allowed.any(axis=-1)
        found = weigh_locally(
            evidence.errors, evidence.weights, evidence.groups, classes, found, allowed
        )
        plain = fills_holes & [task.results[name].member.is_plain for name in names]
        plain[0] = False  # stacking has already asked simple means to be clearly beaten
        found = _towards_plain(task, evidence, found, is_hole, plain)
    if locally and task.is_dense and not task.settled and task.cells == max(task.shape):
        # Until the entries show otherwise, a short gap in a lone series lies between its
        # neighbours. Among several, what holds for one would be forced on the others.
        lines = np.isin(names, LINES)
        found = _towards_plain(task, evidence, found, ~is_hole, lines)
    return found, classes


def _steadied(evidence: _Evidence) -> _Evidence:
    """Lower the weight of the holes in which every good member errs much.

    One storm or one odd station would otherwise choose the weights for all. Each hole is weighted
    by the inverse of its own RMSE, half-way to weighted least squares.
    """
    if not evidence.in_holes.any():
        return evidence
    sizes = np.average(evidence.errors**2, axis=0, weights=evidence.weights)
    squares = np.mean(evidence.errors[:, sizes <= _GOOD_MEMBER**2 * sizes.min()] ** 2, axis=1)
    usual = float(
        np.average(squares[evidence.in_holes], weights=evidence.weights[evidence.in_holes])
    )
    if not usual > 0:
        return evidence
    sums, counts = np.bincount(evidence.groups, squares / usual), np.bincount(evidence.groups)
    relative = ((sums + _PRIOR_COUNT) / (counts + _PRIOR_COUNT))[evidence.groups]
    factors = np.where(evidence.in_holes, (relative + _LEAST_SQUARE) ** -0.5, 1.0)
    weights = evidence.weights * factors
    return replace(evidence, weights=weights / weights.mean())


def _hole_classes(task: Task, evidence: _Evidence) -> np.ndarray:
    """Mark the classes of (support, depth) that are deeper or barer than scattered gaps."""
    depth = evidence.classes[:, 1]
    is_hole = np.zeros((BARE + 1, min(depth.max(), len(DEPTH_EDGES)) + 1), bool)
    if evidence.in_holes.any() and not evidence.in_holes.all():
        is_hole[BARE] = True
        is_hole[:, int(np.quantile(depth[~evidence.in_holes], _SHALLOW)) + 1 :] = True
    elif len(task.survey.depth_modes) == 1:
        is_hole[:, _DEEP_CLASS:] = True
    return is_hole


def _common_weights(
    task: Task, evidence: _Evidence, is_hole: np.ndarray, fills_holes: np.ndarray
) -> ClassWeights:
    """Stack the members once outside holes and once inside, and write that out for every class."""
    count, members = evidence.errors.shape
    mode = task.survey.variables
    table = np.zeros((*is_hole.shape, 1 if mode is None else task.shape[mode], members))
    left = np.zeros(count)
    if task.best_error < EXACT:
        best = int(np.argmin(np.mean(evidence.errors**2, axis=0)))
        table[..., best] = 1.0
        return ClassWeights(table, evidence.errors[:, best])
    inside = is_hole[evidence.classes[:, 0], evidence.classes[:, 1]]
    for in_holes in (False, True) if is_hole.any() else (False,):
        part = inside == in_holes
        allowed = fills_holes if in_holes else np.ones(members, bool)
        # A member that is right everywhere must not lose to one that is right in a few holes.
        apart = part.sum() >= _FEWEST_TO_WEIGH and not task.settled
        rows = part if apart else np.ones(count, bool)
        shares = np.zeros(members)
        shares[allowed], errors = stack(
            evidence.errors[rows][:, allowed],
            evidence.weights[rows],
            evidence.groups[rows],
            in_holes,
        )
        table[is_hole == in_holes] = shares
        left[part] = errors[part[rows]]
    return ClassWeights(table, left)


def _towards_plain(
    task: Task, evidence: _Evidence, found: ClassWeights, chosen: np.ndarray, plain: np.ndarray
) -> ClassWeights:
    """In a series, move weight to the best `plain` member, unless the blend surely leads.

    A forecast or a short series has few held-out errors, and some setting of some member always
    suits those. Only the `chosen` classes of (support, depth) are judged and changed.
    """
    inside = chosen[evidence.classes[:, 0], evidence.classes[:, 1]]
    modes = task.survey.depth_modes
    if len(modes) != 1 or not (plain.any() and inside.any()):
        return found
    weights, errors = evidence.weights[inside], evidence.errors[inside]
    best = int(np.argmin(np.where(plain, weights @ errors**2, np.inf)))
    at = evidence.indices[inside]
    count = partial(independent_count, indices=at, shape=task.shape, ordered=modes)
    ahead = lead(found.errors[inside], errors[:, best], weights, count)
    share = float(np.interp(ahead, _SURE_LEAD, (1.0, 0.0)))
    table = found.table.copy()
    table[chosen] += share * (np.eye(len(plain))[best] - table[chosen])
    return ClassWeights(
        table, found.errors + share * inside * (evidence.errors[:, best] - found.errors)
    )


def disagreement(blend: FactoredTensor, fills: Sequence[FactoredTensor]) -> np.ndarray:
    """Return the mean distance of some members' `fills` from their `blend`, at every cell."""
    middle = blend._expand()
    total = np.zeros(middle.shape, np.float32)
    for fill in fills:
        total += np.abs(fill._expand() - middle)
    return total / len(fills)
