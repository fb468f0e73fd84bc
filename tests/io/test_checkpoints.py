import dataclasses
import json
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.auto.members.low_rank.gibbs.chain import Chain
from manifold_tc.solvers.progress import Progress
from tests.backends.catalogue import every_backend, fit_with
from tests.helpers import hide, random_cp, relative_error
from tests.released import checkpoints, recorded, short_name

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


@pytest.mark.slow
def test_a_search_does_not_repeat_its_work(tmp_path, iterations):
    first = mtc.complete(DATA, "trmm", rank=1, checkpoint=tmp_path / "fit")
    needed, iterations.count = iterations.count, 0
    second = mtc.complete(DATA, "trmm", rank=1, checkpoint=tmp_path / "fit")
    assert iterations.count < needed / 3
    assert second.objective == pytest.approx(first.objective, rel=1e-6)


@pytest.mark.slow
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


def resume(released, tmp_path, **limits):
    """How far from the release's own result a call ends: `(from its checkpoint, without)`."""
    data = np.load(released.with_name("data.npy"))
    result = json.loads(released.with_name("predictions.json").read_text())[released.stem]
    return [
        relative_error(fit.predict(checkpoints.probes(data)), np.array(result))
        for path in (shutil.copy(released, tmp_path), None)
        for fit in [checkpoints.call(released.stem, data, checkpoint=path, **limits)]
    ]


RELEASED = recorded("checkpoints/*.npz")
every_released = pytest.mark.parametrize("released", RELEASED, ids=short_name)


@every_released
def test_a_released_checkpoint_is_where_the_fit_starts(released, tmp_path, monkeypatch):
    limit = 0
    if released.stem == "auto":
        # Its first iteration is a whole chain. If sweeps draw nothing, only a resumed one is good.
        monkeypatch.setattr(Chain, "_draw_factor", lambda chain, mode: None)
        limit = 1
    resumed, afresh = resume(released, tmp_path, max_iterations=limit)
    assert resumed < 0.1 * afresh


@pytest.mark.slow
@every_released
def test_a_released_checkpoint_resumes_to_its_result(released, tmp_path):
    assert resume(released, tmp_path)[0] < 0.05


def append_field(monkeypatch, kind, **default):
    """Give the dataclass `kind` the field `later`, as a later release might."""
    later = ("later", object, dataclasses.field(**default))
    grown = dataclasses.make_dataclass("Grown", [later], bases=(kind,), frozen=True)
    monkeypatch.setattr(kind, "__dataclass_fields__", grown.__dataclass_fields__)
    monkeypatch.setattr(kind, "__init__", grown.__init__)


@pytest.mark.parametrize("default", [{"default": None}, {"default_factory": lambda: (1, "a")}])
@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (mtc.Tucker, "tucker"),
        (mtc.Tucker, "tucker_search"),
        (mtc.Cauchy, "tucker_cauchy"),
        (mtc.SCAD, "nort_scad"),
        (mtc.Huber, "cp_own_loss"),
    ],
)
def test_a_later_field_at_its_default_keeps_checkpoints(kind, name, default, tmp_path, monkeypatch):
    append_field(monkeypatch, kind, **default)
    released = next(path for path in RELEASED if path.stem == name)
    resumed, afresh = resume(released, tmp_path, max_iterations=0)
    assert resumed < 0.1 * afresh


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (mtc.CP, lambda **later: mtc.CP(2, 0.1, **later)),
        (mtc.Huber, lambda **later: mtc.CP(2, 0.1, mtc.Huber(1.0, **later))),
        (mtc.Huber, lambda **later: mtc.CP(2, 0.1, checkpoints.OwnHuber(1.0, **later))),
        (mtc.LSP, lambda **later: mtc.NORT(mtc.LSP(1.0, **later), 0.3)),
    ],
    ids=["method", "loss", "own loss", "penalty"],
)
def test_a_later_field_counts_away_from_its_default(kind, method, tmp_path, monkeypatch):
    append_field(monkeypatch, kind, default=0)
    mtc.complete(DATA, method(), max_iterations=1, checkpoint=tmp_path / "fit")
    with pytest.raises(ValueError, match="different options"):
        mtc.complete(DATA, method(later=1), checkpoint=tmp_path / "fit")
