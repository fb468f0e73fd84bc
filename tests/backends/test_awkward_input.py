"""Input that has tripped other tensor libraries, for every method."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import manifold_tc as mtc
from tests.backends.catalogue import DENSE, FIXED, ITERATIVE, SPARSE, every_backend, fit_with
from tests.helpers import even_cp, hide, random_cp, relative_error

TRUTH = even_cp((8, 7, 6), 2)
GAPPY = hide(TRUTH, 0.7)
NOISY = hide(TRUTH, 0.7, noise=0.1)
KNOWN = ~np.isnan(GAPPY)


@every_backend
def test_every_form_of_the_same_data_gives_the_same_fit(backend):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    junk = np.where(KNOWN, GAPPY, np.inf)
    order = np.random.default_rng(0).permutation(KNOWN.sum())
    strided = np.asfortranarray(np.repeat(GAPPY, 2, axis=1))[:, ::2]
    strided.flags.writeable = False
    forms = [
        np.ma.masked_array(junk, ~KNOWN),
        mtc.Observations.from_dense(junk, KNOWN),
        mtc.Observations(np.argwhere(KNOWN)[order], GAPPY[KNOWN][order], GAPPY.shape),
        strided,
    ]
    original = GAPPY.copy()
    expected = fit_with(backend, GAPPY, max_iterations=5).to_dense()
    for form in forms:
        np.testing.assert_array_equal(
            fit_with(backend, form, max_iterations=5).to_dense(), expected
        )
    np.testing.assert_array_equal(GAPPY, original)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.parametrize("dtype", [int, np.uint8, bool, np.float32])
def test_number_types_keep_their_values_and_zeros(dtype):
    data = np.ma.masked_array((np.abs(TRUTH) * 2).astype(int).astype(dtype), ~KNOWN)
    assert len(mtc.Observations.from_dense(data)) == KNOWN.sum()
    filled = fit_with("trmm", data).fill()
    np.testing.assert_array_equal(filled[KNOWN], data.data[KNOWN])
    assert filled.dtype == (np.float32 if dtype is np.float32 else np.float64)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.array([[1.0, complex(0, np.inf)], [2.0, 3.0]]), r"\(0, 1\).*inf"),
        (np.array([["1", "2"], ["3", "4"]]), "text"),
        (np.array([[1.0, np.inf], [2.0, 3.0]]), r"\(0, 1\).*inf"),
        (np.full((3, 3), np.nan), "no observed entry"),
        (np.float64(1.0), "2 modes"),
    ],
)
def test_bad_values_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        mtc.complete(data)


@pytest.mark.parametrize("index", [-1, 0.5, 7, np.nan])
def test_bad_indices_are_refused_by_row_and_mode(index):
    indices = [[0, 0, 0], [1, 1, 1], [2, index, 2]]
    with pytest.raises(ValueError, match="row 2, mode 1"):
        mtc.Observations(indices, [1, 2, 3], TRUTH.shape)
    with pytest.raises(ValueError, match="row 2, mode 1"):
        fit_with("trmm", GAPPY, max_iterations=1).predict(indices)


@pytest.mark.parametrize("shape", [(5, 5, 5, 5), (50_000_000, 50_000_000, 100, 50_000)])
def test_duplicates_are_named_or_merged(shape):
    last = [size - 1 for size in shape]
    indices, values = [last, [0, 1, 2, 3], last, [1, 1, 2, 3]], [1.0, 5.0, 3.0, 6.0]
    with pytest.raises(ValueError, match=rf"\({last[0]}, {last[1]}, {last[2]}, {last[3]}\)"):
        mtc.Observations(indices, values, shape)
    for rule, merged in {"mean": 2.0, "sum": 4.0, "last": 3.0}.items():
        obs = mtc.Observations(indices, values, shape, duplicates=rule)
        assert obs.values.tolist() == [5.0, 6.0, merged]
    train, test = obs.split(0.3)
    assert sorted([*train.values, *test.values]) == [3.0, 5.0, 6.0]


def test_indices_that_collide_modulo_int64_stay_distinct():
    assert len(mtc.Observations([[0, 0, 0], [1, 0, 0]], [1, 2], (2, 2**32, 2**32))) == 2


@every_backend
def test_full_data_are_decomposed(backend):
    fit = fit_with(backend, TRUTH)
    assert relative_error(fit.to_dense(), TRUTH) < 0.1
    np.testing.assert_array_equal(fit.fill(), TRUTH)


@every_backend
def test_an_empty_slice_is_named(backend):
    data = GAPPY.copy()
    data[:, 4] = np.nan
    with pytest.warns(UserWarning, match="mode 1, indices 4"):
        model = fit_with(backend, data).to_dense()
    known = ~np.isnan(data)
    assert relative_error(model[known], data[known]) < 0.15
    # A penalty leaves zeros there; the others guess within the range of the data.
    share = 1.0 if backend in ("homp", "kriging", "auto") else 0.05
    assert np.abs(model[:, 4]).max() < share * np.nanmax(np.abs(data))


def positive_rank_one(shape):
    rng = np.random.default_rng(0)
    return mtc.CPTensor([rng.uniform(0.7, 1.4, (size, 1)) for size in shape]).to_dense()


SIMPLE = {
    "zeros": np.zeros((6, 5, 4)),
    "constant": np.full((9, 8, 7), 3.0),
    "rank one": positive_rank_one((9, 8, 7)),
    "size one": positive_rank_one((12, 1, 11)),
    "order two": positive_rank_one((12, 11)),
    "order six": positive_rank_one((5, 4, 4, 3, 3, 3)),
}


@every_backend
@pytest.mark.parametrize("case", SIMPLE)
def test_simple_tensors(backend, case):
    truth = SIMPLE[case]
    data = hide(truth, 0.97, seed=2)
    if backend in ("trmm", "latent") and case == "size one":
        # The latent norms may put everything in the mode of size 1, which predicts no gap.
        ratios = fit_with(backend, data).to_dense() / truth
        np.testing.assert_allclose(ratios[~np.isnan(data)], 1, atol=0.05)
        assert ratios.min() > -0.1 and ratios.max() < 1.1
        return
    rank = {"rank": 1} if backend in ("trmm", "tucker", "cp", "tt") else {}
    assert np.linalg.norm(fit_with(backend, data, **rank).fill() - truth) <= 0.05 * np.linalg.norm(
        truth
    )


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0.0), (1e9, 0.0), (1.0, 1e6)])
def test_the_automatic_fit_ignores_units(scale, offset):
    truth = even_cp((16, 15, 14), 2)
    data = hide(truth, 0.6, noise=0.1)
    clean = relative_error(mtc.complete(data).to_dense(), truth)
    moved = (mtc.complete(data * scale + offset).to_dense() - offset) / scale
    assert relative_error(moved, truth) < 1.1 * clean


@pytest.mark.parametrize("backend", ["trmm", "tucker"])
@pytest.mark.parametrize(("rank", "message"), [((3, 8, 3), "mode 1.*7"), ((2, 2), "3 modes")])
def test_impossible_ranks_are_refused(backend, rank, message):
    with pytest.raises(ValueError, match=message):
        fit_with(backend, GAPPY, rank=rank)


@pytest.mark.parametrize("method", ["tucker", "cp"])
def test_too_many_parameters_warn(method):
    with pytest.warns(UserWarning, match="free parameters"):
        mtc.complete(hide(TRUTH, 0.2), method, rank=5, reg=0, max_iterations=3)


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@every_backend
@pytest.mark.filterwarnings("ignore:No observation")
def test_a_long_mode_forms_no_square_matrix(backend):
    data = hide(random_cp((100_000, 3, 2), 1), 0.05)
    assert peak_bytes(lambda: fit_with(backend, data, max_iterations=2)) < 1e9


def huge():
    rng, shape = np.random.default_rng(0), (15_000, 15_000, 10_000)
    return mtc.Observations(rng.integers(shape, size=(1000, 3)), rng.normal(size=1000), shape)


@pytest.mark.parametrize("backend", SPARSE)
@pytest.mark.filterwarnings("ignore:No observation")
def test_sparse_methods_take_a_huge_shape(backend):
    fits, obs = [], huge()
    assert peak_bytes(lambda: fits.append(fit_with(backend, obs, max_iterations=3))) < 5e8
    # The values are noise of mean 0, so a model can only match them or stay near 0.
    assert relative_error(fits[0].predict(obs.indices), obs.values) < 1.01
    assert fits[0].predict([[0, 1, 2]]) == pytest.approx([0], abs=0.5)
    for dense in (fits[0].to_dense, fits[0].fill):
        with pytest.raises(MemoryError, match="predict"):
            dense()


@pytest.mark.parametrize("backend", [*DENSE, "nort"])
@pytest.mark.filterwarnings("ignore:No observation")
def test_dense_methods_refuse_a_huge_shape(backend):
    with pytest.raises(MemoryError, match="cp"):
        fit_with(backend, huge())


def interrupt(record):
    raise KeyboardInterrupt


@pytest.mark.parametrize("backend", ITERATIVE)
@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"max_iterations": 1}, mtc.Status.MAX_ITERATIONS),
        ({"max_time": 0}, mtc.Status.MAX_TIME),
        ({"callback": interrupt}, mtc.Status.INTERRUPTED),
        ({"callback": lambda record: True}, mtc.Status.CALLBACK),
    ],
)
def test_a_limit_gives_the_fit_so_far(backend, limit, status):
    fit = fit_with(backend, NOISY, **limit)
    assert (fit.status, fit.converged) == (status, False)
    assert len(fit.history) == (0 if "max_time" in limit else 1)
    if fit.history:
        expected = fit_with(backend, NOISY, max_iterations=1).to_dense()
        np.testing.assert_array_equal(fit.to_dense(), expected)
    assert 0.5 * np.nansum((fit.to_dense() - NOISY) ** 2) <= (1 + 1e-5) * fit.objective
    assert relative_error(fit.fill(), TRUTH) < 1.5


@pytest.mark.parametrize("method", sorted({name for name, _ in FIXED.values()}))
def test_a_time_limit_ends_a_search(method):
    fit = mtc.complete(NOISY, method, max_time=0)
    assert (fit.status, len(fit.history)) == (mtc.Status.MAX_TIME, 0)
    assert np.linalg.norm(fit.to_dense()) < 1.5 * np.linalg.norm(TRUTH)  # a start, to scale


@pytest.mark.slow
def test_ctrl_c_ends_a_search_with_a_fit():
    program = """
import os, signal, numpy as np, manifold_tc as mtc
from manifold_tc.solvers.progress import Progress
calls = []
def update(self, record):
    calls.append(record)
    if len(calls) == 5:
        os.kill(os.getpid(), signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
Progress.update = update
data = np.random.default_rng(0).normal(size=(9, 8, 7))
fit = mtc.complete(data, "trmm")
print(fit.status.name, len(calls), np.linalg.norm(fit.to_dense() - data) < np.linalg.norm(data))
"""
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert output.stdout.split() == ["INTERRUPTED", "5", "True"], output.stderr


def test_misspellings_list_the_valid_names():
    with pytest.raises(ValueError, match="'trmm', 'tt', 'tucker'"):
        mtc.complete(GAPPY, "trnm")
    with pytest.raises(TypeError, match="rank, reg"):
        mtc.complete(GAPPY, "trmm", rnak=2)
    with pytest.raises(ValueError, match="'huber'"):
        mtc.complete(GAPPY, "cp", loss="hubber")
