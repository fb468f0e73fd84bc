"""The dense path of `complete`, against the backends' own problems and solvers."""

import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.data.axes import Axes
from manifold_tc.data.entries import slice_counts
from manifold_tc.data.observations import from_array, known_cells
from manifold_tc.methods import dense_path

METHODS = {"cp": mtc.CP, "tucker": mtc.Tucker, "tt": mtc.TT}
SHAPE = (56, 54, 52)
each_method = pytest.mark.parametrize("name", METHODS)


def sample(seed, noise=0.0, sizes=(1, 1, 1), gap_shape=SHAPE, missing=0.15):
    """A CP tensor with components of these sizes, and a noisy copy with gaps."""
    rng = np.random.default_rng(seed)
    factors = [rng.normal(size=(size, len(sizes))) for size in SHAPE]
    truth = mtc.CPTensor([factors[0] * sizes, *factors[1:]]).to_dense()
    noisy = truth + noise * truth.std() * rng.normal(size=SHAPE)
    return truth, np.where(rng.random(gap_shape) < missing, np.nan, noisy)


def error(fit, truth):
    return np.linalg.norm(fit.to_dense() - truth) / np.linalg.norm(truth)


@each_method
def test_the_path_is_taken_only_where_it_suits(name):
    def suits(data, weights=None, **options):
        obs = mtc.Observations.from_dense(data, weights=weights)
        return dense_path.suits(METHODS[name](rank=3, reg=0.0, **options)._for_data(obs), obs)

    data = sample(0)[1]
    assert suits(data)
    assert not suits(sample(0, missing=0.8)[1])
    assert not suits(data[:20])
    assert not suits(1e100 * data)
    assert not suits(data, weights=2.0)
    assert not suits(data, loss="huber")
    assert not suits(data, optimizer="lbfgs")
    data[7] = np.nan
    assert not suits(data)


@each_method
@pytest.mark.parametrize("reg", [0.0, 0.3])
def test_it_reaches_the_backends_minimum(name, reg, monkeypatch):
    data = sample(1, noise=0.1)[1]
    fit = mtc.complete(data, name, rank=3, reg=reg)
    problem = fit.method.problem(mtc.Observations.from_dense(data))
    assert fit.status is mtc.Status.CONVERGED
    assert fit.objective == pytest.approx(problem.cost(list(fit.tensor._arrays)), rel=1e-10)
    monkeypatch.setattr(dense_path, "suits", lambda *_: False)
    again = mtc.complete(data, name, rank=3, reg=reg, init=fit, max_iterations=2)
    assert fit.objective == pytest.approx(again.objective, rel=1e-6)


@each_method
@pytest.mark.parametrize("gap_shape", [SHAPE, (*SHAPE[:2], 1)], ids=["cells", "fibres"])
def test_weak_components_are_not_lost_to_the_first_fill(name, gap_shape):
    truth, data = sample(2, sizes=(1, 0.1, 1e-2, 1e-4), gap_shape=gap_shape)
    assert error(mtc.complete(data, name, rank=4, reg=0), truth) < 1e-7


@each_method
def test_limits_callbacks_and_starts(name, tmp_path):
    truth, data = sample(3)
    options = {"rank": 3, "reg": 0}
    seen = []
    short = mtc.complete(
        data, name, max_iterations=2, callback=lambda record: seen.append(record.tensor), **options
    )
    assert short.status is mtc.Status.MAX_ITERATIONS and len(short.history) == len(seen) == 2
    np.testing.assert_allclose(seen[-1].to_dense(), short.to_dense())
    kept = mtc.complete(data, name, init=short, max_iterations=0, **options)
    assert kept.objective == pytest.approx(short.objective)
    assert mtc.complete(data, name, max_time=0, **options).status is mtc.Status.MAX_TIME
    stopped = mtc.complete(data, name, callback=lambda _: True, **options)
    assert stopped.status is mtc.Status.CALLBACK
    lower = mtc.complete(data, name, rank=1, reg=0, max_iterations=2)
    assert error(mtc.complete(data, name, init=lower, **options), truth) < 1e-8
    options.update(checkpoint=tmp_path / "fit", max_iterations=2)
    first, resumed = (mtc.complete(data, name, **options) for _ in range(2))
    assert resumed.objective < first.objective


@each_method
def test_a_slow_fit_goes_on_in_the_backend_with_one_history(name, monkeypatch):
    truth, data = sample(4)
    monkeypatch.setitem(dense_path._MOST_SWEEPS, name, 2)
    seen = []
    fit = mtc.complete(data, name, rank=3, reg=0, callback=lambda r: seen.append(r.iteration))
    assert seen == [record.iteration for record in fit.history] == list(range(1, len(seen) + 1))
    assert len(seen) > 2 and error(fit, truth) < 1e-6


def test_reg_is_searched_only_if_the_residual_has_structure():
    truth, data = sample(5, noise=0.1)
    fit = mtc.complete(data, "cp", rank=3)
    assert fit.method.reg == 0 and fit._result.report is None and error(fit, truth) < 0.01
    shifted = mtc.complete(data + 5, "cp", rank=3)
    assert shifted.method.center and error(shifted, truth + 5) < 0.01


def test_entries_read_from_a_mask_agree_with_those_read_from_indices():
    data = np.asfortranarray(sample(6)[1])
    known = ~np.isnan(data)
    listed = mtc.Observations(np.argwhere(known), data[known], SHAPE)
    masked = from_array(data, listed.axes)
    np.testing.assert_array_equal(masked.indices, listed.indices)
    for mode in range(3):
        np.testing.assert_array_equal(slice_counts(masked, mode), slice_counts(listed, mode))
    np.testing.assert_array_equal(known_cells(listed), known)


def test_indices_are_listed_only_when_they_are_read():
    data = sample(0, noise=0.1)[1]
    expected = np.argwhere(~np.isnan(data))
    obs = mtc.complete(data, "tucker", rank=3, reg=0)._source.observations
    assert "indices" not in vars(obs)
    data[:] = np.nan
    np.testing.assert_array_equal(obs.indices, expected)
    assert not obs.indices.flags.writeable


@pytest.mark.parametrize("shape", [(255, 2), (256, 3), (2, 256, 256), (300, 2, 300)])
def test_counts_from_a_full_mask_do_not_overflow(shape):
    obs = from_array(np.ones(shape), Axes(shape))
    for mode, size in enumerate(shape):
        np.testing.assert_array_equal(slice_counts(obs, mode), [len(obs) // size] * size)
