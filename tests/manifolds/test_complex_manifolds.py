"""The complex Tucker and train manifolds, against dense NumPy and Taylor's theorem."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest

import manifold_tc as mtc
from manifold_tc.manifolds import (
    FixedRankTT,
    FixedRankTucker,
    Product,
    tt_dense,
    tt_entries,
    tt_norm,
    tucker_dense,
    tucker_entries,
    tucker_norm,
)

SHAPE = (4, 5, 3, 4)
KINDS = pytest.mark.parametrize("kind", [FixedRankTucker, FixedRankTT])


def gaussian(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def dense(manifold, arrays):
    if isinstance(manifold, FixedRankTT):
        return tt_dense(list(arrays))
    return tucker_dense(arrays[0], arrays[1:])


def embedded(manifold, point, tangent):
    """The tensor of a tangent vector, by the product rule."""
    terms = [[*point[:k], change, *point[k + 1 :]] for k, change in enumerate(tangent)]
    return sum(dense(manifold, term) for term in terms)


def squares(array):
    return anp.sum(anp.real(array) ** 2 + anp.imag(array) ** 2)


def posed(manifold, cost):
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


def fitting(manifold, target):
    return posed(manifold, lambda *arrays: squares(dense(manifold, arrays) - target) / 2)


def slope(problem, point, tangent, order):
    """The order of what is left of the cost after its Taylor model of this order."""
    manifold = problem.manifold
    first = manifold.inner_product(point, problem.riemannian_gradient(point), tangent)
    second = manifold.inner_product(point, problem.riemannian_hessian(point, tangent), tangent)
    errors = []
    for t in (4e-3, 2e-3):
        model = problem.cost(point) + t * first + (order - 1) * t * t / 2 * second
        errors.append(abs(problem.cost(manifold.retraction(point, t * tangent)) - model))
    return np.log2(errors[0] / errors[1])


@KINDS
def test_the_geometry_is_that_of_the_full_tensors(kind):
    manifold = kind(SHAPE, 2, dtype=complex)
    assert manifold.dim == 2 * kind(SHAPE, 2).dim
    point, other = manifold.random_point(0), manifold.random_point(1)
    a, b = (manifold.random_tangent_vector(point, seed) for seed in (2, 3))
    first, second = embedded(manifold, point, a), embedded(manifold, point, b)
    assert manifold.inner_product(point, a, b) == pytest.approx(np.vdot(first, second).real)
    gap = dense(manifold, other) - dense(manifold, point)
    assert manifold.dist(point, other) == pytest.approx(np.linalg.norm(gap))
    normal = gap - embedded(manifold, point, manifold.projection(point, gap))
    assert abs(np.vdot(normal, first)) < 1e-10
    for found, expected in [
        (manifold.log(point, other), manifold.projection(point, gap)),
        (manifold.transport(other, point, manifold.zero_vector(other)), 0 * a),
    ]:
        assert manifold.norm(point, found - expected) < 1e-10
    moved = manifold.transport(point, other, a)
    assert manifold.norm(other, moved - manifold.projection(other, first)) < 1e-10
    change = [gaussian(np.random.default_rng(4), *array.shape) for array in point]
    kept = embedded(manifold, point, manifold.to_tangent_space(point, change))
    assert np.allclose(kept, embedded(manifold, point, change))
    assert manifold.dist(manifold.pair_mean(point, point), point) < 1e-10


@KINDS
@pytest.mark.parametrize("through_the_core", [False, True])
def test_taylor_slopes_are_two_and_three(kind, through_the_core):
    manifold = kind(SHAPE, 2, dtype=complex)
    rng = np.random.default_rng(0)
    target, weights = gaussian(rng, *SHAPE), rng.random(SHAPE)

    def cost(*arrays):
        misfit = squares(weights * (dense(manifold, arrays) - target))
        return misfit + through_the_core * squares(arrays[manifold._scale_index]) ** 2

    problem = posed(manifold, cost)
    point = manifold.random_point(1)
    tangent = manifold.random_tangent_vector(point, 2)
    assert slope(problem, point, tangent, 1) == pytest.approx(2, abs=0.25)
    assert slope(problem, point, tangent, 2) == pytest.approx(3, abs=0.25)
    other = manifold.random_tangent_vector(point, 3)
    forth = manifold.inner_product(point, problem.riemannian_hessian(point, tangent), other)
    back = manifold.inner_product(point, problem.riemannian_hessian(point, other), tangent)
    assert forth == pytest.approx(back)
    assert mtc.check_gradient(problem).passed and mtc.check_hessian(problem).passed


def test_cores_in_any_form_have_the_right_derivatives():
    manifold = FixedRankTT(SHAPE, 2, dtype=complex)
    rng = np.random.default_rng(0)
    problem = fitting(manifold, gaussian(rng, *SHAPE))
    point = [gaussian(rng, *core.shape) / 2 for core in manifold.random_point(0)]
    tangent = manifold.random_tangent_vector(point, 1)
    assert slope(problem, point, tangent, 2) == pytest.approx(3, abs=0.25)


@KINDS
def test_derivatives_may_be_dense_tensors(kind):
    manifold = kind(SHAPE, 2, dtype=complex)
    target = gaussian(np.random.default_rng(0), *SHAPE)
    point = manifold.random_point(1)
    tangent = manifold.random_tangent_vector(point, 2)
    gradient, product = dense(manifold, point) - target, embedded(manifold, point, tangent)
    found = manifold.euclidean_to_riemannian_hessian(point, gradient, product, tangent)
    expected = fitting(manifold, target).riemannian_hessian(point, tangent)
    assert manifold.norm(point, found - expected) < 1e-10


@KINDS
@pytest.mark.parametrize(
    "solver", ["trust_regions", "conjugate_gradients", "lbfgs", "gradient_descent"]
)
def test_order_two_gives_the_truncated_svd(kind, solver):
    rng = np.random.default_rng(0)
    matrix = gaussian(rng, 7, 2) @ gaussian(rng, 2, 6) + 0.3 * gaussian(rng, 7, 6)
    u, s, vh = np.linalg.svd(matrix)
    solution = mtc.minimize(fitting(kind(matrix.shape, 2, dtype=complex), matrix), solver)
    assert solution.converged
    assert np.allclose(solution.tensor.to_dense(), u[:, :2] * s[:2] @ vh[:2], atol=1e-4)


@KINDS
def test_a_start_of_any_form_becomes_a_complex_point(kind):
    manifold = kind(SHAPE, 2, dtype=complex)
    rng = np.random.default_rng(0)
    tensor = mtc.CPTensor([gaussian(rng, n, 2) for n in SHAPE])
    target = tensor.to_dense()
    problem = fitting(manifold, target)
    low = mtc.CPTensor([rng.normal(size=(n, 1)) for n in SHAPE])
    exact = manifold._nearest_point(tensor)
    for start in (tensor, target, exact, low, kind(SHAPE, 2).random_point(0), np.zeros(SHAPE)):
        solution = mtc.minimize(problem, init=start, max_iterations=0)
        assert all(array.dtype == complex for array in solution.point)
        assert manifold._has_full_rank(solution.point)
        if any(start is same for same in (tensor, target, exact)):
            assert np.allclose(solution.tensor.to_dense(), target)


def test_a_product_mixes_real_and_complex_parts():
    train = FixedRankTT((4, 4, 4), 2, dtype=complex)
    manifold = Product([train, pymanopt.manifolds.Euclidean(1)])
    target = tt_dense(train.random_point(5))
    indices = np.argwhere(np.ones(target.shape))

    def cost(a, b, c, level):
        misfit = squares(tt_entries([a, b, c], indices) - target.ravel())
        return misfit + (level[0] - tt_norm([a, b, c], squared=True)) ** 2 / 100

    problem = posed(manifold, cost)
    assert mtc.check_gradient(problem).passed and mtc.check_hessian(problem).passed
    cores, level = mtc.minimize(problem).point
    assert np.allclose(tt_dense(cores), target, atol=1e-5)
    assert level == pytest.approx(np.linalg.norm(target) ** 2, rel=1e-4)


@pytest.mark.parametrize("library", ["autograd", "jax", "pytorch"])
def test_the_helpers_serve_each_autodiff(library):
    pytest.importorskip({"pytorch": "torch"}.get(library, library))
    indices = np.argwhere(np.ones(SHAPE))[::7]
    costs = {
        FixedRankTucker: lambda *a: (
            tucker_norm(a[0], a[1:]) + (abs(tucker_entries(a[0], a[1:], indices) - 1j) ** 2).sum()
        ),
        FixedRankTT: lambda *g: tt_norm(g) + (abs(tt_entries(g, indices) - 1j) ** 2).sum(),
    }
    for kind, cost in costs.items():
        manifold = kind(SHAPE, 2, dtype=complex)
        problem = pymanopt.Problem(manifold, getattr(pymanopt.function, library)(manifold)(cost))
        assert mtc.check_gradient(problem).passed
        assert mtc.check_hessian(problem).passed


def test_the_norms_of_any_complex_factors():
    rng = np.random.default_rng(0)
    cores = [gaussian(rng, 1, 4, 2), gaussian(rng, 2, 4, 2), gaussian(rng, 2, 4, 1)]
    assert tt_norm(cores) == pytest.approx(np.linalg.norm(np.einsum("aib,bjc,ckd->ijk", *cores)))
    core, factors = gaussian(rng, 2, 2, 2), list(gaussian(rng, 3, 5, 2))
    full = np.einsum("abc,ia,jb,kc->ijk", core, *factors)
    assert tucker_norm(core, factors, squared=True) == pytest.approx(np.linalg.norm(full) ** 2)


@KINDS
@pytest.mark.parametrize("dtype", [np.float32, np.complex64, int, "nonsense"])
def test_other_types_are_refused(kind, dtype):
    with pytest.raises(ValueError, match="float or complex"):
        kind(SHAPE, 2, dtype=dtype)


@KINDS
def test_a_cost_may_have_a_complex_type_but_no_imaginary_part(kind):
    manifold = kind(SHAPE, 2, dtype=complex)
    target = dense(manifold, manifold.random_point(3))

    def misfit(conjugate):
        def cost(*arrays):
            residual = dense(manifold, arrays) - target
            return anp.sum(residual * conjugate(residual))

        return posed(manifold, cost)

    assert mtc.check_gradient(misfit(anp.conj)).passed
    assert mtc.check_hessian(misfit(anp.conj)).passed
    assert np.allclose(mtc.minimize(misfit(anp.conj)).tensor.to_dense(), target, atol=1e-6)
    with pytest.raises(ValueError, match="must be a real number"):
        mtc.minimize(misfit(lambda residual: residual))


@pytest.mark.slow
@KINDS
def test_the_rank_grows_from_one(kind):
    manifold = kind(SHAPE, 1, dtype=complex)
    rng = np.random.default_rng(0)
    target = mtc.CPTensor([gaussian(rng, n, 2) for n in SHAPE]).to_dense()
    solution = mtc.minimize(fitting(manifold, target), grow_rank=True)
    assert set(solution.tensor.rank) == {2}
    assert np.allclose(solution.tensor.to_dense(), target, atol=1e-6)
