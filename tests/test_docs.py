"""The README, the manual, the examples and the notebooks all run."""

import os
import re
import runpy
from textwrap import dedent

import nbclient
import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from benchmarks.harness import ROOT
from tests.helpers import relative_error

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("as_a_program")]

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
}
# What the prose of each notebook says of its outputs.
CLAIMS = {
    "trust_region_completion.ipynb": """
        assert fit.gap < 1e-5 and max(error, chosen_error) < baseline / 3
        newton, conjugate = solutions.values()
        assert newton.converged and len(newton.history) < len(conjugate.history)
        assert gaps[0] > 1 and gaps[-1] < 1e-5 and errors[1] < errors[-1]
        assert max(objectives / (1 + gaps)) <= min(objectives) * (1 + 1e-8)
    """,
    "custom_manifold_problem.ipynb": """
        assert manifold.dim == 65 and all(check.passed for check in checks)
        assert error(least_norm) > 0.5
        assert all(s.cost < 1e-12 and error(s.tensor.to_dense()) < 1e-5 for s in solutions.values())
        assert min(solutions, key=lambda name: len(solutions[name].history)) == "trust_regions"
    """,
    "new_solver.ipynb": """
        import inspect
        assert len(inspect.getsourcelines(descend)[0]) <= 20
        excess = {name: r["descend"].cost / r["built-in"].cost - 1 for name, r in races.items()}
        assert {name for name in excess if abs(excess[name]) > 1e-5} == {"cp", "latent"}
        assert min(excess["cp"], excess["latent"]) > 0 and max(errors.values()) < baseline / 2
        assert all(abs(errors[n, "descend"] - errors[n, "built-in"]) < 0.1 for n in races)
    """,
    "tensor_train_surrogate.ipynb": """
        assert errors["tensor train"] < errors["quadratic"] / 10
        assert sum(core.size for core in cores) < 2000
        assert np.allclose([mean, variance], [flows.mean(), flows.var()], rtol=0.02)
        assert np.allclose(shares, sampled, atol=0.02) and min(shares[0], sampled[0]) > 0.8
    """,
    "spin_chain.ipynb": """
        assert solution.converged and abs(solution.cost - exact) < 1e-7
        assert max(H.rank) == 5 and max(solution.tensor.rank) < 32
        assert (correlations * (-1) ** np.arange(1, spins) > 0).all()
        assert abs(correlations[-1]) < abs(correlations[0]) / 5
    """,
    "sensor_table.ipynb": """
        assert (errors.idxmin(axis=1) == "manifold-tc").all() and 0.85 < coverage < 0.95
        written = pd.read_csv("meters_filled.csv", parse_dates=["time"])
        assert written.notna().all(axis=None) and written[table.notna()].equals(table)
    """,
}
# No name is left from the last notebook. Cropping a figure would draw it a second time.
FRESH_START = "%reset -f\n%config InlineBackend.print_figure_kwargs = {'bbox_inches': None}"


def each(paths):
    return pytest.mark.parametrize(
        "path", list(paths), ids=lambda path: str(path.relative_to(ROOT))
    )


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
def test_an_example_runs(path, capsys):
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


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """One kernel for all notebooks, as starting one costs as much as a notebook's own work."""
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    environment["PYTHONPATH"] = os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])
    client = nbclient.NotebookClient(new_notebook(), timeout=300)
    with client.setup_kernel(cwd=str(tmp_path_factory.mktemp("notebooks")), env=environment):
        yield client


@each(sorted(ROOT.glob("notebooks/*.ipynb")))
def test_a_notebook_runs(path, client):
    cells = nbformat.read(path, as_version=4).cells
    cells = [new_code_cell(FRESH_START), *cells, new_code_cell(dedent(CLAIMS[path.name]))]
    client.nb = new_notebook(cells=cells)
    for number, cell in enumerate(cells):
        client.execute_cell(cell, number)
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    figures = sum("image/png" in output.get("data", {}) for output in outputs)
    assert figures == sum("plt.show()" in cell.source for cell in cells) > 0
