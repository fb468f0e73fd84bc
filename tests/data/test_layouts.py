"""The groupings of entries against plain NumPy."""

import numpy as np
import pytest

from manifold_tc.data.layouts import group_by_fibres, group_by_slices

SHAPES = [(5, 7), (4, 1, 6), (3, 4, 2, 5)]


def shuffled_entries(shape):
    """Distinct indices in random order, with the first slice of the last mode empty."""
    rng = np.random.default_rng(0)
    known = rng.random(shape) < 0.4
    known[..., 0], known.flat[-2:] = False, True
    return rng.permutation(np.argwhere(known))


def members(grouping):
    return [part.tolist() for part in np.split(grouping.order, grouping.pointers[1:])[:-1]]


@pytest.mark.parametrize("shape", SHAPES)
def test_fibres_hold_the_entries_that_differ_in_one_mode(shape):
    indices = shuffled_entries(shape)
    for mode in range(len(shape)):
        rest = np.delete(indices, mode, axis=1)
        expected = [
            np.flatnonzero((rest == row).all(1)).tolist() for row in np.unique(rest, axis=0)
        ]
        fibres = group_by_fibres(indices, shape, mode, spare=3)
        assert members(fibres) == expected
        assert len(fibres.order) == len(indices) + 3
        np.testing.assert_array_equal(fibres.rows, indices[fibres.order, mode])

        fibres = group_by_fibres(indices, shape, mode)
        same = (np.diff(rest[fibres.order], axis=0) == 0).all(axis=1)
        np.testing.assert_array_equal(fibres.same_as_next(), same)
        assert members(fibres.without_singletons()) == [own for own in expected if len(own) > 1]


@pytest.mark.parametrize("shape", SHAPES)
def test_slices_number_the_rows_of_the_stacked_factors(shape):
    indices, offsets = shuffled_entries(shape), np.cumsum([0, *shape[:-1]])
    for mode, size in enumerate(shape):
        others = [k for k in reversed(range(len(shape))) if k != mode]
        slices = group_by_slices(indices, shape, mode, others, spare=2)
        assert members(slices) == [
            np.flatnonzero(indices[:, mode] == i).tolist() for i in range(size)
        ]
        np.testing.assert_array_equal(
            slices.rows[:-2], (indices + offsets)[slices.order][:, others]
        )
