"""Matching pursuit on a user's own cost."""

import autograd.numpy as anp
import numpy as np
import pytest

import manifold_tc as mtc
from tests.helpers import even_cp, hide, relative_error

TRUTH = even_cp((6, 5, 4), 2)
UPDATES = ("plain", "relaxed", "orthogonal", "lipschitz")


@pytest.mark.parametrize("update", UPDATES)
def test_a_regression_reaches_least_squares(update):
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(1000, TRUTH.size))
    values = samples @ TRUTH.ravel() + 0.1 * rng.normal(size=len(samples))
    cost = mtc.term(lambda w: anp.sum((samples @ anp.ravel(w) - values) ** 2))
    problem = mtc.HoMP(rank=150, update=update).problem(cost, TRUTH.shape)
    solution = mtc.minimize(problem)
    least = np.linalg.lstsq(samples, values, rcond=None)[1][0]
    assert solution.converged and least * (1 - 1e-9) <= solution.cost < 1.02 * least
    assert np.all(np.diff([record.cost for record in solution.history]) <= 0)


def test_the_squared_loss_as_a_term_gives_the_built_in_result():
    method = mtc.HoMP(rank=6, refine=False)
    own = method.problem(mtc.term(lambda w: 0.5 * anp.sum((w - TRUTH) ** 2)), TRUTH.shape)
    expected = mtc.complete(TRUTH, method).to_dense()
    np.testing.assert_allclose(mtc.minimize(own).tensor.to_dense(), expected, atol=1e-6)


def test_a_cost_that_curves_down_at_zero_is_minimised():
    target = 5 + TRUTH
    cost = mtc.term(lambda w: anp.sum(anp.log1p((w - target) ** 2)))
    solution = mtc.minimize(mtc.HoMP(rank=40).problem(cost, TRUTH.shape))
    assert relative_error(solution.tensor.to_dense(), target) < 0.02


@pytest.mark.slow
def test_a_term_adds_to_the_loss():
    data = hide(TRUTH, 0.6)
    method = mtc.HoMP(rank=200, update="orthogonal")
    problem = method.problem(mtc.Observations.from_dense(data))
    problem += 0.5 * mtc.term(lambda w: anp.sum(w**2))
    assert mtc.check_gradient(problem).passed and mtc.check_hessian(problem).passed
    found = mtc.minimize(problem).tensor.to_dense()
    np.testing.assert_allclose(found, np.nan_to_num(data) / 2, atol=1e-3)


def test_what_a_cost_cannot_use_is_refused():
    cost = mtc.term(anp.sum)
    with pytest.raises(ValueError, match="needs a rank and a shape"):
        mtc.HoMP().problem(cost, (3, 3))
    with pytest.raises(ValueError, match="replaces loss"):
        mtc.HoMP(2, loss="huber").problem(cost, (3, 3))
    with pytest.raises(MemoryError, match="FixedRankTucker"):
        mtc.HoMP(2).problem(cost, (10**5,) * 3)
    with pytest.raises(ValueError, match="smooth loss"):
        mtc.HoMP(2, loss="l1").problem(mtc.Observations.from_dense(TRUTH)) + cost
