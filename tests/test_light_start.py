"""Importing the package loads nothing heavy, and each name works when it is the first one used."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import manifold_tc as mtc
from manifold_tc.methods.base import METHOD_PACKAGES, all_methods
from tests.released.subjects import ESTIMATORS

SAVED = Path(__file__).parent / "saved_models"


def printed_by(program):
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_the_import_loads_no_other_package():
    loaded = printed_by("import sys, manifold_tc; dir(manifold_tc); print(*sys.modules)")
    assert not {"numba", "pymanopt", "autograd", "scipy", "numpy"} & set(loaded)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(200, 8), (20, 20, 20)], ids=["table", "tensor"])
def test_a_small_job_imports_neither_numba_nor_other_methods(shape):
    program = f"""
import sys, numpy as np, manifold_tc as mtc
rng = np.random.default_rng(0)
data = mtc.CPTensor([rng.random((size, 2)) for size in {shape}]).to_dense()
data += rng.normal(0, 0.01, data.shape)
mtc.complete(np.where(rng.random(data.shape) < 0.7, data, np.nan)).fill()
print(*sys.modules)
"""
    assert not {"numba", "manifold_tc.backends.trmm"} & set(printed_by(program))


def test_the_catalogue_places_every_built_in_method():
    places = {name: kind.__module__.rpartition(".")[0] for name, kind in all_methods().items()}
    built_in = {name: place for name, place in places.items() if place.startswith("manifold_tc.")}
    assert built_in == METHOD_PACKAGES


def test_type_checkers_see_the_names_that_load():
    tree = ast.parse(Path(mtc.__file__).read_text("utf-8"))
    block = next(node for node in tree.body if isinstance(node, ast.If)).body
    seen = {alias.name: node.module for node in block for alias in node.names}
    assert seen == mtc._MODULE_OF | dict.fromkeys(mtc._SUBMODULES)
    assert set(seen) == {*mtc.__all__, *ESTIMATORS}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("type(mtc.CP(loss='cauchy').loss_function).__name__", "Cauchy"),
        ("type(mtc.HoMP(loss='l1').loss_function).__name__", "L1Loss"),
        ("mtc.complete(np.eye(4), 'latent', reg=1.0).method.name", "latent"),
        ("mtc.TensorImputer('homp', rank=1).fit(np.eye(4)).completion_.method.name", "homp"),
        (f"mtc.load({str(SAVED / 'auto_draws.npz')!r}).method.name", "auto"),
        (f"type(mtc.load({str(SAVED / 'table_frame.npz')!r}).fill()).__name__", "DataFrame"),
    ],
    ids=["robust loss", "kinked loss", "method", "estimator", "saved ensemble", "saved table"],
)
def test_names_are_known_whatever_is_used_first(expression, expected):
    assert printed_by(f"import numpy as np, manifold_tc as mtc; print({expression})") == [expected]
