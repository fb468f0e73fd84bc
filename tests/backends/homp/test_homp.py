"""Matching pursuit as a method."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import manifold_tc as mtc
from manifold_tc import HoMP
from manifold_tc.data.holdout import holdout
from manifold_tc.data.observations import canonical
from manifold_tc.methods.search import resolve
from manifold_tc.solvers.driver import Control
from manifold_tc.terms.losses import _NAMED
from tests.helpers import even_cp, hide, random_cp, relative_error, sample

UPDATES = ["plain", "relaxed", "orthogonal", "lipschitz"]
TRUTH = even_cp((16, 18, 14), 3)
OBS = sample(TRUTH, 0.5)


def atoms_at(fit, obs):
    """One column for each weighted atom."""
    rows = [f[i] for f, i in zip(fit.tensor.factors, obs.indices.T, strict=True)]
    return np.prod(rows, axis=0)


def weighted(obs):
    weights = np.random.default_rng(0).uniform(0.2, 3, len(obs))
    return mtc.Observations(obs.indices, obs.values, obs.shape, weights=weights)


def never_rises(fit):
    return np.all(np.diff([record.cost for record in fit.history]) <= 0)


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("update", UPDATES)
def test_on_a_whole_matrix_it_is_the_svd(update, refine):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(size, 5)))[0] for size in (12, 9))
    scaled = left * [16, 8, 4, 2, 1]
    fit = mtc.complete(scaled @ right.T, HoMP(3, update, refine=refine))
    np.testing.assert_allclose(fit.to_dense(), scaled[:, :3] @ right[:, :3].T, atol=1e-4)


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("update", UPDATES)
def test_each_rule_sets_the_weights_that_it_states(update, refine):
    obs = weighted(OBS)
    before, after = (mtc.complete(obs, HoMP(rank, update, refine=refine)) for rank in (5, 6))
    atoms, earlier, root = atoms_at(after, obs), before.predict(obs.indices), obs.weights**0.5
    new = atoms[:, -1] / np.linalg.norm(after.tensor.factors[0][:, -1])

    def least_squares(basis, target):
        return basis @ np.linalg.lstsq(basis * root[:, None], target * root, rcond=None)[0]

    residual = obs.values - earlier
    expected = {
        "plain": earlier + least_squares(new[:, None], residual),
        "relaxed": least_squares(np.column_stack([earlier, new]), obs.values),
        "orthogonal": least_squares(atoms, obs.values),
        "lipschitz": earlier + new * (new @ (obs.weights * residual)) / obs.weights.max(),
    }[update]
    np.testing.assert_allclose(after.predict(obs.indices), expected, atol=1e-9)


@pytest.mark.parametrize("update", UPDATES)
def test_it_recovers_a_low_rank_tensor(update):
    fit = mtc.complete(OBS, "homp", rank=40, update=update)
    assert relative_error(fit.to_dense(), TRUTH) < 0.06
    assert fit.converged and fit.rank == len(fit.history) == 40 and never_rises(fit)


class LogCosh(mtc.Loss):
    def value(self, predicted, observed):
        return np.logaddexp(predicted - observed, observed - predicted) - np.log(2)

    def derivative(self, predicted, observed):
        return np.tanh(predicted - observed)


@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("loss", [*_NAMED, LogCosh()], ids=lambda loss: str(loss)[:17])
def test_every_loss_falls_and_is_reported(loss, update):
    values = OBS.values.clip(-3, 3)
    values = {"logistic": values > 0, "poisson": np.round(np.exp(values))}.get(loss, values)
    obs = weighted(mtc.Observations(OBS.indices, values, OBS.shape))
    fit = mtc.complete(obs, "homp", rank=6, update=update, loss=loss)
    cost = fit.method.loss_function.value(fit.tensor.entries(obs.indices), obs.values) @ obs.weights
    assert fit.objective == pytest.approx(cost)
    assert never_rises(fit) and fit.objective < fit.history[0].cost


def test_the_orthogonal_rule_minimises_a_general_loss_too():
    from scipy.optimize import minimize

    loss = mtc.Huber(0.1)
    fit = mtc.complete(OBS, "homp", rank=6, update="orthogonal", loss=loss)
    atoms = atoms_at(fit, OBS)
    best = minimize(lambda weights: loss.value(atoms @ weights, OBS.values).sum(), np.ones(6))
    assert fit.objective == pytest.approx(best.fun, rel=2e-3)


@pytest.mark.parametrize("loss", ["cauchy", mtc.Cauchy(0.02), "l1", "capped_l1", "log_sum"])
def test_robust_losses_ignore_outliers(loss):
    truth, rng = even_cp((24, 24, 24), 2), np.random.default_rng(1)
    spoiled = truth + (rng.random(truth.shape) < 0.1) * rng.uniform(-30, 30, truth.shape)
    robust, squared = (
        relative_error(mtc.complete(hide(spoiled, 0.5), HoMP(loss=name)).to_dense(), truth)
        for name in (loss, "squared")
    )
    assert robust < squared / 5


def test_a_scale_is_found_at_a_given_rank():
    data = hide(TRUTH, 0.6, noise=0.1)
    data[np.random.default_rng(1).random(data.shape) < 0.05] += 20
    fit = mtc.complete(data, "homp", rank=8, loss="cauchy")
    assert fit.method.loss.scale == pytest.approx(2.385 * 0.1, rel=0.25)
    assert relative_error(fit.to_dense(), TRUTH) < 0.1 and never_rises(fit)


def test_counts_far_from_one_under_the_poisson_loss():
    rates = np.exp(6 + 0.3 * TRUTH)
    counts = np.random.default_rng(0).poisson(rates)
    fit = mtc.complete(hide(counts, 0.6), "homp", loss="poisson")
    assert np.median(np.abs(fit.to_dense() / rates - 1)) < 0.05


def test_the_number_of_atoms_is_chosen_and_then_fitted_to_every_entry():
    obs = sample(TRUTH, 0.5, noise=0.3)
    fit = mtc.complete(obs, "homp")
    assert 3 <= fit.rank == fit.method.rank <= 12
    np.testing.assert_array_equal(fit.to_dense(), mtc.complete(obs, fit.method).to_dense())
    overfit = mtc.complete(obs, "homp", rank=80)
    assert relative_error(fit.to_dense(), TRUTH) < 0.7 * relative_error(overfit.to_dense(), TRUTH)


def test_cross_validation_scores_each_number_of_atoms_on_every_entry():
    obs = canonical(sample(TRUTH, 0.5, noise=0.3))
    fit = resolve(HoMP(folds=3), obs, Control())
    assert 3 <= fit.method.rank <= 12 and fit.method.folds == 3
    errors = [
        mtc.complete(train, HoMP(fit.method.rank)).predict(held.indices) - held.values
        for train, held in holdout(obs, 0, 3)
    ]
    assert sum(map(len, errors)) == len(obs)
    assert fit.report.error == pytest.approx(np.sqrt(np.mean(np.concatenate(errors) ** 2)))


@pytest.mark.parametrize("update", UPDATES)
def test_a_resumed_pursuit_equals_an_unbroken_one(update):
    part = mtc.complete(OBS, HoMP(9, update), max_iterations=4)
    assert part.rank == 4 and not part.converged
    resumed, whole = (mtc.complete(OBS, HoMP(9, update), init=init) for init in (part, None))
    assert len(resumed.history) == 5
    np.testing.assert_allclose(resumed.to_dense(), whole.to_dense(), atol=1e-7)


def test_a_full_start_from_other_data_is_not_kept():
    start = mtc.complete(sample(-TRUTH, 0.5), "homp", rank=8)
    assert relative_error(mtc.complete(OBS, "homp", rank=8, init=start).to_dense(), TRUTH) < 0.1


def test_the_last_atom_at_the_iteration_limit_counts_as_converged():
    assert mtc.complete(OBS, "homp", rank=3, max_iterations=3).converged


def test_refining_copes_with_skewed_entries():
    rng = np.random.default_rng(0)
    truth = 3 + 0.5 * even_cp((60, 50, 20), 2)
    chance = np.einsum("i,j->ij", *(np.arange(1, size + 1) ** -0.5 for size in (60, 50)))
    data = np.where(rng.random(truth.shape) < chance[..., None], truth, np.nan)
    refined, paper = (
        relative_error(mtc.complete(data, HoMP(15, refine=refine)).to_dense(), truth)
        for refine in (True, False)
    )
    assert refined < 0.04 and refined < paper / 5


@pytest.mark.filterwarnings("ignore:No observation")
@given(
    st.lists(st.integers(1, 5), min_size=2, max_size=5),
    st.sampled_from(UPDATES),
    st.booleans(),
    st.sampled_from([1e-9, 1e9]),
)
def test_any_order_and_any_units(shape, update, refine, unit):
    data = hide(random_cp(shape, 2), 0.7)
    data.flat[0] = 1.0
    plain, scaled = (mtc.complete(data * u, HoMP(2, update, refine=refine)) for u in (1, unit))
    assert never_rises(plain) and plain.objective < 0.5 * np.nansum(data**2)
    assert scaled.objective / unit**2 == pytest.approx(plain.objective, rel=1e-3, abs=1e-9)
    assert np.isfinite(scaled.to_dense()).all()


def test_the_problem_gives_the_gradient_at_the_observed_entries():
    obs = weighted(OBS)
    problem = HoMP(rank=2).problem(obs)
    zero, point = problem.initial_point(), mtc.complete(obs, "homp", rank=2).tensor
    assert problem.cost(zero) == pytest.approx(0.5 * obs.weights @ obs.values**2)
    assert not problem.tensor(zero).to_dense().any()
    residual = point.entries(obs.indices) - obs.values
    np.testing.assert_allclose(problem.gradient(point), obs.weights * residual, atol=1e-12)
    sampling = problem.data.measurement
    np.testing.assert_array_equal(
        sampling.adjoint(sampling.measure(TRUTH)), np.nan_to_num(OBS.to_dense())
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"update": "greedy"}, "'plain', 'relaxed', 'orthogonal', 'lipschitz'"),
        ({"rank": (2, 2, 2)}, "positive integer"),
        ({"rank": 0}, "positive integer"),
        ({"folds": 0}, "folds must be a positive integer"),
        ({"refine": "no"}, "True or False"),
        ({"loss": "hubert"}, "'huber'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        HoMP(**options)
