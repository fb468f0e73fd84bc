"""What every form of tensor offers the other folders, against its dense array."""

import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.tensors.blend import rescaled
from manifold_tc.tensors.convert import to_tt, to_tucker
from manifold_tc.tensors.dense import fold, unfold
from manifold_tc.tensors.factored import DenseTensor
from manifold_tc.tensors.unfoldings import Unfolding, UnfoldingSum

SHAPE = (4, 6, 5)


def _forms():
    normal = np.random.default_rng(0).normal
    cp = mtc.CPTensor([normal(size=(size, 2)) for size in SHAPE])
    terms = (
        Unfolding(0, normal(size=(4, 2)), normal(size=(30, 2))),
        Unfolding(2, normal(size=(5, 1)), normal(size=(6, 1)), across=1),
    )
    return {
        "cp": cp,
        "tucker": mtc.TuckerTensor(normal(size=(2, 2, 2)), cp.factors),
        "integers": mtc.TuckerTensor(
            np.ones((1, 1, 1), int), [np.ones((n, 1), int) for n in SHAPE]
        ),
        "tt": mtc.TTTensor([normal(size=size) for size in [(1, 4, 2), (2, 6, 3), (3, 5, 1)]]),
        "sum": UnfoldingSum(SHAPE, terms, tuple(normal(size=size) for size in SHAPE)),
        "dense": DenseTensor(normal(size=SHAPE)),
        "mapped": rescaled(cp, 1.0, 2.0, "logistic"),
    }


@pytest.fixture(params=list(_forms()))
def tensor(request):
    return _forms()[request.param]


@pytest.mark.parametrize("varying", [(), (1,), (0, 2), (0, 1, 2)])
def test_offsets_are_added_and_taken_off(tensor, varying):
    rng = np.random.default_rng(1)
    offsets = [rng.normal(size=n) if k in varying else np.full(n, 0.3) for k, n in enumerate(SHAPE)]
    shifted = tensor.shifted(offsets)
    np.testing.assert_allclose(shifted.to_dense(), tensor.to_dense() + sum(np.ix_(*offsets)))
    np.testing.assert_allclose(shifted.shifted(offsets, -1).to_dense(), tensor.to_dense())
    assert shifted._format == tensor._format


def test_offsets_of_the_wrong_shape_are_refused(tensor):
    with pytest.raises(ValueError, match="one vector of offsets for each mode"):
        tensor.shifted([np.zeros(4), np.zeros(6)])


@pytest.mark.parametrize("mode", range(3))
def test_fibres_and_spectra_are_those_of_the_dense_array(tensor, mode):
    dense, queries = tensor.to_dense(), np.array([[0, 5, 2], [3, 1, 4]])
    expected = np.moveaxis(dense, mode, -1)[tuple(np.delete(queries, mode, axis=1).T)]
    np.testing.assert_allclose(tensor._fibres(queries, mode), expected)
    values = tensor._spectral_form()._mode_spectrum(mode)[1]
    expected = np.linalg.svd(unfold(dense, mode), compute_uv=False)
    np.testing.assert_allclose(values, expected[: len(values)], atol=1e-6)
    assert tensor._start_rank(mode) >= 1


def test_parts_and_conversions_keep_the_tensor(tensor):
    dense = tensor.to_dense()
    terms = [fold(left @ right.T, mode, SHAPE) for mode, left, right in tensor._unfolding_terms()]
    np.testing.assert_allclose(sum(terms), dense)
    np.testing.assert_allclose(tensor._split_by_mode().sum(axis=0), dense)
    np.testing.assert_allclose(tensor._with_arrays(tensor._arrays).to_dense(), dense)
    np.testing.assert_allclose(to_tucker(tensor, SHAPE).to_dense(), dense)
    np.testing.assert_allclose(to_tt(tensor, (4, 5)).to_dense(), dense)
    tensor._check_parts()


def test_a_damaged_part_is_found_inside_another_tensor():
    damaged = UnfoldingSum(SHAPE, (Unfolding(0, np.ones((4, 1)), np.ones((29, 1))),))
    with pytest.raises(ValueError, match="wrong size"):
        rescaled(damaged, 0.0, 1.0)._check_parts()
