"""Coordinate text files, in every dialect."""

import gzip

import numpy as np
import pytest
import pyttb
from hypothesis import given, settings
from hypothesis import strategies as st

from manifold_tc import Observations, read, write
from manifold_tc.io.formats import tns
from manifold_tc.io.formats.tns_kernels import parse_lines
from manifold_tc.kernels.sorting import sort_with_order

ONE = "1 1 1 1.5\n2 3 1 0\n1 2 4 -2e3\n"
ZERO = "0 0 0 1.5\n1 2 0 0\n0 1 3 -2e3\n"


def load(tmp_path, content, name="a.tns", **options):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read(path, **options)


@pytest.fixture(params=["python", "kernel"])
def parser(request, monkeypatch):
    if request.param == "kernel":
        monkeypatch.setattr(tns, "_COMPILE_ABOVE", 0)


@pytest.mark.parametrize(
    ("content", "shape"),
    [
        (ONE, (2, 3, 4)),
        (ZERO, (2, 3, 4)),
        ("# Zoë\n\n1\t1  1 1.5 # first\r\n \r\n2 3 1 0 \r1 2 4 −2e3", (2, 3, 4)),
        ("1.0e+00 1.0 1 1.5\n2 3 1 0\n1 2 4 -2e3\n1 1 2 nan\n2 2 2 NA\n", (2, 3, 4)),
        pytest.param(gzip.compress(ONE.encode()), (2, 3, 4), id="gzip"),
        pytest.param(ONE.encode("utf-16"), (2, 3, 4), id="utf-16"),
        pytest.param(ONE.encode("utf-8-sig"), (2, 3, 4), id="utf-8-sig"),
        pytest.param(b"# caf\xe9\n" + ONE.encode(), (2, 3, 4), id="latin-1"),
        ("# extended\n; FROSTT\n3 3\n5 6 7\n" + ONE, (5, 6, 7)),
        ("3\n5 6 7\n" + ONE, (5, 6, 7)),
        ("sptensor\n3\n5 6 7\n3\n" + ONE, (5, 6, 7)),
        ("sptensor\n3\n5 6 7\n3\n" + ZERO, (5, 6, 7)),
        ("sptensor indices-start-at-one\n3\n5 6 7\n3\n" + ONE, (5, 6, 7)),
    ],
)
def test_dialects(tmp_path, parser, content, shape):
    obs = load(tmp_path, content)
    assert obs.indices.tolist() == [[0, 0, 0], [1, 2, 0], [0, 1, 3]]
    assert (obs.values.tolist(), obs.shape) == ([1.5, 0, -2000], shape)


def test_what_indices_count_from(tmp_path):
    marked = "sptensor indices-start-at-zero\n3\n5 6 7\n3\n" + ONE
    assert load(tmp_path, marked).indices[0].tolist() == [1, 1, 1]
    assert load(tmp_path, marked, index_base=1).indices[0].tolist() == [0, 0, 0]
    assert load(tmp_path, ONE, index_base=0).shape == (3, 4, 5)
    assert load(tmp_path, ONE, "a.txt", shape=(9, 9, 9)).shape == (9, 9, 9)


def test_dense_text_has_its_first_index_fastest(tmp_path, parser):
    obs = load(tmp_path, "tensor\n2\n2 3\n1 2\n3\nNaN 5 6\n", "a.txt")
    np.testing.assert_array_equal(obs.to_dense(), [[1, 3, 5], [2, np.nan, 6]])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("# only\n", {}, "is empty"),
        (ONE + "\n1 1\n", {}, "line 5: has 2 numbers"),
        (ONE + "1 1 2 1,5\n", {}, "line 4: '1,5' is not a number"),
        (ONE + "1 1 2 1_0\n", {}, "line 4: '1_0' is not a number"),
        (ONE + "#\n1 1 2.5 1\n", {}, "line 5: index 2.5 of mode 2 is not a whole"),
        (ONE + "1 -1 2 1\n", {}, "line 4: index -1 of mode 1 is negative"),
        (ONE + "1 1 2 inf\n", {}, "line 4 is infinite"),
        (ONE + "\n2 3 1 7\n", {}, r"\(2, 3, 1\) is a duplicate: it is in line 2 and line 5"),
        (ONE, {"shape": (2, 3, 3)}, "line 3: index 4 of mode 2 is past the shape"),
        (ZERO, {"index_base": 1}, "line 1: index 0 of mode 0 is below"),
        (ONE, {"sheet": "a"}, "sheet= does not apply"),
        ("3 4\n5 6 7\n" + ONE, {}, "has 3 entries, but its header says 4"),
        ("sptensor\n3\n5 6\n", {}, "line 3: the header should give 3 sizes"),
        ("sptensor\n99999\n5 6\n", {}, "the limit is 32"),
        ("1 " * 40, {}, "the limit is 32"),
        ("1 99999999999 1.0", {}, "the limits are 1 and 2,147,483,647"),
        ("sptensor\n3\n5 6 7\n9999999999999\n" + ONE, {}, "header claims needs"),
        ("tensor\n3\n99999 99999 99999\n1\n", {}, "GB of memory"),
        ("ktensor\n3\n", {}, "from_pyttb"),
        pytest.param(gzip.compress(ONE.encode())[:-9], {}, "cut short", id="cut"),
        pytest.param(gzip.compress(b"1" * 6_000_000), {}, "line 1: is longer than", id="long"),
    ],
)
def test_refusals(tmp_path, parser, content, options, message):
    with pytest.raises(ValueError, match=f"a.tns.*{message}"):
        load(tmp_path, content, **options)


def test_line_numbers_hold_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("manifold_tc.io_base.text.BLOCK", 7)
    header = "# a comment\n3 3\n5 6 7\n"
    assert len(load(tmp_path, header + ONE)) == 3
    with pytest.raises(ValueError, match="line 7"):
        load(tmp_path, header + ONE + "1 1 x 1\n")


@given(st.lists(st.integers(0, 9) | st.integers(0, 2**63 - 1), min_size=1))
def test_the_radix_sort_is_numpys_stable_sort(numbers):
    keys = np.array(numbers)
    assert sort_with_order(keys).tolist() == np.argsort(numbers, kind="stable").tolist()
    assert keys.tolist() == sorted(numbers)


def test_duplicates_merge_on_request(tmp_path):
    assert load(tmp_path, "1 1 2\n1 1 4\n", duplicates="mean").values.tolist() == [3]


@settings(max_examples=100)
@given(st.lists(st.floats(), min_size=1), st.sampled_from(["%r", "%.3f", "%.16e", "%+.25E", "%g"]))
def test_the_kernel_rounds_as_python_does(numbers, style):
    words = [style % number for number in numbers] + ["9007199254740993", "-0", "5.", ".5e1"]
    parsed = parse_lines(" ".join(words).encode() + b"\n", 0)
    assert parsed.tobytes() == np.array([float(word) for word in words]).tobytes()


@pytest.mark.parametrize("word", ["1e", "-", ".", "1.2.3", "0x1", "1e+", "--1"])
def test_the_kernel_takes_no_malformed_number(word):
    assert parse_lines(f"1 {word}\n".encode(), 2) is None


def test_pyttb_reads_ours_and_we_read_its(tmp_path):
    path, rng = str(tmp_path / "a.tns"), np.random.default_rng(0)
    dense = rng.normal(size=(3, 4, 2))
    obs = Observations([[0, 1, 0], [1, 2, 0]], [np.pi, -1e-300], dense.shape)
    sparse = pyttb.sptensor(obs.indices, obs.values[:, None], obs.shape)
    for theirs, ours, expected in [
        (pyttb.tensor(dense), dense, dense),
        (sparse, obs, obs.to_dense()),
    ]:
        pyttb.export_data(theirs, path)
        np.testing.assert_array_equal(read(path).to_dense(), expected)
        write(ours, path)
        assert pyttb.import_data(path).isequal(theirs)
    pyttb.export_data(dense[0], path)
    np.testing.assert_array_equal(read(path).to_dense(), dense[0])
    write(obs, path, format="frostt")
    assert np.loadtxt(path).tolist() == [[1, 2, 1, np.pi], [2, 3, 1, -1e-300]]


def test_genten_comments(tmp_path):
    text = "// By hand\nsptensor\n3 // order\n2 2 2\n2\n0 0 0 1.5 // first\n// 9 9 9 9\n1 1 1 2.5\n"
    (path := tmp_path / "a.txt").write_text(text)
    obs = read(path)
    assert obs.indices.tolist() == [[0, 0, 0], [1, 1, 1]] and obs.values.tolist() == [1.5, 2.5]
