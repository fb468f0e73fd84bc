"""The choice of units."""

import numpy as np
import pandas as pd
import pytest

import manifold_tc as mtc
from manifold_tc.io.sources import adapt
from manifold_tc.units.choice import choose_units, standard_units


def units_of(data):
    obs = adapt(data).observations
    return choose_units(obs, np.random.default_rng(0).random(len(obs)) < 0.15)


def test_the_slices_of_a_plain_low_rank_tensor_share_one_unit():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(3, 30, 3)) * np.geomspace(1, 3, 30)[rng.permutation(30), None]
    values = np.einsum("ir,jr,kr->ijk", *factors)
    values[rng.random(values.shape) < 0.7] = np.nan
    assert units_of(values).mode is None
    assert units_of(values * 10.0 ** (np.arange(30) % 4)).mode == 2


@pytest.mark.parametrize("rows", [3, 4, 7, 8, 9, 12, 100])
def test_columns_keep_their_units_however_few_the_rows(rows):
    table = np.random.default_rng(0).normal([40, 1.72, 52_000], [12, 0.09, 15_000], (rows, 3))
    table[1, 1] = table[2, 0] = table[0, 2] = np.nan
    units = units_of(table)
    np.testing.assert_allclose(units.centre[0], np.nanmean(table, axis=0))
    assert units.scale[0, 1] < 2


def test_named_columns_need_less_evidence():
    pattern = np.random.default_rng(0).permutation(np.linspace(-1, 1, 10))
    table = np.column_stack([np.roll(pattern, k) * size for k, size in enumerate([1, 1, 6, 9])])
    assert units_of(table).mode is None
    assert units_of(pd.DataFrame(table, columns=list("abcd"))).mode == 1


def test_a_wide_sparse_table_of_scores_keeps_its_units():
    rng = np.random.default_rng(0)
    scores = rng.normal(60, 15, (80, 130))
    scores[:, ::13] = rng.normal(1400, 60, (80, 10))
    scores[rng.random(scores.shape) > rng.uniform(0.03, 0.3, 130)] = np.nan
    assert units_of(scores).mode == 1


def test_sparse_ratings_share_one_unit():
    rng = np.random.default_rng(0)
    ratings = np.rint(rng.normal(3.5, 1, (300, 400)) + rng.normal(0, 0.5, 400)).clip(1, 5)
    ratings[rng.random(ratings.shape) > 0.02] = np.nan
    assert units_of(ratings).mode is None


def test_a_column_with_one_entry_gets_a_spread_in_proportion():
    table = np.random.default_rng(0).normal([5e4, 3e4, 1.7], [1e4, 1e4, 0.1], (20, 3))
    table[1:, 2] = np.nan
    scale = standard_units(mtc.Observations.from_dense(table), 1).scale[0]
    np.testing.assert_allclose(scale[:2], table[:, :2].std(axis=0))
    assert 0.1 < scale[2] < 1.5
