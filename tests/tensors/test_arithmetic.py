"""Arithmetic, rounding and conversions of real and complex factored tensors, against NumPy."""

import itertools

import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.io.archive import read_archive, write_archive
from manifold_tc.tensors.convert import mode_spectrum, to_tt, to_tucker, with_factors
from manifold_tc.tensors.dense import unfold

pytestmark = pytest.mark.filterwarnings("error")  # a cast from complex only warns

FORMS = ("cp", "tucker", "tt")
SHAPE = (5, 4, 6, 3)


def draw(form, rng, dtype=float, shape=SHAPE, rank=2):
    def part(*size):
        values = rng.normal(size=size)
        return values + 1j * rng.normal(size=size) if dtype is complex else values

    if form == "tt":
        ranks = [1, *[rank] * (len(shape) - 1), 1]
        return mtc.TTTensor([part(ranks[k], n, ranks[k + 1]) for k, n in enumerate(shape)])
    factors = [part(n, rank) for n in shape]
    if form == "cp":
        return mtc.CPTensor(factors)
    return mtc.TuckerTensor(part(*[rank] * len(shape)), factors)


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11 * np.abs(expected).max())


@pytest.mark.parametrize("form", FORMS)
def test_complex_values_spectra_and_conversions(form, tmp_path):
    rng = np.random.default_rng(0)
    tensor = draw(form, rng, complex)
    formula = {"cp": "ia,ja,ka,la", "tucker": "abcd,ia,jb,kc,ld", "tt": "xia,ajb,bkc,cly"}[form]
    full = np.einsum(formula + "->ijkl", *tensor._arrays)
    at = rng.integers(3, size=(9, 4))
    close(tensor.to_dense(), full)
    close(tensor.entries(at), full[tuple(at.T)])
    close(to_tt(tensor, [4] * 3).to_dense(), full)
    close(to_tucker(tensor, [4] * 4).to_dense(), full)
    values = mode_spectrum(with_factors(tensor), 2)[1]
    close(values[:2], np.linalg.svd(unfold(full, 2), compute_uv=False)[:2])
    offsets = [rng.normal(size=n) + 1j * rng.normal(size=n) for n in SHAPE]
    close(tensor.shifted(offsets, -1).to_dense(), full - sum(np.ix_(*offsets)))
    write_archive(tmp_path / "tensor", "model", {"tensor": tensor})
    close(read_archive(tmp_path / "tensor", "model")["tensor"].to_dense(), full)


@pytest.mark.parametrize("forms", list(itertools.product(FORMS, repeat=2)))
@pytest.mark.parametrize("dtypes", list(itertools.product((float, complex), repeat=2)))
@pytest.mark.parametrize("shape", [SHAPE, (4, 2)])
def test_sums_and_inner_products(forms, dtypes, shape):
    rng = np.random.default_rng(1)
    a = draw(forms[0], rng, dtypes[0], shape)
    b = draw(forms[1], rng, dtypes[1], shape, rank=3)
    x, y = a.to_dense(), b.to_dense()
    close((a + b).to_dense(), x + y)
    close((a - b).to_dense(), x - y)
    close(sum([a, b, a]).norm(), np.linalg.norm(2 * x + y))
    assert (a + b)._format == max(forms, key=FORMS.index)
    assert abs(a.inner(b) - np.vdot(x, y)) < 1e-12 * a.norm() * b.norm()
    assert type(a.inner(b)) is (complex if complex in dtypes else float)


@pytest.mark.parametrize("form", FORMS)
def test_multiples(form):
    a = draw(form, np.random.default_rng(2))
    x = a.to_dense()
    for number in (2, -0.5, 1j, np.float32(3), np.int64(2), np.complex128(1 + 2j), np.array(2.0)):
        close((number * a).to_dense(), number * x)
        close((a * number).to_dense(), number * x)
        close((a / number).to_dense(), x / number)
    close((-a).to_dense(), -x)
    close(a.to_dense(), x)
    for wrong in (lambda: a * a, lambda: x * a, lambda: a + 1, lambda: a * "2", lambda: a.inner(x)):
        with pytest.raises(TypeError):
            wrong()
    with pytest.raises(ZeroDivisionError):
        a / 0
    with pytest.raises(ValueError, match="same shape"):
        a + draw(form, np.random.default_rng(2), shape=(5, 4, 6, 2))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [float, complex])
def test_norms_survive_cancellation_and_extreme_scales(form, dtype):
    rng = np.random.default_rng(3)
    a, b = draw(form, rng, dtype), draw(form, rng, dtype)
    size = np.linalg.norm(b.to_dense())
    assert (a + 1e-9 * b - a).norm() == pytest.approx(1e-9 * size, rel=1e-3)
    for scale in (1e-200, 1e200):
        assert (scale * b).norm() / scale == pytest.approx(size)
        assert (scale * b).inner(b / scale) == pytest.approx(size**2)
    assert (0 * a).norm() == 0


@pytest.mark.parametrize("form", ["tucker", "tt"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_rounding_meets_its_tolerance(form, dtype):
    rng = np.random.default_rng(4)
    shape = (9, 8, 9, 8)
    graded = sum(0.03**k * draw(form, rng, dtype, shape, rank=1) for k in range(8))
    large = 1e3 * draw(form, rng, dtype, shape)
    x = graded.to_dense()
    for tensor, least in ((graded, 1e-13), (large + graded - large, 1e-7)):
        for tol in (0.5, 1e-2, 1e-5, least):
            found = tensor.round(tol=tol)
            assert np.linalg.norm(found.to_dense() - x) <= tol * np.linalg.norm(x)
        assert max(tensor.round(tol=1e-2).rank) < 6
    assert (large + large).round().rank == large.rank
    assert (1e-250 * graded).round(tol=1e-5).rank == graded.round(tol=1e-5).rank
    assert set(graded.round(rank=2).rank) == {2}
    assert set((0 * graded).round(tol=0.1).rank) == {1}
    with pytest.warns(mtc.FitWarning, match="above tol"):
        assert set(graded.round(rank=2, tol=1e-9).rank) == {2}
    for wrong in ({"rank": 0}, {"rank": (1, 2)}, {"tol": -1}, {"tol": np.nan}):
        with pytest.raises(ValueError, match="rank|tol"):
            graded.round(**wrong)


def test_rounding_at_high_order():
    rng = np.random.default_rng(5)
    train = draw("tt", rng, complex, (3,) * 60, rank=6)
    for tol in (0.5, 0.1):
        assert (train.round(tol=tol) - train).norm() <= tol * train.norm()
    ones = mtc.TTTensor([np.ones((1, 100, 1))] * 400)  # its norm is 1e400
    twice = (ones + ones).round(tol=1e-10)
    assert set(twice.rank) == {1}
    close(twice.entries(rng.integers(100, size=(3, 400))), [2.0] * 3)
