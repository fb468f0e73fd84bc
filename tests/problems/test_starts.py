"""Starts of every form, on our manifolds and on pymanopt's."""

import copy

import autograd.numpy as anp
import numpy as np
import pymanopt
import pymanopt.manifolds as theirs
import pytest

import manifold_tc as mtc
from manifold_tc.manifolds import FixedRankTucker, Product, Spectrahedron, tucker_dense
from manifold_tc.manifolds.support import draw
from manifold_tc.problems.points import leaves
from manifold_tc.problems.riemannian import as_problem

SHAPE = (8, 7, 6)


def denoising(scale=1.0):
    rng = np.random.default_rng(0)
    model = mtc.CPTensor([rng.normal(size=(n, 2)) for n in SHAPE])
    truth, manifold = scale * model.to_dense(), FixedRankTucker(SHAPE, 2)

    @pymanopt.function.autograd(manifold)
    def cost(core, u1, u2, u3):
        return 0.5 * anp.sum((tucker_dense(core, [u1, u2, u3]) - truth) ** 2)

    return pymanopt.Problem(manifold, cost), truth, rng


def checked(manifold, start):
    cost = pymanopt.function.numpy(manifold)(lambda *arrays: 0.0)
    return as_problem(pymanopt.Problem(manifold, cost))._checked_point(start)


def skewed(rng, rank):
    return [rng.normal(size=(rank,) * 3), *(rng.normal(size=(n, rank)) for n in SHAPE)]


STARTS = {
    "skewed": lambda truth, rng: skewed(rng, 2),
    "higher": lambda truth, rng: skewed(rng, 4),
    "lower": lambda truth, rng: skewed(rng, 1),
    "deficient": lambda truth, rng: [np.ones((2, 2, 2)), *skewed(rng, 2)[1:]],
    "zero core": lambda truth, rng: [np.zeros((2, 2, 2)), *skewed(rng, 2)[1:]],
    "zeros": lambda truth, rng: np.zeros(SHAPE),
    "dense": lambda truth, rng: truth + rng.normal(size=SHAPE),
    "cp": lambda truth, rng: mtc.CPTensor(skewed(rng, 3)[1:]),
    "empty cp": lambda truth, rng: mtc.CPTensor(skewed(rng, 0)[1:]),
    "stationary": lambda truth, rng: mtc.complete(truth, "tucker", rank=1, reg=0),
}


@pytest.mark.parametrize("name", STARTS)
@pytest.mark.parametrize("solver", ["trust_regions", "conjugate_gradients"])
def test_the_optimum_is_reached_from_a_start_of_any_form(name, solver):
    problem, truth, rng = denoising()
    solution = mtc.minimize(problem, solver, init=STARTS[name](truth, rng))
    assert solution.converged
    np.testing.assert_allclose(solution.tensor.to_dense(), truth, atol=1e-4)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_a_zero_start_takes_the_scale_of_the_cost(scale):
    problem, truth, _ = denoising(scale)
    found = mtc.minimize(problem, init=np.zeros(SHAPE)).tensor.to_dense()
    np.testing.assert_allclose(found / scale, truth / scale, atol=1e-4)


@pytest.mark.parametrize("rank", [1, 2])
def test_a_converted_tucker_point_keeps_its_tensor_and_spares_the_arrays(rank):
    start = skewed(np.random.default_rng(0), rank)
    before = copy.deepcopy(start)
    core, *factors = checked(FixedRankTucker(SHAPE, 2), start)
    expected = tucker_dense(start[0], start[1:])
    assert np.abs(tucker_dense(core, factors) - expected).max() < 1e-6 * np.abs(expected).max()
    assert all(np.allclose(u.T @ u, np.eye(2)) for u in factors)
    assert all(map(np.array_equal, start, before))


NESTED = Product([Product([FixedRankTucker((4, 3), 2), theirs.Sphere(3)]), Spectrahedron(4, 2)])
MANIFOLDS = [
    FixedRankTucker(SHAPE, (3, 2, 2)),
    Spectrahedron(5, 2),
    NESTED,
    Product([Product([theirs.Sphere(3)]), theirs.Euclidean(2)]),
    theirs.Product([theirs.Stiefel(4, 2), theirs.Oblique(3, 2)]),
    theirs.Grassmann(5, 2, k=2),
    theirs.ComplexGrassmann(4, 2),
    theirs.ComplexCircle(3),
    theirs.Elliptope(4, 2),
    theirs.PSDFixedRank(4, 2),
    theirs.FixedRankEmbedded(5, 4, 2),
    theirs.SymmetricPositiveDefinite(3),
    theirs.SpecialHermitianPositiveDefinite(3),
    theirs.SpecialOrthogonalGroup(3),
    theirs.SkewSymmetric(3),
    theirs.PoincareBall(3),
    theirs.Positive(2, 3),
    theirs.SphereSubspaceIntersection(np.eye(4)[:, :2]),
]


@pytest.mark.parametrize("manifold", MANIFOLDS, ids=lambda manifold: type(manifold).__name__)
def test_a_valid_point_is_copied_bit_for_bit(manifold):
    point = draw(manifold.random_point, np.random.default_rng(1))
    for kept, array in zip(leaves(checked(manifold, point)), leaves(point), strict=True):
        assert np.array_equal(kept, array) and not np.shares_memory(kept, array)


def test_every_part_of_a_nested_product_is_converted():
    rng = np.random.default_rng(0)
    inner = [rng.normal(size=shape) for shape in [(2, 2), (4, 2), (3, 2), 3]]
    (core, u1, u2, x), w = checked(NESTED, [inner, np.full((4, 2), 1e-200)])
    np.testing.assert_allclose(u1 @ core @ u2.T, inner[1] @ inner[0] @ inner[2].T, atol=1e-12)
    np.testing.assert_allclose(u1.T @ u1, np.eye(2), atol=1e-12)
    np.testing.assert_allclose([np.linalg.norm(x), np.linalg.norm(w)], 1)


@pytest.mark.parametrize(
    ("manifold", "start", "words"),
    [
        (Spectrahedron(3, 2), np.zeros((3, 2)), "zero"),
        (Spectrahedron(3, 2), np.ones((3, 1)), "shape"),
        (theirs.Sphere(3), np.zeros(3), "does not lie"),
        (theirs.Oblique(2, 2), np.diag([1.0, 0]), "does not lie"),
        (theirs.SymmetricPositiveDefinite(2), np.diag([1.0, -1]), "positive definite"),
        (theirs.SpecialOrthogonalGroup(2), np.diag([1.0, -1]), "determinant"),
        (theirs.Positive(1, 2), [[1.0, -1]], "positive"),
        (theirs.PoincareBall(2), [1.0, 1], "below 1"),
        (theirs.PSDFixedRank(3, 2), np.ones((3, 2)), "full rank"),
        (theirs.FixedRankEmbedded(2, 2, 1), (np.ones((2, 1)), [1], np.ones((1, 2))), "svd"),
        (FixedRankTucker((2, 2), 1), mtc.CPTensor([np.full((2, 1), np.nan)] * 2), "finite"),
        (FixedRankTucker((2, 2), 1), np.ones((2, 3)), "shape"),
        (NESTED, [np.ones(3), np.ones((4, 2))], "part 0"),
    ],
)
def test_a_start_with_no_nearest_point_is_refused(manifold, start, words):
    with pytest.raises(ValueError, match=words):
        checked(manifold, start)
