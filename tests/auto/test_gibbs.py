import numpy as np
import pytest
from manifold_tc.auto.members.low_rank.gibbs.chain import Chain
from manifold_tc.auto.members.low_rank.gibbs.kernels import draw_rows, row_grams, table_entries

import manifold_tc as mtc
from tests.helpers import random_cp, relative_error, sample


@pytest.mark.parametrize("rank", [3, 8, 11, 31])
def test_grams_and_entries_match_numpy(rank):
    rng = np.random.default_rng(0)
    table = rng.uniform(-1.5, 1.5, (9, rank)).astype(np.float32)
    others = rng.integers(9, size=(600, 3)).astype(np.uint32)
    values, roots = rng.random((2, 600), np.float32)
    pointers, grams = np.array([0, 10, 10, 600]), np.empty((3, rank + 1, rank + 1), np.float32)
    row_grams(0, 3, (pointers, others, values, roots), table, grams)
    rows = np.column_stack([table[others].prod(axis=1), values]) * roots[:, None]
    expected = [part.T @ part for part in np.split(rows, pointers[1:-1])]
    np.testing.assert_allclose(grams, expected, atol=1e-3)
    indices, firsts, out = rng.integers(3, size=(20, 3)), np.array([0, 3, 6, 9]), np.empty(20)
    indices.flags.writeable = False
    table_entries(0, 20, indices, firsts, table, out)
    np.testing.assert_allclose(out, table[indices + firsts[:3]].prod(axis=1).sum(axis=1), atol=1e-5)


@pytest.mark.parametrize("lags", [0, 2])
def test_a_row_is_drawn_from_its_conditional_under_the_dense_precision(lags):
    rng, count, rank = np.random.default_rng(0), 6, 3
    design = rng.normal(size=(count, 8, rank + 1))
    grams = (design.transpose(0, 2, 1) @ design).astype(np.float32)
    filters, inverse = rng.normal(size=(lags + 1, rank)), np.cov(rng.normal(size=(rank, 9)))
    couplings = filters[:, None, :, None] * inverse * filters[None, :, None]
    centre, edge = rng.normal(size=rank), rng.random(rank)
    shocks = sum(
        np.kron(np.eye(count - lags, count, lags - lag), np.diag(filters[lag]))
        for lag in range(lags + 1)
    )
    prior = shocks.T @ np.kron(np.eye(count - lags), inverse) @ shocks
    prior += np.kron(np.diag(np.arange(count) < lags), np.diag(edge))
    for row in range(count):
        rows, noise = rng.normal(size=(2, count, rank))
        own, gram = slice(row * rank, (row + 1) * rank), grams[row, :rank, :rank]
        precision = prior[own, own] + 2 * gram
        pull = 2 * (grams[row, :rank, rank] - gram @ centre)
        mean = np.linalg.solve(
            precision, pull - prior[own] @ rows.ravel() + prior[own, own] @ rows[row]
        )
        means = np.empty((count, rank), np.float32)
        draw_rows(row, row + 1, grams, 2.0, (centre, couplings, edge), noise, rows, means)
        np.testing.assert_allclose(means[row], mean, atol=1e-3)
        scatter = np.linalg.solve(np.linalg.cholesky(precision).T, noise[row])
        np.testing.assert_allclose(rows[row], mean + scatter, atol=1e-3)


@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_a_chain_of_too_high_a_rank_finds_the_noise_and_stays_finite(noise):
    truth = random_cp((20, 18, 16), 3)
    chain = Chain(sample(truth, 0.3, noise=noise), 15, (), "gaussian", np.random.default_rng(0))
    for _ in range(150):
        chain.sweep()
    assert chain.precision**-0.5 == pytest.approx(noise, abs=0.02)
    assert (
        relative_error(mtc.CPTensor(chain.factors(chain.draw())).to_dense(), truth) < noise + 1e-3
    )
