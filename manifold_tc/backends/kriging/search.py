"""Choosing kriging's covariance: learning goes on while held-out entries gain from it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

from ...data.holes import find_holes
from ...data.observations import Observations
from ...methods.base import Fit, Method
from ...methods.search import follow_regs, search
from ...methods.validation import Validator
from ...solvers.status import Status
from .learning import CovarianceLearner, Round
from .method import Kriging


def scored_rounds(
    learner: CovarianceLearner,
    score: Callable[[Round], float],
    free: bool,
    most: int,
    deadline: float,
) -> Iterator[tuple[Round, float]]:
    """Rounds of one stage with their errors, until the error stops falling."""
    least = math.inf
    for count, learnt in enumerate(learner.rounds(most, free, deadline)):
        error = score(learnt)
        yield learnt, error
        if error > 0.997 * least and count >= (1 if free else 3):
            return
        least = min(least, error)


@search.register
def _search(method: Kriging, validator: Validator[Observations]) -> None:
    train, control = validator.train, validator.control
    if method.covariance is not None:
        follow_regs(method, validator)
        return

    def score(learnt: Round) -> float:
        def already_fitted(chosen: Method, *_: object) -> Fit:
            return Fit(chosen, learnt.tensor, math.nan, Status.CONVERGED)

        chosen = method.with_options(reg=learnt.reg, covariance=learnt.covariance)
        return validator.trial(chosen, fit=already_fitted).error

    patchy = bool(find_holes(validator.obs))
    learner = CovarianceLearner(train, method.ordered, control.seed, patchy=patchy)
    for free, most in ((False, 7), (True, 12)):
        for _ in scored_rounds(learner, score, free, most, control.deadline):
            pass
