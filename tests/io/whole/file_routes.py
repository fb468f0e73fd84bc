"""The three ways from a file with gaps to a filled one, and data for them."""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
from hypothesis import strategies as st

import manifold_tc as mtc
from manifold_tc.cli import main
from tests.io.whole.rule import QUICK, QUICK_FLAGS, listening

ROUTES = st.sampled_from(["command", "library", "saved"])
SEEDS = st.integers(0, 2**16)
INTEGERS = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8"]
FLOATS = ["f2", "f4", "f8"]


@contextlib.contextmanager
def folder():
    """A new folder for each example, which `tmp_path` is not."""
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


def fill(route, source, output, **options):
    """Fill the file `source` into `output`, and return the text of the warnings."""
    if route == "command":
        flags = [f"--{name}={value}" for name, value in options.items()]
        with contextlib.redirect_stderr(io.StringIO()) as said:
            status = main(["complete", str(source), "-o", str(output), "-q", *QUICK_FLAGS, *flags])
        assert status == 0, said.getvalue()
        return said.getvalue()
    with listening() as said:
        fit = mtc.complete(mtc.read(source, **options), **QUICK)
        if route == "saved":
            fit.save(output.with_name("model.npz"))
            fit = mtc.load(output.with_name("model.npz"))
        mtc.write(fit, output)
    return " ".join(said)


def smooth(seed, shape, dtype):
    """Values of nearly rank 1 that use most digits of their type, and are never 0 or its limits."""
    rng, dtype = np.random.default_rng(seed), np.dtype(dtype)
    share = np.ones(())
    for size in shape:
        share = np.multiply.outer(share, rng.uniform(0.7, 0.95, size))
    if dtype.kind == "f":
        return (100 * share).astype(dtype)
    return (share * np.iinfo(dtype).max).astype(dtype) | dtype.type(1)


def some_gaps(seed, shape):
    """About one cell in six, and at least one. The first slices stay whole."""
    gaps = np.random.default_rng(seed + 1).random(shape) < 0.25
    for mode in range(len(shape)):
        gaps[(slice(None),) * mode + (0,)] &= shape[mode] == 1
    gaps.flat[-1] = True
    return gaps
