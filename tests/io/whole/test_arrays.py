"""The rule for arrays, masked arrays, lists, Dask arrays and sparse arrays."""

import pickle
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as numpy_st

import manifold_tc as mtc
from manifold_tc.data.values import as_real
from manifold_tc.io.sources import adapt
from manifold_tc.io_base.forms import Filler

from .rule import QUICK, Reading, assert_whole, listening

INTEGERS = ["bool", "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64"]
FLOATS = ["float16", "float32", "float64", "longdouble"]
ROUTES = st.sampled_from(["live", "pickled", "saved"])
BIG = 2**60 + 1
CUBE = np.einsum("i,j,k", [1.0, 2, 3, 4], [1.0, 2, 3], [2.0, 3, 4])


@st.composite
def gappy(draw, types=(*INTEGERS, *FLOATS, ">i2", ">i8", ">f4"), most_modes=3):
    """A masked array with values over its type's whole range, and junk under the mask."""
    dtype = np.dtype(draw(st.sampled_from(types)))
    shape = draw(numpy_st.array_shapes(min_dims=2, max_dims=most_modes, min_side=2, max_side=4))
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    if dtype.kind == "f":
        values = (rng.uniform(1, 100, shape).astype(np.longdouble) / 3).astype(dtype)
    elif dtype.kind == "b":
        values = rng.random(shape) < 0.5
    elif draw(st.booleans()):
        values = rng.integers(0, 100, shape).astype(dtype)
    else:
        limits, native = np.iinfo(dtype), dtype.newbyteorder("=")
        values = rng.integers(limits.min, limits.max, shape, native, endpoint=True).astype(dtype)
        values.flat[:2] = limits.max, limits.min
    gaps = rng.random(shape) < draw(st.sampled_from([0.3, 0.0]))
    gaps.flat[0] = False
    return np.ma.masked_array(values, gaps)


def filled(data, route="live", **options):
    """What `fill` gives, and the text of the warnings."""
    with listening():
        shape = adapt(data).observations.shape
    start = mtc.CPTensor([np.ones((size, 1)) for size in shape])  # finding one takes far longer
    with listening() as said, tempfile.TemporaryDirectory() as folder:
        fit = mtc.complete(data, **QUICK, init=start, max_iterations=3, **options)
        if route == "pickled":
            fit = pickle.loads(pickle.dumps(fit))
        elif route == "saved":
            fit.save(Path(folder, "model"))
            fit = mtc.load(Path(folder, "model"))
        return fit.fill(), " ".join(said)


def read_dense(array):
    values = np.ma.getdata(array)
    gaps = np.ma.getmaskarray(array) | np.isnan(values)
    facts = {
        ("type", values.dtype): values.dtype,
        ("class",): type(array),
        ("order",): np.isfortran(values),
    }
    if np.ma.isMaskedArray(array):
        facts["hard",] = array.hardmask
    return Reading({"values": np.ma.masked_array(values, gaps)}, facts)


def assert_type_follows_the_rule(given, result):
    """Only integers with gaps change their type, and only if floats hold them all."""
    fits_floats = all(float(value) == value for value in given.compressed().tolist())
    becomes_float = given.dtype.kind != "f" and given.mask.any() and fits_floats
    assert result.dtype == (np.float64 if becomes_float else given.dtype)


@given(gappy(), st.sampled_from("CF"), ROUTES)
def test_a_plain_array(masked, order, route):
    array = masked.filled(np.nan) if masked.dtype.kind == "f" else masked.data
    array = np.array(array, order=order)
    before = read_dense(array.copy(order="K"))
    result, said = filled(array, route)
    assert_whole(before, read_dense(result), said)
    assert result.dtype == array.dtype


@given(gappy(), st.sampled_from("CF"), st.sampled_from([None, 0, 1]), st.booleans(), ROUTES)
def test_a_masked_array(masked, order, fill_value, hard, route):
    values = np.array(masked.data, order=order)
    array = np.ma.masked_array(values, masked.mask, fill_value=fill_value, hard_mask=hard)
    result, said = filled(array, route)
    assert_whole(read_dense(array), read_dense(result), said)
    assert_type_follows_the_rule(array, result)
    assert result.fill_value.item() == array.fill_value.item()


def nest(array, depth, sequence):
    """`array` as sequences within sequences. At its full depth, gaps are `np.ma.masked`."""
    if depth == 0 or np.ndim(array) == 0:
        return array
    return sequence(nest(part, depth - 1, sequence) for part in array)


@given(gappy(INTEGERS + FLOATS), st.integers(1, 3), st.sampled_from([list, tuple]), ROUTES)
def test_nested_sequences_of_masked_arrays(array, depth, sequence, route):
    result, said = filled(nest(array, depth, sequence), route)
    assert_whole(Reading({"values": array}), read_dense(result), said)
    assert_type_follows_the_rule(array, result)
    assert result.tolist() == filled(array)[0].tolist()


@pytest.mark.slow
@given(gappy(INTEGERS + FLOATS), st.integers(1, 3), st.booleans(), ROUTES)
def test_a_masked_dask_array(array, chunk, in_a_list, route):
    lazy = pytest.importorskip("dask.array").from_array(array, chunk, asarray=False)
    result, said = filled(list(lazy) if in_a_list else lazy, route)
    before = Reading({"values": array}, {} if in_a_list else {("dask", "Array"): type(lazy)})
    assert_whole(before, read_dense(result), said)
    assert_type_follows_the_rule(array, result)
    assert result.tolist() == filled(array)[0].tolist()


def stored(coordinates, values, shape):
    """The stored entries of a sparse array, masked elsewhere."""
    cells = np.ma.masked_array(np.zeros(shape, values.dtype), True)
    cells[tuple(coordinates)] = values
    return cells


def read_scipy(matrix):
    entries = matrix.tocoo()
    facts = {
        ("type", matrix.dtype): matrix.dtype,
        ("class",): type(matrix),
        ("blocksize",): getattr(matrix, "blocksize", None),
        ("indices",): matrix.indices.dtype if hasattr(matrix, "indices") else None,
    }
    return Reading({"values": stored(entries.coords, entries.data, matrix.shape)}, facts)


@pytest.mark.parametrize("format", ["coo", "csr", "csc", "bsr", "lil", "dok"])
@given(gappy(INTEGERS + FLOATS[1:], 2), st.booleans(), st.sampled_from(["i4", "i8"]), ROUTES)
def test_scipy_sparse(format, array, as_matrix, index_type, route):
    build = scipy.sparse.coo_matrix if as_matrix else scipy.sparse.coo_array
    coordinates = tuple(along.astype(index_type) for along in np.nonzero(~array.mask))
    matrix = build((array.compressed(), coordinates), array.shape).asformat(format)
    before = read_scipy(matrix)
    result, said = filled(matrix, route)
    assert_whole(before, read_scipy(result), said)
    assert_type_follows_the_rule(before.cells["values"], result)


def read_pydata(array):
    entries = array.asformat("coo")
    facts = {
        ("type", array.dtype): array.dtype,
        ("class",): type(array),
        ("fill_value",): float(array.fill_value),
        ("compressed_axes",): getattr(array, "compressed_axes", None),
    }
    return Reading({"values": stored(entries.coords, entries.data, array.shape)}, facts)


@pytest.mark.parametrize(
    "format",
    ["coo", *(pytest.param(name, marks=pytest.mark.slow) for name in ("gcxs", "dok"))],
)
@given(gappy(["int64", "float32"]), st.sampled_from([-7, 0]), ROUTES)
def test_pydata_sparse(format, array, fill_value, route):
    sparse = pytest.importorskip("sparse")
    array = np.ma.masked_array(np.where(array.data == 0, 1, array.data), array.mask)
    coordinates = np.argwhere(~array.mask).T
    options = {"has_duplicates": False, "sorted": True, "fill_value": fill_value}
    entries = sparse.COO(coordinates, array.compressed(), array.shape, **options)
    data = entries.asformat(format, **({"compressed_axes": (1,)} if format == "gcxs" else {}))
    result, said = filled(data, route)
    assert_whole(read_pydata(data), read_pydata(result), said)
    assert_type_follows_the_rule(array, result)


@pytest.mark.slow
@given(gappy(["int16", "int64", "float32", "float64"]), ROUTES)
def test_pyttb(array, route):
    pyttb = pytest.importorskip("pyttb")
    data = pyttb.sptensor(np.argwhere(~array.mask), array.compressed()[:, None], array.shape)
    result, said = filled(data, route)
    cells = stored(result.subs.T, result.vals.ravel(), result.shape)
    assert_whole(Reading({"values": array}), Reading({"values": cells}), said)
    assert_type_follows_the_rule(array, cells)
    result, said = filled(pyttb.tensor(array.data), route)
    assert_whole(read_dense(np.asfortranarray(array.data)), read_dense(result.data), said)


def fill_with(data, value):
    """The data filled by a model that is `value` everywhere, and the codes of the warnings."""
    source = adapt(data)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = source.fill(lambda: np.full(source.observations.shape, value), None)
    assert all(warning.category is mtc.DataWarning for warning in caught)
    return result, [warning.message.code for warning in caught]


@pytest.mark.parametrize(
    ("dtype", "given", "model", "fill", "codes"),
    [
        ("int16", 3, 2.75, 2.75, ["type-changed"]),
        ("int64", 2**60, 2.75, 2.75, ["type-changed"]),
        ("int64", BIG, 2.75, 3, ["fills-rounded"]),
        ("uint64", BIG, -5.0, 0, ["fills-rounded", "fills-clipped"]),
        ("int64", BIG, 1e30, 2**63 - 1024, ["fills-rounded", "fills-clipped"]),
        ("float16", 3, 1e6, 65504, ["fills-clipped"]),
        ("float32", 3, 2.75, 2.75, []),
    ],
)
def test_fills_in_each_type(dtype, given, model, fill, codes):
    array = np.ma.masked_array([[given, 0]], [[False, True]], dtype)
    result, said = fill_with(array, model)
    assert (result.tolist(), said) == ([[given, fill]], codes)


def test_integers_stay_integers_if_their_empty_cells_are_no_gaps():
    array = np.ma.masked_array(CUBE.astype("int16"), CUBE == 24, fill_value=-999)
    result, said = filled(array, where=CUBE != 24)
    assert_whole(read_dense(array), read_dense(result), stay_empty=["values"])
    assert result.fill_value == -999 and "int16" not in said


@pytest.mark.parametrize("gap", [np.nan, np.ma.masked], ids=["nan", "masked"])
def test_a_gap_in_a_list_rounds_no_integer(gap):
    assert fill_with([[BIG, gap], [1, 2]], 7.2)[0].tolist() == [[BIG, 7], [1, 2]]


def test_a_list_keeps_the_fill_value_that_its_scenes_share():
    scenes = list(np.ma.masked_equal(np.where(CUBE == 24, -999, CUBE), -999))
    result, said = filled([CUBE[0], *scenes[1:]])
    assert result.fill_value == -999 and not said
    np.testing.assert_allclose(result, CUBE, rtol=0.01)
    assert "fill_value" in filled([np.ma.masked_array(CUBE[0], fill_value=-1), *scenes[1:]])[1]


def test_what_cannot_be_kept_is_named():
    assert "float64 cannot hold 1 of" in filled([[BIG, 0.5], [1, 2]])[1]
    assert "numpy matrix comes back" in filled(CUBE[0].view(np.matrix))[1]
    array = np.ma.masked_array(CUBE.astype("int64"), CUBE == 24, fill_value=BIG)
    assert f"fill_value {BIG} becomes" in filled(array)[1]
    assert adapt(array).form.left_out() == [f"the fill_value {BIG}"]
    for dtype in INTEGERS + FLOATS:
        assert adapt(np.ma.masked_array(CUBE.astype(dtype))).form.left_out() == []
    with pytest.warns(mtc.DataWarning, match="float64 cannot hold 1 of"):
        mtc.Observations([[0, 0], [0, 1]], [BIG, 2**60], (1, 2))


def test_values_for_a_file_have_their_own_type():
    entries = scipy.sparse.coo_array(([2**63 - 1, 5, BIG], ([1, 0, 0], [1, 1, 0])))
    source = adapt(entries)
    assert source.form.given_values(source.observations).tolist() == entries.data.tolist()
    with pytest.warns(mtc.DataWarning, match="rounded to int64"):
        values = source.form.filled_values(
            Filler(source.observations, lambda: np.ones((2, 2)), None)
        )
    assert values.tolist() == [[BIG, 5], [1, 2**63 - 1]]


def test_a_value_of_weight_zero_comes_back():
    obs = mtc.Observations([[1, 0], [0, 0]], [5.0, 6.0], (2, 2), weights=[0, 1])
    filler = Filler(obs, None, lambda indices: np.zeros(len(indices)))
    assert filler.at(np.array([[0, 0], [1, 0], [1, 1]])).tolist() == [6, 5, 0]


def hiding(values):
    """`values` with the last one masked, in each way that a mask can be held."""
    array = np.ma.masked_array(values)
    array[(-1,) * array.ndim] = np.ma.masked
    lazy = pytest.importorskip("dask.array").from_array(array, 1, asarray=False)
    return array, list(array), nest(array, array.ndim, tuple), lazy


def test_observations_refuse_masked_values_weights_and_indices():
    indices, values = [[0, 0], [1, 1]], [1.0, 2.0]
    for masked in hiding(values):
        with pytest.raises(ValueError, match=r"values .* \(row 1\) is masked"):
            mtc.Observations(indices, masked, (2, 2))
        with pytest.raises(ValueError, match=r"weights .* \(row 1\) is masked"):
            mtc.Observations(indices, values, (2, 2), weights=masked)
        np.testing.assert_array_equal(as_real(masked, "values"), [1, np.nan])
    fit = mtc.complete(CUBE[0], **QUICK)
    for masked in hiding(indices):
        with pytest.raises(ValueError, match="index in row 1 is masked"):
            mtc.Observations(masked, values, (2, 2))
    for masked in hiding([[0], [1]]):
        with pytest.raises(ValueError, match="index in row 1 is masked"):
            fit.top_k(masked, mode=1, k=1)


def test_a_masked_label_is_not_read_from_under_its_mask():
    fit = mtc.complete(CUBE[0], **QUICK)
    with pytest.raises(ValueError, match=r"'--' \(row 1\)"):
        fit.predict({"mode_0": np.ma.masked_array([0, 1], [False, True]), "mode_1": 0})


def test_from_dense_heeds_the_mask_of_each_argument():
    table = np.array([[1.0, 2], [3, 4]])
    for array, mask in zip(hiding(table), hiding(table > 0), strict=True):
        assert mtc.Observations.from_dense(array).values.tolist() == [1, 2, 3]
        assert mtc.Observations.from_dense(table, mask).values.tolist() == [1, 2, 3]
        assert mtc.Observations.from_dense(array, weights=array).weights.tolist() == [1, 2, 3]
        with pytest.raises(ValueError, match=r"weights .* \(1, 1\) .* is masked"):
            mtc.Observations.from_dense(table, weights=array)


def test_complex_input_is_never_cast_even_if_it_is_real():
    table, indices = np.ones((2, 2), complex), np.array([[0, 0], [1, 1]])
    lazy = pytest.importorskip("dask.array").from_array(table, 1)
    masked = np.ma.masked_array(table, np.eye(2))
    for data in (table, table.tolist(), masked, list(masked), lazy, scipy.sparse.csr_array(table)):
        with pytest.raises(ValueError, match="values are complex"):
            mtc.complete(data, "trmm", rank=1, reg=1.0)
    assert mtc.Observations(indices, table[0], (2, 2)).values.dtype == complex
    for call in (
        lambda: mtc.Observations(indices, [1, 2], (2, 2), weights=table[0]),
        lambda: mtc.Observations(indices + 0j, [1, 2], (2, 2)),
        lambda: mtc.Observations.from_dense(table.real, weights=1 + 0j),
        lambda: as_real(np.array([1.0, np.complex64(1)], object), "values"),
    ):
        with pytest.raises(ValueError, match="complex"):
            call()
    with pytest.raises(ValueError, match="mask must hold True"):
        mtc.Observations.from_dense(table.real, table)
