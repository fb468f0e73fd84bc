"""Every named method fills slices that it was not fitted to."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import manifold_tc as mtc
from manifold_tc.backends.kriging.new_slices import _resampled
from manifold_tc.methods.new_slices.ridge import DenseDesign, Regressions
from manifold_tc.tensors.slices import slice_form
from manifold_tc.tensors.unfoldings import Unfolding, UnfoldingSum
from manifold_tc.terms.losses import as_loss
from tests.helpers import even_cp, relative_error

METHODS = {
    "cp": {"rank": 2, "reg": 0.01},
    "tucker": {"rank": 2, "reg": 0.001},
    "tt": {"rank": 2, "reg": 0.001},
    "trmm": {"rank": 2, "reg": 0.01, "max_iterations": 30},
    "homp": {"rank": 6},
    "nort": {"reg": 0.5, "max_iterations": 100},
    "latent": {"reg": 0.1},
    "overlapped": {"reg": 0.05},
    "matrix": {"reg": 0.1},
    "kriging": {"reg": 0.001, "ordered": ()},
}


def gappy(truth, share=0.25, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    values = truth + noise * rng.normal(size=truth.shape)
    return np.where(rng.random(truth.shape) < share, np.nan, values), values


def low_rank(rows, columns, rank, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns))


@pytest.mark.parametrize("shape", [(50, 14), (40, 7, 6)])
@pytest.mark.parametrize("method", METHODS)
def test_new_slices_are_recovered_alone_as_in_a_batch(method, shape):
    truth = even_cp(shape, 2)
    data, _ = gappy(truth, 0.2, noise=0.01)
    fit = mtc.complete(data[:-8], method, **METHODS[method])
    new, gaps = data[-8:], np.isnan(data[-8:])
    filled = fit.fill(new)
    assert np.array_equal(filled[~gaps], new[~gaps])
    assert relative_error(filled[gaps], truth[-8:][gaps]) < 0.3
    assert np.allclose(fit.fill(new[3]), filled[3], atol=1e-5)


@pytest.mark.parametrize("mode", range(3))
def test_each_form_is_its_loadings_times_its_scores(mode):
    rng = np.random.default_rng(0)
    draw = lambda *shape: rng.normal(size=shape)  # noqa: E731
    shape = (5, 4, 3)
    terms = [
        Unfolding(k, draw(shape[k], 2), draw(shape[k - 1], 2), across=(k - 1) % 3) for k in range(3)
    ]
    tensors = [
        mtc.CPTensor(tuple(draw(size, 2) for size in shape)),
        mtc.TuckerTensor(draw(2, 3, 2), (draw(5, 2), draw(4, 3), draw(3, 2))),
        mtc.TTTensor((draw(1, 5, 2), draw(2, 4, 3), draw(3, 3, 1))),
        UnfoldingSum(shape, tuple(terms), tuple(map(draw, shape))),
    ]
    cells = np.argwhere(np.ones(shape))
    for tensor in tensors:
        form = slice_form(tensor, mode)
        constant = form.with_scores(0 * form.scores).entries(cells)
        linear = np.sum(form.loadings(cells) * form.scores[cells[:, mode]], axis=1)
        assert np.allclose(constant + linear, tensor.entries(cells))


@pytest.mark.parametrize("name", ["squared", "logistic", "poisson", "huber"])
def test_regressions_agree_with_a_general_minimiser(name):
    rng = np.random.default_rng(0)
    slices = np.repeat([0, 1, 3], [2, 9, 9])
    rows, base, weights = rng.normal(size=(20, 3)), rng.normal(size=20), rng.uniform(0.5, 2, 20)
    observed = rng.integers(0, 2 if name == "logistic" else 6, 20) * 1.0
    loss = mtc.Huber(scale=1.0) if name == "huber" else as_loss(name)
    found = Regressions(DenseDesign(rows, slices, 4), base, observed, weights, loss, 0.7).solve(1.0)

    def cost(flat):
        predicted = base + np.sum(rows * flat.reshape(4, 3)[slices], axis=1)
        return weights @ loss.value(predicted, observed) + 0.35 * flat @ flat

    assert np.allclose(found, minimize(cost, np.zeros(12), tol=1e-10).x, atol=2e-3)


def test_offsets_and_the_mean_carry_over():
    rng = np.random.default_rng(0)
    truth = 100 + low_rank(90, 15, 1) + 5 * rng.normal(size=(90, 1)) + 5 * rng.normal(size=15)
    data, _ = gappy(truth, noise=0.05)
    fit = mtc.complete(data[:70], "cp", rank=3, reg=0.1, center="offsets")
    assert np.abs(fit.fill(data[70:]) - truth[70:]).mean() < 0.1
    assert np.allclose(fit.fill(np.full(15, np.nan)), fit.to_dense().mean(axis=0))


@pytest.mark.parametrize(("method", "loss"), [("cp", "cauchy"), ("homp", "l1")])
def test_a_robust_loss_ignores_an_outlier_in_a_new_row(method, loss):
    truth = low_rank(70, 30, 1)
    data, _ = gappy(truth, 0.1, noise=0.02)
    options = {"reg": 0.01} if method == "cp" else {}
    fit = mtc.complete(data[:60], method, rank=1 if options else 2, loss=loss, **options)
    row = truth[65].copy()
    row[:3], row[3] = np.nan, row[3] + 2 * np.ptp(truth[:60, 3])
    assert np.abs(fit.fill(row)[:3] - truth[65, :3]).max() < 0.15


def test_a_link_gives_probabilities():
    chances = expit(3 * low_rank(150, 60, 1))
    labels = 1.0 * (np.random.default_rng(1).random(chances.shape) < chances)
    data, _ = gappy(labels)
    fit = mtc.complete(data[:120], "cp", rank=1, reg=1.0, loss="logistic")
    gaps = np.isnan(data[120:])
    assert np.abs(fit.fill(data[120:]) - chances[120:])[gaps].mean() < 0.12
    with pytest.raises(ValueError, match="labels 0/1"):
        fit.fill(data[120:] * 2)


def test_nonnegative_factors_stay_so():
    rng = np.random.default_rng(0)
    truth = rng.exponential(size=(60, 2)) ** 2 @ rng.exponential(size=(2, 10)) ** 2
    fit = mtc.complete(gappy(truth, noise=0.1)[0], "cp", rank=2, reg=0.1, nonnegative=True)
    assert fit.fill(np.r_[np.full(5, -1.0), np.full(5, np.nan)])[5:].min() >= 0


def test_an_entry_of_tiny_weight_has_no_say():
    truth = low_rank(41, 10, 1)
    fit = mtc.complete(gappy(truth[:40], noise=0.01)[0], "cp", rank=1, reg=0.01)
    row, weights = truth[40:].copy(), np.ones((1, 10))
    row[0, 0], row[0, 1], weights[0, 1] = np.nan, row[0, 1] + 1, 1e-9
    filled = fit.fill(mtc.Observations.from_dense(row, weights=weights))
    assert filled[0, 0] == pytest.approx(truth[40, 0], abs=0.03)


@pytest.mark.parametrize("method", ["cp", "tucker", "tt"])
def test_complex_slices(method):
    rng = np.random.default_rng(0)
    factors = [np.exp(2j * np.pi * rng.random((size, 2))) for size in (30, 7, 6)]
    truth = mtc.CPTensor(tuple(factors)).to_dense()
    data, _ = gappy(truth)
    fit = mtc.complete(data[:25], method, rank=2, reg=1e-6)
    assert relative_error(fit.fill(data[25:]), truth[25:]) < 0.01


def test_a_new_user_of_a_huge_sparse_matrix():
    rng = np.random.default_rng(0)
    truth, shape = low_rank(101, 40, 2), (300_000, 200_000)
    cells = np.argwhere(rng.random((100, 40)) < 0.6)
    fit = mtc.complete(
        mtc.Observations(cells, truth[tuple(cells.T)], (100, 40)), "cp", rank=2, reg=1e-3
    )
    padded = [
        np.pad(a, ((0, n - len(a)), (0, 0))) for a, n in zip(fit.tensor.factors, shape, strict=True)
    ]
    entries = mtc.Observations(cells, truth[tuple(cells.T)], shape)
    huge = type(fit)(
        replace(fit._result, tensor=mtc.CPTensor(tuple(padded))),
        replace(fit._source, observations=entries),
        0,
    )
    user = mtc.Observations([[0, n] for n in range(15)], truth[100, :15], (1, shape[1]))
    assert np.allclose(huge.predict([[0, 20], [0, 30]], data=user), truth[100, [20, 30]], atol=0.02)
    _, values = huge.top_k([[0]], mode=1, k=3, exclude="observed", data=user)
    assert np.allclose(values[0], np.sort(truth[100, 15:])[::-1][:3].clip(0), atol=0.02)


def test_kriging_bridges_empty_times_from_the_fitted_ones():
    steps = np.arange(260)[:, None]
    truth = np.sin(steps / 12 + np.arange(3))
    data, _ = gappy(truth, 0.1, noise=0.01)
    data[200:203] = np.nan
    fit = mtc.complete(data[:200], "kriging")
    assert np.abs(fit.fill(data[200:]) - truth[200:]).max() < 0.15


@pytest.mark.parametrize("length", [1, 7, 40, 300])
def test_a_resampled_spectrum_keeps_its_variance(length):
    assert np.allclose(_resampled(np.full((40, 2), 3.0), length), 3.0)


@pytest.mark.parametrize("method", ["cp", "kriging"])
def test_intervals_cover_new_rows(method):
    data, values = gappy(low_rank(1500, 12, 2), noise=0.3)
    fit = mtc.complete(data[:700], method, **METHODS[method] | {"reg": 0.1})
    gaps = np.argwhere(np.isnan(data[700:]))
    lower, upper = fit.interval(gaps, data=data[700:])
    truth = values[700:][tuple(gaps.T)]
    assert 0.85 < np.mean((lower <= truth) & (truth <= upper)) < 0.95


def test_a_users_own_method_fills_new_rows_after_loading(tmp_path):
    @dataclass(frozen=True)
    class Own(mtc.Method):
        def build_problem(self, obs):
            return mtc.AsMatrix(reg=0.05).problem(obs)

    truth = low_rank(50, 12, 1)
    data, _ = gappy(truth, 0.15, noise=0.01)
    fit = mtc.complete(data[:40], Own())
    assert relative_error(fit.fill(data[40:]), truth[40:]) < 0.1
    fit.save(tmp_path / "own.npz")
    loaded = mtc.load(tmp_path / "own.npz")
    assert np.allclose(loaded.fill(data[40:]), fit.fill(data[40:]))
    assert np.allclose(*(f.interval([[0, 1]], data=data[40:]) for f in (fit, loaded)))
