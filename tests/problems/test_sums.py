"""``problem + term``."""

import warnings

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest

import manifold_tc as mtc
from manifold_tc.manifolds import FixedRankTucker, Product, tucker_dense
from manifold_tc.solvers.stiff_terms import preconditioner_for

SHAPE = (24, 9, 8)


@pytest.fixture(scope="module")
def smooth():
    """A tensor that is smooth along mode 0, and its entries without slice 10."""
    rng = np.random.default_rng(0)
    waves = np.cos(np.outer(np.linspace(0, 1, SHAPE[0]), [2, 5]))
    truth = mtc.CPTensor([waves, *(rng.normal(size=(n, 2)) for n in SHAPE[1:])]).to_dense()
    data = np.where(rng.random(SHAPE) < 0.6, truth, np.nan)
    data[10] = np.nan
    return truth, mtc.Observations.from_dense(data)


def roughness(position):
    return mtc.term(lambda *arrays: anp.sum(anp.diff(arrays[position], 2, axis=0) ** 2))


METHODS = [(mtc.Tucker(rank=2, reg=0), 1), (mtc.CP(rank=2, reg=1e-2), 0)]


@pytest.mark.parametrize(("method", "position"), METHODS, ids=["tucker", "cp"])
@pytest.mark.parametrize("solver", [None, "lbfgs"])
def test_a_smoothness_term_fills_an_empty_slice(smooth, method, position, solver):
    truth, obs = smooth
    both = method.problem(obs) + 10 * roughness(position)
    solution = mtc.minimize(both, solver)
    assert solution.converged and solution.gap is None
    assert solution.cost == pytest.approx(both.cost(solution.point))
    error = solution.tensor.to_dense()[10] - truth[10]
    assert np.linalg.norm(error) < 0.05 * np.linalg.norm(truth[10])


@pytest.mark.parametrize(("method", "position"), METHODS, ids=["tucker", "cp"])
def test_the_derivatives_are_exact_and_the_amended_preconditioner_symmetric(
    smooth, method, position
):
    both = method.problem(smooth[1]) + 1e5 * roughness(position)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert mtc.check_gradient(both).passed and mtc.check_hessian(both).passed
    x, rng = both.initial_point(), np.random.default_rng(0)
    precondition = preconditioner_for(both, x)
    u, v = (both._random_direction(x, rng) for _ in range(2))
    forward, backward = both.inner(x, u, precondition(x, v)), both.inner(x, v, precondition(x, u))
    assert forward == pytest.approx(backward, rel=1e-6)
    # It undoes the term's curvature, which the data's preconditioner leaves in place.
    curved = both.hessian(x, u)
    amended, plain = precondition(x, curved), both.preconditioner(x, curved)
    assert 100 * both.inner(x, amended, amended) < both.inner(x, plain, plain)


@pytest.mark.parametrize("size", [0.0, 1e-12, 1.0])
def test_a_start_of_rank_one_at_most_reaches_the_same_cost(smooth, size):
    both = mtc.Tucker(rank=2, reg=0).problem(smooth[1]) + 10 * roughness(1)
    start = size * mtc.complete(smooth[0], "tucker", rank=1, reg=0).tensor.to_dense()
    assert mtc.minimize(both, init=start).cost == pytest.approx(mtc.minimize(both).cost, rel=1e-4)


def test_terms_add_and_scale_in_any_order(smooth):
    base = mtc.Tucker(rank=2, reg=0).problem(smooth[1])
    x, first, second = base.initial_point(), roughness(1), roughness(2)
    expected = base.cost(x) + 2 * first.function(*x) + second.function(*x)
    for both in [
        base + 2 * first + second,
        np.float64(2) * first + (second + base),
        base + sum([first, second, first]),
        sum([first * 2, second], base),
    ]:
        assert both.cost(x) == pytest.approx(expected) and both.shape == SHAPE


def test_a_pymanopt_problem_takes_a_term_on_a_nested_product():
    parts = [Product([FixedRankTucker((4, 3), 2), pymanopt.manifolds.Sphere(3)])]
    manifold = Product([*parts, pymanopt.manifolds.SpecialOrthogonalGroup(3)])
    cost = pymanopt.function.autograd(manifold)(lambda c, a, b, x, q: x @ q @ x)
    added = mtc.term(lambda c, a, b, x, q: anp.sum(tucker_dense(c, [a, b]) ** 3) + q[0, 1] ** 2)
    both = pymanopt.Problem(manifold, cost) + added
    assert mtc.check_gradient(both).passed and mtc.check_hessian(both).passed


def test_a_linear_term_may_meet_a_part_that_has_no_minimum_alone():
    space = pymanopt.manifolds.Euclidean(3)
    linear, square = (lambda x: anp.sum(x)), (lambda x: anp.sum(x**2))
    for first, second in [(linear, square), (square, linear)]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if first is linear else "error")  # pymanopt's own
            problem = pymanopt.Problem(space, pymanopt.function.autograd(space)(first))
            np.testing.assert_allclose(mtc.minimize(problem + mtc.term(second)).point, -0.5)


class Nearest(mtc.Problem):
    def initial_point(self, seed=0):
        return np.zeros((2, 3))

    def cost(self, point):
        return np.sum((point - 3) ** 2)

    def gradient(self, point):
        return 2 * (point - 3)

    def tensor(self, point):
        return mtc.CPTensor([np.eye(2), point.T])


def test_a_problem_of_ones_own_takes_a_term():
    solution = mtc.minimize(Nearest() + 2 * mtc.term(lambda x: anp.sum(x**2)))
    np.testing.assert_allclose(solution.tensor.to_dense(), 1, atol=1e-5)


def test_bad_terms_are_reported_when_they_are_added(smooth):
    base = mtc.Tucker(rank=2, reg=0).problem(smooth[1])
    with pytest.warns(mtc.DataWarning, match="rotated"):
        base + mtc.term(lambda core, u1, u2, u3: anp.sum(u1[:, 0] ** 4))
    with pytest.raises(TypeError, match="4 arrays"):
        base + mtc.term(lambda u1: anp.sum(u1))
    with pytest.raises(ValueError, match="one real number"):
        base + mtc.term(lambda core, u1, u2, u3: u1)
    for method in (mtc.NORT(reg=1.0),):
        with pytest.raises(TypeError, match="composite"):
            method.problem(smooth[1]) + roughness(0)


def test_terms_can_be_subtracted_and_divided(smooth):
    problem, rough = mtc.CP(rank=2, reg=0.1).problem(smooth[1]), roughness(0)
    point = problem.initial_point()
    expected = problem.cost(point) - 0.75 * np.sum(np.diff(point[0], 2, axis=0) ** 2)
    assert (problem - (rough - rough / 4)).cost(point) == pytest.approx(expected)


def test_a_sum_of_the_wrong_things_says_what_to_write(smooth):
    method = mtc.CP(rank=2, reg=0.1)
    with pytest.raises(TypeError, match=r"method\.problem\(obs\) \+ term"):
        method + roughness(0)
    for problem in (method.problem(smooth[1]), mtc.composite((2, 2), anp.sum)):
        with pytest.raises(TypeError, match=r"mtc\.term\(function\)"):
            problem + (lambda *arrays: 0.0)
