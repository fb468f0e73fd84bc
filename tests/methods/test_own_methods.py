"""A solver or a backend in the user's own file, with public names only."""

from dataclasses import dataclass, replace

import matplotlib
import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.methods.base import METHODS
from tests.helpers import random_cp, sample

matplotlib.use("Agg")

OBS = sample(1 + np.abs(random_cp((9, 8, 7), 1)), 0.6, noise=0.1)
SEEN = ~np.isnan(OBS.to_dense())
SUMS, COUNTS = np.nansum(OBS.to_dense(), axis=(1, 2)), SEEN.sum(axis=(1, 2))


class RowMeans(mtc.Problem):
    """One value for each slice of mode 0, under a ridge."""

    def __init__(self, obs, reg):
        self.obs, self.reg, self.rows = obs, reg, obs.indices[:, 0]

    def initial_point(self, seed=0):
        return np.zeros(self.obs.shape[0])

    def cost(self, x):
        return 0.5 * np.sum((x[self.rows] - self.obs.values) ** 2) + 0.5 * self.reg * x @ x

    def gradient(self, x):
        return np.bincount(self.rows, x[self.rows] - self.obs.values, len(x)) + self.reg * x

    def tensor(self, x):
        return np.broadcast_to(x[:, None, None], self.obs.shape)


@dataclass(frozen=True)
class Rows(mtc.Method):
    reg: float | None = None

    def build_problem(self, obs):
        return RowMeans(obs, self.reg)

    def reg_path(self, obs):
        return [100.0, 10.0, 1.0, 0.1]


def halving(problem, x):
    while True:
        gradient = problem.gradient(x)
        yield mtc.Step(x, problem.cost(x), error=np.abs(gradient).max())
        x = problem.step(x, -gradient / (COUNTS + problem.reg), 0.5)


class Halving(Rows):
    def steps(self, problem, point):
        return halving(problem, point)


@pytest.mark.parametrize("method", [Rows, Halving])
def test_a_problem_alone_makes_a_backend(method, tmp_path):
    fit = mtc.complete(OBS, method(reg=2.0), checkpoint=tmp_path / "fit")
    assert fit.converged and mtc.check_gradient(fit.method.problem(OBS)).passed
    np.testing.assert_allclose(fit.to_dense()[:, 0, 0], SUMS / (COUNTS + 2), rtol=1e-5)
    assert len(mtc.plots.convergence(fit).lines[0].get_xdata()) == len(fit.history)


def test_it_gets_a_search_and_a_comparison():
    assert mtc.complete(OBS, Rows()).reg <= 10
    table = mtc.compare(OBS, {"own": Rows(reg=0.1), "stiff": Rows(reg=1e3)})
    assert table.best.method == "own" and table["stiff"].rmse > 2 * table["own"].rmse


def test_a_start_that_the_problem_cannot_take_is_refused():
    with pytest.raises(ValueError, match="point_from"):
        mtc.complete(OBS, Rows(reg=1.0), init=np.zeros(OBS.shape))


def test_a_class_defined_again_takes_over_its_name_but_not_one_of_ours(monkeypatch):
    monkeypatch.setitem(METHODS, "rows", Rows)
    again = type("Again", (Rows,), {"name": "rows"})
    type("Impostor", (Rows,), {"name": "cp"})
    assert (METHODS["rows"], METHODS["cp"]) == (again, mtc.CP)


def test_a_generator_gets_limits_and_a_history():
    problem = RowMeans(OBS, 1.0)
    cut = mtc.minimize(problem, halving, max_iterations=3)
    assert cut.status is mtc.Status.MAX_ITERATIONS and len(cut.history) == 3
    np.testing.assert_allclose(cut.point, 7 / 8 * SUMS / (COUNTS + 1))
    stopped = mtc.minimize(problem, halving, init=cut, callback=lambda record: True)
    np.testing.assert_allclose(stopped.tensor.to_dense()[:, 0, 0], 15 / 16 * SUMS / (COUNTS + 1))
    assert mtc.minimize(problem, halving, tol=1e-3).history[-1].error <= 1e-3


@pytest.mark.parametrize(
    ("solver", "words"),
    [
        (lambda problem, x: 1.0, "returned float"),
        (lambda problem, x: iter([]), "yielded nothing"),
        (lambda problem, x: iter([(x, 1.0)]), "yielded tuple"),
    ],
    ids=["function", "empty", "pairs"],
)
def test_what_is_no_solver_is_refused(solver, words):
    with pytest.raises(TypeError, match=words):
        mtc.minimize(RowMeans(OBS, 1.0), solver)


def test_a_wrong_gradient_stalls():
    problem = RowMeans(OBS, 1.0)
    problem.gradient = lambda x: -RowMeans.gradient(problem, x)
    assert mtc.minimize(problem).status is mtc.Status.STALLED


def test_the_first_names_of_the_hooks_work_in_both_directions():
    class Logged(mtc.CP):
        def _solve(self, obs, control, start):
            return replace(super()._solve(obs, control, start), notes=("first",))

    class Renamed(Logged):
        def fit_entries(self, obs, control, start):
            fit = super().fit_entries(obs, control, start)
            return replace(fit, objective=len(fit.notes), notes=())

    class Grandchild(Renamed):
        pass

    assert mtc.complete(OBS, Grandchild(rank=1, reg=0.1)).objective == 1

    class Rates(Rows):
        _loss = property(lambda self: mtc.Poisson())

    rates = mtc.complete(OBS, Rates(reg=0.0)).to_dense()[:, 0, 0]
    np.testing.assert_allclose(rates, np.exp(SUMS / COUNTS), rtol=1e-4)


def test_a_method_may_use_everyday_names_for_its_own_members():
    @dataclass(frozen=True)
    class Everyday(mtc.Method):
        options: dict | None = None
        steps: int = 5
        reg = 0.5

        def solve(self):
            return self.reg

        def build_problem(self, obs):
            return RowMeans(obs, self.solve())

    fit = mtc.complete(OBS, Everyday())
    assert fit.reg == 0.5
    np.testing.assert_allclose(fit.to_dense()[:, 0, 0], SUMS / (COUNTS + 0.5), rtol=1e-5)


class Effects(mtc.Problem):
    """A level plus a vector for each of two modes, under a ridge. A point is a plain list."""

    def initial_point(self, seed=0):
        return [0.0, np.zeros(9), np.zeros(8)]

    def residual(self, x):
        return x[0] + x[1][OBS.indices[:, 0]] + x[2][OBS.indices[:, 1]] - OBS.values

    def cost(self, x):
        return 0.5 * (np.sum(self.residual(x) ** 2) + 20 * np.sum(np.hstack(x) ** 2))

    def gradient(self, x):
        residual = self.residual(x)
        sums = [residual.sum(), *(np.bincount(OBS.indices[:, k], residual) for k in (0, 1))]
        return [total + 20 * part for total, part in zip(sums, x, strict=True)]

    def tensor(self, x):
        return np.broadcast_to((x[0] + x[1][:, None] + x[2])[:, :, None], OBS.shape)


@pytest.mark.parametrize("solver", [None, "trust_regions", "conjugate_gradients", "lbfgs"])
def test_a_point_may_be_a_plain_list_for_every_smooth_solver(solver):
    rows, columns, _ = OBS.indices.T
    design = np.column_stack([np.ones(len(OBS)), np.eye(9)[rows], np.eye(8)[columns]])
    ridge = mtc.term(lambda level, a, b: level**2 + a @ a + b @ b)
    for problem, reg in ((Effects(), 20), (Effects() + ridge, 22)):
        exact = np.linalg.solve(design.T @ design + reg * np.eye(18), design.T @ OBS.values)
        solution = mtc.minimize(problem, solver, callback=lambda record: record.tensor is None)
        assert solution.converged and mtc.check_gradient(problem).passed
        np.testing.assert_allclose(np.hstack(solution.point), exact, atol=1e-4)


def test_a_problem_names_its_solver_which_must_heed_its_step(tmp_path):
    class Quick(RowMeans):
        default_solver = "lbfgs"

    class QuickRows(Rows):
        def build_problem(self, obs):
            return Quick(obs, self.reg)

    class Bounded(Quick):
        def step(self, x, direction, size):
            return np.minimum(x + size * direction, 1.0)

    fit = mtc.complete(OBS, QuickRows(reg=2.0), checkpoint=tmp_path / "fit")
    np.testing.assert_allclose(fit.to_dense()[:, 0, 0], SUMS / (COUNTS + 2), rtol=1e-5)
    with pytest.raises(ValueError, match="'lbfgs' does not suit"):
        mtc.minimize(Bounded(OBS, 1.0))


def test_a_result_is_saved_without_its_method(tmp_path):
    fit = mtc.complete(OBS.to_dense(), Rows())
    fit.save(tmp_path / "fit")
    loaded = mtc.load(tmp_path / "fit")
    np.testing.assert_array_equal(loaded.fill(), fit.fill())
    np.testing.assert_array_equal(loaded.interval([[0, 1, 2]]), fit.interval([[0, 1, 2]]))
    assert "Rows" in repr(fit) and "Rows" in str(loaded._result.notes[-1]) and repr(loaded)


def test_an_option_that_cannot_work_is_refused_with_the_remedy():
    class Undecorated(Rows):
        rank: int | None = None

    with pytest.raises(TypeError, match="@dataclass"):
        mtc.complete(OBS, Undecorated(), rank=2)
    with pytest.raises(ValueError, match="cannot choose rank"):
        mtc.complete(OBS, dataclass(frozen=True)(Undecorated)(reg=1.0))


class Bowl(mtc.Problem):
    """A quadratic with its minimum at `centre`, whose gradient is always the same array."""

    CURVATURES = np.array([1.0, 30.0, 900.0])

    def __init__(self, centre):
        self.centre, self.slope = centre, np.zeros_like(centre)

    def initial_point(self, seed=0):
        return np.zeros_like(self.centre)

    def cost(self, x):
        return 0.5 * np.sum(self.CURVATURES * np.abs(x - self.centre) ** 2)

    def gradient(self, x):
        return np.multiply(self.CURVATURES, x - self.centre, out=self.slope)

    def tensor(self, x):
        raise NotImplementedError


@pytest.mark.parametrize("solver", ["trust_regions", "conjugate_gradients", "lbfgs"])
def test_a_gradient_may_reuse_its_array(solver):
    solution = mtc.minimize(Bowl(np.full(3, 0.4)), solver, max_iterations=200)
    assert solution.converged
    np.testing.assert_allclose(solution.point, 0.4, atol=1e-5)


@pytest.mark.filterwarnings("error")
def test_a_point_may_be_complex():
    solution = mtc.minimize(Bowl(np.array([0, 0, 1 + 2j])))
    np.testing.assert_allclose(solution.point, [0, 0, 1 + 2j], atol=1e-5)


@pytest.mark.parametrize("solver", [None, "trust_regions", "conjugate_gradients", "lbfgs"])
def test_a_gradient_that_would_be_broadcast_is_refused(solver):
    problem = Bowl(np.full(3, 0.4))
    problem.gradient = lambda x: (Bowl.CURVATURES * (x - 0.4))[..., None]
    with pytest.raises(ValueError, match=r"shape of its point, \(3,\); got \(3, 1\)"):
        mtc.minimize(problem, solver)


def test_a_checkpoint_that_the_problem_cannot_resume_is_named(tmp_path):
    mtc.complete(OBS, Rows(reg=1.0), checkpoint=tmp_path / "fit")
    with pytest.raises(ValueError, match="point_from.*checkpoint"):
        mtc.complete(OBS, Rows(reg=1.0), checkpoint=tmp_path / "fit")
