"""`TTOperator`, `tt_inner` and `tt_quadratic`, against dense NumPy."""

from functools import reduce

import numpy as np
import pymanopt
import pytest
import scipy.sparse

import manifold_tc as mtc
from benchmarks.train_equations import heisenberg
from manifold_tc.manifolds import FixedRankTT, tt_inner, tt_quadratic

SHAPE = (3, 2, 4, 2)


def normal(rng, shape, dtype):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0)


def random_terms(rng, dtype, count=7):
    sites = [rng.choice(4, rng.integers(5), replace=False) for _ in range(count)]
    return [{k: normal(rng, (SHAPE[k], SHAPE[k]), dtype) for k in modes} for modes in sites]


def dense(terms, shape=SHAPE):
    return sum(reduce(np.kron, [t.get(k, np.eye(n)) for k, n in enumerate(shape)]) for t in terms)


def random_train(rng, dtype, rank=2):
    return FixedRankTT(SHAPE, rank, dtype).random_point(rng)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("count", [1, 2, 7, 40])
def test_terms_give_the_sum_of_kronecker_products(dtype, count):
    terms = random_terms(np.random.default_rng(count), dtype, count)
    np.testing.assert_allclose(
        mtc.TTOperator.from_terms(SHAPE, terms).to_dense(), dense(terms), atol=1e-11
    )


def test_ranks_are_low():
    assert heisenberg(60).rank == (4, *[5] * 57, 4)
    z = scipy.sparse.diags([1.0, -1.0])
    all_pairs = [{i: z, j: z} for i in range(12) for j in range(i)]
    assert max(mtc.TTOperator.from_terms([2] * 12, all_pairs).rank) == 3
    assert mtc.TTOperator.from_terms([2] * 5, [{1: z, -2: z}]).rank == (1, 1, 1, 1)
    assert not mtc.TTOperator.from_terms(SHAPE, []).to_dense().any()


@pytest.mark.parametrize("unit", [1e-200, 1e-23, 1e9, 1e15, 1e200])
@pytest.mark.parametrize("reach", [2, 6])
def test_couplings_may_have_any_units(unit, reach):
    spins = np.diag([1.0, -1.0]), np.array([[0, -1j], [1j, 0]])
    pairs = [(i, j) for j in range(7) for i in range(max(j - reach, 0), j)]

    def terms(weight):
        return [{i: weight / (j - i) ** 3 * s, j: s} for i, j in pairs for s in spins]

    operator = mtc.TTOperator.from_terms([2] * 7, terms(unit))
    np.testing.assert_allclose(operator.to_dense() / unit, dense(terms(1), [2] * 7), atol=1e-11)


def test_the_matrices_of_a_term_may_differ_in_scale():
    rng = np.random.default_rng(0)
    # Few distinct matrices, so that terms share states.
    pool = [[np.eye(size), *rng.normal(size=(2, size, size))] for size in SHAPE]
    for _ in range(100):
        sites = [rng.choice(4, rng.integers(1, 5), replace=False) for _ in range(6)]
        terms = [
            {k: rng.choice([1e-20, 1, 1e20]) * pool[k][rng.integers(3)] for k in modes}
            for modes in sites
        ]
        expected = dense(terms)
        error = mtc.TTOperator.from_terms(SHAPE, terms).to_dense() - expected
        assert np.linalg.norm(error) < 1e-10 * np.linalg.norm(expected)


def test_masked_entries_are_refused():
    masked = np.ma.masked_equal(np.eye(2), 1)
    with pytest.raises(ValueError, match="term 0 has masked entries"):
        mtc.TTOperator.from_terms((2, 2), [{0: masked}])
    with pytest.raises(ValueError, match="masked entries"):
        mtc.TTOperator.from_terms((2, 2), [{}]) @ masked


def test_a_weak_term_survives_beside_a_strong_one():
    z, x = np.diag([1.0, -1.0]), np.eye(2)[::-1]
    terms = [{0: 1e20 * z, 2: z}, {0: x, 2: x}]
    assert mtc.TTOperator.from_terms([2] * 3, terms).to_dense()[0, 5] == pytest.approx(1)


@pytest.mark.parametrize("dtype", [float, complex])
def test_algebra(dtype):
    rng = np.random.default_rng(0)
    h, g = (mtc.TTOperator.from_terms(SHAPE, random_terms(rng, dtype)) for _ in range(2))
    a, b = h.to_dense(), g.to_dense()
    cases = [(np.float64(2) * h - g / 4, 2 * a - b / 4), (h @ g, a @ b), (h.conj().T, a.conj().T)]
    for operator, matrix in [*cases, (sum([h, h]).round(), 2 * a)]:
        np.testing.assert_allclose(operator.to_dense(), matrix, atol=1e-9)
    assert (h + h).round().rank == h.round().rank
    assert h.norm() == pytest.approx(np.linalg.norm(a))


def test_a_rectangular_operator_applies_to_any_tensor():
    rng = np.random.default_rng(0)
    h = mtc.TTOperator([rng.normal(size=(1, 5, 3, 2)), rng.normal(size=(2, 2, 4, 1))])
    x = mtc.CPTensor([rng.normal(size=(3, 2)), rng.normal(size=(4, 2))])
    expected = (h.to_dense() @ x.to_dense().ravel()).reshape(5, 2)
    np.testing.assert_allclose((h @ x).to_dense(), expected, atol=1e-12)
    np.testing.assert_allclose(h @ x.to_dense(), expected, atol=1e-12)
    with pytest.raises(ValueError, match=r"shape \(3, 4\), not \(5, 2\)"):
        h @ expected


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([{4: np.eye(2)}], "modes are 0 to 3"),
        ([{0: np.eye(2)}], "Mode 0 has size 3"),
        ([{3: np.eye(2), -1: np.eye(2)}], "twice"),
        ([{1: np.full((2, 2), np.nan)}], "NaN"),
        ({1: np.eye(2)}, "list of dicts"),
        ([np.eye(2)], "must be a dict"),
    ],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mtc.TTOperator.from_terms(SHAPE, terms)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    "library",
    ["autograd", *(pytest.param(name, marks=pytest.mark.autodiff) for name in ("jax", "pytorch"))],
)
def test_the_forms_and_their_derivatives(library, dtype):
    pytest.importorskip(library.removeprefix("py"))
    rng = np.random.default_rng(0)
    h = mtc.TTOperator.from_terms(SHAPE, random_terms(rng, complex))
    point, other = random_train(rng, dtype), mtc.TTTensor(random_train(rng, complex, 3))
    x, y = mtc.TTTensor(point).to_dense().ravel(), other.to_dense().ravel()
    assert tt_inner(point, other) == pytest.approx(np.vdot(x, y))
    manifold = FixedRankTT(SHAPE, 2, dtype)

    @getattr(pymanopt.function, library)(manifold)
    def cost(*cores):
        return tt_quadratic(cores, h) + abs(tt_inner(cores, other)) ** 2

    problem = pymanopt.Problem(manifold, cost)
    expected = np.vdot(x, h.to_dense() @ x).real + abs(np.vdot(x, y)) ** 2
    assert mtc.minimize(problem, init=point, max_iterations=0).cost == pytest.approx(expected)
    assert mtc.check_gradient(problem).passed
    assert mtc.check_hessian(problem).passed
