import functools
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import manifold_tc as mtc
from benchmarks.convex_reference import (
    completion_optimum,
    mode_weights,
    nuclear,
    overlapped_norm,
    unfolded,
)
from manifold_tc.backends.convex.method import AsMatrix, Latent, Overlapped
from tests.helpers import even_tucker, hide, random_tucker, relative_error, sample

pytestmark = pytest.mark.filterwarnings("ignore:The model rests")

DR = "douglas_rachford"
KINDS = [AsMatrix, Overlapped, functools.partial(Overlapped, solver=DR), Latent]
every_kind = pytest.mark.parametrize("kind", KINDS, ids=["matrix", "admm", DR, "latent"])


def tiny(shape, weighted=False):
    rng = np.random.default_rng(len(shape))
    weights = rng.choice([0.0, 0.3, 1.0, 4.0], size=shape) if weighted else None
    return mtc.Observations.from_dense(hide(rng.normal(size=shape) + 0.3, 0.7), weights=weights)


def recomputed(fit, obs):
    """The objective from the returned tensor alone, which at reg=0 must match the data."""
    weights = mode_weights(fit.method, obs.shape)
    if isinstance(fit.method, Latent):
        norm = sum(weights[t.mode] * nuclear(t.left @ t.right.T) for t in fit.tensor.terms)
    else:
        norm = overlapped_norm(fit.to_dense(), weights)
    residual = fit.predict(obs.indices) - obs.values
    trust = np.ones(len(obs)) if obs.weights is None else obs.weights
    if fit.reg == 0:
        assert np.abs(trust * residual).max() <= 1e-9 * np.abs(obs.values).max()
        return norm
    return 0.5 * trust @ residual**2 + fit.reg * norm


@pytest.mark.parametrize("reg", [0, 0.4])
@pytest.mark.parametrize(
    ("method", "shape", "weighted"),
    [
        (AsMatrix(mode=1), (4, 3, 3), False),
        (AsMatrix(mode=0), (7, 2, 2), True),
        (Overlapped(), (4, 3, 3), False),
        (Overlapped(), (5, 4), False),
        (Overlapped(weights=(2, 0, 0.5, 1)), (2, 3, 2, 2), True),
        (Latent(), (4, 3, 3), False),
        (Latent(weights="scaled"), (2, 3, 2, 2), True),
    ],
    ids=str,
)
def test_optimum_and_gap_against_cvxpy(method, shape, weighted, reg):
    method, obs = method._with_options(reg=reg), tiny(shape, weighted)
    pytest.importorskip("cvxpy")
    best = completion_optimum(method, obs)
    variants = (
        [method, method._with_options(solver=DR)] if isinstance(method, Overlapped) else [method]
    )
    for variant in variants:
        for limit in (0, 1, 3, 12, None):
            fit = mtc.complete(obs, variant, max_iterations=limit)
            assert fit.objective == pytest.approx(recomputed(fit, obs), rel=1e-9)
            assert -1e-7 <= fit.objective / best - 1 <= fit.gap + 1e-7
        assert fit.converged and fit.gap <= 1e-5
        assert all(record.cost / best - 1 <= record.gap + 1e-7 for record in fit.history)
        assert (fit.history[-1].cost, fit.history[-1].gap) == (fit.objective, fit.gap)


@given(
    st.sampled_from(KINDS),
    st.lists(st.integers(1, 4), min_size=2, max_size=4),
    st.sampled_from([0, 1e-7, 0.01, 1, 100]),
    st.integers(0, 100),
)
@pytest.mark.filterwarnings("ignore:No observation")
def test_an_early_gap_bounds_the_distance_to_a_late_objective(kind, shape, reg, seed):
    data = hide(np.random.default_rng(seed).normal(size=shape), 0.7, seed)
    data.flat[0] = 1.0
    obs = mtc.Observations.from_dense(data)
    early, late = (mtc.complete(obs, kind(reg=reg), tol=tol) for tol in (0.05, 1e-7))
    assert late.converged
    assert early.objective / late.objective - 1 <= early.gap
    assert late.objective == pytest.approx(recomputed(late, obs), rel=1e-8)


def test_the_two_solvers_agree():
    obs = sample(random_tucker((12, 11, 10), (2, 3, 2)), 0.5, noise=0.1)
    admm, dr = (mtc.complete(obs, Overlapped(0.5, solver=s), tol=1e-9) for s in ("admm", DR))
    assert dr.objective == pytest.approx(admm.objective, rel=1e-9)
    assert relative_error(dr.to_dense(), admm.to_dense()) < 1e-6


@pytest.mark.parametrize("solver", ["admm", DR])
def test_exact_recovery_at_35_percent(solver):
    truth = random_tucker((50, 50, 20), (7, 8, 9))
    obs = sample(truth, 0.35)
    fit = mtc.complete(obs, Overlapped(reg=0, solver=solver))
    assert isinstance(fit.tensor, mtc.TuckerTensor)
    assert fit.rank == fit.tensor.rank == (7, 8, 9)
    assert relative_error(fit.to_dense(), truth) < 1e-9
    assert fit.objective == pytest.approx(recomputed(fit, obs), rel=1e-9)


def test_the_shortcut_gives_the_answer_early_but_not_the_verdict():
    truth = random_tucker((30, 30, 30), (3, 3, 3))
    fit = mtc.complete(sample(truth, 0.4), Overlapped(reg=0), max_iterations=10)
    assert relative_error(fit.to_dense(), truth) < 1e-9
    assert not fit.converged


@pytest.mark.filterwarnings("ignore:No observation")
def test_the_shortcut_is_dropped_where_low_rank_is_not_the_optimum():
    truth = random_tucker((12, 12, 12), (1, 1, 1))
    fit = mtc.complete(sample(truth, 0.08), Overlapped(reg=0))
    assert fit.converged and fit.objective < 0.99 * overlapped_norm(truth, (1, 1, 1))


@pytest.mark.parametrize("solver", ["admm", DR])
def test_the_splitting_resumes_after_an_interpolant_that_is_not_optimal(solver, monkeypatch):
    obs = sample(even_tucker((10, 9, 8), (2, 2, 2)), 0.3, noise=0.1)
    method = Overlapped(reg=0, solver=solver)
    best, early = (mtc.complete(obs, method, tol=1e-8, max_iterations=n) for n in (None, 5))
    # By convexity the midpoint matches the data, and beats the fifth iterate but not the optimum.
    optimum, nearly = best.objective, (best.to_dense() + early.to_dense()) / 2
    target = "manifold_tc.backends.convex.interpolation.low_rank_interpolant"
    monkeypatch.setattr(target, lambda *_: nearly)
    fit = mtc.complete(obs, method, tol=1e-8)
    assert fit.history[4].cost == pytest.approx(overlapped_norm(nearly, (1, 1, 1)))
    assert fit.history[4].cost > optimum * (1 + 1e-6)
    assert fit.converged and fit.objective == pytest.approx(optimum, rel=1e-8)


def test_latent_finds_the_mode_of_low_rank():
    truth = random_tucker((50, 50, 20), (50, 50, 5))
    fit = mtc.complete(sample(truth, 0.8), Latent(reg=0), tol=1e-3)
    assert fit.rank == (0, 0, 5)
    assert relative_error(fit.to_dense(), truth) < 0.05


def test_a_large_matrix_is_recovered_through_partial_svds():
    truth = random_tucker((200, 180), (3, 3))
    fit = mtc.complete(sample(truth, 0.3), AsMatrix(reg=0))
    assert fit.converged and fit.tensor.rank == (3, 3)
    assert relative_error(fit.to_dense(), truth) < 1e-9


@every_kind
@pytest.mark.parametrize("reg", [0, 0.3])
def test_units_change_nothing(kind, reg):
    data = hide(random_tucker((7, 6, 5), (2, 2, 2)), 0.6, noise=0.1)
    plain = mtc.complete(data, kind(reg=reg))
    for unit in (1e-9, 1e9):
        fit = mtc.complete(unit * data, kind(reg=unit * reg))
        assert (len(fit.history), fit.rank) == (len(plain.history), plain.rank)
        assert relative_error(fit.to_dense() / unit, plain.to_dense()) < 1e-7


def test_an_offset_does_not_hide_the_variation_from_the_stopping_rule():
    truth = random_tucker((14, 14, 14), (2, 2, 2))
    fit = mtc.complete(hide(truth + 1e4, 0.7), Overlapped(reg=0))
    assert relative_error(fit.to_dense() - 1e4, truth) < 1e-3


@every_kind
def test_a_large_reg_gives_zero(kind):
    obs = tiny((4, 3, 3))
    fit = mtc.complete(obs, kind(reg=50))
    assert fit.converged and fit.rank == (0, 0, 0) and not fit.to_dense().any()
    assert fit.objective == pytest.approx(0.5 * obs.values @ obs.values)


@every_kind
def test_reg_left_out_is_about_the_best_on_the_path(kind):
    truth = even_tucker((15, 14, 13), (2, 2, 2))
    obs = sample(truth, 0.45, noise=0.3)
    fit = mtc.complete(obs, kind())
    others = [mtc.complete(obs, kind(reg=reg), tol=1e-3) for reg in (0.03, 0.3, 1, 3)]
    best = min(relative_error(other.to_dense(), truth) for other in others)
    assert relative_error(fit.to_dense(), truth) < 1.25 * best
    assert fit.objective == pytest.approx(recomputed(fit, obs), rel=1e-9)


@every_kind
def test_any_earlier_result_is_a_start(kind):
    obs = tiny((4, 3, 3))
    cold = mtc.complete(obs, kind(reg=0.3))
    again = mtc.complete(obs, kind(reg=0.3), init=cold, max_iterations=1)
    assert again.objective <= cold.objective * (1 + 1e-10)
    for other in (Latent(reg=1), Overlapped(reg=0)):
        warm = mtc.complete(obs, kind(reg=0.3), init=mtc.complete(obs, other))
        assert warm.objective == pytest.approx(cold.objective, rel=1e-5)


@pytest.mark.parametrize("method", [AsMatrix(2, 0.1), Latent(0.1, weights=(9, 9, 1))])
def test_fibres_that_the_model_cannot_see_are_reported(method):
    data = 1 + random_tucker((10, 10, 3), (2, 2, 2))
    data[np.add.outer(range(10), range(10)) % 5 == 0] = np.nan
    with pytest.warns(mtc.FitWarning, match="mode 2 alone, and 20% of the fibres") as caught:
        fit = mtc.complete(data, method)
    assert "unseen-fibres" in [getattr(each.message, "code", None) for each in caught]
    np.testing.assert_allclose(fit.to_dense()[np.isnan(data)], 0, atol=1e-2)


def test_an_unreachable_tolerance_is_reported():
    fit = mtc.complete(tiny((4, 3, 3)), Overlapped(reg=0.3), tol=0)
    assert fit.status is mtc.Status.STALLED and fit.gap < 1e-10


@pytest.mark.parametrize("method", [AsMatrix(1, 0.3), Latent(0.3)])
def test_proximal_gradient_on_the_problem_reaches_the_optimum(method):
    obs = tiny((4, 3, 3), weighted=True)
    problem = method.problem(obs)
    point, step = problem.initial_point(), 1 / (4 * len(problem.norms))
    ahead = point
    for k in range(600):
        point, before = problem.prox(ahead - step * problem.gradient(ahead), step), point
        ahead = point + k / (k + 3) * (point - before)
    assert problem.cost(point) == pytest.approx(mtc.complete(obs, method).objective, rel=1e-4)


def test_overlapped_prox_is_modewise_or_their_average():
    problem = Overlapped(0.2, weights=(1, 3, 0)).problem(tiny((4, 3, 3)))
    point = problem.initial_point()
    before = np.linalg.svd(unfolded(point, 1), compute_uv=False)
    after = np.linalg.svd(unfolded(problem.prox(point, 2.0, mode=1), 1), compute_uv=False)
    np.testing.assert_allclose(after, np.maximum(before - 1.2, 0), atol=1e-10)
    average = 0.25 * problem.prox(point, 4.0, mode=0) + 0.75 * problem.prox(point, 4 / 3, mode=1)
    np.testing.assert_allclose(problem.prox(point, 1.0), average, atol=1e-10)


@every_kind
def test_too_large_is_refused_with_another_method(kind):
    obs = mtc.Observations([[0, 0, 0], [1, 1, 1]], [1.0, 2.0], (15000, 15000, 10000))
    with pytest.raises(MemoryError, match="'tucker' or 'cp'"):
        mtc.complete(obs, kind(reg=1))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Overlapped, Latent])
def test_the_memory_estimate_covers_a_whole_path(kind):
    obs = sample(random_tucker((60, 60, 60), (3, 3, 3)), 0.1, noise=0.1)
    method = kind()
    tracemalloc.start()
    mtc.complete(obs, method, max_iterations=5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak / (8 * 60**3) < method._dense_copies(obs)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("matrix", {"mode": 3}, "Use 0 to 2"),
        ("matrix", {"mode": -1}, "counted from 0"),
        ("overlapped", {"weights": (1, 1)}, "one weight for each mode"),
        ("overlapped", {"weights": (0, 0, 0)}, "not all zero"),
        ("overlapped", {"weights": np.ones((4, 3, 3))}, "belong to Observations"),
        ("overlapped", {"solver": "dr"}, "'douglas_rachford'"),
        ("latent", {"weights": (1, 0, 1)}, "must be positive"),
        ("latent", {"weights": "scale"}, "'scaled'"),
        ("latent", {"reg": -1}, "non-negative"),
    ],
)
def test_bad_options_name_the_remedy(name, options, message):
    with pytest.raises(ValueError, match=message):
        mtc.complete(tiny((4, 3, 3)), name, **options)
