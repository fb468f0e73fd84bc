"""The one search, on made-up errors, and the paired test that it decides by."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import manifold_tc as mtc
from manifold_tc.methods.base import Fit, Given
from manifold_tc.methods.option_search import search
from manifold_tc.methods.scores import Scores
from manifold_tc.methods.search_space import Ladder, Proposal, SearchSpace, Walk, space_for
from manifold_tc.methods.validation import Trial, Validator, held_out_error
from manifold_tc.solvers.driver import Control
from manifold_tc.tensors.factored import DenseTensor

SHAPE = (20, 10)
ZEROS = mtc.Observations.from_dense(np.zeros(SHAPE))


def scored(residuals, held=ZEROS, method=None):
    fit = Fit(Given(), DenseTensor(np.reshape(residuals, SHAPE)), math.nan, mtc.Status.CONVERGED)
    return Trial(method, (fit,), held_out_error([fit], [held]))


def validator_on(held=ZEROS):
    return Validator(held, Control(), [(held, held)])


@pytest.mark.parametrize("unit", [1e-100, 1.0, 1e100])
def test_the_z_score_is_that_of_a_paired_t_test(unit):
    old, change = np.random.default_rng(0).normal(size=(2, 200))
    new = 0.9 * old + 0.3 * change
    expected = stats.ttest_rel(old**2, new**2).statistic * math.sqrt(200 / 199)
    found = Scores(validator_on()).z_score(scored(unit * new), scored(unit * old))
    assert found == pytest.approx(expected)


def test_a_gain_is_sure_if_it_is_steady_or_large():
    old = np.tile([1.0, -1.0], 100)
    scores = Scores(validator_on())
    steady, lucky, large = 0.999 * old, old.copy(), old.copy()
    lucky[0] = 0.0
    large[0] = 10.0
    assert scores.is_sure_gain(scored(steady), scored(old))
    assert not scores.is_sure_gain(scored(lucky), scored(old))
    assert scores.is_sure_gain(scored(old), scored(large))


@dataclass(frozen=True)
class Toy(mtc.Method):
    rank: int | None = None
    reg: float | None = None


class Ranks(Ladder):
    def next_step(self):
        return Proposal(self.latest.method._with_options(rank=self.latest.method.rank + 1))


class ToySpace(SearchSpace):
    """Three real components and a best weight of 4. The fourth gains at one entry alone."""

    def evaluate(self, proposal):
        rank, reg = proposal.method.rank, proposal.method.reg
        residuals = np.full(200, 1.0 + max(3 - rank, 0) + 0.1 * abs(math.log2(reg / 4)))
        if rank >= 4:
            residuals[0] = 0.0
        return scored(residuals, method=proposal.method)

    def starts(self):
        return [Proposal(Toy(rank=1, reg=1.0))]

    def rank_ladder(self, trial):
        return Ranks(trial)

    def walks(self):
        return [Walk("reg", (0.5, 2.0), 10, 0.0, 0.0)]

    def smaller(self, trial, verdicts):
        if not all(verdicts.values()):
            return None
        return Proposal(trial.method._with_options(rank=trial.method.rank - 1))


space_for.register(Toy, ToySpace)


def test_a_description_is_grown_tuned_and_trimmed():
    validator = validator_on()
    search(Toy(), validator)
    assert validator.best.method == Toy(rank=3, reg=4.0)
