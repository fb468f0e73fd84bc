"""`decompose` against NumPy's SVD, known factors and its own promises."""

import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.decompositions.cp_sweeps import _gauss_newton_matrix
from manifold_tc.decompositions.splits import split_roughly

pytestmark = pytest.mark.filterwarnings("error")

FORMS = ("cp", "tucker", "tt")


def normal(rng, shape, dtype=float):
    values = rng.normal(size=shape)
    return values + 1j * rng.normal(size=shape) if dtype is complex else values


def low_rank(rng, shape, rank, dtype=float):
    return mtc.CPTensor([normal(rng, (size, rank), dtype) for size in shape]).to_dense()


def error(tensor, array):
    return np.linalg.norm(tensor.to_dense() - array) / np.linalg.norm(array)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    "shape", [(9, 7), (12, 10, 11), (3000, 3, 2), (2, 3, 3000), (6, 1, 7), (3, 2, 3, 2, 3, 2, 3)]
)
def test_an_exact_rank_is_found(form, dtype, shape):
    array = low_rank(np.random.default_rng(0), shape, 3, dtype)
    given = array.copy()
    for options in ({"rank": 3}, {"tol": 1e-12}, {"rank": 5, "tol": 1e-12}):
        found = mtc.decompose(array, form, **options)
        assert error(found, array) < 1e-12
        assert np.max(found.rank) == 3
        assert found.to_dense().dtype == array.dtype
    assert error(mtc.decompose(array, form, rank=5), array) < 1e-10
    np.testing.assert_array_equal(array, given)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [float, complex])
def test_tolerances_are_met_on_components_of_every_size(form, dtype):
    rng = np.random.default_rng(1)
    array = sum(10.0 ** (-2 * k) * low_rank(rng, (20, 25, 18), 1, dtype) for k in range(7))
    for digits in (1, 3, 5, 7, 9, 11):
        found = mtc.decompose(array, form, tol=10.0**-digits)
        assert error(found, array) <= 10.0**-digits
        assert np.max(found.rank) <= (digits + 3) // 2
    assert error(mtc.decompose(array, form, rank=7), array) < 1e-13


@pytest.mark.parametrize("form", FORMS)
def test_a_tolerance_just_above_the_noise_finds_the_rank(form):
    rng = np.random.default_rng(2)
    truth = low_rank(rng, (40, 40, 40), 3)
    array = truth + 0.05 * truth.std() * rng.normal(size=truth.shape)
    found = mtc.decompose(array, form, tol=0.055)
    assert error(found, array) <= 0.055
    assert np.max(found.rank) == 3
    assert error(found, truth) < 0.01


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_matrix_gets_its_truncated_svd(form, dtype):
    matrix = normal(np.random.default_rng(3), (30, 45), dtype)
    values = np.linalg.svd(matrix, compute_uv=False)
    best = np.linalg.norm(values[4:]) / np.linalg.norm(values)
    assert error(mtc.decompose(matrix, form, rank=4), matrix) == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("form", ["tucker", "tt"])
def test_a_rank_gives_less_error_than_truncation_alone(form):
    array = np.random.default_rng(4).normal(size=(12, 13, 14, 5))
    whole = mtc.decompose(array, form, tol=1e-13)
    assert error(mtc.decompose(array, form, rank=4), array) < error(whole.round(rank=4), array)


@pytest.mark.parametrize("shape", [(30, 4000), (300, 320)])
def test_rough_splits_miss_no_lone_column(shape):
    rng = np.random.default_rng(5)
    matrix = low_rank(rng, shape, 2)
    matrix[:, 17] = 1e3 * rng.normal(size=len(matrix))
    basis, small = split_roughly(rng, matrix, 2, None)
    best = np.linalg.svd(matrix, compute_uv=False)[2]
    assert np.linalg.norm(matrix - basis @ small) < 1.05 * best


@pytest.mark.parametrize("seed", range(3))
def test_cp_finds_many_components_under_noise(seed):
    rng = np.random.default_rng(seed)
    truth = low_rank(rng, (50, 50, 50), 20)
    array = truth + 0.1 * truth.std() * rng.normal(size=truth.shape)
    assert error(mtc.decompose(array, "cp", rank=20, seed=seed), truth) < 0.02


def test_cp_with_collinear_columns_and_with_a_rank_above_every_mode():
    rng = np.random.default_rng(6)
    alike = mtc.CPTensor(1 + 0.02 * rng.normal(size=(3, 20, 4))).to_dense()
    assert error(mtc.decompose(alike, "cp", rank=4), alike) < 1e-12
    crowded = low_rank(rng, (6, 6, 6), 7, complex)
    assert error(mtc.decompose(crowded, "cp", rank=7), crowded) < 1e-10
    full = rng.normal(size=(3, 4, 2))
    assert mtc.decompose(full, "cp", rank=9).rank == 9
    assert error(mtc.decompose(full, "cp", tol=1e-12), full) < 1e-12


def test_the_gauss_newton_matrix_is_that_of_the_jacobian():
    rng = np.random.default_rng(7)
    factors, changes = ([normal(rng, (n, 2), complex) for n in (3, 4, 2)] for _ in range(2))
    moved = sum(
        mtc.CPTensor([*factors[:k], changes[k], *factors[k + 1 :]]).to_dense() for k in range(3)
    )
    step = np.concatenate(changes).ravel()
    assert step.conj() @ _gauss_newton_matrix(factors) @ step == pytest.approx(
        np.vdot(moved, moved)
    )


@pytest.mark.parametrize("modes", [True, [0, 2], [-1]])
def test_nonnegative_factors(modes):
    rng = np.random.default_rng(8)
    held = [0, 1, 2] if modes is True else modes
    factors = [rng.normal(size=(size, 3)) for size in (15, 16, 17)]
    for mode in held:
        factors[mode] = factors[mode].clip(0)
    truth = mtc.CPTensor(factors).to_dense()
    array = truth + 0.05 * truth.std() * rng.normal(size=truth.shape)
    found = mtc.decompose(array, "cp", rank=3, nonnegative=modes)
    assert all(found.factors[mode].min() >= 0 for mode in held)
    assert error(found, truth) < 0.02
    exact = mtc.decompose(truth, "cp", tol=1e-9, nonnegative=modes)
    assert exact.rank == 3 and error(exact, truth) <= 1e-9


def test_a_negative_array_has_a_zero_nonnegative_model():
    found = mtc.decompose(-np.ones((4, 5, 3)), "cp", rank=2, nonnegative=True)
    assert not found.to_dense().any()


@pytest.mark.parametrize("form", FORMS)
def test_scales_types_and_layouts(form):
    array = low_rank(np.random.default_rng(9), (8, 9, 7), 2)
    for scale in (1e-300, 1e-25, 1e25, 1e300):
        found = mtc.decompose(scale * array, form, tol=1e-10)
        assert np.max(found.rank) == 2 and error(found / scale, array) < 1e-10
    assert error(mtc.decompose(array.astype("f4"), form, rank=2), array) < 1e-6
    assert error(mtc.decompose(array.T[::2], form, rank=2), array.T[::2]) < 1e-12
    assert error(mtc.decompose([[1, 2], [2, 4]], form, rank=1), [[1, 2], [2, 4]]) < 1e-14
    for options in ({"rank": 2}, {"tol": 1e-9}):
        assert not mtc.decompose(0 * array, form, **options).to_dense().any()


@pytest.mark.parametrize("form", FORMS)
def test_a_tolerance_that_is_missed_warns(form):
    array = np.random.default_rng(10).normal(size=(4, 3, 3))
    for options in ({"rank": 1, "tol": 1e-3}, {"tol": 1e-20}):
        with pytest.warns(mtc.FitWarning, match="above tol") as caught:
            mtc.decompose(array, form, **options)
        assert caught[0].message.code == "tolerance-not-met"


CUBE = np.ones((3, 4, 5))


@pytest.mark.parametrize(
    ("array", "form", "options", "words"),
    [
        (np.where(np.eye(3), np.nan, 1), "cp", {"rank": 1}, "3 of them. Use complete"),
        (np.ma.masked_equal(np.eye(3), 1), "tt", {"rank": 1}, "Use complete"),
        (np.inf * CUBE, "tt", {"rank": 1}, "infinite"),
        (np.ones(4), "cp", {"rank": 1}, "2 or more modes"),
        (np.full((2, 2), "a"), "cp", {"rank": 1}, "real or complex"),
        (CUBE, "svd", {"rank": 1}, "form must be"),
        (CUBE, "cp", {}, "Give a rank"),
        (CUBE, "cp", {"rank": (2, 2, 2)}, "one positive integer"),
        (CUBE, "tucker", {"rank": (4, 2, 2)}, "above that mode's size"),
        (CUBE, "tt", {"rank": (2, 2, 2)}, "2 bonds"),
        (CUBE, "tt", {"tol": 2}, "below 1"),
        (CUBE, "tt", {"rank": 1, "nonnegative": True}, 'Use "cp"'),
        (CUBE, "cp", {"rank": 1, "nonnegative": [3]}, "list of modes"),
        (1j * CUBE, "cp", {"rank": 1, "nonnegative": True}, "real array"),
    ],
)
def test_bad_input_is_refused(array, form, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        mtc.decompose(array, form, **options)
