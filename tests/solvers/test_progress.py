"""The bar shows a total and the time left where they are known, and only to someone watching."""

import logging
import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from tqdm import tqdm

import manifold_tc as mtc
from manifold_tc import demo
from manifold_tc.cli import main
from manifold_tc.solvers import progress
from tests.helpers import hide, random_cp

DATA = hide(random_cp((9, 8, 6), 3), 0.6, noise=0.3)


@pytest.fixture
def eager(monkeypatch):
    """A bar that draws at once, and at every iteration."""
    start = tqdm.__init__
    monkeypatch.setattr(
        tqdm, "__init__", lambda bar, **look: start(bar, **{**look, "delay": 0, "mininterval": 0})
    )
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)


def test_the_time_left_follows_the_pace_and_the_deadline(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    free, bound = progress.Progress(), progress.Progress(deadline=20.0)
    assert free.outlook() == (None, None)
    for bar in (free, bound):
        bar.expect(8)
        bar.advance(2)
    clock.now = 10.0
    assert free.outlook() == (0.25, 30.0) and bound.outlook() == (0.5, 10.0)


def test_a_fit_counts_towards_its_limit(eager, capsys):
    mtc.complete(DATA, "cp", rank=2, reg=0.1, tol=0, max_iterations=4, progress=True)
    assert re.search(r" 50%\|.*\| 2/4 iterations, \S+, up to \S+ left", capsys.readouterr().err)


def test_a_search_shows_the_time_left_only_under_a_limit(eager, capsys):
    for limit in (None, 600):
        mtc.complete(DATA, "homp", max_time=limit, progress=True)
        lines = [line for line in capsys.readouterr().err.split("\r") if "choosing" in line]
        assert lines and all(("left" in line) == bool(limit) for line in lines)


def test_a_notice_does_not_run_on_from_the_bar(eager, capsys, monkeypatch):
    logger = logging.getLogger("manifold_tc")
    monkeypatch.setattr(logger, "handlers", [logging.StreamHandler(sys.stderr)])
    with progress.open_progress(True) as bar:
        bar.advance()
        logger.warning("compiling")
    assert "\rcompiling\n" in capsys.readouterr().err and not logger.filters


def test_a_comparison_numbers_its_methods(eager, capsys):
    mtc.compare(DATA, [mtc.HoMP(rank=2), mtc.HoMP(rank=3)], progress=True)
    assert {*re.findall(r"method (\d of \d)", capsys.readouterr().err)} == {"1 of 2", "2 of 2"}


@pytest.mark.parametrize("terminal", [False, True])
def test_the_demo_has_a_bar_only_in_a_terminal(eager, capsys, monkeypatch, tmp_path, terminal):
    monkeypatch.setattr(demo, "photograph", lambda: np.full((12, 10, 3), 0.5))
    monkeypatch.setattr(demo, "complete", lambda X, **kw: mtc.complete(X, "homp", rank=1, **kw))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assert main(["demo", "-o", str(tmp_path / "demo.png")]) == 0
    assert ("\r" in capsys.readouterr().err) == terminal
