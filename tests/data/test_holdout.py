import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import binary_erosion

import manifold_tc as mtc
from manifold_tc.data.holdout import holdout, imitate_gaps
from manifold_tc.data.holes import find_holes
from manifold_tc.data.observations import canonical
from manifold_tc.io.sources import adapt


def observed(known):
    return mtc.Observations.from_dense(np.arange(known.size).reshape(known.shape), known)


def held_cells(known, ordered=None):
    obs, cells = observed(known), np.zeros(known.shape, bool)
    cells[known] = imitate_gaps(obs, 0, ordered).copies > 0
    return [holes.kind for holes in find_holes(obs)], cells


@given(st.lists(st.integers(1, 12), min_size=2, max_size=4), st.floats(0.05, 1), st.integers(1, 3))
def test_a_split_is_a_partition(shape, density, folds):
    known = np.random.default_rng(0).random(shape) < density
    known.flat[0] = True
    obs = observed(known)
    for train, held in holdout(obs, 0, folds) if len(obs) > 1 else []:
        assert min(len(train), len(held)) >= 1
        assert sorted([*train.values, *held.values]) == obs.values.tolist()


@pytest.mark.parametrize("density", [0.02, 0.1, 0.5, 0.95])
def test_scattered_gaps_are_no_holes(density):
    rng = np.random.default_rng(0)
    assert find_holes(observed(rng.random((40, 30, 20)) < density)) == ()
    users, items = 1 / np.arange(1, 301) ** 0.7, 1 / np.arange(1, 201) ** 0.7
    assert (
        find_holes(observed(rng.random((300, 200)) < 40 * density * np.outer(users, items))) == ()
    )


@pytest.mark.parametrize("density", [1.0, 0.6])
def test_missing_fibres_hold_out_whole_fibres(density):
    rng = np.random.default_rng(0)
    known = (rng.random((20, 30, 15)) < density) & (rng.random((20, 1, 15)) < 0.6)
    kinds, cells = held_cells(known)
    assert kinds == ["fibres"]
    touched = cells.any(axis=1, keepdims=True)
    np.testing.assert_array_equal(cells, known & touched)
    assert 0.06 < cells.sum() / known.sum() < 0.15


def test_missing_slices_hold_out_whole_slices():
    known = np.ones((10, 60, 8), bool)
    known[:, ::5] = False
    kinds, cells = held_cells(known)
    assert kinds == ["slices"]
    assert set(cells.mean(axis=(0, 2))) == {0.0, 1.0}


def test_a_hole_in_a_picture_holds_out_blocks_of_whole_pixels():
    known = np.ones((64, 64, 3), bool)
    known[10:26, 30:46] = False
    cells = held_cells(known)[1]
    np.testing.assert_array_equal(cells.any(axis=2), cells.all(axis=2))
    assert binary_erosion(cells[..., 0], np.ones((7, 7))).any()


def run_lengths(cells):
    edges = np.flatnonzero(np.diff(np.pad(cells.T, ((0, 0), (1, 1))).ravel()))
    return edges[1::2] - edges[::2]


@pytest.mark.parametrize("columns", [[2], slice(None)])
def test_outages_are_imitated_in_their_length_and_their_series(columns):
    known = np.ones((3000, 5), bool)
    known[np.ix_(np.arange(3000) % 200 // 20 == 4, np.arange(5)[columns])] = False
    cells = held_cells(known)[1]
    np.testing.assert_array_equal(cells.any(axis=0), ~known.all(axis=0))
    assert np.median(run_lengths(cells)) >= 10


@pytest.mark.parametrize("series", [1, 3, 20])
def test_a_gap_at_the_end_is_imitated_at_the_end(series):
    known = np.ones((500, series), bool)
    known[-40:] = False
    np.testing.assert_array_equal(np.flatnonzero(held_cells(known)[1].all(axis=1)), range(420, 460))


@pytest.mark.parametrize("shape", [(100, 1), (60, 20), (12, 12, 3), (300, 4)])
def test_scattered_gaps_get_a_scattered_hold_out(shape):
    for seed in range(10):
        known = np.random.default_rng(seed).random(shape) > 0.25
        assert not held_cells(known)[1].any()


@pytest.mark.parametrize("columns", [[2, 3, 4], [0, 5, 9]])
def test_columns_that_go_missing_together_are_held_out_together(columns):
    known = np.ones((600, 10), bool)
    known[np.ix_(np.random.default_rng(0).random(600) < 0.2, columns)] = False
    cells = held_cells(known, ordered=())[1]
    rows = cells.any(axis=1)
    assert rows.sum() > 60
    assert np.all(cells[rows] == np.isin(np.arange(10), columns))


def test_series_that_lose_most_of_their_end_are_imitated_by_other_series():
    known = np.ones((30, 40), bool)
    known[10:, [3, 8, 9, 15, 22, 30, 31, 38]] = False
    cells = held_cells(known, ordered=(0,))[1]
    assert cells[10:].all(axis=0).sum() >= 3


def test_complete_columns_are_hardly_held_out():
    known = np.ones((1000, 6), bool)
    known[np.random.default_rng(0).random(1000) < 0.3, 2] = False
    obs = observed(known)
    held = imitate_gaps(obs, 0, ()).held
    shares = np.bincount(obs.indices[:, 1], held) / known.sum(axis=0)
    assert 0.2 < shares[2] < 0.4
    assert np.all((np.delete(shares, 2) > 0.01) & (np.delete(shares, 2) < 0.08))


def test_series_with_no_gap_are_given_outages():
    obs = observed(np.ones((2000, 3), bool))
    cells = (imitate_gaps(obs, 0, (0,), time=0).copies > 0).reshape(2000, 3)
    assert run_lengths(cells).max() >= 20


@given(st.integers(0, 999), st.lists(st.integers(1, 24), min_size=2, max_size=3))
def test_any_blocks_of_gaps_leave_entries_on_both_sides(seed, shape):
    rng, known = np.random.default_rng(seed), np.ones(shape, bool)
    for _ in range(rng.integers(6)):
        known[tuple(slice(*np.sort(rng.integers(-3, n + 4, 2).clip(0))) for n in shape)] = False
    if known.sum() > 1:
        held = imitate_gaps(observed(known), seed, time=0).held
        assert held.any() and not held.all()


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("repeat", range(3))
def test_a_forecast_is_tried_ever_earlier_and_at_its_own_time_of_day(repeat, backwards):
    hours = np.arange(342)
    ahead = hours[::-1] if backwards else hours
    values = np.where(ahead[:, None] < 330, np.ones((342, 2)), np.nan)
    frame = pd.DataFrame(values, pd.date_range("2024", periods=342, freq="h"))
    obs = canonical(adapt(frame).observations)
    imitation = imitate_gaps(obs, 0, (0,), time=0, repeat=repeat)
    times, start = ahead[obs.indices[:, 0]], 330 - 24 * (repeat + 1)
    assert set(times[imitation.copies > 0]) == set(range(start, start + 12))
    assert times[imitation.kept].max() < start
    assert times[imitation.held].max() < start + 12
