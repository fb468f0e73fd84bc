"""The search keeps the components that the data have, and no spare one."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.data.messages import FitWarning
from manifold_tc.methods.base import Fit
from manifold_tc.methods.refit import DriftCheck
from manifold_tc.methods.validation import Trial
from manifold_tc.solvers.driver import Control
from tests.helpers import even_cp, relative_error

BIRMINGHAM = Path(__file__).parents[3] / "shared/data/traffic/birmingham.mat"
#: The shape, the share of it that is seen, and the noise beside the signal.
CASES = [((12, 11, 10), 0.5, 0.02), ((20, 20, 20), 0.2, 0.1), ((8, 8, 7, 6), 0.3, 0.05)]


def noisy(truth, seen, noise, rng):
    gaps = rng.random(truth.shape) >= seen
    return np.where(gaps, np.nan, truth + noise * truth.std() * rng.normal(size=truth.shape))


def rank_two(shape, seen, noise, seed):
    """A tensor with Gaussian factors, whose few large entries tempt a spare component."""
    rng = np.random.default_rng(seed)
    truth = mtc.CPTensor([rng.normal(size=(size, 2)) for size in shape]).to_dense()
    return truth, noisy(truth, seen, noise, rng)


def gap_error(fit, truth, data):
    gaps = np.isnan(data)
    return np.sqrt(np.mean((fit.to_dense() - truth)[gaps] ** 2)) / truth.std()


@pytest.mark.slow
def test_tucker_ends_near_its_reported_error():
    truth, data = rank_two(*CASES[0], seed=1)
    fit = mtc.complete(data, "tucker", seed=1)
    assert gap_error(fit, truth, data) < 2 * fit._result.report.error / truth.std() < 0.1


def test_tucker_given_too_high_a_rank_leaves_the_gaps_alone():
    truth, data = rank_two(*CASES[0], seed=0)
    assert gap_error(mtc.complete(data, "tucker", rank=4), truth, data) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("method", ["tucker", "cp", "tt"])
def test_spare_components_are_rare_and_harmless_over_many_seeds(method, case):
    spare = 0
    for seed in range(10):
        truth, data = rank_two(*case, seed)
        fit = mtc.complete(data, method, center=False, seed=seed)
        spare += np.max(fit.rank) > 2
        assert gap_error(fit, truth, data) < 2 * case[2], seed
    assert spare <= 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Run to the end")
@pytest.mark.parametrize("method", ["tucker", "tt"])
def test_too_high_a_rank_stays_near_the_truth_over_many_seeds(method):
    errors = []
    for seed in range(8):
        truth, data = rank_two(*CASES[0], seed)
        errors.append(gap_error(mtc.complete(data, method, rank=4, seed=seed), truth, data))
    assert np.median(errors) < 0.08 and max(errors) < 0.3


@pytest.mark.slow
@pytest.mark.skipif(not BIRMINGHAM.exists(), reason="needs the shared data")
@pytest.mark.filterwarnings("ignore:No observation in")
def test_tucker_grows_past_a_few_large_held_out_errors():
    from scipy.io import loadmat

    truth = loadmat(BIRMINGHAM)["tensor"].astype(float)
    seen = np.random.default_rng(0).random(truth.shape) < 0.3
    fit = mtc.complete(np.where(seen & (truth > 0), truth, np.nan), "tucker")
    assert np.sqrt(np.mean((fit.to_dense() - truth)[~seen & (truth > 0)] ** 2)) < 70


@pytest.mark.parametrize(("spike", "tol"), [(0.0, None), (50.0, None), (50.0, 1e-6)])
def test_a_final_fit_that_has_drifted_is_replaced_or_reported(spike, tol):
    truth = even_cp((8, 7, 6), 2)
    truth = truth / truth.std()
    data = noisy(truth, 0.6, 0.01, np.random.default_rng(0))
    obs = mtc.Observations.from_dense(data)
    good = mtc.complete(obs, "tucker", rank=2, reg=0)._result
    drifted = good.tensor.to_dense()
    drifted[tuple(np.argwhere(np.isnan(data))[0])] += spike
    tensor = mtc.TuckerTensor(drifted, [np.eye(size) for size in truth.shape])
    final = Fit(good.method, tensor, 0.0, mtc.Status.CONVERGED)

    checked = DriftCheck(Trial(good.method, (good,), 0.01), obs)(obs, final, Control(tol=tol))
    assert [note.code for note in checked.notes] == (["refit-drifted"] if spike else [])
    assert all(isinstance(note, FitWarning) for note in checked.notes)
    if spike and tol is None:
        assert relative_error(checked.tensor.to_dense(), truth) < 0.03
    else:
        assert checked.tensor is tensor


class LogCosh(mtc.Loss):
    def value(self, predicted, observed):
        return np.logaddexp(predicted - observed, observed - predicted) - np.log(2)

    def derivative(self, predicted, observed):
        return np.tanh(predicted - observed)


class Relative(mtc.Loss):
    """It reads the observed value too, so that centring would change its meaning."""

    def value(self, predicted, observed):
        return 0.5 * (predicted - observed) ** 2 / (1 + np.abs(observed))

    def derivative(self, predicted, observed):
        return (predicted - observed) / (1 + np.abs(observed))


def shifted_with_an_empty_slice():
    truth = even_cp((10, 9, 8), 1)
    truth = truth / truth.std() + 300
    data = noisy(truth, 0.6, 0.05, np.random.default_rng(0))
    data[0] = np.nan
    return truth, data


@pytest.mark.parametrize(("loss", "centred"), [(LogCosh(), True), (Relative(), False)])
def test_a_users_loss_is_centred_if_it_reads_the_residual_alone(loss, centred):
    truth, data = shifted_with_an_empty_slice()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of the empty slice
        fit = mtc.complete(data, "cp", rank=2, loss=loss)
    assert bool(fit.method.center) == centred
    if centred:
        assert np.abs(fit.to_dense()[0] - 300).max() < 10
        assert np.sqrt(np.mean((fit.to_dense() - truth)[1:] ** 2)) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 4])
def test_tucker_fits_data_far_from_zero_under_a_loss_of_the_users(seed):
    truth, data = rank_two((9, 8, 7), 0.6, 0.0, seed)
    fit = mtc.complete(data + 1e4, "tucker", loss=LogCosh())
    assert gap_error(fit, truth + 1e4, data) < 1e-3
