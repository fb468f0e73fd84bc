"""Fuzzing the ``.tns`` reader and the model loader.

Each target takes any bytes, and raises unless they give a result or one of our own errors.
`test_fuzzing.py` makes a short seeded run. For a long one, guided by coverage, install atheris:

    export NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(mktemp -d)
    python -m tests.io.fuzzing tns -max_total_time=180

The targets are ``scan``, ``tns`` and ``model``. A cache of its own keeps out kernels that were
compiled without bounds checks.
"""

import io
import json
import random
import sys
import tempfile
import warnings
import zipfile
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np

import manifold_tc as mtc
from manifold_tc.data.memory import TooLargeError
from manifold_tc.io.formats import tns
from manifold_tc.io_base.limits import FileError

TEXTS = [
    b"1 1 1 1.5\n2 3 1 0\n1 2 4 -2e3\n",
    b"# c\n3 2\n2 3 4\n1 1 1 .5e-7\r\n2 3 4 nan\r\n",
    b"// c\nsptensor indices-start-at-zero\n2\n2 2\n2\n0 0 1e22\n1 1 0.30000000000000004\n",
    b"tensor\n2\n2 2\n1 2\n9007199254740993\t123456789012345678901234.5e-30\n",
    b"2\n3 3\n1 1 +1.\n; c\n3 3 4.9e-324",
]
WORDS = [
    *b"0 -0 -1 . e E+ e-250 e308 e99999999999 inf NA 1_0 0x1 # // ; 2147483648 sptensor".split(),
    *(b" ", b"\t", b"\n", b"\r", b"\0", b"\x0c", b"\xff\xfe", b"\xc2\xa0", b"\xe2\x88\x92"),
    *(b"9" * 19, b"9" * 400, b"0" * 30, "\u0663".encode()),
]
JSON_VALUES = [None, True, 0, -1, 3, 10**12, 1.5, float("nan"), "", "x", [], {}, {"tuple": []}]


def mutate_text(rng):
    text = bytearray(rng.choice(TEXTS))
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(text) + 1)
        new = rng.choice([rng.choice(WORDS), b"%d" % rng.getrandbits(rng.randint(1, 70)), b""])
        text[at : at + rng.choice([0, 0, 1, 3])] = new
    return bytes(text)


def scan(data, path):
    """The kernel gives way to Python, or agrees with it to the last bit."""
    text = data.decode("utf-8", "replace")
    for width in (0, 4):
        numbers = tns.parse_lines(text.encode(), width)
        if numbers is not None:
            assert numbers.tobytes() == tns._parse(path, 1, text, width).tobytes()


def read_tns(data, path):
    """The whole reader has the same outcome with and without its kernel."""
    path.write_bytes(data)
    outcomes = []
    for threshold in (0, sys.maxsize):
        try:
            with mock.patch.object(tns, "_COMPILE_ABOVE", threshold):
                obs = mtc.read(path, format="tns")
            assert (obs.indices >= 0).all() and (obs.indices < obs.shape).all()
            outcomes.append((obs.shape, obs.indices.tobytes(), obs.values.tobytes()))
        except (FileError, TooLargeError) as error:
            # Only a decompressor may fail with an error of its own, which `read` then wraps.
            packed = data.startswith((b"\x1f\x8b", b"BZh", b"\xfd7zXZ"))
            assert error.__cause__ is None or packed, repr(error.__cause__)
            outcomes.append(type(error) if isinstance(error, TooLargeError) else str(error))
    assert outcomes[0] == outcomes[1]


@cache
def _models():
    files = sorted((Path(__file__).parents[1] / "saved_models").glob("*.npz"))
    small = [path for path in files if path.stat().st_size < 60_000]
    return [dict(np.load(io.BytesIO(path.read_bytes()))) for path in small]


def _places(node):
    children = node.items() if isinstance(node, dict) else ()
    for key, child in enumerate(node) if isinstance(node, list) else children:
        yield node, key
        yield from _places(child)


def _mutate_array(array, rng):
    changes = [
        lambda: array[:-1],
        lambda: array[..., :-1],
        lambda: array[::-1],
        lambda: array[None],
        lambda: array.T,
        lambda: np.concatenate([array, array]),
        lambda: array[:0],
        lambda: array[rng.choices(range(len(array)), k=len(array))],
        lambda: array.astype(rng.choice(["i1", "u8", "f2", ">f8", "c16", "?", "U3"])),
        lambda: array.astype("i8") + rng.choice([-1, 1, 2**40]),
        lambda: array * rng.choice([np.nan, np.inf, 0, -1]),
    ]
    try:
        return rng.choice(changes)()
    except (IndexError, TypeError, ValueError, OverflowError):
        return np.zeros(())


def mutate_model(rng):
    """A saved model with changes to its bytes, or, under right checksums, to its parts."""
    members = dict(rng.choice(_models()))
    manifest = json.loads(members.pop("manifest").tobytes())
    kind = rng.choice(["bytes", "arrays", "arrays", "manifest", "manifest"])
    for _ in range(rng.randint(1, 2)):
        if kind == "arrays":
            name = rng.choice(list(members))
            members[name] = _mutate_array(members[name], rng)
        elif kind == "manifest":
            places = list(_places(manifest))
            (node, key), (other, part) = rng.choice(places), rng.choice(places)
            node[key] = json.loads(json.dumps(rng.choice([rng.choice(JSON_VALUES), other[part]])))
            if rng.random() < 0.2:
                del node[key]
    members["manifest"] = np.frombuffer(json.dumps(manifest).encode(), np.uint8)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, array)
    data = bytearray(buffer.getvalue())
    for _ in range(rng.randint(1, 4) if kind == "bytes" else 0):
        at = rng.choice([rng.randrange(len(data)), len(data) - rng.randint(1, 200)])
        data[at : at + rng.choice([1, 1, 1, 9])] = rng.choice([rng.randbytes(1), b"\xff", b"\0"])
    return bytes(data)


def load_model(data, path):
    """A model that opens can be used; its `fill` may still find that its labels are damaged."""
    path.write_bytes(data)
    try:
        fit = mtc.load(path)
    except ValueError as error:
        assert str(path) in str(error)
        return
    indices = np.random.default_rng(0).integers(fit.tensor.shape, size=(50, len(fit.tensor.shape)))
    assert fit.predict(indices).shape == (50,)
    if fit._result.calibration is not None:
        assert np.shape(fit.interval(indices)) == (2, 50)
    try:
        fit.fill()
    except ValueError as error:
        assert any(words in str(error) for words in ("damaged", "Use predict")), repr(error)


TARGETS = {"scan": scan, "tns": read_tns, "model": load_model}
MUTATORS = {"scan": mutate_text, "tns": mutate_text, "model": mutate_model}


def run(name, path, seeds):
    """Try one input for each seed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for seed in seeds:
            try:
                TARGETS[name](MUTATORS[name](random.Random(seed)), path)
            except Exception as error:
                raise AssertionError(f"{name} fails on the seed {seed}") from error


def main(name, *flags):
    import atheris

    from manifold_tc.io import archive, models
    from manifold_tc.io_base import contents, text

    for module in (tns, contents, text, archive, models):
        for function in vars(module).values():
            if hasattr(function, "__code__") and function.__module__ == module.__name__:
                atheris.instrument_func(function)

    def mutate(data, size, seed):
        fresh = name == "model" or not data or seed % 4 == 0
        return (MUTATORS[name](random.Random(seed)) if fresh else atheris.Mutate(data, size))[:size]

    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input")
        size = f"-max_len={200_000 if name == 'model' else 1000}"
        flags = [sys.argv[0], size, "-len_control=0", "-timeout=30", *flags]
        atheris.Setup(flags, lambda data: TARGETS[name](data, path), custom_mutator=mutate)
        atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
