import importlib.util
import multiprocessing
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import grimp
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import manifold_tc as mtc
from manifold_tc.backends.trmm.linear import ShiftedSolver
from manifold_tc.kernels import runtime
from tests.helpers import random_cp, sample


def threaded_fit(_=None):
    obs = sample(random_cp((60, 50, 40), 2), 0.9)  # enough entries for several chunks
    return mtc.complete(obs, "trmm", rank=2, reg=30.0, max_iterations=1).to_dense()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_results_do_not_depend_on_threads_callers_or_forks(monkeypatch):
    monkeypatch.setenv(runtime.THREADS_VARIABLE, "1")
    expected = threaded_fit()
    monkeypatch.setenv(runtime.THREADS_VARIABLE, "3")
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(threaded_fit, range(3)))
    if hasattr(os, "fork"):
        with multiprocessing.get_context("fork").Pool(1) as pool:
            results.append(pool.apply_async(threaded_fit).get(timeout=120))
    for result in results:
        np.testing.assert_allclose(result, expected, rtol=0, atol=1e-13)


def test_blas_is_held_and_given_back():
    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    before = threads()
    with runtime.serial_blas(), runtime.limited_blas(8):
        assert set(threads()) == {1}
    assert threads() == before


def test_a_bad_thread_setting_is_named(monkeypatch):
    monkeypatch.setenv(runtime.THREADS_VARIABLE, "many")
    with pytest.raises(ValueError, match=runtime.THREADS_VARIABLE):
        runtime.thread_count()


def test_an_error_in_a_chunk_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        runtime.run_tasks(divmod, [(1, 1), (1, 0), (2, 1)])


@pytest.mark.slow
def test_compiling_is_announced_once_and_import_is_light(tmp_path):
    program = """
import sys, numpy as np, manifold_tc
from manifold_tc.backends.trmm.linear import _turn
_turn(0, 1, 0.0, np.ones(1), np.ones(1))
print(list({"pandas", "matplotlib", "sklearn", "dask", "xarray"} & set(sys.modules)))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run(
            [sys.executable, "-c", program], env=environment, capture_output=True, text=True
        )
        for _ in range(2)
    )
    assert (first.stderr.count("compiling"), second.stderr, second.stdout) == (1, "", "[]\n")


def test_the_shifted_solver_matches_numpy():
    rng = np.random.default_rng(0)
    root, right = rng.normal(size=(30, 8)), rng.normal(size=30)
    matrix = np.eye(30) + root @ root.T
    jacobi = SimpleNamespace(scales=1 / matrix.diagonal(), solve_blocks=lambda *_: 0.0)
    guess = rng.normal(size=30)
    solver = ShiftedSolver(lambda v, out: np.dot(matrix, v, out=out), jacobi, right, guess)
    assert solver.refine(1e-13)
    np.testing.assert_allclose(solver.solution, np.linalg.solve(matrix, right), atol=1e-11)
    assert solver.energy == pytest.approx(right @ solver.solution)


@pytest.mark.parametrize(
    ("statement", "helper"),
    [
        ("from .helper import step", "backend/helper.py"),
        ("from . import other, helper", "backend/helper.py"),
        ("from . import (\n    other,\n    helper as h,\n)", "backend/helper.py"),
        ("from ..shared.helper import step", "shared/helper.py"),
        ("from ..shared import step", "shared/__init__.py"),
        ("from manifold_tc.shared.helper import step", "shared/helper.py"),
        ("from .other import step", "shared/helper.py"),
    ],
)
def test_a_change_to_a_helper_changes_the_cache_key(tmp_path, monkeypatch, statement, helper):
    monkeypatch.setattr(runtime, "_PACKAGE", tmp_path)
    for folder in ("backend", "shared"):
        (tmp_path / folder).mkdir()
    (tmp_path / "backend/loop.py").write_text(statement)
    (tmp_path / "backend/other.py").write_text("from ..shared.helper import a\nfrom .loop import b")
    stamps = []
    for body in ("step = 1", "step = 2", "step = 1"):
        (tmp_path / helper).write_text(body)
        runtime._read.cache_clear()
        runtime._source_stamp.cache_clear()
        stamps.append(runtime._source_stamp(tmp_path / "backend/loop.py"))
    assert stamps[0] == stamps[2] != stamps[1]


def test_the_cache_key_of_every_kernel_covers_its_imports():
    graph = grimp.build_graph("manifold_tc", cache_dir=None)
    users = graph.find_modules_that_directly_import("manifold_tc.kernels.runtime")
    files = {name: Path(importlib.util.find_spec(name).origin) for name in graph.modules}
    compiled = [
        name for name in users if re.search("@(lean_)?kernel", files[name].read_text("utf-8"))
    ]
    assert len(compiled) > 5
    for name in compiled:
        for module in {name} | graph.find_upstream_modules(name):
            imported = {files[m] for m in graph.find_modules_directly_imported_by(module)}
            assert imported <= set(runtime._read(files[module])[1]), module
