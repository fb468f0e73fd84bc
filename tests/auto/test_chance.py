"""How the automatic method allows for held-out entries that err together."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.stats import norm, t

import manifold_tc as mtc
from manifold_tc.auto.chance import allow_for_chance, calmness, independent_count, lead
from manifold_tc.auto.ensemble import Ensemble, Member
from manifold_tc.auto.groups import run_numbers
from manifold_tc.auto.kinds import Kind
from manifold_tc.auto.members.means import add_simple_means
from manifold_tc.auto.mixture import Mixture, blend_so_far
from manifold_tc.data.holes import Holes
from manifold_tc.solvers.driver import Control
from manifold_tc.tensors.blend import DenseTensor

pytestmark = pytest.mark.filterwarnings("ignore:No observation", "ignore:In the frame")


@pytest.mark.parametrize("memory", [0.0, 0.7, 0.9])
def test_the_independent_count_is_that_of_an_autoregression(memory):
    errors = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(1000, 60)), axis=0)
    count = independent_count(errors.ravel(), np.argwhere(errors < np.inf), (1500, 60), (0,))
    assert count == pytest.approx(errors.size * (1 - memory**2) / (1 + memory**2), rel=0.3)


def test_errors_that_stay_the_same_count_once_for_each_series():
    at = np.argwhere(np.ones((50, 4)))
    assert independent_count((-1.0) ** at[:, 1], at, (200, 4), (0,)) == pytest.approx(4, rel=0.1)


@given(st.floats(2, 500))
def test_gaussian_scores_become_students(count):
    levels = 0.5 + np.arange(1, 1000) / 2000
    scores = allow_for_chance(norm.ppf(levels), count)
    np.testing.assert_allclose(scores[100:950], t.ppf(levels, count)[100:950], rtol=0.01)
    assert np.all(np.diff(scores) > 0)


def test_the_lead_between_equal_models_is_standard():
    rng, weights = np.random.default_rng(0), np.ones(200)
    pairs = rng.normal(size=(500, 1, 200)) + 0.5 * rng.normal(size=(500, 2, 200))
    assert np.std([lead(*pair, weights, len) for pair in pairs]) == pytest.approx(1, abs=0.2)
    assert lead(0 * weights, weights, weights, len) == np.inf


def test_calmness_compares_a_forecast_with_the_usual_moves():
    steps = np.where(np.arange(1000) < 990, 1.0, 0.25)
    grid, seen = np.cumsum(steps)[None], np.arange(1000)[None] < 990
    assert calmness(grid, seen, np.argwhere(~seen), 1) == pytest.approx(4, rel=0.1)
    inner = np.roll(seen, -3)
    assert calmness(grid, inner, np.argwhere(~inner), 1) == 1


def test_a_run_is_one_group_and_a_forecast_has_one_for_each_series():
    holes = Holes("slices", np.zeros((40, 1), bool), 1.0, (0,))
    for lost, by_series in ((np.arange(40) % 8 > 4, False), (np.arange(40) > 30, True)):
        known = np.tile(~lost[:, None], 3)
        at = np.argwhere(~known)
        numbers = run_numbers(holes, known, at, np.ones(len(at), bool))
        np.testing.assert_array_equal(numbers, at[:, 1] if by_series else at[:, 0] // 8)


def ensemble_with_holes(*predictions):
    """Members that predict as told on noise, where the last 30 of 300 rows are held out."""
    rng, rows = np.random.default_rng(0), np.arange(330)[:, None]
    obs = mtc.Observations.from_dense(np.where(rows < 300, rng.normal(size=(330, 8)), np.nan))
    inside = obs.indices[:, 0] >= 270
    held = inside | (np.arange(len(obs)) % 9 == 0)
    ensemble = Ensemble(obs, held, inside, (Holes("slices", rows >= 300, 1.0, (0,)),), Control())
    ensemble.set_order((0,))
    add_simple_means(ensemble)
    truth = np.nan_to_num(ensemble.grid(ensemble.obs))
    for kind, errors in predictions:
        ensemble.add(Member(kind, DenseTensor(truth + errors), None))
    return ensemble, truth


def test_a_later_member_starts_from_what_is_best_in_the_held_out_holes():
    late, noise = np.arange(330)[:, None] >= 270, np.random.default_rng(1).normal(size=(2, 330, 8))
    ensemble, truth = ensemble_with_holes(
        (Kind.SPLINE, noise[0] * np.where(late, 0.9, 0.05)),
        (Kind.FOREST, noise[1] * np.where(late, 0.05, 0.9)),
    )
    errors = blend_so_far(ensemble)() - truth
    assert errors[270:300].std() < 0.2
    at = tuple(ensemble.held.indices.T)  # by weights that have not seen the entry
    np.testing.assert_allclose(errors[at], Mixture(ensemble).errors, atol=1e-9)


def test_a_lead_that_chance_explains_goes_to_the_plain_member():
    rng = np.random.default_rng(1)
    # Each series errs by one amount throughout, so eight errors are all the evidence.
    plain, other = rng.normal(size=(2, 1, 8))
    other *= np.linalg.norm(plain) / np.linalg.norm(other)
    shares = []
    for size in (1.0, 0.01):
        ensemble, _ = ensemble_with_holes(
            (Kind.INTERPOLATION, 0.1 * plain), (Kind.SPLINE, 0.1 * size * other)
        )
        shares.append(Mixture(ensemble).shares[1])
    assert shares[0] > 0.6
    assert shares[1] < 0.1


@pytest.mark.slow
def test_forecasts_of_drifting_walks_follow_the_drift_and_cover():
    ours, naive, covered = [], [], []
    for seed in range(3):
        truth = np.random.default_rng(seed).normal(0.5, size=(200, 5)).cumsum(axis=0)
        data = pd.DataFrame(truth, pd.date_range("2020", periods=200), copy=True)
        data.iloc[180:] = np.nan
        fit = mtc.complete(data)
        lower, upper = fit.interval(np.argwhere(data.isna().to_numpy()))
        covered.append((lower <= truth[180:].ravel()) & (truth[180:].ravel() <= upper))
        ours.append(fit.fill().to_numpy()[180:] - truth[180:])
        naive.append(truth[179] - truth[180:])
    assert np.linalg.norm(ours) < 0.85 * np.linalg.norm(naive)
    assert np.mean(covered) > 0.7


@pytest.mark.slow
def test_stuck_series_leave_the_intervals_of_the_others_alone():
    truth = np.random.default_rng(4).normal(size=(200, 4)).cumsum(axis=0)
    truth[:, 1], truth[100:, 2], truth[180:] = 5, truth[100, 2], np.nan
    fit = mtc.complete(pd.DataFrame(truth, pd.date_range("2020", periods=200)))
    lower, upper = fit.interval(np.argwhere(np.isnan(truth)))
    assert (upper - lower).reshape(20, 4)[:, [0, 3]].mean() < 30  # 10 if the law were known
