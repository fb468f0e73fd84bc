"""The models that the automatic method has tried so far, and their best combination."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..data.holes import Holes
from ..data.observations import Observations, take
from ..data.ordering import time_mode
from ..solvers.driver import Control
from ..tensors.blend import Blend, DenseTensor
from ..tensors.factored import FactoredTensor, Rank
from .cycles import Season
from .depth import MOST_CELLS, depth_weights, depths
from .groups import run_numbers, tile_numbers
from .kinds import Kind
from .scaling import choose_units
from .stacking import stack
from .units import Units
from .warps import Warp
from .work import Work, side_by_side

#: A held-out error below this, in standard deviations of the data, counts as none.
EXACT = 1e-6
_SETTLED = 100 * EXACT  # below this, smoothing and blending have nothing to add
_REFIT_SLACK, _ROUNDING = 1.5, 1e-12  # a refit that errs more on entries it has seen has diverged
_FEWEST_TO_WEIGH = 100  # held-out entries for weights of their own, inside or outside holes
_DIVERGED = 100  # times the error of simple means: even a tiny weight would spoil the blend
# A dense tensor is cheap if it is small, or in proportion to the entries and within memory.
_SMALL_CELLS, CELLS_PER_ENTRY, _MOST_CELLS = 200_000, 100, 30_000_000
_QUICK_CELLS = 100_000


@dataclass(eq=False)
class Member:
    """A model of the standard values. `refit` replaces its tensor by one of all the entries."""

    kind: Kind
    tensor: FactoredTensor
    refit: Callable[[Member], Work]
    rank: Rank | None = None
    setting: str = ""  # what was chosen for it, for display
    errors: np.ndarray = field(init=False)  # at the held-out entries
    error: float = math.inf
    fills_holes: bool = True  # whether it may have weight inside holes
    quick: bool = False  # whether a refit costs so little that any weight repays it
    serial: bool = False  # whether a refit leaves cores free, and so may run beside others
    follows: bool = False  # whether it starts from the blend, and so is refitted after the rest
    bases: Sequence[Member] = ()  # the members that this one corrects


class Ensemble:
    """The members, with the entries in standard units: `obs`, split into `train` and `held`.

    `imitating` marks the held-out entries that were taken as whole holes, like those in `holes`.
    An `earlier` ensemble of the same entries passes on its units and settings.
    """

    def __init__(
        self,
        obs: Observations,
        held: np.ndarray,
        imitating: np.ndarray,
        holes: tuple[Holes, ...],
        control: Control,
        earlier: Ensemble | None = None,
    ) -> None:
        self.units: Units = choose_units(obs, held) if earlier is None else earlier.units
        self.obs = self.units.standardise(obs)
        self.train = take(self.obs, ~held) if not held.all() else self.obs
        self.held = take(self.obs, held)
        self.found_holes, self.holes = holes, tuple(found.mask for found in holes)
        self.imitating = imitating[held] & bool(holes)
        #: Where a cell with no entry is a gap. It broadcasts.
        self.domain = (
            np.ones((1,) * len(obs.shape), bool) if obs._axes.where is None else obs._axes.where
        )
        self.control, self.cells = control, math.prod(obs.shape)
        #: The standard value of a 0 in the data.
        self.zero = self.units.zero
        #: The member that gives the chains pseudo-observations inside holes, if any.
        self.anchor: Member | None = None
        self.ordered: tuple[int, ...] = ()
        self.detects_order = False
        #: The mode that is time, if any, and the periods that have won along it.
        self.time: int | None = None
        self.seasons: tuple[Season, ...] = ()
        #: Square roots, while they have lowered the error of each model that tried them.
        self.roots: Warp | None = None if earlier is None else earlier.roots
        #: What members have searched for and found, so that a repeat need not.
        self.settings: dict[Kind, Any] = {} if earlier is None else earlier.settings
        self.members: list[Member] = []
        #: When the work in hand must end, and whether some work was cut short for that.
        self.deadline, self.hurried = control.deadline, False
        given = self.held.weights
        self.held_weights = np.ones(len(self.held)) if given is None else given / given.mean()
        #: Each cell's depth in its gap and whether it is alone there, where gaps come in runs.
        self.depths: tuple[np.ndarray, np.ndarray] | None = None

    def set_order(self, ordered: tuple[int, ...]) -> None:
        """Name the ordered modes. Held-out entries then count as real gaps of their depth do."""
        self.ordered, self.time = ordered, time_mode(self.obs._axes, ordered)
        if ordered and self.holes and self.is_dense and self.cells <= MOST_CELLS:
            self.depths = depths(self.obs, self.held.indices, self.depth_modes)
            self.held_weights *= depth_weights(self.depths[0], self.gaps(), self.held.indices)

    @property
    def depth_modes(self) -> tuple[int, ...]:
        """The modes along which the depth of a gap is measured."""
        return self.ordered if self.time is None or len(self.obs.shape) > 2 else (self.time,)

    def grid(self, obs: Observations) -> np.ndarray:
        """Some entries as a dense array with NaN in the gaps."""
        values = np.full(obs.shape, np.nan)
        values[tuple(obs.indices.T)] = obs.values
        return values

    def known(self, obs: Observations) -> np.ndarray:
        """The mask of the cells that have one of these entries."""
        return ~np.isnan(self.grid(obs))

    def gaps(self) -> np.ndarray:
        """The mask of the cells to fill."""
        return ~self.known(self.obs) & self.domain

    def allot(self, share: float) -> None:
        """Give the next piece of work this share of the time that is left."""
        self.deadline = time.monotonic() + share * self.control.remaining

    def stage(self, title: str, share: float, work: Work) -> Work:
        """Do `work` in a share of the time left, unless there is nothing to gain."""
        if not self.exact:
            self.control.progress.describe(title)
            self.allot(share)
            yield from work

    def out_of_time(self) -> bool:
        """Whether the work in hand must stop now."""
        late = time.monotonic() > self.deadline
        self.hurried |= late
        return late

    def size_of(self, errors: np.ndarray) -> float:
        """The root mean square of errors at the held-out entries."""
        size = math.sqrt(np.mean(self.held_weights * errors**2))
        return size if math.isfinite(size) else math.inf

    def score(self, tensor: FactoredTensor) -> float:
        """A model's held-out error."""
        return self.size_of(tensor._values_at(self.held.indices) - self.held.values)

    def judge(self, member: Member) -> Member:
        """The `member`, with its held-out errors."""
        member.errors = member.tensor._values_at(self.held.indices) - self.held.values
        member.error = self.size_of(member.errors)
        return member

    def clearly_beats(self, member: Member, rival: Member, margin: float) -> bool:
        """Whether `member` errs less, by a `margin` in standard errors over the held-out holes."""
        gains = self.held_weights * (rival.errors**2 - member.errors**2)
        by_hole = np.bincount(self.groups, gains - gains.mean())
        return bool(gains.sum() > margin * math.sqrt(by_hole @ by_hole))

    def add(self, member: Member) -> None:
        """Score a member and `keep` it."""
        self.keep(self.judge(member))

    def keep(self, member: Member) -> None:
        """Keep a scored member, in place of a worse one of the same kind."""
        rival = self.find(member.kind)
        diverged = bool(self.members) and member.error > _DIVERGED * self.baseline.error
        if member.error < (rival.error if rival else math.inf) and not diverged:
            self.members = [other for other in self.members if other is not rival] + [member]

    def best_of(
        self, view: Ensemble, work: Work, back: Callable[[Member], np.ndarray]
    ) -> Generator[None, None, Member | None]:
        """The best member that `work` adds to a `view` of these entries, brought `back` to ours."""
        earlier = len(view.members)
        yield from work
        self.hurried |= view.hurried
        if not (added := view.members[earlier:]):
            return None
        inner = min(added, key=lambda member: member.error)

        def refit(member: Member) -> Work:
            view.deadline = self.deadline
            yield from view.refit(inner)
            self.hurried |= view.hurried
            member.tensor = DenseTensor(back(inner))

        return self.judge(replace(inner, tensor=DenseTensor(back(inner)), refit=refit))

    def refit(self, member: Member) -> Work:
        """Fit a member to all the entries, but keep the earlier fit if the new one diverges."""
        earlier = member.tensor
        try:
            yield from member.refit(member)
        finally:
            if not self.score(member.tensor) <= _REFIT_SLACK * member.error + _ROUNDING:
                member.tensor = earlier

    def refit_together(self, members: Sequence[Member]) -> Work:
        """Refit members that do not depend on each other, each on a thread."""
        return side_by_side([self.refit(member) for member in members], self.cells)

    def find(self, kind: Kind) -> Member | None:
        """The member of that kind, if there is one."""
        return next((member for member in self.members if member.kind is kind), None)

    @property
    def baseline(self) -> Member:
        """Simple means, which are added first."""
        return self.members[0]

    @property
    def best(self) -> Member:
        """The member with the least held-out error."""
        return min(self.members, key=lambda member: member.error)

    @property
    def exact(self) -> bool:
        """Whether there is nothing left to gain."""
        return self.best.error < EXACT

    @property
    def settled(self) -> bool:
        """Whether only an exact fit could still do better."""
        return self.best.error < _SETTLED

    def weigh(self) -> tuple[np.ndarray, np.ndarray]:
        """The members' weights outside and inside holes, and the blend's held-out errors."""
        errors = np.column_stack([member.errors for member in self.members])
        weights, blended = np.zeros((2, len(self.members))), np.zeros(len(errors))
        allowed = [
            np.ones(len(self.members), bool),
            np.array([m.fills_holes for m in self.members]),
        ]
        for row, part in enumerate((~self.imitating, self.imitating)):
            if row and not self.holes:
                return weights[[0, 0]], blended
            # A member that is right everywhere must not lose to one that is right in a few holes.
            apart = part.sum() >= _FEWEST_TO_WEIGH and not self.settled
            rows = part if apart else np.ones(len(part), bool)
            groups = self.groups if row else np.arange(len(part))
            shares, left = stack(
                errors[rows][:, allowed[row]], self.held_weights[rows], groups[rows], bool(row)
            )
            weights[row, allowed[row]], blended[part] = shares, left[part[rows]]
        return weights, blended

    @cached_property
    def tiles(self) -> np.ndarray:
        """For each held-out entry, a number that it shares with those near it in its hole."""
        single = np.arange(len(self.held))
        if not self.holes:
            return single
        return np.where(self.imitating, tile_numbers(self._main_holes, self.held.indices), single)

    @cached_property
    def groups(self) -> np.ndarray:
        """For each held-out entry, a number that it shares with those that err with it."""
        # Among the many series of a panel, no one run can sway the weights.
        table = len(self.obs.shape) == 2 and self.is_dense
        if not (self.holes and table and len(self._main_holes.along) == 1):
            return self.tiles
        known = self.known(self.train)
        runs = run_numbers(self._main_holes, known, self.held.indices, self.imitating)
        return np.where(self.imitating, runs, self.tiles)

    @property
    def _main_holes(self) -> Holes:
        return max(self.found_holes, key=lambda found: found.share)

    def blend(self, weights: np.ndarray) -> FactoredTensor:
        """The weighted mean of the members as they stand, in standard units."""
        used = np.flatnonzero(weights.any(axis=0))
        parts = tuple(self.members[number].tensor for number in used.tolist())
        if len(parts) == 1 and self.exact:
            return parts[0]
        blend = Blend(parts, weights[:, used], self.holes)
        # Beside a dense part, or many draws of a small tensor, the values are the smaller form.
        if any(isinstance(part, DenseTensor) for part in parts) or self.is_dense:
            return DenseTensor(blend._expand())
        return blend

    @property
    def is_dense(self) -> bool:
        """Whether the whole tensor costs little more to hold than its entries."""
        return self.cells <= min(max(_SMALL_CELLS, CELLS_PER_ENTRY * len(self.obs)), _MOST_CELLS)

    @property
    def is_small(self) -> bool:
        """Whether even a costly model of the cells takes a fraction of a second."""
        return self.cells <= _QUICK_CELLS

    def mean_weights(self, weights: np.ndarray) -> np.ndarray:
        """Each member's weight over the gaps as a whole."""
        inside = float(self.imitating.mean())
        return (1 - inside) * weights[0] + inside * weights[1]
