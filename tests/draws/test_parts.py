"""The samplers' parts, against distributions that are known."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from manifold_tc.draws.fields import Component, hashed_uniform
from manifold_tc.draws.marginals import KNOTS, NORMAL_REACH
from manifold_tc.draws.regressions import draw_classes, draw_numbers, nonlinear_features
from manifold_tc.draws.rows import RowMixer
from manifold_tc.draws.sums import correct_sums
from manifold_tc.draws.variogram import Dependence, fit_dependence
from manifold_tc.intervals.held_out import HeldOut
from manifold_tc.intervals.surroundings import Survey

SHAPE = (40, 300)
OWN = np.zeros(40 * 300, int)


def held_out(normal):
    """Deep held-out runs of 40 steps in 300 series, with these standard normal errors."""
    indices, ones = np.argwhere(np.ones(SHAPE)), np.ones(len(OWN))
    scores = normal.ravel() / NORMAL_REACH
    return HeldOut(indices, scores, ones, 1e3 * ones, ones, indices[:, 1], OWN, Survey(), (0,))


def correlation_at(dependence, lag):
    weights = dependence.weights[0] / dependence.weights.sum()
    return weights @ [part.correlation(np.array([lag, 0])) for part in dependence.components]


@pytest.mark.parametrize("length", [1.0, 4.0])
def test_a_component_has_its_correlation(length):
    part = Component((0,), (2,), length)
    field = part.sample((20, 2000, 2), np.arange(80_000), np.random.default_rng(0))
    field = field.reshape(20, 2000, 2)
    assert (field[..., 0] == field[..., 1]).all()
    for lag in (0, 1, 5):
        expected = part.correlation(np.array([lag, 0, 1]))
        assert np.mean(field[lag:] * field[: 20 - lag]) == pytest.approx(expected, abs=0.06)


def test_hashed_numbers_are_uniform_and_independent():
    numbers = hashed_uniform(np.argwhere(np.ones((100, 100))), 7)
    assert stats.kstest(numbers, "uniform").statistic < 0.02
    for lag in (1, 99, 100):
        assert abs(np.corrcoef(numbers[lag:], numbers[:-lag])[0, 1]) < 0.05


def test_the_variogram_of_an_autoregression_is_found():
    lags = np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
    normal = np.linalg.cholesky(0.85**lags) @ np.random.default_rng(0).normal(size=SHAPE)
    found = fit_dependence(held_out(normal), SHAPE, OWN, 1, None)
    for lag in (1, 4, 16):
        assert correlation_at(found, lag) == pytest.approx(0.85**lag, abs=0.08)


@pytest.mark.parametrize("share", [0.08, 0.6])
def test_sums_that_are_covered_too_often_or_too_seldom_are_corrected(share):
    rng = np.random.default_rng(0)
    normal = share**0.5 * rng.normal(size=300) + (1 - share) ** 0.5 * rng.normal(size=SHAPE)
    wrong = Dependence((Component(), Component((0,), (), 128.0)), np.array([[0.75, 0.25]]))
    found, factor = correct_sums(wrong, held_out(normal), SHAPE, OWN, KNOTS[None] / NORMAL_REACH)
    drawn, true = (np.sqrt(rho + (1 - rho) / 40) for rho in (correlation_at(found, 10), share))
    assert 0.85 < 2 * stats.norm.cdf(NORMAL_REACH * factor * drawn / true) - 1 < 0.95


def test_the_gaps_of_a_row_get_their_conditional_correlation():
    covariance = np.array([[1.0, 0.3, 0.8], [0.3, 1.0, 0.7], [0.8, 0.7, 1.0]])
    gaps = np.argwhere(np.ones((5000, 2)))
    normal = np.random.default_rng(0).normal(size=len(gaps))
    RowMixer(np.linalg.inv(covariance), gaps, (5000, 3), 1).mix(normal)
    partial = (0.3 - 0.8 * 0.7) / np.sqrt((1 - 0.8**2) * (1 - 0.7**2))
    expected = [[1, partial], [partial, 1]]
    np.testing.assert_allclose(np.cov(normal.reshape(-1, 2).T), expected, atol=0.08)


def test_a_linear_regression_draws_from_the_textbook_posterior():
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=25), 4.0)[:, None]
    known, y = np.arange(26) < 25, x[:25, 0] + rng.normal(size=25)
    means = [draw_numbers(x, x[:, :0], y, known, rng).means[0] for _ in range(1500)]
    line, covariance = np.polyfit(x[:25, 0], y, 1, cov=True)
    deviation = np.sqrt(np.array([4, 1]) @ covariance @ [4, 1])
    assert stats.kstest(means, stats.t(23, np.polyval(line, 4), deviation).cdf).statistic < 0.06


def test_both_branches_of_a_parabola_are_drawn():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    y, known = (x[:, None] ** 2 - 1) / 2**0.5, np.arange(2000) < 1500
    curved = nonlinear_features(y, np.array([True]))
    found = draw_numbers(y, curved, x[known], known, rng)
    drawn = found.means + found.noise
    assert np.corrcoef(drawn**2, x[~known] ** 2)[0, 1] > 0.85
    assert 0.35 < np.mean(drawn > 0) < 0.65


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_pile_of_zeros_leaves_a_close_relation_close(noise):
    rng = np.random.default_rng(0)
    y, known = np.maximum(rng.normal(size=600), 0), np.arange(600) < 300
    x = (y + noise * rng.normal(size=600))[:, None]
    found = draw_numbers(x, x[:, :0], y[known], known, rng)
    drawn = np.where(np.isnan(found.piles), found.means + found.noise, found.piles)
    np.testing.assert_allclose(drawn, y[~known], atol=0.1)


def test_classes_follow_a_multinomial_model():
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=3000), np.ones(3000))[:, None]
    logits, known = x * [0.0, 1.0, -1.0] + [0.0, -0.5, 0.5], np.arange(6000) < 3000
    classes, slopes = np.argmax(logits + rng.gumbel(size=logits.shape), axis=1), np.zeros((2, 3))
    for _ in range(4):
        drawn = draw_classes(x, classes[known], known, slopes, rng)
    np.testing.assert_allclose(np.bincount(drawn) / 3000, softmax(logits[-1]), atol=0.07)
