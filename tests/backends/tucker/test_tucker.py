import pickle
from dataclasses import replace

import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import manifold_tc as mtc
from benchmarks.ratings import ratings
from manifold_tc.data.entries import Entries
from manifold_tc.data.observations import canonical, take
from manifold_tc.methods.fitting import fit_method
from manifold_tc.solvers.driver import Control
from tests.helpers import even_cp, even_tucker, hide, random_tucker, relative_error, sample

SHAPE, RANK = (20, 24, 16), (3, 4, 2)
TRUTH = even_tucker(SHAPE, RANK)


class LogCosh(mtc.Loss):
    def value(self, predicted, observed):
        return np.logaddexp(predicted - observed, observed - predicted)

    def derivative(self, predicted, observed):
        return np.tanh(predicted - observed)


def fit(data, **options):
    return mtc.complete(data, "tucker", **{"rank": RANK, "reg": 0, **options})


def graded(size, condition, seed):
    """A cube of rank 5 whose every unfolding has this condition number."""
    rng = np.random.default_rng(seed)
    factors = [np.linalg.qr(rng.normal(size=(size, 5)))[0] for _ in range(3)]
    return np.einsum("r,ir,jr,kr->ijk", np.geomspace(1, 1 / condition, 5), *factors, optimize=True)


@pytest.mark.parametrize("shape", [(9, 7), (6, 8, 5), (6, 4, 5, 3), (4, 3, 5, 2, 3)])
@pytest.mark.parametrize("loss", ["squared", mtc.Cauchy(1.0), "logistic", "poisson", LogCosh()])
def test_the_objective_and_its_taylor_slopes(shape, loss):
    rng = np.random.default_rng(0)
    indices = np.argwhere(rng.random(shape) < 0.6)
    values, weights = rng.integers(2, size=len(indices)), rng.uniform(0.5, 2, len(indices))
    method = mtc.Tucker(rank=2, reg=0.3, loss=loss)
    problem = method.problem(mtc.Observations(indices, values, shape, weights=weights))
    point = problem.manifold.random_point(0)
    model = problem.tensor(point).to_dense()
    data = weights @ method.loss_function.value(model[tuple(indices.T)], values)
    assert problem.cost(point) == pytest.approx(data + 0.15 * np.sum(model**2))
    first, second = mtc.check_gradient(problem), mtc.check_hessian(problem)
    assert first.passed and second.passed
    assert (first.slope, second.slope) == pytest.approx((2, 3), abs=0.3)


def test_the_preconditioner_inverts_the_hessian_under_separable_weights():
    rng = np.random.default_rng(0)
    weights = np.einsum("i,j,k->ijk", *(rng.uniform(0.1, 3, size) for size in SHAPE))
    problem = mtc.Tucker(RANK, 0).problem(mtc.Observations.from_dense(TRUTH, weights=weights))
    manifold = problem.manifold
    point = manifold.random_point(0)
    point[0] *= np.array([1, 1e-3])
    vector = manifold.random_tangent_vector(point, 1)
    back = problem.preconditioner(point, problem.gauss_newton(point, vector))
    assert manifold.norm(point, back - vector) < 0.02


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"hessian": "exact"},
        {"hessian": "gauss_newton"},
        {"optimizer": "conjugate_gradients"},
        {"dtype": "float32"},
        {"reg": None},
    ],
    ids=str,
)
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_exact_recovery_in_any_units(options, scale):
    result = fit(hide(scale * TRUTH, 0.2), **options)
    assert result.converged and result.reg == 0 and result.history
    assert relative_error(result.to_dense(), scale * TRUTH) < 1e-8


def test_all_optimizers_reach_one_optimum_on_noisy_data():
    obs = sample(TRUTH, 0.3, noise=0.2)
    best = fit(obs, reg=0.01)
    other = fit(obs, reg=0.01, optimizer="conjugate_gradients")
    assert best.converged and other.converged
    assert other.objective == pytest.approx(best.objective, rel=1e-10)
    problem = best.method.problem(obs)
    stock = pymanopt.optimizers.TrustRegions(verbosity=0)
    result = stock.run(problem, initial_point=problem.initial_point())
    assert result.cost == pytest.approx(best.objective, rel=1e-10)


def test_trust_regions_converge_superlinearly():
    errors = [record.error for record in fit(sample(TRUTH, 0.3, noise=0.1)).history][-4:]
    rates = np.divide(errors[1:], errors[:-1])
    assert np.all(np.diff(rates) < 0) and rates[-1] < 1e-3


def test_conditioning_hardly_changes_the_iteration_count():
    counts = []
    for condition in (1, 100):
        truth = graded(100, condition, 0)
        result = fit(sample(truth, 0.05), rank=5)
        assert relative_error(result.to_dense(), truth) < 1e-8
        counts.append(len(result.history))
    assert counts[1] <= 3 * counts[0]


@pytest.mark.parametrize("reg", [0, None])
def test_a_rank_above_the_truth_is_harmless_on_exact_data(reg):
    result = fit(hide(TRUTH, 0.3), rank=5, reg=reg)
    assert result.rank == (5, 5, 5) and result.converged
    assert relative_error(result.to_dense(), TRUTH) < 1e-7


@pytest.mark.parametrize("noise", [0, 0.05])
def test_the_rank_is_found(noise):
    result = mtc.complete(hide(TRUTH, 0.3, noise=noise), "tucker")
    assert result.rank == result.method.rank == RANK
    assert relative_error(result.to_dense(), TRUTH) < max(noise / 2, 1e-8)


@pytest.mark.parametrize("rank", [(2, 1, 2, 1), (1, 3, 1, 3), (2, 2, 4, 4)])
def test_uneven_ranks_are_found(rank):
    truth = random_tucker((11, 13, 10, 9), rank)
    assert mtc.complete(hide(truth, 0.15), "tucker").rank == rank


def test_skewed_ratings_are_fitted_near_their_noise():
    data = ratings(60_000, (900, 300, 40))
    result = fit(data.observations(), rank=(9, 9, 3), reg=2e-5, max_iterations=12)
    assert data.score(result)[0] < 1.2


def test_rank_7_8_9_is_found():
    truth = random_tucker((50, 50, 20), (7, 8, 9))
    assert mtc.complete(hide(truth, 0.3), "tucker").rank == (7, 8, 9)


@pytest.mark.parametrize("loss", ["huber", "generalized_huber", "l1_l2", "fair", "cauchy"])
def test_robust_losses_ignore_outliers(loss):
    rng = np.random.default_rng(1)
    outliers = (rng.random(SHAPE) < 0.1) * rng.choice([-10, 10], SHAPE)
    data = hide(TRUTH + outliers, 0.5, noise=0.02)
    assert relative_error(fit(data, loss=loss).to_dense(), TRUTH) < 0.02


@pytest.mark.slow
def test_counts_and_labels_give_rates_and_probabilities():
    rng, smooth = np.random.default_rng(0), even_cp(SHAPE, 2, 1)
    rates, chances = np.exp(0.7 * smooth), expit(3 * smooth)
    counts = mtc.complete(hide(rng.poisson(rates), 0.9), "tucker", loss="poisson")
    labels = mtc.complete(hide(rng.random(SHAPE) < chances, 0.9), "tucker", loss="logistic")
    assert counts.rank == labels.rank == (2, 2, 2)
    assert relative_error(counts.to_dense(), rates) < 0.25
    assert np.abs(labels.to_dense() - chances).mean() < 0.06


def test_large_counts_are_not_shrunk():
    rates = np.exp(7 + 0.3 * TRUTH)
    counts = hide(np.random.default_rng(0).poisson(rates), 0.5)
    assert relative_error(mtc.complete(counts, "tucker", loss="poisson").to_dense(), rates) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_search_is_exact_on_clean_data(loss):
    truth = random_tucker((8, 7, 6), (1, 1, 1))
    result = mtc.complete(hide(truth, 0.6), "tucker", loss=loss)
    assert result.rank == (1, 1, 1) and relative_error(result.to_dense(), truth) < 1e-6


@pytest.mark.parametrize("limit", [0, 1, 2])
def test_an_early_stop_has_the_rank_asked_for_and_can_be_continued(limit):
    truth = graded(25, 100, 0)
    obs = sample(truth, 0.3)
    early = fit(obs, rank=5, max_iterations=limit)
    assert early.tensor.rank == (5, 5, 5) and len(early.history) == limit and not early.converged
    residual = early.predict(obs.indices) - obs.values
    assert early.objective == pytest.approx(residual @ residual / 2)
    assert relative_error(fit(obs, rank=5, init=early).to_dense(), truth) < 1e-8


def test_a_start_of_another_form_or_rank():
    obs = sample(TRUTH, 0.3)
    larger = fit(obs, rank=5, max_iterations=3)
    assert relative_error(fit(obs, init=larger).to_dense(), TRUTH) < 1e-8
    rng = np.random.default_rng(0)
    cp = mtc.CPTensor([rng.normal(size=(size, 2)) for size in SHAPE])
    start = replace(larger.result, tensor=cp)
    kept = fit_method(mtc.Tucker(2, 0), canonical(obs), Control(max_iterations=0), start)
    assert_allclose(kept.tensor.to_dense(), cp.to_dense(), atol=1e-12)


class InParts(Entries):
    """Entries split along the longest mode, in parts that forget everything between calls."""

    def __init__(self, obs):
        self.obs, self.shape, self._axes, self._cache = obs, obs.shape, obs._axes, {}
        self.parts = [take(obs, obs.indices[:, 1] % 2 == side) for side in (0, 1)]

    def __len__(self):
        return len(self.obs)

    def split(self, fraction, seed=0):
        return tuple(InParts(side) for side in self.obs.split(fraction, seed))

    def _sum_over_parts(self, function, *args):
        def add(a, b):
            return type(a)(map(add, a, b)) if isinstance(a, list | tuple) else a + b

        calls = (pickle.loads(pickle.dumps((function, part, args))) for part in self.parts)
        return add(*(call(part, *arguments) for call, part, arguments in calls))


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_entries_in_parts_give_the_same_iterates(loss):
    obs, control = canonical(sample(TRUTH, 0.3, noise=0.1)), Control(max_iterations=3)
    method = mtc.Tucker(RANK, 1e-3, loss)
    whole, parts = (fit_method(method, data, control) for data in (obs, InParts(obs)))
    assert relative_error(parts.tensor.to_dense(), whole.tensor.to_dense()) < 1e-8


@pytest.mark.parametrize("option", ["optimizer", "hessian", "dtype", "loss"])
def test_a_misspelt_choice_lists_the_valid_ones(option):
    with pytest.raises(ValueError, match="Use one of"):
        mtc.Tucker(**{option: "other"})
