"""How a method describes its ranks and weights to the one search, in `option_search`.

A description, a `SearchSpace`, only answers questions: where to start, which rank comes next,
which weight suits it, which components may be spare. Each answer is a `Proposal`. The search fits
the proposals, compares them on held-out entries, and decides when to stop. Every question has a
default, so a backend answers only those that apply to it, and registers with `space_for`.

Terms
-----
trial
    A proposal that has been fitted to the training entries and scored on the held-out ones.
gain
    A fall of the held-out error, as a share of that error.
ladder
    A sequence of ever more flexible models: rising ranks, or falling weights.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import singledispatch
from typing import Any, Generic, TypeVar

from ..data.entries import Entries
from ..solvers.driver import Control
from .base import Fit, Method
from .fitting import fit_method
from .graph_options import scaled_weight
from .paths import Path, beats
from .scores import Scores
from .validation import Fitter, Trial, Validator

M = TypeVar("M", bound=Method)

#: ``finish(entries, fit, control)``: a last step, after the choice is fitted to all the entries.
Finish = Callable[[Entries, Fit, Control], Fit]

#: A rise of the held-out error by less than this share may be rounding, or a rough fit.
_HARMLESS_RISE = 0.002


@dataclass(frozen=True, eq=False)
class Proposal:
    """Options to try, and how to try them."""

    method: Any
    #: The trial whose models the fits start from. Without one, they start from the data.
    start: Trial | None = None
    fit: Fitter = fit_method
    #: Where the proposal challenges another trial, the gain that it needs to replace it.
    gain: float = 0.0
    #: If it does replace it, the factors by which `SearchSpace.boosts` change.
    boosts: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Walk:
    """How to tune one weight: by a constant factor, for as long as that helps."""

    #: The option that holds the weight.
    name: str
    #: One factor above 1 and one below, the likelier first.
    factors: tuple[float, float]
    most_moves: int
    #: The gains that a stronger and a weaker weight need.
    gain_up: float
    gain_down: float
    #: Whether the ladders are climbed again after a move, since they may now lead further.
    reopens: bool = False


class Ladder(Path[Trial]):
    """A path that proposes its own next step. One object serves one climb, from `first`.

    Attributes
    ----------
    latest, best : Trial
        No other trial is kept, since a dense method's is as large as the tensor.
    first_error : float
    steps : int
        How many trials have followed the first.
    """

    def __init__(
        self, first: Trial, gain: float = 0.0, simplest: bool = False, patience: float = 2
    ) -> None:
        super().__init__(None, gain, simplest, patience, best=first)
        self.first_error = first.error
        self.latest = first
        self.steps = 0

    def next_step(self) -> Proposal | None:
        """Propose the step after `latest`, or return None at the ladder's end, as here at once."""
        return None

    def step_back(self, trial: Trial) -> Proposal | None:
        """Propose a simpler model that stands in for the new `trial` unless that beats it."""
        return None

    def add(self, trial: Trial) -> None:
        super().add(trial)
        self.latest = trial
        self.steps += 1


class WeightLadder(Ladder):
    """The remaining `regs` of a method's `reg_path`, each fitted from the one before.

    A miss is a clear rise of the error or, once the error has begun to fall, too small a gain.
    """

    def __init__(
        self, first: Trial, regs: Sequence[float], gain: float = 0.0, simplest: bool = False
    ) -> None:
        super().__init__(first, gain, simplest)
        self.regs = regs

    def next_step(self) -> Proposal | None:
        if self.steps >= len(self.regs):
            return None
        return Proposal(self.latest.method._with_options(reg=self.regs[self.steps]), self.latest)

    def miss(self, trial: Trial) -> float:
        has_fallen = self.gain > 0 and self.best.error < (1 - self.gain) * self.first_error
        return has_fallen or trial.error > (1 + _HARMLESS_RISE) * self.best.error


class SearchSpace(Generic[M]):
    """The candidates of one method on one set of splits.

    Parameters
    ----------
    method : Method
        The user's options. Those that are None are to be chosen.
    validator : Validator

    Attributes
    ----------
    leader : Trial or None
        The best outcome of the starts so far. The search keeps it up to date.
    boosts : dict
        For each weight, the product of the moves that have helped. A space that suggests weights
        multiplies them by it.
    is_tuned : bool
        Whether the search has tuned the weights, and has only the last trimming left.
    exact : float
        A held-out error that counts as zero, so that nothing can improve on it.
    """

    #: Whether held-out entries in slices with no training entry are left out of comparisons.
    skips_empty_slices = False
    #: Whether the rank is trimmed around each growth, and not only once the weights are tuned.
    trims_early = False
    #: How often the weights are tuned at most, with a new climb after each time.
    tuning_rounds = 1

    def __init__(self, method: M, validator: Validator) -> None:
        self.method = method
        self.validator = validator
        self.train = validator.train
        self.scores = Scores(validator, self.skips_empty_slices)
        self.leader: Trial | None = None
        self.boosts: dict[str, float] = defaultdict(lambda: 1.0)
        self.is_tuned = False
        self.exact = -math.inf

    # Fitting and comparing

    def evaluate(self, proposal: Proposal) -> Trial:
        """Fit and score a proposal. May raise `SearchStopped`."""
        return self.scores.trial(proposal.method, proposal.start, proposal.fit)

    def is_exact(self, trial: Trial) -> bool:
        """Tell whether the trial's error counts as zero."""
        return trial.error <= self.exact

    def improves(self, trial: Trial, other: Trial, gain: float = 0.0) -> bool:
        """Tell whether `trial` beats `other` by `gain`, where there was anything left to gain."""
        return not self.is_exact(other) and beats(trial, other, gain)

    def surely_improves(self, trial: Trial, other: Trial, gain: float = 0.0) -> bool:
        """Tell whether `trial` improves on `other` by `gain`, and by more than chance would."""
        return self.improves(trial, other, gain) and self.scores.is_sure_gain(trial, other)

    # Starts

    def starts(self) -> Iterable[Proposal]:
        """Propose the starts, one for each variant of the model. Each is explored in turn.

        They are drawn lazily, so a generator can read `leader` to skip those that are needless.
        """
        raise NotImplementedError

    def is_promising(self, start: Trial) -> bool:
        """Tell whether this start is worth climbing from."""
        return True

    def start_walks(self) -> Sequence[Walk]:
        """Return the walks that tune the current start before it is compared with `leader`."""
        return ()

    def replaces_leader(self, trial: Trial, leader: Trial) -> bool:
        """Tell whether a later start's outcome, `trial`, replaces the best so far, `leader`."""
        return beats(trial, leader)

    # Ladders

    def rank_ladder(self, trial: Trial) -> Ladder | None:
        """Return the ladder of ranks above `trial`, or None if the rank is not to grow."""
        return None

    def weight_ladder(self, trial: Trial) -> Ladder | None:
        """Return the ladder of weights below `trial`. The rank may grow at each of its steps."""
        return None

    def retries(self, trial: Trial) -> Iterable[Proposal]:
        """Propose other fits in place of a new start or step. The first that is better is taken."""
        return ()

    def lighter(self, trial: Trial) -> Proposal | None:
        """Propose the same rank under a weaker weight, if the fit shows its own to be too strong.

        This is asked again for as long as it helps.
        """
        return None

    def neighbours(self, best: Trial) -> Iterable[Proposal]:
        """Propose ways out of a local minimum. The search climbs on from the first sure gain."""
        return ()

    # Trimming

    def smaller(self, trial: Trial, verdicts: Mapping[Any, bool]) -> Proposal | None:
        """Propose a lower rank that may do as well as `trial`, or return None if there is none.

        `verdicts` holds each rank that this trimming has tried, with whether it was accepted.
        """
        return None

    def does_as_well(self, smaller: Trial, lowest: Trial) -> bool:
        """Tell whether a smaller model is to be preferred to the one with the `lowest` error."""
        return not self.surely_improves(lowest, smaller)

    # Tuning

    def unweighted(self, best: Trial) -> Proposal | None:
        """Propose no weight at all. That ends the tuning, unless `best` beats it by its gain."""
        return None

    def walks(self) -> Sequence[Walk]:
        """Return the walks that tune the weights of the best start, in order."""
        return ()

    def reweighted(self, best: Trial, name: str, factor: float) -> Proposal | None:
        """Propose `best` with the weight `name` times `factor`, or None if that is out of range."""
        weight = scaled_weight(best.method._option_values[name], factor)
        return Proposal(best.method._with_options(**{name: weight}), best)

    def finish(self, best: Trial) -> Finish | None:
        """Return a step that follows the fit of `best` to all the entries, if it needs one."""
        return None


class RegPathSpace(SearchSpace[M]):
    """The weights of the method's `reg_path`, or its own weight if it has one.

    This is the space of any method that registers no other, such as a user's own.
    """

    def __init__(self, method: M, validator: Validator) -> None:
        super().__init__(method, validator)
        reg = method._option_values.get("reg")
        self.regs = list(method.reg_path(self.train)) if reg is None else [reg]
        if not self.regs:
            raise ValueError(
                f"{type(method).__name__}.reg_path gave no weight. Return at least one, or give "
                "reg a value."
            )

    def starts(self) -> Iterable[Proposal]:
        return [Proposal(self.method._with_options(reg=self.regs[0]))]

    def weight_ladder(self, trial: Trial) -> Ladder:
        return WeightLadder(trial, self.regs[1:])


@singledispatch
def space_for(method: Method, validator: Validator) -> SearchSpace:
    """Describe the candidates for the options that `method` leaves out.

    A backend registers its own description with ``space_for.register(ItsMethod, ItsSpace)``.

    Parameters
    ----------
    method : Method
    validator : Validator
        The splits on which the candidates will be fitted and scored.

    Returns
    -------
    SearchSpace
    """
    if "rank" in method._unresolved():
        raise ValueError(f"{type(method).__name__} cannot choose rank. Give it a value.")
    return RegPathSpace(method, validator)
