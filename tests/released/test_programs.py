"""The programs in a released manual keep running."""

from dataclasses import dataclass

import numpy as np
import pytest

import manifold_tc as mtc
from benchmarks.harness import ROOT
from tests.released import FOLDER, recorded, short_name
from tests.released.programs import program_in

pytestmark = pytest.mark.usefixtures("as_a_program")


def run(path):
    """Run a program, which holds its own assertions, and give its variables."""
    namespace = {"__name__": "__main__"}
    exec(compile(path.read_text("utf-8"), str(path), "exec"), namespace)
    return namespace


@pytest.mark.slow
@pytest.mark.parametrize("path", recorded("programs/**/*.txt"), ids=short_name)
def test_a_released_program_runs(path):
    version, _, *place = path.relative_to(FOLDER).parts
    later = [other for other in recorded("/".join(["programs", *place])) if other > path]
    if any(other.read_text("utf-8").startswith(path.read_text("utf-8")) for other in later):
        pytest.skip(f"a release after {version} has this program too, and it runs there")
    source = ROOT.joinpath(*place).with_suffix("")
    if source.exists() and program_in(source).startswith(path.read_text("utf-8")):
        pytest.skip("the manual still has this program, and test_docs.py runs it")
    assert len(run(path)) > 2


@pytest.fixture
def page():
    """The variables of the first released page on extending."""
    return run(FOLDER / "0.1.0/programs/docs/extending.md.txt")


def test_the_released_backend_fits_and_hands_out_its_problem(page):
    data, records = page["data"], []
    fit = mtc.complete(data, "constant", loss=mtc.Huber(100.0), callback=records.append)
    assert type(fit.method) is page["Constant"]
    assert fit.converged and tuple(records) == fit.history != ()
    np.testing.assert_allclose(fit.fill()[np.isnan(data)], np.nanmean(data))
    problem = fit.method.problem(mtc.Observations.from_dense(data))
    assert problem.cost(np.nanmean(data)) == pytest.approx(fit.objective)


def test_the_released_backend_with_a_reg_gets_a_warm_started_search(page):
    path, solves = [1e4, 1e3, 1e2, 1.0], []

    class ShrunkProblem(page["ConstantProblem"]):
        def __init__(self, obs, loss, reg):
            super().__init__(obs, loss)
            self.reg = reg

        def cost(self, point):
            return super().cost(point) + self.reg * point**2 / 2

        def gradient(self, point):
            return super().gradient(point) + self.reg * point

    def newton(problem, point):
        while True:
            slope = problem.gradient(point)
            yield page["Step"](point, problem.cost(point), error=abs(slope))
            point -= slope / (len(problem.ones) + problem.reg)

    @dataclass(frozen=True)
    class Shrunk(page["Method"]):
        reg: float | None = None
        loss: str = "squared"
        name = "shrunk"

        def _reg_path(self, obs):
            return path

        def _problem(self, obs):
            return ShrunkProblem(obs, self._loss, self.reg)

        def _solve(self, obs, control, start):
            solves.append((self.reg, start and start.method.reg))
            problem = self._problem(obs)
            steps = newton(problem, 0.0)
            found = page["drive"](problem, steps, control, tol=1e-8, max_iterations=5)
            tensor = problem.tensor(found.point)
            return page["Fit"](self, tensor, found.cost, found.status, found.history)

    data = 10 + page["data"] / 10  # far from 0, so that the least shrinking is clearly best
    fit = mtc.complete(data, "shrunk")
    assert fit.reg == path[-1]
    assert solves[: len(path)] == list(zip(path, [None, *path], strict=False))
    known = data[~np.isnan(data)]
    np.testing.assert_allclose(fit.to_dense(), known.sum() / (len(known) + fit.reg))
