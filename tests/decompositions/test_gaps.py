"""The shortcuts of a fit with few gaps, against dense NumPy."""

import itertools

import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.decompositions.gaps import FORMS, GappedArray, first_model, iterates
from manifold_tc.decompositions.splits import _split_by_sample


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("reg", [0.0, 0.3])
@pytest.mark.parametrize("noise", [0.3, 1e-6])
def test_each_iterate_has_its_models_error(name, reg, noise):
    rng = np.random.default_rng(0)
    array = mtc.CPTensor(rng.normal(size=(3, 20, 2))).to_dense()
    array += noise * rng.normal(size=array.shape)
    known = rng.random(array.shape) > 0.2
    data, form = GappedArray(known, array[known]), FORMS[name](2, reg)
    for found in itertools.islice(iterates(data, form, first_model(data, form, None, rng)), 15):
        model = found.model.to_dense()
        assert found.squared_error == pytest.approx(np.sum((model - array)[known] ** 2), rel=1e-7)
        np.testing.assert_allclose(found.guesses, model[~known], atol=1e-10)


def noisy_matrix(rng, unit=1.0):
    """A wide matrix of rank 2, whose noise has more energy than either direction."""
    left = np.linalg.qr(rng.normal(size=(100, 2)) + unit * rng.normal(size=(100, 2)))[0]
    return left @ rng.normal(size=(2, 20_000)) + 0.15 * rng.normal(size=(100, 20_000))


@pytest.mark.parametrize("unit", [1.0, 1j])
def test_a_sample_finds_the_leading_directions_under_noise(unit):
    rng = np.random.default_rng(1)
    matrix = noisy_matrix(rng, unit)
    basis, small = _split_by_sample(matrix, 2, rng)
    np.testing.assert_allclose(small, basis.conj().T @ matrix, atol=1e-10)
    best = np.linalg.eigvalsh(matrix @ matrix.conj().T)[-2:].sum()
    assert np.linalg.norm(small) ** 2 == pytest.approx(best, rel=1e-4)


def test_a_sample_is_refused_if_it_misses_a_heavy_column():
    rng = np.random.default_rng(2)
    matrix = noisy_matrix(rng)
    matrix[:, 7] = 100 * rng.normal(size=100)
    assert _split_by_sample(matrix, 2, rng) is None
