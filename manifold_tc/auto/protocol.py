"""The protocol that every member of the blend follows, and the task that it is given.

A `Member` is a frozen dataclass of settings, as a `Method` is of options. A setting that is None
is chosen on held-out entries. Fitting gives a `Model`, which holds what was learnt, is saved with
the result, and predicts from whatever entries it is shown. A new member is one file with these two
classes, and one line in `plan.PLAN`.

A `Task` is all that a member needs to learn, and is frozen but for its clock. A *pilot* fit learns
from the training entries, and is scored on the held-out ones. The *refit* learns from all the
entries, with the settings that the pilot chose, and has no hold-out.
"""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from ..data.entries import Entries
from ..data.observations import Observations
from ..intervals.split import Split
from ..intervals.surroundings import Survey
from ..solvers.driver import Control
from ..tensors.factored import FactoredTensor, Rank
from ..terms.losses import Loss
from ..units.standard import Units
from .shown import Roles, Season, Shown

#: A held-out error below this, in standard deviations of the data, counts as none.
EXACT = 1e-6
#: The name of the member that draws straight lines, on which a lone series falls back.
LINES = "interpolation"
# Below this error, smoothing and blending have nothing to add.
_SETTLED = 100 * EXACT
# An array of all the cells is affordable if it is small, or in proportion to the entries.
_SMALL_CELLS = 200_000
_CELLS_PER_ENTRY = 100
_MOST_CELLS = 40_000_000


def is_dense_enough(entries: Entries) -> bool:
    """Tell whether an array of all the cells costs little more to hold than the entries."""
    in_proportion = max(_SMALL_CELLS, _CELLS_PER_ENTRY * len(entries))
    return math.prod(entries.shape) <= min(in_proportion, _MOST_CELLS)


class Model(ABC):
    """What a member has learnt: a frozen dataclass of arrays, numbers and other such classes.

    To be saved, its class needs a line in `io/tags.py`.
    """

    @abstractmethod
    def predict(self, shown: Shown) -> FactoredTensor:
        """Predict every cell from the entries that are `shown`, without learning anything anew.

        Parameters
        ----------
        shown : Shown
            Of the fitted shape, except along the growing mode.

        Returns
        -------
        FactoredTensor
            Finite, in standard units. Where it can, a model gives at a known cell what the other
            cells predict for it, so that its residuals are as large as its errors.
        """

    @property
    def needs(self) -> tuple[str, ...]:
        """The names of the earlier members whose fills `predict` reads from ``shown.fills``."""
        return ()

    @property
    def margin(self) -> int:
        """How many slices on each side, along an ordered mode, much affect a prediction."""
        return 0

    @property
    def takes_new_slices(self) -> bool:
        """Whether it can be shown other slices of the growing mode than the fitted ones."""
        return True


@dataclass(frozen=True, eq=False)
class Fitted:
    """The result of fitting a member.

    Attributes
    ----------
    member : Member
        With every setting chosen, so that it can be fitted again without a hold-out.
    model : Model
    fill : FactoredTensor
        The prediction from the entries that it learnt from.
    errors : ndarray
        At the held-out entries. Empty after a refit.
    error : float
        Their weighted root mean square. NaN after a refit.
    setting : str
        What was chosen, for display.
    rank : int, tuple or None
        That of a low-rank model.
    supersedes : tuple of str
        Members that should have no weight inside holes beside this one, since they fail in holes
        deeper than those held out.
    claims : int or None
        A mode whose empty slices this member should fill alone, since it knows their features.
    state : object
        Anything that shortens the refit or a later member's fit. It is not saved.
    """

    member: Member
    model: Model
    fill: FactoredTensor
    errors: np.ndarray
    error: float
    setting: str = ""
    rank: Rank | None = None
    supersedes: tuple[str, ...] = ()
    claims: int | None = None
    state: Any = field(default=None, repr=False)

    @property
    def name(self) -> str:
        """The member's name."""
        return self.member.name


class Member(ABC):
    """A way to predict gaps, which the automatic method may try and blend with others."""

    #: What it is called in the report, and by later members. Of two results with one name, the
    #: better is kept.
    name: str
    #: Whether a user could do it by hand. The printed error stands beside the best such member.
    is_plain: ClassVar[bool] = False
    #: Whether it may have weight. If not, it only serves later members.
    is_candidate: ClassVar[bool] = True
    #: Whether its fit keeps all the cores busy. The others are refitted side by side.
    uses_threads: ClassVar[bool] = False
    #: The share of its cost that goes into predicting, which learning from a sample cannot save.
    predicting_share: ClassVar[float] = 0.25
    #: Under a time limit, the share of the time left that it may take.
    time_share: ClassVar[float] = 0.3

    @abstractmethod
    def suits(self, task: Task) -> bool:
        """Whether the member applies to these data, and the earlier results leave it a chance.

        Size is no reason to refuse: that is for `cost` and the plan's budget.
        """

    @abstractmethod
    def cost(self, task: Task) -> float:
        """Estimate the seconds of a pilot fit on one ordinary core, from sizes alone.

        No clock is read, so that a seed always gives the same result. A factor of 2 is near enough.
        """

    @abstractmethod
    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        """Learn from the task's entries, and choose the settings left out on its hold-out.

        Parameters
        ----------
        task : Task
            Long work asks ``task.clock.expired()`` now and then, and returns what it has.
        warm : Fitted, optional
            In a refit, the pilot's result. A member with its settings chosen is also fitted to
            other hold-outs of the same data, without it.

        Returns
        -------
        Fitted or None
            As `result` builds it. None if the member found nothing to offer.
        """

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        """Name the modes along which its model may be shown a part of the tensor.

        Over budget, it learns from one block cut along these, and predicts block by block. With
        none it is dropped instead, so such a member should scale its own effort to the entries.
        """
        return (task.roles.growing,)

    def result(
        self, task: Task, model: Model, fill: FactoredTensor | None = None, **details: Any
    ) -> Fitted:
        """Score a model that this member, with these very settings, has learnt from `task`.

        Parameters
        ----------
        task : Task
        model : Model
        fill : FactoredTensor, optional
            The prediction from the task's entries, where learning has given it already.
        **details
            The other attributes of `Fitted`.
        """
        fill = model.predict(task.shown) if fill is None else fill
        if task.holdout is None:
            return Fitted(self, model, fill, np.zeros(0), math.nan, **details)
        errors = task.holdout.errors(fill)
        return Fitted(self, model, fill, errors, task.holdout.size(errors), **details)


def _unchanged(values: np.ndarray) -> np.ndarray:
    return values


@dataclass(frozen=True, eq=False)
class Holdout:
    """The entries that a pilot fit has not seen.

    Attributes
    ----------
    indices : ndarray of shape (m, K)
    values : ndarray of shape (m,)
        In the standard units of the whole search, also for a member that a warp wraps.
    weights : ndarray of shape (m,)
        Of mean 1. They make these entries count as the real gaps with like surroundings do.
    groups : ndarray of int, shape (m,)
        A number that an entry shares with those that err with it, such as the rest of its run.
    in_holes : ndarray of bool, shape (m,)
        Whether an entry lies under a moved copy of real gaps. The others are scattered.
    back : callable
        From a member's (m,) predictions to the units of `values`. A warp sets it.
    """

    indices: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    groups: np.ndarray
    in_holes: np.ndarray
    back: Callable[[np.ndarray], np.ndarray] = _unchanged

    def errors(self, fill: FactoredTensor) -> np.ndarray:
        """Return the (m,) errors of a fill."""
        return self.back(fill._values_at(self.indices)) - self.values

    def size(self, errors: np.ndarray) -> float:
        """Return the weighted root mean square of (m,) errors, or infinity if one is NaN."""
        with np.errstate(over="ignore", invalid="ignore"):
            size = math.sqrt(np.mean(self.weights * errors**2))
        return size if math.isfinite(size) else math.inf

    def score(self, fill: FactoredTensor) -> float:
        """Return the held-out error of a fill."""
        return self.size(self.errors(fill))

    def clearly_beats(self, one: Fitted, other: Fitted, margin: float) -> bool:
        """Whether `one` errs less than `other`, by `margin` standard errors over the groups."""
        gains = self.weights * (other.errors**2 - one.errors**2)
        by_group = np.bincount(self.groups, gains - gains.mean())
        return bool(gains.sum() > margin * math.sqrt(by_group @ by_group))


@dataclass
class Clock:
    """When the work in hand must end. Without the user's limit or Ctrl-C, it never must.

    A member that catches KeyboardInterrupt, to return what it has, sets `interrupted`.
    """

    deadline: float = math.inf
    cut_short: bool = False
    interrupted: bool = False

    def expired(self) -> bool:
        """Whether to stop now. A true answer is remembered, for the result's status."""
        late = time.monotonic() > self.deadline
        self.cut_short |= late
        return late or self.interrupted


@dataclass(frozen=True, eq=False)
class Task:
    """One problem for the members to solve.

    Attributes
    ----------
    shown : Shown
        The entries to learn from, with the fills of all the `results`.
    units : Units
        What turned the user's values into standard ones.
    holdout : Holdout or None
        None in a refit.
    control : Control
        For the seed, the progress bar and the checkpoint.
    clock : Clock
    seasons : tuple of Season
        The periods along time that lower the held-out error, shortest first.
    results : mapping
        What the earlier members of the plan gave, by their names. A refit has those of the pilot.
    loss : Loss or None
        The loss that the user asked for.
    hole_share : float
        The share of the real gaps that lie in runs, clouds or empty fibres, and not scattered.
    survey, split : Survey, and Split or None
        What is measured around a gap, and the hold-out with those measures, for blends.
    """

    shown: Shown
    units: Units
    holdout: Holdout | None
    control: Control
    clock: Clock
    seasons: tuple[Season, ...] = ()
    results: Mapping[str, Fitted] = field(default_factory=dict)
    loss: Loss | None = None
    hole_share: float = 0.0
    survey: Survey = field(default_factory=Survey)
    split: Split | None = None

    @property
    def entries(self) -> Observations:
        """The entries to learn from."""
        return self.shown.entries

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor."""
        return self.shown.shape

    @property
    def cells(self) -> int:
        """The number of its cells."""
        return self.shown.cells

    @property
    def roles(self) -> Roles:
        """What each mode stands for."""
        return self.shown.roles

    @property
    def held(self) -> Holdout:
        """The hold-out, for code that only a pilot fit reaches."""
        assert self.holdout is not None
        return self.holdout

    @property
    def is_dense(self) -> bool:
        """Whether an array of all the cells costs little more to hold than the entries."""
        return is_dense_enough(self.entries)

    @property
    def best_error(self) -> float:
        """The least held-out error of a single member so far."""
        errors = [result.error for result in self.results.values() if result.member.is_candidate]
        return min(errors, default=math.inf)

    @property
    def baseline_error(self) -> float:
        """The held-out error of simple means, which are the first member."""
        return next(iter(self.results.values())).error

    @property
    def settled(self) -> bool:
        """Whether only an exact fit could still do better."""
        return self.best_error < _SETTLED

    def error_of(self, name: str) -> float:
        """Return the held-out error of an earlier member, or infinity if it has no result."""
        return self.results[name].error if name in self.results else math.inf

    def with_result(self, result: Fitted) -> Task:
        """Return this task with one more result, in place of any of the same name."""
        others = {name: old for name, old in self.results.items() if name != result.name}
        results = {**others, result.name: result}
        shown = self.shown.with_fills({**self.shown.fills, result.name: result.fill})
        return replace(self, shown=shown, results=results)

    def best_of(self, candidates: Iterable[Fitted], patience: int | None = None) -> Fitted | None:
        """Draw candidates until the time is up, and return the one of least held-out error.

        With a `patience`, it also stops after so many in a row have brought no gain.
        """
        best = None
        failures = 0
        for candidate in candidates:
            failures += 1
            if best is None or candidate.error < best.error:
                best = candidate
                failures = 0
            if self.clock.expired() or failures == patience:
                break
        return best
