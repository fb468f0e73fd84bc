"""The active-set solver, against SciPy's and against its own optimality conditions."""

import numpy as np
import pytest
from scipy.optimize import nnls

from manifold_tc.kernels.nonnegative import solve_nonnegative, workspace


def nonnegative_rows(gram, sides, factor):
    space = workspace(len(gram))
    for side, row in zip(sides, factor, strict=True):
        solve_nonnegative(gram, side, row, np.finfo(float).eps, space)


@pytest.mark.parametrize("rank", [1, 2, 5, 13, 40])
@pytest.mark.parametrize("start", ["zero", "positive", "signed", "not finite"])
def test_rows_equal_scipys_from_any_start(rank, start):
    rng = np.random.default_rng(rank)
    design = rng.normal(0.5, 1, (3 * rank + 2, rank)) * 10 ** rng.uniform(-2, 2, rank)
    targets = rng.normal(0.3, 1, (25, len(design)))
    factor = {
        "zero": np.zeros((25, rank)),
        "positive": rng.random((25, rank)),
        "signed": rng.normal(size=(25, rank)),
        "not finite": rng.choice([np.nan, np.inf, 1.0], (25, rank)),
    }[start]
    nonnegative_rows(design.T @ design, targets @ design, factor)
    expected = np.array([nnls(design, target, maxiter=100 * rank)[0] for target in targets])
    sizes = np.linalg.norm(design, axis=0)
    np.testing.assert_allclose(factor * sizes, expected * sizes, atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_a_singular_matrix_still_gives_a_minimiser(seed):
    rng = np.random.default_rng(seed)
    design = rng.random((5, 12))
    design[:, 3], design[:, 7] = design[:, 0], 0
    targets = rng.normal(1, 1, (30, 5))
    factor = rng.random((30, 12))
    nonnegative_rows(design.T @ design, targets @ design, factor)
    gradient = (factor @ design.T - targets) @ design
    assert factor.min() >= 0 and not factor[:, 7].any()
    assert np.abs(np.minimum(factor, gradient)).max() < 1e-8
