"""What becomes of `init` when a limit ends a named method's search."""

import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.solvers.progress import Progress
from tests.helpers import relative_error

rng = np.random.default_rng(0)
TRUTH = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 12, 3))) + 2
DATA = np.where(rng.random(TRUTH.shape) < 0.7, TRUTH + rng.normal(0, 0.01, TRUTH.shape), np.nan)
GIVEN = {
    "cp": {"rank": 4, "reg": 0.01},
    "tucker": {"rank": 3, "reg": 1e-5, "center": True},
    "tt": {"rank": 4, "reg": 1e-5},
    "trmm": {"rank": 4, "reg": 0.01},
    "matrix": {"mode": 1, "reg": 0.1, "center": "offsets"},
    "nort": {"reg": 0.1},
    "homp": {"rank": 20},
}


def press_ctrl_c(monkeypatch):
    def update(self, record):
        raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "update", update)


@pytest.mark.parametrize("name", GIVEN)
def test_an_earlier_result_goes_on_with_its_options(name):
    earlier = mtc.complete(DATA, name, max_iterations=30, **GIVEN[name])
    with pytest.warns(UserWarning, match="went on from init"):
        fit = mtc.complete(DATA, name, init=earlier, max_time=0)
    assert fit.status is mtc.Status.MAX_TIME
    for option in GIVEN[name]:
        assert getattr(fit.method, option) == getattr(earlier.method, option)
    # TR-MM keeps only a start's subspaces, and the limit cuts the solve for its coefficients too.
    reach = 0.1 if name == "trmm" else 0.01
    assert relative_error(fit.to_dense(), earlier.to_dense()) < reach


def test_ctrl_c_keeps_the_start_and_its_held_out_error(monkeypatch):
    earlier = mtc.complete(DATA, "cp")
    press_ctrl_c(monkeypatch)
    with pytest.warns(UserWarning, match="went on from init"):
        fit = mtc.complete(DATA, "cp", init=earlier)
    assert fit.status is mtc.Status.INTERRUPTED
    assert fit._result.report.error >= earlier.result.report.error
    assert relative_error(fit.to_dense(), TRUTH) < 0.02


def test_a_given_option_is_not_taken_from_the_start():
    earlier = mtc.complete(DATA, "cp", **GIVEN["cp"])
    with pytest.warns(UserWarning, match="went on from init"):
        fit = mtc.complete(DATA, "cp", reg=0.5, init=earlier, max_time=0)
    assert (fit.rank, fit.reg) == (4, 0.5)


@pytest.mark.filterwarnings("ignore:This model predicts")
def test_a_bare_start_is_converted_with_a_warning():
    with pytest.warns(UserWarning, match="init was converted.*Give reg,"):
        fit = mtc.complete(DATA, "tucker", rank=4, center=False, init=TRUTH, max_time=0)
    assert relative_error(fit.to_dense(), TRUTH) < 1e-6


@pytest.mark.filterwarnings("ignore:This model predicts")
def test_a_poor_start_is_left_with_a_warning():
    with pytest.warns(UserWarning, match="init was not used"):
        fit = mtc.complete(DATA, "tucker", init=TRUTH + 100, max_time=0)
    np.testing.assert_allclose(fit.fill(), mtc.complete(DATA, "tucker", max_time=0).fill())


def test_ctrl_c_while_a_pursuit_seeks_its_scale_keeps_the_start(monkeypatch):
    earlier = mtc.complete(DATA, "homp", rank=20)
    press_ctrl_c(monkeypatch)
    fit = mtc.complete(DATA, "homp", rank=25, loss="huber", init=earlier)
    assert fit.status is mtc.Status.INTERRUPTED
    np.testing.assert_allclose(fit.to_dense(), earlier.to_dense(), atol=1e-9)
