"""Costs, terms and composites under autograd, JAX and PyTorch."""

import importlib
import pickle

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from pymanopt.manifolds import Sphere
from scipy.sparse.linalg import aslinearoperator

import manifold_tc as mtc
from manifold_tc import manifolds as m
from manifold_tc.problems.autodiff import Derivatives

MODULES = {"autograd": "autograd.numpy", "jax": "jax.numpy", "pytorch": "torch"}
OPTIONAL = [pytest.param(name, marks=pytest.mark.autodiff) for name in ("jax", "pytorch")]
GRAPH = mtc.chain_graph(5)
LAPLACIAN = scipy.sparse.csr_array(np.diag(GRAPH.sum(axis=1)) - GRAPH.toarray())
INDICES = np.argwhere(np.ones((5, 4, 3)))[::2]


def module_of(autodiff):
    name = MODULES[autodiff]
    pytest.importorskip(name.partition(".")[0], reason=f"needs the extra '{autodiff}'")
    return importlib.import_module(name)


@pytest.fixture(params=["autograd", *OPTIONAL])
def autodiff(request):
    module_of(request.param)
    return request.param


@pytest.fixture
def xp(autodiff):
    return module_of(autodiff)


def constant(xp, array):
    return array if xp is anp else xp.asarray(array)


def compiled(autodiff, function):
    """JAX is far quicker so."""
    return importlib.import_module("jax").jit(function) if autodiff == "jax" else function


def problem_of(manifold, cost, autodiff):
    return pymanopt.Problem(manifold, getattr(pymanopt.function, autodiff)(manifold)(cost))


def assert_same_derivatives(function, arrays, autodiff, reference=None):
    rng = np.random.default_rng(1)
    changes = [rng.normal(size=array.shape) * array for array in arrays]
    found = Derivatives(compiled(autodiff, function), arrays, autodiff)
    expected = Derivatives(reference or function, arrays)
    assert found.value == pytest.approx(expected.value, rel=1e-10)
    results = ([*each.gradient, *each.hessian(changes)] for each in (found, expected))
    for a, b in zip(*results, strict=True):
        assert_allclose(a, b, rtol=0, atol=1e-10 * np.abs(b).max())


def all_helpers(core, u1, u2, u3):
    factors = [u1, u2, u3]
    cores = [u1[None], m.mode_product(core, u2, 1), u3.T[:, :, None]]
    results = [
        m.tucker_entries(core, factors, INDICES),
        m.tucker_entries(core, [u1, np.ones((4, 2)), u3], INDICES.astype(np.uint8)),
        m.tt_entries(cores, INDICES),
        m.cp_entries(factors, INDICES),
        m.tucker_dense(core, factors),
        m.tt_dense(cores),
        m.cp_dense(factors),
        m.matmul(LAPLACIAN[:3], u1),
        m.matmul(u1.T, aslinearoperator(LAPLACIAN[:, :2])),
        m.matmul(np.arange(4), u2),
        m.mode_product(core, LAPLACIAN[:, :2], 1),
    ]
    return sum((abs(result) ** 3).sum() for result in results), cores


@pytest.mark.parametrize("autodiff", OPTIONAL, indirect=True)
def test_every_helper_has_the_derivatives_that_autograd_finds(autodiff):
    def cost(core, *factors):
        total, cores = all_helpers(core, *factors)
        return total + m.tucker_norm(core, factors) + m.tt_norm(cores)

    assert_same_derivatives(cost, m.FixedRankTucker((5, 4, 3), 2).random_point(0), autodiff)


@pytest.mark.parametrize("autodiff", OPTIONAL, indirect=True)
def test_complex_arrays_have_the_derivatives_that_autograd_finds(autodiff):
    def cost(u, v, real):
        product = m.matmul((1 + 2j) * LAPLACIAN, u) + m.matmul(1j * LAPLACIAN, real)
        return (abs(m.cp_entries([product, v], INDICES[:, :2]) - 1j) ** 4).sum()

    rng = np.random.default_rng(0)
    u, v = rng.normal(size=(2, 5, 2)) + 1j * rng.normal(size=(2, 5, 2))
    assert_same_derivatives(cost, [u, v, rng.normal(size=(5, 2))], autodiff)


def test_one_cost_has_one_solution(autodiff, xp):
    manifold = m.FixedRankTucker((5, 4, 3), 2)
    target = np.random.default_rng(0).normal(size=len(INDICES))

    def cost_with(values):
        def cost(core, u1, u2, u3):
            residual = m.tucker_entries(core, [u1, u2, u3], INDICES) - values
            roughness = (u1 * m.matmul(LAPLACIAN, u1)).sum()
            return (residual**2).sum() + 0.1 * roughness + 0.3 * (core**2).sum()

        return cost

    problem = problem_of(manifold, compiled(autodiff, cost_with(constant(xp, target))), autodiff)
    assert mtc.check_hessian(problem).passed
    found = mtc.minimize(problem)
    expected = mtc.minimize(problem_of(manifold, cost_with(target), "autograd"))
    assert found.converged
    assert_allclose(found.tensor.to_dense(), expected.tensor.to_dense(), atol=1e-4)


def test_a_linear_cost_that_ignores_an_array(autodiff, xp):
    direction = constant(xp, np.array([1.0, 2.0, 2.0]))
    problem = problem_of(m.Product([Sphere(3), Sphere(2)]), lambda x, y: x @ direction, autodiff)
    solution = mtc.minimize(problem)
    assert solution.converged and solution.cost == pytest.approx(-3)


def test_a_constant_has_no_derivatives(autodiff):
    derivatives = Derivatives(lambda x: 2, [np.ones(3)], autodiff)
    assert derivatives.value == 2
    assert not derivatives.gradient[0].any() and not derivatives.hessian([np.ones(3)])[0].any()


def test_a_cost_that_is_summed_in_single_precision(autodiff, xp):
    def cost(x):
        single = x.float() if autodiff == "pytorch" else x.astype(np.float32)
        return ((single - 1) ** 2).sum()

    derivatives = Derivatives(cost, [np.array([3.0, 0.0])], autodiff)
    (gradient,), (product,) = derivatives.gradient, derivatives.hessian([np.ones(2)])
    assert gradient.dtype == product.dtype == np.float64
    assert_allclose([gradient, product], [[4, -2], [2, 2]])
    solution = mtc.minimize(problem_of(Sphere(4), cost, autodiff))
    assert_allclose(solution.point, 0.5, atol=1e-2)


def test_terms_of_different_libraries_add_up(autodiff, xp):
    data = np.random.default_rng(0).normal(size=(5, 4, 3))
    base = mtc.Tucker(rank=2, reg=0).problem(mtc.Observations.from_dense(data))

    def rough(core, u1, u2, u3):
        return xp.sum(u1 * m.matmul(LAPLACIAN, u1))

    def dense(core, u1, u2, u3):
        return anp.sum(u1 * (LAPLACIAN.toarray() @ u1))

    mixed = base + 2 * mtc.term(compiled(autodiff, rough), autodiff=autodiff) + mtc.term(dense)
    assert mtc.check_hessian(mixed).passed
    assert mtc.minimize(mixed).cost == pytest.approx(mtc.minimize(base + 3 * mtc.term(dense)).cost)


@pytest.mark.parametrize(("structure", "reg"), [("overlapped", 0.5), ("latent", 1.0)])
def test_a_composite_shrinks_the_singular_values(autodiff, xp, structure, reg):
    target = constant(xp, np.diag([5.0, 0.5]))
    smooth = compiled(autodiff, lambda w: 0.5 * xp.sum((w - target) ** 2))
    problem = mtc.composite((2, 2), smooth, reg=reg, structure=structure, autodiff=autodiff)
    assert_allclose(mtc.minimize(problem).tensor.to_dense(), np.diag([4.0, 0]), atol=1e-3)


MISUSES = {
    "left": lambda xp, u: LAPLACIAN @ u,
    "right": lambda xp, u: (u.T @ LAPLACIAN).T,
    "method": lambda xp, u: LAPLACIAN.dot(u),
    "dot": lambda xp, u: xp.dot(LAPLACIAN, u),
    "function": lambda xp, u: xp.matmul(LAPLACIAN, u),
    "operator": lambda xp, u: aslinearoperator(LAPLACIAN) @ u,
}


@pytest.mark.filterwarnings("ignore:__array_wrap__")  # PyTorch's, on the way to the error
@pytest.mark.parametrize("misuse", MISUSES)
def test_a_sparse_product_without_matmul_is_explained(autodiff, xp, misuse):
    def cost(u):
        return xp.sum(u * MISUSES[misuse](xp, u))

    manifold = m.Spectrahedron(5, 2)
    with pytest.raises(TypeError, match=r"write matmul\(A, x\)"):
        mtc.minimize(problem_of(manifold, cost, autodiff))
    with pytest.raises(TypeError, match=r"write matmul\(A, x\)"):
        mtc.composite((5, 2), cost, autodiff=autodiff)


def test_other_errors_are_left_alone():
    def cost(u):
        return anp.sum(m.matmul(LAPLACIAN, u) @ np.ones(7))

    with pytest.raises(ValueError, match="mismatch"):
        Derivatives(cost, [np.ones((5, 2))]).prepare_hessian()


@pytest.mark.parametrize("autodiff", OPTIONAL, indirect=True)
def test_a_forgotten_autodiff_is_explained(autodiff, xp):
    with pytest.raises(TypeError, match=f'autodiff="{autodiff}"'):
        mtc.composite((2, 2), lambda w: xp.sum(xp.exp(w)))


def test_an_unknown_autodiff_is_refused():
    with pytest.raises(ValueError, match="'autograd', 'jax' or 'pytorch'; got 'torch'"):
        mtc.term(anp.sum, autodiff="torch")


def test_a_term_can_be_pickled():
    assert pickle.loads(pickle.dumps(mtc.term(np.sum))).value(np.ones(3)) == 3


@pytest.mark.autodiff
def test_a_pytorch_cost_that_drops_its_trace_is_refused():
    module_of("pytorch")
    with pytest.raises(TypeError, match="sees no derivative"):
        mtc.minimize(problem_of(Sphere(3), lambda x: x.sum().item(), "pytorch"))


@pytest.mark.autodiff
def test_jax_computes_in_double_precision_whatever_its_setting():
    jnp, jax = module_of("jax"), importlib.import_module("jax")
    jax.config.update("jax_enable_x64", False)
    try:
        cost = jax.jit(lambda x: jnp.sum(m.matmul(LAPLACIAN, x) ** 2))
        x = 1 + 1e-9 * np.arange(5)
        (gradient,) = Derivatives(cost, [x], "jax").gradient
    finally:
        jax.config.update("jax_enable_x64", True)
    assert_allclose(gradient, 2 * LAPLACIAN @ (LAPLACIAN @ x), atol=1e-13)


@pytest.mark.autodiff
def test_indices_that_jax_traces_give_nan_outside_the_tensor():
    module_of("jax")
    entries = compiled("jax", m.cp_entries)
    values = entries([np.ones((2, 3))] * 2, np.array([[0, 1], [-1, 0], [0, 2]]))
    assert_allclose(values, [3, np.nan, np.nan])


@pytest.mark.parametrize("autodiff", OPTIONAL, indirect=True)
def test_matmul_serves_the_librarys_own_hessian(autodiff, xp):
    transforms = importlib.import_module("jax" if autodiff == "jax" else "torch.func")
    hessian = transforms.hessian(lambda x: xp.sum(m.matmul(LAPLACIAN[:3], x) ** 2) / 2)
    assert_allclose(hessian(xp.asarray(np.ones(5))), (LAPLACIAN[:3].T @ LAPLACIAN[:3]).toarray())


@pytest.mark.parametrize("autodiff", ["autograd", *OPTIONAL])
def test_a_constraint_or_a_term_may_be_decorated_like_the_cost(autodiff):
    module_of(autodiff)
    decorated = getattr(pymanopt.function, autodiff)(Sphere(3))
    half = pymanopt.Problem(Sphere(3), decorated(lambda x: x[2] / 2))
    height = mtc.term(decorated(lambda x: x[2] / 2)) + half
    problem = mtc.constrained(height, at_most=decorated(lambda x: 0.6 - x[0]))
    solution = mtc.minimize(problem, "lbfgs", tol=1e-5)
    assert_allclose([*solution.point, solution.cost], [0.6, 0, -0.8, -0.8], atol=1e-3)
