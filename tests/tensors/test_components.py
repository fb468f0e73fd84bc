import numpy as np
import pytest
from scipy.io import loadmat
from scipy.optimize import linear_sum_assignment

import manifold_tc as mtc
from manifold_tc.backends.convex.method import Latent, Overlapped
from manifold_tc.tensors.components import core_cp
from tests.helpers import data_file, even_factor, hide, relative_error


def congruence(known, found):
    """For each known component, the product over the modes of its cosines with its match."""
    cosines = 1.0
    for a, b in zip(known, found, strict=True):
        lengths = np.outer(np.linalg.norm(a, axis=0), np.linalg.norm(b, axis=0))
        cosines = cosines * (a.T @ b) / np.maximum(lengths, 1e-300)
    return cosines[linear_sum_assignment(cosines, maximize=True)]


def sources(shape, rank):
    rng = np.random.default_rng(0)
    return mtc.CPTensor([rng.normal(size=(size, rank)) for size in shape])


@pytest.mark.parametrize("method", [Overlapped(reg=0), Latent(reg=0)])
def test_the_sources_of_a_completed_tensor(method):
    rng = np.random.default_rng(0)
    truth = mtc.CPTensor([even_factor(rng, size, 3) * [1, 1.2, 1.4] for size in (16, 15, 14)])
    found = core_cp(mtc.complete(hide(truth.to_dense(), 0.9), method), 3)
    assert congruence(truth.factors, found.factors).min() > 0.999
    sizes = np.linalg.norm(found.factors[0], axis=0)
    assert np.all(np.diff(sizes) <= 0)
    np.testing.assert_allclose(np.linalg.norm(found.factors[1], axis=0), 1)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_tucker_tensor_with_skewed_factors_and_more_components_than_rows(unit):
    truth = sources((2, 6, 7, 5), 3)
    core = np.zeros((3,) * 4)
    np.fill_diagonal(core, unit)
    tucker = mtc.TuckerTensor(core, truth.factors)
    found = core_cp(tucker, 3, cutoff=0)
    assert congruence(truth.factors, found.factors).min() > 0.9999
    assert relative_error(found.to_dense(), tucker.to_dense()) < 1e-6


def test_spare_components_and_a_zero_tensor():
    truth = sources((4, 5, 6), 1)
    assert relative_error(core_cp(truth, 3).to_dense(), truth.to_dense()) < 1e-6
    zero = mtc.CPTensor([np.zeros((3, 1))] * 3)
    assert not core_cp(zero, 2).to_dense().any()


@pytest.mark.slow
def test_amino_acids_from_half_of_the_entries():
    parafac = pytest.importorskip("tensorly.decomposition").parafac
    full = loadmat(data_file("amino/aminoacids.mat"))["X"]["data"][0, 0].astype(float)
    known = parafac(full, 3, n_iter_max=150, tol=1e-10).factors
    fit = mtc.complete(hide(full, 0.5), Overlapped(reg=0), tol=1e-3)
    for rank in (3, 4):
        assert congruence(known, core_cp(fit, rank).factors).min() > 0.98


def test_bad_arguments():
    with pytest.raises(TypeError, match="result of complete"):
        core_cp(np.ones((2, 2)), 1)
    with pytest.raises(ValueError, match="positive integer"):
        core_cp(sources((2, 2), 1), 0)
    with pytest.raises(ValueError, match="below 1"):
        core_cp(sources((2, 2), 1), 1, cutoff=1)
