import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import manifold_tc as mtc
from manifold_tc.tensors import tt_algebra
from manifold_tc.tensors.components import to_cp
from manifold_tc.tensors.convert import mode_spectrum, to_tt, to_tucker
from manifold_tc.tensors.dense import unfold
from tests.backends.catalogue import ITERATIVE, fit_with
from tests.helpers import hide, random_cp

HUGE = (10,) * 30
shapes = st.lists(st.integers(1, 4), min_size=2, max_size=5).map(tuple)


def random_train(shape, rank, seed=0):
    rng, ranks = np.random.default_rng(seed), [1, *[rank] * (len(shape) - 1), 1]
    sizes = zip(ranks[:-1], shape, ranks[1:], strict=True)
    return mtc.TTTensor([rng.normal(size=size) / math.sqrt(size[0]) for size in sizes])


def random_sources(shape, rank, seed=0):
    rng = np.random.default_rng(seed)
    return mtc.CPTensor([rng.uniform(0.2, 1.6, size=(size, rank)) for size in shape])


def some_indices(shape, count=50):
    return np.random.default_rng(1).integers(shape, size=(count, len(shape)))


def by_definition(train, indices):
    slices = ([core[:, i] for core, i in zip(train.cores, row, strict=True)] for row in indices)
    return np.array([np.linalg.multi_dot(matrices).item() for matrices in slices])


@settings(max_examples=25)
@given(shapes, st.integers(1, 4))
def test_values_norm_and_spectra_are_those_of_the_dense_tensor(shape, rank):
    train, indices = random_train(shape, rank), np.array(list(np.ndindex(shape)))
    dense = by_definition(train, indices).reshape(shape)
    assert_allclose(train.to_dense(), dense, atol=1e-12)
    assert_allclose(train.entries(indices), dense.ravel(), atol=1e-12)
    assert train.norm() == pytest.approx(np.linalg.norm(dense))
    for mode in range(len(shape)):
        vectors, values = mode_spectrum(train, mode)
        gram = unfold(dense, mode) @ unfold(dense, mode).T
        assert_allclose(vectors * values**2 @ vectors.T, gram, atol=1e-9)
    assert_allclose(to_tucker(train, shape).to_dense(), dense, atol=1e-11)


def test_entries_of_a_shape_whose_product_overflows():
    train, indices = random_train(HUGE, 3), some_indices(HUGE)
    assert_allclose(train.entries(indices), by_definition(train, indices), atol=1e-12)
    with pytest.raises(MemoryError, match="predict"):
        train.to_dense()
    with pytest.raises(MemoryError, match="Tucker core"):
        to_tucker(train, [3] * 30)
    with pytest.raises(ValueError, match="mode 29"):
        train.entries([[0] * 29 + [10]])


@pytest.mark.parametrize(
    ("cores", "message"),
    [
        ([np.ones((1, 2, 1))], "2 or more cores"),
        ([np.ones((2, 1)), np.ones((2, 1))], "left rank, size, right rank"),
        ([np.ones((2, 3, 2))] * 2, "first core"),
        ([np.ones((1, 2, 2)), np.ones((3, 2, 1))], "Cores 0 and 1"),
        ([np.full((1, 2, 1), "a")] * 2, "must hold numbers"),
    ],
)
def test_cores_that_form_no_train_are_refused(cores, message):
    with pytest.raises(ValueError, match=message):
        mtc.TTTensor(cores)


@settings(max_examples=25)
@given(shapes, st.integers(1, 3))
def test_other_forms_become_trains(shape, rank):
    sources = random_sources(shape, rank)
    for tensor in (sources, to_tucker(sources, shape)):
        train = to_tt(tensor, [rank] * (len(shape) - 1))
        assert_allclose(train.to_dense(), sources.to_dense(), atol=1e-11)


def test_a_train_of_order_30_goes_to_cp_and_back():
    rng, indices = np.random.default_rng(0), some_indices(HUGE)
    sources = mtc.CPTensor([rng.normal(size=(10, 3)) / 10 + 1 - np.eye(10, 3) * 2 for _ in HUGE])
    train = to_tt(sources, [3] * 29)
    assert_allclose(train.entries(indices), sources.entries(indices), atol=1e-9)
    found = to_cp(train, 5)
    assert found.rank == 5
    assert_allclose(found.entries(indices), sources.entries(indices), atol=1e-4)
    assert not to_cp(mtc.TTTensor([0 * core for core in train.cores]), 2).entries(indices).any()


def test_core_cp_of_a_train_too_large_to_write_out():
    rng, shape = np.random.default_rng(0), (300,) * 5
    sources = mtc.CPTensor([rng.normal(size=(size, 2)) for size in shape])
    found, indices = mtc.core_cp(to_tt(sources, [2] * 4), 2), some_indices(shape)
    assert_allclose(found.entries(indices), sources.entries(indices), atol=1e-4)


@settings(max_examples=40)
@given(shapes, st.lists(st.sampled_from(["zero", "level", "varying"]), min_size=5, max_size=5))
def test_offsets_are_added_and_taken_off(shape, kinds):
    train, rng = random_train(shape, 1), np.random.default_rng(2)
    offsets = [
        {"zero": np.zeros(n), "level": np.full(n, 1e4), "varying": rng.normal(size=n)}[kind]
        for n, kind in zip(shape, kinds, strict=False)
    ]
    moved = train.shifted(offsets)
    assert isinstance(moved, mtc.TTTensor) and max(moved.rank) <= 2 + ("varying" in kinds)
    assert_allclose(moved.to_dense(), train.to_dense() + sum(np.ix_(*offsets)), atol=1e-9)
    back = moved.shifted(offsets, -1.0)
    assert back.rank == train.rank
    assert_allclose(back.to_dense(), train.to_dense(), atol=1e-8)


def test_an_offset_keeps_the_one_entry_of_a_huge_tensor():
    spike = mtc.TTTensor([np.eye(10)[:1, :, None]] * 30)
    moved = spike.shifted([np.full(10, 0.1)] * 30)
    assert moved.entries([[0] * 30, [1] * 30]) == pytest.approx([4, 3])


@pytest.mark.parametrize("backend", ITERATIVE)
def test_a_train_starts_any_method_as_its_dense_tensor_does(backend):
    truth = random_cp((8, 7, 6), 2)
    train, data = mtc.TTTensor(tt_algebra.from_dense(truth, (2, 2))), hide(truth, 0.7)
    ours, plain = (fit_with(backend, data, init=x, max_iterations=1) for x in (train, truth))
    assert_allclose(ours.to_dense(), plain.to_dense(), atol=0.02 * truth.std())


@pytest.mark.parametrize(("method", "shape"), [(mtc.CP, (4,) * 20), (mtc.Tucker, (300,) * 5)])
def test_a_start_needs_no_dense_tensor(method, shape):
    sources, indices = random_sources(shape, 2), some_indices(shape, 3000)
    obs = mtc.Observations(indices, sources.entries(indices), shape)
    train = to_tt(sources, [2] * (len(shape) - 1))
    problem = method(rank=2, reg=0.0).problem(obs)
    found = problem.tensor(problem.point_from(train))
    assert_allclose(found.entries(indices), sources.entries(indices), atol=1e-2)


@pytest.mark.parametrize("shape", [(4, 5), (3, 4, 5), (3, 1, 4, 2)])
def test_tensorly_round_trip(shape):
    tl = pytest.importorskip("tensorly")
    train = random_train(shape, 2)
    theirs = mtc.to_tensorly(train)
    assert isinstance(theirs, tl.tt_tensor.TTTensor)
    assert_allclose(tl.tt_to_tensor(theirs), train.to_dense(), atol=1e-12)
    for form in (theirs, theirs.factors):
        for found, core in zip(mtc.from_tensorly(form).cores, train.cores, strict=True):
            assert_array_equal(found, core)
            assert not np.shares_memory(found, core)


def test_tensorlys_own_decomposition_is_read():
    decomposition = pytest.importorskip("tensorly.decomposition")
    dense = random_train((4, 5, 3, 4), 2).to_dense()
    found = mtc.from_tensorly(decomposition.tensor_train(dense, [1, 2, 2, 2, 1]))
    assert found.rank == (2, 2, 2)
    assert_allclose(found.to_dense(), dense, atol=1e-10)


def test_the_plot_of_factors_needs_no_dense_tensor():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    train = random_train((4, 5, 3, 4), 2)
    for mode, ax in enumerate(mtc.plots.factors(train, components=2)):
        expected = np.linalg.svd(unfold(train.to_dense(), mode))[0][:, :2]
        drawn = np.array([line.get_ydata() for line in ax.lines])
        assert_allclose(np.abs(drawn @ expected), np.eye(2), atol=1e-9)
    assert [len(ax.lines) for ax in mtc.plots.factors(random_train(HUGE, 2), modes=[0, 9])] == [
        2,
        4,
    ]
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore:No observation")
@pytest.mark.slow
def test_a_slice_of_a_tensor_with_more_modes_than_an_array_can_have():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    shape = (3, 4) + (3,) * 68
    indices = np.ones((2, 70), int)
    indices[1, :2] = 2, 3
    fit = mtc.complete(mtc.Observations(indices, [5.0, 7.0], shape), "cp", rank=1, reg=0.1)
    observed = mtc.plots.filled_slice(fit, level=None)[0]
    assert observed.get_title() == "Observed, 68 modes fixed"
    image = observed.images[0].get_array()
    assert (image[1, 1], image[2, 3], image.count()) == (5, 7, 2)
    pyplot.close("all")


@pytest.mark.parametrize("rank", [1, 2])
def test_a_ridge_does_not_wipe_out_a_start_of_high_order(rank):
    rng, indices = np.random.default_rng(0), some_indices(HUGE, 3000)
    sources = mtc.CPTensor([1 + 0.2 * rng.normal(size=(10, rank)) for _ in HUGE])
    obs, train = mtc.Observations(indices, sources.entries(indices), HUGE), to_tt(sources, [2] * 29)
    fit = mtc.complete(obs, "cp", rank=rank, reg=1e-6, init=train, max_iterations=2)
    unseen = rng.integers(10, size=(50, 30))
    assert_allclose(fit.predict(unseen), sources.entries(unseen), atol=1e-2)
