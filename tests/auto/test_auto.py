import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import expit

import manifold_tc as mtc
from manifold_tc.auto.blend.stacking import _simplex_minimum
from manifold_tc.auto.members.low_rank.gibbs.chain import Chain
from manifold_tc.tensors.offsets import simple_means
from tests.helpers import hide, random_cp, random_tucker, relative_error

TRUTH = random_tucker((20, 20, 20), (2, 3, 4))
SMALL = hide(random_cp((12, 11, 10), 2), 0.6, noise=0.1)


def weights_of(fit):
    return {share.name: share.weight for share in fit._result.report.path}


def test_exact_data_are_recovered_with_their_rank():
    fit = mtc.complete(hide(TRUTH, 0.3))
    assert relative_error(fit.to_dense(), TRUTH) < 1e-7
    assert (fit.rank, fit.method.ordered) == ((2, 3, 4), ())


@pytest.mark.parametrize("size", [10, 1e7])
def test_gross_outliers_are_set_aside_and_reported(size):
    rng = np.random.default_rng(1)
    data = hide(TRUTH + (rng.random(TRUTH.shape) < 0.05) * rng.normal(0, size, TRUTH.shape), 0.4)
    with pytest.warns(UserWarning, match="gross errors"):
        fit = mtc.complete(data)
    assert relative_error(fit.to_dense(), TRUTH) < 0.01
    np.testing.assert_array_equal(fit.fill()[~np.isnan(data)], data[~np.isnan(data)])


@pytest.mark.slow
def test_noise_gets_simple_means():
    data = hide(np.random.default_rng(3).normal(size=(12, 11, 10)), 0.6)
    fit = mtc.complete(data)
    means = simple_means(mtc.Observations.from_dense(data)).to_dense()
    np.testing.assert_allclose(fit.to_dense(), means, atol=1e-9)
    assert np.abs(means).max() < 0.4
    assert "No model predicts" in repr(fit)


@pytest.mark.slow
def test_zeros_and_ones_give_probabilities():
    chance = expit(3 * random_cp((20, 18, 12), 1))
    fit = mtc.complete(hide(np.random.default_rng(1).random(chance.shape) < chance, 0.6))
    assert 0 <= fit.to_dense().min() < fit.to_dense().max() <= 1
    assert np.abs(fit.to_dense() - chance).mean() < 0.07


def test_columns_in_mixed_units_are_each_filled_well():
    table = random_cp((120, 8), 2)
    table /= table.std(axis=0)
    scale, offset = 10.0 ** np.arange(-4, 4), np.arange(8) * 100.0
    fit = mtc.complete(hide(table, 0.8, noise=0.05) * scale + offset)
    assert np.abs((fit.to_dense() - offset) / scale - table).mean(axis=0).max() < 0.1


@pytest.mark.slow
def test_a_smooth_field_is_kriged_across_empty_slices():
    grid = np.linspace(-3, 3, 30)
    field = np.cos(2 * np.hypot(*np.ix_(grid, grid)))
    data = hide(field, 0.5)
    data[[7, 19]] = np.nan
    with pytest.warns(UserWarning, match="No observation"):
        fit = mtc.complete(data)
    assert fit.method.ordered == (0, 1)
    assert np.abs(fit.to_dense() - field)[[7, 19]].mean() < 0.03


def test_clustered_samples_use_their_neighbours():
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(20, 12))[rng.integers(20, size=400)]
    fit = mtc.complete(hide(samples, 0.8, noise=0.05))
    weights = weights_of(fit)
    assert weights["nearest neighbours"] + weights["matching rows"] > 0.8
    assert np.std(fit.fill() - samples) < 0.15  # the noise is 0.05, and a mean errs by 1


@pytest.mark.slow
def test_the_objective_is_that_of_the_predictions_and_a_seed_repeats():
    obs = mtc.Observations.from_dense(SMALL, weights=np.arange(1.0, 11))
    fit, again = mtc.complete(obs), mtc.complete(obs)
    misfit = (fit.predict(obs.indices) - obs.values) ** 2
    assert fit.objective == pytest.approx(0.5 * misfit @ obs.weights)
    np.testing.assert_array_equal(fit.to_dense(), again.to_dense())


@pytest.mark.parametrize("moment", [1, 2, 4])
def test_ctrl_c_keeps_what_has_been_fitted(moment):
    def interrupt(record):
        if record.iteration == moment:
            raise KeyboardInterrupt

    fit = mtc.complete(SMALL, callback=interrupt)
    assert fit.status is mtc.Status.INTERRUPTED
    assert np.sqrt(np.nanmean((fit.to_dense() - SMALL) ** 2)) < (1.1 if moment == 1 else 0.15)


@pytest.mark.filterwarnings("ignore:No observation")
@pytest.mark.parametrize("count", [1, 2, 3, 9, 25])
def test_a_handful_of_entries_gives_finite_values(count):
    rng = np.random.default_rng(count)
    known = rng.permutation(30).reshape(5, 3, 2) < count
    fit = mtc.complete(np.where(known, rng.normal(size=known.shape), np.nan))
    assert np.abs(fit.fill()).max() < 10


def test_it_has_no_one_problem():
    with pytest.raises(TypeError, match="named method"):
        mtc.Auto().problem(mtc.Observations.from_dense(SMALL))


@given(st.integers(0, 99), st.integers(2, 5))
def test_stacking_weights_match_a_general_solver(seed, models):
    rng = np.random.default_rng(seed)
    errors = (rng.normal(size=(30, models)) + rng.normal(size=(30, 1))) * rng.uniform(1, 3, models)
    gram = errors.T @ errors / 30
    reference = minimize(
        lambda w: w @ gram @ w,
        np.full(models, 1 / models),
        bounds=[(0, 1)] * models,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    )
    np.testing.assert_allclose(_simplex_minimum(gram), reference.x, atol=2e-3)


def test_a_checkpoint_spares_the_sampler_its_sweeps(tmp_path, monkeypatch):
    sweeps, sweep = [], Chain.sweep
    monkeypatch.setattr(Chain, "sweep", lambda chain: sweeps.append(sweep(chain)))
    first = mtc.complete(SMALL, checkpoint=tmp_path / "fit")
    count = len(sweeps)
    second = mtc.complete(SMALL, checkpoint=tmp_path / "fit")
    assert len(sweeps) - count < count / 3
    assert relative_error(second.to_dense(), first.to_dense()) < 0.02


class Quantile(mtc.Loss):
    def value(self, predicted, observed):
        return np.where(predicted > observed, 0.1, 0.9) * (predicted - observed) ** 2

    def derivative(self, predicted, observed):
        return np.where(predicted > observed, 0.2, 1.8) * (predicted - observed)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["huber", "poisson", "logistic", Quantile()])
def test_a_given_loss_predicts_on_the_scale_of_the_data(loss):
    rng = np.random.default_rng(0)
    rate = np.exp(1.5 + 0.5 * np.tanh(random_cp((10, 9, 8), 1)))
    counts = rng.poisson(rate)
    fit = mtc.complete(np.where(counts > 4, 1, -1) if loss == "logistic" else counts, loss=loss)
    shift = fit.to_dense().mean() - np.mean(counts > 4 if loss == "logistic" else counts)
    assert shift > 1 if isinstance(loss, Quantile) else abs(shift) < 0.1
    assert "held-out" in repr(fit)
