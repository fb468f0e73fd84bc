"""NORT ends on the objective that the manual states, or says that it does not."""

import cvxpy as cp
import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.backends.nort import finish
from tests.helpers import even_cp, hide

SHAPE = (5, 4, 4)
DATA = hide(even_cp(SHAPE, 2), 0.6, noise=0.1)
SEEN = np.flatnonzero(~np.isnan(DATA))
REGS = (0.5, 1.0, 0.7)


def unfolding(vector, mode):
    cells = np.moveaxis(np.arange(DATA.size).reshape(SHAPE), mode, 0)
    return cp.reshape(vector[cells.ravel()], (SHAPE[mode], -1), order="C")


@pytest.mark.parametrize(
    ("options", "data_cost"),
    [
        ({}, lambda r, w: cp.sum_squares(r) / 2),
        ({"loss": "l1"}, lambda r, w: cp.norm1(r)),
        ({"loss": mtc.Huber(0.2)}, lambda r, w: cp.sum(cp.huber(r, 0.2)) / 2),
        (
            {"graphs": {1: mtc.chain_graph(4)}, "graph_reg": 0.3},
            lambda r, w: cp.sum_squares(r) / 2 + 0.3 * cp.sum_squares(cp.diff(unfolding(w, 1))),
        ),
    ],
    ids=["squared", "l1", "huber", "graph"],
)
def test_the_nuclear_penalty_reaches_the_optimum(options, data_cost):
    w = cp.Variable(DATA.size)
    cost = data_cost(w[SEEN] - DATA.ravel()[SEEN], w)
    cost += sum(reg * cp.normNuc(unfolding(w, mode)) for mode, reg in enumerate(REGS))
    optimum = cp.Problem(cp.Minimize(cost)).solve(solver="CLARABEL")
    fit = mtc.complete(DATA, "nort", penalty="nuclear", reg=REGS, **options)
    assert fit.converged and fit.method.objective == "stated"
    w.value = fit.to_dense().ravel()
    assert fit.objective == pytest.approx(cost.value, rel=1e-6)
    assert fit.objective == pytest.approx(optimum, rel=5e-4)


@pytest.mark.parametrize("penalty", ["lsp", "capped_l1", "scad", "mcp", mtc.TNN(1)], ids=str)
def test_a_nonconvex_penalty_ends_below_the_relaxed_result(penalty):
    data = hide(even_cp((10, 9, 8), 2), 0.6, noise=0.1)
    stated = mtc.complete(data, "nort", penalty=penalty, reg=1.0)
    relaxed = mtc.complete(data, "nort", penalty=penalty, reg=1.0, objective="relaxed")
    assert stated.converged and stated.objective < 0.999 * relaxed.objective
    assert stated.history[-1].cost == pytest.approx(stated.objective, rel=1e-6)
    assert "objective='relaxed'" in repr(relaxed)


def test_a_large_tensor_stays_relaxed_unless_asked(monkeypatch):
    monkeypatch.setattr(finish, "_AFFORDABLE_CELLS", DATA.size - 1)
    unasked = mtc.complete(DATA, "nort", reg=1.0)
    asked = mtc.complete(DATA, "nort", reg=1.0, objective="stated")
    assert (unasked.method.objective, asked.method.objective) == ("relaxed", "stated")
    assert asked.objective < unasked.objective


@pytest.mark.parametrize("options", [{"max_rank": 2}, {"loss": "capped_l1"}], ids=str)
def test_what_cannot_be_finished_says_so(options):
    assert mtc.complete(DATA, "nort", reg=1.0, **options).method.objective == "relaxed"
    with pytest.raises(ValueError, match='objective="relaxed"'):
        mtc.complete(DATA, "nort", reg=1.0, objective="stated", **options)
