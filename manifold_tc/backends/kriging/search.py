"""The covariances of ``"kriging"``, described for the search in `methods.option_search`.

The covariance is learnt in rounds, in two stages: first within a family of smooth covariances,
then *free* of it. Each round gives a weight and a model too, so it is scored with no further fit.
A stage goes on while the held-out entries gain from it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

from ...data.holdout import imitate_gaps
from ...methods.base import Fit, Method
from ...methods.search_space import Ladder, Proposal, RegPathSpace, SearchSpace, space_for
from ...methods.validation import Trial, Validator
from ...solvers.status import Status
from .learning import CovarianceLearner, Round
from .method import Kriging

#: The most rounds of each stage.
_SMOOTH_ROUNDS = 7
_FREE_ROUNDS = 12
#: The rounds that each stage has before a lack of gain can end it.
_LEAST_SMOOTH_ROUNDS = 3
_LEAST_FREE_ROUNDS = 1
#: A round must leave less than this share of the stage's lowest error.
_PROGRESS = 0.997


def _has_stalled(error: float, lowest: float, earlier_rounds: int, free: bool) -> bool:
    """Tell whether a round with this error is the last of its stage."""
    least_rounds = _LEAST_FREE_ROUNDS if free else _LEAST_SMOOTH_ROUNDS
    return error > _PROGRESS * lowest and earlier_rounds >= least_rounds


class KrigingSpace(SearchSpace[Kriging]):
    """The rounds of learning. Each stage is a start, and its later rounds are the ladder."""

    def starts(self) -> Iterator[Proposal]:
        control = self.validator.control
        obs = self.validator.obs
        patchy = len(obs) > 1 and imitate_gaps(obs, control.seed).hole_share > 0
        learner = CovarianceLearner(self.train, self.method.ordered, control.seed, patchy=patchy)
        for free, most in ((False, _SMOOTH_ROUNDS), (True, _FREE_ROUNDS)):
            self._free = free
            self._rounds = map(self._proposal, learner.rounds(most, free, control.deadline))
            if first := next(self._rounds, None):
                yield first

    def _proposal(self, learnt: Round) -> Proposal:
        """Propose a round's covariance and weight with the model that it has, to save a fit."""

        def already_fitted(method: Method, *_: object) -> Fit:
            return Fit(method, learnt.tensor, math.nan, Status.CONVERGED)

        method = self.method._with_options(reg=learnt.reg, covariance=learnt.covariance)
        return Proposal(method, fit=already_fitted)

    def weight_ladder(self, trial: Trial) -> Ladder:
        return _RoundLadder(trial, self._rounds, self._free)


class _RoundLadder(Ladder):
    """The remaining `rounds` of one stage, until one stalls."""

    def __init__(self, first: Trial, rounds: Iterator[Proposal], free: bool) -> None:
        super().__init__(first, 1 - _PROGRESS, patience=1)
        self.rounds = rounds
        self.free = free

    def next_step(self) -> Proposal | None:
        return next(self.rounds, None)

    def miss(self, trial: Trial) -> float:
        return _has_stalled(trial.error, self.best.error, self.steps + 1, self.free)


@space_for.register
def _space(method: Kriging, validator: Validator) -> SearchSpace:
    """Learn the covariance, or only choose the weight if it is given."""
    if method.covariance is None:
        return KrigingSpace(method, validator)
    return RegPathSpace(method, validator)


def scored_rounds(
    learner: CovarianceLearner,
    score: Callable[[Round], float],
    free: bool,
    most: int,
    deadline: float,
) -> Iterator[tuple[Round, float]]:
    """Run one stage for a caller that keeps every round, and end it by the search's own rule.

    Parameters
    ----------
    learner : CovarianceLearner
    score : callable
        Returns the held-out error of a round.
    free : bool
        Which stage to run.
    most : int
        The most rounds.
    deadline : float
        On `time.monotonic`.

    Yields
    ------
    (Round, float)
        Each round, with its error.
    """
    lowest = math.inf
    for count, learnt in enumerate(learner.rounds(most, free, deadline)):
        error = score(learnt)
        yield learnt, error
        if _has_stalled(error, lowest, count, free):
            return
        lowest = min(lowest, error)
