"""Every backend's problem, through the one interface and with every solver."""

import re
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import manifold_tc as mtc
from tests.helpers import random_cp, relative_error, sample

TRUTH = random_cp((9, 8, 7), 2)
OBS = sample(TRUTH, 0.8, noise=0.02)
WEIGHTED = mtc.Observations(OBS.indices, OBS.values, OBS.shape, weights=1 + OBS.indices[:, 0] % 3)
METHODS = {
    "trmm": mtc.TRMM(rank=3, reg=0.05),
    "tucker": mtc.Tucker(rank=2, reg=1e-3),
    "cp": mtc.CP(rank=2, reg=0.1),
    "tt": mtc.TT(rank=2, reg=1e-3),
    "matrix": mtc.AsMatrix(reg=0.3),
    "overlapped": mtc.Overlapped(reg=0.3),
    "latent": mtc.Latent(reg=0.3),
    "nort": mtc.NORT(reg=0.3),
    "homp": mtc.HoMP(rank=8),
    "kriging": mtc.Kriging(reg=0.01, covariance=[np.eye(size) + 0.05 for size in OBS.shape]),
}
VARIANTS = {
    "nort-graphs": mtc.NORT(reg=(0.3, 1.0), modes=(0, 2), graphs={1: mtc.chain_graph(8)}),
    "nort-robust": mtc.NORT("scad", reg=0.3, loss=mtc.Fair(0.5)),
    "homp-robust": mtc.HoMP(rank=3, loss=mtc.Cauchy(1.0), update="orthogonal"),
    "cp-single": mtc.CP(rank=2, reg=0.1, dtype="float32"),
    "tucker-lbfgs": mtc.Tucker(rank=2, reg=1e-3, optimizer="lbfgs"),
}
RIEMANNIAN = {"trust_regions", "conjugate_gradients", "lbfgs"}
SPLITTING = {"admm", "douglas_rachford", "proximal_average"}
SUITED = {
    **dict.fromkeys(["trmm", "tucker", "kriging"], RIEMANNIAN),
    **dict.fromkeys(["matrix", "overlapped", "latent"], SPLITTING),
    **dict.fromkeys(["cp", "tt"], RIEMANNIAN | {"als"}),
    "nort": {"proximal_average"},
    "homp": {"pursuit"},
}
ALL = METHODS | VARIANTS
each = pytest.mark.parametrize("name", METHODS)
each_variant = pytest.mark.parametrize("name", ALL)


@cache
def fitted(name):
    return mtc.complete(OBS, ALL[name])


@cache
def near_the_truth(name):
    return mtc.complete(TRUTH, ALL.get(name, "auto"))


def test_a_kriging_problem_learns_the_covariance_that_complete_does():
    method = mtc.Kriging(reg=0.01)
    objective = mtc.complete(OBS, method).objective
    assert mtc.minimize(method.problem(OBS)).cost == pytest.approx(objective, rel=1e-5)


@each_variant
def test_minimize_reaches_the_objective_of_complete(name):
    fit, problem = fitted(name), ALL[name].problem(OBS)
    solution = mtc.minimize(problem)
    assert solution.converged
    assert solution.cost == pytest.approx(fit.objective, rel=1e-5)
    assert solution.cost == pytest.approx(problem.cost(solution.point), rel=1e-9)
    assert relative_error(solution.tensor.to_dense(), fit.to_dense()) < 1e-3
    assert (solution.gap is None) == (fit.gap is None)


@each
@pytest.mark.parametrize("solver", sorted(set().union(*SUITED.values())))
def test_a_solver_solves_what_it_suits_and_names_the_others(name, solver):
    problem = METHODS[name].problem(OBS)
    if solver in SUITED[name]:
        solution = mtc.minimize(problem, solver)
        assert solution.cost == pytest.approx(fitted(name).objective, rel=2e-3)
        return
    with pytest.raises(ValueError, match="does not suit") as refusal:
        mtc.minimize(problem, solver)
    offered = set(re.findall(r"'(\w+)'", str(refusal.value).partition("Use")[2]))
    assert offered == SUITED[name] | {"gradient_descent"}


@each_variant
def test_gradient_descent_gains_most_of_what_there_is(name):
    problem = ALL[name].problem(OBS)
    start, best = problem.cost(problem.initial_point()), fitted(name).objective
    solution = mtc.minimize(problem, "gradient_descent", max_iterations=12)
    assert solution.cost < start - 0.5 * (start - best)
    assert np.all(np.diff([record.cost for record in solution.history]) < 0)


@pytest.mark.slow
@each_variant
def test_the_checks_pass_and_catch_a_wrong_gradient(name, monkeypatch):
    problem = ALL[name].problem(WEIGHTED)
    assert mtc.check_gradient(problem).passed and mtc.check_hessian(problem).passed
    gradient, hessian = problem.gradient, problem.hessian
    monkeypatch.setattr(problem, "hessian", lambda x, v: 1.1 * hessian(x, v))
    assert not mtc.check_hessian(problem).passed
    monkeypatch.setattr(problem, "gradient", lambda x: 1.1 * gradient(x))
    assert not mtc.check_gradient(problem).passed


@each_variant
def test_directions_form_a_vector_space(name):
    problem = ALL[name].problem(OBS)
    x = mtc.minimize(problem, "gradient_descent", max_iterations=1).point
    g, h = problem.gradient(x), problem._random_direction(x, np.random.default_rng(0))
    gg, gh, hh = (problem.inner(x, *pair) for pair in ((g, g), (g, h), (h, h)))
    mixed = np.float64(2.0) * g - h * 3.0 + -g
    assert problem.inner(x, mixed, mixed) == pytest.approx(gg - 6 * gh + 9 * hh, rel=1e-9)
    assert mtc.check_gradient(problem, x, g).passed


@pytest.mark.parametrize("name", ["nort", "nort-graphs", "homp", "overlapped", "latent"])
@given(reg=st.sampled_from([0.03, 1.0, 8.0]), steps=st.integers(0, 3))
def test_a_small_step_against_the_gradient_lowers_the_cost(name, reg, steps):
    method = ALL[name] if name == "homp" else ALL[name]._with_options(reg=reg)
    problem = method.problem(OBS)
    x = mtc.minimize(problem, "gradient_descent", max_iterations=steps).point
    moved = problem.step(x, -1.0 * problem.gradient(x), 0.01)
    assert problem.cost(moved) <= problem.cost(x) * (1 + 1e-12)
    assert steps or problem.cost(moved) < problem.cost(x)


def test_a_step_of_nort_in_one_mode_thresholds_the_singular_values():
    problem = mtc.NORT("nuclear", reg=2.0, modes=(0,)).problem(OBS)
    x = problem.initial_point()
    gradient = problem.gradient(x)
    target = problem.tensor(x).to_dense() - 0.7 * gradient.to_dense()
    u, sigma, vt = np.linalg.svd(target.reshape(9, -1), full_matrices=False)
    found = problem.tensor(problem.step(x, -gradient, 0.7)).to_dense().reshape(9, -1)
    np.testing.assert_allclose(found, u * np.maximum(sigma - 1.4, 0) @ vt, atol=1e-9)


def test_a_step_of_pursuit_adds_the_leading_atom_until_the_rank_is_full():
    matrix = np.diag([5.0, 2.0, 1.0])
    problem = mtc.HoMP(rank=1).problem(mtc.Observations.from_dense(matrix))
    x = problem.initial_point()
    for share in (0.5, 0.75):
        x = problem.step(x, -problem.gradient(x), 0.5)
        np.testing.assert_allclose(
            problem.tensor(x).to_dense(), np.diag([5 * share, 0, 0]), atol=1e-8
        )


@pytest.mark.parametrize("method", [mtc.NORT(reg=1e-3), mtc.HoMP(rank=5)], ids=lambda m: m.name)
def test_steps_on_a_large_tensor_keep_a_low_rank(method):
    obs = sample(random_cp((60, 60, 60), 1), 0.05)
    problem = method.problem(obs)
    x = start = problem.initial_point()
    for _ in range(2):
        x = problem.step(x, -problem.gradient(x), 1.0)
    assert problem.cost(x) < problem.cost(start)
    assert np.max(problem.tensor(x).rank) <= 9


@each
def test_a_fit_becomes_a_point_of_the_same_cost(name):
    fit, problem = fitted(name), METHODS[name].problem(OBS)
    point = problem.point_from(fit.tensor)
    assert problem.cost(point) == pytest.approx(fit.objective, rel=1e-5)
    assert relative_error(problem.tensor(point).to_dense(), fit.to_dense()) < 1e-5


@each
@pytest.mark.parametrize("form", ["trmm", "tucker", "cp", "latent", "auto", "array"])
def test_a_start_of_any_form_is_used(name, form):
    """With no iteration, the result is the converted start."""
    init = TRUTH if form == "array" else near_the_truth(form)
    method = METHODS[name]
    fit = mtc.complete(OBS, method, init=init, max_iterations=0)
    solution = mtc.minimize(method.problem(OBS), init=init, max_iterations=0)
    # An array that has the shape of a point is that point, and kriging's are whitened.
    for tensor in (fit.tensor, solution.tensor)[: 1 if (name, form) == ("kriging", "array") else 2]:
        assert relative_error(tensor.to_dense(), TRUTH) < 0.2


@each
@pytest.mark.parametrize(
    "init", ["text", [1, 2], TRUTH[1:], TRUTH * np.nan], ids=["text", "list", "shape", "nan"]
)
def test_what_is_no_start_is_refused(name, init):
    with pytest.raises((TypeError, ValueError), match="init"):
        mtc.complete(OBS, METHODS[name], init=init)
    with pytest.raises((TypeError, ValueError), match="init"):
        mtc.minimize(METHODS[name].problem(OBS), init=init)


@pytest.mark.parametrize("name", ["cp", "tucker"])
def test_a_start_under_another_link_is_put_on_the_models_scale(name):
    rates = np.exp(2 + 0.3 * random_cp((9, 8, 7), 1))
    plain = mtc.complete(rates, "overlapped", reg=1e-3)
    options = {"rank": 2, "reg": 0, "max_iterations": 0}
    counts = mtc.complete(rates, name, loss="poisson", init=plain, **options)
    assert relative_error(counts.to_dense(), rates) < 0.01
    back = mtc.complete(rates, "overlapped", reg=1e-3, init=counts, max_iterations=0)
    assert relative_error(back.to_dense(), rates) < 0.01


@each
def test_a_callback_sees_the_point(name):
    problem, records = METHODS[name].problem(OBS), []
    fit = mtc.complete(OBS, METHODS[name], callback=records.append)
    assert records == list(fit.history) and fit.history[-1].point is None
    assert problem.cost(records[-1].point) == pytest.approx(fit.objective, rel=1e-4)
    assert relative_error(records[-1].tensor.to_dense(), fit.to_dense()) < 1e-4
    assert problem.cost(records[0].point) >= fit.objective * (1 - 1e-4)


@pytest.mark.parametrize("form", ["tucker", "overlapped", "array"])
def test_an_automatic_search_that_is_cut_short_keeps_a_better_start(form):
    init = TRUTH if form == "array" else fitted(form)
    fit = mtc.complete(OBS, init=init, max_iterations=0)
    assert relative_error(fit.to_dense(), TRUTH) < 0.1 and "the start" in str(fit)
    assert fit.objective == pytest.approx(
        0.5 * np.sum((fit.predict(OBS.indices) - OBS.values) ** 2)
    )


@pytest.mark.slow
def test_a_start_that_only_repeats_the_entries_does_not_win():
    rote = mtc.complete(OBS, "matrix", reg=0, max_iterations=0)
    assert relative_error(mtc.complete(OBS, init=rote).to_dense(), TRUTH) < 0.05
    with pytest.warns(UserWarning, match="init cannot be tested"):
        assert relative_error(mtc.complete(OBS, init=rote.to_dense()).to_dense(), TRUTH) < 0.05
