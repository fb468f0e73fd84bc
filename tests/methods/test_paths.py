"""The path, the walk and the folds that every search shares."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from manifold_tc.data.holdout import deal_folds
from manifold_tc.methods.paths import Path, beats, walk, warm_started


def scored(error, **fields):
    return SimpleNamespace(error=error, **fields)


@pytest.mark.parametrize(("simplest", "best"), [(False, 4.99), (True, 5.0)])
def test_a_path_ends_after_two_misses_in_a_row(simplest, best):
    errors = iter([9.0, 9.5, 5.0, 4.99, 6.0, 1.0])
    path = Path(lambda *_: 1, gain=0.01, simplest=simplest)
    assert path.follow(map(scored, errors)).error == best
    assert list(errors) == [1.0]


def test_a_path_crosses_a_plateau():
    path = Path(lambda trial, best: trial.error > 1.1 * best.error)
    assert path.follow(map(scored, [9.0, 9.0, 9.1, 9.0, 2.0, 3.0, 4.0, 1.0])).error == 2.0


def test_each_candidate_starts_from_the_last():
    assert list(warm_started(lambda new, last: (last or "") + new, "abc")) == ["a", "ab", "abc"]


@given(st.integers(-6, 6))
def test_a_walk_finds_the_best_power_on_either_side(power):
    def at(weight):
        return scored(1 + abs(math.log2(weight) - power), weight=weight)

    def move(best, factor):
        return moved if beats(moved := at(best.weight * factor), best) else None

    assert walk(at(1.0), move, (2.0, 0.5), most=10).weight == 2.0**power


def test_a_gain_is_a_share_of_the_errors_size():
    assert beats(scored(-1.2), scored(-1.0), 0.1) and not beats(scored(-1.05), scored(-1.0), 0.1)
    assert beats(scored(1.0), scored(math.inf), 0.1)


@given(st.lists(st.integers(0, 3), min_size=1, max_size=40), st.integers(2, 5))
def test_folds_share_each_stratum_evenly(strata, folds):
    strata = np.array(strata)
    owner = deal_folds(np.random.default_rng(0).permutation(len(strata)), folds, strata)
    for rows in (strata >= 0, *(strata == each for each in range(4))):
        assert np.ptp(np.bincount(owner[rows], minlength=folds)) <= 1
