"""The Gibbs sampler's loops against dense NumPy, and the chain on data of known noise."""

import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.auto.members.low_rank.gibbs.chain import Chain
from manifold_tc.auto.members.low_rank.gibbs.kernels import (
    draw_rows,
    entries_of_table,
    padded_table,
    row_grams,
)
from manifold_tc.auto.members.low_rank.prior import RowPrior
from tests.helpers import random_cp, relative_error, sample


def random_prior(rng, rank, lags):
    filters = np.vstack([np.ones(rank), rng.normal(0, 0.5, (lags, rank))])
    precision = np.cov(rng.normal(size=(rank, 9)))
    return RowPrior(rng.normal(size=rank), filters, precision, 0.5 + rng.random(rank))


def dense_precision(prior, count):
    """The prior's precision of `count` rows, laid end to end."""
    lags, innovations = prior.lags, max(count - prior.lags, 0)
    filtering = sum(
        np.kron(np.eye(innovations, count, lags - lag), np.diag(prior.filters[lag]))
        for lag in range(lags + 1)
    )
    first_rows = np.kron(np.diag(np.arange(count) < lags), np.diag(prior.marginal))
    return filtering.T @ np.kron(np.eye(innovations), prior.precision) @ filtering + first_rows


@pytest.mark.parametrize("rank", [3, 8, 11, 31])
def test_grams_match_numpy(rank):
    rng = np.random.default_rng(0)
    table = padded_table(9, rank)
    table[:, :rank] = rng.uniform(-1.5, 1.5, (9, rank))
    others = rng.integers(9, size=(600, 3)).astype(np.uint32)
    values, roots = rng.random((2, 600), np.float32)
    pointers = np.array([0, 10, 10, 600])
    grams = np.empty((3, table.shape[1], table.shape[1]), np.float32)
    row_grams(0, 3, (pointers, others, values, roots), table, rank, grams)
    rows = np.column_stack([table[others, :rank].prod(axis=1), values]) * roots[:, None]
    expected = [part.T @ part for part in np.split(rows, pointers[1:-1])]
    found = grams[:, : rank + 1, : rank + 1]
    np.testing.assert_allclose(np.tril(found), np.tril(expected), atol=1e-3)


@pytest.mark.usefixtures("each_form")
@pytest.mark.parametrize("rank", [3, 8, 31])
def test_entries_match_numpy(rank):
    rng = np.random.default_rng(0)
    table = padded_table(9, rank)
    table[:, :rank] = rng.uniform(-1.5, 1.5, (9, rank))
    indices, first_rows = rng.integers(3, size=(20, 3)), np.array([0, 3, 6, 9])
    expected = table[indices + first_rows[:3]].prod(axis=1).sum(axis=1)
    np.testing.assert_allclose(entries_of_table(table, first_rows, indices), expected, atol=1e-5)


@pytest.mark.parametrize("lags", [0, 2])
def test_rows_are_drawn_in_turn_from_their_conditionals_under_the_dense_precision(lags):
    rng, count, rank = np.random.default_rng(0), 11, 3
    design = rng.normal(size=(count, 8, 8))
    grams = (design.transpose(0, 2, 1) @ design).astype(np.float32)
    prior = random_prior(rng, rank, lags)
    dense = dense_precision(prior, count)
    rows, normals = rng.normal(size=(2, count, rank))
    drawn, means = rows.copy(), np.empty((count, rank), np.float32)
    terms = (prior.centre, prior.filters, prior.precision, prior.row_precisions)
    draw_rows(0, count, grams, 2.0, terms, normals, drawn, means)
    for row in range(count):
        own, gram = slice(row * rank, (row + 1) * rank), grams[row, :rank, :rank]
        precision = dense[own, own] + 2 * gram
        pull = 2 * (grams[row, :rank, rank] - gram @ prior.centre)
        pull -= dense[own] @ rows.ravel() - dense[own, own] @ rows[row]
        mean = np.linalg.solve(precision, pull)
        rows[row] = mean + np.linalg.solve(np.linalg.cholesky(precision).T, normals[row])
        np.testing.assert_allclose(means[row], mean, atol=1e-3)
    np.testing.assert_allclose(drawn, rows, atol=1e-3)


@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_a_chain_of_too_high_a_rank_finds_the_noise_and_stays_finite(noise):
    truth = random_cp((20, 18, 16), 3)
    chain = Chain(sample(truth, 0.3, noise=noise), 15, (), "gaussian", np.random.default_rng(0))
    for _ in range(150):
        chain.sweep()
    assert chain.precision**-0.5 == pytest.approx(noise, abs=0.02)
    drawn = mtc.CPTensor(chain.factors(chain.draw())).to_dense()
    assert relative_error(drawn, truth) < noise + 1e-3
