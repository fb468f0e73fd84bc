"""The code of the README and of the manual runs."""

import re

import pytest

from benchmarks.harness import ROOT
from tests.helpers import relative_error

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("as_a_program")]

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
ASSERT = re.compile(r"^ *assert ", re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]

# Every program checks its own result with an assert, or has a check here, which runs after it.
CHECKS = {
    "auto.md": "assert error(filled, truth) < 0.03 and error(fit.fill(), truth) < 0.05",
    "intervals.md": "y = noisy[~known]; assert 0.85 < np.mean((lower < y) & (y < upper)) < 0.95",
    "plots.md": "assert len(left.lines[0].get_xdata()) == len(fit.history)",
    "scale.md": "assert error(fit.to_dense(), truth.to_dense()) < 1e-3",
}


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
