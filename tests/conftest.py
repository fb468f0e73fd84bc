"""What keeps the suite the same in every process and test, and the switch that draws other data."""

import inspect
import os
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from manifold_tc import catalogue  # noqa: F401  (so that the built-in names are never forgotten)
from manifold_tc.kernels import small
from manifold_tc.methods import base

base.all_methods()

TESTS = Path(__file__).parent
#: Any number but 0 gives the tests other random data, and hypothesis other examples.
SEED = int(os.environ.get("MANIFOLD_TC_TEST_SEED") or 0)
#: These compare with committed files, so their data must stay as they are.
FIXED_DATA = ("released/", "io/test_saving", "io/test_checkpoints")
#: An address, a time of day or a temporary file.
UNSTABLE = re.compile(rf" at 0x|\d\d:\d\d:\d\d\.\d{{6}}|{re.escape(tempfile.gettempdir())}.tmp")

# No deadline: the first example may compile a kernel.
settings.register_profile(
    "quick",
    max_examples=20,
    deadline=None,
    derandomize=not SEED,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture
def as_a_program(tmp_path, monkeypatch):
    """An empty folder, no arguments and no screen. Methods and figures are forgotten afterwards."""
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["program"])
    methods = dict(base.METHODS)
    yield
    base.METHODS.clear()
    base.METHODS.update(methods)
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(scope="module", params=["compiled", "numpy"])
def each_form(request):
    """Run small tensors through the kernels, and then through their NumPy forms."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "compiled":
            patch.setattr(small, "_MOST_CELLS", 0)
        yield


def shifted(default_rng):
    """`default_rng`, with other streams where a test calls it. The library keeps its own."""

    def generator(seed=None):
        frame, callers = inspect.currentframe().f_back, []
        while frame and TESTS in (file := Path(frame.f_code.co_filename)).parents:
            callers.append(file.relative_to(TESTS).as_posix())
            frame = frame.f_back
        free = callers and not any(name.startswith(FIXED_DATA) for name in callers)
        return default_rng([SEED, seed] if free and isinstance(seed, int | np.integer) else seed)

    return generator


def pytest_configure(config):
    if SEED:
        config.option.hypothesis_seed = SEED
        patch = pytest.MonkeyPatch()
        patch.setattr(np.random, "default_rng", shifted(np.random.default_rng))
        config.add_cleanup(patch.undo)


def refuse(cause):
    """Parallel workers each collect the tests, and stop unless their lists are equal."""
    pytest.fail(f"Test ids must be the same in every process, but {cause}.", pytrace=False)


def pytest_make_parametrize_id(val, argname):
    if isinstance(val, bytes):
        refuse(f"{argname} is bytes, which may hold a timestamp. Use pytest.param(..., id=...)")


def pytest_generate_tests(metafunc):
    for mark in metafunc.definition.iter_markers("parametrize"):
        if any(isinstance(values, set | frozenset) for values in mark.args):
            refuse(f"{metafunc.definition.name} takes its cases from a set. Sort them")


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    made = yield
    for item in made if isinstance(made, list) else []:
        if found := UNSTABLE.search(item.name):
            refuse(f"{item.name} holds {found[0]!r}. Use pytest.param(..., id=...)")
    return made
