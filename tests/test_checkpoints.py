import signal
import subprocess
import sys

import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.solvers.progress import Progress

from .backends import every_backend, fit_with
from .helpers import hide, random_cp, relative_error

TRUTH = random_cp((12, 11, 10), 2)
DATA = hide(TRUTH, 0.6, noise=0.1)


class Crash(Exception):
    pass


@pytest.fixture
def iterations(monkeypatch):
    """Counts the iterations of every fit, and crashes at `iterations.limit`."""

    def update(self, record):
        update.count += 1
        if update.count == update.limit:
            raise Crash

    update.count, update.limit = 0, None
    monkeypatch.setattr(Progress, "update", update)
    monkeypatch.setattr("manifold_tc.io.checkpoints._WAIT", 0)
    return update


@every_backend
def test_a_crashed_fit_resumes_to_the_same_quality(backend, tmp_path, iterations):
    whole = fit_with(backend, DATA)
    iterations.limit, iterations.count = min(iterations.count, 3), 0
    with pytest.raises(Crash):
        fit_with(backend, DATA, checkpoint=tmp_path / "fit")
    iterations.limit = None
    resumed = fit_with(backend, DATA, checkpoint=tmp_path / "fit")
    assert relative_error(resumed.to_dense(), TRUTH) < 1.1 * relative_error(whole.to_dense(), TRUTH)


def test_a_search_does_not_repeat_its_work(tmp_path, iterations):
    first = mtc.complete(DATA, "trmm", rank=1, checkpoint=tmp_path / "fit")
    needed, iterations.count = iterations.count, 0
    second = mtc.complete(DATA, "trmm", rank=1, checkpoint=tmp_path / "fit")
    assert iterations.count < needed / 3
    assert second.objective == pytest.approx(first.objective, rel=1e-6)


def test_a_killed_process_resumes(tmp_path):
    np.save(tmp_path / "data.npy", DATA)
    program = f"""
import os, signal, numpy as np, manifold_tc as mtc
mtc.complete(np.load({str(tmp_path / "data.npy")!r}), "trmm", rank=2, reg=0.05,
             checkpoint={str(tmp_path / "fit")!r},
             callback=lambda record: record.iteration == 4 and os.kill(os.getpid(), signal.SIGKILL))
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == -signal.SIGKILL
    whole = fit_with("trmm", DATA)
    resumed = fit_with("trmm", DATA, checkpoint=tmp_path / "fit")
    assert resumed.history[0].cost < whole.history[0].cost
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-6)


def test_other_data_options_and_files_are_refused_and_kept(tmp_path):
    path = tmp_path / "fit"
    fit_with("trmm", DATA, checkpoint=path, max_iterations=2).save(tmp_path / "model")
    before = path.read_bytes()
    for data, changes, what in [
        (-DATA, {}, "data"),
        (DATA[::-1], {}, "data"),
        (DATA, {"reg": 1.0}, "options"),
        (DATA, {"seed": 1}, "seed"),
    ]:
        with pytest.raises(ValueError, match=f"different {what}"):
            fit_with("trmm", data, checkpoint=path, **changes)
    assert path.read_bytes() == before
    with pytest.raises(ValueError, match="not a checkpoint"):
        fit_with("trmm", DATA, checkpoint=tmp_path / "model")
