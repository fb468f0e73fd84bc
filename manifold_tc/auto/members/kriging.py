"""The members of the automatic method whose cost follows the whole tensor."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...backends.kriging.learning import COPIES, CovarianceLearner, Round
from ...backends.kriging.mode_covariances import has_matrix
from ...backends.kriging.problem import KrigingProblem
from ...backends.kriging.search import scored_rounds
from ...backends.kriging.solver import solve_roughly
from ...data.indices import pick
from ...data.memory import memory_limit
from ...data.observations import Observations, with_values
from ...data.ordering import find_ordered
from ...tensors.blend import DenseTensor
from ..ensemble import Ensemble, Member, Work


def suits_kriging(ensemble: Ensemble) -> bool:
    """Whether kriging has something to learn, and can afford to."""
    shape, cells = ensemble.obs.shape, ensemble.cells
    if ensemble.ordered:
        affordable = cells <= max(2_000_000, 100 * len(ensemble.obs)) and cells <= 40_000_000
        return affordable and 8 * COPIES * cells < 0.5 * memory_limit()
    learnable = any(size > 1 and has_matrix(shape, mode) for mode, size in enumerate(shape))
    return learnable and ensemble.is_dense and cells <= 2_000_000


def kriging_members(
    ensemble: Ensemble, bases: Sequence[Member] = (), levels: np.ndarray | None = None
) -> Work:
    """Add kriging with smooth kernels and with learnt covariances.

    It is of what the mean of `bases` leaves over, and relative to `levels`, where these are given.
    """
    scale = np.ones_like(ensemble.zero) if levels is None else levels
    patchy = bool(ensemble.imitating.mean() > 0.3)  # a few holes hardly sway what is learnt

    def current_trend() -> np.ndarray:
        parts = [base.tensor.expand() for base in bases] or [(levels is not None) * ensemble.zero]
        return np.asarray(sum(parts) / len(parts), np.float32)

    def part_of(obs: Observations, trend: np.ndarray) -> Observations:
        return with_values(obs, (obs.values - pick(trend, obs.indices)) / pick(scale, obs.indices))

    def whole(part: DenseTensor, trend: np.ndarray) -> DenseTensor:
        return DenseTensor(np.multiply(part.values, scale, dtype=np.float32) + trend)

    def as_member(name: str, learnt: Round) -> Member:
        covariance, reg, schedule = learnt.covariance, learnt.reg, tuple(done)

        def refit(member: Member) -> Work:
            latest = current_trend()
            obs = part_of(ensemble.obs, latest)
            chosen = covariance, reg
            if not bases and ensemble.imitating.mean() > 0.5:
                # Held-out holes were whole fibres, of which the covariance has few to learn from.
                again = CovarianceLearner(obs, ordered, seed, None, patchy)
                for free, rounds in enumerate(schedule):
                    for last in again.rounds(
                        rounds + 2 * (rounds > 0), bool(free), ensemble.deadline
                    ):
                        chosen = last.covariance, last.reg
                        yield
                        if ensemble.out_of_time():
                            return
            problem = KrigingProblem(obs, *chosen, np.float32, patchy)
            start = problem.point_near((member.tensor.expand() - trend) / scale)
            point = solve_roughly(problem, start, None, ensemble.deadline, care=5.0)
            if not ensemble.out_of_time():
                member.tensor = whole(problem.tensor(point), latest)
            yield

        return Member(name, whole(learnt.tensor, trend), refit, bases=bases)

    def score(learnt: Round) -> float:
        return ensemble.score(whole(learnt.tensor, trend))

    trend, seed = current_trend(), ensemble.control.seed
    train, ordered = part_of(ensemble.train, trend), ensemble.ordered
    if levels is not None and ensemble.detects_order:  # the levels may have hidden an order
        ordered = tuple({*ordered, *find_ordered(train)})
    learner = CovarianceLearner(train, ordered, seed, None, patchy)
    done = [0, 0]  # rounds of each stage
    most = 8 if ensemble.cells <= 3_000_000 else 4
    for free, rounds in ((False, min(most, 6) if ensemble.ordered else 2), (True, most)):
        name = "kriging with learnt covariances" if free else "kriging with smooth kernels"
        name = name if levels is None else f"relative {name}"
        name = "Bayesian CP with kriged residuals" if bases else name
        stage = scored_rounds(learner, score, free, rounds, ensemble.deadline)
        for count, (learnt, error) in enumerate(stage):
            done[free] += 1
            ensemble.add(as_member(name, learnt))
            yield
            hopeless = error > min(1.6 * ensemble.best.error, 0.99 * ensemble.members[0].error)
            if ensemble.out_of_time() or (free and count and hopeless):
                return
