"""The README, the manual, the examples and the notebooks all run."""

import os
import re
import runpy
import sys

import matplotlib
import nbclient
import nbformat
import pytest

from benchmarks.harness import ROOT
from manifold_tc.methods import base

matplotlib.use("Agg")

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def each(paths):
    return pytest.mark.parametrize(
        "path", list(paths), ids=lambda path: str(path.relative_to(ROOT))
    )


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    methods = dict(base.METHODS)
    yield
    base.METHODS.clear()
    base.METHODS.update(methods)
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@each(page for page in PAGES if BLOCK.search(page.read_text("utf-8")))
def test_the_code_of_a_page_runs(path):
    text, namespace = path.read_text("utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))  # so that tracebacks give the line
        exec(compile(padding + block[1], str(path), "exec"), namespace)
    assert len(namespace) > 2


@each(sorted(ROOT.glob("examples/*.py")))
def test_an_example_runs(path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(path)])
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out


@each(sorted(ROOT.glob("notebooks/*.ipynb")))
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbclient.execute(nbformat.read(path, as_version=4), cwd=str(tmp_path), timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
