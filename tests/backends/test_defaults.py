"""Default options can be trusted: centring, empty slices, any units, and a warning on a loss."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import manifold_tc as mtc
from benchmarks.defaults import GAPS, METHODS, UNITS, run_cell, split_tensor
from manifold_tc.backends.nort.search import NORTSpace
from manifold_tc.data.holdout import holdout
from manifold_tc.methods.option_search import choose_rank
from manifold_tc.methods.validation import Validator
from manifold_tc.solvers.driver import Control
from manifold_tc.tensors.offsets import simple_means
from tests.backends.catalogue import FIXED, fit_with
from tests.helpers import hide, random_cp, relative_error, sample

SHAPE = (12, 10, 6)
ROWS = np.linspace(-1.5, 1.5, 12)[np.random.default_rng(0).permutation(12)]
TRUTH = 5 + ROWS[:, None, None] + 0.7 * random_cp(SHAPE, 1)
NOISY = hide(TRUTH, 1.0, noise=0.15)
OBS = sample(TRUTH, 0.7, noise=0.05)
NAMED = [name for name in METHODS if name != "auto"]
GIVEN = [name for name in FIXED if name not in ("auto", "kriging", "douglas_rachford")]


@pytest.mark.slow
@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("method", METHODS)
def test_defaults_beat_the_mean_in_any_units(method, gaps):
    train, test = split_tensor(NOISY, 0.6, gaps)
    for unit in UNITS:
        cell = run_cell(method, train, test, unit)
        assert cell["rmse"] < 0.85 * cell["mean"] and not cell["warned"], unit


@pytest.mark.parametrize("method", NAMED)
def test_noise_gets_a_warning_or_the_mean(method):
    noise = 7 + np.random.default_rng(0).normal(size=(16, 16, 16))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = mtc.complete(hide(noise, 0.6), method)
    assert any("no better than their mean" in str(each.message) for each in caught)
    assert abs(fit.to_dense().mean() - 7) < 0.2


@pytest.mark.parametrize("method", [name for name in NAMED if name != "kriging"])
def test_an_empty_slice_gets_the_offsets(method):
    data = OBS.to_dense()
    data[:, 3] = np.nan
    with pytest.warns(UserWarning, match="No observation in"):
        fit = mtc.complete(data, method)
    errors = fit.to_dense()[:, 3] - TRUTH[:, 3]
    assert np.mean(errors**2) < 1.01 * np.mean((np.nanmean(data) - TRUTH[:, 3]) ** 2)
    assert fit.method.center


@pytest.mark.slow
@pytest.mark.parametrize("center", [True, "offsets"])
@pytest.mark.parametrize("backend", GIVEN)
def test_centring_is_fitting_what_the_centre_leaves(backend, center, tmp_path):
    centre = simple_means(OBS).to_dense() if center == "offsets" else OBS.values.mean()
    by_hand, records = fit_with(backend, OBS.to_dense() - centre), []
    fit = fit_with(backend, OBS, center=center, callback=records.append)
    assert (fit.method.center, by_hand.method.center) == (center, False)
    assert type(fit.tensor) is type(by_hand.tensor) and fit.rank == by_hand.rank
    assert fit.objective == pytest.approx(by_hand.objective, rel=1e-2)
    whole = fit.tensor.to_dense()
    assert relative_error(whole, by_hand.to_dense() + centre) < 5e-3
    np.testing.assert_allclose(fit.predict(OBS.indices), whole[tuple(OBS.indices.T)])
    assert relative_error(records[-1].tensor.to_dense(), whole) < 1e-3

    problem = fit.method.problem(OBS)
    assert relative_error(mtc.minimize(problem).tensor.to_dense(), whole) < 1e-3
    assert problem.cost(problem.point_from(fit.tensor)) == pytest.approx(fit.objective, rel=1e-3)
    again = mtc.complete(OBS, fit.method, init=fit, max_iterations=0)
    assert relative_error(again.to_dense(), whole) < 1e-3
    fit.save(tmp_path / "model")
    loaded = mtc.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.to_dense(), whole)
    assert loaded.method == fit.method


def test_a_centred_fit_has_intervals_of_the_noises_size():
    fit = fit_with("trmm", OBS.to_dense() + 1e4, center="offsets")
    lower, upper = fit.interval(np.argwhere(np.isnan(OBS.to_dense())))
    assert 0.05 < np.mean(upper - lower) < 1.5


@pytest.mark.parametrize("method", ["cp", "tucker"])
def test_data_of_an_exact_rank_are_not_centred(method):
    truth = np.einsum("ir,jr,kr->ijk", *np.random.default_rng(0).random((3, 12, 2)) ** 2)
    fit = mtc.complete(hide(truth, 0.7), method)
    assert fit.method.center is False and np.max(fit.tensor.rank) == 2
    assert relative_error(fit.to_dense(), truth) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cp", "tucker"])
def test_noisy_data_of_a_clear_rank_seldom_get_offsets(method):
    """Offsets explain much of a product of positive factors, but only add to its rank."""
    centres = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        truth = np.einsum("ir,jr,kr->ijk", *rng.normal(1.0, size=(3, 16, 2)))
        centres.append(
            mtc.complete(hide(truth / truth.std(), 0.4, noise=0.1), method).method.center
        )
    assert centres.count("offsets") <= 1


def test_nort_raises_a_first_weight_that_lets_noise_in(monkeypatch):
    obs = sample(np.random.default_rng(0).normal(size=(30, 30)), 0.5)
    validator = Validator(obs, Control(max_iterations=30), holdout(obs, 0))
    options = mtc.NORT(center=False)._for_data(obs)
    space = NORTSpace(options, validator)
    low = 0.3 * max(space.entering_steepness(options, None))
    monkeypatch.setattr(space, "first_steepness", lambda options: low)
    zero = np.sqrt(np.mean(validator.splits[0][1].values ** 2))
    assert choose_rank(space).error < 1.05 * zero
    assert validator.path[0].error > 1.15 * zero


def test_outliers_do_not_drag_a_robust_centre():
    data = OBS.to_dense() + 1e4 * (np.random.default_rng(1).random(SHAPE) < 0.03)
    fit = mtc.complete(data, "cp", rank=2, reg=0.1, loss=mtc.Cauchy(0.5), center=True)
    assert np.median(np.abs(fit.to_dense() - TRUTH)) < 0.3


def test_matrix_finds_its_mode_and_keeps_one_that_is_given():
    rng = np.random.default_rng(0)
    data = hide(np.multiply.outer(rng.normal(size=(14, 12)), rng.normal(size=9)), 0.7, noise=0.05)
    assert mtc.complete(data, "matrix").method.mode == 2
    assert mtc.complete(data, "matrix", mode=0).method.mode == mtc.AsMatrix(reg=1.0).mode == 0


@pytest.mark.parametrize(
    "options", [{"center": "rows"}, {"center": 1.5}, {"center": True, "loss": "poisson"}], ids=str
)
def test_a_centre_that_cannot_be_is_refused(options):
    with pytest.raises(ValueError, match="cent"):
        mtc.CP(**options)


@given(st.lists(st.integers(1, 4), min_size=2, max_size=4), st.integers(0, 99), st.booleans())
def test_shifting_adds_the_offsets_and_keeps_the_class(shape, seed, constant):
    rng = np.random.default_rng(seed)
    factors = [rng.normal(size=(size, 2)) for size in shape]
    offsets = [
        np.full(n, 3.0 * (k == 0)) if constant else rng.normal(size=n) for k, n in enumerate(shape)
    ]
    tucker = mtc.TuckerTensor(rng.normal(size=[2] * len(shape)), factors)
    for tensor in (mtc.CPTensor(factors), tucker, mtc.UnfoldingSum(tuple(shape), ())):
        moved = tensor.shifted(offsets)
        assert type(moved) is type(tensor)
        expected = tensor.to_dense() + sum(np.ix_(*offsets))
        np.testing.assert_allclose(moved.to_dense(), expected, atol=1e-10)
        np.testing.assert_allclose(
            moved.shifted(offsets, -1).to_dense(), tensor.to_dense(), atol=1e-10
        )


@pytest.mark.slow
def test_a_centred_problem_keeps_its_offsets_under_a_term_and_a_growing_rank():
    raised = mtc.Observations.from_dense(OBS.to_dense() + 100)
    both = mtc.Overlapped(reg=0.1, center=True).problem(raised) + mtc.term(
        lambda w: 1e-4 * (w**2).sum()
    )
    grown = mtc.minimize(mtc.TRMM(rank=1, reg=0.1, center=True).problem(raised), grow_rank=True)
    for solution in (mtc.minimize(both), grown):
        assert np.abs(solution.tensor.to_dense() - 100 - TRUTH).mean() < 0.2
