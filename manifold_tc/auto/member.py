"""The protocol that every member of the blend follows.

A `Member` is a frozen dataclass of settings, as a `Method` is of options. A setting that is None
is chosen on held-out entries. Fitting gives a `Model`, which holds what was learnt, is saved with
the result, and predicts from whatever entries it is shown.

A new member is one file with these two classes, and one line in `plan.PLAN`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ..tensors.factored import FactoredTensor, Rank
from .task import Shown, Task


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
