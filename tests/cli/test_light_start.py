"""Help, the version and usage errors are answered without the numerical libraries."""

import os
import subprocess
import sys
from pathlib import Path

import manifold_tc as mtc
from manifold_tc.cli import parser
from manifold_tc.data.values import MERGE_RULES
from manifold_tc.io.registry import FORMATS

PROGRAM = """
import sys
from manifold_tc.cli import main

def status(*words):
    try:
        return main(words)
    except SystemExit as stop:
        return stop.code

assert status() == status("--help") == status("--version") == 0
for command in ("complete", "predict", "compare", "info", "demo"):
    assert status(command, "--help") == 0
assert status("compleet") == status("complete", "in.nc", "--where", "sea", "--rank", "x") == 2
heavy = {"numba", "pymanopt", "scipy", "pandas", "numpy"} & set(sys.modules)
assert not heavy, heavy
"""


def test_nothing_heavy_is_loaded():
    environment = os.environ | {"PYTHONPATH": str(Path(mtc.__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr
    assert "--max-time SECONDS" in done.stdout and "expected a rank such as 4" in done.stderr


def test_the_parser_lists_what_the_package_has():
    public = [getattr(mtc, name) for name in mtc.__all__]
    methods = [kind for kind in public if isinstance(kind, type) and issubclass(kind, mtc.Method)]
    assert list(parser.METHOD_NAMES) == sorted(kind.name for kind in methods if kind.name)
    assert set(parser.FORMAT_NAMES) == set(FORMATS)
    assert parser.MERGE_RULES == MERGE_RULES
