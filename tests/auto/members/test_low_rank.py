"""The low-rank members: their fits, and new slices folded into their models."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_expit, log_ndtr

import manifold_tc as mtc
from manifold_tc.auto.members.levels import find_levels
from manifold_tc.auto.members.low_rank import decompositions
from manifold_tc.auto.members.low_rank.bayesian_cp import BayesianCP
from manifold_tc.auto.members.low_rank.decompositions import ExactTucker
from manifold_tc.auto.members.low_rank.encoding import Encoding
from manifold_tc.auto.members.low_rank.factor_model import factor_model
from manifold_tc.auto.members.low_rank.fold_in import fold_in
from manifold_tc.auto.members.low_rank.matrix_factors import (
    ExactFactors,
    MatrixFactors,
    bayesian_factors,
)
from manifold_tc.auto.members.low_rank.variants import (
    ProbitCP,
    RobustCP,
    SquareRootCP,
    UnevenNoiseCP,
)
from manifold_tc.auto.shown import Shown
from manifold_tc.data.axes import Axes
from manifold_tc.data.observations import take, trusted
from tests.auto.members.test_gibbs import dense_precision, random_prior
from tests.auto.support import tasks


def hidden(array, share, seed=0):
    return np.where(np.random.default_rng(seed).random(array.shape) < share, np.nan, array)


def product(shape, rank, seed=0):
    rng = np.random.default_rng(seed)
    return mtc.CPTensor([rng.normal(size=(size, rank)) for size in shape]).to_dense()


def predicted(task, model, array, start=None):
    """The model's fill of new slices, in the user's units."""
    known = ~np.isnan(array)
    entries = trusted(np.argwhere(known), array[known], None, Axes(array.shape))
    shown = Shown(task.units.standardise(entries), task.roles, start)
    return task.units.restore(model.predict(shown), clip=False).to_dense()


def rms(errors):
    return float(np.sqrt(np.mean(errors**2)))


def folded(values, factor, prior, likelihood="gaussian"):
    """The rows of a matrix with NaN in its gaps, given the other factor."""
    obs = mtc.Observations.from_dense(values)

    def design(indices, draws):
        return factor[indices[:, 1], None]

    return fold_in(obs, 0, design, [prior], np.full(len(obs), 2.0), likelihood, False)[:, 0]


@pytest.mark.parametrize(("lags", "count"), [(0, 9), (2, 9), (2, 2), (2, 1)])
def test_folded_rows_are_the_conditional_mean_under_the_dense_precision(lags, count):
    rng = np.random.default_rng(0)
    prior, factor = random_prior(rng, 3, lags), rng.normal(size=(7, 3))
    values = hidden(rng.normal(size=(count, 7)), 0.4)
    values[1:2] = np.nan
    known = ~np.isnan(values.ravel())
    design = np.kron(np.eye(count), factor)[known]
    residuals = (values - factor @ prior.centre).ravel()[known]
    system = 2 * design.T @ design + dense_precision(prior, count)
    expected = prior.centre + np.linalg.solve(system, 2 * design.T @ residuals).reshape(count, 3)
    np.testing.assert_allclose(folded(values, factor, prior), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("likelihood", "log_likelihood"),
    [
        ("probit", lambda y, s: log_ndtr((2 * y - 1) * s)),
        ("logistic", lambda y, s: log_expit((2 * y - 1) * s)),
        ("poisson", lambda y, s: y * s - np.exp(s)),
    ],
)
def test_a_row_of_labels_or_counts_is_the_mode_of_its_posterior(likelihood, log_likelihood):
    rng = np.random.default_rng(0)
    prior, factor = random_prior(rng, 3, 0), rng.normal(size=(30, 3))
    values = rng.integers(5 if likelihood == "poisson" else 2, size=30) * 1.0

    def cost(row):
        deviation = row - prior.centre
        penalty = deviation @ prior.precision @ deviation / 2
        return penalty - 2 * log_likelihood(values, factor @ row).sum()

    found = folded(values[None], factor, prior, likelihood)[0]
    np.testing.assert_allclose(found, minimize(cost, np.zeros(3)).x, atol=1e-3)


def test_matrix_factors_find_the_rank():
    truth = product((60, 30), 3)
    noisy = hidden(np.random.default_rng(1).normal(truth, 0.1), 0.4)
    left, right = bayesian_factors(noisy, 10, 60)
    assert np.sum(np.linalg.svd(left @ right.T, compute_uv=False) > 1) == 3
    assert rms(left @ right.T - truth) < 0.1


@pytest.mark.parametrize(
    ("shape", "first", "member"),
    [
        ((70, 14), MatrixFactors(), ExactFactors()),
        ((30, 40), MatrixFactors(), ExactFactors()),
        ((30, 12, 10), BayesianCP(), ExactTucker()),
    ],
)
def test_data_of_an_exact_rank_stay_exact_on_new_rows(shape, first, member):
    truth = product(shape, 2)
    gappy = hidden(truth, 0.3)
    pilot, whole = tasks(gappy[:-6], ordered=())
    result = first.fit(pilot)
    if result.name != member.name:
        result = member.fit(pilot.with_result(result))
    model = result.member.fit(whole, result).model
    np.testing.assert_allclose(predicted(whole, model, gappy[-6:]), truth[-6:], atol=1e-4)


@pytest.mark.parametrize("growing", [0, 2])
def test_a_train_takes_new_slices_along_any_mode(growing):
    rng = np.random.default_rng(0)
    train = mtc.TTTensor(
        [rng.normal(size=size) for size in [(1, 9, 2), *[(2, 9, 2)] * 2, (2, 9, 1)]]
    )
    _, task = tasks(train.to_dense(), ordered=())
    entries = mtc.Observations.from_dense(train.to_dense())
    task = replace(task, shown=Shown(entries, replace(task.roles, growing=growing)))
    model = factor_model(task, train, Encoding.uniform(task))
    new = train.to_dense().take([0, 1], growing) - 2 * train.to_dense().take([2, 3], growing)
    shown = Shown(mtc.Observations.from_dense(hidden(new, 0.8)), task.roles, None)
    np.testing.assert_allclose(model.predict(shown).to_dense(), new, atol=1e-6)


def _noisy(rng, scores):
    return scores, rng.normal(scores, 0.2)


def _with_gross_errors(rng, scores):
    return scores, rng.normal(scores, 0.2) + 30 * (rng.random(scores.shape) < 0.04)


def _labels(rng, scores):
    return (scores > 0) * 1.0, (rng.normal(scores, 0.05) > 0) * 1.0


def _counts(rng, scores):
    rates = (4 + scores.clip(-3)) ** 2 * np.resize([0.3, 3, 10], len(scores))[:, None, None]
    return rates, rng.poisson(rates) * 1.0


@pytest.mark.parametrize(
    ("member", "generate"),
    [
        (BayesianCP(7), _noisy),
        (RobustCP(7), _with_gross_errors),
        (ProbitCP(7), _labels),
        (SquareRootCP(7), _counts),
        (UnevenNoiseCP(7), _counts),
    ],
)
def test_a_chain_fills_new_rows_as_well_as_its_own_and_each_alone(member, generate):
    truth, values = generate(np.random.default_rng(1), product((50, 12, 10), 2))
    gappy = hidden(values, 0.4)
    gappy[-1] = np.nan
    pilot, whole = tasks(gappy[:40], ordered=())
    result = member.fit(pilot)
    state = result.state.chain.table.copy()
    refit = result.member.fit(whole, result)
    np.testing.assert_array_equal(result.state.chain.table, state)

    own = whole.units.restore(refit.fill).to_dense()
    new = predicted(whole, refit.model, gappy[40:])
    own_error = rms(own - truth[:40]) / truth[:40].std()
    assert own_error < 0.6
    assert rms(new[:-1] - truth[40:-1]) / truth[40:-1].std() < 2 * own_error
    for row in (0, 9):
        alone = predicted(whole, refit.model, gappy[40 + row][None])
        np.testing.assert_allclose(alone[0], new[row], atol=1e-4 * truth.std())


def test_the_autoregressive_prior_carries_new_times_through_empty_ones():
    rng, times = np.random.default_rng(0), np.arange(200)
    waves = np.column_stack([np.sin(times / 6), np.cos(times / 9)])
    truth = np.einsum("tr,ir,jr->tij", waves, *rng.normal(size=(2, 5, 2)))
    gappy = hidden(rng.normal(truth, 0.03), 0.3)
    gappy[175:179] = np.nan
    _, whole = tasks(gappy[:160], ordered=0)
    new = predicted(whole, BayesianCP(3).fit(whole).model, gappy[160:], start=160)
    assert rms(new[15:19] - truth[175:179]) < 0.25 * rms(truth[175:179])


def test_new_users_need_no_array_of_all_the_cells():
    rng, items = np.random.default_rng(0), 300
    truth = product((200, items), 2)
    _, whole = tasks(hidden(rng.normal(truth, 0.1), 0.8), ordered=())
    model = BayesianCP(3).fit(whole).model
    seen = take(whole.entries, whole.entries.indices[:, 0] == 0)
    many = mtc.Observations(seen.indices, seen.values, (50_000, items))
    fill = whole.units.restore(model.predict(Shown(many, whole.roles, None)))
    assert rms(fill.entries([[0, item] for item in range(items)]) - truth[0]) < 0.1


def test_levels_are_the_means_of_slices_that_differ_abruptly():
    rng = np.random.default_rng(0)
    means = np.resize([1.0, 20.0, 5.0], 9)
    _, task = tasks(rng.gamma(20, means / 20, (60, 9)), ordered=())
    task = replace(
        task, shown=Shown(mtc.Observations.from_dense(means * np.ones((60, 1))), task.roles)
    )
    task = replace(task, units=type(task.units)(np.zeros((1, 1)), np.ones((1, 1))))
    expected = (60 * means / means.mean() + 1) / 61
    np.testing.assert_allclose(find_levels(task).of(task.shown), expected[None])


def test_tucker_starts_from_the_chain_of_another_hold_out(monkeypatch):
    gappy = hidden(product((30, 12, 10), 2), 0.3)
    first, other = (tasks(gappy, seed, ordered=())[0] for seed in (0, 1))
    chosen = ExactTucker().fit(first.with_result(BayesianCP().fit(first))).member
    other = other.with_result(BayesianCP().fit(other))
    starts, solve = [], decompositions._solve

    def watched(task, candidate, rough):
        starts.append(candidate.start)
        return solve(task, candidate, rough)

    monkeypatch.setattr(decompositions, "_solve", watched)
    assert chosen.fit(other).error < 1e-4
    assert starts and all(start is not None for start in starts)
