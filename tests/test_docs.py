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

from .helpers import relative_error

matplotlib.use("Agg")

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
ASSERT = re.compile(r"^ *assert ", re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]

# Every program checks its own result with an assert, or has a check here, which runs after it.
CHECKS = {
    "auto.md": "assert error(filled, truth) < 0.03 and error(fit.fill(), truth) < 0.05",
    "choosing.md": "assert mtc.compare(data, ['cp']).best.rmse < 0.2",
    "cp.md": "assert polished.rank == 2 and error(fit.fill()[10:12], truth[10:12]) < 0.05",
    "intervals.md": "y = noisy[~known]; assert 0.85 < np.mean((lower < y) & (y < upper)) < 0.95",
    "plots.md": "assert len(left.lines[0].get_xdata()) == len(fit.history)",
    "scale.md": "assert error(fit.to_dense(), truth.to_dense()) < 1e-3",
    "all_backends.ipynb": "assert table.best.rmse < 0.4 and all(row.rmse < 1.2 for row in table)",
    "custom_manifold_problem.ipynb": "assert all(s.cost < 1e-12 for s in solutions.values())",
    "image_by_trust_regions.ipynb": "assert mtc.metrics.rmse(fit.fill(), truth) < 0.12",
    "sensor_table.ipynb": "assert 0.85 < inside.mean() < 0.95",
}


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
    blocks = list(BLOCK.finditer(text))
    assert path.name in CHECKS or any(ASSERT.search(block[1]) for block in blocks)
    for block in blocks:
        padding = "\n" * text.count("\n", 0, block.start(1))  # so that tracebacks give the line
        exec(compile(padding + block[1], str(path), "exec"), namespace)
    exec(CHECKS.get(path.name, ""), namespace | {"error": relative_error})


@each(sorted(ROOT.glob("examples/*.py")))
def test_an_example_runs(path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(path)])
    runpy.run_path(str(path), run_name="__main__")
    if path.name != "phase_transition.py":
        assert ASSERT.search(path.read_text("utf-8"))
        return
    # The paper's finding: which norm needs the fewest entries depends on the ranks.
    found = re.findall(r"error below 1% from (\w+)", capsys.readouterr().out)
    needed = [100 if share == "nowhere" else int(share) for share in found]
    (*others, overlapped, latent), second = needed[:5], needed[5:]
    assert overlapped <= min(others) and overlapped < latent
    assert second[4] < second[3]


@each(sorted(ROOT.glob("notebooks/*.ipynb")))
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS[path.name]))
    notebook = nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
