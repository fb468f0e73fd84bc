"""The notebooks and the examples run, draw their figures, and find what they claim.

Where MANIFOLD_TC_GALLERY names a folder, each is left there as an executed notebook, from which
`make docs` builds the gallery and `make notebooks` refreshes the stored outputs.
"""

import ast
import base64
import io
import os
import re
from textwrap import dedent

import nbclient
import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from PIL import Image

from benchmarks.harness import ROOT

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
EXAMPLES = sorted(ROOT.glob("examples/*.py"))
SHOWS = re.compile(r"plt\.show\(\)|\.savefig\(")
MOST_BYTES = 300_000  # of a stored notebook; a full page of plots takes half of that
#: The start of an absolute path, or a package's place in an environment.
LOCAL_PATH = re.compile(r"(?<![\w.<])/(?:tmp|home|work|root|Users|var|usr)/|site-packages")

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
        assert (errors.idxmin(axis=1) == "manifold-tc").all() and 0.83 < coverage < 0.98
        written = pd.read_csv("meters_filled.csv", parse_dates=["time"])
        assert written.notna().all(axis=None) and written[table.notna()].equals(table)
    """,
    "survey_regression.ipynb": """
        assert abs(pooled.estimate["school"] - 0.08) < 3 * pooled.standard_error["school"] < 0.02
        assert table["estimate"].idxmax() == "fill()"
    """,
}
# No name is left from the last program, and no output depends on the machine: there is no progress
# bar, and a warning does not name its file. Cropping a figure would draw it a second time.
FRESH_START = """
%reset -f
%matplotlib inline
%config InlineBackend.print_figure_kwargs = {"bbox_inches": None, "dpi": 110}
import functools, sys, tqdm, warnings
sys.argv = ["program"]
tqdm.tqdm = functools.partial(tqdm.std.tqdm, disable=True)
warnings.formatwarning = lambda message, category, *_: f"{category.__name__}: {message}\\n"
"""


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.name)


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def figures_of(notebook):
    return [output for output in outputs_of(notebook) if "image/png" in output.get("data", {})]


def check_outputs(notebook):
    """Each figure that the code shows or saves is among the outputs, and no output names a path."""
    shown = sum(len(SHOWS.findall(cell.source)) for cell in notebook.cells)
    assert len(figures_of(notebook)) == shown > 0
    for output in outputs_of(notebook):
        texts = [text for kind, text in output.get("data", {}).items() if kind.startswith("text/")]
        assert not LOCAL_PATH.search(output.get("text", "") + "".join(texts))


def with_palette(png):
    """Reduce a PNG in base 64 to 256 colours, which takes a third of the bytes."""
    image = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    file = io.BytesIO()
    image.quantize(method=Image.Quantize.MAXCOVERAGE).save(file, "png", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def keep(notebook, path):
    """Write an executed notebook to the gallery's folder, if there is one."""
    if not (folder := os.environ.get("MANIFOLD_TC_GALLERY")):
        return
    for figure in figures_of(notebook):
        figure.data["image/png"] = with_palette(figure.data["image/png"])
    target = (ROOT / folder / path.relative_to(ROOT)).with_suffix(".ipynb")
    target.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, target)


@pytest.fixture(scope="module")
def execute(tmp_path_factory):
    """Run cells in one kernel for all programs, as starting one costs as much as their work."""
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    environment["PYTHONPATH"] = os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])
    client = nbclient.NotebookClient(
        new_notebook(), timeout=600, record_timing=False, coalesce_streams=True
    )

    def execute(cells):
        client.nb = new_notebook()
        client.nb.cells = [new_code_cell(FRESH_START), *cells]
        count = 0  # of the code cells before this one, so the first of `cells` gets 1
        for index, cell in enumerate(client.nb.cells):
            client.execute_cell(cell, index, execution_count=count)
            for output in cell.get("outputs", []):
                if "execution_count" in output:
                    output.execution_count = count
            count += cell.cell_type == "code"

    with client.setup_kernel(cwd=str(tmp_path_factory.mktemp("gallery")), env=environment):
        yield execute


@each(NOTEBOOKS)
def test_a_stored_notebook_shows_its_figures_and_is_small(path):
    """`make notebooks` stores them."""
    check_outputs(nbformat.read(path, as_version=4))
    assert path.stat().st_size < MOST_BYTES


@pytest.mark.slow
@pytest.mark.gallery
@each(NOTEBOOKS)
def test_a_notebook_runs(path, execute):
    notebook = nbformat.read(path, as_version=4)
    execute([*notebook.cells, new_code_cell(dedent(CLAIMS[path.name]))])
    check_outputs(notebook)
    keep(notebook, path)


def as_notebook(path):
    """Split an example into a cell of prose, from its docstring, and one of code."""
    text = path.read_text("utf-8")
    module = ast.parse(text)
    title, _, prose = ast.get_docstring(module).partition("\n")
    code = "\n".join(text.splitlines()[module.body[0].end_lineno :]).strip()
    cells = [new_markdown_cell(f"# {title.rstrip('.')}\n{prose}"), new_code_cell(code)]
    return new_notebook(cells=cells, metadata={"language_info": {"name": "python"}})


def check_the_phase_transition(printed):
    """The paper's finding: which norm needs the fewest entries depends on the ranks."""
    found = re.findall(r"error below 1% from (\w+)", printed)
    needed = [100 if share == "nowhere" else int(share) for share in found]
    (*others, overlapped, latent), second = needed[:5], needed[5:]
    assert overlapped <= min(others) and overlapped < latent
    assert second[4] < second[3]


@pytest.mark.slow
@pytest.mark.gallery
@each(EXAMPLES)
def test_an_example_runs(path, execute):
    notebook = as_notebook(path)
    _, code = notebook.cells
    execute([code])
    check_outputs(notebook)
    if path.name == "phase_transition.py":
        check_the_phase_transition("".join(output.get("text", "") for output in code.outputs))
    else:
        assert re.search(r"^ *assert ", code.source, re.MULTILINE)
    keep(notebook, path)
