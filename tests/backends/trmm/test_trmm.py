import cvxpy as cp
import numpy as np
import pymanopt
import pytest
from hypothesis import given
from hypothesis import strategies as st

import manifold_tc as mtc
from manifold_tc.backends.trmm.layout import Fibres, table_for
from manifold_tc.backends.trmm.system import Preconditioner, System
from manifold_tc.tensors.dense import unfold
from manifold_tc.tensors.offsets import simple_means
from tests.helpers import data_file, even_tucker, random_tucker, relative_error, sample


def convex_optimum(obs, reg):
    regs = np.broadcast_to(reg, len(obs.shape))
    parts, penalty = [], 0
    flat = np.arange(np.prod(obs.shape)).reshape(obs.shape)
    for mode, size in enumerate(obs.shape):
        parts.append(cp.Variable(flat.size))
        matrix = cp.reshape(parts[-1][unfold(flat, mode).ravel()], (size, -1), order="C")
        penalty += regs[mode] / (2 * size) * cp.square(cp.normNuc(matrix))
    residual = sum(parts)[flat[tuple(obs.indices.T)]] - obs.values
    weights = np.ones(len(obs)) if obs.weights is None else obs.weights
    cost = 0.5 * cp.sum_squares(cp.multiply(np.sqrt(weights), residual)) + penalty
    return cp.Problem(cp.Minimize(cost)).solve(solver="CLARABEL")


def tiny(shape, weighted=False):
    rng = np.random.default_rng(len(shape))
    weights = rng.uniform(0.2, 3, shape) if weighted else None
    return mtc.Observations.from_dense(
        rng.normal(size=shape), rng.random(shape) < 0.6, weights=weights
    )


@pytest.mark.parametrize(
    ("shape", "reg", "weighted"),
    [
        ((4, 3, 3), 1.0, False),
        ((4, 3, 3), 0.01, True),
        ((6, 5), 30.0, False),
        ((3, 2, 2, 2), 0.3, False),
    ],
)
def test_certificate_against_cvxpy(shape, reg, weighted):
    obs = tiny(shape, weighted)
    optimum = convex_optimum(obs, reg)
    full = mtc.complete(obs, "trmm", rank=shape, reg=reg)
    assert full.converged
    assert full.objective == pytest.approx(optimum, rel=1e-6)
    assert full.gap < 1e-5
    for limit in (1, None):
        low = mtc.complete(obs, "trmm", rank=1, reg=reg, max_iterations=limit)
        assert low.gap >= low.objective / optimum - 1 - 1e-7
        assert low.objective >= optimum * (1 - 1e-7)


@pytest.mark.parametrize("weights", [(0.2, 1, 5), (30, 0.5, 1e4)])
def test_a_weight_for_each_mode_against_cvxpy(weights):
    obs = tiny((5, 4, 3), True)
    regs = 0.5 * np.array(weights)
    optimum = convex_optimum(obs, regs)
    for options in ({"reg": 0.5, "weights": weights}, {"reg": regs}):
        full = mtc.complete(obs, "trmm", rank=obs.shape, **options)
        assert full.objective == pytest.approx(optimum, rel=1e-6) and full.gap < 1e-5
        for limit in (1, None):
            low = mtc.complete(obs, "trmm", rank=1, max_iterations=limit, **options)
            assert low.gap >= low.objective / optimum - 1 - 1e-7


def test_a_pair_weighs_its_two_modes_like_the_full_model_of_a_matrix():
    obs = tiny((6, 4))
    fit = mtc.complete(obs, "trmm", rank=4, reg=0.5, weights=(7, 0.4), pair=(0, 1))
    assert fit.objective == pytest.approx(convex_optimum(obs, (3.5, 0.2)), rel=1e-6)


@pytest.mark.slow
def test_the_search_works_with_a_weight_for_each_mode(tmp_path):
    truth = even_tucker((8, 7, 6), (2, 2, 2))
    noise = 0.03 * truth.std() * np.random.default_rng(0).normal(size=truth.shape)
    obs = sample(truth + noise, 0.8)
    fits = [mtc.complete(obs, "trmm", weights=(w, w, 1e6 * w), rank=2) for w in (1, 1024)]
    assert fits[0].reg == pytest.approx(1024 * fits[1].reg)
    assert relative_error(fits[0].to_dense(), truth) < 0.1
    fit = mtc.complete(obs, "trmm", reg=(0.01, 0.01, 1.0))
    assert relative_error(fit.to_dense(), truth) < 0.1 and "0.01" in str(fit)
    for each in (fit, fits[0]):
        each.save(tmp_path / "model.npz")
        assert mtc.load(tmp_path / "model.npz").method == each.method


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": (1, 2)}, "has length 2"),
        ({"weights": (1, 0, 2)}, "must be positive"),
        ({"weights": "scaled"}, "already"),
        ({"reg": (1, 2)}, "has length 2"),
        ({"reg": (1, 0, 2)}, "must be positive"),
        ({"reg": (1, None, 2)}, "finite"),
        ({"reg": ()}, "finite"),
    ],
)
def test_bad_weights_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mtc.complete(tiny((5, 4, 3)), "trmm", **options)


def test_objective_is_that_of_the_returned_tensor():
    obs = tiny((5, 4, 3))
    fit = mtc.complete(obs, "trmm", rank=2, reg=0.5, max_iterations=2)
    expected = 0.5 * np.sum((fit.predict(obs.indices) - obs.values) ** 2)
    for term in fit.tensor.terms:
        nuclear = np.linalg.norm(term.left @ term.right.T, "nuc")
        expected += 0.5 * nuclear**2 / (2 * obs.shape[term.mode])
    assert fit.objective == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("shape", [(7, 6), (6, 5, 4), (4, 3, 4, 3), (3, 3, 2, 3, 3)])
@pytest.mark.parametrize("weighted", [False, True])
def test_taylor_slopes(shape, weighted):
    problem = mtc.TRMM(rank=2, reg=0.5).problem(tiny(shape, weighted))
    assert mtc.check_gradient(problem).passed
    assert mtc.check_hessian(problem).passed


def test_stock_pymanopt_reaches_the_same_cost():
    obs = tiny((5, 4, 3))
    method = mtc.TRMM(rank=(5, 4, 3), reg=1.0)
    result = pymanopt.optimizers.TrustRegions(verbosity=0).run(method.problem(obs))
    assert result.cost == pytest.approx(mtc.complete(obs, method).objective, rel=1e-7)


def test_a_warm_start_wakes_collapsed_columns():
    obs = tiny((5, 4, 3))
    narrow = mtc.complete(obs, "trmm", rank=1, reg=0.1)
    assert narrow.gap > 0.1
    assert mtc.complete(obs, "trmm", rank=5, reg=0.1, init=narrow).gap < 1e-5


@pytest.mark.parametrize("folds", [1, 3])
def test_choices_ignore_units(folds):
    truth = even_tucker((12, 10, 8), (1, 1, 1))
    obs = sample(truth, 0.7, noise=0.3)
    fit = mtc.complete(obs, "trmm", folds=folds)
    tiny_units = mtc.Observations(obs.indices, obs.values * 2.0**-30, obs.shape)
    scaled = mtc.complete(tiny_units, "trmm", folds=folds)
    assert relative_error(fit.to_dense(), truth) < 0.4
    assert (scaled.rank, scaled.reg) == (fit.rank, fit.reg)
    assert relative_error(scaled.to_dense() * 2.0**30, fit.to_dense()) < 1e-4


def test_rank_grows_until_the_gap_closes():
    fit = mtc.complete(sample(random_tucker((30, 25), (3, 3)), 0.7), "trmm", reg=0.1)
    assert sum(fit.rank) >= 3
    assert fit.gap < 1e-2


@pytest.mark.parametrize("optimizer", ["lbfgs", "trust_regions", "conjugate_gradients"])
def test_minimize_takes_the_steps_of_complete(optimizer):
    obs, method = tiny((5, 4, 3), True), mtc.TRMM(rank=5, reg=0.5, optimizer=optimizer)
    fit, solution = mtc.complete(obs, method), mtc.minimize(method.problem(obs))
    costs = [[record.cost for record in result.history[:3]] for result in (fit, solution)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-9)
    assert solution.cost == pytest.approx(fit.objective, rel=1e-6)
    assert fit.gap < 1e-4


def test_recorded_costs_have_their_stated_accuracy():
    obs, method = tiny((12, 10, 3)), mtc.TRMM(rank=2, reg=0.1)
    exact, seen = method.problem(obs), []
    mtc.complete(
        obs, method, callback=lambda record: seen.append((record, exact.cost(record.point)))
    )
    assert len(seen) > 5
    for record, cost in seen:
        assert -1e-11 <= cost / record.cost - 1 <= min(0.1, 3 * record.error) ** 2 + 1e-11


def test_the_default_takes_fewer_products_than_trust_regions(monkeypatch):
    obs, apply, counts = (
        sample(random_tucker((40, 40, 3), (6, 6, 3)), 0.3, noise=0.3),
        System.__call__,
        [],
    )

    def counted(system, vector, out):
        counts[-1] += 1
        apply(system, vector, out)

    monkeypatch.setattr(System, "__call__", counted)
    for optimizer in ("lbfgs", "trust_regions"):
        counts.append(0)
        assert mtc.complete(obs, "trmm", rank=3, reg=1.0, tol=1e-3, optimizer=optimizer).converged
    assert counts[0] < counts[1]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("short", [4, 9])
def test_the_preconditioner_inverts_short_fibres_and_the_diagonal_of_long_ones(short, weighted):
    obs = tiny((7, 6, short), weighted)
    problem = mtc.TRMM(rank=3, reg=0.1).problem(obs)
    # With weight on the last mode alone, the system is that mode's blocks.
    system = System(problem.modes, [0, 0, 30], problem.initial_point(), problem.root_weights)
    inverse, identity = Preconditioner(system), np.eye(len(obs))
    matrix, solved = np.empty_like(identity), identity * inverse.scales
    for unit, image, column in zip(identity, matrix, solved, strict=True):
        system(unit, image)
        inverse.solve_blocks(unit, column)
    expected = np.linalg.inv(matrix) if short == 4 else np.diag(1 / np.diag(matrix))
    np.testing.assert_allclose(solved, expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "offset"), [(1.0, 3.5), (1e-6, 3e-4)])
def test_defaults_beat_simple_means_on_ratings(scale, offset):
    rng = np.random.default_rng(0)
    tastes = 0.5 * rng.normal(size=(120, 2)) @ rng.normal(size=(2, 90))
    noisy = tastes + rng.normal(0, 0.5, (120, 1)) + rng.normal(0, 0.5, tastes.shape)
    truth = offset + scale * noisy
    known = rng.random(truth.shape) < np.linspace(0.02, 0.6, 90)
    obs = mtc.Observations.from_dense(truth, known)
    ours, means = (
        np.linalg.norm((model.to_dense() - truth)[~known])
        for model in (mtc.complete(obs, "trmm"), simple_means(obs))
    )
    assert ours < 0.92 * means


def test_an_unknown_optimizer_is_refused():
    with pytest.raises(ValueError, match="trust_regions"):
        mtc.TRMM(optimizer="newton")


def test_zero_reg_is_refused():
    with pytest.raises(ValueError, match="positive"):
        mtc.TRMM(reg=0)


@pytest.mark.slow
def test_baboon_meets_the_published_error():
    from PIL import Image

    truth = np.asarray(Image.open(data_file("images/baboon.bmp"))) / 255
    # A published figure leaves no margin, so the mask is the same under every test seed.
    known = np.random.Generator(np.random.PCG64(0)).random(truth.shape) < 0.1
    fit = mtc.complete(np.where(known, truth, np.nan), "trmm", rank=(4, 4, 3))
    assert np.sqrt(np.mean((fit.to_dense() - truth)[~known] ** 2)) <= 0.121


@given(
    shape=st.lists(st.integers(1, 6), min_size=2, max_size=4),
    width=st.sampled_from([1, 3, 5, 9, 20]),
    seed=st.integers(0, 99),
)
def test_kernels_match_numpy(shape, width, seed):
    rng = np.random.default_rng(seed)
    known = rng.random(shape) < 0.5
    known.flat[0] = True
    first, second = rng.normal(size=(2, *shape)) * known
    obs = mtc.Observations.from_dense(first, known)
    for mode, size in enumerate(shape):
        fibres, a, b = Fibres(obs, mode), unfold(first, mode), unfold(second, mode)
        left, right = rng.normal(size=(2, size, width))
        out = np.zeros(len(obs))
        fibres.add_projection(table_for(left), table_for(right), obs.values, out)
        expected = np.moveaxis(np.tensordot(left @ right.T, first, (1, mode)), 0, mode)
        np.testing.assert_allclose(out, expected[known], atol=1e-11)
        product = fibres.gram_product(obs.values, second[known], left)
        np.testing.assert_allclose(product, a @ b.T @ left, atol=1e-11)
        top = fibres.top_eigenpairs(obs.values, 1)[0]
        np.testing.assert_allclose(top, np.linalg.norm(a, 2) ** 2)
        model = mtc.UnfoldingSum(obs.shape, (fibres.unfolding(left, obs.values, "float64"),))
        np.testing.assert_allclose(unfold(model.to_dense(), mode), left @ left.T @ a, atol=1e-11)


@pytest.mark.parametrize("shape", [(600, 40, 3), (900, 2, 2)])
def test_long_modes_bound_the_top_eigenvalue_from_above(shape):
    obs = sample(np.random.default_rng(1).normal(size=shape), 0.3)
    dense = np.zeros(shape)
    dense[tuple(obs.indices.T)] = obs.values
    exact = np.linalg.norm(unfold(dense, 0), 2) ** 2
    top = Fibres(obs, 0).top_eigenpairs(obs.values, 2)[0][0]
    assert exact * (1 - 1e-12) <= top <= exact * (1 + 1e-6)
