"""The NumPy forms for small tensors give what the kernels give."""

import numpy as np
import pytest

from manifold_tc.auto.members.low_rank.gibbs.chain import Chain
from manifold_tc.data.layouts import group_by_slices
from manifold_tc.kernels import small
from tests.helpers import random_cp, sample


def in_both_forms(monkeypatch, run):
    in_numpy = run()
    monkeypatch.setattr(small, "_MOST_CELLS", 0)
    return in_numpy, run()


@pytest.mark.parametrize("count", [0, 1, 200])
def test_entries_are_grouped_alike(monkeypatch, count):
    shape = (4, 30, 5)
    indices = np.random.default_rng(0).integers(shape, size=(count, 3))
    ours, theirs = in_both_forms(monkeypatch, lambda: group_by_slices(indices, shape, 1, (2, 0), 3))
    for name in ("pointers", "order", "rows"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name), strict=True)


@pytest.mark.parametrize("noise", ["gaussian", "cauchy"])
@pytest.mark.parametrize(("shape", "ordered"), [((14, 9), ()), ((6, 15, 5), (1,)), ((4,) * 4, ())])
def test_a_chain_draws_alike(monkeypatch, shape, ordered, noise):
    obs = sample(random_cp(shape, 2), 0.7, noise=0.3)

    def run():
        chain = Chain(obs, 5, ordered, noise, np.random.default_rng(0))
        for _ in range(5):
            chain.sweep()
        assert [mode for mode, prior in enumerate(chain.priors) if prior.lags] == list(ordered)
        return chain.table, chain.draw()

    np.testing.assert_allclose(*in_both_forms(monkeypatch, run), atol=5e-3)
